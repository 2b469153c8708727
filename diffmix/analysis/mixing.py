"""Who mixes with whom under a rule, and whether the rule keeps its promises."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..core.arrays import is_concrete, outer, ratio
from ..core.compiled import compiled
from ..core.errors import DiffmixError
from ..core.types import Times
from ..mixing.base import Census, Rule, apply
from ..mixing.combined import CombinedMixing, ContactMatrixMixing, reciprocity_gap
from ..model.model import Model, require_model
from ..simulation.simulate import simulate
from ..system.coupled import system_of
from .labelled import GroupArray
from .thresholds import growth_rate, infection_free_state, r0


class MixingSummary(eqx.Module):
    """Mixing at the infection-free state."""

    partnerships: GroupArray  # between two groups, per unit time
    shares: GroupArray  # of the row's partners who come from each group
    partners: GroupArray  # per person and unit time
    assortativity: Array  # Newman's: 0 if proportionate, 1 if all within groups
    balance_residual: Array  # the largest |T - Tᵀ|, relative to the largest T
    reciprocity_gap: Array  # Σ|T - Tᵀ| / Σ(T + Tᵀ) of a contact matrix as given; else 0

    def __repr__(self) -> str:
        if not is_concrete(self) or self.assortativity.ndim:
            return "MixingSummary"
        return (
            f"Share of each group's partners, by partner group:\n{self.shares!r}\n"
            f"assortativity {self.assortativity:.4g}, balance residual "
            f"{self.balance_residual:.2g}, reciprocity gap {self.reciprocity_gap:.3g}"
        )


def _reported(rule: Rule, census: Census) -> PyTree:
    if isinstance(rule, CombinedMixing):
        return sum(rule.weights[k] * _reported(part, census) for k, part in rule.rules.items())
    return rule.reported(census) if isinstance(rule, ContactMatrixMixing) else census.by_pair(0.0)


def mixing_summary(model: Model) -> MixingSummary:
    """Partnerships, partner shares, assortativity and balance, with no infection about.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.mixing_summary(model).shares
    """
    require_model(model)
    model.labels.require_dense("mixing_summary")
    return _summary(model, infection_free_state(model).system_state)


@compiled
def _summary(model: Model, state: Array) -> MixingSummary:
    system = system_of(model)
    model, labels, matrix = system.model, model.labels, system.pair_rate(state)
    census = model.census(system.people(state))
    each = matrix * census.living[None, :]
    totals = outer(census.living, census.living) * matrix
    joint = ratio(totals, totals.sum())
    by_chance = jnp.sum(joint.sum(axis=0) * joint.sum(axis=1))
    return MixingSummary(
        GroupArray(totals, labels),
        GroupArray(ratio(each, each.sum(axis=1, keepdims=True)), labels),
        GroupArray(each.sum(axis=1), labels),
        ratio(jnp.trace(joint) - by_chance, jnp.where(by_chance < 1 - 1e-12, 1 - by_chance, 0)),
        ratio(jnp.max(jnp.abs(totals - totals.T)), jnp.max(totals)),
        reciprocity_gap(_reported(model.mixing, census)),
    )


@compiled
def _probe(model: Model, states: Array | np.ndarray) -> dict[str, Array]:
    model = system_of(model).model

    def at(state: Array) -> dict[str, Array]:
        def total(model: Model, state: Array) -> Array:
            return jnp.sum(model.mixing.pair_rate(model.census(state)))

        census = model.census(state)
        slopes = eqx.filter_grad(lambda pair: total(*pair))((model, state))
        return {
            "matrix": model.mixing.pair_rate(census),
            "applied": apply(model.mixing, census, census.living),
            "finite": jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(slopes)])),
        }

    return jax.vmap(at)(jnp.asarray(states))


def check_mixing(model: Model, times: Times | None = None) -> None:
    """Test a model's rule along a run, and raise an error that lists every promise it breaks.

    The pair rate must be non-negative and symmetric, with finite gradients; `apply` must agree
    with it; partners must equal contacts if the rule sets `keeps_contacts`; and R0 must exceed 1
    exactly when the growth rate is positive.

    Args:
        model: a `Model`.
        times: the times of the run at which to test.

    Examples:
        >>> dm.check_mixing(model, [0, 5, 10])
    """
    run = simulate(model, model.origin + np.linspace(0, 50, 11) if times is None else times)
    states = np.concatenate([run.states, np.asarray(infection_free_state(model).state)[None]])
    found, rule = jax.device_get(_probe(model, states)), model.mixing
    matrix, living = found["matrix"], states.sum(axis=1)
    formed, slack = np.einsum("tij,tj->ti", matrix, living), 1e-10 * np.abs(matrix).max()
    number, growth = float(r0(model)), float(growth_rate(model))
    promises = {
        "the pair rate is negative": matrix.min() >= -slack,
        "partnerships do not balance": np.allclose(matrix, matrix.swapaxes(1, 2), 0, slack),
        "apply disagrees with pair_rate": np.allclose(found["applied"], formed, 1e-9, 1e-12),
        "a gradient is not finite": found["finite"].all(),
        "partners differ from contacts": not getattr(rule, "keeps_contacts", False)
        or np.allclose(formed, rule.contacts, 1e-9, 1e-12),
        "R0 and the growth rate disagree": abs(number - 1) < 1e-9 or (number > 1) == (growth > 0),
    }
    if broken := [fault for fault, kept in promises.items() if not kept]:
        raise DiffmixError(f"{type(rule).__name__}: {'; '.join(broken)}.")
