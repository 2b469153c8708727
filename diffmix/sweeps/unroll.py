"""Writing a function of small arrays out over single numbers.

Under vmap, a 2 × 2 matrix stays the fastest axis, and the CPU's vector units sit idle. Once every
number is a cell of its own, each operation runs along the scenarios instead. An operation with no
rule below runs on whole arrays as usual, so any model works.

This is the one place that rewrites JAX's programs, and it does without if they change.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import AnyArray

Cells = list[Array]  # an array's numbers one by one, or else the whole array alone
_ELEMENTWISE = (
    "abs add add_any and convert_element_type copy cos div eq exp ge gt integer_pow le log"
)
_ELEMENTWISE += " log1p logistic lt max min mul ne neg not or pow select_n sign sin sqrt square"
_ELEMENTWISE += " stop_gradient sub tanh"
_REARRANGING = (
    "broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack"
)
_MOST_CELLS = 64


def to_cells(array: Array, apart: bool) -> Cells:
    return list(_Value(array).cells.flat) if apart else [array]


def to_array(cells: Sequence[Array], shape: tuple[int, ...]) -> Array:
    return (cells[0] if len(cells) == 1 else jnp.stack(cells)).reshape(shape)


class _Value:
    """An array, in whichever form is asked for. It is given whole, or as a NumPy array of cells."""

    def __init__(self, given: AnyArray) -> None:
        self.shape = np.shape(given)
        is_apart = isinstance(given, np.ndarray) and given.dtype == object
        self._cells: AnyArray = given if is_apart else None
        self._whole: AnyArray = None if is_apart else given

    @staticmethod
    def of(cells: Sequence[Array], shape: tuple[int, ...]) -> "_Value":
        holder = np.empty(len(cells), object)
        for i, cell in enumerate(cells):
            holder[i] = cell
        return _Value(holder.reshape(shape))

    @property
    def cells(self) -> np.ndarray:
        if self._cells is not None:
            return self._cells
        each = [self._whole[index] if index else self._whole for index in np.ndindex(self.shape)]
        return _Value.of(each, self.shape).cells

    @property
    def whole(self) -> Array:
        return to_array(list(self.cells.flat), self.shape) if self._whole is None else self._whole

    def in_both_forms(self) -> "_Value":
        self._cells = self.cells if np.prod(self.shape) <= _MOST_CELLS else None
        return self


def _apply(equation: Any, inputs: list[_Value]) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "pjit"):
        inner = params["jaxpr"]
        return _evaluate(inner.jaxpr, [*map(_Value, inner.consts), *inputs])

    def bind(*values: Array) -> list[Array]:
        found = equation.primitive.bind(*values, **equation.primitive.get_bind_params(params))
        return found if equation.primitive.multiple_results else [found]

    shape = equation.outvars[0].aval.shape
    small = all(0 < np.prod(x) <= _MOST_CELLS for x in (shape, *(x.shape for x in inputs)))
    if small and name in _ELEMENTWISE.split():
        columns = [np.broadcast_to(x.cells, shape).flat for x in inputs]
        return [_Value.of([bind(*each)[0] for each in zip(*columns, strict=True)], shape)]
    if small and name in _REARRANGING.split():  # Rearrange positions, to see where each cell goes.
        pool, positions = np.concatenate([x.cells.ravel() for x in inputs]), list[np.ndarray]()
        for x in inputs:
            first = sum(before.size for before in positions)
            positions.append(first + np.arange(np.prod(x.shape, dtype=int)).reshape(x.shape))
        return [_Value(pool[x.ravel()].reshape(x.shape)) for x in _moved(name, params, positions)]
    if small and name == "reduce_sum":
        axes = params["axes"]
        terms = np.moveaxis(inputs[0].cells, axes, range(len(axes))).reshape(
            -1, np.prod(shape, dtype=int)
        )
        return [_Value.of([functools.reduce(jax.lax.add, column) for column in terms.T], shape)]
    return list(map(_Value, bind(*(x.whole for x in inputs))))


def _moved(name: str, params: dict[str, Any], given: list[np.ndarray]) -> list[np.ndarray]:
    """What a rearranging operation does, in NumPy. JAX would compile a program for each."""
    x = given[0]
    match name:
        case "broadcast_in_dim":
            lengths = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
            x = x.reshape([lengths.get(axis, 1) for axis in range(len(params["shape"]))])
            return [np.broadcast_to(x, params["shape"])]
        case "concatenate":
            return [np.concatenate(given, params["dimension"])]
        case "reshape":
            return [x.transpose(params["dimensions"] or range(x.ndim)).reshape(params["new_sizes"])]
        case "rev":
            return [np.flip(x, params["dimensions"])]
        case "slice":
            ends = (
                params["start_indices"],
                params["limit_indices"],
                params["strides"] or [1] * x.ndim,
            )
            return [x[tuple(map(slice, *ends))]]
        case "split":
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "squeeze":
            return [x.squeeze(tuple(params["dimensions"]))]
        case "stack":
            return [np.stack(given, params["axis"])]
        case "transpose":
            return [x.transpose(params["permutation"])]
    return [np.asarray(part) for part in np.moveaxis(x, params["axis"], 0)]


def _evaluate(program: Any, inputs: list[_Value]) -> list[_Value]:
    known = dict(zip([*program.constvars, *program.invars], inputs, strict=True))

    def read(variable: Any) -> _Value:
        is_literal = hasattr(variable, "val")
        return (
            _Value(np.asarray(variable.val, variable.aval.dtype)) if is_literal else known[variable]
        )

    for equation in program.eqns:
        found = _apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, program.outvars))


def over_cells(
    function: Callable[..., Array], apart: bool, *examples: Array
) -> Callable[..., Cells]:
    """A function of arrays like the `examples`, as one of their cells. It is traced just once."""

    def plainly(*args: Cells) -> Cells:
        arrays = (to_array(cells, x.shape) for cells, x in zip(args, examples, strict=True))
        return to_cells(function(*arrays), apart)

    if not apart:
        return jax.jit(plainly)
    traced = jax.make_jaxpr(function)(*examples)
    # What the function holds is taken apart now, outside any loop.
    held = [_Value(x).in_both_forms() for x in traced.consts]

    def unrolled(*args: Cells) -> Cells:
        try:
            given = [_Value.of(cells, x.shape) for cells, x in zip(args, examples, strict=True)]
            (found,) = _evaluate(traced.jaxpr, [*held, *given])
            return [jnp.asarray(cell) for cell in found.cells.flat]
        except (AttributeError, KeyError, TypeError, ValueError):
            return plainly(*args)

    return jax.jit(unrolled)
