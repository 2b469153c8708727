"""What counts as an infection follows from the equations."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import by_scipy, one_group

import diffmix as dm
from diffmix import Flow, Infection


def own(compartments, flows, transmission, mortality=0.02, initial=None, size=1e6, **rates):
    disease = dm.Disease(list(compartments), flows, ["I"], transmission, **rates)
    return one_group(disease, size, mortality=mortality, initial=initial or {"I": 1e-6})


def tuberculosis(**more):
    flows = [Infection("S", "E"), Flow("E", "I", 0.5), Flow("I", "R", 1), Flow("R", "I", 0.05)]
    return own("SEIR", [*flows, Infection("R", "E", 0.3)], 0.8, **more)


def mother_to_child(**more):
    flows = [Infection("S", "I"), Flow("I", None, 0.02), Flow(None, "I", "0.012 * I")]
    return own("SI", flows, 0.045, 0.03, **more)


def cholera(**more):
    flows = [Infection("S", "I"), Flow("S", "I", "1e-7 * W"), Flow("I", "R", 0.23)]
    return own("SIRW", [*flows, Flow(None, "W", "0.3 * I"), Flow("W", None, 0.08)], 0.1, **more)


def by_hand(**more):
    return own("SI", [Flow("S", "I", "1.1 * I / (S + I + 3 * I)"), Flow("I", "S", 0.98)], 0, **more)


MODELS = {
    # A case lives through E, and then goes round between I and R.
    tuberculosis: (0.8 * 0.5 / 0.52 / (1.02 - 0.05 / 0.07), ("E", "I", "R")),
    mother_to_child: ((0.045 + 0.012) / 0.05, ("I",)),
    cholera: (0.1 / 0.25 + 0.1 * 0.3 / 0.25 / 0.1, ("I", "W")),
    by_hand: (1.1, ("I",)),
}


@pytest.mark.parametrize("make", MODELS)
def test_r0_has_its_closed_form_and_the_growth_rate_is_that_of_the_simulation(make):
    model, (number, infected) = make(), MODELS[make]
    assert model.disease.infected == infected
    assert_allclose(dm.r0(model), number, rtol=1e-12)
    ill = dm.simulate(model, [0, 100, 110])["I"][:, 0]
    assert_allclose(dm.growth_rate(model), np.log(ill[2] / ill[1]) / 10, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("make", MODELS)
def test_the_reproduction_number_is_one_at_an_endemic_rest(make):
    run = dm.simulate(make(initial="endemic"), [0, 50])
    assert run["I"][0, 0] > 100
    assert_allclose(run.states[1], run.states[0], rtol=1e-6)
    assert_allclose(dm.reproduction_number(run), 1, rtol=1e-6)


def test_incidence_counts_reinfection_and_infected_births_but_no_relapse_and_no_shedding():
    def counted(model):
        disease = model.disease
        return [f.way for i, f in enumerate(disease.flows) if "incidence" in disease.counted_as(i)]

    assert counted(tuberculosis()) == ["S_to_E", "R_to_E"]
    assert counted(mother_to_child()) == ["S_to_I", "outside_to_I"]
    assert counted(cholera()) == ["S_to_I", "S_to_I"]


def test_reinfection_of_the_latent_speeds_them_on_in_the_reproduction_number():
    flows = [
        Infection("S", "L"),
        Infection("L", "I", 0.3),
        Flow("L", "I", 0.005),
        Flow("I", "S", 1),
    ]
    run = dm.simulate(own("SLI", flows, 8, size=1e4, initial={"I": 300, "L": 4000}), [0, 1])
    s, _, i = np.asarray(run.states[-1, :, 0])
    onward = 0.005 + 0.3 * 8 * i / 1e4
    assert_allclose(dm.reproduction_number(run)[-1], 8 * s / 1e4 * onward / (onward + 0.02) / 1.02)


def test_imports_written_beside_a_force_or_over_everyone_are_no_part_of_r0():
    flows = [
        Flow("S", "I", "0.001 + 2 * I / (S + I)"),
        Flow("S", "I", "5 / (S + I)"),
        Flow("I", "S", 0.98),
    ]
    assert_allclose(dm.r0(own("SI", flows, 0)), 2)


def test_a_flow_that_could_be_a_relapse_or_an_import_is_refused_until_it_is_settled():
    flows = [
        Infection("S", "I"),
        Flow("I", "R", 1),
        Flow("S", "R", 0.02),
        Flow("R", "I", 0.01, "back"),
    ]
    with pytest.warns(dm.DiffmixWarning, match='"back"'):
        model = own("SIR", flows, 3)
    with pytest.raises(dm.DiffmixError, match=r'"back" \(R -> I\) could be a relapse'):
        dm.r0(model)
    assert_allclose(dm.r0(own("SIR", flows, 3, infected=["I"])), 3 * 0.5 / 1.02)


def test_a_force_with_no_finite_slope_has_no_r0():
    flows = [Infection("S", "I"), Flow("S", "I", "1e-3 * sqrt(I)", "root"), Flow("I", "S", 1)]
    with pytest.raises(dm.SolveError, match='"root".*infinitely fast'):
        dm.r0(own("SI", flows, 1))


def test_with_r0_scales_only_the_partners_share_and_refuses_what_it_cannot_reach():
    assert_allclose(dm.with_r0(mother_to_child(), 2).disease.transmission, 2 * 0.05 - 0.012)
    with pytest.raises(dm.DiffmixError, match="0.24 with disease.transmission at 0"):
        dm.with_r0(mother_to_child(), 0.1)


def test_r0_that_is_zero_in_all_but_rounding_cannot_be_scaled():
    # In a closed population, a lasting vaccination leaves nobody to infect.
    model = own(
        "SIV", [Infection("S", "I"), Flow("I", "S", 1), Flow("S", "V", 0.1)], 2, mortality=0
    )
    with pytest.raises(dm.DiffmixError, match="R0 is 0"):
        dm.with_r0(model, 2)
    data = dm.Incidence(pd.DataFrame({"time": [0, 1], "value": 1}))
    with pytest.raises(dm.DiffmixError, match='priors, "r0": R0 is 0'):
        dm.log_density(model, {"r0": "Gamma(2, 1)"}, data)


def test_the_second_derivative_at_a_tie():
    people = dm.Population(list("abc"), 1e3)
    model = dm.Model(people, dm.SEIR(0.2, 0.25, 0.25), dm.PreferredMixing(2, 1))
    curvature = jax.hessian(lambda g: dm.r0(model.replace({"disease.recovery": g})))(0.25)
    assert_allclose(curvature, 2 * 0.4 / 0.25**3)


def test_behavior_that_falls_with_the_root_of_prevalence_has_its_equilibrium():
    flows = [Infection("S", "I", "exp(-2 * (I / (S + I)) ** 0.5)"), Flow("I", None, 0.1)]
    expected = brentq(lambda p: 0.5 * np.exp(-2 * p**0.5) * (1 - p) - 0.12, 0, 1)
    assert_allclose(dm.endemic_equilibrium(own("SI", flows, 0.5)).prevalence, expected, rtol=1e-8)


@pytest.mark.parametrize("distance", [-0.1, -1e-3, -1e-6, 1e-6, 1e-3, 0.1])
def test_either_side_of_the_fold_of_a_backward_bifurcation(distance):
    # At rest β (1 + 9 p) (1 - p) = 1, whose left side is greatest, at 25 β / 9, for p = 4 / 9.
    beta = 9 / 25 * (1 + distance)
    flows = [Infection("S", "I", "1 + 9 * I / (S + I)"), Flow("I", "S", 0.98)]
    expected = 4 / 9 + np.sqrt(25 / 9 - 1 / beta) / 3 if distance > 0 else 0
    assert_allclose(dm.endemic_equilibrium(own("SI", flows, beta)).prevalence, expected, atol=1e-7)


def test_births_written_as_a_flow_rest_only_where_they_balance_the_deaths():
    def model(births):
        flows = [Infection("S", "I"), Flow("I", "S", 1), Flow(None, "S", "b * (S + I)")]
        people = dm.Population(["a", "b"], [1000, 3000], 0.03, recruitment=0)
        return dm.Model(
            people, dm.Disease(["S", "I"], flows, ["I"], 2, b=births), dm.ProportionateMixing(1)
        )

    assert_allclose(dm.endemic_equilibrium(model(0.03))["I"], [485, 1455])
    with pytest.raises(dm.SolveError, match="population.births"):
        dm.endemic_equilibrium(model(0.05))


@pytest.mark.parametrize(
    ("beta", "pulses", "left", "first"),
    [
        (0.75, [dm.Pulse("S", "R", 100, 0.5), dm.Pulse("S", "I", 200, 0.002)], 0.499, 0.001),
        (0.2, [dm.Pulse("S", "R", 100, 0), dm.Pulse("S", "I", 5, 0.05)], 0.95, 0.05),
        (0.75, [dm.Pulse("S", "R", 400, 0.5), dm.Pulse("S", "I", 5, 0)], 0.5, 0),
    ],
)
def test_the_final_size_counts_the_cases_that_a_pulse_brings(beta, pulses, left, first):
    model = one_group(dm.SIR(beta, 0.25), 1e3, 0, changes=dict(zip("ab", pulses, strict=True)))
    expected = brentq(lambda z: z - first - left * (1 - np.exp(-4 * beta * z)), 1e-6, 1)
    assert_allclose(dm.final_size(model), expected, rtol=1e-6)


def test_naming_the_first_compartment_leaves_it_the_rest_of_the_size():
    model = one_group(dm.SIR(0, 0.25), 100, 1)
    table = dm.sensitivity(model, "S", ["population.size", "initial.S", "initial.I"], times=[0, 1])
    assert_allclose(table["derivative"].xs(1.0, level="time"), [1, 1, -1])
    people = dm.Population(["a", "b"], 100)
    two = dm.Model(people, model.disease, model.mixing, {"I": 1})
    assert_allclose(two.replace({"initial.S[a]": 5, "population.size": 200}).initial.S, [5, 199])


@pytest.mark.slow
def test_large_models_have_the_r0_the_slopes_and_the_rest_of_their_dense_matrices():
    rng, shape = np.random.default_rng(0), (6, 4, 3)
    size, contacts = rng.uniform(1, 2, 72), rng.uniform(0.5, 3, 72)
    moves = {
        "aging": dm.Aging("age", 0.1),
        "up": dm.Move("a", "b", 0.2),
        "down": dm.Move("b", "a", 0.3),
    }
    strata = {"age": range(6), "class": list("abcd"), "place": list("xyz")}
    people = dm.Population(strata=strata, size=size, mortality=0.05, moves=moves)
    model = dm.Model(people, dm.SIS(0.8, 0.5), dm.PreferredMixing(contacts, 0.3))
    swap = np.zeros((4, 4))
    swap[:2, :2] = [[-0.2, 0.3], [0.2, -0.3]]
    flows = np.kron(0.1 * (np.eye(6, k=-1) - np.eye(6)), np.eye(12)) - 0.05 * np.eye(72)
    flows += np.kron(np.eye(shape[0]), np.kron(swap, np.eye(shape[2])))
    living = np.linalg.solve(-flows, 0.05 * size)
    rates = 0.8 * (
        0.7 * np.outer(contacts, contacts) / (contacts @ living) + np.diag(0.3 * contacts / living)
    )

    def number(recovery):
        matrix = living[:, None] * rates @ np.linalg.inv(recovery * np.eye(72) - flows)
        return np.abs(np.linalg.eigvals(matrix)).max()

    def found(recovery):
        return dm.r0(model.replace({"disease.recovery": recovery}))

    low, middle, high = (number(0.5 + step) for step in (-1e-4, 0, 1e-4))
    assert_allclose(jax.value_and_grad(found)(0.5), [middle, (high - low) / 2e-4], rtol=1e-7)
    assert_allclose(jax.hessian(found)(0.5), (high + low - 2 * middle) / 1e-8, rtol=1e-5)
    rest = by_scipy(
        lambda _, i: (living - i) * (rates @ i) - 0.5 * i + flows @ i, living / 2, [0, 300]
    )[-1]
    assert_allclose(dm.endemic_equilibrium(model)["I"], rest, rtol=1e-8)
