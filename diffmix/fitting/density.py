"""The joint density of parameters and data: pure, and free of any sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from ..analysis.scaling import scalable, scaled, with_r0
from ..analysis.thresholds import r0
from ..core.arrays import AnyArray, is_concrete
from ..core.compiled import compiled
from ..core.errors import DiffmixError, listing, located, whole
from ..core.parameters import in_range, with_fields
from ..core.types import Given, Moment
from ..mixing.selective import SelectiveMixing
from ..model.checks import is_valid
from ..model.model import Model, require_model
from ..observations.alignment import align, on_one_clock, require_changed_data
from ..observations.base import Data, Observation, settled
from ..observations.designs import with_designs
from ..observations.likelihood import Expectation, Solution, expectations, flows_of
from ..priors.case import Case
from ..priors.statements import Priors, bounds, drawn_by_numpy
from ..priors.unknowns import ACCEPTANCE, R0, Choose, Unknown, assign, bind_priors, opened_for
from ..sampling.coordinates import Block, plain_transform
from ..simulation.accuracy import Accuracy
from ..simulation.equations import SOLVED
from ..simulation.grid import EvenSteps
from ..simulation.simulate import warn_about_start
from ..simulation.solving import solve
from ..tables.calendar import Calendar

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Located(NamedTuple):
    """A point of the sampler's coordinates, made out."""

    case: Case
    log_prior: Array  # in those coordinates
    free: Array  # the values of all free numbers
    log_priors: dict[str, Array]  # of the values themselves, by the array that holds them


class Chance(NamedTuple):
    """What it takes to draw from the priors: seeds, and by prior any values drawn ahead."""

    seed: AnyArray
    ahead: dict[str, AnyArray]


class Drawn(NamedTuple):
    """One draw from the priors."""

    values: dict[str, Array]  # by prior
    point: Array  # in the sampler's coordinates
    case: Case


class Density(eqx.Module):
    """Call it with values by prior to get log prior + log likelihood, or -inf if the solve fails."""

    given: Case
    unknowns: tuple[Unknown, ...]
    times: AnyArray
    transform: AnyArray
    integrator: Accuracy | EvenSteps

    def __call__(self, values: Mapping[str, Given]) -> Array:
        if set(values) != set(self.shapes):
            raise DiffmixError(f"the density takes a value for each of: {listing(self.shapes)}.")
        terms = []

        def choose(unknown: Unknown, prior: "Distribution") -> Array:
            value = jnp.broadcast_to(jnp.asarray(values[unknown.name], float), unknown.shape)
            possible = jnp.all(prior.support(value))
            terms.append(jnp.where(possible, prior.log_prob(value).sum(), -jnp.inf))
            return value

        case = self.case(choose)
        return self.total(case, sum(terms))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of the value that each prior takes."""
        return {unknown.name: unknown.shape for unknown in self.unknowns if unknown.size}

    def sample_prior(self, draws: int, seed: int = 0) -> dict[str, Array]:
        """Values drawn from the priors, with a leading axis of draws."""
        return _sample_prior(self, self.chance(whole("draws", draws), np.random.default_rng(seed)))

    def chance(self, count: int, rng: np.random.Generator) -> Chance:
        ahead = {u.name: drawn_by_numpy(u.fixed, rng, (count, *u.shape)) for u in self.unknowns}
        return Chance(rng.integers(2**31, size=count), ahead)

    @property
    def size(self) -> int:
        return sum(unknown.size for unknown in self.unknowns)

    @property
    def entries(self) -> list[str]:
        """The name of each free number."""
        return [entry for unknown in self.unknowns for entry in unknown.entries]

    @property
    def assigned(self) -> list[str]:
        """The paths of the whole arrays that the priors set."""
        paths = [unknown.target.name for unknown in self.unknowns if unknown.target]
        if any(unknown.name == R0 for unknown in self.unknowns):
            paths.append(scalable(self.given.model).path)
        return list(dict.fromkeys(paths))

    @property
    def blocks(self) -> list[Block]:
        """The coordinates whose transform can be chosen: those of bounded priors that depend on no others."""
        fixed = [u for u in self.unknowns if u.fixed is not None]
        ends = [sum(x is not None for x in bounds(u.fixed.distribution())) for u in fixed]
        return [Block(self._where(u), n == 2) for u, n in zip(fixed, ends, strict=True) if n]

    def with_transform(self, transform: np.ndarray) -> "Density":
        return with_fields(self, transform=jax.device_put(transform))

    def with_substeps(self, substeps: int) -> "Density":
        if not isinstance(self.integrator, EvenSteps):
            return self
        steps = with_fields(self.integrator, substeps=jax.device_put(np.asarray(substeps)))
        return with_fields(self, integrator=steps)

    def _where(self, unknown: Unknown) -> slice:
        before = self.unknowns[: [u.name for u in self.unknowns].index(unknown.name)]
        start = sum(u.size for u in before)
        return slice(start, start + unknown.size)

    def part(self, vector: Array, unknown: Unknown) -> Array:
        """One prior's share of a vector over all free numbers."""
        return vector[..., self._where(unknown)].reshape(vector.shape[:-1] + unknown.shape)

    def case(self, choose: Choose) -> Case:
        case = assign(self.unknowns, self.given, choose)
        if R0 not in case.helpers:
            return case
        return case._replace(model=scaled(*scalable(case.model), case.helpers[R0]))

    def locate(self, point: Array) -> Located:
        terms, values, own = [], [], dict[str, Array]()

        def choose(unknown: Unknown, prior: "Distribution") -> Array:
            coordinates, transform = self.part(point, unknown), self.part(self.transform, unknown)
            value, slope = unknown.constrain(coordinates, prior, transform)
            log_prior = jnp.sum(prior.log_prob(value))
            own[unknown.variable] = own.get(unknown.variable, 0) + log_prior
            terms.append(log_prior + jnp.sum(slope))
            values.append(value.reshape(-1))
            return value

        case = self.case(choose)
        return Located(case, sum(terms[1:], terms[0]), jnp.concatenate(values), own)

    def log_prob(self, point: Array) -> Array:
        """The log density in the sampler's coordinates, or NaN if the solve fails."""
        # With a test for NaN in here, XLA would work out the whole prior anew for each derivative.
        case, log_prior, _, _ = self.locate(point)
        return log_prior + self.log_likelihood(case)

    def draw(self, chance: Chance) -> Drawn:
        values: dict[str, Array] = {}
        coordinates = []

        def choose(unknown: Unknown, prior: "Distribution") -> Array:
            prior_of_all = prior if prior.event_shape else prior.expand(unknown.shape)
            key = jax.random.fold_in(jax.random.key(chance.seed), len(values))
            drawn = chance.ahead[unknown.name]
            values[unknown.name] = prior_of_all.sample(key) if drawn is None else drawn
            transform = self.part(self.transform, unknown)
            coordinates.append(
                unknown.unconstrain(values[unknown.name], prior, transform).reshape(-1)
            )
            return values[unknown.name]

        case = assign(self.unknowns, self.given, choose)
        return Drawn(values, jnp.concatenate(coordinates), case)

    def expected(self, case: Case) -> dict[str, Expectation]:
        """What every row should be, or NaN if there is no valid solution."""
        flows = flows_of(case.data)
        states, counts, status = solve(case.model, self.times, flows, self.integrator)
        by_flow = {name: counts[:, i] for i, name in enumerate(flows)}
        ok = (status == SOLVED) & is_valid(case.model) & in_range(case.data)
        return expectations(case.data, Solution(case.model, self.times, states, by_flow), ok)

    def log_likelihood(self, case: Case) -> Array:
        expected = self.expected(case)
        first, *rest = (jnp.sum(x.log_likelihood(expected[k].mean)) for k, x in case.data.items())
        return sum(rest, first)

    def total(self, case: Case, log_prior: AnyArray) -> Array:
        total = log_prior + self.log_likelihood(case)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def variables(self, case: Case) -> dict[str, Array]:
        """What a posterior keeps: each array that a prior touches, R0 and the acceptances."""
        found = case.helpers | {name: case.get(case.target(name)) for name in self.assigned}
        if isinstance(case.model.mixing, SelectiveMixing):
            pairs = (len(case.model.groups),) * 2
            found[ACCEPTANCE] = jnp.broadcast_to(case.model.mixing.acceptance, pairs)
        return found | {R0: r0(case.model)}


@compiled
def _sample_prior(density: Density, chance: Chance) -> dict[str, Array]:
    return jax.vmap(lambda one: density.draw(one).values)(chance)


class Problem(NamedTuple):
    """A model, priors and data, checked and put in one form."""

    model: Model
    priors: Priors
    data: Sequence[Observation]
    calendar: Calendar

    @staticmethod
    def of(model: Model, priors: Priors, data: Data, calendar: Calendar | None) -> "Problem":
        require_model(model)
        if not isinstance(priors, Mapping) or not priors:
            raise DiffmixError(
                'there are no priors. Give one for each unknown: {"disease.transmission": '
                '"Beta(2, 3)"}.'
            )
        observations = settled(data, model)
        model, calendar = on_one_clock(model, calendar, observations)
        warn_about_start(model, model.origin)
        return Problem(opened_for(priors, model, observations), priors, observations, calendar)

    def designed(self, until: Moment | None) -> "Problem":
        return self._replace(data=with_designs(self.data, self.model.groups, self.calendar, until))

    def density(
        self, integrator: Accuracy | EvenSteps, refine: int = 1, pad: bool = False
    ) -> Density:
        """`refine` cuts every interval into so many parts. `pad` leaves room for more data."""
        require_changed_data(self.model, self.data)
        times, data = align(self.model, self.data, self.calendar, self.priors, refine, pad)
        given = Case(self.model, data, {})
        unknowns = bind_priors(self.priors, given)
        if ACCEPTANCE in self.priors and any(x.kind == "preference_survey" for x in self.data):
            raise DiffmixError(
                f"a preference survey needs priors on preferences, not {ACCEPTANCE}."
            )
        if self.priors and not any(unknown.size for unknown in unknowns):
            raise DiffmixError("the priors only tie parameters together; none is a distribution.")
        transform = plain_transform(sum(unknown.size for unknown in unknowns))
        density = Density(given, unknowns, times, transform, integrator)
        return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, density)


def require_reachable_r0(density: Density) -> None:
    """Refuse a prior on R0 if the transmission has no hold on R0, as seen at a few draws."""
    if not any(unknown.name == R0 for unknown in density.unknowns) or not is_concrete(density):
        return
    chance = density.chance(8, np.random.default_rng(0))
    if np.isnan(_scales(density, chance)).all():
        case = density.draw(jax.tree.map(lambda x: x[0], chance)).case
        with located('priors, "r0"'):
            with_r0(case.model, case.helpers[R0])


@compiled
def _scales(density: Density, chance: Chance) -> Array:
    def one(chance: Chance) -> Array:
        case = density.draw(chance).case
        model, path = scalable(case.model)
        return jnp.sum(scaled(model, path, case.helpers[R0]).get(path))

    return jax.lax.map(one, chance)


def log_density(
    model: Model, priors: Priors, data: Data, *, calendar: Calendar | None = None
) -> Density:
    """The function from values by prior to log prior + log likelihood, over diffrax.

    It works under jit, vmap and grad. `.shapes` lists its arguments, and `.sample_prior(n)`
    draws some.

    Args:
        model: a `Model`.
        priors: by path: text such as "Beta(2, 3)", or a NumPyro distribution.
        data: an observation, a list of them, or a dict by name.
        calendar: the time unit and the start, where the data have dates.

    Examples:
        >>> density = dm.log_density(model, priors, data)
        >>> density({"disease.recovery[general]": 0.1})
    """
    density = Problem.of(model, priors, data, calendar).density(Accuracy())
    require_reachable_r0(density)
    return density


def numpyro_model(
    model: Model, priors: Priors, data: Data, *, calendar: Calendar | None = None
) -> Callable[[], Model]:
    """A NumPyro model with a sample site for each prior. It returns the `Model` that it drew.

    Args:
        model: a `Model`.
        priors: by path: text such as "Beta(2, 3)", or a NumPyro distribution.
        data: an observation, a list of them, or a dict by name.
        calendar: the time unit and the start, where the data have dates.

    Examples:
        >>> import numpyro
        >>> numpyro.handlers.seed(dm.numpyro_model(model, priors, data), 0)()
    """
    density = log_density(model, priors, data, calendar=calendar)

    def program() -> Model:
        def choose(unknown: Unknown, prior: "Distribution") -> Array:
            whole_prior = prior if prior.event_shape else prior.expand(unknown.shape).to_event()
            return numpyro.sample(unknown.name, whole_prior)

        case = density.case(choose)
        numpyro.factor("data", _log_likelihood(density, case))
        return case.model

    return program


@compiled
def _log_likelihood(density: Density, case: Case) -> Array:
    return density.total(case, 0.0)
