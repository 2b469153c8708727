"""Who there is: groups, their sizes, and how people enter, leave and move between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..core.arrays import is_concrete
from ..core.binding import bind, bind_value
from ..core.errors import DiffmixError, listing, located, text
from ..core.labels import Labels
from ..core.parameters import (
    GROUP,
    Domain,
    Numbers,
    Record,
    as_parameter,
    parameter,
    parameters,
    rate,
    real,
    spelled,
)

_SIZE = Domain(GROUP, "a size cannot be negative")
LEAVES = -1


class Move(eqx.Module):
    """People move from the groups `source` to the groups `target`, matched in order."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    rate: Numbers = parameter(rate())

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


class Aging(eqx.Module):
    """People move to the next level of a stratum, and leave the population from the last."""

    stratum: str = eqx.field(static=True)
    rate: Numbers = parameter(rate())

    def route(self, labels: Labels) -> np.ndarray:
        level = labels.level(text("stratum", self.stratum))
        route = np.full(len(labels), LEAVES)
        route[level < level.max()] = np.flatnonzero(level > 0)
        return route


class Population(eqx.Module):
    """Named `groups`, or all combinations of the levels of `strata`.

    People die at the rate `mortality`, and are recruited at `mortality * size` per unit time
    unless `recruitment` says otherwise. `traits` are numbers by group, such as a mean age.
    """

    size: Numbers = parameter(_SIZE)
    mortality: Numbers = parameter(rate())
    recruitment: Numbers = parameter(rate(), optional=True)
    traits: Record = parameters(real(GROUP))
    moves: Record
    labels: Labels = eqx.field(static=True)

    def __init__(
        self,
        groups: Sequence[str] | None = None,
        size: Any = None,
        mortality: Any = 0.0,
        *,
        strata: Mapping[str, Sequence[str]] | None = None,
        recruitment: Any = None,
        traits: Mapping[str, Any] | None = None,
        moves: Mapping[str, Move | Aging] | None = None,
    ) -> None:
        if (groups is None) == (strata is None):
            raise DiffmixError("population takes either groups or strata.")
        if size is None:
            raise DiffmixError("population.size is missing: the number of people in each group.")
        labels = self.labels = Labels.of({"group": groups} if strata is None else strata)
        known = {
            name: bind_value(value, real(GROUP), labels, {}, f"population.traits.{name}")
            for name, value in Record(traits).items()
        }
        size = as_parameter(size)
        if len(labels.shape) > 1 and getattr(size, "shape", None) == labels.shape:
            size = size.reshape(-1)
        self.size = bind_value(size, _SIZE, labels, known, "population.size")
        if is_concrete(self.size) and not np.any(np.asarray(self.size)):
            raise DiffmixError("population.size is 0 in every group; somebody must be there.")
        self.traits = Record(known)
        known["size"] = self.size
        self.mortality = bind_value(mortality, rate(), labels, known, "population.mortality")
        if recruitment is not None:
            recruitment = bind_value(recruitment, rate(), labels, known, "population.recruitment")
        self.recruitment = recruitment
        self.moves = bind(Record(moves), labels, known, "population.moves")
        for name, move in self.moves.items():
            with located(f"population.moves.{name}"):
                if not isinstance(move, Move | Aging):
                    raise DiffmixError("it must be a Move or an Aging.")
                move.route(labels)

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
