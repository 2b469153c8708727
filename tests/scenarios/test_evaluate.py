"""Evaluation, attribution and who infected whom, against publications, closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from support import by_scipy, one_group, two_groups

import diffmix as dm
from diffmix.scenarios import economics
from diffmix.scenarios.hubverse import LEVELS, weighted_interval_score


def recovering(**more):
    """A thousand people who recover at the rate 0.5, and infect nobody."""
    return one_group(dm.SIR(0, 0.5), size=2000, infected=1000, **more)


@pytest.fixture(scope="module")
def priced():
    model = recovering(parameters={"price": 1}, outputs={"ill": {"of": "I", "among": "living"}})
    return dm.evaluate(
        model,
        {"faster": {"disease.recovery": 1.5}},
        start=1,
        until=3,
        discount=0.1,
        cost="price * recovery + 2 * I",
        qalys_lost="0.1 * I",
        willingness_to_pay=10,
        priors={"parameters.price": "Uniform(0, 40)"},
        draws=200,
    )


def test_costs_and_qalys_are_discounted_from_the_start_with_one_price_in_each_draw(priced):
    rates = np.array([0.5, 1.5])
    years = 1000 * np.exp(-0.5) * -np.expm1(-2 * (rates + 0.1)) / (rates + 0.1)
    assert_allclose(priced.draws("qalys_lost").iloc[0], 0.1 * years)
    assert_allclose(priced.draws("ill").iloc[0], np.exp(-0.5 - 2 * rates) / 2)
    price = (priced.draws("cost").to_numpy() / years - 2) / rates
    assert_allclose(price[:, 0], price[:, 1], rtol=1e-6)
    assert 0 < price.min() < 2 and 38 < price.max() < 40
    benefit = -np.diff((price * rates + 3) * years)[:, 0]
    table = priced.cost_effectiveness()
    assert_allclose(table["net_benefit"]["faster"], benefit.mean(), rtol=1e-6)
    assert_allclose(table["chance_best"]["faster"], np.mean(benefit > 0))
    assert 0.05 < table["chance_best"]["faster"] < 0.95


def test_its_report_has_its_figures_and_keeps_text_as_text(priced, tmp_path):
    dm.report(priced, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 3 and "Cost-effectiveness" in page
    assert list(priced.to_dict()["scenarios"]["faster"]) == [
        "infections",
        "ill",
        "cost",
        "qalys_lost",
    ]


def test_the_frontier_drops_options_that_others_or_their_mixtures_beat():
    options = {"a": (0, 0), "b": (10, 1), "c": (12, 4), "d": (30, 3), "e": (42, 6), "f": (42, 6)}
    cost, gain = (pd.Series({k: x[i] for k, x in options.items()}) for i in range(2))
    found = economics.frontier(cost, gain)
    assert list(found["status"].str[:3]) == ["eff", "ext", "eff", "dom", "eff", "eff"]
    assert_allclose(found["icer"], [np.nan, np.nan, 3, np.nan, 15, 15])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "100 + I"}, "once for each group"),
        ({"cost": "recovery * incidence"}, "flows can be added"),
        ({"cost": "3 * recovry"}, 'Did you mean "recovery"'),
        ({"willingness_to_pay": 5}, "qalys_lost too"),
        ({"start": -1}, "before the model's own"),
        ({"start": 9}, "until"),
        ({"priors": {"parameters.idle": "Uniform(0, 1)"}}, "nothing depends on"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(dm.DiffmixError, match=message):
        dm.evaluate(recovering(parameters={"idle": 1}), {}, until=5, **options)


@pytest.mark.slow
def test_a_scenario_may_set_a_price_and_some_entries():
    model = two_groups(parameters={"price": 1})
    scenarios = {
        "dear": {"parameters.price[core]": 3},
        "same": {"disease.recovery[general|core]": [0.1, 0.05]},
    }
    cost = dm.evaluate(model, scenarios, until=2, cost="price * incidence").draws("cost").iloc[0]
    new = np.asarray(dm.simulate(model, [0, 2]).incidence[0])
    assert_allclose(cost, [new.sum(), new @ [1, 3], new.sum()])


@pytest.mark.slow
def test_the_vaccination_strategies_have_scipys_totals():
    study = dm.load_study(dm.__path__[0] + "/gallery/vaccination.toml")
    found = dm.evaluate(study.model, study.scenarios, **study.evaluate)
    table = found.table()["mean"].unstack(sort=False)
    expected = [
        [1_020_842.4, 325_598.7, 0, 162_414_482, 254.8581],
        [791_454.6, 254_041.7, 136_736.6, 161_296_323, 199.8079],
        [529_451.6, 172_331.3, 241_912.8, 159_276_526, 136.8511],
        [524_626.2, 171_130.0, 1_072_496.1, 172_059_758, 135.6613],
    ]
    assert_allclose(
        table[["infections", "diagnoses", "doses", "cost", "qalys_lost"]], expected, rtol=1e-6
    )
    assert found.cost_effectiveness()["status"].to_dict() == {
        "by_risk": "efficient", "on_diagnosis": "dominated", "baseline": "dominated", "on_attendance": "efficient",
    }  # fmt: skip


@pytest.mark.slow
def test_attributable_fractions_are_those_of_knight_and_others():
    found = dm.attributable_fraction(dm.example("turnover"), "high", [0, 10, 50])
    assert_allclose(found, [0.77720975, 0.94113132], rtol=1e-6)  # by SciPy
    assert_allclose(found, [0.778, 0.942], atol=0.001)  # as published, by Euler steps


def test_transmission_by_a_formula_cannot_be_attributed():
    flows = [dm.Flow("S", "I", "0.3 * I / (S + I)"), dm.Infection("S", "I"), dm.Flow("I", "S", 0.2)]
    model = one_group(dm.Disease(["S", "I"], flows, ["I"], transmission=0.1))
    with pytest.raises(dm.DiffmixError, match="transmits by a formula"):
        dm.attributable_fraction(model, "all", [0, 1])


def test_who_infected_whom_is_the_integral_of_each_pairs_infections():
    size, contacts, beta = (
        np.array([900, 100]),
        np.array([1, 6]),
        np.array([[0.2, 0.1], [0.3, 0.4]]),
    )
    flows = [dm.Infection("S", "I"), dm.Flow("S", "I", 0.01), dm.Flow("I", "S", 0.3)]
    disease = dm.Disease(["S", "I"], flows, ["I"], transmission=beta)
    model = dm.Model(
        dm.Population(["a", "b"], size), disease, dm.ProportionateMixing(contacts), {"I": [5, 9]}
    )

    def field(_, y):
        ill, well = y[:2], size - y[:2]
        by_pair = beta * np.outer(contacts * well, contacts * ill) / (contacts @ size)
        new = np.column_stack([by_pair, 0.01 * well])
        return [*(new.sum(axis=1) - 0.3 * ill), *new.ravel()]

    expected = np.diff(by_scipy(field, [5, 9, *[0] * 6], [0, 2, 5])[:, 2:], axis=0)
    found = dm.who_infected_whom(model, [0, 2, 5])
    assert list(found["source"]) == ["a", "b", "elsewhere"]
    assert_allclose(
        found.transpose("time", "group", "source"), expected.reshape(2, 2, 3), rtol=1e-6
    )


def test_the_weighted_interval_score_is_that_of_its_definition():
    draws, truth = np.random.default_rng(0).gamma(3, size=(500, 3)), np.array([0.1, 3, 20])
    total = np.abs(truth - np.median(draws, axis=0)) / 2
    for alpha in 2 * np.array(LEVELS[:11]):
        low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
        total += alpha / 2 * (high - low + 2 / alpha * outside)
    assert_allclose(weighted_interval_score(draws, truth), total / 11.5)


@pytest.mark.slow
@pytest.mark.computes
def test_optimize_finds_the_most_net_benefit():
    lever = dm.Lever("disease.recovery", effect="add", bounds=(0, 3), cost=400)
    prices = {"cost": "5 * recovery", "qalys_lost": "0.1 * I", "willingness_to_pay": 100}
    policy = dm.optimize(
        recovering(), lever, until=2, intervals=1, maximize="net_benefit", discount=0.1, **prices
    )

    def net_cost(effort):
        years = 1000 * -np.expm1(-2 * (0.6 + effort)) / (0.6 + effort)
        return (5 * (0.5 + effort) + 10) * years + 400 * effort * -np.expm1(-0.2) / 0.1

    best = minimize_scalar(net_cost, bounds=(0, 3), options={"xatol": 1e-9})
    assert_allclose(policy.net_benefit, net_cost(0) - best.fun, rtol=1e-5)
