import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import one_group, plain_sir

import diffmix as dm
from diffmix.observations.predictive import crps

pytestmark = pytest.mark.computes

MODEL = one_group(size=1e5, infected=100)
PRIORS = {"disease.transmission": "LogNormal(-0.7, 0.2)"}
QUIET = pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning")


def test_synthetic_counts_have_the_stated_mean_and_variance():
    steady = one_group(dm.SIS(1, 0.5), 400, 200)  # 100 infections in each unit of time
    values = dm.synthesize(steady, dm.Incidence(dispersion=10, reporting=0.5), until=4000)[0].table[
        "value"
    ]
    assert_allclose([values.mean(), values.var()], [50, 50 + 250], rtol=0.08)
    assert dm.synthesize(steady, until=5, stochastic=True)[0].table["value"].between(50, 160).all()


def test_the_prior_predictive_spans_the_priors_epidemics():
    table = dm.prior_predictive(MODEL, PRIORS, dm.Prevalence(times=[8]), draws=2000).table()
    ends = [
        plain_sir(np.exp(-0.7 + z * 0.2), 0.25, [0, 8], 1e5, 100)[1, 1] for z in (-1.645, 0, 1.645)
    ]
    assert_allclose(table.loc[0, ["q5", "median", "q95"]].astype(float), ends, rtol=0.1)


@pytest.mark.slow
def test_a_forecast_its_paired_scenario_and_its_score():
    calendar = dm.Calendar("day", "2024-01-01")
    (whole,) = dm.synthesize(MODEL, until=40, calendar=calendar)
    posterior = dm.fit(
        MODEL,
        PRIORS,
        dm.Incidence(whole.table, before="2024-01-21"),
        calendar=calendar,
        method="laplace",
        progress=False,
    )
    found = dm.forecast(
        posterior, "2024-02-10", scenarios={"half": {"mixing.contacts": 0.5}, "same": {}}
    )
    beta = float(posterior["disease.transmission"].mean())
    plain, halved = (
        plain_sir(b, 0.25, [0, 20, 40], 1e5, 100)[:, 0]
        for b in (beta, lambda t: beta / (1 + (t >= 20)))
    )
    assert_allclose(
        found.averted()["infections"],
        [plain[1] - plain[2], halved[1] - halved[2], plain[1] - plain[2]],
        rtol=1e-3,
    )
    assert found.averted().loc["same", "averted_q95"] == 0
    assert found.table()["start"].min() == pd.Timestamp("2024-01-21")
    score = found.score(whole).iloc[0]
    assert (
        score["rows"] == 20
        and score["crps"] < score["naive_crps"] / 10
        and score["coverage_90"] >= 0.7
    )
    with pytest.raises(dm.DiffmixError, match="past the data's end at 20"):
        dm.forecast(posterior, 10)


def test_crps_of_a_standard_normal_at_its_mean():
    draws = np.random.default_rng(0).normal(size=(200_000, 1))
    assert_allclose(crps(draws, np.zeros(1)), (2**0.5 - 1) / np.pi**0.5, rtol=0.01)


@QUIET
@pytest.mark.slow
def test_loo_prefers_assortative_mixing_when_that_made_the_data():
    def model(rule):
        return dm.Model(
            dm.Population(["low", "high"], [4e4, 1e4]), dm.SIR(0.15, 0.25), rule, {"I": 10}
        )

    preferred, priors = (
        model(dm.PreferredMixing([1, 4], 0.6)),
        {"disease.transmission": "Beta(2, 8)"},
    )
    data = dm.synthesize(preferred, dm.Incidence(dispersion=30), until=40)
    options = {"method": "laplace", "progress": False}
    table = dm.compare(
        {
            "proportionate": dm.fit(model(dm.ProportionateMixing([1, 4])), priors, data, **options),
            "preferred": dm.fit(
                preferred, priors | {"mixing.reserved": "Beta(2, 2)"}, data, **options
            ),
        }
    )
    assert table.index[0] == "preferred" and table["unreliable"].iloc[0] == 0
    assert table["difference"].iloc[1] < -3 * table["difference_se"].iloc[1]


@pytest.mark.slow
def test_calibration_passes_a_right_likelihood_and_catches_a_wrong_one(empty_cache):
    options = {"until": 20, "datasets": 100, "progress": False}
    compiled = []

    def listen(event, _, fun_name="", **__):
        if "backend_compile" in event:
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    assert not dm.calibrate(MODEL, PRIORS, dm.Incidence(), **options).failures
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled.count("jit(transitions)") == 1
    wrong = dm.calibrate(
        MODEL, PRIORS, dm.Incidence(), generate=dm.Incidence(dispersion=5), **options
    )
    assert wrong.failures == ["disease.transmission"]


@pytest.mark.slow
def test_scenarios_keep_the_other_changes_replace_by_name_and_count_from_where_they_part():
    beta = "disease.transmission"
    changes = {"season": dm.Season(beta, 0.3, 200, 60), "closure": dm.Step(beta, 20, factor=0.7)}
    model = one_group(size=1e5, infected=10, changes=changes)
    priors = {beta: "Uniform(0.5, 0.500001)", "changes.closure.factor": "Uniform(0.7, 0.700001)"}
    posterior = dm.fit(model, priors, dm.synthesize(model, until=40), progress=False)
    scenarios = {
        "earlier": dm.Step(beta, 10, factor=0.7),
        "no closure": {"closure": dm.Step(beta, 20, factor=1)},
        "the same by path": {"changes.closure.factor": 1},
        "lower": {beta: 0.4},
    }

    def infections(factor):
        def rate(t):
            return (
                0.5
                * (1 + 0.3 * np.cos(np.pi * (t - 60) / 100))
                * (0.7 if t >= 20 else 1)
                * factor(t)
            )

        return -np.diff(plain_sir(rate, 0.25, [0, 200], 1e5, 10)[:, 0]).item()

    factors = [
        lambda t: 1,
        lambda t: 0.7 if t >= 10 else 1,
        *[lambda t: 1 / 0.7 if t >= 20 else 1] * 2,
    ]
    totals = np.array(
        [infections(factor) for factor in [*factors, lambda t: 0.8 if t >= 40 else 1]]
    )
    averted = dm.forecast(posterior, 200, scenarios=scenarios, draws=50).averted()
    assert_allclose(averted["averted_mean"], totals[0] - totals, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "rows"), [("MS", 24), ("QS", 8), ("YS", 2)])
def test_a_forecast_follows_the_calendar_and_says_what_it_cannot_score(frequency, rows):
    model, calendar = one_group(dm.SIS(0.03, 0.02), 1e4, 100), dm.Calendar("day", "2021-01-01")
    edges = pd.date_range("2021-01-01", "2026-01-01", freq=frequency)
    design = dm.Incidence(pd.DataFrame({"start": edges[:-1], "end": edges[1:], "value": 1}))
    (whole,) = dm.synthesize(model, design, calendar=calendar)
    past, priors = (
        dm.Incidence(whole.table, before="2023-01-01"),
        {"disease.transmission": "LogNormal(-3.5, 0.2)"},
    )
    posterior = dm.fit(model, priors, past, calendar=calendar, method="laplace", progress=False)
    with pytest.warns(dm.DiffmixWarning, match="not scored: .* past the forecast's end"):
        score = dm.forecast(posterior, "2025-01-01", draws=50).score(whole).iloc[0]
    assert (score["rows"], score["unscored"]) == (rows, rows // 2)
