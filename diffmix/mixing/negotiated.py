"""Rules that settle conflicting demands for partners: by order, or by compromise."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.arrays import matvec, outer, power, ratio
from ..core.errors import DiffmixError, located, text
from ..core.parameters import PAIR, Domain, Numbers, parameter, rate, share
from .base import AbstractMixing, Census, Factored, Matrix
from .halves import Halves

_AFFINITY = Domain(PAIR, "an affinity cannot be negative")


class _Choices(NamedTuple):
    rows: Array  # M / (c cᵀ), on and above the diagonal
    remainder: Array


class StanleyMixing(AbstractMixing):
    """Groups choose in order. Each keeps what earlier groups gave it, and spreads the rest.

    The rest goes to the group itself and to later ones, in proportion to affinity[i, j] c[j] N[j].
    """

    contacts: Numbers = parameter(rate())
    affinity: Numbers = parameter(_AFFINITY, default=1.0)
    keeps_contacts: ClassVar[bool] = True

    def _choose(self, census: Census) -> _Choices:
        offered = self.contacts * census.living
        wanted = jnp.triu(census.by_pair(self.affinity))
        spread = ratio(wanted, matvec(wanted, offered)[:, None])

        def turn(left: Array, i: Array) -> tuple[Array, _Choices]:
            row = left[i] * spread[i]
            return left - row * offered[i], _Choices(row, left[i])

        return jax.lax.scan(turn, jnp.ones_like(offered), jnp.arange(offered.size))[1]

    def remainder(self, census: Census) -> Array:
        """The share of each group's contacts that is left when its turn comes."""
        return self._choose(census).remainder

    def remedy(self, census: Census) -> str:
        return "Lower the earlier groups' affinity for it, or list it earlier."

    def pair_rate(self, census: Census) -> Array:
        upper = self._choose(census).rows
        c = census.by_group(self.contacts)
        return outer(c, c) * (upper + jnp.triu(upper, 1).T)


def first_sex(census: Census, selector: str) -> np.ndarray:
    """Which groups are of the sex that a selector picks."""
    with located("mixing.first"):
        first = census.members(text("it", selector))
        if first.all():
            raise DiffmixError(f'"{selector}" picks every group; it must pick one sex.')
    return first


class _Across(NamedTuple):
    """Matrices from the groups of one sex to those of the other. A scalar stands for all pairs."""

    wanted: Array  # the affinity
    agreed: Array  # the compromise between the two affinities, times any weight


def _times(matrix: Array, vector: Array) -> Array:
    return matvec(matrix, vector) if matrix.ndim else matrix * jnp.sum(vector)


class TwoSexMixing(Factored):
    """Each sex states its demand D, and an exponent settles the difference.

    T[i, j] = D[i, j]^θ D[j, i]^(1 - θ) for i in the `first` sex, with θ = `compromise`. A group
    spreads its demand c N over the other sex in proportion to affinity[i, j] c[j] N[j].
    """

    contacts: Numbers = parameter(rate())
    first: str = eqx.field(static=True)
    affinity: Numbers = parameter(_AFFINITY, default=1.0)
    compromise: Numbers = parameter(share("the compromise", ()), default=0.5)
    fixed_from: ClassVar[tuple[str, ...]] = ("affinity", "compromise")

    def pair_rate(self, census: Census) -> Array:
        first, c = first_sex(census, self.first), census.by_group(self.contacts)
        wanted = self.affinity * (first[:, None] != first[None, :])
        demand = ratio(wanted, matvec(wanted, c * census.living)[:, None])
        agreed = power(demand, self.compromise) * power(demand.T, 1 - self.compromise)
        agreed = jnp.where(first[:, None], agreed, 0)
        return outer(c, c) * (agreed + agreed.T)

    # The demand is affinity[i, j] / Z[i], with Z what the other sex offers to i. So the compromise
    # is a fixed matrix, between powers of Z on either side.

    def fixed_part(self, census: Census, weight: Matrix | None) -> tuple[_Across, _Across]:
        sexes = Halves(first_sex(census, self.first))
        forth, back = sexes.across(self.affinity)
        agreed = power(forth, self.compromise) * power(back.T, 1 - self.compromise)
        to_first, to_second = sexes.across(jnp.ones(()) if weight is None else weight)
        return _Across(forth, to_first * agreed), _Across(back, to_second * agreed.T)

    def meet(self, fixed: tuple[_Across, _Across], census: Census, people: Array) -> Array:
        sexes, c = Halves(first_sex(census, self.first)), census.by_group(self.contacts)
        (forth, back), (offered_first, offered_second) = fixed, sexes.split(c * census.living)
        c_first, c_second = sexes.split(c)
        first = c_first * power(ratio(1, _times(forth.wanted, offered_second)), self.compromise)
        second = c_second * power(ratio(1, _times(back.wanted, offered_first)), 1 - self.compromise)
        people_first, people_second = sexes.split(people)
        return sexes.join(
            first * _times(forth.agreed, second * people_second),
            second * _times(back.agreed, first * people_first),
        )
