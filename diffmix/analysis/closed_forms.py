"""The source papers' formulas, with their misprints mended (docs/departures.md).

They are written out from the parameters, so they check `r0` by an independent route.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_concrete, outer
from ..core.errors import DiffmixError
from ..core.types import Number
from ..model.disease import SI, SIR, SIS
from ..model.model import Model, require_model
from .perron import spectral_radius


class _Terms(NamedTuple):
    size: Array  # S
    rates: Array  # β M
    exits: Array  # δ


def _terms(model: Model, name: str) -> _Terms:
    require_model(model)
    model = model.refreshed()
    disease, population = model.disease, model.population
    simple = not len(population.moves) and population.recruitment is population.births is None
    if model.couples is not None:
        raise DiffmixError(f"{name} does not support couples. Use r0.")
    if not (isinstance(disease, SI | SIS | SIR) and simple):
        raise DiffmixError(f"{name} is for SI, SIS or SIR with groups of fixed size. Use r0.")
    size = model.by_group(population.size)
    state = jnp.zeros((len(disease.compartments), size.size)).at[0].set(size)
    factors = outer(
        model.by_group(disease.susceptibility),
        model.by_group(disease.infectiousness * disease.infectious["I"]),
    )
    rates = disease.transmission * factors * model.mixing.pair_rate(model.census(state))
    exit_rate = disease.removal if isinstance(disease, SI) else disease.recovery
    return _Terms(size, rates, model.by_group(population.mortality + exit_rate))


def two_group_threshold(model: Model) -> Array:
    """The papers' two-group "R0". It crosses 1 with R0, but equals it only if δ1 = δ2.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.two_group_threshold(model)
    """
    size, rates, exits = _terms(model, "two_group_threshold")
    if size.size != 2:
        raise DiffmixError(f"two_group_threshold needs two groups, not {size.size}.")
    a = size[:, None] * rates
    root = jnp.sqrt((exits[0] - a[0, 0] - exits[1] + a[1, 1]) ** 2 + 4 * a[0, 1] * a[1, 0])
    return (jnp.trace(a) + root) / jnp.sum(exits)


def separable_r0(model: Model) -> Array:
    """Σ_j S_j β_jj M_jj / δ_j, which is R0 when β and the acceptance both factor by group.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.separable_r0(model.replace({"disease.transmission": 0.2, "mixing.preference": 0.7}))
    """
    size, rates, exits = _terms(model, "separable_r0")
    if is_concrete(rates) and np.linalg.matrix_rank(rates, 1e-9 * np.abs(rates).max()) > 1:
        raise DiffmixError("transmission and acceptance do not factor by group here. Use r0.")
    return jnp.sum(size * jnp.diag(rates) / exits)


def subgroup_numbers(model: Model) -> Array:
    """The SI paper's R_j = c_j² S_j Σ_i β_ij p_ij / (δ_j W). R0 lies between the extremes.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.subgroup_numbers(model)
    """
    size, rates, exits = _terms(model, "subgroup_numbers")
    if not hasattr(model.mixing, "contacts"):
        raise DiffmixError("subgroup_numbers needs a mixing rule that has contacts.")
    c = model.by_group(model.refreshed().mixing.contacts)
    return c * size * jnp.sum(rates / jnp.where(c > 0, c, 1)[:, None], axis=0) / exits


def _distribution(activity: Number, size: Number, reserved: Number) -> tuple[Array, Array]:
    a, weight = jnp.asarray(activity, float), jnp.asarray(size, float)
    if a.ndim != 1 or a.shape != weight.shape:
        raise DiffmixError("activity and size must be lists of the same length.")
    if is_concrete((a, weight, reserved)) and not (
        np.all(a >= 0) and np.all(weight >= 0) and a @ weight > 0 and 0 <= reserved <= 1
    ):
        raise DiffmixError("activity and size cannot be negative, and reserved is from 0 to 1.")
    return a, a * weight / (a @ weight)


def dushoff_r0(activity: Number, size: Number, reserved: Number = 0.0) -> Array:
    """The root of 1 = (1 - p) <a² / (R0 - p a)> / <a>; for p = 0, mean * (1 + CV²).

    `activity` is scaled to be each subgroup's own reproduction number.

    Args:
        activity: each subgroup's own reproduction number.
        size: the people in each.
        reserved: p, the share of contacts kept within the subgroup.

    Examples:
        >>> dm.dushoff_r0([0.5, 4], [0.9, 0.1], reserved=0.2)
    """
    a, pool = _distribution(activity, size, reserved)
    # That equation is the characteristic equation of this diagonal-plus-rank-one matrix.
    return spectral_radius(jnp.diag(reserved * a * (pool > 0)) + (1 - reserved) * outer(pool, a))


def dushoff_t0(activity: Number, size: Number, reserved: Number = 0.0) -> Array:
    """The threshold (1 - p) <a² / (1 - p a)> / <a>; infinite once any p a reaches 1.

    Args:
        activity: each subgroup's own reproduction number.
        size: the people in each.
        reserved: p, the share of contacts kept within the subgroup.

    Examples:
        >>> dm.dushoff_t0([0.5, 4], [0.9, 0.1], reserved=0.2)
    """
    a, pool = _distribution(activity, size, reserved)
    alone = (reserved * a >= 1) & (pool > 0)
    total = (1 - reserved) * jnp.sum(pool * a / jnp.where(reserved * a < 1, 1 - reserved * a, 1))
    return jnp.where(jnp.any(alone), jnp.inf, total)
