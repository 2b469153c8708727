"""Rules that settle conflicting demands for partners: by order, or by compromise."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.arrays import matvec, outer, power, ratio
from ..core.errors import DiffmixError, located, text
from ..core.parameters import PAIR, Domain, Numbers, parameter, rate, share
from .base import AbstractMixing, Census

_AFFINITY = Domain(PAIR, "an affinity cannot be negative")


class StanleyMixing(AbstractMixing):
    """Groups choose in order. Each keeps what earlier groups gave it, and spreads the rest.

    The rest goes to the group itself and to later ones, in proportion to affinity[i, j] c[j] N[j].
    """

    contacts: Numbers = parameter(rate())
    affinity: Numbers = parameter(_AFFINITY, default=1.0)
    keeps_contacts: ClassVar[bool] = True

    def _choose(self, census: Census) -> tuple[Array, Array]:
        offered = self.contacts * census.living
        wanted = jnp.triu(census.by_pair(self.affinity))
        spread = ratio(wanted, matvec(wanted, offered)[:, None])

        def turn(left: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
            row = left[i] * spread[i]
            return left - row * offered[i], (row, left[i])

        return jax.lax.scan(turn, jnp.ones_like(offered), jnp.arange(offered.size))[1]

    def remainder(self, census: Census) -> Array:
        """The share of each group's contacts that is left when its turn comes."""
        return self._choose(census)[1]

    def remedy(self, census: Census) -> str:
        return "Lower the earlier groups' affinity for it, or list it earlier."

    def pair_rate(self, census: Census) -> Array:
        upper, _ = self._choose(census)
        c = census.by_group(self.contacts)
        return outer(c, c) * (upper + jnp.triu(upper, 1).T)


class TwoSexMixing(AbstractMixing):
    """Each sex states its demand D, and an exponent settles the difference.

    T[i, j] = D[i, j]^θ D[j, i]^(1 - θ) for i in the `first` sex, with θ = `compromise`. A group
    spreads its demand c N over the other sex in proportion to affinity[i, j] c[j] N[j].
    """

    contacts: Numbers = parameter(rate())
    first: str = eqx.field(static=True)
    affinity: Numbers = parameter(_AFFINITY, default=1.0)
    compromise: Numbers = parameter(share("the compromise", ()), default=0.5)

    def pair_rate(self, census: Census) -> Array:
        with located("mixing.first"):
            first = census.members(text("it", self.first))
            if first.all():
                raise DiffmixError(f'"{self.first}" picks every group; it must pick one sex.')
        c = census.by_group(self.contacts)
        wanted = self.affinity * (first[:, None] != first[None, :])
        demand = ratio(wanted, matvec(wanted, c * census.living)[:, None])
        agreed = power(demand, self.compromise) * power(demand.T, 1 - self.compromise)
        agreed = jnp.where(first[:, None], agreed, 0)
        return outer(c, c) * (agreed + agreed.T)
