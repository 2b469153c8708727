"""Functions of models and other pytrees, compiled once for each structure, and kept on disk.

Every array is an argument, so other numbers of the same shape compile nothing.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from . import devices, executables
from .arrays import AnyArray
from .settings import collector_paused, cores

BATCH = 50
_BATCH_ON_A_GPU = 512
_SETTINGS = ("jax_enable_x64", "jax_numpy_rank_promotion", "jax_default_matmul_precision")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Structure:
    """All of a pytree but its arrays."""

    tree: PyTreeDef
    constants: tuple[Hashable, ...]  # None where an array goes

    def filled(self, arrays: Sequence[AnyArray]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.constants]
        return jax.tree.unflatten(self.tree, leaves)

    def __reduce__(self) -> tuple[Callable[..., "_Structure"], tuple[PyTree]]:
        # Equinox's own description of a module does not survive a pickle, but the module does.
        return _structure_of, (self.filled([...] * len(self.constants)),)


def _structure_of(sample: PyTree) -> _Structure:
    leaves, structure = jax.tree.flatten(sample)
    return _Structure(structure, tuple(None if leaf is ... else leaf for leaf in leaves))


def _taken_apart(tree: PyTree) -> tuple[list[AnyArray], _Structure]:
    leaves, structure = jax.tree.flatten(tree)
    constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], _Structure(structure, constants)


def _trace_state() -> object:
    module = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return module.get_opaque_trace_state(None)


with jax.ensure_compile_time_eval():
    _UNTRACED = _trace_state()


def _kinds(arrays: Sequence[AnyArray]) -> tuple[Hashable, ...] | None:
    """Their shapes and types; None unless they are plain numbers, on the host or the first CPU."""
    cpu = {jax.local_devices(backend="cpu")[0]}
    for array in arrays:
        if isinstance(array, jax.core.Tracer):
            return None
        if isinstance(array, jax.Array) and array.committed and array.devices() != cpu:
            return None
    return tuple((x.shape, str(x.dtype), getattr(x, "weak_type", False)) for x in arrays)


def _is_plain_call() -> bool:
    """Whether a call is neither being debugged, nor transformed, when tracers may be anywhere."""
    return _trace_state() == _UNTRACED and not any(getattr(jax.config, x) for x in _DEBUGGING)


def _is_placed() -> bool:
    return jax.config.jax_default_device is not None  # type: ignore[attr-defined]


class _Program:
    """One function of one structure, with an executable for each set of shapes that it has met."""

    def __init__(
        self, function: Callable[..., PyTree], first: _Structure, rest: _Structure
    ) -> None:
        def flat(own: list[AnyArray], others: list[AnyArray]) -> tuple[list[AnyArray], _Structure]:
            return _taken_apart(function(first.filled(own), *rest.filled(others)))

        flat.__name__ = function.__name__
        # With every argument kept, two programs that have the same text are the same.
        self.jitted = jax.jit(flat, keep_unused=True)
        # A decorated function cannot be pickled, so one of diffmix's own goes by its name.
        named = function.__module__.startswith("diffmix.") and "<" not in function.__qualname__
        self.identity = (f"{function.__module__}.{function.__qualname__}" if named else function,)
        self.identity += (first, rest)  # type: ignore[assignment]
        self.executables: dict[Hashable, Future[jax.stages.Compiled]] = {}
        self.lock = threading.Lock()


_program = functools.lru_cache(maxsize=256)(_Program)
_ONE_LOOKUP = threading.Lock()  # Two threads that miss together would each compile their own.


@contextmanager
def hastily() -> Iterator[None]:
    """Compile in half the time, for small programs that run once."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def forget_programs() -> None:
    """Free the memory of all that has been compiled. The disk keeps what it has."""
    _program.cache_clear()
    jax.clear_caches()


class Compiled(Generic[Result]):
    """`function(tree, *more)`, with the tree taken apart once and for all.

    From whichever thread it is called, it runs on the device that was in use when it was made.
    """

    def __init__(self, function: Callable[..., Result], tree: PyTree) -> None:
        self._function = function
        self._arrays, self._structure = _taken_apart(tree)
        self._device = devices.current()
        if jax.default_backend() != "cpu" and _is_plain_call() and _is_placed():
            self._arrays = jax.device_put(self._arrays, self._device)  # once, not at every call
        on_cpu = self._device == jax.local_devices(backend="cpu")[0]
        self._kinds = _kinds(self._arrays) if on_cpu else None
        self._programs: dict[_Structure, _Program] = {}  # Looking up a large tree is slow.

    def __call__(self, *more: PyTree) -> Result:
        arrays, rest = _taken_apart(more)
        with self._on_device():
            ready = self._executable(arrays, rest, None)
            run = self._program(rest).jitted if ready is None else ready.result()
            found, structure = run(self._arrays, arrays)
        return structure.filled(found)

    def prepare(self, pool: Executor, *more: PyTree) -> None:
        """Trace now, and compile on another core. A call waits for that."""
        with self._on_device():
            self._executable(*_taken_apart(more), pool)

    def memory(self, *more: PyTree) -> int:
        """The bytes that a call needs on its device, as the compiler counts them."""
        arrays, rest = _taken_apart(more)
        with self._on_device():
            need: Any = (
                self._program(rest).jitted.lower(self._arrays, arrays).compile().memory_analysis()
            )
        return need.temp_size_in_bytes + need.argument_size_in_bytes + need.output_size_in_bytes

    def _on_device(self) -> AbstractContextManager[None]:
        return nullcontext() if self._device == devices.current() else devices.using(self._device)

    def _program(self, rest: _Structure) -> _Program:
        if rest not in self._programs:
            with _ONE_LOOKUP:
                self._programs[rest] = _program(self._function, self._structure, rest)
        return self._programs[rest]

    def _executable(
        self, arrays: list[AnyArray], rest: _Structure, pool: Executor | None
    ) -> Future[jax.stages.Compiled] | None:
        """None where the call is left to `jax.jit`: under a transformation, or on another device."""
        kinds = None if self._kinds is None else _kinds(arrays)
        if kinds is None or not _is_plain_call():
            return None
        program, settings = self._program(rest), [getattr(jax.config, x) for x in _SETTINGS]
        key = (self._kinds, kinds, *settings)
        with program.lock:
            if key in program.executables:
                return program.executables[key]
            with collector_paused():
                finish = executables.prepared(
                    (program.identity, key),
                    lambda: program.jitted.lower(self._arrays, arrays),
                )
            if pool is not None:
                return program.executables.setdefault(key, pool.submit(finish))
            done: Future[jax.stages.Compiled] = Future()
            done.set_result(finish())
            return program.executables.setdefault(key, done)

    def over(self, rows: PyTree, advance: Callable[[int], None] = lambda _: None) -> Result:
        """Run a function that takes a batch on any number of rows, of one array or of several."""
        count = len(jax.tree.leaves(rows)[0])
        size = _BATCH_ON_A_GPU if devices.is_accelerator(self._device) else BATCH
        picks = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)

        def run(pick: np.ndarray) -> Result:
            found = jax.device_get(self(jax.tree.map(lambda x: x[pick], rows)))
            advance(len(set(pick)))
            return found

        with ThreadPoolExecutor(cores()) as pool:
            parts = list(pool.map(run, picks))
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def for_each(function: Callable[[PyTree], Result], rows: PyTree) -> Result:
    """Within a batch of `over`: one row after another on a CPU, and all at once on a GPU."""
    if len(jax.tree.leaves(rows)[0]) == _BATCH_ON_A_GPU:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `equinox.filter_jit`, with the cache."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        first, *more = signature.bind(*args, **named).args
        return Compiled(function, first)(*more)

    return call
