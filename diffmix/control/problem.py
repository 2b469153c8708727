"""A policy's outcome and constraints, as pure functions of its decisions."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.long_run import endemic_equilibrium
from ..analysis.outcomes import overall_prevalence
from ..analysis.thresholds import r0
from ..core.arrays import AnyArray
from ..core.parameters import Record, with_fields
from ..core.types import Number
from ..model.disease import INCIDENCE
from ..model.model import Model
from ..simulation.accuracy import Accuracy
from ..simulation.equations import Discount
from ..simulation.grid import EvenSteps
from ..simulation.run import Run
from ..simulation.solving import solve
from ..system.counters import Counter, Discounted, all_counters
from .levers import Handle

AT_REST = ("r0", "endemic_prevalence")
OUTCOMES = ("infections", "peak_prevalence", "cost", *AT_REST)
NET_COST = "net_cost"  # what is minimized to maximize the net benefit
Objective = str | Callable[[Run], Array]  # an outcome's name, or a function of the run
Integrator = Accuracy | EvenSteps


class Limit(NamedTuple):
    """What a constraint holds down: an outcome, or with `lever` set, "budget" or "cap"."""

    what: Objective
    lever: str | None = None  # "" for all levers together


class Prices(NamedTuple):
    infection: AnyArray
    discount: AnyArray


class Outcome(NamedTuple):
    objective: Array  # over time for a peak, else of length 1
    limited: tuple[Array, ...]  # for each constraint, the values that must stay under it
    spending: Array  # by lever
    prevalence: Array


class Spending(NamedTuple):
    total: Array
    discounted: Array
    pace: Array  # per unit time, at both ends of each step between the run's times


class ControlProblem(eqx.Module):
    models: Model  # with a leading axis of draws
    handles: tuple[Handle, ...]
    edges: Array
    times: Array  # from the model's start, through every edge
    prices: Prices
    lead: int = eqx.field(static=True)  # the times before the policy starts
    minimize: Objective = eqx.field(static=True)
    limits: tuple[Limit, ...] = eqx.field(static=True)
    tail: float = eqx.field(static=True)  # the worst share of the draws that counts
    burden: str | None = eqx.field(static=True)  # costs, and QALYs at their worth, as one formula
    together: bool = eqx.field(static=True)  # whether the draws run all at once, as suits a GPU

    def efforts(self, x: Number) -> list[Array]:
        cuts = np.cumsum([math.prod(handle.shape) for handle in self.handles])[:-1]
        parts = zip(self.handles, jnp.split(x, cuts), strict=True)
        return [handle.effort(part, self.edges.size - 1) for handle, part in parts]

    def under(self, model: Model, efforts: list[Array] | list[np.ndarray]) -> Model:
        for handle, effort in zip(self.handles, efforts, strict=True):
            model = handle.applied(model, effort, self.edges)
        return model

    def at_rest(self, model: Model, efforts: list[Array] | list[np.ndarray]) -> Model:
        """The model as `r0` sees it, before any change, but with each lever's effort in force."""
        model = self.under(with_fields(model.refreshed(), changes=Record()), efforts)
        return model.in_phase(model.time, [jnp.asarray(1)] * len(self.handles))

    def outcomes(self, efforts: list[Array], integrator: Integrator) -> Outcome:
        """One outcome for each draw."""
        arrays, rest = eqx.partition(self.models, eqx.is_array)

        def one(draw: Model) -> Outcome:
            return self._outcome(eqx.combine(draw, rest), efforts, integrator)

        return jax.vmap(one)(arrays) if self.together else jax.lax.map(one, arrays)

    def _counters(self, model: Model) -> tuple[Counter, ...]:
        reaches = [handle.reach for handle in self.handles if handle.counted]
        found: list[Counter] = [*all_counters(model), *reaches]
        asked = (self.minimize, *(limit.what for limit in self.limits))
        if "cost" in asked or NET_COST in asked:
            found += map(Discounted, [INCIDENCE, *reaches, *filter(None, [self.burden])])
        return tuple(dict.fromkeys(found))

    def _spending(
        self, handle: Handle, effort: Array, run: Run, counts: dict[Counter, Array]
    ) -> Spending:
        steps = run.times.size - 1
        effort = jnp.repeat(effort, steps // len(effort), axis=0)
        if not handle.counted:
            pace, length = effort @ handle.price, jnp.diff(run.times)
            decay = jnp.maximum(self.prices.discount * length, 1e-30)
            worth = jnp.exp(-self.prices.discount * (run.times[:-1] - run.times[0]))
            return Spending(
                pace @ length, pace @ (length * worth * -jnp.expm1(-decay) / decay), pace
            )
        each, reached = effort * handle.price[None, :], run.amount(handle.reach)
        discounted = counts.get(Discounted(handle.reach), 0)
        pace = jnp.stack([jnp.sum(each * ends, axis=1) for ends in (reached[:-1], reached[1:])])
        return Spending(jnp.sum(each * counts[handle.reach]), jnp.sum(each * discounted), pace)

    def _outcome(self, base: Model, efforts: list[Array], integrator: Integrator) -> Outcome:
        model, discount = self.under(base, efforts), Discount(self.prices.discount, self.edges[0])
        counters, lead = self._counters(model), self.lead
        states, counted, status = solve(model, self.times, counters, integrator, discount)
        counts = dict(zip(counters, counted[lead:].swapaxes(0, 1), strict=True))
        own = counted[lead:, : len(all_counters(model))]
        run = Run.of(model, self.times[lead:], states[lead:], own, status)
        prevalence = overall_prevalence(model, run.states)
        spending = {
            handle.name: self._spending(handle, effort, run, counts)
            for handle, effort in zip(self.handles, efforts, strict=True)
        }

        def measure(what: Objective, lever: str | None = None) -> Array:
            if lever is not None:
                own = [spent for name, spent in spending.items() if lever in ("", name)]
                return own[0].pace if what == "cap" else jnp.sum(jnp.stack([x.total for x in own]))
            if callable(what):
                return jnp.asarray(what(run))
            if what == "r0":
                return r0(self.at_rest(base, efforts))
            if what == "endemic_prevalence":
                return overall_prevalence(
                    model, endemic_equilibrium(self.at_rest(base, efforts)).state
                )
            if what in ("cost", NET_COST):
                illness = self.prices.infection * jnp.sum(counts[Discounted(INCIDENCE)])
                if what == NET_COST and self.burden is not None:
                    illness += jnp.sum(counts[Discounted(self.burden)])
                return sum((spent.discounted for spent in spending.values()), illness)
            if what == "peak_prevalence":
                return prevalence
            return run.total(INCIDENCE if what == "infections" else what)

        return Outcome(
            measure(self.minimize).reshape(-1),
            tuple(measure(*limit).reshape(-1) for limit in self.limits),
            jnp.stack([spent.total for spent in spending.values()]),
            prevalence,
        )

    def at_risk(self, values: Array) -> Array:
        """Over the leading axis of draws: the mean, or the mean of the worst tail (CVaR)."""
        if self.tail == 1 or len(values) == 1:
            return values.mean(axis=0)
        weights = np.clip(self.tail * len(values) - np.arange(len(values)), 0, 1)
        return jnp.tensordot(weights / weights.sum(), -jnp.sort(-values, axis=0), 1)

    def summed_up(
        self, outcome: Outcome, sharpness: Number | None = None
    ) -> tuple[Array, list[Array]]:
        """The objective and the limited values. With `sharpness`, a peak is smoothed."""
        each = outcome.objective.max(axis=1)
        if sharpness is not None and outcome.objective.shape[1] > 1:
            unit = jax.lax.stop_gradient(each)[:, None] / sharpness + 1e-300
            each = unit[:, 0] * jax.nn.logsumexp(outcome.objective / unit, axis=1)
        # A peak or a cap holds at every time in a draw, so draws are ranked by their worst moment.
        limited = [
            x[0] if len(x) == 1 else self.at_risk(x.max(axis=1, keepdims=True))
            for x in outcome.limited
        ]
        return self.at_risk(each), limited
