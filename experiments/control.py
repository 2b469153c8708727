"""Three studies of control: python -m experiments.control [DEMO FOLDER]. Run `make demo` first."""

import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import diffmix as dm

from .figures import draw

WEEKS, BUDGET = 52, 100_000


def efforts(policy: dm.Policy) -> pd.DataFrame:
    return (
        policy.table()
        .pivot(index="start", columns="group", values="effort")
        .rename_axis("time (weeks)")
    )


def outcomes(policy: dm.Policy) -> dict[str, object]:
    return {
        "policy": policy.objective,
        "even": policy.even,
        "nothing": policy.baseline,
        "status": policy.status,
    }


def without_gradients(model: dm.Model, evaluations: int) -> tuple[float, float]:
    """Differential evolution on the same 104 decisions: its best outcome, and its seconds."""
    weeks, size = np.arange(WEEKS + 1.0), np.asarray(model.population.size)

    @jax.jit
    def infections(effort: jax.Array) -> jax.Array:
        effort = effort.reshape(WEEKS, 2)
        effort *= jax.numpy.minimum(1, BUDGET / (effort @ size).sum())
        treated = model.with_changes(
            x=dm.Schedule("disease.recovery", weeks[:-1], additions=effort)
        )
        return dm.simulate(treated, weeks, rtol=1e-6).incidence.sum()

    began = time.perf_counter()
    found = scipy.optimize.differential_evolution(
        lambda x: float(infections(x)),
        [(0, 0.5)] * 2 * WEEKS,
        popsize=1,
        maxiter=evaluations // (2 * WEEKS) - 1,
        tol=0,
        polish=False,
        rng=0,
    )
    return found.fun, time.perf_counter() - began


def main(demo: Path, folder: Path) -> None:
    model = dm.load_model(demo / "demo.toml")
    # Treatment adds to the rate of recovery, and costs that rate for each person covered.
    treatment = dm.Lever(
        "disease.recovery",
        effect="add",
        bounds=(0, 0.5),
        by_group=True,
        counts="people",
        budget=BUDGET,
    )
    options = {"until": WEEKS, "intervals": WEEKS}

    began = time.perf_counter()
    wary = dm.optimize(model, treatment, **options)
    taken = time.perf_counter() - began
    unwary = dm.optimize(model.replace({"mixing.response.strength": 0}), treatment, **options)
    posterior = dm.load_posterior(demo / "incidence")
    robust = dm.optimize(posterior, treatment, tail=0.25, draws=16, starts=1, **options)
    policies = {
        "preferences respond": wary,
        "preferences constant": unwary,
        "worst quarter of the posterior": robust,
    }
    draw(
        folder / "control",
        {name: efforts(x) for name, x in policies.items()},
        "extra recovery (per week)",
    )
    table = pd.DataFrame(
        {
            name: outcomes(x) | {"core's share": efforts(x)["core"].sum() * 1e4 / BUDGET}
            for name, x in policies.items()
        }
    ).T
    table.to_csv(folder / "control_outcomes.csv")
    print(table.to_string())
    print(
        f"\nBy gradient: {wary.objective:.0f} infections, {wary.evaluations} evaluations, {taken:.0f} s"
    )
    print(
        "Differential evolution: {:.0f} infections, 52,000 evaluations, {:.0f} s".format(
            *without_gradients(model, 52_000)
        )
    )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out/demo"), Path("out/experiments"))
