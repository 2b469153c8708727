"""Models of the size that people publish: a fit's gradient, and how equilibria and R0 grow."""

import argparse
from typing import Any

import jax
import numpy as np

import diffmix as dm
from diffmix.fitting.density import Density, Problem
from diffmix.fitting.sampling_run import SamplingRun, Settings
from diffmix.sampling.checkpoint import Checkpoint
from diffmix.sampling.target import on_host
from inference.national.run import study_and_data

from .cases import seconds
from .national_by_hand import Unknowns, log_likelihood_of


def fitted_density(model: dm.Model, priors: Any, data: Any, calendar: Any) -> tuple[Density, Any]:
    """The density with the steps that a fit chooses and checks, and draws from its posterior."""
    problem = Problem.of(model, priors, data, calendar)
    sampled = SamplingRun(problem, Settings("laplace", chains=1, draws=20), Checkpoint()).draws()
    facts = sampled.facts
    print(
        f"{facts['integrator']}; off diffrax by {facts['integrator_error']:.2g} standard deviations"
    )
    return sampled.density, sampled.points[0]


def gradient_times(evaluate: Any, points: Any) -> np.ndarray:
    return 1e3 * np.array([seconds(lambda point=point: evaluate(point), 0.1) for point in points])


def beside_the_hand_written() -> None:
    study, data = study_and_data()
    model, counts = study.model, data[0].table["value"].to_numpy().reshape(10, 2, 10)
    arrays = (model.population.size, model.mixing.contacts, model.mixing.affinity)
    by_hand = jax.jit(jax.value_and_grad(log_likelihood_of(*map(np.asarray, arrays), counts)))
    density, points = fitted_density(model, study.priors, data, study.calendar)
    locate = jax.jit(lambda point: density.locate(point))
    names = list(study.priors)
    values = [{u.name: density.part(locate(x).free, u) for u in density.unknowns} for x in points]
    unknowns = [Unknowns(*(each[name] for name in names)) for each in values]
    ours = on_host(density)
    gap = max(
        abs(float(by_hand(own)[0] + locate(x).log_prior) + ours(x)[0])
        for own, x in zip(unknowns, points, strict=True)
    )
    mine, theirs = (
        gradient_times(ours, points),
        gradient_times(lambda x: jax.block_until_ready(by_hand(x)), unknowns),
    )
    print(f"The two log likelihoods differ by {gap:.2g} at most.")
    print(f"A gradient: diffmix {np.median(mine):.1f} ms, by hand {np.median(theirs):.1f} ms.")
    print(
        f"diffmix / by hand: median {np.median(mine / theirs):.2f}, worst {max(mine / theirs):.2f}"
    )


def long_series() -> None:
    """Fifteen ages, five compartments, seasons, an endemic start and 290 weeks."""
    ages, index = [f"{age}-{age + 4}" for age in range(0, 75, 5)], np.arange(15)
    population = dm.Population(
        strata={"age": ages},
        size=4e6,
        recruitment=[4e6 / 260] + [0] * 14,
        moves={"aging": dm.Aging("age", 1 / 260)},
    )
    flows = [dm.Infection("S", "E"), dm.Flow("E", "I", 1.05, name="cases"), dm.Flow("E", "A", 0.7)]
    flows += [dm.Flow("I", "R", 1.0), dm.Flow("A", "R", 1.0), dm.Flow("R", "S", "waning")]
    model = dm.Model(
        population,
        dm.Disease(list("SEIAR"), flows, {"I": 1, "A": 0.5}, 0.03, waning=1 / 40),
        dm.ContactMatrixMixing(2 + 18 * np.exp(-abs(index[:, None] - index))),
        "endemic",
        {"season": dm.Season("disease.transmission", 0.15, 52.18, 2)},
    )
    priors = {
        "disease.transmission": "LogNormal(-3.5, 0.1)",
        "disease.waning": "LogNormal(-3.7, 0.2)",
        "changes.season.amplitude": "Beta(3, 17)",
        "changes.season.peak": "Normal(2, 2)",
        "data.incidence.reporting": "Beta(2, 200)",
        "data.incidence.dispersion": "LogNormal(3.4, 0.5)",
    }
    design = dm.Incidence(flow="cases", reporting=0.01, dispersion=30)
    density, points = fitted_density(model, priors, dm.synthesize(model, design, until=290), None)
    taken = gradient_times(on_host(density), points)
    print(
        f"A gradient over 290 weeks: median {np.median(taken):.1f} ms, worst {taken.max():.1f} ms."
    )


def nation(regions: int, rule: str) -> dm.Model:
    """Two sexes, five ages and five classes, in so many regions that nobody moves between."""
    levels = {
        "sex": ["f", "m"],
        "age": range(5),
        "activity": "abcde",
        "region": range(100, 100 + regions),
    }
    rng = np.random.default_rng(0)
    population = dm.Population(
        strata={name: list(each) for name, each in levels.items()},
        size={
            "age": 1e6,
            "activity": [0.55, 0.25, 0.12, 0.06, 0.02],
            "region": rng.uniform(0.5, 1, regions),
        },
        recruitment={"*": 0, "age=0": "size / 5"},
        moves={"aging": dm.Aging("age", 0.2)},
    )
    contacts = {
        "age": 1.3 * 0.85 ** np.arange(5),
        "activity": [0.2, 1, 3, 8, 25],
        "region": rng.uniform(0.8, 1.2, regions),
    }
    near = {
        "age": np.exp(-np.abs(np.subtract.outer(range(5), range(5)))),
        "region": 0.1 + 0.9 * np.eye(regions),
    }
    rules = {
        "preferred": lambda: dm.PreferredMixing(contacts, 0.2),
        "assortative": lambda: dm.AssortativeMixing(
            contacts, {"activity": 0.2, "age": 0.5}, first="f"
        ),
        "two-sex": lambda: dm.TwoSexMixing(contacts, "f", near),
    }
    flows = [dm.Infection("S", "E"), dm.Flow("E", "Y", 30), dm.Flow("E", "A", 30)]
    flows += [dm.Flow("Y", "S", 30), dm.Flow("A", "S", 2)]
    return dm.with_r0(
        dm.Model(population, dm.Disease(list("SEYA"), flows, ["Y", "A"], 0.35), rules[rule]()), 1.4
    )


def growing() -> None:
    outcomes = {"R0": dm.r0, "equilibrium": lambda model: dm.endemic_equilibrium(model)["A"].sum()}
    print("| ms, with the gradient | 50 groups | 200 | 800 | worst growth |\n|---|---|---|---|---|")
    for rule in ("preferred", "assortative", "two-sex"):
        models = [nation(regions, rule) for regions in (1, 4, 16)]
        for name, outcome in outcomes.items():

            def of_contacts(contacts: Any, model: dm.Model, outcome: Any = outcome) -> Any:
                return outcome(model.replace({"mixing.contacts": contacts}))

            both, taken = jax.jit(jax.value_and_grad(of_contacts)), []
            for model in models:
                assert np.isfinite(both(model.mixing.contacts, model)[1]).all()
                taken.append(
                    1e3
                    * seconds(
                        lambda m=model, f=both: jax.block_until_ready(f(m.mixing.contacts, m))
                    )
                )
            cells = " | ".join(f"{x:.3g}" for x in taken)
            print(
                f"| {rule}, {name} | {cells} | {max(np.divide(taken[1:], taken[:-1])):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"gradient": beside_the_hand_written, "long": long_series, "growing": growing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for part in parser.parse_args().parts:
        parts[part]()
