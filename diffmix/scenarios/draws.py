"""The draws that scenarios are compared over, and a run of every draw under one scenario."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiled import Compiled, for_each
from ..core.errors import DiffmixError, SolveError, counted
from ..core.parameters import Record
from ..core.types import Solver
from ..model.checks import is_valid
from ..model.model import Model
from ..priors.case import Case
from ..priors.statements import Priors, drawn_by_numpy
from ..priors.unknowns import Unknown, assign, bind_priors
from ..simulation.accuracy import Accuracy
from ..simulation.equations import SOLVED, Discount
from ..simulation.simulate import simulate
from ..simulation.solving import solve
from ..system import counters
from ..system.counters import Counter
from ..system.coupled import system_of
from ..tables.calendar import Calendar
from .fitted import as_fitted
from .scenario import DRAW

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_MAX_STEPS = 2**17
_LEAD_STOPS = 20


class Subject(NamedTuple):
    """A model, or a fit. A model is a fit with one draw and nothing fitted."""

    model: Model
    fitted: dict[str, np.ndarray]
    calendar: Calendar
    problems: list[str]

    @staticmethod
    def of(given: object, draws: int) -> "Subject":
        if isinstance(given, Model):
            return Subject(given, {}, Calendar(), [])
        posterior = as_fitted(given)
        arrays = posterior.fitted_arrays(draws)
        own = {path: x for path, x in arrays.items() if not path.startswith("data.")}
        own[DRAW] = np.arange(len(next(iter(arrays.values()))))
        return Subject(posterior.model, own, posterior.calendar, list(posterior.problems))

    def with_priors(self, priors: Priors, draws: int, seed: int) -> "Subject":
        """With draws of some more numbers, independent of those that were fitted."""
        if not priors:
            return self
        model, rng = self.model.opened([p for p in priors if "." in p]), np.random.default_rng(seed)
        case = Case(model, Record(), {})
        unknowns = bind_priors(priors, case)
        paths = [unknown.target.name for unknown in unknowns if unknown.target]
        for path in paths:
            if path in self.fitted:
                raise DiffmixError(f"priors: {path} was fitted, so it takes no other prior here.")
        count = len(self.fitted[DRAW]) if self.fitted else draws
        ahead = {u.name: drawn_by_numpy(u.fixed, rng, (count, *u.shape)) for u in unknowns}
        if "r0" in priors:
            raise DiffmixError("priors: here a prior is for a path, and r0 is none.")

        def one(ahead: dict[str, Array | None], key: Array) -> dict[str, Array]:
            keys = dict(zip(ahead, jax.random.split(key, len(ahead)), strict=True))

            def choose(unknown: Unknown, prior: "Distribution") -> Array:
                if (value := ahead[unknown.name]) is not None:
                    return value
                whole = prior if prior.event_shape else prior.expand(unknown.shape)
                return whole.sample(keys[unknown.name])

            drawn = assign(unknowns, case, choose)
            return {path: drawn.get(drawn.target(path)) for path in paths}

        keys = jax.random.split(jax.random.key(rng.integers(2**31)), count)
        more = jax.device_get(jax.jit(jax.vmap(one))(ahead, keys))
        return self._replace(model=model, fitted=self.fitted | more | {DRAW: np.arange(count)})


class Request(NamedTuple):
    """What to read from a run, summed over the groups."""

    times: np.ndarray
    counters: tuple[Counter, ...]  # added up over each interval
    amounts: tuple[str, ...] = ()  # formulas of compartments, at each time
    discount: float = 0.0


class Readings(NamedTuple):
    counts: dict[Counter, np.ndarray]  # (draw, interval)
    amounts: dict[str, np.ndarray]  # (draw, time)


class _Job(NamedTuple):
    model: Model
    times: Array
    discount: Discount
    lead: int
    counters: tuple[Counter, ...]
    amounts: tuple[str, ...]
    accuracy: Accuracy


class _Solved(NamedTuple):
    counts: Array  # (interval, counter), summed over groups
    amounts: list[Array]  # each by time
    ok: Array


def _one(job: _Job, values: dict[str, Array]) -> _Solved:
    model = job.model.holding({path: x for path, x in values.items() if path != DRAW})
    states, counts, status = solve(model, job.times, job.counters, job.accuracy, job.discount)
    system = system_of(model)

    def at(time: Array, state: Array) -> list[Array]:
        return [jnp.sum(counters.amount(system.at(time), f, state)) for f in job.amounts]

    amounts = jax.vmap(at)(job.times[job.lead :], states[job.lead :])
    return _Solved(counts[job.lead :].sum(axis=-1), amounts, (status == SOLVED) & is_valid(model))


def _each(job: _Job, values: dict[str, Array]) -> _Solved:
    return for_each(lambda own: _one(job, own), values)


def read(model: Model, fitted: dict[str, np.ndarray], request: Request, solver: Solver) -> Readings:
    """Run each draw from the model's start, and read it at the times asked for."""
    first = request.times[0]
    lead = np.linspace(
        model.origin, first, _LEAD_STOPS if first > model.origin else 0, endpoint=False
    )
    times, accuracy = np.concatenate([lead, request.times]), Accuracy(solver, max_steps=_MAX_STEPS)
    discount = Discount(np.asarray(request.discount), np.asarray(first))
    job = _Job(
        model, jnp.asarray(times), discount, lead.size, request.counters, request.amounts, accuracy
    )
    program = Compiled(_each, job)
    counts, amounts, ok = jax.device_get(
        program(fitted) if len(fitted[DRAW]) == 1 else program.over(fitted)
    )
    if not ok.all():
        failed = {path: x[np.argmin(ok)] for path, x in fitted.items() if path != DRAW}
        where = f"in {counted(int(np.sum(~ok)), 'draw')} of {len(ok):,}, " if len(ok) > 1 else ""
        try:  # This finds the cause.
            simulate(model.holding(failed).checked(), times, solver=solver, max_steps=_MAX_STEPS)
        except DiffmixError as error:
            raise type(error)(f"{where}{error}") from None
        raise SolveError(f"{where}a formula is undefined, or the model cannot be solved.")
    return Readings(
        {counter: counts[..., i] for i, counter in enumerate(request.counters)},
        dict(zip(request.amounts, amounts, strict=True)),
    )
