"""R0 and its relatives, derived from the flows.

They take the parameters as they are at the model's start, before any change over time, and ignore
imported cases.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import AnyArray, is_concrete, or_nan, ratio
from ..core.compiled import compiled
from ..core.errors import DiffmixError, SolveError, text
from ..mixing.checks import require_met
from ..model import rates
from ..model.flows import describe
from ..model.initial import held_empty
from ..model.model import Model, State, require_model
from ..simulation.rest import endemic, infection_free
from ..simulation.run import Run
from ..simulation.simulate import NO_EQUILIBRIUM, unsurveyed_message
from ..system.coupled import system_of
from ..system.states import people_in
from ..system.system import System
from ..system.watches import watches_of
from .arnoldi import growth_of, leading_eigenvalue
from .coupled_generations import generation_of
from .generations import AbstractGeneration
from .labelled import GroupArray
from .perron import projector, spectral_radius

if TYPE_CHECKING:
    import xarray

# Beyond this, a reproduction number only counts the leak that `Generation` adds.
_ENDLESS = 1e18
Result = TypeVar("Result")
# New cases by the compartment that they enter and their group, from one case of each such kind.
ByEntry = Float[Array, "entry group entry partner"]


def _free_state(system: System) -> State:
    state, settled = infection_free(system)
    return or_nan(settled, state)


def first_generation(model: Model) -> AbstractGeneration:
    system = system_of(model)
    return generation_of(system, _free_state(system))


def out_of_range(system: System, state: State) -> Array:
    """For each of the model's watches, whether it is set off in a state."""
    return jnp.array([jnp.any(x.excess(system, state) > 0) for x in watches_of(system.model)], bool)


def trusted(generation: AbstractGeneration, value: Array) -> Array:
    """A value that came of a generation, or NaN if it means nothing."""
    system = generation.system
    valid = rates.are_valid(system.model) & ~jnp.any(out_of_range(system, generation.state))
    return or_nan(valid & generation.holds() & ~(jnp.max(jnp.abs(value)) > _ENDLESS), value)


def explain_state(model: Model, state: State, where: str) -> None:
    """Raise the error that says why the equations do not hold in a state, if they do not."""
    system = system_of(model)
    require_met(system.model.mixing, system.census(state), f" {where}")
    if np.any(empty := system.unsurveyed(system.people(state))):
        raise SolveError(unsurveyed_message(model, empty))
    if np.any([np.any(missing) for missing in system.shortfalls(state)]):
        raise SolveError(f"couples.mixing cannot be met among the singles {where}.")
    for watch, wrong in zip(watches_of(model), out_of_range(system, state), strict=True):
        if wrong:
            raise SolveError(f"{watch.message} {where}.")


def _explain(model: Model) -> None:
    model.checked()
    state = infection_free_state(model).system_state
    explain_state(model, state, "with no infection about")
    for index, unclear in generation_of(system_of(model), state).unclear().items():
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


def _explained(model: Model, result: Result) -> Result:
    """The result; but outside compiled code, an error that says why it is NaN, if it is."""
    if is_concrete(result) and any(np.isnan(x).any() for x in jax.tree.leaves(result)):
        _explain(model)
    return result


class Compartments(eqx.Module):
    """People at rest: `people["S"]` is (group,), and `state` is (compartment, group)."""

    model: Model
    state: State
    _whole: Array | None = None  # the system's own state, where that holds more than the people

    @classmethod
    def of(cls, model: Model, state: Array) -> Self:
        people = people_in(model, state)
        return cls(model, people, None if people is state else state)

    @property
    def system_state(self) -> Array:
        return self.state if self._whole is None else self._whole

    def __getitem__(self, compartment: str) -> Array:
        return self.state[..., self.model.disease.index_of(compartment), :]

    @property
    def population_growth(self) -> Array:
        """The growth rate of a population with `births`, whose shares alone are at rest; else 0."""
        return _population_growth(self.model, self.system_state)

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        people = {c: ("group", np.asarray(self[c])) for c in self.model.disease.compartments}
        return xarray.Dataset(people, {"group": list(self.model.groups)})

    def __repr__(self) -> str:
        if not is_concrete(self) or self.state.ndim > 2:
            return f"{type(self).__name__} of shape {self.state.shape}"
        return str(self.to_xarray().to_pandas().to_string())


@compiled
def _population_growth(model: Model, state: State) -> Array:
    system = system_of(model)
    return jnp.asarray(system.growth(system.transfers(state), state))


@compiled
def _free_people(model: Model) -> Compartments:
    return Compartments.of(model, _free_state(system_of(model)))


def infection_free_state(model: Model) -> Compartments:
    """Where `population.size` comes to rest with no infection, after aging, vaccination, ...

    Args:
        model: a `Model`.

    Examples:
        >>> dm.infection_free_state(model)["S"]
    """
    require_model(model)
    free = _free_people(model)
    if is_concrete(free.state) and np.isnan(free.state).any():
        raise SolveError(
            "the population has no infection-free state at rest: it dies out or grows for ever. "
            "Balance population.recruitment against mortality and aging, or give births for each "
            "living person as population.births."
        )
    return free


@compiled
def _unexplained_matrix(model: Model) -> Array:
    generation = first_generation(model)
    return trusted(generation, generation.as_matrix()).reshape(generation.shape * 2)


def _matrix(model: Model) -> ByEntry:
    require_model(model)
    return _explained(model, _unexplained_matrix(model))


def _square(matrix: ByEntry) -> Array:
    return matrix.reshape(matrix.shape[0] * matrix.shape[1], -1)


def next_generation_matrix(model: Model) -> GroupArray:
    """K[group, partner]: infections in `group` from one new case in `partner`.

    Where cases enter by several compartments, a case is of the mix that a growing epidemic has.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.next_generation_matrix(model)["general", "core"]
    """
    return GroupArray(_by_groups(_matrix(model)), model.labels)


@compiled
def _by_groups(matrix: ByEntry) -> Array:
    by_entry, square = matrix.sum(axis=0), _square(matrix)
    if len(matrix) == 1:
        return by_entry[:, 0]
    # A group that the leading mode does not reach takes the mix of any cases, or else an even one.
    mix = jnp.ones(matrix.shape[:2])
    for weights in (square.sum(axis=1), projector(square).sum(axis=1)):
        weights = weights.reshape(mix.shape)
        reached = weights.sum(axis=0) > 1e-13 * jnp.max(weights)
        mix = jnp.where(reached[None], weights, mix)
    return jnp.sum(by_entry * (mix / mix.sum(axis=0)[None])[None], axis=1)


def r0(model: Model) -> Array:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.r0(model)
    """
    require_model(model)
    return _explained(model, _r0(model))


@compiled
def _r0(model: Model) -> Array:
    generation = first_generation(model)
    return trusted(generation, leading_eigenvalue(generation))


def growth_rate(model: Model) -> Array:
    """The early exponential growth rate: the leading eigenvalue of F - V.

    With `population.births` it is that of the infected share, so R0 = 1 stays the threshold.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.growth_rate(model)
    """
    require_model(model)
    return _explained(model, _growth_rate(model))


@compiled
def _growth_rate(model: Model) -> Array:
    generation = first_generation(model)
    return trusted(generation, growth_of(generation))


def _effective(system: System, state: State) -> Array:
    generation = generation_of(system, state)
    return trusted(generation, leading_eigenvalue(generation))


def reproduction_number(run: Run) -> Array:
    """R(t): R0's matrix with the susceptibles, mixing and parameters of each time of a run.

    Args:
        run: from `simulate`.

    Examples:
        >>> dm.reproduction_number(dm.simulate(model, [0, 5, 10]))
    """
    if not isinstance(run, Run):
        raise DiffmixError("reproduction_number takes a run from simulate. For a model, use r0.")
    return run.along(_effective)


def r0_contributions(model: Model) -> GroupArray:
    """Each pair's share of R0, its elasticity. All add to 1, and a row's sum is its group's.

    Args:
        model: a `Model`.

    Examples:
        >>> dm.r0_contributions(model)
    """
    return GroupArray(_contributions(_matrix(model)), model.labels)


@compiled
def _contributions(matrix: ByEntry) -> Array:
    square = _square(matrix)
    shares = ratio(projector(square).T * square, spectral_radius(square))
    return shares.reshape(matrix.shape).sum(axis=(0, 2))


def type_reproduction_number(model: Model, groups: str) -> Array:
    """Cases in `groups` from one such case, directly or by way of the other groups.

    Protecting a share 1 - 1/T of them stops the infection. T is infinite if the others can
    sustain it alone.

    Args:
        model: a `Model`.
        groups: a selector, such as "core" or "female:15-19", or a list of them.

    Examples:
        >>> dm.type_reproduction_number(model, "general")
    """
    return _type_number(_matrix(model), model.labels.mask(text("groups", groups)))


@compiled
def _type_number(matrix: ByEntry, groups: AnyArray) -> Array:
    chosen, square = jnp.tile(groups, len(matrix))[:, None], _square(matrix)
    others = jnp.where(chosen, 0, square)
    sustained = spectral_radius(others) >= 1
    by_others = jnp.linalg.inv(jnp.eye(len(square)) - jnp.where(sustained, 0, others))
    number = spectral_radius(jnp.maximum(jnp.where(chosen, square, 0) @ by_others, 0))
    return jnp.where(sustained, jnp.inf, number)


@compiled
def _invasion_number(model: Model, compartments: tuple[str, ...]) -> tuple[Array, Array]:
    system = system_of(model)
    state, found = endemic(system, compartments)
    generation = generation_of(system, or_nan(found, state), compartments)
    return trusted(generation, leading_eigenvalue(generation)), found


def invasion_number(model: Model, compartments: Sequence[str]) -> Array:
    """The reproduction number of some infected compartments, at the equilibrium of the rest.

    A strain can spread where another is endemic if the invasion number of its compartments is above 1.

    Args:
        model: a `Model`.
        compartments: those of the invader.

    Examples:
        >>> dm.invasion_number(model, ["I"])
    """
    require_model(model)
    number, found = _invasion_number(model, held_empty(model.disease, "compartments", compartments))
    if is_concrete(number) and np.isnan(number):
        if not found:
            raise SolveError(NO_EQUILIBRIUM)
        _explain(model)
    return number
