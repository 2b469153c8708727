"""Heat maps of a sweep over two parameters."""

from typing import TYPE_CHECKING

import numpy as np
import xarray

from ..core import plotting
from ..core.errors import DiffmixError, listing, one_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def mappable(results: xarray.Dataset) -> list[str]:
    """The outputs with one number for each scenario, or for each scenario and group."""
    axes = {*results["status"].dims, "group"}
    return [str(name) for name, x in results.items() if name != "status" and set(x.dims) <= axes]


def heat_map(results: xarray.Dataset, *outputs: str) -> "Figure":
    """A Matplotlib figure of outputs over a grid with two axes, with the contour R0 = 1.

    By default it shows each output that has one number for a scenario, or one for each group,
    which are summed. Choose from a larger grid first, with `results.sel(...)`.

    Args:
        results: from `sweep`.
        *outputs: the names of those to show.

    Examples:
        >>> grid = {"disease.recovery[general]": [0.1, 0.5, 1], "disease.recovery[core]": [0.1, 0.5, 1]}
        >>> dm.heat_map(dm.sweep(model, grid))
    """
    if not isinstance(results, xarray.Dataset) or "status" not in results:
        raise DiffmixError("heat_map takes the result of sweep.")
    axes = results["status"].dims
    if len(axes) != 2:
        raise DiffmixError(
            f"a heat map needs a grid with two axes, not: {listing(axes)}. Use .sel."
        )
    flat = mappable(results)
    shown = [one_of("an output to map", name, flat) for name in outputs] or flat
    if not shown:
        raise DiffmixError("no output has one number for each scenario.")
    results = results.isel(
        {a: slice(None, None, -(-results.sizes[a] // 600)) for a in axes}
    ).sortby(list(axes))
    y, x = (results[axis].to_numpy() for axis in axes)
    figure, panels = plotting.panels(len(shown), columns=2, height=3.4)
    figure.set_figwidth(max(6, 4.8 * min(2, len(shown))))
    for ax, name in zip(panels, shown, strict=True):
        values = (
            results[name].sum("group", skipna=False)
            if "group" in results[name].dims
            else results[name]
        )
        mesh = ax.pcolormesh(x, y, values, cmap="viridis", shading="nearest", rasterized=True)
        figure.colorbar(mesh, ax=ax, label=plotting.literal(name))
        ax.set(xlabel=plotting.literal(axes[1]), ylabel=plotting.literal(axes[0]))
        r0 = results["r0"].to_numpy() if "r0" in results else np.zeros((1, 1))
        if min(r0.shape) > 1 and np.any(r0 < 1) and np.any(r0 > 1):
            ax.contour(x, y, r0, [1], colors="white")
            figure.supxlabel("The white line is R0 = 1.", fontsize="small")
    return figure
