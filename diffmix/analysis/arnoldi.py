"""The leading eigenvalue of a large non-negative operator, from a few products with it.

With its right and left vectors u and v, scaled so that vᵀu = 1, the eigenvalue is vᵀ K u, and its
derivative is vᵀ dK u.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import precision, ratio
from .generations import AbstractGeneration
from .perron import projector, spectral_bound, spectral_radius

# Up to this size the whole matrix is cheaper, and it treats ties evenly.
_LARGEST_DENSE = 48
_LARGEST_DENSE_GROWTH, _EULER_STEPS = 600, 64
_LARGEST_SQUARED = 5000  # The whole matrix is the last resort where Arnoldi's method fails.
_BASIS, _RESTARTS = 16, 40


class Operator(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def __call__(self, vector: Array, /) -> Array: ...

    def as_matrix(self) -> Array: ...


class _Estimate(NamedTuple):
    vector: Array
    done: Array
    steps: Array


class _Found(NamedTuple):
    holds: Array
    vectors: tuple[Array, Array]  # u and v


def _leading_vector(apply: Callable[[Array], Array], start: Array) -> _Estimate:
    """Arnoldi's method, started again from each estimate until that holds."""

    def extend(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, small = carry
        image = apply(basis[k].reshape(start.shape)).ravel()
        full, overlap = jnp.sqrt(image @ image), basis @ image
        image -= overlap @ basis
        again = basis @ image
        image -= again @ basis
        size = jnp.sqrt(image @ image)
        size = jnp.where(size > precision(1e-13) * full, size, 0)  # The space may be complete.
        column = (overlap + again).at[k + 1].set(size)
        return basis.at[k + 1].set(ratio(image, size)), small.at[:, k].set(column)

    def restart(old: _Estimate) -> _Estimate:
        basis = jnp.zeros((_BASIS + 1, start.size), start.dtype).at[0].set(old.vector)
        small = jnp.zeros((_BASIS + 1, _BASIS), start.dtype)
        basis, small = jax.lax.fori_loop(0, _BASIS, extend, (basis, small))
        # Powers of the shifted small matrix single out the eigenvalue that lies farthest right.
        scale = jnp.max(jnp.abs(small))
        shifted = ratio(small[:-1], scale) + 2 * jnp.eye(_BASIS, dtype=start.dtype)

        def square(_: Array, power: Array) -> Array:
            power = jnp.sum(power[:, :, None] * power[None], axis=1)
            return power / jnp.max(jnp.abs(power))

        weights = jax.lax.fori_loop(0, 24, square, shifted)[:, 0]
        weights /= jnp.sqrt(weights @ weights)
        value = weights @ small[:-1] @ weights
        missed = small @ weights - value * jnp.append(weights, 0)
        vector = weights @ basis[:-1]
        vector *= jnp.sign(jnp.sum(vector))
        # Only the leading vector has no negative entry.
        done = jnp.max(jnp.abs(missed)) <= precision(1e-11) * jnp.abs(value)
        done &= jnp.min(vector) >= -1e-6
        vector = jnp.abs(vector)
        return _Estimate(vector / jnp.sqrt(vector @ vector), done | jnp.isnan(value), old.steps + 1)

    first = _Estimate(start.ravel() / jnp.sqrt(start.size), jnp.asarray(False), jnp.zeros((), int))
    return jax.lax.while_loop(lambda e: ~e.done & (e.steps < _RESTARTS), restart, first)


def _vectors_of(matrix: Array) -> tuple[Array, Array]:
    found = projector(matrix)
    right, left = found.sum(axis=1), found.sum(axis=0)
    return right / jnp.sum(right), left * jnp.sum(right) / (left @ right)


@eqx.filter_custom_jvp
def _vectors(operator: Operator) -> tuple[Array, Array]:
    """Flat u and v, with Σu = 1 and vᵀu = 1."""
    ones = jnp.ones(operator.shape)
    transposed = jax.linear_transpose(lambda x: jax.jvp(operator, (0 * ones,), (x,))[1], ones)
    right, left = _leading_vector(operator, ones), _leading_vector(lambda x: transposed(x)[0], ones)
    u = right.vector / jnp.sum(right.vector)
    holds = right.done & left.done & (left.vector @ right.vector > 1e-8)
    found = _Found(holds, (u, ratio(left.vector, left.vector @ u)))

    def by_squaring(_: _Found) -> _Found:
        return _Found(jnp.asarray(True), _vectors_of(operator.as_matrix()))

    if ones.size > _LARGEST_SQUARED:
        return jax.tree.map(lambda x: jnp.where(holds, x, jnp.nan), found.vectors)
    # A loop that runs at most once: unlike a condition, it is skipped under vmap too.
    return jax.lax.while_loop(lambda now: ~now.holds, by_squaring, found).vectors


@_vectors.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    """Only second derivatives of the eigenvalue come here, and they take the whole matrix."""
    return eqx.filter_jvp(lambda operator: _vectors_of(operator.as_matrix()), primals, tangents)


@eqx.filter_custom_jvp
def _radius(operator: Operator) -> Array:
    right, left = _vectors(operator)
    return left @ operator(right.reshape(operator.shape)).ravel()


@_radius.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    right, left = _vectors(*primals)

    def quotient(operator: Operator) -> Array:
        return left @ operator(right.reshape(operator.shape)).ravel()

    return eqx.filter_jvp(quotient, primals, tangents)


def leading_eigenvalue(operator: Operator) -> Array:
    if operator.shape[0] * operator.shape[1] <= _LARGEST_DENSE:
        return spectral_radius(operator.as_matrix())
    return _radius(operator)


class _Growing(eqx.Module):
    """Many Euler steps of x' = (F - V) x. They have its leading vectors, and set them well apart."""

    generation: AbstractGeneration
    step: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.generation.infected_rows, self.generation.shape[1]

    def __call__(self, infected: Array) -> Array:
        def advance(_: Array, x: Array) -> Array:
            return x + self.step * self.generation.change(x)

        return jax.lax.fori_loop(0, _EULER_STEPS, advance, infected)

    def as_matrix(self) -> Array:
        """Of one step, which has the same vectors."""
        return self.generation.as_matrix(
            lambda x: x + self.step * self.generation.change(x), self.shape[0]
        )


def growth_of(generation: AbstractGeneration) -> Array:
    """The leading eigenvalue of F - V."""
    shape = generation.infected_rows, generation.shape[1]
    if shape[0] * shape[1] <= _LARGEST_DENSE_GROWTH:
        return spectral_bound(generation.as_matrix(generation.change, shape[0]))
    return _growth(generation)


def _slope_between_vectors(generation: AbstractGeneration) -> Callable[[AbstractGeneration], Array]:
    ones = jnp.ones((generation.infected_rows, generation.shape[1]))
    # Short enough to keep every entry positive, and the fastest growth within range.
    fastest = generation.fastest_exit() + jnp.max(jnp.abs(generation.change(ones)))
    right, left = _vectors(_Growing(generation, jax.lax.stop_gradient(1 / fastest)))
    return lambda own: left @ own.change(right.reshape(ones.shape)).ravel()


@eqx.filter_custom_jvp
def _growth(generation: AbstractGeneration) -> Array:
    return _slope_between_vectors(generation)(generation)


@_growth.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    return eqx.filter_jvp(_slope_between_vectors(*primals), primals, tangents)
