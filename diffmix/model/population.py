"""Who there is: groups, their sizes, and how people enter, leave and move between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..core.arrays import AnyArray, is_concrete
from ..core.binding import check
from ..core.errors import DiffmixError, listing, located, names, text
from ..core.labels import Labels
from ..core.parameters import (
    GROUP,
    Domain,
    Numbers,
    Part,
    Pending,
    Record,
    as_parameter,
    parameter,
    parameters,
    pathless,
    rate,
    real,
    spelled,
    walk,
)
from ..core.types import Given
from .formulas import settled

_SIZE = Domain(GROUP, "a size cannot be negative")
LEAVES = -1


def _compartments(given: object) -> tuple[str, ...] | None:
    return None if given is None else names("compartments", given)


class Move(Part):
    """People move from the groups `source` to the groups `target`, matched in order.

    With `compartments`, only the people in those move.
    """

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    rate: Numbers = parameter(rate())
    compartments: tuple[str, ...] | None = eqx.field(
        static=True, default=None, converter=_compartments
    )

    def route(self, labels: Labels) -> np.ndarray:
        """Where each group's movers go. A group that stays put points to itself."""
        source = labels.select(text("source", self.source))
        target = labels.select(text("target", self.target))
        if len(source) != len(target):
            raise DiffmixError(
                f'"{self.source}" has {len(source)} groups and "{self.target}" has {len(target)}; '
                "a move pairs them one to one."
            )
        route = np.arange(len(labels))
        route[list(source)] = target
        return route


class Aging(Part):
    """People move to the next level of a stratum, and leave the population from the last."""

    stratum: str = eqx.field(static=True)
    rate: Numbers = parameter(rate())
    compartments: tuple[str, ...] | None = eqx.field(
        static=True, default=None, converter=_compartments
    )

    def route(self, labels: Labels) -> np.ndarray:
        level = labels.level(text("stratum", self.stratum))
        route = np.full(len(labels), LEAVES)
        route[level < level.max()] = np.flatnonzero(level > 0)
        return route


class Population(Part):
    """Named `groups`, or all combinations of the levels of `strata`.

    People die at the rate `mortality`, and are recruited at `mortality * size` per unit time
    unless `recruitment` says otherwise. `traits` are numbers by group, such as a mean age.

    With `births`, so many are born to each living person per unit time, and `recruitment` is 0 by
    default. The newborn spread over the groups by the shares `newcomers`, by default as `size`.
    """

    size: Numbers = parameter(_SIZE)
    mortality: Numbers = parameter(rate())
    recruitment: Numbers = parameter(rate(), optional=True)
    births: Numbers = parameter(rate(), optional=True)
    newcomers: Numbers = parameter(
        Domain(GROUP, "a share cannot be negative", missing=0.0), optional=True
    )
    traits: Record = parameters(real(GROUP))
    moves: Record
    labels: Labels = eqx.field(static=True)
    has_empty_groups: bool = eqx.field(static=True)
    # The sizes that a contact matrix holds for, if they are not `size`: see `system/sizes.py`.
    surveyed_size: AnyArray = pathless()
    formula_links: tuple[Any, ...] = pathless(default=(), repr=False)  # `__init__` may set it

    def __init__(
        self,
        groups: Sequence[str] | None = None,
        size: Given | None = None,
        mortality: Given = 0.0,
        *,
        strata: Mapping[str, Sequence[str]] | None = None,
        recruitment: Given | None = None,
        births: Given | None = None,
        newcomers: Given | None = None,
        traits: Mapping[str, Given] | None = None,
        moves: Mapping[str, Move | Aging] | None = None,
    ) -> None:
        if (groups is None) == (strata is None):
            raise DiffmixError("population takes either groups or strata.")
        if size is None:
            raise DiffmixError("population.size is missing: the number of people in each group.")
        labels = self.labels = Labels.of({"group": groups} if strata is None else strata)
        if newcomers is not None and births is None:
            raise DiffmixError("population.newcomers spreads the births, so it needs births.")
        self.size, self.recruitment = as_parameter(size), as_parameter(recruitment)
        self.mortality = Pending(None) if mortality is None else as_parameter(mortality)
        self.births, self.newcomers = as_parameter(births), as_parameter(newcomers)
        self.traits = Record(traits, lambda x: Pending(x) if x is None else as_parameter(x))
        self.moves, self.has_empty_groups, self.surveyed_size = Record(moves), False, None
        for name, move in self.moves.items():
            with located(f"population.moves.{name}"):
                if not isinstance(move, Move | Aging):
                    raise DiffmixError("it must be a Move or an Aging.")
                move.route(labels)
        # Formulas of a model's parameters or of time wait for the model.
        tree = settled({"population": self}, labels, 0.0, strict=False)
        for name, value in vars(tree["population"]).items():
            setattr(self, name, value)
        for steps, value, domain in walk(tree):
            if not isinstance(value, Pending):
                check(".".join(steps), value, domain, labels)
        if (
            not isinstance(self.size, Pending)
            and is_concrete(self.size)
            and not np.any(np.asarray(self.size))
        ):
            raise DiffmixError("population.size is 0 in every group; somebody must be there.")

    @property
    def groups(self) -> tuple[str, ...]:
        """The groups' names. With strata they read like "female:15-19"."""
        return self.labels.groups

    @property
    def strata(self) -> dict[str, tuple[str, ...]]:
        return dict(self.labels.strata)

    def members(self, selector: str) -> np.ndarray:
        """Which groups a selector such as "sex=female" picks."""
        return self.labels.mask(selector)

    def __repr__(self) -> str:
        return spelled(self, f"Population: {listing(self.labels.groups, 8)}")
