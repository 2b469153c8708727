"""The unbounded coordinates in which a bounded parameter is sampled.

Data often fix only a sum or a product of parameters. In the usual logit or logarithm such a ridge
is curved, and NUTS crawls along it. Two numbers, the `transform` of a coordinate, straighten it:

- a knee above 1 makes it nearly the logarithm until close to the upper bound, which suits products;
- a wall above 0 makes it nearly the value itself, except within 1 / wall of a bound, which suits sums.

Every transform gives the same posterior. Warm-up chooses the one in which that looks most normal.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..core.arrays import AnyArray

_NO_WALL = 1e-30
_KNEES = (1, 2, 4, 8)
_WALLS = (2, 4, 8)  # per standard deviation of the draws


class Block(NamedTuple):
    """The coordinates of one prior. They are transformed alike."""

    where: slice
    capped: bool  # whether it has two bounds


def plain_transform(size: int) -> np.ndarray:
    """(knee and wall, coordinate) for the plain logit or logarithm."""
    return np.array([np.ones(size), np.full(size, _NO_WALL)])


def _log_sigmoid(x: AnyArray, xp: ModuleType) -> AnyArray:
    return -xp.logaddexp(0, -x)


def _log_expm1(x: AnyArray, xp: ModuleType) -> AnyArray:
    return x + xp.log(-xp.expm1(-x))


def to_distance(
    u: AnyArray, transform: AnyArray, capped: bool, xp: ModuleType = np
) -> tuple[AnyArray, AnyArray]:
    """The distance from the bound, as a share of the range if `capped`, and its log derivative."""
    knee, wall = transform
    level, slope = u, 0
    if capped:
        level = _log_sigmoid(knee * u, xp)
        level, slope = level / knee, level - knee * u
    level = level + (_log_expm1(wall, xp) if capped else xp.log(wall))
    distance = xp.logaddexp(0, level)
    return distance / wall, slope + level - distance - xp.log(wall)


def from_distance(
    distance: AnyArray, transform: AnyArray, capped: bool, xp: ModuleType = np
) -> AnyArray:
    knee, wall = transform
    level = _log_expm1(wall * xp.maximum(distance, 1e-250), xp)
    if not capped:
        return level - xp.log(wall)
    level = xp.minimum(level - _log_expm1(wall, xp), -1e-15)
    return level - xp.log(-xp.expm1(knee * level)) / knee


def _retransformed(
    u: AnyArray, gradient: AnyArray, old: AnyArray, new: AnyArray, capped: bool
) -> tuple[AnyArray, AnyArray]:
    """Points of one block, and the potential's gradients there, under another transform."""

    def curvature(u: AnyArray, transform: AnyArray) -> AnyArray:
        ahead, behind = (to_distance(u + step, transform, capped)[1] for step in (1e-5, -1e-5))
        return (ahead - behind) / 2e-5

    distance, slope = to_distance(u, old, capped)
    v = from_distance(distance, new, capped)
    stretch = np.exp(to_distance(v, new, capped)[1] - slope)
    return v, (gradient + curvature(u, old)) * stretch - curvature(v, new)


def retransformed(
    rows: np.ndarray, blocks: Sequence[Block], old: AnyArray, new: AnyArray
) -> np.ndarray:
    """Rows of (point, gradient), from one transform to another."""
    moved = rows.copy()
    for where, capped in blocks:
        moved[..., 0, where], moved[..., 1, where] = _retransformed(
            rows[..., 0, where], rows[..., 1, where], old[:, where], new[:, where], capped
        )
    return moved


def _roughness(rows: np.ndarray) -> float:
    """The Fisher divergence from the best normal, up to constants. For a normal it is the size."""
    centered = (rows - rows.mean(axis=1, keepdims=True)).reshape(-1, *rows.shape[2:])
    if not np.isfinite(centered).all():
        return np.inf
    roots = [np.asarray(np.linalg.qr(centered[:, i], mode="r")) for i in (0, 1)]
    return float(np.linalg.norm(roots[0] @ roots[1].T, "nuc")) / len(centered)


def best_transform(rows: np.ndarray, blocks: Sequence[Block], transform: np.ndarray) -> np.ndarray:
    """The transform that suits (chain, draw, point and gradient, coordinate), drawn under `transform`."""
    if rows.shape[0] * rows.shape[1] < 4 * rows.shape[-1]:
        return transform
    spread = np.ones(rows.shape[-1])
    for where, capped in blocks:
        distance, _ = to_distance(rows[:, :, 0, where], transform[:, where], capped)
        spread[where] = np.maximum(distance.std(axis=(0, 1)), 1e-4 * distance.mean(axis=(0, 1)))
    plain = plain_transform(len(spread))
    options = [plain * [[knee], [1]] for knee in _KNEES]
    options += [np.array([plain[0], wall / spread]) for wall in _WALLS]
    best, moved, least = transform.copy(), rows, _roughness(rows)
    # A ridge between two priors straightens only if both change, so all move together first.
    for some in [blocks, *([block] for block in blocks if len(blocks) > 1)]:
        for option in options:
            with np.errstate(all="ignore"):
                trial = retransformed(moved, some, best, option)
            if (found := _roughness(trial)) < least:
                moved, least = trial, found
                for where, _ in some:
                    best[:, where] = option[:, where]
    return best
