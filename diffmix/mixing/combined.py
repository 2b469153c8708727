"""Mixing measured in surveys, and sums of rules over settings such as home and school."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.arrays import matvec, outer, ratio
from ..core.errors import DiffmixError, suggestion
from ..core.parameters import (
    PAIR,
    Domain,
    Numbers,
    Record,
    parameter,
    parameters,
    rate,
    with_fields,
)
from ..core.types import Given
from .base import Census, Factored, Matrix, Response, Rule, fixed_from, fixed_part, meet


def reciprocity_gap(totals: Array) -> Array:
    """Σ|T - Tᵀ| / Σ(T + Tᵀ): how far two groups' reports of the same contacts disagree."""
    return abs(totals - totals.T).sum() / ((totals + totals.T).sum() + 1e-300)


class ContactMatrixMixing(Factored):
    """`matrix[i, j]` is the contacts that a person of group i has with group j, at `size`.

    The two reports of each total, size[i] matrix[i, j] and size[j] matrix[j, i], are averaged.
    When groups change in size, contacts follow each group's share of the living: doubling
    everyone changes nothing. A group whose size is 0 is taken at the size that it comes to rest at.
    """

    matrix: Numbers = parameter(rate(PAIR))
    fixed_from: ClassVar[tuple[str, ...]] = ("matrix",)

    def reported(self, census: Census) -> Array:
        """Total contacts between groups as the row's group reports them, before averaging."""
        return _surveyed(census)[:, None] * census.by_pair(self.matrix)

    def fixed_part(self, census: Census, weight: Matrix | None) -> Matrix:
        totals, size = self.reported(census), _surveyed(census)
        per_share = ratio((totals + totals.T) / 2, outer(size, size)) * jnp.sum(size)
        return per_share if weight is None else weight * per_share

    def pair_rate(self, census: Census) -> Array:
        return ratio(self.fixed_part(census, None), jnp.sum(census.living))

    def meet(self, fixed: Matrix, census: Census, people: Array) -> Array:
        return ratio(matvec(fixed, people), jnp.sum(census.living))


def _surveyed(census: Census) -> Array:
    return census.size if census.surveyed_size is None else census.surveyed_size


class CombinedMixing(Factored):
    """A weighted sum of named rules. A weight that is left out is 1.

    With a `response` f to prevalence, M[i, j] is multiplied by f[i, j] f[j, i], as in selective
    mixing. So any rule can be made to respond to infection.
    """

    rules: Record
    weights: Record = parameters(Domain((), "a weight cannot be negative"))
    response: Response | None

    def __init__(
        self,
        rules: Mapping[str, Rule],
        weights: Mapping[str, Given] | None = None,
        response: Response | None = None,
    ) -> None:
        self.rules, self.response = Record(rules), response
        given = dict(Record(weights).items())
        if not len(self.rules):
            raise DiffmixError("mixing.rules needs at least one rule.")
        for name in given:
            if name not in self.rules:
                raise DiffmixError(
                    f'mixing.weights: no rule "{name}". {suggestion(name, self.rules)}'
                )
        self.weights = Record(weights).with_entries({k: given.get(k, 1.0) for k in self.rules})

    def pair_rate(self, census: Census) -> Array:
        first, *rest = (self.weights[k] * rule.pair_rate(census) for k, rule in self.rules.items())
        if self.response is None:
            return sum(rest, first)
        factor = census.by_pair(self.response(census.prevalence))
        return sum(rest, first) * (factor * factor.T)

    def only(self, route: str) -> "CombinedMixing":
        """The same rule with one of its parts alone."""
        rules = self.rules.with_entries({route: self.rules[route]})
        return with_fields(self, rules=rules, weights=Record({route: self.weights[route]}))

    @property
    def fixed_from(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"rules.{k}.{f}" for k, rule in self.rules.items() for f in fixed_from(rule))

    def fixed_part(
        self, census: Census, weight: Matrix | None
    ) -> tuple[Matrix | None, list[PyTree]]:
        return weight, [fixed_part(rule, census, weight) for rule in self.rules.values()]

    def meet(
        self, fixed: tuple[Matrix | None, list[PyTree]], census: Census, people: Array
    ) -> Array:
        (weight, parts), factor = fixed, None
        if self.response is not None:
            factor = jnp.atleast_2d(self.response(census.prevalence))
            if len(factor) > 1:  # Choosers respond differently, so the whole matrix moves.
                matrix = self.pair_rate(census)
                return matvec(matrix if weight is None else weight * matrix, people)
            people = factor[0] * people
        first, *rest = (
            self.weights[name] * meet(rule, part, census, people)
            for (name, rule), part in zip(self.rules.items(), parts, strict=True)
        )
        return sum(rest, first) if factor is None else factor[0] * sum(rest, first)
