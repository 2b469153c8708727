"""The joint density of parameters and data: pure, and free of any sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from ..analysis.thresholds import r0
from ..core.arrays import AnyArray
from ..core.errors import DiffmixError, listing, whole
from ..core.parameters import Record, in_range, with_fields
from ..core.paths import Target, resolve
from ..mixing.selective import SelectiveMixing
from ..model.documents import SECTIONS
from ..model.model import Model, require_model
from ..simulation.grid import MAX_SUBSTEPS
from ..simulation.run import SOLVED
from ..simulation.simulate import Accuracy, solve
from ..tables.calendar import Calendar
from .alignment import align, settled_calendar
from .coordinates import Block, unbent
from .likelihoods import Solution
from .observations import Observation, as_observations, with_designs
from .priors import bounds, drawn_by_numpy
from .unknowns import ACCEPTANCE, R0, Tree, Unknown, assign, bind_priors


class Case(NamedTuple):
    """A model and its likelihoods at one point in parameter space."""

    model: Model
    data: Record
    loose: dict[str, Array]

    def tree(self) -> Tree:
        return Tree(**{name: getattr(self.model, name) for name in SECTIONS}, data=self.data)

    def target(self, path: str) -> Target:
        return resolve(self.tree(), path, self.model._labels)

    def with_tree(self, tree: Tree) -> "Case":
        model = with_fields(self.model, **{name: getattr(tree, name) for name in SECTIONS})
        return Case(model, tree.data, self.loose)


class Density(eqx.Module):
    """Call it with values by prior to get log prior + log likelihood, or -inf if the solve fails."""

    _given: Case
    _unknowns: tuple[Unknown, ...]
    _times: AnyArray
    _substeps: AnyArray
    _bend: AnyArray
    _accuracy: Accuracy | None = eqx.field(static=True)  # None for even steps

    def __call__(self, values: Mapping[str, Any]) -> Array:
        if set(values) != set(self.shapes):
            raise DiffmixError(f"the density takes a value for each of: {listing(self.shapes)}.")
        terms = []

        def choose(unknown: Unknown, prior: Any) -> Array:
            value = jnp.broadcast_to(jnp.asarray(values[unknown.name], float), unknown.shape)
            terms.append(
                jnp.where(jnp.all(prior.support(value)), prior.log_prob(value).sum(), -jnp.inf)
            )
            return value

        return self._total(self._case(choose), terms)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of the value that each prior takes."""
        return {unknown.name: unknown.shape for unknown in self._unknowns if unknown.size}

    def sample_prior(self, draws: int, seed: int = 0) -> dict[str, Array]:
        """Values drawn from the priors, with a leading axis of draws."""
        chance = self._chance(whole("draws", draws), np.random.default_rng(seed))
        return _sample_prior(self, chance)

    def _chance(self, count: int, rng: np.random.Generator) -> Any:
        """What `_draw` needs for each of `count` draws: a seed, and values drawn ahead."""
        ahead = {u.name: drawn_by_numpy(u.fixed, rng, (count, *u.shape)) for u in self._unknowns}
        return rng.integers(2**31, size=count), ahead

    @property
    def _size(self) -> int:
        return sum(unknown.size for unknown in self._unknowns)

    @property
    def _entries(self) -> list[str]:
        return [entry for unknown in self._unknowns for entry in unknown.entries]

    def _case(self, choose: Callable[[Unknown, Any], Array]) -> Case:
        tree, loose = assign(self._unknowns, self._given.tree(), self._given.model._labels, choose)
        case = self._given._replace(loose=loose).with_tree(tree)
        if R0 not in loose:
            return case
        target = case.target("disease.transmission")
        return case.with_tree(target.set(tree, target.get(tree) * (loose[R0] / r0(case.model))))

    def _part(self, vector: Array, unknown: Unknown) -> Array:
        return vector[..., self._where(unknown)].reshape(vector.shape[:-1] + unknown.shape)

    def _where(self, unknown: Unknown) -> slice:
        before = self._unknowns[: [u.name for u in self._unknowns].index(unknown.name)]
        start = sum(u.size for u in before)
        return slice(start, start + unknown.size)

    @property
    def _blocks(self) -> list[Block]:
        """The coordinates that can bend: those of bounded priors that depend on no others."""
        fixed = [u for u in self._unknowns if u.fixed is not None]
        ends = [sum(x is not None for x in bounds(u.fixed.distribution())) for u in fixed]
        return [Block(self._where(u), n == 2) for u, n in zip(fixed, ends, strict=True) if n]

    def _at(self, u: Array) -> tuple[Case, list[Array], Array]:
        """From unbounded coordinates: the case, the prior's terms there, and the free values."""
        terms, values = [], []

        def choose(unknown: Unknown, prior: Any) -> Array:
            value, slope = unknown.constrain(
                self._part(u, unknown), prior, self._part(self._bend, unknown)
            )
            terms.append(jnp.sum(prior.log_prob(value)) + jnp.sum(slope))
            values.append(value.reshape(-1))
            return value

        return self._case(choose), terms, jnp.concatenate(values)

    def _draw(self, seed: Array, ahead: dict[str, Any]) -> tuple[dict[str, Array], Array]:
        """One draw from the priors: by name, and in unbounded coordinates."""
        values: dict[str, Array] = {}
        coordinates = []

        def choose(unknown: Unknown, prior: Any) -> Array:
            prior_of_all = prior if prior.event_shape else prior.expand(unknown.shape)
            key = jax.random.fold_in(jax.random.key(seed), len(values))
            drawn = ahead[unknown.name]
            values[unknown.name] = prior_of_all.sample(key) if drawn is None else drawn
            bend = self._part(self._bend, unknown)
            coordinates.append(unknown.unconstrain(values[unknown.name], prior, bend).reshape(-1))
            return values[unknown.name]

        assign(self._unknowns, self._given.tree(), self._given.model._labels, choose)
        return values, jnp.concatenate(coordinates)

    @property
    def _flows(self) -> tuple[str, ...]:
        return tuple(sorted({x._flow for x in self._given.data.values() if hasattr(x, "_flow")}))

    def _solution(self, case: Case, flows: tuple[str, ...]) -> tuple[Solution, Array]:
        states, counts, status = solve(
            case.model, self._times, flows, self._accuracy, self._substeps, MAX_SUBSTEPS
        )
        by_flow = {name: counts[:, i] for i, name in enumerate(flows)}
        ok = (status == SOLVED) & case.model._is_valid() & in_range(case.data)
        return Solution(case.model, self._times, states, by_flow), ok

    def _expected(self, case: Case) -> dict[str, Array]:
        """The mean of every row, or NaN if there is no valid solution."""
        solution, ok = self._solution(case, self._flows)
        return {k: jnp.where(ok, x.expected(solution), jnp.nan) for k, x in case.data.items()}

    def _total(self, case: Case, terms: Sequence[Array]) -> Array:
        expected = self._expected(case)
        total = sum(
            [*terms, *(jnp.sum(x.log_likelihood(expected[k])) for k, x in case.data.items())]
        )
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _variables(self, case: Case) -> dict[str, Array]:
        """What a posterior keeps: each array that a prior touches, R0 and the acceptances."""
        tree, found = case.tree(), dict(case.loose)
        for name in self._assigned:
            found[name] = case.target(name).get(tree)
        if isinstance(case.model.mixing, SelectiveMixing):
            found[ACCEPTANCE] = jnp.broadcast_to(
                case.model.mixing.acceptance, (len(case.model.groups),) * 2
            )
        return found | {R0: r0(case.model)}

    @property
    def _assigned(self) -> list[str]:
        """The paths of the whole arrays that differ between draws."""
        names = [unknown.target.name for unknown in self._unknowns if unknown.target]
        scaled = ["disease.transmission"] * any(u.name == R0 for u in self._unknowns)
        return list(dict.fromkeys(names + scaled))


@eqx.filter_jit
def _sample_prior(density: Density, chance: Any) -> dict[str, Array]:
    return jax.vmap(density._draw)(*chance)[0]


class Problem(NamedTuple):
    """A model, priors and data, checked and put in one form."""

    model: Model
    priors: Mapping[str, Any]
    data: list[Observation]
    calendar: Calendar

    @staticmethod
    def of(model: Model, priors: Any, data: Any, calendar: Calendar | None) -> "Problem":
        require_model(model)
        if not isinstance(priors, Mapping) or not priors:
            raise DiffmixError(
                'there are no priors. Give one for each unknown: {"disease.transmission": '
                '"Beta(2, 3)"}.'
            )
        observations = as_observations(data)
        model = model._spelling_out(list(priors))
        return Problem(model, priors, observations, settled_calendar(calendar, observations))

    def designed(self, until: Any) -> "Problem":
        return self._replace(data=with_designs(self.data, self.model.groups, self.calendar, until))

    def density(self, accuracy: Accuracy | None, refine: int = 1, fitted: Any = ()) -> Density:
        """`refine` cuts every interval into parts; `fitted` names paths that will be set later."""
        times, data = align(self.model, self.data, self.calendar, {*self.priors, *fitted}, refine)
        given = Case(self.model, data, {})
        unknowns = bind_priors(self.priors, given.tree(), self.model._labels)
        if ACCEPTANCE in self.priors and any(x.kind == "preference_survey" for x in self.data):
            raise DiffmixError(
                f"a preference survey needs priors on preferences, not {ACCEPTANCE}."
            )
        if self.priors and not any(unknown.size for unknown in unknowns):
            raise DiffmixError("the priors only tie parameters together; none is a distribution.")
        bend = unbent(sum(unknown.size for unknown in unknowns))
        density = Density(given, unknowns, times, np.asarray(4), bend, accuracy)
        return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, density)


def log_density(
    model: Model, priors: Mapping[str, Any], data: Any, *, calendar: Calendar | None = None
) -> Density:
    """The function from values by prior to log prior + log likelihood, over diffrax.

    It works under jit, vmap and grad. `.shapes` lists its arguments, and `.sample_prior(n)`
    draws some.
    """
    return Problem.of(model, priors, data, calendar).density(Accuracy())


def numpyro_model(
    model: Model, priors: Mapping[str, Any], data: Any, *, calendar: Calendar | None = None
) -> Callable[[], Model]:
    """A NumPyro model with a sample site for each prior. It returns the `Model` that it drew."""
    density = log_density(model, priors, data, calendar=calendar)

    def program() -> Model:
        def choose(unknown: Unknown, prior: Any) -> Any:
            whole_prior = prior if prior.event_shape else prior.expand(unknown.shape).to_event()
            return numpyro.sample(unknown.name, whole_prior)

        case = density._case(choose)
        numpyro.factor("data", _log_likelihood(density, case))
        return case.model

    return program


@eqx.filter_jit
def _log_likelihood(density: Density, case: Case) -> Array:
    return density._total(case, [])
