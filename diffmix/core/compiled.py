"""Functions of a large pytree, compiled once and then called many times with little overhead.

Every array of the tree is an argument, so other numbers of the same shape compile nothing.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .settings import collector_paused, cores

BATCH = 50


@functools.lru_cache(maxsize=64)
def _jitted(function: Callable[..., Any], structure: Any, constants: tuple[Any, ...]) -> Any:
    def flat(arrays: list[Any], *args: Any) -> Any:
        leaves = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
        return function(jax.tree.unflatten(structure, leaves), *args)

    flat.__name__ = function.__name__
    return jax.jit(flat)


class Compiled:
    """`function(tree, *arrays)`, with the tree flattened once and for all."""

    def __init__(self, function: Callable[..., Any], tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._jitted = _jitted(function, structure, constants)

    def __call__(self, *args: Any) -> Any:
        return self._jitted(self._arrays, *args)

    def prepare(self, pool: ThreadPoolExecutor, *args: Any) -> Future[Any]:
        """Trace here, so that programs share their traces, and compile on another core."""
        with collector_paused():
            return pool.submit(self._jitted.lower(self._arrays, *args).compile)

    def compile(self, *args: Any) -> None:
        with collector_paused():
            self._jitted.lower(self._arrays, *args).compile()

    def over(self, rows: Any, advance: Callable[[int], None] = lambda _: None) -> Any:
        """Run a function that takes a batch on any number of rows, of one array or of several."""
        count = len(jax.tree.leaves(rows)[0])
        picks = np.minimum(np.arange(count + -count % BATCH), count - 1).reshape(-1, BATCH)

        def run(pick: np.ndarray) -> Any:
            found = jax.device_get(self(jax.tree.map(lambda x: x[pick], rows)))
            advance(len(set(pick)))
            return found

        parts = [run(picks[0])]  # The first compiles for all.
        with ThreadPoolExecutor(cores()) as pool:
            parts += pool.map(run, picks[1:])
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
