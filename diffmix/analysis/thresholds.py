"""R0 and its relatives, derived from the flows.

They take the parameters as they are at the model's start, before any change over time, and ignore
imported cases.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_concrete, or_nan, ratio
from ..core.errors import DiffmixError, SolveError, text
from ..mixing.checks import require_met
from ..model import rates
from ..model.flows import describe
from ..model.initial import held_empty
from ..model.model import Model, State, require_model
from ..simulation.rest import endemic, infection_free
from ..simulation.run import Run
from ..simulation.simulate import NO_EQUILIBRIUM, unsurveyed_message
from ..system.system import System
from ..system.watches import watches_of
from .arnoldi import leading_eigenvalue
from .generations import Generation
from .labelled import GroupArray
from .perron import projector, spectral_bound, spectral_radius

# Beyond this, a reproduction number only counts the leak that `Generation` adds.
_ENDLESS = 1e18


def _free_state(system: System) -> State:
    state, settled = infection_free(system)
    return or_nan(settled, state)


def first_generation(model: Model) -> Generation:
    system = System(model)
    return Generation(system, _free_state(system))


def out_of_range(system: System, state: State) -> Array:
    """For each of the model's watches, whether it is set off in a state."""
    return jnp.array([jnp.any(x.excess(system, state) > 0) for x in watches_of(system.model)], bool)


def trusted(generation: Generation, value: Array) -> Array:
    """A value that came of a generation, or NaN if it means nothing."""
    system = generation.system
    valid = rates.are_valid(system.model) & ~jnp.any(out_of_range(system, generation.state))
    return or_nan(valid & generation.holds() & ~(jnp.max(jnp.abs(value)) > _ENDLESS), value)


def explain_state(model: Model, state: State, where: str) -> None:
    """Raise the error that says why the equations do not hold in a state, if they do not."""
    system = System(model)
    require_met(system.model.mixing, system.census(state), f" {where}")
    if np.any(empty := system.unsurveyed(state)):
        raise SolveError(unsurveyed_message(model, empty))
    for watch, wrong in zip(watches_of(model), out_of_range(system, state), strict=True):
        if wrong:
            raise SolveError(f"{watch.message} {where}.")


def _explain(model: Model) -> None:
    model.checked()
    state = infection_free_state(model).state
    explain_state(model, state, "with no infection about")
    for index, unclear in Generation(System(model), state).unclear().items():
        if unclear:
            raise SolveError(
                f"the flow {describe(model.disease.flows[index])} leads into infection at a rate "
                "that falls with the first infected, or rises infinitely fast, so R0 is not "
                "defined. Write any imports as a flow of their own."
            )
    raise SolveError(
        "there is no finite answer: some infected people never stop being infected, or a reservoir "
        "grows by itself. Give every infected compartment a way out (recovery, removal or mortality)."
    )


def explained(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of a model, and outside compiled code say why it gave NaN."""
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def checked(model: Model, *args: Any, **options: Any) -> Any:
        require_model(model)
        result = compiled(model, *args, **options)
        if is_concrete(result) and any(np.isnan(x).any() for x in jax.tree.leaves(result)):
            _explain(model)
        return result

    return checked


class Compartments(eqx.Module):
    """People at rest: `people["S"]` is (group,), and `state` is (compartment, group)."""

    model: Model
    state: State

    def __getitem__(self, compartment: str) -> Array:
        return self.state[..., self.model.disease.index_of(compartment), :]

    @property
    def population_growth(self) -> Array:
        """The growth rate of a population with `births`, whose shares alone are at rest; else 0."""
        return _population_growth(self.model, self.state)

    def to_xarray(self) -> Any:
        import xarray

        people = {c: ("group", np.asarray(self[c])) for c in self.model.disease.compartments}
        return xarray.Dataset(people, {"group": list(self.model.groups)})

    def __repr__(self) -> str:
        if not is_concrete(self) or self.state.ndim > 2:
            return f"{type(self).__name__} of shape {self.state.shape}"
        return str(self.to_xarray().to_pandas().to_string())


@eqx.filter_jit
def _population_growth(model: Model, state: State) -> Array:
    system = System(model)
    return jnp.asarray(system.growth(system.transfers(state), state))


@eqx.filter_jit
def _free_people(model: Model) -> State:
    system = System(model)
    return system.people(_free_state(system))


def infection_free_state(model: Model) -> Compartments:
    """Where `population.size` comes to rest with no infection, after aging, vaccination, ..."""
    require_model(model)
    state = _free_people(model)
    if is_concrete(state) and np.isnan(state).any():
        raise SolveError(
            "the population has no infection-free state at rest: it dies out or grows for ever. "
            "Balance population.recruitment against mortality and aging, or give births for each "
            "living person as population.births."
        )
    return Compartments(model, state)


def _matrix(model: Model) -> tuple[Array, tuple[int, ...]]:
    """The next-generation matrix over (entry, group), and the shape that unfolds it."""
    generation = first_generation(model)
    return trusted(generation, generation.as_matrix()), generation.shape * 2


@explained
def next_generation_matrix(model: Model) -> GroupArray:
    """K[group, partner]: infections in `group` from one new case in `partner`.

    Where cases enter by several compartments, a case is of the mix that a growing epidemic has.
    """
    matrix, shape = _matrix(model)
    by_entry = matrix.reshape(shape).sum(axis=0)
    if shape[0] == 1:
        return GroupArray(by_entry[:, 0], model.labels)
    # A group that the leading mode does not reach takes the mix of any cases, or else an even one.
    mix = jnp.ones(shape[:2])
    for weights in (matrix.sum(axis=1), projector(matrix).sum(axis=1)):
        weights = weights.reshape(shape[:2])
        reached = weights.sum(axis=0) > 1e-13 * jnp.max(weights)
        mix = jnp.where(reached[None], weights, mix)
    return GroupArray(jnp.sum(by_entry * (mix / mix.sum(axis=0)[None])[None], axis=1), model.labels)


@explained
def r0(model: Model) -> Array:
    """The basic reproduction number: the spectral radius of the next-generation matrix."""
    generation = first_generation(model)
    return trusted(generation, leading_eigenvalue(generation))


@explained
def growth_rate(model: Model) -> Array:
    """The early exponential growth rate: the leading eigenvalue of F - V.

    With `population.births` it is that of the infected share, so R0 = 1 stays the threshold.
    """
    generation = first_generation(model)
    return trusted(generation, spectral_bound(generation.jacobian()))


def _effective(system: System, state: State) -> Array:
    generation = Generation(system, state)
    return trusted(generation, leading_eigenvalue(generation))


def reproduction_number(run: Run) -> Array:
    """R(t): R0's matrix with the susceptibles, mixing and parameters of each time of a run."""
    if not isinstance(run, Run):
        raise DiffmixError("reproduction_number takes a run from simulate. For a model, use r0.")
    return run.along(_effective)


@explained
def r0_contributions(model: Model) -> GroupArray:
    """Each pair's share of R0, its elasticity. All add to 1, and a row's sum is its group's."""
    matrix, shape = _matrix(model)
    shares = ratio(projector(matrix).T * matrix, spectral_radius(matrix))
    return GroupArray(shares.reshape(shape).sum(axis=(0, 2)), model.labels)


@explained
def type_reproduction_number(model: Model, groups: str) -> Array:
    """Cases in `groups` from one such case, directly or by way of the other groups.

    Protecting a share 1 - 1/T of them stops the infection. T is infinite if the others can
    sustain it alone.
    """
    matrix, shape = _matrix(model)
    chosen = np.tile(model.labels.mask(text("groups", groups)), shape[0])[:, None]
    others = jnp.where(chosen, 0, matrix)
    sustained = spectral_radius(others) >= 1
    by_others = jnp.linalg.inv(jnp.eye(len(matrix)) - jnp.where(sustained, 0, others))
    number = spectral_radius(jnp.maximum(jnp.where(chosen, matrix, 0) @ by_others, 0))
    return jnp.where(sustained, jnp.inf, number)


@eqx.filter_jit
def _invasion_number(model: Model, compartments: tuple[str, ...]) -> tuple[Array, Array]:
    system = System(model)
    state, found = endemic(system, compartments)
    generation = Generation(system, or_nan(found, state), compartments)
    return trusted(generation, leading_eigenvalue(generation)), found


def invasion_number(model: Model, compartments: Sequence[str]) -> Array:
    """The reproduction number of some infected compartments, at the equilibrium of the rest.

    A strain can spread where another is endemic if the invasion number of its compartments is above 1.
    """
    require_model(model)
    number, found = _invasion_number(model, held_empty(model.disease, "compartments", compartments))
    if is_concrete(number) and np.isnan(number):
        if not found:
            raise SolveError(NO_EQUILIBRIUM)
        _explain(model)
    return number
