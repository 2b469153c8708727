"""Designs: the scenarios of a sweep, laid out on named dimensions and made on demand."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DiffmixError, as_seed, finite, located, whole
from ..core.types import Keywords
from ..model.documents import construct

MAX_SCENARIOS = 10**10
_MAX_POINTS = 10**8
Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Sobol:
    """`points` of a scrambled Sobol sequence over `ranges`: {path: (low, high)}."""

    ranges: Keywords
    points: int
    seed: int = 0


@dataclass(frozen=True)
class LatinHypercube:
    """`points` scenarios, one in each of as many equal slices of every range."""

    ranges: Keywords
    points: int
    seed: int = 0


@dataclass(frozen=True)
class Design:
    sizes: dict[str, int]  # by dimension
    axes: Values  # a grid's coordinates; other designs store their values beside the results
    between: Callable[[int, int], Values]  # the values by path of scenarios, in row order
    identity: object  # what tells this design from another

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())


def _spaced(to: float, points: int, scale: str = "linear", **start: float) -> np.ndarray:
    if list(start) != ["from"] or scale not in ("linear", "log"):
        raise DiffmixError('an axis is a list, or has from, to, points and perhaps scale = "log".')
    least = 0 if scale == "log" else -math.inf
    ends = finite("from", start["from"], least), finite("to", to, least)
    return (np.geomspace if scale == "log" else np.linspace)(
        *ends, whole("points", points, 1, 10**7)
    )


def _numbers(values: object) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.zeros(())
    if array.ndim != 1 or not array.size:
        raise DiffmixError("it takes a list of numbers.")
    return array


def _grid(given: Keywords) -> Design:
    axes, count = {}, 1
    for path, values in given.items():
        with located(f'the axis "{path}"'):
            axes[path] = (
                construct(_spaced, values, f'the axis "{path}"')
                if isinstance(values, Mapping)
                else _numbers(values)
            )
        if (count := count * len(axes[path])) > MAX_SCENARIOS:
            raise DiffmixError(
                f"the grid has over {MAX_SCENARIOS:,} scenarios, which is the limit."
            )
    sizes = {path: len(values) for path, values in axes.items()}

    def between(first: int, last: int) -> Values:
        indices = np.unravel_index(np.arange(first, last), tuple(sizes.values()))
        return {path: axes[path][index] for path, index in zip(axes, indices, strict=True)}

    return Design(sizes, axes, between, axes)


def read_ranges(ranges: object) -> tuple[np.ndarray, np.ndarray]:
    """The low end and the width of each range."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise DiffmixError('ranges go by path, as in {"disease.recovery": (0.1, 0.5)}.')
    for path, ends in ranges.items():
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise DiffmixError(f'the range of "{path}" must be [low, high].')
        finite(f'the high end of "{path}"', ends[1], finite(f'the low end of "{path}"', ends[0]))
    low, high = np.array(list(ranges.values()), float).T
    return low, high - low


def _sampled(design: Sobol | LatinHypercube) -> Design:
    from scipy.stats import qmc

    (low, width), seed = read_ranges(design.ranges), as_seed(design.seed)
    if isinstance(design, Sobol):
        count, sequence = whole("points", design.points, 1, 2**30), qmc.Sobol(low.size, rng=seed)

        def unit(first: int, last: int) -> np.ndarray:
            if first < sequence.num_generated:
                sequence.reset()
            if first > sequence.num_generated:
                sequence.fast_forward(first - sequence.num_generated)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The balance properties")  # of a mere block
                return sequence.random(last - first)
    else:
        count = whole("points", design.points, 1, _MAX_POINTS // low.size)
        rng = np.random.default_rng(seed)
        slices = np.stack([rng.permutation(np.arange(count, dtype=np.int32)) for _ in low], axis=1)

        def unit(first: int, last: int) -> np.ndarray:
            within = np.random.Generator(np.random.PCG64(seed + 1).advance(first * low.size))
            return (slices[first:last] + within.random((last - first, low.size))) / count

    def between(first: int, last: int) -> Values:
        return dict(zip(design.ranges, (low + width * unit(first, last)).T, strict=True))

    return Design(
        {"scenario": count}, {}, between, (low, width, np.array([seed, isinstance(design, Sobol)]))
    )


def _listed(dimension: str, values: Values) -> Design:
    def between(first: int, last: int) -> Values:
        return {path: column[first:last] for path, column in values.items()}

    return Design({dimension: len(next(iter(values.values())))}, {}, between, values)


def as_design(design: Any) -> Design:
    if isinstance(design, Sobol | LatinHypercube):
        return _sampled(design)
    if isinstance(design, pd.DataFrame) and not design.empty:
        columns = {}
        for path in design.columns:
            with located(f'the column "{path}"'):
                columns[path] = _numbers(design[path])
        return _listed("scenario", columns)
    if isinstance(design, Mapping) and design:
        return _grid(design)
    if hasattr(design, "models"):
        fitted = {k: v for k, v in design.fitted_arrays(None).items() if not k.startswith("data.")}
        if fitted:
            return _listed("draw", fitted)
    raise DiffmixError(
        "a design is a grid {path: values}, a Sobol, a LatinHypercube, a table with a column for "
        "each path, or a posterior."
    )
