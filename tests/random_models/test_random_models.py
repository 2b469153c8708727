"""Random models against a plain reading of them, and against the laws that hold for every model."""

import os

import jax
import numpy as np
import pandas as pd
import pytest
import tomlkit
from numpy.testing import assert_allclose
from random_models.generator import draw
from random_models.reference import Reference
from scipy import stats

import diffmix as dm
from diffmix.core.compiled import forget_programs
from diffmix.fitting.density import Problem
from diffmix.simulation.grid import EvenSteps

# Random models start endemic below their threshold, and short searches do not converge.
pytestmark = pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning")
FIRST, STRUCTURES = int(os.environ.get("DIFFMIX_FIRST_MODEL", 0)), 34
DRAWS_OF_NUMBERS, QUICK = 6, (1,)
SUSCEPTIBILITY = "disease.susceptibility"


def close(found, expected, rtol, what):
    """Equal to a share of the largest value, or of a thousandth of a person."""
    atol = rtol * max(np.abs(expected).max(), 1e-3 / rtol * (np.ndim(expected) > 0) * 1e-2)
    assert_allclose(found, expected, rtol=0, atol=atol, err_msg=what)


class Case:
    def __init__(self, structure, numbers, folder):
        self.drawn = draw(structure, numbers)
        (folder / "model.toml").write_text(tomlkit.dumps(self.drawn.document))
        self.model, self.reference = dm.load_model(folder / "model.toml"), Reference(self.drawn)
        self.times = self.reference.start + np.arange(0, 13.0, 2)
        # The two take the last people out of an emptying source in different ways.
        self.rtol = 1e-4 if "doses" in self.drawn.features else 2e-6

    def with_susceptibility(self, value):
        return Reference(self.drawn, **{SUSCEPTIBILITY: value})


def check_simulation(case):
    run, (states, counts) = dm.simulate(case.model, case.times), case.reference.run(case.times)
    close(run.states, states, case.rtol, "states")
    for i, flow in enumerate(case.reference.flows):
        close(run.flow(flow["name"]), counts[:, i], case.rtol, str(flow))
    incidence = counts[:, case.drawn.new + case.drawn.again].sum(axis=1)
    close(run.incidence, incidence, case.rtol, "incidence")
    close(
        run.output("weighted"),
        incidence @ case.drawn.document["population"]["traits"]["x"],
        case.rtol,
        "output",
    )
    assert_allclose(
        run.output("ill"), states[:, 1].sum(axis=1) / states.sum(axis=(1, 2)), atol=case.rtol
    )


def check_thresholds(case):
    assert list(case.model.disease.infected) == case.drawn.infected
    number, growth = float(dm.r0(case.model)), float(dm.growth_rate(case.model))
    assert_allclose(
        [number, growth], case.reference.thresholds(), rtol=10 * case.rtol, atol=case.rtol
    )
    assert (number > 1) == (growth > 0)


def check_equilibrium(case):
    model, expected = case.model, case.reference.rest([])
    rest = dm.endemic_equilibrium(model)
    close(rest.state, expected, case.rtol, "equilibrium")
    if "imports" not in case.drawn.features and np.any(rest.prevalence):
        counts = np.zeros((1, 0, len(model.groups)))
        bare = dm.Model(
            model.population,
            model.disease,
            model.mixing,
            parameters=model.parameters,
            start=model.start,
        )
        at_rest = dm.Run(bare, case.times[:1], rest.state[None], counts, np.asarray(0))
        assert_allclose(dm.reproduction_number(at_rest), 1, rtol=1e-6)
    if "strain" in case.drawn.features:
        resident = np.maximum(case.reference.rest(["B"]), 0)
        expected, _ = case.reference.thresholds(resident, ["B"])
        assert_allclose(dm.invasion_number(model, ["B"]), expected, rtol=10 * case.rtol)


def check_gradients(case):
    def outcomes(model):
        return dm.simulate(model, case.times).incidence.sum() / 1e4 + dm.r0(model)

    def expected(value):
        other = case.with_susceptibility(value)
        return other.incidence(case.times).sum() / 1e4 + other.thresholds()[0]

    value = np.array(case.drawn.document["disease"]["susceptibility"])
    slope = (expected(value * (1 + 1e-4)) - expected(value * (1 - 1e-4))) / 2e-4
    found = np.sum(jax.grad(outcomes)(case.model).disease.susceptibility * value)
    assert_allclose(found, slope, rtol=100 * case.rtol)


def check_fit(case):
    mean = case.with_susceptibility(0.9).incidence(case.times).sum(axis=1)
    data = dm.Incidence(pd.DataFrame({"time": case.times[:-1], "value": np.round(mean)}))
    priors = {SUSCEPTIBILITY: "Shared(Uniform(0, 1))"}
    found = jax.jit(dm.log_density(case.model, priors, data).__call__)({SUSCEPTIBILITY: 0.9})
    assert_allclose(found, stats.poisson(mean + 1e-10).logpmf(np.round(mean)).sum(), atol=1e-3)
    steps = EvenSteps(np.asarray(8), stiff=case.drawn.document["disease"].get("onset", 0) > 10)
    density = Problem.of(case.model, priors, data, None).density(steps, refine=4)
    even = jax.jit(lambda: density.expected(density.case(lambda *_: np.asarray(0.9))))()
    close(
        even["incidence"].mean, mean, 1e-3 if "doses" in case.drawn.features else 1e-4, "even steps"
    )


def check_sweep(case):
    values = [0.5, 1.3]
    found = dm.sweep(
        case.model,
        {SUSCEPTIBILITY: values},
        ["r0", "infections"],
        until=case.times[-1],
        progress=False,
    )
    for i, other in enumerate(map(case.with_susceptibility, values)):
        assert_allclose(found["r0"][i], other.thresholds()[0], rtol=10 * case.rtol)
        close(
            found["infections"][i], other.incidence(case.times).sum(axis=0), 10 * case.rtol, "sweep"
        )


def check_policy(case):
    lever = dm.Lever(SUSCEPTIBILITY, bounds=(0, 0.6), budget=3)
    policy = dm.optimize(
        case.model, lever, until=case.times[-1], intervals=2, starts=1, iterations=10
    )
    table = policy.table()
    schedule = {"kind": "schedule", "parameter": SUSCEPTIBILITY, "times": list(table["start"])}
    case.reference.document["changes"]["lever"] = schedule | {"factors": list(1 - table["effort"])}
    close([policy.objective], [case.reference.incidence(case.times).sum()], case.rtol, "policy")
    assert policy.spent["lever"] <= 3 + 1e-9


# These compile for longer, so each structure takes one of them.
IN_TURN = [
    check_gradients,
    check_fit,
    check_sweep,
    check_gradients,
    check_fit,
    check_sweep,
    check_policy,
]


@pytest.mark.parametrize(
    "structure",
    [
        pytest.param(i, marks=[] if i in QUICK else pytest.mark.slow)
        for i in range(FIRST, FIRST + STRUCTURES)
    ],
)
def test_a_random_model_agrees_with_a_plain_reading_of_it(structure, tmp_path):
    for numbers in range(DRAWS_OF_NUMBERS):
        case = Case(structure, numbers, tmp_path)
        check_simulation(case)
        check_thresholds(case)
        check_equilibrium(case)
    IN_TURN[structure % len(IN_TURN)](case)
    forget_programs()  # Nothing else will use these programs, and they add up.


def test_the_models_have_every_feature_several_times():
    counts = pd.Series([f for i in range(STRUCTURES) for f in draw(i).features]).value_counts()
    assert len(counts) >= 38 and counts.min() >= 2, counts
