"""What a mixing rule is given, and what it returns.

A rule returns the pair rate M[group, partner]: partnerships per unit time for each pair of
people. M is symmetric, which is the balance condition.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import matvec
from ..core.labels import Labels
from ..core.parameters import Record, spelled


class Census(eqx.Module):
    """The population at one moment, as a mixing rule sees it."""

    living: Float[Array, " group"]
    prevalence: Float[Array, " group"]  # the infectious share of the living
    size: Float[Array, " group"]  # population.size
    traits: Record
    labels: Labels = eqx.field(static=True)

    def by_group(self, value: Any) -> Float[Array, " group"]:
        """A scalar or a vector, as one value for each group."""
        return jnp.broadcast_to(value, self.living.shape)

    def by_pair(self, value: Any) -> Float[Array, "group partner"]:
        """A scalar or a matrix, as one value for each pair."""
        return jnp.broadcast_to(value, self.living.shape * 2)

    def members(self, selector: str) -> Any:
        """Which groups a selector such as "sex=female" picks."""
        return self.labels.mask(selector)


class AbstractMixing(eqx.Module):
    """An optional base for mixing rules: any module with `pair_rate` is one."""

    keeps_contacts: ClassVar[bool] = False  # whether partners always equal contacts

    @abc.abstractmethod
    def pair_rate(self, census: Census) -> Float[Array, "group partner"]:
        """The symmetric matrix M."""

    def apply(self, census: Census, people: Float[Array, " partner"]) -> Float[Array, " group"]:
        """M @ people. A rule with structure overrides this, and never forms M."""
        return apply_dense(self, census, people)

    def __repr__(self) -> str:
        return spelled(self, type(self).__name__)


def apply_dense(rule: Any, census: Census, people: Array, weight: Any = 1.0) -> Array:
    """(weight * M) @ people, by way of a whole matrix."""
    census.labels.require_dense(f"{type(rule).__name__} with this transmission")
    # A subclass may have another pair rate, so only the class's own factors count.
    if "_factors" in vars(type(rule)):
        left, middle, right = rule._factors(census)
        return left * matvec(census.by_pair(weight * middle), right * people)
    return matvec(weight * rule.pair_rate(census), people)


def apply(rule: Any, census: Census, people: Array) -> Array:
    if hasattr(rule, "apply"):
        return rule.apply(census, people)
    return apply_dense(rule, census, people)


def shortfalls(rule: Any, census: Census) -> list[tuple[Any, Array]]:
    """Each rule, here or inside, that can overspend contacts, and by what share it does."""
    if hasattr(rule, "remainder"):
        return [(rule, jnp.maximum(-rule.remainder(census) - 1e-9, 0))]
    parts = rule.rules.values() if isinstance(getattr(rule, "rules", None), Record) else ()
    return [found for part in parts for found in shortfalls(part, census)]
