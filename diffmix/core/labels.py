"""The names of groups, and the selectors that pick groups by name or by stratum."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .errors import DiffmixError, listing, names, suggestion

MAX_GROUPS = 100_000
MAX_DENSE_GROUPS = 5_000


def fold(name: object) -> str:
    """The form in which names are compared: no letter case, no stray spaces."""
    return " ".join(str(name).split()).casefold()


@dataclass(frozen=True)
class Labels:
    """Strata and their levels. Groups are all combinations, the last stratum varying fastest."""

    strata: tuple[tuple[str, tuple[str, ...]], ...]

    @staticmethod
    def of(strata: object) -> "Labels":
        if not isinstance(strata, Mapping) or not strata:
            raise DiffmixError('population.strata must name levels, as in {"sex": ["f", "m"]}.')
        count = math.prod(len(v) if hasattr(v, "__len__") else 1 for v in strata.values())
        if count > MAX_GROUPS:
            raise DiffmixError(f"population has {count:,} groups; the limit is {MAX_GROUPS:,}.")
        place = "population.groups" if list(strata) == ["group"] else "population.strata.{}"
        return Labels(tuple((str(k), names(place.format(k), v)) for k, v in strata.items()))

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Labels, (self.strata,)  # without what has been worked out from them

    @cached_property
    def groups(self) -> tuple[str, ...]:
        return tuple(":".join(row) for row in itertools.product(*(v for _, v in self.strata)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(levels) for _, levels in self.strata)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def require_dense(self, what: str) -> None:
        if len(self) > MAX_DENSE_GROUPS:
            raise DiffmixError(
                f"{what} needs a matrix over all pairs of {len(self):,} groups; "
                f"the limit is {MAX_DENSE_GROUPS:,} groups. Use fewer groups."
            )

    def level(self, stratum: str) -> np.ndarray:
        """Each group's position among the levels of one stratum."""
        known = [name for name, _ in self.strata]
        for axis, name in enumerate(known):
            if fold(name) == fold(stratum):
                return np.unravel_index(np.arange(len(self)), self.shape)[axis]
        raise DiffmixError(f'no stratum "{stratum}". {suggestion(stratum, known)}')

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {fold(name): i for i, name in enumerate(self.groups)}

    def select(self, selector: str) -> tuple[int, ...]:
        """The groups meant by `core`, `*`, `male`, `sex=male`, `male:15-19` or `low|middle`."""
        if fold(selector) in self._positions:
            return (self._positions[fold(selector)],)
        if selector.strip() in ("*", ":"):
            return tuple(range(len(self)))
        if "|" in selector:
            return tuple(sorted({i for part in selector.split("|") for i in self.select(part)}))
        chosen = np.ones(len(self), bool)
        for term in selector.split(":"):
            chosen &= self._matching(term)
        if not chosen.any():
            raise DiffmixError(f'no group is "{selector}" all at once. Join alternatives with |.')
        return tuple(np.flatnonzero(chosen).tolist())

    def mask(self, selector: str) -> np.ndarray:
        return np.isin(np.arange(len(self)), self.select(selector))

    def route_into(self, selector: str) -> np.ndarray:
        """For each group, the one that is like it but for the levels that a selector names."""
        position = list(np.unravel_index(np.arange(len(self)), self.shape))
        strata = [name for name, _ in self.strata]
        whole = fold(selector) in self._positions and len(strata) == 1
        for term in [selector] if whole else selector.split(":"):
            stratum, level = self._level_named(term)
            position[strata.index(stratum)] = np.full(len(self), level)
        return np.ravel_multi_index(position, self.shape)

    def _matching(self, term: str) -> np.ndarray:
        stratum, level = self._level_named(term)
        return self.level(stratum) == level

    def _level_named(self, term: str) -> tuple[str, int]:
        found = [
            (stratum, i)
            for stratum, levels in self.strata
            for i, level in enumerate(levels)
            if fold(level) == fold(term)
            or tuple(map(fold, term.split("=", 1))) == (fold(stratum), fold(level))
        ]
        if not found:
            known = [level for _, levels in self.strata for level in levels]
            hint = suggestion(term.split("=")[-1].strip(), known)
            raise DiffmixError(f'no group "{term.strip()}". {hint}')
        if len(found) > 1:
            options = listing(f"{stratum}={term.strip()}" for stratum, _ in found)
            raise DiffmixError(f'"{term}" is a level of several strata. Write one of: {options}.')
        return found[0]
