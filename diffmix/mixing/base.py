"""What a mixing rule is given, and what it returns.

A rule returns the pair rate M[group, partner]: partnerships per unit time for each pair of
people. M is symmetric, which is the balance condition.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.arrays import matvec
from ..core.labels import Labels
from ..core.parameters import Part, Record, spelled
from ..core.types import Number

Vector = Float[Array, " group"]
Matrix = Float[Array, "group partner"]
Rule = Any  # any Equinox module with `pair_rate(census)`, and perhaps more
Response = Callable[[Vector], Matrix]  # from the partners' prevalence to a factor on preferences


class Census(eqx.Module):
    """The population at one moment, as a mixing rule sees it."""

    living: Vector
    prevalence: Vector  # the infectious share of the living
    size: Vector  # population.size
    traits: Record
    labels: Labels = eqx.field(static=True)
    surveyed_size: Vector | None = None  # what a contact matrix holds for, if that is not `size`

    def by_group(self, value: Number) -> Vector:
        """A scalar or a vector, as one value for each group."""
        return jnp.broadcast_to(value, self.living.shape)

    def by_pair(self, value: Number) -> Matrix:
        """A scalar or a matrix, as one value for each pair."""
        return jnp.broadcast_to(value, self.living.shape * 2)

    def members(self, selector: str) -> np.ndarray:
        """Which groups a selector such as "sex=female" picks."""
        return self.labels.mask(selector)


class AbstractMixing(Part):
    """An optional base for mixing rules: any module with `pair_rate` is one."""

    keeps_contacts: ClassVar[bool] = False  # whether partners always equal contacts

    @abc.abstractmethod
    def pair_rate(self, census: Census) -> Matrix:
        """The symmetric matrix M."""

    def apply(self, census: Census, people: Float[Array, " partner"]) -> Vector:
        """M @ people. A rule with structure overrides this, and never forms M."""
        if _is_factored(self):
            return self.meet(self.fixed_part(census, None), census, people)  # type: ignore[attr-defined]
        return _by_whole_matrix(self, None, census, people)

    def __repr__(self) -> str:
        return spelled(self, type(self).__name__)


class Factored(AbstractMixing):
    """A rule that splits (weight * M) @ people into a part that is fixed over a run, and the rest.

    The weight is a chance of infection by pair, or None for 1.
    """

    fixed_from: ClassVar[tuple[str, ...]] = ()  # the fields that the fixed part reads

    def fixed_part(self, census: Census, weight: Matrix | None) -> PyTree:
        """What does not depend on the people. Of the census it may read only the sizes."""
        return weight

    @abc.abstractmethod
    def meet(self, fixed: PyTree, census: Census, people: Vector) -> Vector:
        """(weight * M) @ people."""


def weighted_sum(weight: Matrix | None, people: Vector) -> Array:
    """weight @ people, where no weight stands for a matrix of ones."""
    return jnp.sum(people) if weight is None else matvec(weight, people)


def _is_factored(rule: Rule) -> bool:
    """A user's subclass with another pair rate is not what its parent's factors describe."""
    owners = [c for c in type(rule).__mro__ if {"pair_rate", "meet"} & set(vars(c))]
    return isinstance(rule, Factored) and "meet" in vars(owners[0])


def _by_whole_matrix(rule: Rule, weight: Matrix | None, census: Census, people: Vector) -> Vector:
    census.labels.require_dense(f"{type(rule).__name__} with this transmission")
    matrix = rule.pair_rate(census)
    return matvec(matrix if weight is None else weight * matrix, people)


def fixed_part(rule: Rule, census: Census, weight: Matrix | None) -> PyTree:
    """For any rule, what `meet` needs and can be worked out once."""
    return rule.fixed_part(census, weight) if _is_factored(rule) else weight


def fixed_from(rule: Rule) -> tuple[str, ...]:
    """The paths within a rule of the numbers that its fixed part reads."""
    return rule.fixed_from if _is_factored(rule) else ()


def meet(rule: Rule, fixed: PyTree, census: Census, people: Vector) -> Vector:
    """For any rule, (weight * M) @ people."""
    if _is_factored(rule):
        return rule.meet(fixed, census, people)
    if fixed is None and hasattr(rule, "apply"):
        return rule.apply(census, people)
    return _by_whole_matrix(rule, fixed, census, people)


def apply(rule: Rule, census: Census, people: Vector) -> Vector:
    return meet(rule, fixed_part(rule, census, None), census, people)


def parts_of(rule: Rule) -> list[Rule]:
    """A rule, and all the rules inside it."""
    inner = rule.rules.values() if isinstance(getattr(rule, "rules", None), Record) else ()
    return [rule, *(part for each in inner for part in parts_of(each))]


def shortfalls(rule: Rule, census: Census) -> list[tuple[Rule, Array]]:
    """Each rule, here or inside, that can overspend contacts, and by what share it does."""
    parts = [part for part in parts_of(rule) if hasattr(part, "remainder")]
    return [(part, jnp.maximum(-part.remainder(census) - 1e-9, 0)) for part in parts]
