"""NumPyro's No-U-Turn tree, compiled once and called from a thread for each core.

Warm-up starts from the curvature at the mode, and then pools what all chains have seen. That
needs far fewer draws than learning a dense mass matrix in each chain from nothing.
"""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import hmc_util

from ..core.arrays import AnyArray
from ..core.compiled import Compiled
from ..core.progress import Advance
from .checkpoint import Arrays, Checkpoint
from .coordinates import best_transform, retransformed
from .leapfrog import DIVERGENCE, Trail, splitting
from .target import LogDensity, Potential, potential
from .warping import Warp, best_warp

MAX_DEPTH = 10
_CHUNK = 100
_MOST_THINNING = 3
# The shares of the warm-up after which the coordinates and the mass matrix are chosen anew.
_WINDOWS = (0.1, 0.3, 0.7)
Density = TypeVar("Density", bound=LogDensity)


class Chain(NamedTuple):
    key: AnyArray
    point: AnyArray
    potential: AnyArray
    gradient: AnyArray
    tuning: AnyArray  # the state of NumPyro's dual averaging, which starts as in `tuning_at`


class Stats(NamedTuple):
    """What is noted of each draw, under ArviZ's names where it has one."""

    lp: AnyArray
    energy: AnyArray
    acceptance_rate: AnyArray
    step_size: AnyArray
    n_steps: AnyArray
    tree_depth: AnyArray
    reached_max_treedepth: AnyArray
    diverging: AnyArray
    failed_solve: AnyArray
    one_way: AnyArray  # whether the trajectory ended at a step that could not be retraced


class Draws(NamedTuple):
    points: AnyArray
    gradients: AnyArray
    stats: AnyArray  # along the last axis, the fields of `Stats`

    def named_stats(self) -> Stats:
        return Stats(*np.moveaxis(self.stats, -1, 0))


class Metric(NamedTuple):
    covariance: AnyArray
    root: AnyArray  # turns standard normal noise into a momentum
    warp: Warp  # The covariance, and the chains while they move, are in its straight coordinates.

    @staticmethod
    def of(covariance: np.ndarray, warp: Warp) -> "Metric":
        return Metric(covariance, np.linalg.inv(np.linalg.cholesky(covariance)).T, warp)


def transitions(
    density: LogDensity, chain: Chain, metric: Metric, count: Array, goal: Array
) -> tuple[Chain, Draws]:
    """Up to `_CHUNK` draws. The step size adapts toward the acceptance `goal` if that is above 0."""
    plain, warp = Compiled(potential, density), metric.warp

    def evaluate(point: Array) -> tuple[Array, Array]:
        energy, gradient = plain(point + warp.shift(point))
        return energy, gradient + warp.pull(point, gradient)

    leapfrog = splitting(evaluate, metric.covariance)
    kinetic = hmc_util.euclidean_kinetic_energy
    _, adapt = hmc_util.dual_averaging()

    def draw(i: Array, carry: tuple[Chain, Draws]) -> tuple[Chain, Draws]:
        chain, draws = carry
        key, kick, grow = jax.random.split(chain.key, 3)
        momentum = metric.root @ jax.random.normal(kick, chain.point.shape)
        log_step, mean_log_step = chain.tuning[:2]
        step = jnp.exp(jnp.where(goal > 0, log_step, mean_log_step))
        trail = Trail(chain.potential, chain.gradient, jnp.asarray(0), jnp.asarray(False))
        state = hmc_util.IntegratorState(chain.point, momentum, chain.potential, trail)
        depth = (jnp.where(step > 0, MAX_DEPTH, 1), MAX_DEPTH)
        tree = hmc_util.build_tree(
            leapfrog, kinetic, state, metric.covariance, step, grow, DIVERGENCE, depth
        )
        left, right, gradient = tree.z_left_grad, tree.z_right_grad, tree.z_proposal_grad.gradient
        one_way = left.one_way | right.one_way
        stats = Stats(
            lp=-tree.z_proposal_pe,
            energy=tree.z_proposal_energy,
            acceptance_rate=tree.sum_accept_probs / tree.num_proposals,
            step_size=step,
            n_steps=left.evaluations + right.evaluations,
            tree_depth=tree.depth,
            reached_max_treedepth=(tree.depth >= MAX_DEPTH) & ~tree.turning,
            diverging=tree.diverging & ~one_way,
            # A failed solve ends its trajectory, so its NaN gradient is left at one of the ends.
            failed_solve=jnp.isnan(left.gradient[0] + right.gradient[0]),
            one_way=one_way,
        )
        tuned = jnp.stack(adapt(goal - stats.acceptance_rate, tuple(chain.tuning)))
        tuning = jnp.where(goal > 0, tuned, chain.tuning)
        row = Draws(tree.z_proposal, gradient, jnp.array(stats, gradient.dtype))
        draws = jax.tree.map(lambda rows, new: rows.at[i].set(new), draws, row)
        return Chain(key, tree.z_proposal, tree.z_proposal_pe, gradient, tuning), draws

    size = len(chain.point)
    empty = Draws(*(jnp.zeros((_CHUNK, width)) for width in (size, size, len(Stats._fields))))
    return jax.lax.fori_loop(0, count, draw, (chain, empty))


def transitions_together(
    density: LogDensity, chains: Chain, metric: Metric, count: Array, goal: Array
) -> tuple[Chain, Draws]:
    """The same for all chains at once, as suits a GPU. Draws are by (draw, chain)."""
    return jax.vmap(lambda x: transitions(density, x, metric, count, goal), out_axes=(0, 1))(chains)


def tuning_at(step: float) -> np.ndarray:
    """The log step, its running mean, the mean error, the count, and the log step it leans to."""
    return np.array([np.log(step), np.log(step), 0, 0, np.log(2 * step)])


def new_chain(
    point: np.ndarray, energy: float, gradient: np.ndarray, seed: int | Sequence[int]
) -> Chain:
    key = np.random.SeedSequence(seed).generate_state(2)
    return Chain(key, point, np.asarray(energy), gradient, tuning_at(0.3))


class Arguments(NamedTuple):
    """Those of `transitions`, after the density."""

    chain: Chain
    metric: Metric
    transitions: np.ndarray
    goal: np.ndarray


def example_arguments(size: int) -> Arguments:
    chain = new_chain(np.zeros(size), 0.0, np.zeros(size), 0)
    return Arguments(
        chain, Metric.of(np.eye(size), Warp.none(size)), np.asarray(0), np.asarray(0.0)
    )


def as_potential(density: LogDensity, size: int) -> Potential:
    """The potential and its gradient out of the sampler itself, which saves compiling them twice.

    A step of length 0 from an absurdly high energy evaluates the point and is always accepted.
    """
    compiled = Compiled(transitions, density)
    chain, metric, _, goal = example_arguments(size)
    chain = chain._replace(potential=np.asarray(1e30), tuning=np.full(5, -np.inf))
    chain, metric, once, goal = jax.device_put((chain, metric, np.asarray(1), goal))

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        after, _ = compiled(chain._replace(point=point), metric, once, goal)
        energy, gradient = float(np.asarray(after.potential)), np.asarray(after.gradient)
        return (energy, gradient) if energy < 1e29 else (np.inf, gradient * np.nan)

    return evaluate


def _learn(covariance: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A geometric mean of the draws' covariance and the inverse covariance of their gradients.

    The gradients steady an estimate from few draws. The draws get three quarters of the weight,
    because on a curved ridge the gradients alone would make the long direction far too short.
    """
    size, root = len(covariance), np.linalg.cholesky(covariance)
    centered = (rows - rows.mean(axis=1, keepdims=True)).reshape(-1, 2, size)
    points, slopes = np.linalg.solve(root, centered[:, 0].T), root.T @ centered[:, 1].T
    spread, stiffness = (x @ x.T + (5 + size / 4) * np.eye(size) for x in (points, slopes))

    def raised(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

    half, inverse_half = raised(stiffness, 0.5), raised(stiffness, -0.5)
    blend = len(centered) * raised(half @ spread @ half / len(centered) ** 2, 0.75)
    mean = root @ inverse_half @ blend @ inverse_half @ root.T
    return (mean + mean.T) / 2


def _straighten(
    density: Density, chains: list[Chain], metric: Metric, draws: Draws
) -> tuple[Density, list[Chain], Metric]:
    """The density, the chains and the metric, in the coordinates that suit these plain draws."""
    blocks, transform = density.blocks, np.asarray(density.transform)
    before = np.stack([draws.points, draws.gradients], axis=2)
    better = best_transform(before, blocks, transform)
    after, density = (
        retransformed(before, blocks, transform, better),
        density.with_transform(better),
    )
    warp = best_warp(after[:, :, 0], after[:, :, 1])
    evaluate, moved = as_potential(density, len(metric.covariance)), []
    for chain, point in zip(chains, after[:, -1, 0], strict=True):
        energy, gradient = evaluate(point)
        point, gradient = warp.to_straight(point, gradient)
        moved.append(chain._replace(point=point, potential=np.asarray(energy), gradient=gradient))
    old, new = (x[:, :, 0].std(axis=(0, 1)) + 1e-100 for x in (before, after))
    straight = np.stack(warp.to_straight(after[:, :, 0], after[:, :, 1]), axis=2)
    covariance = _learn(metric.covariance * np.outer(new / old, new / old), straight)
    return density, moved, Metric.of(covariance, warp)


def sample(
    density: Density,
    chains: list[Chain],
    covariance: np.ndarray,
    *,
    warmup: int,
    draws: int,
    goal: float,
    threads: int | None,
    checkpoint: Checkpoint,
    advance: Advance,
    wants_more: Callable[[Density, Draws], bool] = lambda *_: False,
) -> tuple[Density, Draws]:
    """The density in the coordinates chosen, and the draws by (chain, draw).

    While `wants_more`, the chains run on for as many draws again, and are thinned to `draws`.
    With no `threads`, the chains advance together in one program.
    """
    stop = threading.Event()

    def chunk(chain: Chain, count: int, goal: float) -> Arrays:
        chain, found = jax.device_get(compiled(chain, metric, np.asarray(count), np.asarray(goal)))
        return chain._asdict() | {name: rows[:count] for name, rows in found._asdict().items()}

    def run(name: object, chain: Chain, first: int, last: int) -> tuple[Chain, Draws]:
        parts, count = [], 10
        while first < last and not stop.is_set():
            began, adapting = time.monotonic(), goal if first < warmup else 0.0
            compute = partial(chunk, chain, min(count, last - first), adapting)
            saved = checkpoint.recall(f"chain {name}/{first}", compute)
            chain = Chain(*(saved[field] for field in Chain._fields))
            parts.append(Draws(*(saved[field] for field in Draws._fields)))
            first += len(parts[-1].points)
            advance(parts[-1].points[..., 0].size)
            # Chunks stay short, so that a slow fit still saves often. Draws do not depend on them.
            count = min(_CHUNK, 3 * count) if time.monotonic() - began < 1 else max(1, count // 2)
        return chain, Draws(*map(np.concatenate, zip(*parts, strict=True)))

    def window(first: int, last: int) -> Draws:
        if threads:
            ends = pool.map(partial(run, first=first, last=last), range(len(chains)), chains)
            chains[:], each = zip(*ends, strict=True)
            points, gradients, stats = map(np.array, zip(*each, strict=True))
        else:
            after, found = run("all", Chain(*map(np.array, zip(*chains, strict=True))), first, last)
            chains[:] = [Chain(*fields) for fields in zip(*after, strict=True)]
            points, gradients, stats = (np.swapaxes(x, 0, 1) for x in found)
        return Draws(*metric.warp.to_plain(points, gradients), stats)

    edges = [0, *(round(share * warmup) for share in _WINDOWS), warmup]
    metric = Metric.of(covariance, Warp.none(len(covariance)))
    with ThreadPoolExecutor(threads or 1) as pool:
        try:
            for first, last in zip(edges, edges[1:], strict=False):
                compiled = Compiled(transitions if threads else transitions_together, density)
                found = window(first, last)
                # Chains share one step size, which is steadier than each's own.
                step = float(np.exp(np.mean([chain.tuning[1] for chain in chains])))
                chains = [chain._replace(tuning=tuning_at(step)) for chain in chains]
                if last < warmup and last - first > 2:
                    density, chains, metric = _straighten(density, chains, metric, found)
            found = every = window(warmup, warmup + draws)
            for thinning in range(2, _MOST_THINNING + 1):
                if not wants_more(density, found):
                    break
                more = window(warmup + (thinning - 1) * draws, warmup + thinning * draws)
                every = Draws(*(np.concatenate(x, axis=1) for x in zip(every, more, strict=True)))
                found = _thinned(every, thinning)
        finally:
            stop.set()
    return density, found


def _thinned(draws: Draws, thinning: int) -> Draws:
    """Every so many draws. Each answers for the steps, and the mishaps, of those left out."""
    chains, _, width = draws.stats.shape
    stats = Stats(*np.moveaxis(draws.stats.reshape(chains, -1, thinning, width), -1, 0))
    kept = Stats(*(x[..., -1] for x in stats))._replace(
        n_steps=stats.n_steps.sum(axis=-1),
        diverging=stats.diverging.max(axis=-1),
        failed_solve=stats.failed_solve.max(axis=-1),
    )
    every = slice(thinning - 1, None, thinning)
    return Draws(draws.points[:, every], draws.gradients[:, every], np.stack(kept, axis=-1))
