"""Like prefers like, stratum by stratum, within one sex or between two."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.arrays import AnyArray, matvec, outer, power, ratio
from ..core.errors import DiffmixError, located
from ..core.labels import fold
from ..core.parameters import Domain, Numbers, Record, parameter, parameters, rate, share
from .base import Census, Factored, Matrix
from .negotiated import first_sex

_ASSORTATIVITY = Domain((), "an assortativity is 1 at most", low=-np.inf, high=1.0)


class _Pattern(NamedTuple):
    """The pairs that share just these strata. For them, M[i, j] = factor scale[i] scale[j]."""

    shared: tuple[bool, ...]
    scale: Array
    factor: Array | float


class AssortativeMixing(Factored):
    """Within each stratum listed in turn, a share ε of the partners is of one's own level.

    With w = c N, and W_k(j) the sum of w over the groups of j's sex that share its level in each of
    the first k strata, the demand of i for j is

        w[i] Π_k [ε_k (i and j share stratum k) + (1 - ε_k) W_k(j) / W_(k-1)(j)] w[j] / W_K(j).

    With `first`, partners are of the other sex, and the two demands are settled by `compromise`
    as in `TwoSexMixing`; otherwise by their geometric mean. A negative ε is disassortative.
    """

    contacts: Numbers = parameter(rate())
    assortativity: Record = parameters(_ASSORTATIVITY)
    first: str | None = eqx.field(static=True, default=None)
    compromise: Numbers = parameter(share("the compromise", ()), default=None)

    def __check_init__(self) -> None:
        if self.compromise is not None and self.first is None:
            raise DiffmixError("mixing.compromise is between two sexes, so it needs first.")

    def __post_init__(self) -> None:
        if self.first is not None and self.compromise is None:
            self.compromise = 0.5

    def _axes(self, census: Census) -> list[int]:
        strata = [fold(name) for name, _ in census.labels.strata]
        with located("mixing.assortativity"):
            for name in self.assortativity:
                census.labels.level(name)
        return [strata.index(fold(name)) for name in self.assortativity]

    def _sexes(self, census: Census) -> list[np.ndarray]:
        """Which groups are of each sex; with one sex, all."""
        if self.first is None:
            return [np.ones(len(census.labels), bool)]
        first = first_sex(census, self.first)
        for name in self.assortativity:
            level = census.labels.level(name)
            if not set(level[first]) & set(level[~first]):
                raise DiffmixError(f'mixing.assortativity: partners never share "{name}".')
        return [first, ~first]

    def _shares(self, census: Census) -> tuple[list[Array], Array]:
        """For each group j: W_k(j) / W_(k-1)(j) for each stratum, and W_K(j)."""
        shape, axes = census.labels.shape, self._axes(census)
        offered = self.contacts * census.living

        def within(kept: list[int]) -> Array:
            summed = tuple(axis for axis in range(len(shape)) if axis not in kept)
            totals = (
                sex
                * jnp.broadcast_to(
                    (sex * offered).reshape(shape).sum(summed, keepdims=True), shape
                ).ravel()
                for sex in self._sexes(census)
            )
            return sum(totals, jnp.zeros_like(offered))

        totals = [within(axes[:k]) for k in range(len(axes) + 1)]
        return [ratio(b, a) for a, b in itertools.pairwise(totals)], totals[-1]

    def _patterns(self, census: Census) -> Iterator[_Pattern]:
        (shares, cell), c = self._shares(census), census.by_group(self.contacts)
        # The first sex's demand has the exponent θ, and it is a function of the partner.
        exponent: AnyArray = 0.5
        if self.first is not None:
            exponent = jnp.where(self._sexes(census)[0], 1 - self.compromise, self.compromise)
        for shared in itertools.product((True, False), repeat=len(shares)):
            # 1 - ε is in both demands, so it stays outside the powers, and ε = 1 has a gradient.
            demand, fixed = ratio(1, cell), 1.0
            for same, epsilon, part in zip(
                shared, self.assortativity.values(), shares, strict=True
            ):
                if same:
                    demand *= epsilon + (1 - epsilon) * part
                else:
                    demand, fixed = demand * part, fixed * (1 - epsilon)
            yield _Pattern(shared, c * power(demand, exponent), fixed)

    def remainder(self, census: Census) -> Array:
        """The least share of demand that goes to a group's own level. It must not be negative."""
        shares, cell = self._shares(census)
        own = [
            e + (1 - e) * part for e, part in zip(self.assortativity.values(), shares, strict=True)
        ]
        return jnp.where(cell > 0, jnp.min(jnp.stack([jnp.ones_like(cell), *own]), axis=0), 1)

    def remedy(self, census: Census) -> str:
        return (
            "Make the negative assortativity smaller: that level has too few partners to give up."
        )

    def _pairs(self, census: Census, shared: tuple[bool, ...]) -> np.ndarray:
        """Which pairs are open to each other, and share just these strata."""
        sexes = self._sexes(census)
        chosen = sexes[0][:, None] == sexes[-1][None, :]
        for same, name in zip(shared, self.assortativity, strict=True):
            level = census.labels.level(name)
            chosen = chosen & ((level[:, None] == level[None, :]) == same)
        return chosen

    def pair_rate(self, census: Census) -> Array:
        first, *rest = (
            self._pairs(census, shared) * factor * outer(scale, scale)
            for shared, scale, factor in self._patterns(census)
        )
        return sum(rest, first)

    def _summed(self, census: Census, shared: tuple[bool, ...], values: Array) -> Array:
        """For each group, the sum of `values` over the partners that share just these strata."""
        shape, axes, sexes = census.labels.shape, self._axes(census), self._sexes(census)
        others = tuple(axis for axis in range(len(shape)) if axis not in axes)
        total = jnp.zeros_like(values)
        for own, partners in zip(sexes, reversed(sexes), strict=True):
            sums = (partners * values).reshape(shape).sum(others, keepdims=True)
            for axis in (axis for axis, same in zip(axes, shared, strict=True) if not same):
                # All levels but one's own, added up: a difference would lose the small ones.
                rest = ~np.eye(shape[axis], dtype=bool)
                moved = jnp.moveaxis(sums, axis, -1)[..., None, :]
                sums = jnp.moveaxis(jnp.sum(jnp.where(rest, moved, 0), axis=-1), -1, axis)
            total += own * jnp.broadcast_to(sums, shape).ravel()
        return total

    def fixed_part(self, census: Census, weight: Matrix | None) -> list[Matrix] | None:
        if weight is None:
            return None
        every = itertools.product((True, False), repeat=len(self.assortativity))
        return [jnp.where(self._pairs(census, shared), weight, 0) for shared in every]

    def meet(self, fixed: list[Matrix] | None, census: Census, people: Array) -> Array:
        total = jnp.zeros_like(census.living)
        for i, (shared, scale, factor) in enumerate(self._patterns(census)):
            if fixed is None:
                total += factor * scale * self._summed(census, shared, scale * people)
            else:
                total += factor * scale * matvec(fixed[i], scale * people)
        return total
