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

from .density import Density
from .journal import Journal, Piece
from .programs import Program, potential

_CHUNK = 100
STATS = ("lp", "energy", "acceptance_rate", "step_size", "n_steps", "diverging", "failed_solve")
# The shares of the warm-up after which the mass matrix is estimated anew.
_WINDOWS = (0.1, 0.3, 0.7)


def transitions(
    density: Density, chain: Piece, covariance: Array, root: Array, count: Array, goal: Array
) -> tuple[dict[str, Any], Array]:
    """Up to `_CHUNK` draws. The step size adapts toward the acceptance `goal` if that is above 0.

    Each row returned holds a point, its gradient and the `STATS`.
    """
    evaluate, kinetic = Program(potential, density), hmc_util.euclidean_kinetic_energy
    _, adapt = hmc_util.dual_averaging()

    def leapfrog(step: Array, _: Any, state: Any) -> Any:
        z, r, _, gradient = state
        r = r - step / 2 * gradient
        z = z + step * (covariance @ r)
        energy, gradient = evaluate(z)
        return hmc_util.IntegratorState(z, r - step / 2 * gradient, energy, gradient)

    def draw(i: Array, carry: Any) -> Any:
        chain, rows = carry
        key, kick, grow = jax.random.split(chain["key"], 3)
        r = root @ jax.random.normal(kick, chain["point"].shape)
        step = jnp.exp(jnp.where(goal > 0, chain["tuning"][0], chain["tuning"][1]))
        state = hmc_util.IntegratorState(chain["point"], r, chain["energy"], chain["gradient"])
        depth = (jnp.where(step > 0, 10, 1), 10)
        tree = hmc_util.build_tree(leapfrog, kinetic, state, covariance, step, grow, 1000, depth)
        accepted = tree.sum_accept_probs / tree.num_proposals
        # A failed solve ends its trajectory, so its NaN gradient is left at one of the two ends.
        failed = jnp.isnan(tree.z_left_grad[0] + tree.z_right_grad[0])
        tuned = jnp.stack(adapt(goal - accepted, tuple(chain["tuning"])))
        stats = (-tree.z_proposal_pe, tree.z_proposal_energy, accepted, step, tree.num_proposals)
        row = [tree.z_proposal, tree.z_proposal_grad, jnp.array([*stats, tree.diverging, failed])]
        return {
            "key": key,
            "point": tree.z_proposal,
            "energy": tree.z_proposal_pe,
            "gradient": tree.z_proposal_grad,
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
    centered = (rows - rows.mean(axis=1, keepdims=True)).reshape(-1, rows.shape[-1])
    points = np.linalg.solve(root, centered[:, :size].T)
    slopes = root.T @ centered[:, size : 2 * size].T
    spread, stiffness = (x @ x.T + (5 + size / 4) * np.eye(size) for x in (points, slopes))

    def raised(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

    half, inverse_half = raised(stiffness, 0.5), raised(stiffness, -0.5)
    blend = len(centered) * raised(half @ spread @ half / len(centered) ** 2, 0.75)
    mean = root @ inverse_half @ blend @ inverse_half @ root.T
    return (mean + mean.T) / 2


def sample(
    program: Program,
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
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Points (chain, draw, coordinate) and their statistics."""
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
                metric = (covariance, np.linalg.inv(np.linalg.cholesky(covariance)).T)
                work = partial(run, first=first, last=last, metric=metric)
                rows = np.array(list(pool.map(work, range(len(chains)))))
                step = float(np.exp(np.mean([chain["tuning"][1] for chain in chains])))
                if last <= warmup:  # Chains share one step size, which is steadier than each's own.
                    chains[:] = [{**chain, "tuning": _tuning(step)} for chain in chains]
                if last < warmup and last - first > 2:
                    covariance = _learn(covariance, rows)
        finally:
            stop.set()
    return rows[..., :size], dict(
        zip(STATS, np.moveaxis(rows[..., 2 * size :], -1, 0), strict=True)
    )
