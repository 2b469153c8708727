"""Shares, estimates and reporting that varies, against SciPy's distributions and integrator."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import by_scipy, one_group

import diffmix as dm
from diffmix.observations.delays import read_delay
from diffmix.observations.documents import from_document, to_document
from diffmix.observations.noise import log_gamma

SIZE, TIMES = 1e4, np.arange(15.0)
OUTPUTS = {
    "ill": {"of": "I", "among": "living"},
    "mild": {"of": "(0.2 + 0.02 * time) * incidence", "among": "incidence"},
    "hazard": {"of": "incidence", "among": "S"},
}
PRIORS, AT = {"disease.recovery": "Uniform(0, 1)"}, {"disease.recovery": 0.25}


def model(**more):
    return one_group(size=SIZE, infected=100, outputs=OUTPUTS, **more)


@pytest.fixture(scope="module")
def truth():
    def field(t, y):
        new = 0.5 * y[0] * y[1] / SIZE
        return [-new, new - 0.25 * y[1], new, (0.2 + 0.02 * t) * new, y[0]]

    _, ill, *sums = by_scipy(field, [SIZE - 100, 100, 0, 0, 0], TIMES).T
    return dict(zip(["new", "mild", "at_risk"], np.diff(sums), strict=True)) | {"ill": ill}


def density(data, priors=PRIORS, at=AT, **more):
    return jax.jit(dm.log_density(model(**more), priors, data).__call__)(at)


def rows(times, **columns):
    return pd.DataFrame({"time": times, **columns})


def test_shares_and_estimates_have_scipys_densities(truth):
    ill, mild = truth["ill"][[3, 9]] / SIZE, (truth["mild"] / truth["new"])[:3]
    rate = (truth["new"] / truth["at_risk"])[[2, 10]] * 1000
    counts, asked = np.array([20, 25, 31]), np.array([100, 90, 120])
    value, low, high = np.array([[2.2, 7.0], [1.5, 5.0], [3.0, 9.0]])
    data = {
        "a": dm.Share(rows([3, 9], value=[9, 40], respondents=500), output="ill"),
        "b": dm.Share(rows([0, 1, 2], value=counts, respondents=asked), output="mild", dispersion=30),
        "c": dm.Estimate(rows([3, 9], value=[-5.5, 700.5], se=[90, 50]), output="I", sd=20),
        "d": dm.Estimate(rows([3, 9], value=value, lower=low, upper=high), output="I", per=100, scale="logit"),
        "e": dm.Estimate(rows([2, 10], value=[9, 45]), output="hazard", per=1000, scale="log", se=0.2, period=1),
        "f": dm.Estimate(rows([0, 1], value=[560, np.nan], se=[30, np.nan]), output="incidence", per=1e5),
    }  # fmt: skip
    logit = special.logit(np.array([value, low, high]) / 100)
    expected = [
        stats.binom(500, ill).logpmf([9, 40]),
        stats.betabinom(asked, 30 * mild, 30 * (1 - mild)).logpmf(counts),
        stats.norm(ill * SIZE, np.hypot([90, 50], 20)).logpdf([-5.5, 700.5]),
        stats.norm(special.logit(ill), (logit[2] - logit[1]) / 2 / stats.norm.ppf(0.975)).logpdf(logit[0])
        - np.log(value * (1 - value / 100)),
        stats.lognorm(0.2, scale=rate).logpdf([9, 45]),
        stats.norm(truth["new"][:1] * 1e5 / SIZE, 30).logpdf(560),
    ]  # fmt: skip
    assert_allclose(density(data), np.concatenate(expected).sum(), rtol=1e-7)


def test_reporting_follows_formulas_changes_weekdays_completeness_and_a_named_delay(truth):
    new, middle = truth["new"], TIMES[:-1] + 0.5
    weekday, delay = (
        [1, 1, 1, 1, 2, 0.5, 0.5],
        {"distribution": "gamma", "mean": 2, "sd": 1, "longest": 8},
    )
    means = {
        "formula": new * 0.4 * special.expit(middle - 5),
        "changed": new * np.where(middle > 6, 0.25, 0.5),
        "weekly": new * np.tile(weekday, 2),
        "late": new * np.append(np.ones(12), [0.7, 0.3]),
        "delayed": np.convolve(new, read_delay(delay).weights())[:14] / read_delay(delay).weights().sum(),
    }  # fmt: skip
    settings = {
        "formula": {"reporting": "top * logistic(time - 5)"},
        "changed": {"reporting": 0.5},
        "weekly": {"weekday": weekday},
        "late": {"completeness": [0.7, 0.3]},
        "delayed": {"delay": delay | {"mean": 2.5}},
    }
    data = {
        k: dm.Incidence(rows(TIMES[:-1], value=np.round(means[k])), **x)
        for k, x in settings.items()
    }
    priors = {"parameters.top": "Uniform(0, 1)", "data.delayed.delay.mean": "Uniform(1.5, 2.5)"}
    found = density(
        data,
        priors,
        {"parameters.top": 0.4, "data.delayed.delay.mean": 2.0},
        parameters={"top": 0.9},
        changes={"fall": dm.Step("data.changed.reporting", 6, factor=0.5)},
    )
    assert_allclose(found, sum(stats.poisson(x).logpmf(np.round(x)).sum() for x in means.values()))


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("gamma", stats.gamma(9 / 16, scale=16 / 3)),
        ("lognormal", stats.lognorm(np.sqrt(np.log(25 / 9)), scale=9 / 5)),
    ],
)
def test_a_named_delay_is_that_of_events_spread_over_their_day(name, law):
    weights = read_delay({"distribution": name, "mean": 3, "sd": 4, "longest": 40}).weights()
    by_quadrature = [
        integrate.quad(lambda u, k=k: law.cdf(k + 1 - u) - law.cdf(k - u), 0, 1)[0]
        for k in range(6)
    ]
    assert_allclose(weights[:6], by_quadrature, rtol=1e-7)


def test_weekdays_go_by_the_calendar():
    table = pd.DataFrame({"date": pd.date_range("2024-01-03", periods=8), "value": 0})  # Wednesday
    design = dm.Incidence(table, weekday=[1, 1, 1, 1, 1, 1, 0])
    (drawn,) = dm.synthesize(model(), design, calendar=dm.Calendar("day"))
    assert list(drawn.table["start"][drawn.table["value"] == 0].dt.day_name()) == ["Sunday"]


def test_drawn_values_have_the_mean_and_the_spread_of_their_noise(truth):
    designs = [
        dm.Share(output="ill", respondents=400, dispersion=50, times=[9]),
        dm.Estimate(output="I", per=100, scale="logit", se=0.3, times=[9]),
    ]
    drawn = dm.prior_predictive(model(), {"data.estimate.sd": "Uniform(0.399, 0.401)"}, designs, draws=4000).draws  # fmt: skip
    ill = truth["ill"][9] / SIZE
    mean, variance = stats.betabinom(400, 50 * ill, 50 * (1 - ill)).stats()
    assert abs(drawn["share"].mean() - mean) < 4 * np.sqrt(variance / 4000)
    assert_allclose(drawn["share"].var(), variance, rtol=0.15)
    normal = stats.norm(special.logit(ill), 0.5)
    assert stats.kstest(special.logit(drawn["estimate"][:, 0] / 100), normal.cdf).pvalue > 0.001


def test_the_new_kinds_are_stored_whole():
    table = rows([1.0, 2.0], value=[3.0, 4.0], lower=[2, 3], upper=[5, 6])
    given = dm.Estimate(table, output="hazard", scale="log", per=100).against(model())
    opened = from_document("estimate", to_document(given)).against(model())
    assert opened.settings == given.settings and opened.over_intervals
    assert_allclose(opened.table[["start", "end", "value", "se"]], given.table[["start", "end", "value", "se"]])  # fmt: skip


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: dm.Share(rows([1], value=1, respondents=5), output="I"), "a ratio"),
        (lambda: dm.Share(rows([1], value=9, respondents=5), output="ill"), "more than the resp"),
        (lambda: dm.Share(rows([1], value=1, respondents=5), output="mild"), "Set period"),
        (lambda: dm.Share(rows([1], end=2, value=1, respondents=5), output="ill"), "at a time"),
        (lambda: dm.Estimate(rows([1], value=1), output="il"), 'Did you mean "ill"'),
        (lambda: dm.Estimate(rows([1], value=1), output="ill"), "no standard error"),
        (lambda: dm.Estimate(rows([1], value=0, se=1), output="ill", scale="log"), "above 0"),
        (lambda: dm.Estimate(rows([1], value=4, se=1), output="ill", scale="logit"), "see per"),
        (lambda: dm.Estimate(rows([1], value=900, se=80), output="I", scale="log"), "log scale"),
        (lambda: dm.Estimate(rows([1], value=1, lower=2, upper=3), output="I"), "lie between"),
        (lambda: dm.Estimate(rows([1, 1], by=["a", "b"], value=1, se=1), output="I", sum_over="by"), "added up"),
        (lambda: dm.Incidence(rows([0, 7], value=1), weekday=[1] * 7), "one day each"),
        (lambda: dm.Incidence(rows([0, 7], value=1), reporting="time / 5"), "2.1 at time 10.5"),
        (lambda: dm.Incidence(rows([0, 1], value=1), delay={"distribution": "gamma", "mean": 5, "sd": 2, "longest": 6}), "beyond longest"),
    ],
)  # fmt: skip
def test_mistakes_are_named(data, message):
    with pytest.raises(dm.DiffmixError, match=message):
        dm.log_density(model(), PRIORS, data())


def test_a_change_in_the_reporting_of_absent_data_is_refused():
    changes = {"fall": dm.Step("data.case.reporting", 6, factor=0.5)}
    with pytest.raises(dm.DiffmixError, match='Did you mean "data.cases.reporting"'):
        dm.log_density(
            model(changes=changes), PRIORS, dm.Incidence(rows([0, 1], value=1), name="cases")
        )


def test_the_logarithm_of_the_gamma_function_and_its_slope_are_scipys():
    x = np.geomspace(1e-12, 1e15, 300)
    assert_allclose(log_gamma(x), special.gammaln(x), rtol=1e-14, atol=1e-14)
    assert_allclose(jax.vmap(jax.grad(log_gamma))(x), special.digamma(x), rtol=1e-13, atol=1e-13)
