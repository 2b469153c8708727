"""NumPyro's No-U-Turn tree, compiled once and called from a thread for each core.

Warm-up starts from the curvature at the mode, and then pools what all chains have seen. That
needs far fewer draws than learning a dense mass matrix in each chain from nothing.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import hmc_util

from .coordinates import best_bend, rebent
from .density import Density
from .journal import Journal, Piece
from .leapfrog import DIVERGENCE, Trail, splitting
from .programs import Program, potential, with_bend

_CHUNK = 100
STATS = ("lp", "energy", "acceptance_rate", "step_size", "n_steps", "diverging", "failed_solve")
# The shares of the warm-up after which the coordinates and the mass matrix are chosen anew.
_WINDOWS = (0.1, 0.3, 0.7)


def transitions(
    density: Density, chain: Piece, covariance: Array, root: Array, count: Array, goal: Array
) -> tuple[dict[str, Any], Array]:
    """Up to `_CHUNK` draws. The step size adapts toward the acceptance `goal` if that is above 0.

    Each row returned holds a point, its gradient and the `STATS`.
    """
    leapfrog = splitting(Program(potential, density), covariance)
    kinetic = hmc_util.euclidean_kinetic_energy
    _, adapt = hmc_util.dual_averaging()

    def draw(i: Array, carry: Any) -> Any:
        chain, rows = carry
        key, kick, grow = jax.random.split(chain["key"], 3)
        r = root @ jax.random.normal(kick, chain["point"].shape)
        step = jnp.exp(jnp.where(goal > 0, chain["tuning"][0], chain["tuning"][1]))
        trail = Trail(chain["energy"], chain["gradient"], jnp.asarray(0), jnp.asarray(False))
        state = hmc_util.IntegratorState(chain["point"], r, chain["energy"], trail)
        depth = (jnp.where(step > 0, 10, 1), 10)
        tree = hmc_util.build_tree(
            leapfrog, kinetic, state, covariance, step, grow, DIVERGENCE, depth
        )
        accepted = tree.sum_accept_probs / tree.num_proposals
        # A failed solve ends its trajectory, so its NaN gradient is left at one of the two ends.
        left, right, gradient = tree.z_left_grad, tree.z_right_grad, tree.z_proposal_grad.gradient
        failed = jnp.isnan(left.gradient[0] + right.gradient[0])
        diverged = tree.diverging & ~(left.one_way | right.one_way)
        steps = left.evaluations + right.evaluations
        tuned = jnp.stack(adapt(goal - accepted, tuple(chain["tuning"])))
        stats = (-tree.z_proposal_pe, tree.z_proposal_energy, accepted, step, steps)
        row = [tree.z_proposal, gradient, jnp.array([*stats, diverged, failed])]
        return {
            "key": key,
            "point": tree.z_proposal,
            "energy": tree.z_proposal_pe,
            "gradient": gradient,
            "tuning": jnp.where(goal > 0, tuned, chain["tuning"]),
        }, rows.at[i].set(jnp.concatenate(row))

    rows = jnp.zeros((_CHUNK, 2 * len(covariance) + len(STATS)))
    return jax.lax.fori_loop(0, count, draw, (chain, rows))


def _tuning(step: float) -> np.ndarray:
    return np.array([np.log(step), np.log(step), 0, 0, np.log(2 * step)])


def new_chain(point: np.ndarray, energy: float, gradient: np.ndarray, seed: Any) -> Piece:
    key = np.random.SeedSequence(seed).generate_state(2)
    state = {"point": point, "energy": np.asarray(energy), "gradient": gradient}
    return {"key": key, "tuning": _tuning(0.3), **state}


def example_arguments(size: int) -> tuple[Any, ...]:
    chain = new_chain(np.zeros(size), 0.0, np.zeros(size), 0)
    return chain, np.eye(size), np.eye(size), np.asarray(0), np.asarray(0.0)


def as_potential(program: Program, size: int) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """The potential and its gradient out of the sampler itself, which saves compiling them twice.

    A step of length 0 from an absurdly high energy evaluates the point and is always accepted.
    """
    chain, *rest = example_arguments(size)
    chain |= {"energy": np.asarray(1e30), "tuning": np.full(5, -np.inf)}
    chain, rest = jax.device_put((chain, [*rest[:2], np.asarray(1), rest[3]]))

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        after, _ = program(chain | {"point": point}, *rest)
        energy, gradient = float(np.asarray(after["energy"])), np.asarray(after["gradient"])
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
    density: Density, chains: list[Piece], covariance: np.ndarray, rows: np.ndarray
) -> tuple[Density, np.ndarray]:
    """Move the chains to the coordinates that suit these draws; the covariance there."""
    size, blocks, bend = len(covariance), density._blocks, np.asarray(density._bend)
    before = rows[..., : 2 * size].reshape(*rows.shape[:2], 2, size)
    better = best_bend(before, blocks, bend)
    after, density = rebent(before, blocks, bend, better), with_bend(density, better)
    evaluate = as_potential(Program(transitions, density), size)
    for chain, point in zip(chains, after[:, -1, 0], strict=True):
        energy, gradient = evaluate(point)
        chain |= {"point": point, "energy": np.asarray(energy), "gradient": gradient}
    old, new = (x[:, :, 0].std(axis=(0, 1)) + 1e-100 for x in (before, after))
    return density, _learn(covariance * np.outer(new / old, new / old), after)


def sample(
    density: Density,
    chains: list[Piece],
    covariance: np.ndarray,
    *,
    warmup: int,
    draws: int,
    goal: float,
    threads: int,
    journal: Journal,
    name: str,
    advance: Callable[[int], None],
) -> tuple[Density, np.ndarray, dict[str, np.ndarray]]:
    """The density in the coordinates chosen, points (chain, draw, coordinate) and statistics."""
    stop, size = threading.Event(), len(covariance)

    def chunk(chain: Piece, metric: tuple[Any, Any], count: int, goal: float) -> Piece:
        chain, rows = jax.device_get(program(chain, *metric, np.asarray(count), np.asarray(goal)))
        return {**chain, "rows": rows[:count]}

    def run(index: int, first: int, last: int, metric: tuple[Any, Any]) -> np.ndarray:
        rows, count = [np.zeros((0, 2 * size + len(STATS)))], 10
        while first < last and not stop.is_set():
            began, adapting = time.monotonic(), goal if first < warmup else 0.0
            compute = partial(chunk, chains[index], metric, min(count, last - first), adapting)
            chains[index] = dict(journal.recall(f"{name}/chain {index}/{first}", compute))
            rows.append(chains[index].pop("rows"))
            first += len(rows[-1])
            advance(len(rows[-1]))
            # Chunks stay short, so that a slow fit still saves often. Draws do not depend on them.
            count = min(_CHUNK, 3 * count) if time.monotonic() - began < 1 else max(1, count // 2)
        return np.concatenate(rows)

    edges = [0, *(round(share * warmup) for share in _WINDOWS), warmup, warmup + draws]
    with ThreadPoolExecutor(threads) as pool:
        try:
            for first, last in zip(edges, edges[1:], strict=False):
                program = Program(transitions, density)
                metric = (covariance, np.linalg.inv(np.linalg.cholesky(covariance)).T)
                work = partial(run, first=first, last=last, metric=metric)
                rows = np.array(list(pool.map(work, range(len(chains)))))
                step = float(np.exp(np.mean([chain["tuning"][1] for chain in chains])))
                if last <= warmup:  # Chains share one step size, which is steadier than each's own.
                    chains[:] = [{**chain, "tuning": _tuning(step)} for chain in chains]
                if last < warmup and last - first > 2:
                    density, covariance = _straighten(density, chains, covariance, rows)
        finally:
            stop.set()
    stats = dict(zip(STATS, np.moveaxis(rows[..., 2 * size :], -1, 0), strict=True))
    return density, rows[..., :size], stats
