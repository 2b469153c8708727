"""Many scenarios as one ODE, with the batch axis last so that the CPU's vector units run along it."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import precision, ratio
from ..model.model import Model
from ..simulation import adaptive, explicit
from ..simulation.accuracy import Accuracy
from ..simulation.controlled import longest_step, solver_for
from ..simulation.equations import Equations, absolute_tolerance
from ..simulation.rest import starting_state
from ..simulation.timeline import timeline
from ..system.system import System
from .unroll import along_last, unrolled_along_last

_MOST_GROUPS_UNROLLED = 4
Arrays = dict[str, Array]  # whole parameters by path


class _Batch(eqx.Module):
    model: Model
    arrays: Arrays
    counters: tuple[str, ...] = eqx.field(static=True)

    def each(self, method: Callable[..., Any], *args: Any, spread: Any = along_last) -> Any:
        def one(arrays: Arrays, *args: Any) -> Any:
            return method(Equations(System(self.model.holding(arrays)), self.counters), *args)

        return spread(one)(self.arrays, *args)

    def field(self, y: Array, time: Array, phases: tuple[Array, ...]) -> Array:
        small = y.shape[1] <= _MOST_GROUPS_UNROLLED and not self.model.changes
        spread = unrolled_along_last if small else along_last
        return self.each(Equations.field, y, time, phases, spread=spread)

    def restart(self, y: Array, fires: tuple[Array, ...]) -> Array:
        return self.each(Equations.restart, y, fires)


class _Tsit5(diffrax.AbstractAdaptiveSolver):
    """diffrax's Tsit5 with its stages written out, which also notes the peak between steps."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    compartments: int = eqx.field(static=True)
    infectious: tuple[int, ...] = eqx.field(static=True)  # empty if the peak is not wanted

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Any:
        return (
            jnp.zeros_like(y0),
            jnp.full(y0.shape[-1], -1, y0.dtype),
            jnp.zeros(y0.shape[-1], y0.dtype),
        )

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, h = diffrax.Tsit5.tableau, t1 - t0
        kept, peak, when = solver_state
        # The last slope of a step is the first of the next, except at the start of a segment.
        first = jax.lax.cond(t0 == 0, lambda: terms.vf(t0, y0, args), lambda: kept)
        slopes = explicit.stages(tableau, lambda t, y: terms.vf(t, y, args), t0, h, y0, 6, first)
        y1 = y0 + h * explicit.weighted(tableau.b_sol, slopes)
        slopes.append(terms.vf(t1, y1, args))
        if self.infectious:
            top, share = _highest(
                *self._prevalence(y0, h * first), *self._prevalence(y1, h * slopes[-1])
            )
            when = jnp.where(top > peak, args.start + (t0 + share * h) * args.length, when)
            peak = jnp.maximum(top, peak)
        error = h * explicit.weighted(tableau.b_error, slopes)
        return y1, error, {"y0": y0, "y1": y1}, (slopes[-1], peak, when), diffrax.RESULTS.successful

    def _prevalence(self, y: Array, slope: Array) -> tuple[Array, Array]:
        def total(values: Array, rows: Any) -> Array:
            return jnp.sum(sum(values[row] for row in rows), axis=0)

        living, growth = (total(x, range(self.compartments)) for x in (y, slope))
        level = ratio(total(y, self.infectious), living)
        return level, ratio(total(slope, self.infectious) - level * growth, living)


def _highest(y0: Array, d0: Array, y1: Array, d1: Array) -> tuple[Array, Array]:
    """The top of the cubic through two ends and their slopes, and where on [0, 1] it lies."""
    a, b = 2 * (y0 - y1) + d0 + d1, 3 * (y1 - y0) - 2 * d0 - d1
    turning = jnp.clip(ratio(d0, jnp.sqrt(jnp.maximum(b * b - 3 * a * d0, 0)) - b), 0, 1)
    s = jnp.where((d0 > 0) & (d1 < 0), turning, y1 > y0)
    return ((a * s + b) * s + d0) * s + y0, s


def solve_batch(
    model: Model,
    arrays: Arrays,
    times: Array,
    flows: tuple[str, ...],
    accuracy: Accuracy,
    peaked: bool,
) -> tuple[Any, Any, Any, Array]:
    """Each member's `Collected`, peak and its time; and whether the batch solved."""
    batch, rtol = _Batch(model, arrays, flows), precision(accuracy.rtol)

    def prepare(equations: Equations) -> Any:
        system = equations.system
        first = starting_state(system)
        atol = absolute_tolerance(system, first, rtol)
        return (
            first,
            equations.stack(first),
            *timeline(system.model, times),
            atol,
            longest_step(system.model),
        )

    first, y0, segments, saved, atol, longest = batch.each(prepare)
    disease = model.disease
    if accuracy.solver == "tsit5":
        solver: Any = _Tsit5(
            len(disease.compartments), tuple(map(disease.index_of, disease.infectious)) * peaked
        )
        state = solver.init(None, 0, 1, y0, None)
    else:
        solver, state = solver_for(accuracy, atol), None
    solved = adaptive.integrate(
        batch,
        y0,
        segments,
        solver,
        rtol,
        atol,
        accuracy.max_steps,
        longest=longest.min(),
        solver_state=state,
    )
    collected = batch.each(Equations.collect, first, solved.ends, saved)
    _, peak, when = solved.solver_state or (None, None, None)
    return collected, peak, when, solved.ok
