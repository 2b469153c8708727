"""Running a function of small arrays over a batch, as plain loops along the batch.

Under vmap, a 2 × 2 matrix stays the fastest axis, and the CPU's vector units sit idle. Here the
function is first rewritten over single numbers, so that after vmap every operation is elementwise
on (batch,). An operation with no rule below runs on whole arrays as usual, so any model works.

This is the one place that rewrites JAX's programs, and it falls back to plain vmap if they change.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_ELEMENTWISE = set(
    [
        "abs",
        "add",
        "and",
        "convert_element_type",
        "cos",
        "div",
        "eq",
        "exp",
        "ge",
        "gt",
        "integer_pow",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "select_n",
        "sign",
        "sin",
        "sqrt",
        "square",
        "sub",
        "tanh",
    ]
)
_REARRANGING = set(
    [
        "broadcast_in_dim",
        "concatenate",
        "reshape",
        "slice",
        "split",
        "squeeze",
        "stack",
        "transpose",
        "unstack",
    ]
)


def along_last(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _apart(array: Any) -> np.ndarray:
    cells = np.empty(np.shape(array), object)
    for index in np.ndindex(cells.shape):
        cells[index] = array[index] if index else array
    return cells


def _together(cells: np.ndarray) -> Any:
    return jnp.stack(list(cells.flat)).reshape(cells.shape)


def _apply(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "pjit"):
        return _evaluate(params["jaxpr"], inputs)

    def bind(*values: Any) -> list[Any]:
        found = equation.primitive.bind(*values, **equation.primitive.get_bind_params(params))
        return found if equation.primitive.multiple_results else [found]

    if name in _ELEMENTWISE:
        inputs = list(np.broadcast_arrays(*inputs))
        cells = np.empty(inputs[0].shape, object)
        for index in np.ndindex(cells.shape):
            (cells[index],) = bind(*(x[index] for x in inputs))
        return [cells]
    if name in _REARRANGING:  # Rearrange the cells' positions, to see where each one goes.
        pool = np.concatenate([x.ravel() for x in inputs])
        starts = np.cumsum([0] + [x.size for x in inputs])
        positions = [
            np.arange(k, k + x.size, dtype=np.int32).reshape(x.shape)
            for k, x in zip(starts, inputs, strict=False)
        ]
        with jax.ensure_compile_time_eval():
            moved = [np.asarray(x) for x in bind(*positions)]
        return [pool[x.ravel()].reshape(x.shape) for x in moved]
    if name == "reduce_sum":
        axes = params["axes"]
        terms = np.moveaxis(inputs[0], axes, range(len(axes))).reshape(
            -1, *equation.outvars[0].aval.shape
        )
        cells = np.empty(terms.shape[1:], object)
        for index in np.ndindex(cells.shape):
            cells[index] = functools.reduce(jax.lax.add, terms[(slice(None), *index)])
        return [cells]
    return [_apart(x) for x in bind(*map(_together, inputs))]


def _evaluate(closed: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    program = closed.jaxpr
    known = dict(
        zip(
            [*program.constvars, *program.invars],
            [*map(_apart, closed.consts), *inputs],
            strict=True,
        )
    )

    def read(variable: Any) -> np.ndarray:
        dtype = variable.aval.dtype
        return (
            _apart(np.asarray(variable.val, dtype)) if hasattr(variable, "val") else known[variable]
        )

    for equation in program.eqns:
        known.update(
            zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True)
        )
    return list(map(read, program.outvars))


def unrolled_along_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same as `along_last`, for functions of a few dozen numbers."""

    def batched(*args: Any) -> Any:
        try:
            return unrolled(*args)
        except (AttributeError, KeyError, TypeError, ValueError):
            return along_last(function)(*args)  # If the fault is the function's own, this shows it.

    def unrolled(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), args)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*member)
        found = along_last(
            lambda *x: [list(y.flat) for y in _evaluate(closed, list(map(_apart, x)))]
        )(*leaves)
        wanted, structure = jax.tree.flatten(shapes)
        arrays = [
            jnp.stack(cells).reshape(*s.shape, -1) for cells, s in zip(found, wanted, strict=True)
        ]
        return jax.tree.unflatten(structure, arrays)

    return batched
