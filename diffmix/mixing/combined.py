"""Mixing measured in surveys, and sums of rules over settings such as home and school."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..core.arrays import outer, ratio
from ..core.errors import DiffmixError, suggestion
from ..core.parameters import PAIR, Domain, Numbers, Record, parameter, parameters, rate
from .base import AbstractMixing, Census, apply


def reciprocity_gap(totals: Any) -> Any:
    """Σ|T - Tᵀ| / Σ(T + Tᵀ): how far two groups' reports of the same contacts disagree."""
    return abs(totals - totals.T).sum() / ((totals + totals.T).sum() + 1e-300)


class ContactMatrixMixing(AbstractMixing):
    """`matrix[i, j]` is the contacts that a person of group i has with group j, at `size`.

    The two reports of each total, size[i] matrix[i, j] and size[j] matrix[j, i], are averaged.
    When groups change in size, contacts follow each group's share of the living: doubling
    everyone changes nothing.
    """

    matrix: Numbers = parameter(rate(PAIR))

    def reported(self, census: Census) -> Array:
        """Total contacts between groups as the row's group reports them, before averaging."""
        return census.size[:, None] * census.by_pair(self.matrix)

    def pair_rate(self, census: Census) -> Array:
        totals = self.reported(census)
        at_size = ratio((totals + totals.T) / 2, outer(census.size, census.size))
        return at_size * ratio(jnp.sum(census.size), jnp.sum(census.living))


class CombinedMixing(AbstractMixing):
    """A weighted sum of named rules. A weight that is left out is 1.

    With a `response` f to prevalence, M[i, j] is multiplied by f[i, j] f[j, i], as in selective
    mixing. So any rule can be made to respond to infection.
    """

    rules: Record
    weights: Record = parameters(Domain((), "a weight cannot be negative"))
    response: Any

    def __init__(
        self,
        rules: Mapping[str, Any],
        weights: Mapping[str, Any] | None = None,
        response: Any = None,
    ) -> None:
        self.rules, self.response = Record(rules), response
        given = dict(Record(weights).items())
        if not len(self.rules):
            raise DiffmixError("mixing.rules needs at least one rule.")
        for name in set(given) - set(self.rules):
            raise DiffmixError(f'mixing.weights: no rule "{name}". {suggestion(name, self.rules)}')
        self.weights = Record({name: given.get(name, 1.0) for name in self.rules})

    def pair_rate(self, census: Census) -> Array:
        first, *rest = (self.weights[k] * rule.pair_rate(census) for k, rule in self.rules.items())
        if self.response is None:
            return sum(rest, first)
        factor = census.by_pair(self.response(census.prevalence))
        return sum(rest, first) * (factor * factor.T)

    def apply(self, census: Census, people: Array) -> Array:
        if self.response is not None:
            return super().apply(census, people)
        first, *rest = (self.weights[k] * apply(r, census, people) for k, r in self.rules.items())
        return sum(rest, first)
