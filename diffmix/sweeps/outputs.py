"""The outputs of a sweep, computed for one chunk of scenarios on the device."""

import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.long_run import endemic_equilibrium
from ..analysis.outcomes import overall_prevalence
from ..analysis.thresholds import growth_rate, r0
from ..core.compiled import compiled
from ..core.errors import DiffmixError, names, one_of
from ..core.parameters import PAIR, Record
from ..core.paths import Target
from ..model.checks import is_valid
from ..model.disease import INCIDENCE
from ..model.model import Model
from ..simulation.accuracy import Accuracy
from ..simulation.equations import SOLVED
from ..simulation.run import Run
from ..simulation.solving import solve
from ..system import counters
from .unroll import along_last

Arrays = dict[str, Array]  # whole parameters by path
OK, INVALID, FAILED = 0, 1, 2
_OF_MODEL = {
    "r0": r0,
    "growth_rate": growth_rate,
    "endemic": lambda model: endemic_equilibrium(model).state,
    "endemic_prevalence": lambda model: overall_prevalence(model, endemic_equilibrium(model).state),
}
_PEAKS = ("peak_prevalence", "peak_time")
TOTALS = (*_OF_MODEL, "infections", *_PEAKS)  # These need no times between the ends of a run.


def _gradient_of(name: Any) -> str | None:
    found = re.fullmatch(r"gradient\((.+)\)", name) if isinstance(name, str) else None
    return found and found[1]


def read_outputs(outputs: Any, model: Model) -> dict[str, Any]:
    """By name: a known output, or a function."""
    given = [outputs] if isinstance(outputs, str) or callable(outputs) else outputs
    if not isinstance(given, Mapping):
        if not isinstance(given, list | tuple):
            raise DiffmixError('outputs is a list such as ["r0", "infections"].')
        keys = names("outputs", [getattr(x, "__name__", x) for x in given])
        given = dict(zip(keys, given, strict=True))
    known = [*TOTALS, *model.disease.compartments, *model.disease.flow_names]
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
    times: Any
    targets: tuple[Target, ...] = eqx.field(static=True)
    outputs: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    accuracy: Accuracy = eqx.field(static=True)
    of_run: bool = eqx.field(static=True)  # whether users' functions take the run, not the model

    def _base(self, what: Any) -> Any:
        inner = _gradient_of(what)
        return what if inner is None else dict(self.outputs).get(inner, inner)

    def _needs_run(self, what: Any) -> bool:
        what = self._base(what)
        return self.of_run if callable(what) else what not in _OF_MODEL

    @property
    def needs_run(self) -> bool:
        return any(self._needs_run(what) for _, what in self.outputs)

    def dims(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        what = dict(self.outputs)[name]
        base, tail = self._base(what), ("path",) * (_gradient_of(what) is not None)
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

    def _member(self, values: tuple[Array, ...]) -> Model:
        model = self.model
        for target, value in zip(self.targets, values, strict=True):
            model = target.set(model, value)
        # A posterior's array may have entries that follow a formula, which `holding` passes over.
        return self.model.holding({t.name: model.get(t.name) for t in self.targets})

    def _measure(self, what: Any, model: Model, run: Run | None) -> Array:
        if callable(what):
            return jnp.asarray(what(run if self.of_run else model))
        if what in _OF_MODEL:
            return _OF_MODEL[what](model)
        assert run is not None
        if what == "infections":
            return run.incidence.sum(axis=0)
        declared = any(what == output.name for output in model.outputs)
        return run.output(what) if declared else run.by_group(what)

    def _counters(self, what: Any) -> tuple[str, ...]:
        """Those that the solver must add up for an output."""
        if callable(what):
            return counters.all_counters(self.model)
        if what in _PEAKS:
            return ()
        return counters.output_named(
            self.model, INCIDENCE if what == "infections" else what
        ).formulas

    def _slopes(self, what: Any, values: tuple[Array, ...], peak_time: Any) -> Array:
        def outcome(vector: Array) -> Array:
            model, times, run = self._member(tuple(vector)), self.times, None
            if what == "peak_prevalence":  # At a peak, a shift in its time changes nothing.
                times = jnp.stack([times[0], jnp.maximum(peak_time, times[0] + 1e-9)])
            if self._needs_run(what):
                run = Run(
                    model, times, *solve(model, times, counters.all_counters(model), self.accuracy)
                )
            if run is not None and what == "peak_prevalence":
                return overall_prevalence(model, run.states[-1])
            return self._measure(what, model, run)

        return jax.jacfwd(outcome)(jnp.stack(values))

    def chunk(self, values: tuple[Array, ...]) -> tuple[dict[str, Array], Array, Array]:
        """Outputs and status of scenarios along the first axis, and whether their solve held."""
        changed = sorted({target.name for target in self.targets})

        def arrays_of(values: tuple[Array, ...]) -> tuple[Arrays, Array]:
            model = self._member(values)
            valid = is_valid(model)
            # An invalid member runs as the model given, so that it cannot hold up its neighbors.
            pairs = {name: (model.get(name), self.model.get(name)) for name in changed}
            return {
                k: jnp.where(valid, new, old.reshape(old.shape + (1,) * (new.ndim - old.ndim)))
                for k, (new, old) in pairs.items()
            }, valid

        last = tuple(jnp.moveaxis(value, 0, -1) for value in values)
        arrays, valid = along_last(arrays_of)(last)
        wanted = [self._base(what) for _, what in self.outputs if self._needs_run(what)]
        every = counters.all_counters(self.model)
        flows = tuple(f for f in every if any(f in self._counters(what) for what in wanted))
        collected, peak, when, solved = None, None, None, jnp.asarray(True)
        if wanted:
            from .batch import solve_batch  # It brings diffrax, which is slow to import.

            peaked = any(what in _PEAKS for what in wanted)
            collected, peak, when, solved = solve_batch(
                self.model, arrays, self.times, flows, self.accuracy, peaked
            )

        def finish(
            arrays: Arrays, values: Any, valid: Array, collected: Any, peak: Any, when: Any
        ) -> Any:
            model, run = self.model.holding(arrays), None
            if collected is not None:
                states, counts, status, _ = collected
                valid &= status == SOLVED
                none = jnp.zeros_like(states[1:, 0])
                counts = jnp.stack(
                    [counts[:, flows.index(f)] if f in flows else none for f in every], axis=1
                )
                run = Run(model, self.times, states, counts, jnp.asarray(SOLVED))
            found = {}
            for name, what in self.outputs:
                if _gradient_of(what):
                    safe = tuple(
                        jnp.where(valid, v, t.get(self.model).mean())
                        for v, t in zip(values, self.targets, strict=True)
                    )
                    found[name] = self._slopes(self._base(what), safe, when)
                else:
                    found[name] = (
                        (peak, when)[_PEAKS.index(what)]
                        if what in _PEAKS
                        else self._measure(what, model, run)
                    )
            broken = ~solved | jnp.any(jnp.array([jnp.isnan(x).any() for x in found.values()]))
            status = jnp.where(valid, jnp.where(broken, FAILED, OK), INVALID).astype(np.int8)
            return {k: jnp.where(valid & solved, x, jnp.nan) for k, x in found.items()}, status

        found, status = jax.vmap(finish, in_axes=-1)(arrays, last, valid, collected, peak, when)
        return found, status, solved


@compiled
def run_chunks(job: Job, values: tuple[Array, ...], count: Any) -> Any:
    """The first `count` of a fixed number of chunks, so that every call is the same program."""
    traced = jax.jit(lambda values: job.chunk(values))
    shapes = traced.eval_shape(tuple(x[0] for x in values))
    empty = jax.tree.map(lambda s: jnp.zeros((len(values[0]), *s.shape), s.dtype), shapes)

    def fill(i: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda into, x: into.at[i].set(x), results, traced(tuple(x[i] for x in values))
        )

    return jax.lax.fori_loop(0, count, fill, empty)
