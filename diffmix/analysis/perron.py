"""The leading eigenvalue of a non-negative matrix, with exact derivatives, on any device.

Squaring a shifted matrix again and again leaves the projector P onto its leading eigenvectors,
and dρ = trace(P dK). Where leading eigenvalues tie, that is the mean of their derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import precision


class _Squaring(NamedTuple):
    power: Array
    settled: Array
    times: Array | int


def _product(left: Array, right: Array) -> Array:
    if len(left) <= 8:
        return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)
    return jnp.matmul(left, right, precision="highest")


@jax.custom_jvp
def projector(matrix: Array) -> Array:
    """u vᵀ / vᵀu, for the right and left Perron vectors u and v."""
    # The shift separates ρ from -ρ, as two sexes have. It is of the order of ρ however unevenly
    # the groups are scaled, because trace(K²) is the sum of the squared eigenvalues.
    largest = jnp.max(matrix)
    matrix = matrix / jnp.where(largest > 0, largest, 1)
    shift = jnp.sqrt(jnp.sum(matrix * matrix.T) / len(matrix))
    shift = jnp.where(shift > 0, shift, 1)

    def square(before: _Squaring) -> _Squaring:
        power = before.power
        after = _product(power, power)
        after /= jnp.trace(after)
        settled = jnp.all(jnp.abs(after - power) <= precision(1e-13) * (1 + power))
        return _Squaring(after, settled | jnp.isnan(jnp.trace(after)), before.times + 1)

    first = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    start = _Squaring(first / jnp.trace(first), jnp.asarray(False), 0)
    return jax.lax.while_loop(lambda now: ~now.settled & (now.times < 50), square, start).power


@projector.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    p = projector(matrix)
    # Where k eigenvalues tie, p is a k-th of the projector onto them all.
    whole = p / jnp.sum(p * p.T)
    rest = jnp.linalg.inv(spectral_radius(matrix) * jnp.eye(len(p)) - matrix + whole) - whole
    return p, rest @ change @ p + p @ change @ rest


@jax.custom_jvp
def spectral_radius(matrix: Array) -> Array:
    return jnp.sum(projector(matrix).T * matrix)


@spectral_radius.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    return spectral_radius(matrix), jnp.sum(projector(matrix).T * change)


def spectral_bound(matrix: Array) -> Array:
    """The leading eigenvalue of a matrix that is non-negative off its diagonal."""
    shift = jax.lax.stop_gradient(jnp.maximum(-jnp.min(jnp.diag(matrix)), 0))
    return spectral_radius(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)) - shift
