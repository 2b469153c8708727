"""A population spread over a continuous trait, as groups at the nodes of a quadrature."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.binding import bind_value
from ..core.errors import DiffmixError, finite, one_of, text, whole
from ..core.labels import MAX_GROUPS, Labels
from ..core.parameters import rate
from ..core.types import Given
from .population import Aging, Population


def continuum(
    trait: str,
    density: Any,
    bounds: Sequence[float] | None = None,
    *,
    nodes: int = 32,
    total: float = 1.0,
    mortality: Given = 0.0,
    recruitment: Given | None = None,
    drift: Given | None = None,
    inflow: float | None = None,
    quadrature: str | None = None,
) -> Population:
    """A `Population` with `total * density(x)` people per unit of a trait.

    `density` is a function, an expression, or a SciPy distribution (then `bounds` is optional).
    The model's parameters may then be functions of the trait. `recruitment` is a density too.
    With `drift`, the trait grows at that speed; `inflow` people per unit time enter at the lower
    bound (by default as many as keep the density there), and people leave at the upper one.

    `quadrature` is "gauss" (the default; fastest for smooth functions) or "midpoint" (second
    order; better for kernels with a corner). Drift uses midpoints, and is first order.
    The traits `<trait>` and `width` hold the nodes and their weights.

    Args:
        trait: its name.
        density: of people along the trait.
        bounds: the least and the greatest value.
        nodes: how many groups stand for it.
        total: a factor on the density.
        mortality: a rate, or a function of the trait.
        recruitment: new people per unit time and unit of the trait.
        drift: the speed at which the trait grows.
        inflow: people per unit time at the lower bound.
        quadrature: "gauss" or "midpoint".

    Examples:
        >>> people = dm.continuum("age", "exp(-age / 30)", (15, 65), nodes=8)
    """
    trait, total = text("trait", trait), finite("total", total, 0)
    default = "gauss" if drift is None else "midpoint"
    rule = one_of("quadrature", quadrature or default, {"midpoint", default})
    nodes = whole("nodes", nodes, 1, 500 if rule == "gauss" else MAX_GROUPS)

    def at(x: np.ndarray, function: Given, name: str) -> np.ndarray:
        labels = Labels(((trait, tuple(f"{value:.10g}" for value in x)),))
        value = bind_value(getattr(function, "pdf", function), rate(), labels, {trait: x}, name)
        return np.broadcast_to(value, x.shape)

    if bounds is None and rule == "gauss" and hasattr(density, "ppf"):
        x, mass = _gauss_for(density, nodes)
        width = mass / np.maximum(density.pdf(x), 1e-300)
    else:
        if bounds is None and hasattr(density, "ppf"):
            bounds = density.ppf([1e-9, 1 - 1e-9]).tolist()
        if not isinstance(bounds, Sequence) or len(bounds) != 2:
            raise DiffmixError("bounds must be [low, high], unless density is a distribution.")
        low = finite("the lower bound", bounds[0])
        span = finite("the upper bound", bounds[1], low) - low
        if rule == "gauss":
            x, width = np.polynomial.legendre.leggauss(nodes)
            x, width = low + span * (x + 1) / 2, width * span / 2
        else:
            x, width = low + span * (np.arange(nodes) + 0.5) / nodes, np.full(nodes, span / nodes)
        mass = at(x, density, "density") * width

    size, dying = total * mass, at(x, mortality, "mortality")
    entering = None if recruitment is None else at(x, recruitment, "recruitment") * width
    moves = {}
    if drift is not None:
        moves["drift"] = Aging(trait, at(x + width / 2, drift, "drift") / width)
        entering = dying * size if entering is None else entering
        edge = x[:1] - width[:1] / 2
        natural = total * at(edge, density, "density") * at(edge, drift, "drift")
        entering[0] += natural[0] if inflow is None else finite("inflow", inflow)
    digits = next(d for d in range(4, 18) if len({f"{v:.{d}g}" for v in x}) == nodes)
    return Population(
        strata={trait: [f"{value:.{digits}g}" for value in x]},
        size=size,
        mortality=dying if np.ptp(dying) else dying[0],
        recruitment=entering,
        traits={trait: x, "width": width},
        moves=moves,
    )


def _gauss_for(distribution: Any, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of a distribution, by Lanczos on a tanh-sinh rule over its quantiles."""
    t = np.linspace(-3.4, 3.4, 4001)
    tail = 1 / (1 + np.exp(np.pi * np.abs(np.sinh(t))))
    points = np.where(t < 0, distribution.ppf(tail), distribution.isf(tail))
    weights = np.cosh(t) * tail * (1 - tail)
    basis = [np.sqrt(weights / weights.sum())]
    for _ in range(nodes - 1):
        known, vector = np.array(basis), points * basis[-1]
        for _ in range(2):
            vector = vector - known.T @ (known @ vector)
        basis.append(vector / np.linalg.norm(vector))
    known = np.array(basis)
    x, vectors = np.linalg.eigh((known * points) @ known.T)
    return x, vectors[0] ** 2
