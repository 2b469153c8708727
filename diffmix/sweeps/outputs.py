"""The outputs of a sweep, computed for one chunk of scenarios on the device."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.long_run import endemic_equilibrium
from ..analysis.outcomes import overall_prevalence
from ..analysis.thresholds import growth_rate, r0
from ..core.arrays import AnyArray
from ..core.errors import DiffmixError, names, one_of
from ..core.parameters import PAIR, Record
from ..core.paths import Target
from ..model.checks import is_valid
from ..model.disease import INCIDENCE
from ..model.model import Model
from ..simulation.accuracy import Accuracy
from ..simulation.equations import FAILED as UNSOLVED
from ..simulation.equations import SOLVED, Collected, Equations
from ..simulation.run import Run
from ..system import counters
from ..system.coupled import system_of
from ..system.states import rows_of
from .outcome import SCENARIOS, Outcome, Peak

Arrays = dict[str, Array]
Values = tuple[AnyArray, ...]  # for each swept path
What = str | Callable[..., AnyArray]  # an output's name, or a function
OK, INVALID, FAILED = 0, 1, 2
_OF_MODEL = {
    "r0": r0,
    "growth_rate": growth_rate,
    "endemic": lambda model: endemic_equilibrium(model).state,
    "endemic_prevalence": lambda model: overall_prevalence(model, endemic_equilibrium(model).state),
}
_PEAKS = ("peak_prevalence", "peak_time")
TOTALS = (*_OF_MODEL, "infections", *_PEAKS)  # These need no times between the ends of a run.


class Chunk(NamedTuple):
    """By scenario."""

    outputs: Arrays
    status: Array
    put_off: Array


def _gradient_of(name: object) -> str | None:
    found = re.fullmatch(r"gradient\((.+)\)", name) if isinstance(name, str) else None
    return found and found[1]


def read_outputs(outputs: object, model: Model) -> dict[str, What]:
    """By name: a known output, or a function."""
    given = [outputs] if isinstance(outputs, str) or callable(outputs) else outputs
    if not isinstance(given, Mapping):
        if not isinstance(given, list | tuple):
            raise DiffmixError('outputs is a list such as ["r0", "infections"].')
        keys = names("outputs", [getattr(x, "__name__", x) for x in given])
        given = dict(zip(keys, given, strict=True))
    known = [*TOTALS, *model.standing_names, *model.flow_names]
    known += [output.name for output in model.outputs]
    for name, what in Record(given).items():
        if name in ("status", "time", "interval", "compartment", "path", "scenario", "draw", *PAIR):
            raise DiffmixError(f'an output cannot be named "{name}".')
        inner = _gradient_of(what) or what
        if not callable(what) and not (inner != what and callable(given.get(inner))):
            one_of("an output", inner, [k for k in known if inner == what or k != "peak_time"])
    return dict(given)


class Job(eqx.Module):
    """All that a worker needs to turn scenarios into outputs."""

    model: Model
    times: AnyArray
    targets: tuple[Target, ...] = eqx.field(static=True)
    outputs: tuple[tuple[str, What], ...] = eqx.field(static=True)
    accuracy: Accuracy = eqx.field(static=True)
    of_run: bool = eqx.field(static=True)  # whether users' functions take the run, not the model

    def _base(self, what: What) -> What:
        inner = _gradient_of(what)
        return what if inner is None else dict(self.outputs).get(inner, inner)

    def _needs_run(self, what: What) -> bool:
        what = self._base(what)
        return self.of_run if callable(what) else what not in _OF_MODEL

    @property
    def needs_run(self) -> bool:
        return any(self._needs_run(what) for _, what in self.outputs)

    def dims(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        what = dict(self.outputs)[name]
        base, tail = self._base(what), ("path",) if _gradient_of(what) else ()
        if base == "endemic":
            return ("compartment", "group", *tail)
        shape, n = shape[: len(shape) - len(tail)], len(self.model.groups)
        dims: list[str] = []
        for i, length in enumerate(shape):
            named = isinstance(base, str) and base not in TOTALS
            timed = i == 0 and self._needs_run(base) and (named or len(shape) > 1 or length != n)
            if timed and length in (self.times.size, self.times.size - 1):
                dims.append("time" if length == self.times.size else "interval")
            else:
                free = [axis for axis in PAIR if axis not in dims and length == n]
                dims.append(free[0] if free else f"{name}_axis{i}")
        return (*dims, *tail)

    def _member(self, values: Values) -> Model:
        model = self.model
        for target, value in zip(self.targets, values, strict=True):
            model = target.set(model, value)
        # A posterior's array may have entries that follow a formula, which `holding` passes over.
        return self.model.holding({t.name: model.get(t.name) for t in self.targets})

    def _measure(self, what: What, model: Model, run: Run | None) -> Array:
        if callable(what):
            return jnp.asarray(what(run if self.of_run else model))
        if what in _OF_MODEL:
            return _OF_MODEL[what](model)
        assert run is not None
        if what == "infections":
            return run.incidence.sum(axis=0)
        declared = any(what == output.name for output in model.outputs)
        return run.output(what) if declared else run.by_group(what)

    def _counters(self, what: What) -> tuple[str, ...]:
        """Those that the solver must add up for an output."""
        if callable(what):
            return counters.all_counters(self.model)
        if what in _PEAKS:
            return ()
        return counters.output_named(
            self.model, INCIDENCE if what == "infections" else what
        ).formulas

    def _wanted(self, gradients: bool) -> dict[str, What]:
        """What the gradient outputs are of, or else the other outputs."""
        own = ((k, x) for k, x in self.outputs if (_gradient_of(x) is not None) == gradients)
        return {name: self._base(what) for name, what in own}

    def _flows(self) -> tuple[str, ...]:
        read = [self._base(what) for _, what in self.outputs if self._needs_run(what)]
        every = counters.all_counters(self.model)
        return tuple(flow for flow in every if any(flow in self._counters(what) for what in read))

    def _measures(self, model: Model, outcome: Outcome | None, gradients: bool) -> Arrays:
        run, peak = None, dict[str, Array]()
        if outcome is not None:
            states, counts, flows = outcome.run.states, outcome.run.counts, self._flows()
            none, every = jnp.zeros_like(states[1:, 0]), counters.all_counters(model)
            counts = jnp.stack(
                [counts[:, flows.index(f)] if f in flows else none for f in every], 1
            )
            run = Run.of(model, self.times, states, counts, jnp.asarray(SOLVED))
            peak = dict(zip(_PEAKS, outcome.peak or (), strict=False))
        wanted = self._wanted(gradients).items()
        return {k: peak[x] if x in _PEAKS else self._measure(x, model, run) for k, x in wanted}

    def _scenario(self, values: Values, spare: Array) -> tuple[Arrays, Chunk]:
        """What the gradients are of, and all else."""
        given, changed = self._member(values), {target.name for target in self.targets}
        valid = is_valid(given)

        def or_as_given(path: str) -> Array:
            """An invalid scenario runs as the model given, so that it holds nobody up."""
            new, old = given.get(path), self.model.get(path)
            return jnp.where(valid, new, old.reshape(old.shape + (1,) * (new.ndim - old.ndim)))

        model, outcome = self.model.holding({x: or_as_given(x) for x in sorted(changed)}), None
        status, put_off = jnp.asarray(SOLVED), jnp.asarray(False)
        if self.needs_run:
            from .batch import solve_among_others  # It brings diffrax, which is slow to import.

            peaked = any(self._base(what) in _PEAKS for _, what in self.outputs)
            varied = any(map(self._needs_run, self._wanted(gradients=True).values()))
            equations = Equations(system_of(model), self._flows())
            outcome = solve_among_others(
                equations, self.times, self.accuracy, spare, peaked, varied
            )
            status, put_off = outcome.run.status, outcome.put_off
        valid &= (status == SOLVED) | (status == UNSOLVED)
        status = jnp.where(valid, jnp.where(status == SOLVED, OK, FAILED), INVALID)
        rest = Chunk(self._measures(model, outcome, gradients=False), status, put_off)
        return self._measures(model, outcome, gradients=True), rest

    def chunk(self, values: Values, spare: Array) -> Chunk:
        """The results of scenarios along the first axis. Up to `spare` of them may be put off."""
        each = jax.vmap(self._scenario, (0, None), axis_name=SCENARIOS)
        if not self._wanted(gradients=True):
            slopes, (found, status, put_off) = each(values, spare)
        else:  # No scenario affects another, so one step in a path serves them all.

            def moved(steps: Array) -> tuple[Arrays, Chunk]:
                return each(tuple(x + step for x, step in zip(values, steps, strict=True)), spare)

            none = jnp.zeros(len(values), values[0].dtype)
            slopes, (found, status, put_off) = jax.jacfwd(moved, has_aux=True)(none)
        found, sound = found | slopes, status == OK
        for x in found.values():
            status = jnp.where(sound & jnp.isnan(x).reshape(len(x), -1).any(axis=1), FAILED, status)
        found = {k: jax.vmap(jnp.where, (0, 0, None))(sound, x, jnp.nan) for k, x in found.items()}
        return Chunk(found, status.astype(np.int8), put_off)

    def shapes(self, values: Values) -> dict[str, tuple[int, ...]]:
        """Of each output in one scenario, found without tracing the solver."""

        def measured(values: Values) -> Arrays:
            model, outcome = self._member(values), None
            if self.needs_run:
                times, shape = self.times.size, (rows_of(model), len(model.groups))
                counts = jnp.zeros((times - 1, len(self._flows()), shape[1]))
                run = Collected(jnp.zeros((times, *shape)), counts, jnp.zeros(()), jnp.zeros(()))
                outcome = Outcome(run, Peak(jnp.zeros(()), jnp.zeros(())), jnp.asarray(False))
            slopes = self._measures(model, outcome, gradients=True).items()
            by_path = {name: jnp.zeros((*x.shape, len(values))) for name, x in slopes}
            return self._measures(model, outcome, gradients=False) | by_path

        return {name: x.shape for name, x in jax.eval_shape(measured, values).items()}


def run_chunks(job: Job, values: Values, count: AnyArray, spare: AnyArray) -> Chunk:
    """The first `count` of a fixed number of chunks, so that every call is the same program."""
    one = jax.jit(lambda values: job.chunk(values, spare))
    if len(values[0]) == 1:
        return jax.tree.map(lambda x: x[None], one(tuple(x[0] for x in values)))
    shapes = one.eval_shape(tuple(x[0] for x in values))
    empty = jax.tree.map(lambda s: jnp.zeros((len(values[0]), *s.shape), s.dtype), shapes)

    def fill(i: Array, results: Chunk) -> Chunk:
        found = one(tuple(x[i] for x in values))
        return jax.tree.map(lambda into, x: into.at[i].set(x), results, found)

    return jax.lax.fori_loop(0, count, fill, empty)
