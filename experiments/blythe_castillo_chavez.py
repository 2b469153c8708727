"""Blythe and Castillo-Chavez (1988): like-with-like mixing over a continuum of activity."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats

import diffmix as dm

from .figures import draw

# (k, c, s) of each figure. The last caption repeats s = 10; the text has 20.
FIGURES = [(k, c, s) for k, c in ((0.1, 0.5), (0.5, 0.1), (0.25, 1)) for s in (1, 5, 10)] + [
    (0.25, 1, 20)
]
STEP = 0.1


def exponential(k: float) -> dm.Population:
    """N(s) = k exp(-k s), with nodes at s = 0.1, 0.2, ... 140."""
    bounds = (STEP / 2, 140 + STEP / 2)
    return dm.continuum(
        "s", scipy.stats.expon(scale=1 / k), bounds, nodes=1400, quadrature="midpoint"
    )


def rho(k: float, rule: dm.AbstractMixing, s: float) -> pd.Series:
    """The density over r of the partners of someone with activity s."""
    model = dm.Model(exponential(k), dm.SIS(1, 1), rule)
    shares = dm.mixing_summary(model).shares[f"{s:g}"]
    return pd.Series(shares / STEP, np.round(np.asarray(model.population.traits.s), 6)).rename_axis(
        "partner's activity r"
    )


def densities(k: float, c: float, s: float) -> pd.DataFrame:
    """Both kernels, with equal variance, beside proportionate mixing."""
    rules = {
        "Laplace": dm.NeighborhoodMixing("s", width=1 / c),
        "Gaussian": dm.NeighborhoodMixing("s", width=2**0.5 / c, kernel="gaussian"),
        "proportionate": dm.ProportionateMixing("s"),
    }
    return pd.DataFrame({name: rho(k, rule, s) for name, rule in rules.items()})


def epidemics() -> dict[str, dm.Model]:
    """The step that the paper leaves open. Those removed leave, so N(s) shifts as it runs."""
    people = dm.continuum(
        "s", scipy.stats.expon(scale=4), (0, 40), nodes=80, mortality=0.03, quadrature="midpoint"
    )
    rules = {
        "proportionate": dm.ProportionateMixing("s"),
        "neighborhood": dm.NeighborhoodMixing("s", width=1),
        "neighborhood, A = W / 4": dm.NeighborhoodMixing("s", width=1, dilution=0.25),
    }
    return {
        name: dm.Model(people, dm.SI(0.05, 0.1), rule, {"I": "0.001 * size"})
        for name, rule in rules.items()
    }


def main(folder: Path) -> None:
    for number, (k, c, s) in enumerate(FIGURES, 1):
        found = densities(k, c, s).loc[:40]
        kernels = {
            "Laplace": scipy.stats.laplace(s, 1 / c),
            "Gaussian": scipy.stats.norm(s, 2**0.5 / c),
        }
        phi = pd.DataFrame(
            {name: kernel.pdf(found.index) for name, kernel in kernels.items()}, found.index
        )
        draw(
            folder / f"blythe_{number}",
            {f"(a) φ for c = {c}, s = {s}": phi, f"(b) ρ for k = {k}": found},
            "density",
        )

    rule = dm.GeneralizedPreferredMixing("s", ratios=[1, 2], weights=[0.05, 0.05])
    spikes = pd.DataFrame({f"s = {s}": rho(0.25, rule, s) for s in (4, 10)}).loc[:25]
    draw(folder / "blythe_generalized", {"ρ(s, r): spikes at s, s / 2 and 2 s": spikes})

    times = np.linspace(0, 100, 201)
    runs = {name: dm.simulate(model, times) for name, model in epidemics().items()}
    activity = np.asarray(runs["neighborhood"].model.population.traits.s)
    overall = pd.DataFrame(
        {k: run["I"].sum(axis=1) / run.living.sum(axis=1) for k, run in runs.items()}, times
    )
    last = pd.DataFrame({name: run.prevalence[-1] for name, run in runs.items()}, activity)
    draw(
        folder / "blythe_epidemic",
        {
            "prevalence": overall.rename_axis("time"),
            "prevalence at time 100": last.rename_axis("activity s"),
        },
    )
