"""What screening achieves when partnerships last: python -m experiments.couples.

Three versions of the gallery's chlamydia model are each tuned to the same prevalence at rest. Then
screening is raised by half. It also prints the cost of 5 compartments in 20 groups.
"""

import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import brentq

import diffmix as dm

SHARE, PREVALENCE = "couples.notification.share", 0.1


def prevalence(model: dm.Model) -> float:
    state = dm.endemic_equilibrium(model).state
    return float(state[1].sum() / state.sum())


def tuned(model: dm.Model, paths: list[str]) -> dm.Model:
    """The model with these parameters scaled alike, to reach PREVALENCE."""

    def scaled(factor: float) -> dm.Model:
        return model.replace({path: factor * model.get(path) for path in paths})

    return scaled(brentq(lambda x: prevalence(scaled(x)) - PREVALENCE, 0.3, 3.3, xtol=1e-6))


def screening() -> None:
    lasting = dm.example("couples").replace({SHARE: 0})
    # The same new partners in a year, casual and lasting together, all of them instantaneous.
    partners = dm.simulate(lasting, [0, 1]).partners[0]
    instant = dm.Model(
        lasting.population, lasting.disease, dm.ProportionateMixing(partners), lasting.initial
    )
    instant = tuned(instant, ["disease.transmission"])
    lasting = tuned(lasting, ["disease.transmission", "couples.transmission"])
    more = {"disease.screening": 0.3}
    for name, model in {
        "instantaneous, more screening": instant.replace(more),
        "couples, more screening": lasting.replace(more),
        "couples, notification alone": lasting.replace({SHARE: 0.4}),
        "couples, both": lasting.replace(more | {SHARE: 0.4}),
    }.items():
        print(f"{name}: prevalence {PREVALENCE:.1%} -> {prevalence(model):.1%}")


def cost() -> None:
    groups = 20
    chain = [dm.Flow(a, b, "onward") for a, b in ("EI", "IT", "TR", "RS")]
    disease = dm.Disease(list("SEITR"), [dm.Infection("S", "E"), *chain], ["I"], 0.3, onward=1.0)
    rule = dm.PreferredMixing(np.linspace(1, 8, groups), 0.3)
    people = dm.Population([f"g{i}" for i in range(groups)], np.full(groups, 1e4), 0.05)
    model = dm.Model(people, disease, rule, {"I": 10}, couples=dm.Couples(rule, 1.2, 6.0, 0.25))

    def cases(model: dm.Model) -> jax.Array:
        return dm.simulate(model, np.arange(21.0)).incidence.sum()

    jobs: dict[str, Callable[[dm.Model], object]] = {
        "20 years": cases,
        "their gradient": jax.jit(jax.grad(cases)),
        "R0": dm.r0,
        "the endemic equilibrium": lambda model: dm.endemic_equilibrium(model).state,
    }
    for name, job in jobs.items():
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            jax.block_until_ready(job(model))
            seconds.append(time.perf_counter() - start)
        print(f"{name}: {seconds[0]:.3g} s at first, then {seconds[1]:.3g} s", flush=True)


if __name__ == "__main__":
    screening()
    cost()
