"""The flows of a disease."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ..core import expressions
from ..core.errors import names, text


@dataclass(frozen=True)
class Flow:
    """People go from `source` to `target` at `rate` per person.

    `rate` is a formula of parameters, traits, compartments and `time`. With no target they leave
    the population; with no source, `rate` people arrive per unit time; with neither, the flow is a
    tally that counts `rate` per unit time and moves nobody. With `into`, they arrive at that level
    of a stratum. The flow is counted under `name`, which defaults to the rate if that is a plain
    name.
    """

    source: str | None = None
    target: str | None = None
    rate: str = "1"
    name: str | None = None
    _: KW_ONLY
    into: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.rate, int | float):
            object.__setattr__(self, "rate", repr(self.rate))
        if self.name is None:
            plain = text("a flow's rate", self.rate).isidentifier()
            object.__setattr__(self, "name", self.rate if plain else self.way)
        text("a flow's name", self.name)
        if self.into is not None:
            text("into", self.into)

    @property
    def way(self) -> str:
        """A name made of its two ends."""
        if self.is_tally:
            return "tally"
        return f"{self.source or 'outside'}_to_{self.target or 'outside'}"

    @property
    def is_tally(self) -> bool:
        return self.source is None and self.target is None

    @property
    def formula(self) -> expressions.Expression:
        return expressions.parse(text("rate", self.rate))

    @property
    def names(self) -> tuple[str, ...]:
        """What its rate reads."""
        return expressions.variables(self.formula)


@dataclass(frozen=True)
class Infection(Flow):
    """A flow at `rate` times the force of infection: a rate below 1 is partial protection.

    The force comes from the infectious compartments `by` (by default all), and along the one rule
    of a combined mixing that `route` names (by default all). The rate may be by pair.
    """

    name: str | None = "infection"
    _: KW_ONLY
    by: Sequence[str] | None = None
    route: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by is not None:
            by = [self.by] if isinstance(self.by, str) else self.by
            object.__setattr__(self, "by", names("by", by))
        if self.route is not None:
            text("route", self.route)

    @property
    def way(self) -> str:
        return super().way + (f"_by_{self.route}" if self.route else "")


def describe(flow: Flow) -> str:
    """A flow as messages name it."""
    ends = (
        "a tally" if flow.is_tally else f"{flow.source or 'outside'} -> {flow.target or 'outside'}"
    )
    return f'"{flow.name}" ({ends})'
