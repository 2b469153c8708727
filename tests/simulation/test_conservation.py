"""People are neither made nor lost, and time has one meaning."""

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import one_group, plain_sir

import diffmix as dm
from diffmix import Flow, Infection

BETA = "disease.transmission"


def campaign(size=(6000, 4000), mortality=0.0, doses=200.0):
    flows = [Infection("S", "I"), Flow("I", "S", 1), Flow("S", "V", "doses / sum(S)", "given")]
    disease = dm.Disease(["S", "V", "I"], flows, ["I"], 0, doses=doses)
    return dm.Model(dm.Population(["a", "b"], size, mortality), disease, dm.ProportionateMixing(1))


def test_a_fixed_number_of_doses_stops_when_nobody_is_left():
    run = dm.simulate(campaign(), [0, 25, 49, 75, 100])
    assert_allclose(run.living, [[6000, 4000]] * 5, rtol=1e-12)
    assert_allclose(run.flow("given").sum(axis=1), [5000, 4800, 200, 0], atol=1e-5)


def test_doses_then_go_to_those_who_arrive():
    run = dm.simulate(campaign(mortality=0.01), [0, 200, 1200])
    assert_allclose(run.flow("given")[1], [60_000, 40_000], rtol=1e-6)
    assert_allclose(dm.infection_free_state(campaign(mortality=0.01))["V"], [6000, 4000])


@pytest.mark.slow
def test_more_doses_add_nothing_once_everyone_has_had_one():
    def given(doses):
        return dm.simulate(campaign(doses=doses), [0, 25, 100]).flow("given").sum(axis=1).cumsum()

    assert_allclose(jax.jacfwd(given)(200.0), [25, 0], atol=1e-3)


@pytest.mark.parametrize("step", [None, pytest.param(0.5, marks=pytest.mark.slow)])
def test_doses_run_out_by_chance_too(step):
    runs = dm.simulate_stochastic(campaign((60, 40), doses=2.0), [0, 20, 200], runs=200, step=step)
    assert np.all(np.asarray(runs["V"][:, -1]) == [60, 40])
    assert abs(runs.flow("given")[:, 0].sum(axis=1).mean() - 40) < 4 * np.sqrt(40 / 200)


def with_rate(rate, changes=None, **rates):
    flows = [Infection("S", "I"), Flow("I", "S", 1), Flow("I", "T", rate, "treatment")]
    return one_group(
        dm.Disease(["S", "I", "T"], flows, ["I"], 3, **rates), 1000, 100, changes=changes
    )


def test_a_negative_rate_is_refused_by_name_and_gives_nan_in_compiled_code():
    with pytest.raises(dm.DiffmixError, match=r'"treatment" \(I -> T\) is -0.3, from "1 - p"'):
        with_rate("1 - p", p=1.3)
    run, number = jax.jit(lambda p: (dm.simulate(m := with_rate("1 - p", p=p), [0, 1]), dm.r0(m)))(
        1.3
    )
    assert run.status == 4 and np.isnan(run.states).all() and np.isnan(number)
    assert with_rate("1 - p - q", p=0.9, q=0.1)  # Its -3e-17 is rounding.


@pytest.mark.parametrize(
    "make",
    [
        lambda: with_rate("0.1 - I / 2000"),
        pytest.param(
            lambda: with_rate("1 - p", {"x": dm.Ramp("disease.p", 0, 4, value=2)}, p=0.5),
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda: with_rate("0.1 * T / T"), marks=pytest.mark.slow),
    ],
)
def test_a_rate_that_goes_wrong_during_a_run_is_named(make):
    with pytest.raises(
        dm.SolveError, match='"treatment".*negative or undefined.*between times 0 and 2'
    ):
        dm.simulate(make(), [0, 2, 4])


def test_a_group_that_starts_empty_has_its_contacts_once_it_fills():
    people = dm.Population(
        ["young", "old"], [1000, 0], recruitment=[50, 0], moves={"x": dm.Aging("group", 0.05)}
    )
    model = dm.Model(people, dm.SIS(0.1, 0.25), dm.ContactMatrixMixing(3), {"I": [1, 0]})
    assert_allclose(dm.mixing_summary(model).partners.values, [6, 6])
    time_infected = np.linalg.inv([[0.3, 0], [-0.05, 0.3]])
    assert_allclose(dm.r0(model), np.linalg.eigvals(np.full((2, 2), 0.3) @ time_infected).max())


def test_a_contact_matrix_refuses_a_group_of_no_size_that_a_flow_fills():
    people = dm.Population(["plain", "vaccinated"], [1000, 0])
    flows = [Infection("S", "I"), Flow("I", "S", 1), Flow("S", "S", 0.1, into="vaccinated")]
    model = dm.Model(people, dm.Disease(["S", "I"], flows, ["I"], 1), dm.ContactMatrixMixing(3))
    with pytest.raises(dm.SolveError, match='which is 0 for "vaccinated"'):
        dm.simulate(model, [0, 1])


def test_an_endemic_start_comes_before_any_change_and_warns_if_it_is_empty():
    def model(beta):
        return one_group(
            dm.SIS(beta, 0.25), 1e4, initial="endemic", changes={"x": dm.Step(BETA, 0, factor=0)}
        )

    assert_allclose(dm.simulate(model(0.5), [0, 4])["I"][:, 0], [5000, 5000 / np.e])
    with pytest.warns(dm.DiffmixWarning, match="holds no infection"):
        dm.simulate(model(0.2), [0, 4])


def test_an_event_comes_before_an_observation_of_the_same_day():
    calendar = dm.Calendar("week", "2020-03-01")
    for day in ("2020-03-01", "2020-03-25", "2020-03-26"):
        time = calendar.time(day)
        changes = {
            "step": dm.Step("mixing.contacts", time, factor=0),
            "pulse": dm.Pulse("S", "R", time, 1),
        }
        rows = {"time": [day], "group": "all", "respondents": 100, "value": 0}
        data = [
            dm.PartnerSurvey(pd.DataFrame(rows | {"partner": "all"})),
            dm.Positivity(pd.DataFrame(rows), compartments=["R"]),
        ]
        drawn = dm.synthesize(one_group(infected=0, changes=changes), data, calendar=calendar)
        assert [x.table["value"].item() for x in drawn] == [0, 100]


def test_a_run_warns_of_a_pulse_before_it_and_of_another_start_than_the_models():
    model = one_group(changes={"early": dm.Pulse("S", "R", 1989, 0.5)}, start=1990)
    with pytest.warns(dm.DiffmixWarning, match='pulse "early" at time 1989 comes before the start'):
        dm.simulate(model, [1990, 2000])
    with pytest.warns(dm.DiffmixWarning, match="starts at time 1990, but this run"):
        dm.simulate(model, [0, 10])


def test_sweeps_and_data_by_year_begin_where_the_model_does():
    model, left = (
        one_group(size=1e4, infected=100, start=2015),
        plain_sir(0.5, 0.25, [0, 1, 2, 10], 1e4, 100)[:, 0],
    )
    found = dm.sweep(model, {BETA: [0.5]}, "infections", until=2025, progress=False)
    assert_allclose(found["infections"].item(), left[0] - left[-1], rtol=1e-6)
    data = dm.Incidence(pd.DataFrame({"year": [2015, 2016], "cases": 0}))
    density = dm.log_density(model, {BETA: "Uniform(0, 1)"}, data, calendar=dm.Calendar("year"))
    assert_allclose(jax.jit(density.__call__)({BETA: 0.5}), left[2] - left[0], rtol=1e-7)


@pytest.mark.slow
def test_gradients_pass_through_a_users_own_implicit_solver():
    def infected(beta):
        return dm.simulate(one_group(dm.SIR(beta, 0.25)), [0, 30], solver=diffrax.Kvaerno5())["I"][
            -1, 0
        ]

    expected = (plain_sir(0.500001, 0.25, [0, 30]) - plain_sir(0.499999, 0.25, [0, 30]))[
        -1, 1
    ] / 2e-6
    assert_allclose(jax.grad(infected)(0.5), expected, rtol=1e-5)
