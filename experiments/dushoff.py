"""Dushoff's lecture: how variance in activity and assortativity flatten the endemic curve."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats

import diffmix as dm

from .figures import draw, lines

R0 = np.linspace(0.55, 8, 75)
ACTIVITY, SHARES = np.array([0.5, 1, 4]), [0.5, 0.4, 0.1]


def varied(cv: float) -> dm.Model:
    """SIS under random mixing. Activity is gamma-distributed, with mean 1."""
    people = dm.continuum("a", scipy.stats.gamma(cv**-2, scale=cv**2), nodes=24)
    return dm.Model(people, dm.SIS(1, 1), dm.ProportionateMixing("a"))


def assortative(reserved: float) -> dm.Model:
    """Three classes: with unbounded activity, any reserved share would make R0 infinite."""
    people = dm.Population(["low", "middle", "high"], SHARES)
    return dm.Model(people, dm.SIS(1, 1), dm.PreferredMixing(ACTIVITY, reserved))


@jax.jit
def affected(model: dm.Model) -> jax.Array:
    """The endemic share infected, at each R0."""
    return jax.lax.map(lambda r0: dm.endemic_equilibrium(dm.with_r0(model, r0))["I"].sum(), R0)


def thresholds(reserved: float) -> pd.DataFrame:
    """R0 and T0 as everyone's activity is scaled up."""
    scales = jnp.linspace(0.05, 0.7, 131)
    both = jax.vmap(
        lambda k: jnp.array(
            [f(k * ACTIVITY, SHARES, reserved) for f in (dm.dushoff_r0, dm.dushoff_t0)]
        )
    )(scales)
    return lines(both[:, 1], np.asarray(both[:, 0]), "R0", [f"reserved {reserved}"])


def main(folder: Path) -> None:
    cvs = (0.5, 1, 1.5)
    by_cv = {"CV 0": np.maximum(1 - 1 / R0, 0)} | {f"CV {cv}": affected(varied(cv)) for cv in cvs}
    by_share = {f"reserved {p}": affected(assortative(p)) for p in (0, 0.3, 0.6, 0.9)}
    panels = {"variance in activity": by_cv, "assortativity": by_share}
    draw(
        folder / "dushoff_endemic",
        {k: pd.DataFrame(x, R0).rename_axis("R0") for k, x in panels.items()},
        "share affected",
    )

    cvs = np.linspace(0.1, 2, 20)
    moments = [[dm.r0(varied(cv)), 1 + cv**2] for cv in cvs]
    draw(
        folder / "dushoff_moments",
        {"R0": lines(moments, cvs, "CV of activity", ["diffmix", "mean (1 + CV²)"])},
    )
    curves = (
        pd.concat([thresholds(p) for p in (0, 0.15, 0.3)], axis=1)
        .sort_index()
        .interpolate("index", limit_area="inside")
    )
    draw(folder / "dushoff_t0", {"T0": curves})
