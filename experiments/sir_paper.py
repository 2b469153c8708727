"""The SIR paper: sensitivity to transmission, a continuum, and preferences that fall."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import diffmix as dm

from .figures import draw, lines

GROUPS = ["1", "2"]
PREFERENCE = [[0.7, 0.8], [0.6, 0.4]]
TIMES, BETAS = np.linspace(0, 60, 241), np.linspace(0, 0.8, 5)


def example(response: dm.ExponentialResponse | None = None) -> dm.Model:
    """Example 3.3."""
    return dm.Model(
        dm.Population(GROUPS, size=[450, 200], mortality=0.05),
        dm.SIR(transmission=[[0.2, 0.1], [0.1, 0.2]], recovery=[0.1, 0.05]),
        dm.SelectiveMixing(contacts=[10, 5], preference=PREFERENCE, response=response),
        initial={"S": [450, 200], "I": [50, 350]},
    )


def family(pair: str) -> dm.Run:
    """Five values of one β, as one batched solve."""
    model = example()
    return jax.vmap(
        lambda b: dm.simulate(model.replace({f"disease.transmission[{pair}]": b}), TIMES)
    )(BETAS)


def traded(
    beta: float, total: float = 1, size: tuple = (200, 400), contacts: tuple = (10, 5)
) -> dm.Model:
    """Example 4.2.1: β12 = β rises as β11 = total - β falls. The first cases are Example 3.3's."""
    transmission = [[total - beta, beta], [0.1, 0.2]]
    return example().replace(
        {
            "disease.transmission": transmission,
            "population.size": size,
            "initial.S": size,
            "mixing.contacts": contacts,
        }
    )


def figure_7() -> dict[str, pd.DataFrame]:
    totals = {"a = 1/2": {"total": 0.5}, "a = 1": {}}
    contacts = {"c = 10, 5": {}, "c = 5, 10": {"contacts": (5, 10)}}
    panels = {
        "(a)": ((200, 400), totals),
        "(b)": ((400, 400), totals),
        "(c)": ((400, 200), totals),
        "(d)": ((200, 400), contacts),
    }
    betas, tables = np.linspace(0, 0.8, 81), {}
    for letter, (size, cases) in panels.items():
        curves = {}
        for name, case in cases.items():
            for label, number in (("R0", dm.r0), ("the paper's number", dm.two_group_threshold)):
                values = jax.vmap(lambda b: number(traded(b, size=size, **case)))(betas)  # noqa: B023
                curves[f"{label}, {name}"] = np.where(betas <= case.get("total", 1), values, np.nan)
        tables[f"{letter} S0 = {size}"] = pd.DataFrame(curves, betas).rename_axis("β = β12")
    return tables


def continuum(nodes: int) -> dm.Model:
    """Section 5, with a trait that runs from group 1's values at 0 to group 2's at 1."""
    return dm.Model(
        dm.continuum("x", lambda x: 900 - 500 * x, (0, 1), nodes=nodes, mortality=0.05),
        dm.SIR(lambda x, y: 0.2 - 0.1 * (x - y) ** 2, recovery=lambda x: 0.1 - 0.05 * x),
        dm.SelectiveMixing(
            lambda x: 10 - 5 * x, lambda x, y: 0.7 - 0.1 * x + 0.1 * y - 0.3 * x * y
        ),
        initial={"I": "0.01 * size"},
    )


def comparison() -> dict[str, dm.Run]:
    """Constant against infection-dependent preferences, from a few first cases."""
    few = {"initial.S": [449, 199], "initial.I": 1}
    return {
        f"strength {k}": dm.simulate(example(dm.ExponentialResponse(k)).replace(few), TIMES)
        for k in (0, 1, 3)
    }


def main(folder: Path) -> None:
    # The six captions are alike. We take them to show S, I and R of each group.
    families = {f"β{pair.replace(',', '')}": family(pair) for pair in ("1,1", "1,2", "2,1", "2,2")}
    for number, (c, g) in enumerate([(c, g) for c in "SIR" for g in (0, 1)], 1):
        panels = {
            f"({letter})": lines(runs[c][:, :, g].T, TIMES, "time", BETAS, name)
            for letter, (name, runs) in zip("abcd", families.items(), strict=True)
        }
        draw(folder / f"sir_{number}", panels, f"{c} in group {GROUPS[g]} (people)")
    draw(folder / "sir_7", figure_7(), "reproduction number")
    runs = jax.vmap(lambda beta: dm.simulate(traded(beta), TIMES))(BETAS)
    panels = {
        f"{c} in group {GROUPS[g]} (people)": lines(runs[c][:, :, g].T, TIMES, "time", BETAS, "β12")
        for g in (0, 1)
        for c in "SIR"
    }
    draw(folder / "sir_8", panels)

    model = continuum(24)
    run = dm.simulate(model, [0, 5, 10, 20, 60])
    draw(
        folder / "sir_continuum",
        {
            "prevalence": lines(
                run.prevalence.T,
                model.population.traits.x,
                "trait x",
                np.asarray(run.times),
                "time",
            )
        },
    )

    runs = comparison()
    panels = {
        f"{label} in group {GROUPS[g]}": pd.DataFrame(
            {k: getattr(run, name)[:, g] for k, run in runs.items()}, TIMES
        ).rename_axis("time")
        for name, label in (("prevalence", "prevalence"), ("partners", "partners per unit time"))
        for g in (0, 1)
    }
    draw(folder / "sir_response", panels)
