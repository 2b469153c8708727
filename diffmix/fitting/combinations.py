"""The combinations of parameters that data can see, from their sensitivities at a few draws.

The rows of the sensitivity matrix span the directions that data can see. In logarithms of the
parameters, a row that is the same at every draw is a product of powers; in the parameters
themselves, it is a weighted sum.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

PRODUCT, SUM = "product", "sum"
_RANK_TOLERANCE = 1e-8


class View(NamedTuple):
    """What the data see at one draw."""

    point: np.ndarray
    slopes: np.ndarray  # (row of the data, parameter), in units of the row's noise
    directions: np.ndarray  # a basis of those that are seen, as rows
    clarity: float  # of the weakest of them

    @staticmethod
    def of(point: np.ndarray, slopes: np.ndarray, spread: np.ndarray) -> "View":
        # Rows count alike here: whether a direction is seen does not depend on the noise.
        rows = slopes * spread
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows / np.maximum(lengths, 1e-4 * lengths.max(initial=0) + 1e-300)
        _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
        rank = int(np.sum(singular > _RANK_TOLERANCE * singular.max(initial=0)))
        clarity = float(singular[rank - 1] / singular[0]) if rank else 0.0
        return View(point, slopes, vectors[:rank] / spread, clarity)

    @property
    def rank(self) -> int:
        return len(self.directions)

    def standard_error(self, weights: np.ndarray, relative: bool) -> float:
        """Of a weighted sum of the parameters, or if `relative` of their logarithms."""
        scale = np.linalg.norm(self.slopes, axis=0) + 1e-300
        _, singular, vectors = np.linalg.svd(self.slopes / scale, full_matrices=False)
        direction = (weights / self.point if relative else weights) / scale
        return float(np.linalg.norm(vectors[: self.rank] @ direction / singular[: self.rank]))

    def spread_left(self, spread: np.ndarray) -> np.ndarray:
        """The standard deviations after these data, of normal priors with this `spread`."""
        scaled = self.slopes * spread
        covariance = np.linalg.inv(scaled.T @ scaled + np.eye(len(spread)))
        return spread * np.sqrt(np.abs(np.diag(covariance)))

    def sees(self, slope: np.ndarray, spread: np.ndarray) -> bool:
        """Whether a quantity with this gradient stays put in every direction that is not seen."""
        slope, seen = slope * spread, self.directions * spread
        return not np.linalg.norm(slope - seen.T @ (seen @ slope)) > 1e-5 * np.linalg.norm(slope)


class Combination(NamedTuple):
    weights: np.ndarray  # of each parameter: its power in a product, or its factor in a sum
    form: str | None  # None if it is neither a product nor a sum

    @property
    def involved(self) -> list[int]:
        return np.flatnonzero(self.weights).tolist()

    @property
    def is_a_ratio(self) -> bool:
        return self.form == PRODUCT and sorted(np.round(self.weights[self.involved], 3)) == [-1, 1]

    def awkwardness(self) -> tuple[int, ...]:
        """What makes it hard to read, the worst first."""
        fractional = np.abs(self.weights - self.weights.round()) > 1e-3
        return (
            self.form is None,
            int(sum(self.weights < 0)),
            int(sum(fractional)),
            len(self.involved),
        )

    def written(self, names: Sequence[str]) -> str:
        def place(i: int) -> tuple[bool, bool]:
            return self.weights[i] < 0, "transmission" not in names[i]

        text = ""
        for i in sorted(self.involved, key=place):
            size, is_positive = _as_fraction(abs(self.weights[i])), self.weights[i] > 0
            if self.form == PRODUCT:
                text += " × " if is_positive else " / "
                text += names[i] + {"1": "", "2": "²"}.get(size, f"^({size})")
            else:
                text += " + " if is_positive else " - "
                text += names[i] if size == "1" else f"{size} {names[i]}"
        return text[3:]


def _as_fraction(number: float) -> str:
    near = Fraction(number).limit_denominator(12)
    return str(near) if abs(near - number) < 1e-3 else f"{number:.3g}"


def _reduced(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, with columns taken in the order given."""
    rows, done = np.linalg.qr(rows.T)[0].T.copy(), 0
    for column in order:
        if done == len(rows):
            break
        pivot = done + int(np.argmax(np.abs(rows[done:, column])))
        if abs(rows[pivot, column]) > 1e-5:
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return np.where(np.abs(rows) > 1e-5, rows, 0)


def _in_order(views: Sequence[View], order: np.ndarray) -> list[Combination]:
    """A basis of what is seen, with the parameters leading in this order."""

    def is_steady(by_draw: np.ndarray) -> bool:
        return len(by_draw) > 1 and np.ptp(by_draw, axis=0).max() < 1e-4

    products = np.stack([_reduced(x.directions * x.point, order) for x in views], axis=1)
    sums = np.stack([_reduced(x.directions, order) for x in views], axis=1)
    found = []
    for powers, factors in zip(products, sums, strict=True):
        if is_steady(powers):
            found.append(Combination(powers[0], PRODUCT))
        elif is_steady(factors):
            found.append(Combination(factors[0], SUM))
        else:
            found.append(Combination(powers[0], None))
    return found


def combinations(views: Sequence[View]) -> list[Combination]:
    """The most readable basis of what is determined. The views must be of one rank."""
    first, size = views[0], len(views[0].point)
    if not first.rank:
        return []
    # Leading with the parameters that no other stands in for gives products with no quotients.
    leverage = np.sum(np.linalg.qr((first.directions * first.point).T)[0] ** 2, axis=1)
    rolled = [np.roll(np.arange(size), -k) for k in range(0, size, max(1, size // 24))]
    orders = [np.arange(size)[::-1], *rolled, np.argsort(leverage), np.argsort(-leverage)]
    bases = (_in_order(views, order) for order in orders)
    return min(bases, key=lambda basis: tuple(np.sum([x.awkwardness() for x in basis], axis=0)))
