"""Rules in which people meet at random and a partnership needs both to accept."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import matvec, outer, ratio
from ..core.parameters import PAIR, Numbers, parameter, rate, share
from .base import Census, Factored, Matrix, Response, weighted_sum


def _encounters(contacts: Array, census: Census) -> Array:
    c = census.by_group(contacts)
    return outer(c, ratio(c, jnp.sum(c * census.living)))


class ProportionateMixing(Factored):
    """Partners are drawn in proportion to the contacts that each group offers.

    M[i, j] = c[i] c[j] / Σ_k c[k] N[k]
    """

    contacts: Numbers = parameter(rate())
    keeps_contacts: ClassVar[bool] = True

    def pair_rate(self, census: Census) -> Array:
        return _encounters(self.contacts, census)

    def meet(self, fixed: Matrix | None, census: Census, people: Array) -> Array:
        c = census.by_group(self.contacts)
        return c * ratio(weighted_sum(fixed, c * people), jnp.sum(c * census.living))


class SelectiveMixing(Factored):
    """An encounter becomes a partnership if each accepts the other.

    M[i, j] = c[i] c[j] a[i, j] a[j, i] / Σ_k c[k] N[k],
    with a[i, j] = preference[i, j] * response(prevalence[j]).
    """

    contacts: Numbers = parameter(rate())
    preference: Numbers = parameter(share("a preference", PAIR))
    response: Response | None = None
    fixed_from: ClassVar[tuple[str, ...]] = ("preference",)

    @property
    def acceptance(self) -> Array:
        """The chance that both accept, with no infection about."""
        return self.preference * self.preference.T

    def current_preference(self, census: Census) -> Float[Array, "group partner"]:
        """The preferences after the response to prevalence."""
        preference = census.by_pair(self.preference)
        if self.response is None:
            return preference
        return preference * census.by_pair(self.response(census.prevalence))

    def pair_rate(self, census: Census) -> Array:
        a = self.current_preference(census)
        return _encounters(self.contacts, census) * (a * a.T)

    def fixed_part(self, census: Census, weight: Matrix | None) -> Array:
        return self.acceptance if weight is None else weight * self.acceptance

    def meet(self, fixed: Array, census: Census, people: Array) -> Array:
        c = census.by_group(self.contacts)
        total = jnp.sum(c * census.living)
        if self.response is not None:
            factor = jnp.atleast_2d(self.response(census.prevalence))
            if len(factor) == 1:  # All choosers respond alike, so the matrix stays as it is.
                c = c * factor[0]
            else:
                fixed = fixed * factor * factor.T
        met = matvec(fixed, c * people) if fixed.ndim else fixed * jnp.sum(c * people)
        return c * ratio(met, total)


class RestrictedMixing(Factored):
    """Selective mixing in which people accept only their own group.

    M[i, i] = (c[i] preference[i])² / Σ_k c[k] N[k]. Encounters with other groups are lost; to
    spend every contact within the group, use `PreferredMixing(reserved=1)`.
    """

    contacts: Numbers = parameter(rate())
    preference: Numbers = parameter(share("a preference"), default=1.0)

    def _diagonal(self, census: Census) -> Array:
        c = census.by_group(self.contacts)
        return ratio((c * self.preference) ** 2, jnp.sum(c * census.living))

    def pair_rate(self, census: Census) -> Array:
        return jnp.diag(self._diagonal(census))

    def fixed_part(self, census: Census, weight: Matrix | None) -> Array | float:
        return 1.0 if weight is None else jnp.diag(weight)

    def meet(self, fixed: Array | float, census: Census, people: Array) -> Array:
        return fixed * self._diagonal(census) * people
