"""Rules that reserve some partnerships, and mix the remainder proportionately.

With R the reserved pair rate and r = c - R N the contacts that are left to each person,
M = R + r rᵀ / Σ r N. Everyone has exactly c partners, as long as no r is negative.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.arrays import matvec, outer, ratio
from ..core.errors import DiffmixError, located, one_of
from ..core.parameters import Numbers, parameter, positive, rate, share
from .base import AbstractMixing, Census, Factored, Matrix, weighted_sum


class _Split(NamedTuple):
    own: Array  # R[i, i]
    left: Array  # r
    pool: Array  # r / Σ r N


class PreferredMixing(Factored):
    """A share `reserved` of each group's contacts stays within it (Nold; Jacquez).

    R[i, i] = reserved[i] c[i] / N[i]
    """

    contacts: Numbers = parameter(rate())
    reserved: Numbers = parameter(share("reserved"))
    keeps_contacts: ClassVar[bool] = True

    def _parts(self, census: Census) -> _Split:
        c = census.by_group(self.contacts)
        left = c * (1 - self.reserved * (census.living > 0))
        # One share for all cancels from the pool, which keeps the gradient right at reserved = 1.
        pool = c if self.reserved.ndim == 0 else left
        own = ratio(self.reserved * c, census.living)
        return _Split(own, left, ratio(pool, jnp.sum(pool * census.living)))

    def pair_rate(self, census: Census) -> Array:
        own, left, pool = self._parts(census)
        rest = outer(left, pool)
        if self.reserved.ndim == 0:  # Mirror the rows of empty groups, who reserve nothing.
            rest = jnp.where((census.living > 0)[None, :], rest, rest.T)
        return jnp.diag(own) + rest

    def fixed_part(self, census: Census, weight: Matrix | None) -> tuple[Matrix | None, PyTree]:
        return weight, 1.0 if weight is None else jnp.diag(weight)

    def meet(self, fixed: tuple[Matrix | None, PyTree], census: Census, people: Array) -> Array:
        (weight, within), (own, left, pool) = fixed, self._parts(census)
        return within * own * people + left * weighted_sum(weight, pool * people)


class _Reserving(AbstractMixing):
    contacts: eqx.AbstractVar[Array]
    keeps_contacts: ClassVar[bool] = True

    @abc.abstractmethod
    def _affinity(self, census: Census) -> Array:
        """The symmetric matrix R[i, j] / (c[i] c[j])."""

    def remainder(self, census: Census) -> Array:
        """The share of each group's contacts that is not reserved."""
        return 1 - matvec(self._affinity(census), self.contacts * census.living)

    def pair_rate(self, census: Census) -> Array:
        c = census.by_group(self.contacts)
        left = c * self.remainder(census)
        rest = ratio(outer(left, left), jnp.sum(left * census.living))
        return outer(c, c) * self._affinity(census) + rest


_KERNELS = {
    "laplace": lambda z: jnp.exp(-z) / 2,
    "gaussian": lambda z: jnp.exp(-(z**2) / 2) / (2 * jnp.pi) ** 0.5,
    "rectangular": lambda z: jnp.where(z <= 1, 0.5, 0.0),
}


class Kernel(eqx.Module):
    """A kernel's name or a plain function, kept out of the model's leaves."""

    given: Any = eqx.field(static=True)

    def __call__(self, distance: Array) -> Array:
        return (_KERNELS[self.given] if isinstance(self.given, str) else self.given)(distance)


def _as_kernel(kernel: Any) -> Any:
    if isinstance(kernel, eqx.Module):
        return kernel
    return Kernel(kernel if callable(kernel) else one_of("mixing.kernel", kernel, _KERNELS))


class NeighborhoodMixing(_Reserving):
    """Like prefers like, by a kernel in activity or in a trait (Blythe and Castillo-Chavez).

    R[i, j] = c[i] c[j] φ(x[i] - x[j]) / A, with φ(d) = kernel(|d| / width) / width and
    A = dilution * Σ c N. `kernel` is "laplace", "gaussian", "rectangular" or a function.
    """

    contacts: Numbers = parameter(rate())
    width: Numbers = parameter(positive())
    kernel: Any = eqx.field(converter=_as_kernel, default="laplace")
    trait: str | None = eqx.field(static=True, default=None)
    dilution: Numbers = parameter(positive(), default=1.0)

    def _affinity(self, census: Census) -> Array:
        with located("mixing.trait"):
            x = census.by_group(self.contacts if self.trait is None else census.traits[self.trait])
        gap = x[:, None] - x[None, :]
        kernel = self.kernel(gap * jnp.sign(gap) / self.width) / self.width
        return ratio(kernel, self.dilution * jnp.sum(self.contacts * census.living))

    def remedy(self, census: Census) -> str:
        needed = float(self.dilution * (1 - jnp.min(self.remainder(census))))
        total = needed * float(jnp.sum(self.contacts * census.living))
        return (
            f"Widen the kernel, or raise dilution to {needed * 1.00001:.6g} or more "
            f"(the smallest A that works is {total:.6g})."
        )


class GeneralizedPreferredMixing(_Reserving):
    """Activity s is linked with s / ratios[m], with weight weights[m].

    A link reserves its weight times the harmonic mean of the two groups' contacts, half of it
    counted from each end. An activity between two groups is shared between them linearly.
    """

    contacts: Numbers = parameter(rate())
    ratios: Numbers = parameter(positive(("link",)))
    weights: Numbers = parameter(share("a weight", ("link",)))

    def __check_init__(self) -> None:
        if len({getattr(x, "size", None) for x in (self.ratios, self.weights)} - {None}) > 1:
            raise DiffmixError("mixing.ratios and mixing.weights must be of the same length.")

    def _affinity(self, census: Census) -> Array:
        c = census.by_group(self.contacts)
        links = sum(
            weight * jnp.where(factor == 1, jnp.eye(c.size), _nearest(c / factor, c))
            for factor, weight in zip(self.ratios.ravel(), self.weights.ravel(), strict=True)
        )
        offered = c * census.living
        return ratio(links + jnp.transpose(links), offered[:, None] + offered[None, :])

    def remedy(self, census: Census) -> str:
        factor = 1 / float(1 - jnp.min(self.remainder(census)))
        return f"Multiply the weights by {factor * 0.99999:.6g} or less."


def _nearest(wanted: Array, offered: Array) -> Array:
    """Weights (wanted, offered) of linear interpolation, and zero outside the range offered."""
    gap = offered[None, :] - wanted[:, None]
    exact = jnp.abs(gap) <= 1e-9 * wanted[:, None]
    below = jnp.max(jnp.where((gap < 0) | exact, gap, -jnp.inf), axis=1, keepdims=True)
    above = jnp.min(jnp.where((gap > 0) | exact, gap, jnp.inf), axis=1, keepdims=True)
    inside = jnp.isfinite(below) & jnp.isfinite(above)
    below, above = jnp.where(inside, below, 0), jnp.where(inside, above, 0)
    upper = ratio(-below, above - below)

    def split(at: Array) -> Array:
        tied = jnp.where(gap == at, 1.0, 0.0)
        return ratio(tied, tied.sum(axis=1, keepdims=True))

    return jnp.where(inside, (1 - upper) * split(below) + upper * split(above), 0)
