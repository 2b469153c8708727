"""Named outputs: formulas of flows, counted over intervals, or of compartments, taken at a time."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..core import expressions
from ..core.errors import DiffmixError, located, suggestion, text
from ..core.expressions import Call, Expression

LIVING = "living"


class Output(NamedTuple):
    """The sum over groups of a formula; with `among`, divided by that of another."""

    name: str
    of: str
    among: str | None = None

    @property
    def formulas(self) -> tuple[str, ...]:
        return (self.of,) if self.among is None else (self.of, self.among)


def read_outputs(given: object) -> tuple[Output, ...]:
    if given is None or (isinstance(given, tuple) and all(isinstance(x, Output) for x in given)):
        return given or ()
    if not isinstance(given, Mapping):
        raise DiffmixError('outputs go by name, as in {"diagnoses": "found + presented"}.')
    found = []
    for name, entry in given.items():
        with located(f"outputs.{name}"):
            if not isinstance(name, str) or not name.isidentifier():
                raise DiffmixError("an output's name must be a plain word.")
            if not isinstance(entry, Mapping):
                found.append(Output(name, text("it", entry)))
            elif set(entry) == {"of", "among"}:
                found.append(Output(name, text("of", entry["of"]), text("among", entry["among"])))
            else:
                raise DiffmixError('a ratio is written as { of = "...", among = "..." }.')
    return tuple(found)


def written_out(
    formula: str, outputs: Collection[Output], within: tuple[str, ...] = ()
) -> Expression:
    """A formula with every output that it names replaced by that output's own."""
    by_name = {output.name: output for output in outputs}

    def replaced(tree: Expression) -> Expression:
        if isinstance(tree, Call):
            return Call(tree.function, tuple(map(replaced, tree.arguments)), tree.keywords)
        if not isinstance(tree, str) or tree not in by_name:
            return tree
        if tree in within:
            raise DiffmixError(f"outputs depend on each other: {' -> '.join([*within, tree])}.")
        if by_name[tree].among is not None:
            raise DiffmixError(f'"{tree}" is a ratio, which no formula can use. Use its parts.')
        return written_out(by_name[tree].of, outputs, (*within, tree))

    tree = expressions.parse(formula)
    expressions.variables(tree)
    return replaced(tree)


def degrees(tree: Expression, flows: Collection[str]) -> set[int]:
    """How many flows each term of a formula multiplies; 2 stands for anything but 0 or 1."""
    if not isinstance(tree, Call):
        return {int(tree in flows)}
    parts = [degrees(part, flows) for part in tree.arguments]
    if tree.function in ("add", "subtract", "negative"):
        return set().union(*parts)
    if tree.function == "multiply":
        return {min(a + b, 2) for a in parts[0] for b in parts[1]}
    if tree.function == "divide" and parts[1] == {0}:
        return parts[0]
    return {0} if all(part == {0} for part in parts) else {2}


def check_names(tree: Expression, known: Collection[str]) -> None:
    for name in expressions.variables(tree):
        if name not in known and "." not in name:
            raise DiffmixError(
                f'"{name}" is no flow, compartment, parameter or trait. {suggestion(name, known)}'
            )


def is_over_intervals(tree: Expression, flows: Collection[str]) -> bool:
    """Whether an output counts flows. It is refused unless it does so in every term, or in none."""
    found = degrees(tree, flows)
    if 2 in found:
        raise DiffmixError(
            "flows can be added, and multiplied by numbers, but no more. For a share of flows, "
            'write { of = "...", among = "..." }.'
        )
    if len(found) > 1:
        raise DiffmixError(
            "it adds flows, which are counted over an interval, to amounts at a time. Make two "
            "outputs of it."
        )
    return found == {1}
