"""A policy's outcome and constraints, as pure functions of its decisions."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.long_run import endemic_equilibrium
from ..analysis.outcomes import overall_prevalence
from ..analysis.thresholds import r0
from ..model.dynamics import flow_names
from ..model.model import Model
from ..simulation.grid import EvenSteps
from ..simulation.run import Run
from ..simulation.simulate import Accuracy, solve
from .levers import Handle

AT_REST = ("r0", "endemic_prevalence")
OUTCOMES = ("infections", "peak_prevalence", "cost", *AT_REST)


class Limit(NamedTuple):
    """What a constraint holds down: an outcome, or with `lever` set, "budget" or "cap"."""

    what: Any
    lever: str | None = None


class Outcome(NamedTuple):
    objective: Array  # over time for a peak, else of length 1
    limited: tuple[Array, ...]  # for each constraint, the values that must stay under it
    spending: Array  # (lever, interval)
    prevalence: Array


class ControlProblem(eqx.Module):
    models: Model  # with a leading axis of draws
    handles: tuple[Handle, ...]
    edges: Array
    times: Array  # from the model's start, through every edge
    prices: Array  # the cost of an infection, and the discount rate
    lead: int = eqx.field(static=True)  # the times before the policy starts
    minimize: Any = eqx.field(static=True)
    limits: tuple[Limit, ...] = eqx.field(static=True)
    tail: float = eqx.field(static=True)  # the worst share of the draws that counts

    def efforts(self, x: Any) -> list[Array]:
        cuts = np.cumsum([math.prod(handle.shape) for handle in self.handles])[:-1]
        parts = zip(self.handles, jnp.split(x, cuts), strict=True)
        return [handle.effort(part, self.edges.size - 1) for handle, part in parts]

    def under(self, model: Model, efforts: list[Any]) -> Model:
        for handle, effort in zip(self.handles, efforts, strict=True):
            model = handle.applied(model, effort, self.edges)
        return model

    def outcomes(
        self, efforts: list[Array], accuracy: Accuracy | None, substeps: Any, room: int
    ) -> Outcome:
        """One outcome for each draw."""

        def one(model: Model) -> Outcome:
            return self._outcome(self.under(model, efforts), efforts, accuracy, substeps, room)

        arrays, rest = eqx.partition(self.models, eqx.is_array)
        return jax.lax.map(lambda draw: one(eqx.combine(draw, rest)), arrays)

    def _outcome(
        self,
        model: Model,
        efforts: list[Array],
        accuracy: Accuracy | None,
        substeps: Any,
        room: int,
    ) -> Outcome:
        states, counts, status = solve(
            model, self.times, flow_names(model), accuracy or EvenSteps(substeps, room)
        )
        run = Run(model, self.times[self.lead :], states[self.lead :], counts[self.lead :], status)
        prevalence, intervals = overall_prevalence(model, run.states), self.edges.size - 1
        length = self.edges[1] - self.edges[0]

        def spent(handle: Handle, effort: Array) -> Array:
            if not handle.counted:
                return effort @ handle.price * length
            return (
                (run.flow(str(handle.flow and handle.flow.name)) @ handle.price)
                .reshape(intervals, -1)
                .sum(axis=1)
            )

        spending = jnp.stack([spent(*pair) for pair in zip(self.handles, efforts, strict=True)])

        def discounted(amounts: Array, times: Array) -> Array:
            """Each amount is spread evenly over its interval."""
            decay = jnp.maximum(self.prices[1] * jnp.diff(times), 1e-30)
            at_start = jnp.exp(-self.prices[1] * (times[:-1] - times[0]))
            return amounts @ (at_start * -jnp.expm1(-decay) / decay)

        def measure(what: Any, lever: str | None = None) -> Array:
            if lever is not None:
                own = spending[np.array([lever in ("", handle.name) for handle in self.handles])]
                return own.sum(axis=0) / length if what == "cap" else own.sum()
            if callable(what):
                return jnp.asarray(what(run))
            if what == "r0":
                return r0(model.at(self.edges[0]))
            if what == "endemic_prevalence":
                return overall_prevalence(model, endemic_equilibrium(model.at(self.edges[0])).state)
            if what == "cost":
                illness = self.prices[0] * discounted(run.incidence.sum(axis=1), run.times)
                return illness + discounted(spending.sum(axis=0), self.edges)
            return prevalence if what == "peak_prevalence" else run.incidence.sum()

        limited = tuple(measure(*limit).reshape(-1) for limit in self.limits)
        return Outcome(measure(self.minimize).reshape(-1), limited, spending, prevalence)

    def at_risk(self, values: Array) -> Array:
        """Over the leading axis of draws: the mean, or the mean of the worst tail (CVaR)."""
        if self.tail == 1 or len(values) == 1:
            return values.mean(axis=0)
        weights = np.clip(self.tail * len(values) - np.arange(len(values)), 0, 1)
        return jnp.tensordot(weights / weights.sum(), -jnp.sort(-values, axis=0), 1)

    def summed_up(self, outcome: Outcome, sharpness: Any = None) -> tuple[Array, list[Array]]:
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
