"""States at rest: free of infection, and endemic. Both are differentiated implicitly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import frozen, nonnegative, or_nan, precision
from ..model.disease import Infection
from ..model.dynamics import force_of_infection, net_change, transfers
from ..model.model import Model, State


def _everyone_in(model: Model, compartment: int) -> State:
    here = jnp.arange(len(model.disease.compartments)) == compartment
    return here[:, None] * model.by_group(model.population.size)[None, :]


def _settle(model: Model, force: Array, importing: bool) -> tuple[State, Array]:
    """Where the population comes to rest under a fixed force of infection, and whether it does.

    These are huge implicit Euler steps. Unlike Newton's they conserve people, so they also find
    the right one of the many resting states of a closed population.
    """
    model.labels.require_dense("an equilibrium")
    start = _everyone_in(model, 0)

    def change(model: Model, force: Array, flat: Array) -> Array:
        state = flat.reshape(start.shape)
        moves = [m for m in transfers(model, state, force) if importing or m.kind != "importation"]
        return jnp.concatenate(net_change(moves, state))

    def factor(flat: Array) -> Any:
        slope = jax.jacfwd(lambda y: change(frozen(model), frozen(force), y))(frozen(flat))
        fastest = jnp.max(jnp.abs(slope))
        closed = jnp.any(model.population.mortality == 0)
        shift = jnp.where(closed, precision(1e-6), precision(1e-12))
        shift *= jnp.where(fastest > 0, fastest, 1)
        return jax.scipy.linalg.lu_factor(shift * jnp.eye(flat.size) - slope)

    once = factor(start.ravel()) if model.disease._is_linear else None

    def step(flat: Array, _: None) -> tuple[Array, Array]:
        move = jax.scipy.linalg.lu_solve(once or factor(flat), change(model, force, flat))
        return flat + move, jnp.max(jnp.abs(frozen(move)))

    flat, moves = jax.lax.scan(step, start.ravel(), length=10 if once else 30)
    settled = moves[-1] <= precision(1e-8) * jnp.max(start)
    settled &= jnp.min(flat) >= -precision(1e-8) * jnp.max(start)
    return nonnegative(flat.reshape(start.shape)), settled


def infection_free(model: Model) -> tuple[State, Array]:
    """The state that `population.size` settles into with no infection, and whether it does."""
    population, disease = model.population, model.disease
    stirred = any(
        not isinstance(flow, Infection)
        and flow.source in (None, disease.compartments[0])
        and flow.target not in disease.infected
        for flow in disease.flows
    )
    if not (stirred or len(population.moves) or population.recruitment is not None):
        return _everyone_in(model, 0), jnp.asarray(True)
    state, settled = _settle(model, model.by_group(0.0), importing=False)
    return state, settled & (jnp.sum(state) > 1e-9 * jnp.max(population.size))


def endemic(model: Model) -> tuple[State, Array]:
    """The endemic equilibrium (infection-free if there is none), and whether it was found.

    The unknown is the logarithm of the force of infection, approached from above. The
    infection-free root lies at minus infinity, so it cannot capture the search while R0 > 1.
    """
    names = model.disease.compartments
    ill: Any = sum(_everyone_in(model, names.index(name)) for name in model.disease.infectious)
    top = frozen(force_of_infection(model, ill, model.census(_everyone_in(model, 0))))
    scale = jnp.where(jnp.max(top) > 0, jnp.max(top), 1)
    floor = 1e-24 * scale

    def gap(level: Array) -> Array:
        state, _ = _settle(model, jnp.exp(level), importing=True)
        force = force_of_infection(model, state, model.census(state))
        return jnp.log(nonnegative(force) + floor) - level

    level, found = jax.lax.custom_root(
        gap,
        jnp.log(top + floor),
        _descend,
        lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b),
        has_aux=True,
    )
    force = jnp.where(jnp.exp(level) > 1e-14 * scale, jnp.exp(level), 0)
    state, settled = _settle(model, force, importing=True)
    return state, settled & (found > 0)


def _descend(gap: Callable[[Array], Array], level: Array) -> tuple[Array, Array]:
    """Steps that begin as a fixed-point iteration and turn into Newton's, within a radius."""

    def step(carry: Any) -> Any:
        level, before, radius, count = carry
        slope, value = jax.jacfwd(lambda x: (gap(x),) * 2, has_aux=True)(level)
        move = jnp.linalg.solve(0.2 ** (count + 1) * jnp.eye(level.size) - slope, value)
        radius = jnp.where(move @ before < 0, radius / 2, jnp.minimum(1.3 * radius, 3))
        move = jnp.clip(move, -radius, radius)
        return level + move, move, radius, count + 1

    def unfinished(carry: Any) -> Array:
        return (jnp.max(jnp.abs(carry[1])) > precision(1e-9)) & (carry[3] < 200)

    start = (level, -jnp.ones_like(level), jnp.asarray(3, level.dtype), jnp.zeros((), level.dtype))
    level, *_ = jax.lax.while_loop(unfinished, step, start)
    found = jnp.max(jnp.abs(gap(level))) < 1e3 * precision(1e-10)
    return level, found.astype(level.dtype)


def starting_state(model: Model, time: Any) -> State:
    """The people at the start of a run: as given, or NaN if no endemic state can be found."""
    if not model.starts_endemic:
        return model.given_state()
    state, found = endemic(model.at(time))
    return or_nan(found, state)
