"""The SI paper: selective mixing between two groups, its thresholds, and a continuum."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import diffmix as dm

from .figures import draw, lines

GROUPS = ["group 1", "group 2"]
# The text gives q22 = 0.2, and then p22 = q22² = 0.3.
READINGS = {"q22 = 0.2": 0.2, "p22 = 0.3": 0.3**0.5}


def example_1(q22: float) -> dm.Model:
    return dm.Model(
        dm.Population(GROUPS, size=[350, 100], mortality=0.015),
        dm.SI(transmission=0.1, removal=0.15),
        dm.SelectiveMixing(contacts=5, preference=[[0.6, 1], [0.5, q22]]),
        initial={"S": [350, 100], "I": [10, 250]},
    )


def example_2(q: float, q22: float) -> dm.Model:
    """Group 1 shifts a preference q from itself to group 2. The paper gives no first cases."""
    return dm.Model(
        dm.Population(GROUPS, size=[100, 200], mortality=0.015),
        dm.SI(transmission=0.15, removal=0.15),
        dm.SelectiveMixing(contacts=5, preference=[[1 - q, q], [0.5, q22]]),
        initial={"I": 10},
    )


r0_slope = jax.jit(jax.grad(lambda q, q22: dm.r0(example_2(q, q22))))


def best_preference(q22: float) -> float:
    """The q* at which R0 is least. It is interior exactly when S1 Q² > q22² S2."""
    return brentq(r0_slope, 0.0, 1.0, args=(q22,)) if r0_slope(0.0, q22) < 0 else 0.0


def signs(models: int = 2000) -> pd.DataFrame:
    """Section 3.2 claims that R0 rises with each parameter. The share of slopes that fall."""

    def random_model(key: jax.Array) -> dm.Model:
        u = jax.random.uniform(key, (7, 2), minval=0.05)
        population = dm.Population(GROUPS, 500 * u[0], 0.015)
        return dm.Model(population, dm.SI(u[1:3], 0.3 * u[3]), dm.SelectiveMixing(10 * u[4], u[5:]))

    keys, shares = jax.random.split(jax.random.key(0), models), {}
    for number in (dm.r0, dm.two_group_threshold):
        slopes = jax.jit(jax.vmap(lambda key, f=number: jax.grad(f)(random_model(key))))(keys)
        claimed = {
            "transmission": slopes.disease.transmission,
            "duration": -slopes.disease.removal,
            "preference": slopes.mixing.preference,
            "contacts": slopes.mixing.contacts,
            "size": slopes.population.size,
        }
        shares[number.__name__] = {name: float(jnp.mean(x < 0)) for name, x in claimed.items()}
    return pd.DataFrame(shares).rename_axis("parameter")


def by_age(nodes: int, aging: bool) -> dm.Model:
    """Section 4 with age for the trait. The paper gives no numbers, so these are ours."""
    return dm.Model(
        dm.continuum("age", 1, (15, 50), nodes=nodes, mortality=0.015, drift=1 if aging else None),
        dm.SI(transmission=0.15, removal=0.15),
        dm.SelectiveMixing(
            contacts=lambda age: 12 * np.exp(-(((age - 25) / 15) ** 2)),
            preference=lambda age, partner_age: np.exp(-(((age - partner_age) / 12) ** 2)),
        ),
    )


def main(folder: Path) -> None:
    times = np.linspace(0, 100, 501)
    runs = {name: dm.simulate(example_1(q22), times) for name, q22 in READINGS.items()}
    draw(
        folder / "si_1",
        {k: lines(run.partners, times, "time", GROUPS) for k, run in runs.items()},
        "partners per unit time",
    )
    draw(
        folder / "si_2",
        {k: lines(run.living, times, "time", GROUPS) for k, run in runs.items()},
        "people",
    )

    qs, q22s = np.linspace(0, 1, 101), np.linspace(0.3, 0.7, 9)
    r0 = jax.vmap(lambda q: jax.vmap(lambda q22: dm.r0(example_2(q, q22)))(q22s))(qs)
    finer = np.linspace(0.3, 0.8, 51)
    best = lines([best_preference(q22) for q22 in finer], finer, "q22", ["q*, by gradient"])
    draw(folder / "si_3", {"R0": lines(r0, qs, "q = q12", q22s, "q22"), "q at the least R0": best})

    for number, q in ((4, 0.3), (5, 0.9)):
        run = dm.simulate(example_2(q, 0.3), 6 * times)
        draw(
            folder / f"si_{number}",
            {f"{c} (people), q = {q}": lines(run[c], run.times, "time", GROUPS) for c in "SI"},
        )

    signs().to_csv(folder / "si_signs.csv")

    ages, endemic = np.linspace(15.5, 49.5, 69), {}
    for name, model in {"age fixed": by_age(24, False), "with aging": by_age(70, True)}.items():
        prevalence = dm.endemic_equilibrium(model).prevalence
        endemic[f"{name}, R0 {dm.r0(model):.2f}"] = np.interp(
            ages, model.population.traits.age, prevalence
        )
    draw(
        folder / "si_continuum",
        {"endemic prevalence": pd.DataFrame(endemic, ages).rename_axis("age (years)")},
    )
