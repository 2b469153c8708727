"""The flow diagram of a disease."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from ..core import plotting
from ..model.disease import INCIDENCE, Disease
from ..model.flows import Flow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INFECTION, _INFECTED, _PLAIN = plotting.COLORS[1], "#F6D9C5", "0.25"
_WIDE, _HIGH, _RADIUS = 2.0, 1.45, 0.3  # inches between columns, between rows, and of a compartment
_LONGEST_LABEL = 20


def _places(disease: Disease) -> dict[str, np.ndarray]:
    """Each compartment stands one column past the nearest that leads to it."""
    column = {disease.compartments[0]: 0}
    while len(column) < len(disease.compartments):
        reached = {
            flow.target: column[flow.source] + 1
            for flow in sorted(disease.flows, key=lambda f: -column.get(str(f.source), 0))
            if flow.source in column and flow.target is not None and flow.target not in column
        }
        apart = next(name for name in disease.compartments if name not in column)
        column |= reached or {apart: min(1, max(column.values()))}
    rows = defaultdict(list)
    for name in disease.compartments:
        rows[column[name]].append(name)
    return {
        name: np.array([x * _WIDE, ((len(names) - 1) / 2 - i) * _HIGH])
        for x, names in rows.items()
        for i, name in enumerate(names)
    }


def _label(flow: Flow) -> str:
    """Its name if it has one of its own, and else its rate if that is short."""
    words = str(flow.name)
    if flow.name == flow.way:
        words = flow.rate if len(flow.rate) <= _LONGEST_LABEL else ""
    return f"{words} → {flow.into}" if flow.into else words


def _bend(start: np.ndarray, end: np.ndarray, others: list[np.ndarray], least: float) -> float:
    """The least curvature at which an arrow clears the other compartments."""
    along = np.linspace(0, 1, 30)[:, None]
    for bend in (least, 0.25, -0.25, 0.4, -0.4, 0.6, -0.6):
        middle = _control(start, end, bend)
        curve = (1 - along) ** 2 * start + 2 * along * (1 - along) * middle + along**2 * end
        clear = all(np.linalg.norm(curve - place, axis=1).min() > 1.7 * _RADIUS for place in others)
        if clear and abs(bend) >= least:
            return bend
    return 0.8


def _control(start: np.ndarray, end: np.ndarray, bend: float) -> np.ndarray:
    """The control point of Matplotlib's arc with this curvature."""
    dx, dy = end - start
    return (start + end) / 2 + bend * np.array([dy, -dx])


def flow_diagram(disease: Disease) -> "Figure":
    """A Matplotlib figure of the compartments and flows. Births, deaths and moves are left out."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Circle, FancyArrowPatch, Patch

    places, (figure, (ax,)) = _places(disease), plotting.panels(1)
    arrows, infects = defaultdict(list), set()
    for i, flow in enumerate(disease.flows):
        if not flow.is_tally:
            arrows[flow.source, flow.target].append(_label(flow))
            if INCIDENCE in disease.counted_as(i):
                infects.add((flow.source, flow.target))
    extent, middle_row = list(places.values()), np.mean([y for _, y in places.values()])
    for (source, target), labels in arrows.items():
        here = places[str(source or target)]
        outward = np.array([0, 1.0 if here[1] > middle_row else -1.0])
        shrink = [72 * _RADIUS * (end is not None) for end in (source, target)]
        if source == target:  # A move to another stratum, as a loop on top.
            start, end, bend = here + [0.17, 0.25], here + [-0.17, 0.25], 2.2
            shrink, label_at = [0, 0], here + [0, 0.75]
        elif source is None or target is None:
            far = here + 0.85 * outward + [0.5 if target is None else -0.5, 0]
            start, end, bend = (here, far, 0.0) if target is None else (far, here, 0.0)
            label_at = far + 0.12 * outward
        else:
            start, end = places[source], places[target]
            others = [place for name, place in places.items() if name not in (source, target)]
            bend = _bend(start, end, others, 0.22 if (target, source) in arrows else 0.0)
            label_at = (start + end) / 4 + _control(start, end, bend) / 2
        color = _INFECTION if (source, target) in infects else _PLAIN
        arrow = FancyArrowPatch(start, end, shrinkA=shrink[0], shrinkB=shrink[1], color=color)
        arrow.set(arrowstyle="-|>", mutation_scale=13, connectionstyle=f"arc3,rad={bend}")
        ax.add_patch(arrow)
        words = "\n".join(plotting.literal(label) for label in dict.fromkeys(labels) if label)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
        ax.text(
            label_at[0],
            label_at[1],
            words,
            ha="center",
            va="center",
            fontsize=8,
            color=color,
            bbox=box,
        )
        extent.append(label_at)
    for name, place in places.items():
        fill = _INFECTED if name in disease.infected else "white"
        width = 2.4 if name in disease.infectious else 0.9
        ax.add_patch(
            Circle(
                tuple(place), _RADIUS, facecolor=fill, edgecolor="black", linewidth=width, zorder=3
            )
        )
        size = 12 if len(name) <= 4 else 7
        ax.text(
            place[0],
            place[1],
            plotting.literal(name),
            ha="center",
            va="center",
            fontsize=size,
            zorder=4,
        )
    low, high = np.min(extent, axis=0) - [0.9, 0.45], np.max(extent, axis=0) + [0.9, 0.45]
    low[0], high[0] = min(low[0], high[0] - 5), max(high[0], low[0] + 5)
    figure.set_layout_engine("none")
    figure.set_size_inches(*(high - low + [0, 0.4]))
    ax.set_position((0, 0.4 / figure.get_figheight(), 1, 1 - 0.4 / figure.get_figheight()))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    key = [
        Line2D([], [], color=_INFECTION, label="counts as incidence"),
        Patch(facecolor=_INFECTED, edgecolor="black", linewidth=0.9, label="infected"),
        Patch(facecolor=_INFECTED, edgecolor="black", linewidth=2.4, label="infectious"),
    ]
    figure.legend(handles=key, loc="lower center", ncols=3, frameon=False, fontsize="small")
    return figure
