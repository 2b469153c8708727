"""Exact derivatives and elasticities of any outcome, by path."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core import plotting
from ..core.arrays import AnyArray
from ..core.compiled import compiled
from ..core.errors import DiffmixError
from ..core.parameters import walk
from ..core.paths import Target
from ..core.types import Times
from ..model.checks import require_used, warn_of_stale_functions
from ..model.model import Model, require_model
from ..simulation.simulate import as_times, simulate
from ..system.counters import output_named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ENTRIES = 50_000_000
Outcome = Callable[..., AnyArray] | str  # a function of the model or the run, or a name


class Sensitivity(pd.DataFrame):
    """A table of value, derivative and elasticity by path (then by time and group)."""

    def plot(self, most: int = 12, unit: str | None = None) -> "Figure":
        """A Matplotlib figure of the `most` largest elasticities."""
        table = pd.DataFrame(self)["elasticity"]
        size = table.abs().groupby(level="path", sort=False).max().dropna()
        paths = list(size[size > 0].sort_values(ascending=False).index[:most])
        if "time" not in table.index.names:
            shown = table[table.index.get_level_values("path").isin(paths)]
            shown = shown.sort_values(key=abs)
            figure, (ax,) = plotting.panels(1, height=0.9 + 0.25 * len(shown))
            names = [" ".join(map(str, k)) if isinstance(k, tuple) else k for k in shown.index]
            ax.barh([plotting.literal(name) for name in names], shown, color=plotting.COLORS[0])
            ax.set_xlabel("elasticity (% change per 1%)")
            return figure
        grouped = "group" in table.index.names
        parts = list(table.groupby(level="group", sort=False)) if grouped else [("", table)]
        total, parts = len(parts), parts[:6]
        figure, axes = plotting.panels(len(parts), columns=1, height=3.4)
        plotting.say_if_cut(figure, total, "groups")
        figure.set_figwidth(9)
        for ax, (group, part) in zip(axes, parts, strict=True):
            for i, path in enumerate(paths):
                line = part.xs(path, level="path")
                times = line.index.get_level_values("time")
                ax.plot(times, line, label=plotting.literal(path), **plotting.style(i))
            ax.set(xlabel=plotting.time_label(unit), ylabel="elasticity (% change per 1%)")
            ax.set_title(plotting.literal(group))
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", fontsize=8)
        return figure


def _measure(model: Model, outcome: Outcome, times: Array | None) -> Array:
    model = model.refreshed()  # A step in a formula's own number adds to the formula.
    if not isinstance(outcome, str):
        return jnp.asarray(outcome(model if times is None else simulate(model, times)))
    assert times is not None
    run = simulate(model, times)
    declared = any(outcome == output.name for output in model.outputs)
    return run.output(outcome) if declared else run.by_group(outcome)


@compiled
def _slopes(
    model: Model, targets: tuple[Target, ...], outcome: Outcome, times: Array | None, reverse: bool
) -> list[Array]:
    def after(steps: list[Array]) -> Array:
        changed = model
        for target, step in zip(targets, steps, strict=True):
            changed = target.set(changed, target.get(changed) + step)
        return _measure(changed, outcome, times)

    jacobian = jax.jacrev if reverse else jax.jacfwd
    return jacobian(after)([jnp.zeros_like(target.get(model)) for target in targets])


def sensitivity(
    model: Model,
    outcome: Outcome,
    paths: Sequence[str] | None = None,
    *,
    times: Times | None = None,
) -> Sensitivity:
    """How an outcome moves with each parameter, or with those in `paths`.

    Without `times`, `outcome` is a function of the model, such as `r0`. With `times` it is a
    function of the run, or the name of a compartment, a flow or an output, and may vary over
    time and group. The elasticity is the percent change in the outcome for 1% more of the parameter.

    Args:
        model: a `Model`.
        outcome: a function, or a name.
        paths: by default, every parameter.
        times: increasing times of the model.

    Examples:
        >>> dm.sensitivity(model, dm.r0, ["mixing.preference"])
    """
    require_model(model)
    if isinstance(outcome, str) and times is not None:
        output_named(model, outcome)
    elif not callable(outcome):
        raise DiffmixError("outcome must be a function such as r0; a name needs times as well.")
    if paths is None:
        paths = [leaf.path for leaf in walk(model)]
    else:
        paths = [paths] if isinstance(paths, str) else list(paths)
        model = model.spelling_out(paths)
        require_used(model, paths)
        warn_of_stale_functions(model, paths)
    targets = [model.target(path) for path in paths]
    grid = None if times is None else as_times(times, model)

    if callable(outcome) and not getattr(outcome, "__module__", "").startswith("diffmix."):
        outcome = functools.partial(outcome)  # It is traced anew: what it reads may have changed.
    values = [np.asarray(target.get(model)) for target in targets]
    level = np.asarray(_measure(model, outcome, grid))  # Outside jit, a failure is explained.
    count = sum(value.size for value in values)
    if count * level.size > _MAX_ENTRIES:
        raise DiffmixError(f"{count * level.size:,} derivatives are too many. Name fewer paths.")
    parts = jax.device_get(_slopes(model, tuple(targets), outcome, grid, level.size < count))
    slopes = np.concatenate([np.reshape(part, (level.size, -1)).T for part in parts])
    flat = np.concatenate([value.ravel() for value in values])[:, None]
    axes: dict[str, Any] = {"path": [entry for target in targets for entry in target.entries()]}
    for i, length in enumerate(level.shape):
        if grid is not None and i == 0 and length in (grid.size, grid.size - 1):
            axes["time"] = np.asarray(grid)[:length]
        elif length == len(model.groups) and "partner" not in axes:
            axes["partner" if "group" in axes else "group"] = model.groups
        else:
            axes[f"axis{i}"] = range(length)
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    elasticity = slopes * flat / np.where(level == 0, np.nan, level).reshape(1, -1)
    columns = {"value": np.broadcast_to(flat, slopes.shape), "derivative": slopes}
    return Sensitivity(
        {name: x.ravel() for name, x in (columns | {"elasticity": elasticity}).items()},
        index=index if level.ndim else index.get_level_values("path"),
    )
