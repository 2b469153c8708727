import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import DEMO_PRIORS, GROUPS, PREFERENCE, demo, one_group, plain_sir, two_groups

import diffmix as dm
from diffmix.fitting.predictions import draw_prior
from diffmix.priors.statements import parse_prior

SCHOOL = one_group(size=1000, infected=10)
FLAT = {"disease.transmission": "Uniform(0, 1)"}
S, I = plain_sir(0.5, 0.25, np.arange(21.0), 1000, 10).T


def log_likelihood(data, model=SCHOOL):
    return jax.jit(dm.log_density(model, FLAT, data).__call__)({"disease.transmission": 0.5})


def test_counts_with_uneven_intervals_gaps_delays_and_suppression():
    table = pd.DataFrame(
        {"start": [0, 3, 4, 12], "end": [3, 4, 9, 20], "value": [9, None, "<50", 120]}
    )
    new = -np.diff(S)
    seen = 0.6 * (0.25 * new + 0.75 * np.append(0, new[:-1]))
    cases = [stats.nbinom(8, 8 / (8 + seen[a:b].sum())) for a, b in [(0, 3), (4, 9), (12, 20)]]
    expected = cases[0].logpmf(9) + cases[1].logcdf(49) + cases[2].logpmf(120)
    assert_allclose(
        log_likelihood(dm.Incidence(table, dispersion=8, reporting=0.6, delay=[1, 3])),
        expected,
        rtol=1e-6,
    )


def test_any_flow_prevalence_and_positivity():
    data = [
        dm.Incidence(pd.DataFrame({"time": [5], "value": [80]}), flow="recovery", period=5),
        dm.Prevalence(pd.DataFrame({"time": [0, 7], "value": [4, 25]}), reporting=0.5),
        dm.Positivity(
            pd.DataFrame({"time": [9], "tested": [200], "positive": [17]}),
            sensitivity=0.9,
            specificity=0.98,
        ),
    ]
    expected = (
        stats.poisson((S + I)[5] - (S + I)[10]).logpmf(80)
        + stats.poisson(I[[0, 7]] / 2).logpmf([4, 25]).sum()
    )
    expected += stats.binom(200, 0.9 * I[9] / 1000 + 0.02 * (1 - I[9] / 1000)).logpmf(17)
    assert_allclose(log_likelihood(data), expected, rtol=1e-6)


def test_surveys_and_totals_over_groups_with_reporting_by_group():
    pair = {"time": [0], "group": "general", "partner": "core", "respondents": 100}
    data = [
        dm.PartnerSurvey(pd.DataFrame(pair | {"value": 20})),
        dm.PreferenceSurvey(pd.DataFrame(pair | {"value": 12})),
        dm.Prevalence(pd.DataFrame({"time": [0], "value": [90]}), reporting=[1, 0.1]),
    ]
    a = PREFERENCE * np.exp(-3 * np.array([0.1, 350 / 550]))
    partners = 10 * a[0, 1] * a[1, 0] * 5 * 550 / (5000 + 2750)
    expected = (
        stats.poisson(100 * partners).logpmf(20)
        + stats.binom(100, a[0, 1]).logpmf(12)
        + stats.poisson(85).logpmf(90)
    )
    assert_allclose(
        log_likelihood(data, two_groups(dm.ExponentialResponse(3))), expected, rtol=1e-8
    )


DESIGN = dm.Incidence(pd.DataFrame({"time": [0, 1], "general": [1, 2], "core": [3, None]}))


def drawn(priors, model=None):
    program = dm.numpyro_model(model or two_groups(), priors, DESIGN)
    return jax.jit(lambda key: numpyro.handlers.seed(program, key)())(jax.random.key(0))


def test_priors_can_be_symmetric_shared_tied_and_on_r0():
    model = drawn(
        {
            "mixing.acceptance": "Beta(2, 2)",
            "disease.recovery": dm.Shared(dist.Gamma(2, 9)),
            "mixing.contacts[core]": "k * mixing.contacts[general]",
            "k": "Uniform(2, 2.001)",
            "r0": "Uniform(3, 3.0001)",
        }
    )
    assert_allclose(model.mixing.preference, model.mixing.preference.T)
    assert model.disease.recovery[0] == model.disease.recovery[1]
    assert_allclose([model.mixing.contacts[1], dm.r0(model)], [20, 3], rtol=1e-3)


def test_hierarchical_and_random_walk_priors_have_the_right_density_in_any_coordinates():
    model = two_groups(
        changes={"walk": dm.Schedule("mixing.contacts", [0, 0.5, 1], factors=[1, 1, 1])}
    )
    priors = {
        "disease.recovery": "LogNormal(-2, spread)",
        "spread": "HalfNormal(1)",
        "changes.walk.factors": dm.RandomWalk("spread / 2"),
        "disease.transmission": "Symmetric(Beta(2, 3))",
    }
    density = dm.log_density(model, priors, DESIGN)
    free, points, _ = draw_prior(density, 50, np.random.default_rng(0))
    _, log_prior, back, _ = density.locate(points[0])
    assert_allclose(back, free[0])
    values = dict(
        zip(
            density.shapes,
            np.split(free[0], np.cumsum([np.prod(s, dtype=int) for s in density.shapes.values()])),
            strict=False,
        )
    )
    spread, walk = values["spread"][0], np.log(values["changes.walk.factors"])
    expected = (
        stats.halfnorm.logpdf(spread)
        + stats.lognorm(spread, scale=np.exp(-2)).logpdf(values["disease.recovery"]).sum()
    )
    expected += stats.norm(0, spread / 2).logpdf(np.diff(walk, prepend=0)).sum() - walk.sum()
    expected += stats.beta(2, 3).logpdf(values["disease.transmission"]).sum()
    volume = np.linalg.slogdet(jax.jit(jax.jacfwd(lambda u: density.locate(u).free))(points[0]))[1]
    assert_allclose(log_prior, expected + volume)


@pytest.mark.slow
def test_the_log_density_has_finite_gradients_at_a_thousand_prior_draws():
    data = dm.synthesize(
        demo(), [dm.Incidence(dispersion=30), dm.PartnerSurvey(), dm.PreferenceSurvey()], until=52
    )
    density = dm.log_density(demo(), DEMO_PRIORS, data)
    found = jax.jit(lambda draws: jax.lax.map(jax.value_and_grad(density), draws))(
        density.sample_prior(1000)
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (
            {"disease.transmision": "Beta(1, 1)"},
            'priors: no parameter "disease.transmision". Did you mean',
        ),
        ({"transmission": "Beta(1, 1)"}, 'Did you mean "disease.transmission"'),
        (
            {"mixing.preference": "LogNormal(0, 1)"},
            "ranges from 0 to inf, but a preference is a share",
        ),
        ({"disease.recovery": dist.Normal(1, 1)}, "ranges from -inf"),
        ({"initial.I": "Normal(5, 1)"}, "a number of people cannot be negative"),
        ({"disease.recovery": "Gama(1, 1)"}, 'Did you mean "Gamma"'),
        ({"disease.recovery": "Gamma(-1, 1)"}, "concentration is -1"),
        ({"disease.recovery": "Uniform(2, 1)"}, "low must be below high"),
        ({"disease.recovery": "Beta(1)"}, "Beta takes"),
        ({"disease.recovery": 0.3}, "is not a prior"),
        ({"disease.recovery": "__import__('os').getcwd()"}, "cannot read"),
        (
            {"r0": "Gamma(2, 1)", "disease.transmission": "Beta(1, 1)"},
            "both set disease.transmission",
        ),
        ({"a": "LogNormal(b, 1)", "b": "Normal(a, 1)"}, "depend on each other"),
    ],
)
def test_a_faulty_prior_is_named(priors, message):
    with pytest.raises(dm.DiffmixError, match=message):
        dm.log_density(two_groups(), priors, DESIGN)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"group": "coer"}, 'row 1: the model has no group "coer". Did you mean "core"'),
        ({"value": [1, 2.5]}, "row 2: a count must be a whole number"),
        ({"time": [-1, 0]}, "before the model's start"),
        ({"time": [2020, 2021]}, "long after the model's start"),
        ({"time": ["2024-01-01", "2024-01-08"]}, "dates need the model's time unit"),
    ],
)
def test_data_that_do_not_suit_the_model_are_refused(columns, message):
    table = pd.DataFrame({"time": [0, 1], "group": GROUPS[0], "value": 1} | columns)
    with pytest.raises(dm.DiffmixError, match=message):
        dm.log_density(two_groups(), FLAT, dm.Incidence(table))


@pytest.mark.slow
def test_a_density_has_the_same_leaves_in_every_process():
    code = """
import jax, pandas, diffmix as dm
model = dm.Model(dm.Population(["a"], 9), dm.SIR(1, 1), dm.ProportionateMixing(1))
priors = {"disease.transmission": "Beta(2, 3)", "disease.recovery": "TruncatedNormal(4, 5, 6, 7)"}
print(jax.tree.leaves(dm.log_density(model, priors, dm.Prevalence(pandas.DataFrame({"time": [1], "n": [1]})))))
"""
    seeds = [os.environ | {"PYTHONHASHSEED": seed} for seed in "123"]
    assert len({subprocess.check_output([sys.executable, "-c", code], env=x) for x in seeds}) == 1


WORDS = [
    "Beta",
    "Normal",
    "TruncatedNormal",
    "Uniform",
    "Shared",
    "Symmetric",
    "RandomWalk",
    "exp",
    "low=",
    "by=",
    "inf",
]
WORDS += [*"()[],*/-. ", "**", "2", "0", "1e400", "x", "a.b", "Beta(2, 3)", "[1, 2]", "[1, 2, 3]"]
SOUP = st.lists(st.sampled_from(WORDS), max_size=8).map("".join)


@given(
    st.one_of(
        st.text(),
        SOUP,
        st.tuples(st.sampled_from(WORDS[:7]), SOUP, SOUP).map("{0[0]}({0[1]}, {0[2]})".format),
    )
)
def test_any_text_gives_a_prior_or_a_diffmix_error(text):
    with contextlib.suppress(dm.DiffmixError):
        assert parse_prior(text) is not None
