"""Array operations whose values and gradients stay finite at zero."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .types import Number, Tree

AnyArray = Any  # NumPy's or JAX's: built on the host, and traced in compiled code


def is_concrete(tree: PyTree) -> bool:
    """Whether the numbers can be looked at, as they cannot be under jit or vmap."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def frozen(tree: Tree) -> Tree:
    """The same tree, cut off from differentiation."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def too_small_to_divide_by(like: AnyArray = float) -> float:
    """Below this size the square in the derivative of a quotient underflows."""
    return float(np.finfo(jnp.result_type(like, float)).tiny) ** 0.45


def ratio(top: AnyArray, bottom: Number) -> Array:
    """top / bottom, and 0 where there is nobody to divide by."""
    some = bottom > too_small_to_divide_by(bottom)
    # XLA stores a quotient. Were the choice made last, it would work out `bottom` for every use.
    return top * (some / jnp.where(some, bottom, 1))


def power(base: Array, exponent: Array) -> Array:
    """base ** exponent for base >= 0, with 0 ** anything = 0."""
    some = base > 0
    at_zero = jnp.where(exponent == 1, base, 0)
    # These two run on the vector units, and take a quarter of the time of `**`.
    return jnp.where(some, jnp.exp(exponent * jnp.log(jnp.where(some, base, 1))), at_zero)


def nonnegative(x: Array) -> Array:
    """Clip at 0. Unlike `maximum`, this keeps the whole gradient at exactly 0."""
    return jnp.where(x < 0, 0, x)


def matvec(matrix: Array, vector: Array) -> Array:
    # A small product fuses with its neighbors when written as a sum; a large one wants BLAS.
    if vector.shape[0] <= 12:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return matrix @ vector


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None, :]


def or_nan(ok: Number, value: Array) -> Array:
    """Spoil a value, and its gradient too, unless `ok`."""
    return value * jnp.where(ok, 1, jnp.nan).astype(value.dtype)


def precision(wanted: float) -> float:
    """A relative tolerance that the float type in use can meet."""
    return max(wanted, 20 * float(np.finfo(jnp.result_type(float)).eps))


@jax.custom_batching.custom_vmap
def largest_in_batch(value: Array) -> Array:
    """Under vmap, one value for all. A condition that differed by member would skip no work."""
    return value


@largest_in_batch.def_vmap
def _(_size: int, _batched: object, value: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(value, axis=0)), False


def quotient(of: AnyArray, among: AnyArray | None = None) -> AnyArray:
    """An output's value: `of`, or a ratio that is NaN where there is nobody `among`."""
    if among is None:
        return of
    if isinstance(among, np.ndarray):
        return of / np.where(among == 0, np.nan, among)
    return or_nan(among != 0, of / jnp.where(among == 0, 1, among))
