"""A model written out for a paper's methods, as Markdown and as LaTeX."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..core.errors import counted, listing
from ..core.links import links_in
from ..core.parameters import walk
from ..core.types import Number
from ..model.documents import kind_of
from ..model.flows import Flow
from ..model.model import Model
from ..priors.statements import Priors
from ..priors.statements import describe as prior_text
from ..tables.calendar import Calendar
from . import equations
from .equations import escaped

_TERMS_IN_A_LINE = 3
_SYMBOLS = (
    "For each group i, N is the living and mu the mortality. The force of infection is lambda: beta "
    "is transmission, sigma susceptibility, iota infectiousness, and w the relative infectiousness of "
    "a compartment. M is the rate at which one pair of people forms a partnership. A sum over k to i "
    "runs over the groups whose movers arrive in i."
)
_COUPLES = (
    "The equations above are those of a single, with casual partners. A kind of person is a "
    "compartment and a group. X counts the singles of kind a, and P the people of kind a whose lasting "
    "partner is of kind b. Q holds the rates above, from kind c to kind a, and d the rate of death or "
    "leaving. For a person whose partner is of kind b, the force of casual infection is multiplied by "
    "couples.casual, and an infectious partner adds couples.transmission in the place of beta times M. "
    "People in couples count in casual mixing with that same weight. s is couples.separation, and F is "
    "M of the following rule, among the singles."
)


class Heading(NamedTuple):
    text: str


class Math(NamedTuple):
    latex: str


class Table(NamedTuple):
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


class Picture(NamedTuple):
    file: str


Block = Heading | Math | Table | Picture | str


def _aligned(rows: list[tuple[str, list[str]]]) -> Math:
    lines = []
    for left, terms in rows:
        terms = [terms[0].removeprefix("+ "), *terms[1:]]
        for i in range(0, len(terms), _TERMS_IN_A_LINE):
            lead = r"&\quad " if i else f"{left} &= "
            lines.append(lead + " ".join(terms[i : i + _TERMS_IN_A_LINE]))
    return Math("\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}")


def _value(array: Number) -> str:
    array = np.asarray(array)
    if np.ptp(array) == 0:
        return f"{array.flat[0]:.6g}"
    if array.size > 9:
        return f"{array.size:,} values from {array.min():.4g} to {array.max():.4g}"
    return "; ".join(", ".join(f"{x:.6g}" for x in row) for row in np.atleast_2d(array))


def _parameters(model: Model, priors: Priors) -> Table:
    formulas = {
        ".".join(steps): "; ".join(str(x.given) for x in link.layers if x.written)
        for steps, link, _ in links_in(model)
    }
    left, rows = {str(name): prior_text(prior) for name, prior in priors.items()}, []
    for steps, value, _ in walk(model):
        path = ".".join(steps)
        own = [name for name in left if name.partition("[")[0] == path]
        prior = "; ".join(f"{name.removeprefix(path)} {left.pop(name)}".strip() for name in own)
        rows.append((path, _value(value), formulas.get(path, ""), prior))
    rows += [(name, "", "", prior) for name, prior in left.items()]
    return Table(("parameter", "value at the start", "formula", "prior"), rows)


def _setting(model: Model, calendar: Calendar) -> str:
    strata = "; ".join(
        f"{name} ({listing(levels)})" for name, levels in model.population.strata.items()
    )
    disease, without = model.disease, model.initial.marked
    sentences = [
        f"The population has {counted(len(model.groups), 'group')}, by {strata}.",
        f"The compartments are {listing(disease.compartments, 50)}. Infected: {listing(disease.infected, 50)}.",
        f"Infectious: {listing(disease.infectious, 50)}.",
    ]
    if calendar.unit:
        sentences.append(f"Time is in {calendar.unit}s.")
    where = "the endemic equilibrium" if model.starts_endemic else "the people given under initial"
    where += f" without {listing(without)}" if without else ""
    sentences.append(
        f"The model starts at {calendar.start or 'time 0'}, from {where}.".replace(".0,", ",")
    )
    return " ".join(sentences)


def _in_words(part: PyTree) -> str:
    """The kind of a move or a change, and its settings that are no numbers."""
    names = [f.name for f in dataclasses.fields(part) if f.metadata.get("static")]
    values = {name: getattr(part, name) for name in names}
    settings = (f"{k} {listing(v) if isinstance(v, tuple) else v}" for k, v in values.items() if v)
    return f"{kind_of(part) or type(part).__name__}: {', '.join(settings)}"


def _particulars(flow: Flow) -> str:
    by, route = getattr(flow, "by", None), getattr(flow, "route", None)
    given = {"by": by and listing(by), "route": route, "into": flow.into}
    return "; ".join(f"{key} {value}" for key, value in given.items() if value)


def _couples(model: Model) -> list[Block]:
    if model.couples is None:
        return []
    found: list[Block] = [Heading("Couples"), _aligned(equations.of_couples(model)), _COUPLES]
    for equation, words in equations.pair_rates(model.couples.mixing):
        found += [Math(equation), f"Here, {words}."]
    if (notification := model.couples.notification) is not None:
        moves = " or ".join(f"from {source} to {target}" for source, target in notification.moves)
        found.append(
            f"When a partner takes {listing(notification.flow)}, then with the chance "
            f"couples.notification.share the other moves {moves} at once."
        )
    return found


def blocks(model: Model, priors: Priors, calendar: Calendar, picture: str | None) -> list[Block]:
    found: list[Block] = [Heading("The model"), _setting(model, calendar)]
    if picture is not None:
        found.append(Picture(picture))
    found += [Heading("Equations"), _aligned(equations.derivatives(model))]
    if forces := equations.forces(model):
        found.append(_aligned(forces))
    found.append(_SYMBOLS)
    rules = equations.pair_rates(model.mixing)
    for equation, words in rules:
        found += [Math(equation), f"Here, {words}."]
    found += _couples(model)
    flows = [
        (str(f.name), f.source or "", f.target or "", f.rate, _particulars(f))
        for f in model.disease.flows
    ]
    found += [Heading("Flows"), Table(("name", "from", "to", "rate", "particulars"), flows)]
    for title, parts in {
        "Moves": model.population.moves,
        "Changes over time": model.changes,
    }.items():
        if len(parts):
            rows = [(name, _in_words(part)) for name, part in parts.items()]
            found += [Heading(title), Table(("name", "kind"), rows)]
    if model.outputs:
        rows = [(x.name, x.of, x.among or "") for x in model.outputs]  # type: ignore[misc]
        found += [Heading("Outputs"), Table(("name", "of", "among"), rows)]
    return [*found, Heading("Parameters"), _parameters(model, priors)]


def _inert(text: str) -> str:
    """Users' text, as Markdown prints it and no more."""
    text = re.sub(r"[\\`*_\[\]|$#~]", r"\\\g<0>", " ".join(text.split()))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(parts: list[Block]) -> str:
    def written(block: Block) -> str:
        match block:
            case Heading(text):
                return f"## {text}"
            case Math(latex):
                return f"$$\n{latex}\n$$"
            case Picture(file):
                return f"![The compartments and the flows between them]({file}.png)"
            case Table(header, rows):
                lines = [
                    header,
                    ["---"] * len(header),
                    *([_inert(cell) for cell in row] for row in rows),
                ]
                return "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return _inert(block)

    return "\n\n".join(map(written, parts)) + "\n"


def as_latex(parts: list[Block]) -> str:
    def written(block: Block) -> str:
        match block:
            case Heading(text):
                return rf"\subsection*{{{text}}}"
            case Math(latex):
                return f"\\[\n{latex}\n\\]"
            case Picture(file):
                return rf"\noindent\includegraphics[width=\linewidth]{{{file}.pdf}}"
            case Table(header, rows):
                column = rf"p{{\dimexpr {1 / len(header):.3f}\linewidth - 2\tabcolsep}}"
                lines = [
                    " & ".join(escaped(cell).replace(".", r".\allowbreak{}") for cell in row)
                    for row in rows
                ]
                body = " \\\\\n".join(f"{{}}{line}" for line in lines)
                head = rf"\begin{{longtable}}{{{column * len(header)}}} \hline"
                return f"{head}\n{' & '.join(header)} \\\\ \\hline\n{body} \\\\ \\hline\n\\end{{longtable}}"
        return escaped(block)

    opening = "\\documentclass{article}\n\\usepackage{amsmath,graphicx,longtable}\n"
    opening += "\\usepackage[margin=2cm]{geometry}\n\\begin{document}\n\\small\n\\raggedright"
    return "\n\n".join([opening, *map(written, parts), "\\end{document}"]) + "\n"
