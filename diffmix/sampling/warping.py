"""Straightening a curved ridge, so that one mass matrix suits all of it.

The posterior's long axes are left as they are. Its short ones are shifted by a quadratic in the
long ones. That keeps volumes and has an exact inverse, so it changes the speed and not the answer.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from ..core.arrays import AnyArray

_MOST_AXES = 8
# A warp that mends only part of a ridge makes its tails harder, so it must mend most of it.
_MOST_LEFT, _LEAST_GAIN = 0.5, 0.5
_DRAWS_PER_TERM = 3


class Warp(NamedTuple):
    """plain = straight + shift(straight), where no shift moves a point along the `axes`."""

    center: AnyArray
    axes: AnyArray  # (axis, coordinate)
    shifts: AnyArray  # (axis, axis, coordinate), symmetric in the axes

    @staticmethod
    def none(size: int) -> "Warp":
        count = min(size, _MOST_AXES)
        return Warp(np.zeros(size), np.zeros((count, size)), np.zeros((count, count, size)))

    def _bends(self, point: AnyArray) -> tuple[AnyArray, AnyArray]:
        along = (point - self.center) @ self.axes.T
        return along, (along[..., :, None, None] * self.shifts).sum(axis=-3)

    def shift(self, point: AnyArray) -> AnyArray:
        """It is the same at a straight point and at its plain one."""
        along, bends = self._bends(point)
        return (along[..., None] * bends).sum(axis=-2)

    def pull(self, point: AnyArray, gradient: AnyArray) -> AnyArray:
        """What the shift adds to a plain gradient, to make it a straight one."""
        return 2 * (self._bends(point)[1] * gradient[..., None, :]).sum(axis=-1) @ self.axes

    def to_straight(self, point: AnyArray, gradient: AnyArray) -> tuple[AnyArray, AnyArray]:
        return point - self.shift(point), gradient + self.pull(point, gradient)

    def to_plain(self, point: AnyArray, gradient: AnyArray) -> tuple[AnyArray, AnyArray]:
        return point + self.shift(point), gradient - self.pull(point, gradient)


def _fitted(points: np.ndarray, gradients: np.ndarray, count: int, used: np.ndarray) -> Warp:
    """The warp along `count` axes, by least squares over the `used` draws.

    Across a normal ridge, the gradient tells how far a draw lies from the ridge's floor. With the
    gradients among the regressors, the floor is found from few draws.
    """
    center, scale = points.mean(axis=0), points.std(axis=0)
    variances, vectors = np.linalg.eigh(np.corrcoef(points.T))
    long, short = vectors[:, -count:] / np.sqrt(variances[-count:]), vectors[:, :-count]
    along, across = (((points - center) / scale) @ basis for basis in (long, short))
    first, second = np.triu_indices(count)
    terms, slopes = along[:, first] * along[:, second], (gradients * scale) @ short
    design = np.column_stack([terms, along, slopes / slopes.std(axis=0), np.ones(len(points))])[
        used
    ]
    weights = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ across[used])
    warp = Warp.none(len(center))
    warp.axes[:count] = long.T / scale
    warp.shifts[first, second] = weights[: len(first)] @ short.T * scale / 2
    return Warp(center, warp.axes, warp.shifts + warp.shifts.swapaxes(0, 1))


def _abnormality(points: np.ndarray, gradients: np.ndarray) -> float:
    """It is 0 for a normal distribution, whose gradients have the inverse of its covariance."""
    spread, stiffness = (np.linalg.slogdet(np.cov(x.T))[1] for x in (points, gradients))
    together = np.cov(points.T, gradients.T)[: points.shape[1], points.shape[1] :]
    return float(spread + stiffness - 2 * np.linalg.slogdet(together)[1])


def best_warp(points: np.ndarray, gradients: np.ndarray) -> Warp:
    """From draws by (chain, draw, coordinate). It is none unless it helps on draws held out."""
    size = points.shape[-1]
    points, gradients = points.reshape(-1, size), gradients.reshape(-1, size)
    fold = np.arange(len(points)) * 4 // len(points)
    best = Warp.none(size)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        plain = _abnormality(points, gradients) if size > 1 else 0.0
        least = min(_MOST_LEFT * plain, plain - _LEAST_GAIN)
        for count in range(1, min(size - 1, _MOST_AXES) + 1):
            if len(points) < _DRAWS_PER_TERM * (count * (count + 1) // 2 + size):
                break
            held_out = [
                _fitted(points, gradients, count, fold != i).to_straight(
                    points[fold == i], gradients[fold == i]
                )
                for i in range(4)
            ]
            left = _abnormality(*map(np.concatenate, zip(*held_out, strict=True)))
            if left < least:
                best, least = _fitted(points, gradients, count, fold >= 0), left
    return best
