"""The national model's log likelihood, written by hand in JAX for this one model.

Arrays are (sex, age, class and region). Two-sex mixing is a fixed matrix between two vectors. Given
the force, the resting state is a small solve for each group, swept along the ages, and the logarithm
of the force comes from Anderson's method, as does the transposed solve of its implicit gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

AGING, ONSET, CARE = 0.2, 60.0, 30.0
STEPS_A_YEAR, YEARS = 24, 10  # With 20 steps, onset makes Runge-Kutta unstable.
SHAPE = (2, 10, 10)


class Unknowns(NamedTuple):
    r0: Array
    clearance: Array
    symptomatic: Array  # by sex
    screening: Array  # by sex
    susceptibility: Array  # by age
    factor: Array
    dispersion: Array


def anderson(
    step: Callable[[Array], Array], start: Array, count: int = 25, memory: int = 6
) -> Array:
    def one(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        x, last_image, last_gap, images, gaps = carry
        image = step(x.reshape(start.shape)).ravel()
        gap = image - x
        images = images.at[k % memory].set((k > 0) * (image - last_image))
        gaps = gaps.at[k % memory].set((k > 0) * (gap - last_gap))
        normal = gaps @ gaps.T
        normal += jnp.diag(1e-12 * jnp.diag(normal) + 1e-40)
        weights = jnp.linalg.solve(normal, gaps @ gap)
        return (image - (k > 3) * weights @ images, image, gap, images, gaps), None

    flat, none = start.ravel(), jnp.zeros((memory, start.size))
    return jax.lax.scan(one, (flat, flat, flat, none, none), jnp.arange(count))[0][0].reshape(
        start.shape
    )


def log_likelihood_of(
    size: np.ndarray, contacts: np.ndarray, affinity: np.ndarray, counts: np.ndarray
) -> Callable[[Unknowns], Array]:
    """`counts` are (year, sex, age)."""
    size, contacts = size.reshape(SHAPE), contacts.reshape(2, -1)
    forth, back = affinity[:100, 100:], affinity[100:, :100]
    agreed, recruits = np.sqrt(forth * back.T), AGING * size[:, 0]
    agreed_back = np.ascontiguousarray(agreed.T)

    def met(living: Array, ill: Array) -> Array:
        offered = contacts * living.reshape(2, -1)
        scale = contacts / jnp.sqrt(jnp.stack([forth @ offered[1], back @ offered[0]]))
        ill = scale * ill.reshape(2, -1)
        return (scale * jnp.stack([agreed @ ill[1], agreed_back @ ill[0]])).reshape(SHAPE)

    def log_likelihood(p: Unknowns) -> Array:
        shown, screening = p.symptomatic[:, None], p.screening[:, None]
        susceptibility = p.susceptibility[None, :, None]

        def infectious(cases: Array) -> Array:
            """At rest, given the new cases of each group; Y + A, then all who are infected."""

            def age(before: Array, new: Array) -> tuple[Array, Array]:
                e = (new + AGING * before[0]) / (ONSET + AGING)
                y = (ONSET * shown * e + AGING * before[1]) / (CARE + AGING)
                a = (ONSET * (1 - shown) * e + AGING * before[2]) / (
                    screening + p.clearance + AGING
                )
                return jnp.stack([e, y, a]), y + a

            return jax.lax.scan(age, jnp.zeros((3, 2, 10)), cases.swapaxes(0, 1))[1].swapaxes(0, 1)

        def generation(cases: Array) -> Array:
            return size * susceptibility * met(size, infectious(cases))

        def leading(apply: Callable[[Array], Array]) -> Array:
            def power(x: Array) -> Array:
                x = apply(apply(x))  # Two generations return to the same sex.
                return x / x.sum(axis=(1, 2), keepdims=True)

            x = anderson(power, jnp.ones(SHAPE) / 100)
            return jax.lax.stop_gradient(x)

        right = leading(generation)
        left = leading(lambda x: jax.vjp(generation, right)[1](x)[0])
        beta = p.r0 / jnp.sqrt(
            jnp.vdot(left, generation(generation(right))) / jnp.vdot(left, right)
        )

        def resting(force: Array) -> Array:
            def age(before: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
                force, living = given
                # Each of E, Y and A is a constant plus a multiple of S, and they add up to `living`.
                e0, e1 = AGING * before[1] / (ONSET + AGING), force / (ONSET + AGING)
                out = screening + p.clearance + AGING
                y0, y1 = (
                    (ONSET * shown * e0 + AGING * before[2]) / (CARE + AGING),
                    ONSET * shown * e1 / (CARE + AGING),
                )
                a0, a1 = (
                    (ONSET * (1 - shown) * e0 + AGING * before[3]) / out,
                    ONSET * (1 - shown) * e1 / out,
                )
                s = (living - e0 - y0 - a0) / (1 + e1 + y1 + a1)
                return (jnp.stack([s, e0 + e1 * s, y0 + y1 * s, a0 + a1 * s]),) * 2

            by_age = (force.swapaxes(0, 1), size.swapaxes(0, 1))
            return jnp.moveaxis(jax.lax.scan(age, jnp.zeros((4, 2, 10)), by_age)[1], 0, 2)

        def again(level: Array) -> Array:
            _, _, y, a = resting(jnp.exp(level))
            return jnp.log(beta * susceptibility * met(size, y + a))

        def linear(apply: Callable[[Array], Array], b: Array) -> Array:
            return anderson(lambda x: x + apply(x) - b, -b)

        level = jax.lax.custom_root(
            lambda level: again(level) - level,
            jax.lax.stop_gradient(jnp.log(beta * met(size, 0.05 * size))),
            lambda gap, start: anderson(lambda x: gap(x) + x, start),
            lambda apply, b: jax.lax.custom_linear_solve(apply, b, linear, linear),
        )

        def field(time: Array, state: Array) -> Array:
            s, e, y, a, _ = state
            trend = 1 + (p.factor - 1) * jnp.clip((time - 1) / 8, 0, 1)
            new = beta * trend * susceptibility * met(s + e + y + a, y + a) * s
            found = CARE * y + screening[..., None] * a
            cleared, share = p.clearance * a, shown[..., None]
            flows = jnp.stack(
                [
                    found + cleared - new,
                    new - ONSET * e,
                    ONSET * share * e - CARE * y,
                    ONSET * (1 - share) * e - screening[..., None] * a - cleared,
                ]
            )
            entering = jnp.concatenate([recruits[None], jnp.zeros((3, 2, 10))])[:, :, None]
            aged = (
                jnp.concatenate([entering, AGING * state[:4, :, :-1]], axis=2) - AGING * state[:4]
            )
            return jnp.concatenate([flows + aged, found[None]])

        h = 1 / STEPS_A_YEAR

        @jax.checkpoint
        def step(state: Array, time: Array) -> tuple[Array, None]:
            k1 = field(time, state)
            k2 = field(time + h / 2, state + h / 2 * k1)
            k3 = field(time + h / 2, state + h / 2 * k2)
            k4 = field(time + h, state + h * k3)
            return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

        def year(state: Array, start: Array) -> tuple[Array, Array]:
            state, _ = jax.lax.scan(step, state.at[4].set(0), start + h * jnp.arange(STEPS_A_YEAR))
            return state, state[4].sum(axis=-1)

        start = jnp.concatenate([resting(jnp.exp(level)), jnp.zeros((1, *SHAPE))])
        mean, k = jax.lax.scan(year, start, jnp.arange(YEARS, dtype=float))[1], p.dispersion
        ways = gammaln(counts + k) - gammaln(k) - gammaln(counts + 1)
        return jnp.sum(ways + counts * jnp.log(mean / k) - (counts + k) * jnp.log1p(mean / k))

    return log_likelihood
