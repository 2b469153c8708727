import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy import signal, special

from diffmix.core.compiled import Compiled
from diffmix.sampling import diagnostics, nuts
from diffmix.sampling.checkpoint import Checkpoint
from diffmix.sampling.coordinates import (
    Block,
    best_transform,
    from_distance,
    plain_transform,
    retransformed,
    to_distance,
)
from diffmix.sampling.diagnostics import convergence, falls_just_short

pytestmark = pytest.mark.computes
DISTANCES = np.array([1e-12, 1e-3, 0.3, 0.9, 1 - 1e-9])


@pytest.mark.parametrize("capped", [True, False])
@pytest.mark.parametrize("transform", [(1, 1e-30), (8, 1e-30), (1, 30.0), (1, 1e5)])
def test_a_transform_is_one_to_one_and_knows_its_derivative(transform, capped):
    u = from_distance(DISTANCES, transform, capped)
    distance, slope = to_distance(u, transform, capped)
    assert_allclose(distance, DISTANCES, rtol=1e-10)
    exact = jax.vmap(jax.grad(lambda u: to_distance(u, transform, capped, jnp)[0]))(u)
    assert_allclose(np.exp(slope), exact, rtol=1e-6)


def test_the_plain_coordinates_are_the_logit_and_the_logarithm():
    u = np.linspace(-30, 30, 7)
    assert_allclose(to_distance(u, plain_transform(7), True)[0], special.expit(u), rtol=1e-12)
    assert_allclose(to_distance(u, plain_transform(7), False)[0], np.exp(u), rtol=1e-12)


@pytest.mark.parametrize("ridge", ["sum", "product"])
def test_the_bend_chosen_straightens_the_ridge(ridge):
    center, covariance = np.array([0.3, 0.3]), 0.004 * np.array([[1, -0.999], [-0.999, 1]])
    if ridge == "product":
        center, covariance = np.log(center), 20 * covariance
    draws = np.random.default_rng(0).multivariate_normal(center, covariance, 400)
    draws = np.exp(draws) if ridge == "product" else draws

    def rows(transform):
        def potential(u):
            x, slope = to_distance(u, transform, True, jnp)
            y, stretch = (jnp.log(x), jnp.log(x).sum()) if ridge == "product" else (x, 0)
            return (
                (y - center) @ np.linalg.inv(covariance) @ (y - center) / 2 + stretch - slope.sum()
            )

        u = from_distance(draws, transform, True)
        return np.stack([u, jax.vmap(jax.grad(potential))(u)], axis=1)[None]

    blocks, plain = [Block(slice(0, 1), True), Block(slice(1, 2), True)], plain_transform(2)
    transform = best_transform(rows(plain), blocks, plain)
    assert (transform[0] > 1).all() if ridge == "product" else (transform[1] > 1).all()
    assert (
        np.corrcoef(rows(transform)[0, :, 0].T)[0, 1]
        < -0.998
        < np.corrcoef(rows(plain)[0, :, 0].T)[0, 1]
    )
    assert_allclose(
        retransformed(rows(plain), blocks, plain, transform), rows(transform), rtol=1e-5, atol=1e-6
    )


class Funnel(eqx.Module):
    """v is normal with a deviation of 2, and x with one of exp(v / 2)."""

    def log_prob(self, u):
        return -(u[0] ** 2) / 8 - u[1] ** 2 * jnp.exp(-u[0]) / 2 - u[0] / 2


def test_steps_that_split_sample_the_neck_of_a_funnel_exactly():
    # At a step of 0.5 plain leapfrog is unstable below v = -2.8, where 8% of the mass lies.
    compiled, (chain, metric, *_) = Compiled(nuts.transitions, Funnel()), nuts.example_arguments(2)
    chain, parts = chain._replace(gradient=np.array([0.5, 0]), tuning=nuts.tuning_at(0.5)), []
    for _ in range(2000):
        chain, more = compiled(chain, metric, np.asarray(100), np.asarray(0.0))
        parts.append(more)
    draws = nuts.Draws(*map(np.concatenate, zip(*parts, strict=True)))
    v, x = draws.points.T
    scaled = x * np.exp(-v / 2)
    for values, truth in [(v, 0), (v**2, 4), (v < -4, special.ndtr(-2)), (scaled**2, 1)]:
        assert abs(values.mean() - truth) < 4 * array_stats.mcse(values[None].astype(float))
    assert draws.named_stats().diverging.mean() < 0.002


class EightSchools(eqx.Module):
    """Rubin's example in its centered form, whose funnel no sampler of this kind gets through."""

    transform: np.ndarray
    blocks = ()

    def with_transform(self, transform):
        return self

    def log_prob(self, u):
        effects, errors = (
            np.array([28, 8, -3, 7, -1, 1, 18, 12]),
            np.array([15, 10, 16, 11, 9, 11, 10, 18]),
        )
        mean, log_spread, own = u[0], u[1], u[2:]
        prior = -((mean / 5) ** 2) / 2 - jnp.log1p(jnp.exp(2 * log_spread) / 25) + log_spread
        pooled = -jnp.sum(((own - mean) * jnp.exp(-log_spread)) ** 2) / 2 - 8 * log_spread
        return prior + pooled - jnp.sum(((effects - own) / errors) ** 2) / 2


@pytest.mark.slow
def test_the_centered_eight_schools_are_not_called_converged():
    density, start = EightSchools(plain_transform(10)), np.ones(10)
    chains = [nuts.new_chain(start, *nuts.as_potential(density, 10)(start), i) for i in range(4)]
    options = {"goal": 0.9, "threads": 2, "checkpoint": Checkpoint(), "advance": lambda _: None}
    _, draws = nuts.sample(density, chains, np.eye(10), warmup=400, draws=8000, **options)
    stats = draws.named_stats()._asdict()
    facts = {"method": "nuts", "draws": 32000, "modes": 1, "failed_solves": 0}
    facts |= {"divergences": stats["diverging"].sum(), **diagnostics.trajectory_facts(stats)}
    assert_allclose(facts["min_e_bfmi"], array_stats.bfmi(stats["energy"]).min(), rtol=1e-3)
    summary = pd.DataFrame(diagnostics.convergence(np.moveaxis(draws.points, -1, 0)))
    assert any("E-BFMI" in problem for problem in diagnostics.problems(summary, facts))


def test_a_warp_straightens_a_banana_and_leaves_a_normal_alone():
    from diffmix.sampling.warping import best_warp

    long, short = np.random.default_rng(0).normal(size=(2, 4, 100))
    mixing = np.array([[1, 0.9, 1.1], [0.05, -0.05, 0], [0, 0.03, -0.03]])
    third = np.random.default_rng(1).normal(size=(4, 100))
    plain = np.stack([long, short, third], axis=-1)
    assert not best_warp(plain @ mixing, plain @ np.linalg.inv(mixing).T).shifts.any()
    points = np.stack([long, short + 2 * long**2, third], axis=-1) @ mixing
    slopes = np.stack([long - 4 * long * short, short, third], axis=-1) @ np.linalg.inv(mixing).T
    warp = best_warp(points, slopes)
    straight, pulled = warp.to_straight(points, slopes)
    np.testing.assert_allclose(warp.to_plain(straight, pulled), (points, slopes), atol=1e-9)
    # The raw short axis has a variance of 9, of which 1 is not the bend's.
    assert np.linalg.det(np.cov(straight.reshape(-1, 3).T)) < 2 * np.linalg.det(mixing) ** 2


@pytest.mark.parametrize(("memory", "runs_on"), [(0, False), (0.88, True), (0.995, False)])
def test_chains_run_on_only_if_that_would_be_enough(memory, runs_on):
    """4,000 draws of an autoregression are worth 4,000 (1 - memory) / (1 + memory)."""
    noise = np.random.default_rng(0).normal(size=(2, 4, 1200))
    draws = signal.lfilter([1], [1, -memory], noise[:1])[..., 200:]
    calm = np.zeros((4, 1000))
    stats = {"diverging": calm, "one_way": calm, "energy": noise[1, :, 200:]}
    assert falls_just_short(draws, stats) == runs_on


def test_one_stay_in_a_tail_does_not_stop_chains_from_running_on():
    draws, energy = np.random.default_rng(0).normal(size=(2, 1, 4, 1000))
    draws[0, 0, 400:500] = -2 - abs(draws[0, 0, 400:500]) / 4
    calm = np.zeros((4, 1000))
    assert convergence(draws)["ess_tail"] < 400 / 3
    assert falls_just_short(draws, {"diverging": calm, "one_way": calm, "energy": energy[0]})
