"""R0 and its relatives, derived from the flows by automatic differentiation.

They take the parameters as given, before any change over time, and ignore imported cases.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_concrete, or_nan, ratio
from ..core.errors import DiffmixError, SolveError, text
from ..mixing.base import shortfalls
from ..mixing.checks import require_met
from ..model.dynamics import force_of_infection, net_change, transfers
from ..model.model import Model, State, require_model
from ..simulation.rest import infection_free
from ..simulation.run import Run
from .labelled import GroupArray
from .perron import projector, spectral_bound, spectral_radius


def linearize(model: Model, state: State) -> tuple[Array, Array, Array]:
    """At a state: entry (infected, group), force (group, infected) and V, where F = entry force."""
    model.labels.require_dense("a reproduction number")
    names, n = model.disease.compartments, state.shape[1]
    rows = [names.index(name) for name in model.disease.infected]
    census = model.census(state)  # Held fixed: one more case meets the mixing as it stands.

    def holding(infected: Array) -> State:
        given = dict(zip(rows, infected.reshape(-1, n), strict=True))
        return jnp.stack([given.get(i, state[i]) for i in range(len(names))])

    def change(state: State, force: Array, kinds: tuple[str, ...]) -> Array:
        moves = [move for move in transfers(model, state, force) if move.kind in kinds]
        if kinds == ("infection",):  # Someone who is infected already makes no new case.
            moves = [move for move in moves if move.source not in rows]
        net = net_change(moves, state)
        return jnp.concatenate([net[i] for i in rows])

    now, none = jnp.concatenate([state[i] for i in rows]), jnp.zeros(n, state.dtype)
    force = jax.jacfwd(lambda x: force_of_infection(model, holding(x), census))(now)
    v = -jax.jacfwd(lambda x: change(holding(x), none, ("flow", "demography")))(now)
    entry = change(state, none + 1, ("infection",)).reshape(-1, n)
    missing = sum(jnp.sum(x) for _, x in shortfalls(model.mixing, census))
    return or_nan(missing == 0, entry), force, v


def _generation(model: Model, state: State) -> Array:
    entry, force, v = linearize(model, state)
    susceptible = entry.sum(axis=0)
    # Where a group has no susceptibles, a case placed in it starts in the first infected stage.
    first = (jnp.arange(len(entry)) == 0)[:, None] & ~(susceptible > 0)[None, :]
    shares = ratio(entry, susceptible[None, :]) + first
    cases = jnp.concatenate([jnp.diag(row) for row in shares])
    if len(v) == len(susceptible) and not len(model.population.moves) and model.disease._is_linear:
        time_spent = force * (shares[0] / jnp.diag(v))[None, :]
    else:
        time_spent = force @ jnp.linalg.solve(v, cases)
    return susceptible[:, None] * time_spent


def _free_state(model: Model) -> State:
    state, settled = infection_free(model)
    return or_nan(settled, state)


def _matrix(model: Model) -> Array:
    return _generation(model, _free_state(model))


def explained(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of a model, and outside compiled code say why it gave NaN."""
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def checked(model: Model, *args: Any, **options: Any) -> Any:
        require_model(model)
        result = compiled(model, *args, **options)
        if is_concrete(result) and any(np.isnan(x).any() for x in jax.tree.leaves(result)):
            require_met(model.mixing, model.census(infection_free_state(model).state))
            raise SolveError(
                "there is no finite answer: some infected people never stop being infected. "
                "Give every infected compartment a way out (recovery, removal or mortality)."
            )
        return result

    return checked


class Compartments(eqx.Module):
    """People at rest: `people["S"]` is (group,), and `state` is (compartment, group)."""

    model: Model
    state: State

    def __getitem__(self, compartment: str) -> Array:
        return self.state[..., self.model.disease.index_of(compartment), :]

    def to_xarray(self) -> Any:
        import xarray

        people = {c: ("group", np.asarray(self[c])) for c in self.model.disease.compartments}
        return xarray.Dataset(people, {"group": list(self.model.groups)})

    def __repr__(self) -> str:
        if not is_concrete(self) or self.state.ndim > 2:
            return f"{type(self).__name__} of shape {self.state.shape}"
        return str(self.to_xarray().to_pandas().to_string())


def infection_free_state(model: Model) -> Compartments:
    """Where `population.size` comes to rest with no infection, after aging, vaccination, ..."""
    require_model(model)
    state = eqx.filter_jit(_free_state)(model)
    if is_concrete(state) and np.isnan(state).any():
        raise SolveError(
            "the population has no infection-free state at rest: it dies out or grows for ever. "
            "Balance population.recruitment against mortality and aging."
        )
    return Compartments(model, state)


@explained
def next_generation_matrix(model: Model) -> GroupArray:
    """K[group, partner]: infections in `group` from one new case in `partner`."""
    return GroupArray(_matrix(model), model.labels)


@explained
def r0(model: Model) -> Array:
    """The basic reproduction number: the spectral radius of the next-generation matrix."""
    return spectral_radius(_matrix(model))


@explained
def growth_rate(model: Model) -> Array:
    """The early exponential growth rate: the leading eigenvalue of F - V."""
    entry, force, v = linearize(model, _free_state(model))
    return spectral_bound((entry[:, :, None] * force[None]).reshape(v.shape) - v)


def _effective(model: Model, state: State) -> Array:
    return spectral_radius(_generation(model, state))


def reproduction_number(run: Run) -> Array:
    """R(t): R0's matrix with the susceptibles, mixing and parameters of each time of a run."""
    if not isinstance(run, Run):
        raise DiffmixError("reproduction_number takes a run from simulate. For a model, use r0.")
    return run._along(_effective)


@explained
def r0_contributions(model: Model) -> GroupArray:
    """Each pair's share of R0, its elasticity. All add to 1, and a row's sum is its group's."""
    matrix = _matrix(model)
    return GroupArray(ratio(projector(matrix).T * matrix, spectral_radius(matrix)), model.labels)


@explained
def type_reproduction_number(model: Model, groups: str) -> Array:
    """Cases in `groups` from one such case, directly or by way of the other groups.

    Protecting a share 1 - 1/T of them stops the infection. T is infinite if the others can
    sustain it alone.
    """
    chosen, matrix = model.labels.mask(text("groups", groups))[:, None], _matrix(model)
    others = jnp.where(chosen, 0, matrix)
    sustained = spectral_radius(others) >= 1
    by_others = jnp.linalg.inv(jnp.eye(len(matrix)) - jnp.where(sustained, 0, others))
    number = spectral_radius(jnp.maximum(jnp.where(chosen, matrix, 0) @ by_others, 0))
    return jnp.where(sustained, jnp.inf, number)


def with_r0(model: Model, value: Any) -> Model:
    """The model with `disease.transmission` scaled to give this R0."""
    current = r0(model)
    if is_concrete(current) and current == 0:
        raise DiffmixError("R0 is 0, so no multiple of the transmission gives another value.")
    return model.replace({"disease.transmission": model.disease.transmission * (value / current)})
