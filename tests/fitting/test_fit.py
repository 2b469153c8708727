import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import one_group, plain_sir

import diffmix as dm
from diffmix.core import executables
from diffmix.fitting import step_checks
from diffmix.fitting.criticism import misfits
from diffmix.sampling import diagnostics
from diffmix.sampling.checkpoint import Checkpoint

pytestmark = pytest.mark.computes

# Influenza in an English boarding school, BMJ 1978;1:578.
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
SCHOOL = one_group(dm.SIR(1.7, 0.5), 763, 1)
PRIORS = {
    "disease.transmission": "TruncatedNormal(2, 1, low=0)",
    "disease.recovery": "TruncatedNormal(0.4, 0.5, low=0)",
    "data.prevalence.dispersion": "InverseGamma(1, 5)",
}
PUBLISHED = pd.DataFrame(
    {"mean": [1.735, 0.542, 3.222], "sd": [0.053, 0.045, 0.276]},
    ["disease.transmission", "disease.recovery", "r0"],
)
QUIET = pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning")


def fit_school(values=IN_BED, model=SCHOOL, **options):
    data = dm.Prevalence(pd.DataFrame({"time": np.arange(1, 15), "value": values}))
    return dm.fit(model, PRIORS, data, progress=False, **options)


@pytest.fixture(scope="module")
def school():
    return fit_school()


def assert_published(posterior):
    found = posterior.summary().loc[PUBLISHED.index]
    error = PUBLISHED["sd"] / np.sqrt(found["ess_bulk"])
    assert (abs(found["mean"] - PUBLISHED["mean"]) < 4 * error + 0.0005).all()
    assert_allclose(found["sd"], PUBLISHED["sd"], rtol=0.1)


def test_the_boarding_school_has_its_published_posterior(school):
    assert school.converged and not school.problems
    assert_published(school)


def test_what_a_fit_calls_weak_rests_on_the_posteriors_own_spread(school):
    left = school.identification.table["expected_sd"].dropna()
    assert len(left) == 2
    assert_allclose(left, school.summary()["sd"][left.index], rtol=1e-3)


def test_the_same_seed_gives_the_same_draws_whatever_values_the_model_holds(school):
    again = fit_school(model=SCHOOL.replace({"disease.transmission": 9, "disease.recovery": 0}))
    assert_array_equal(again["r0"], school["r0"])
    assert not np.array_equal(fit_school(seed=1)["r0"], school["r0"])


def test_a_refit_with_new_data_of_the_same_shape_traces_nothing(school):
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fit_school(np.where(np.arange(14) == 3, np.nan, IN_BED + 2))
        assert not [event for event in events if "/compile/" in event]
        jax.jit(lambda x: x + 1)(1.0)
        assert any("trace" in event for event in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("method", ["laplace", "variational"])
def test_an_approximation_is_close_or_says_that_it_is_not(method):
    posterior = fit_school(method=method)
    assert posterior.converged == (posterior.diagnostics["pareto_k"] < 0.7)
    assert_allclose(posterior.summary().loc[PUBLISHED.index, "mean"], PUBLISHED["mean"], rtol=0.01)


@pytest.mark.slow
def test_an_approximation_to_a_curved_ridge_warns():
    data = dm.Prevalence(pd.DataFrame({"time": [5], "value": [1e5]}))
    priors = {"disease.transmission": "LogNormal(0, 1.5)", "disease.recovery": "LogNormal(0, 1.5)"}
    with pytest.warns(dm.DiffmixWarning, match="approximation is far from the posterior"):
        dm.fit(one_group(size=1e8, infected=1e4), priors, data, method="laplace", progress=False)


def test_a_short_fit_says_in_words_that_it_is_bad():
    with pytest.warns(dm.DiffmixWarning, match="Do not rely on this fit.*too few effective draws"):
        assert not fit_school(draws=20).converged


def test_an_interrupted_fit_resumes_to_the_same_draws(school, tmp_path, monkeypatch):
    checkpoint, recall, done = tmp_path / "fit.npz", Checkpoint.recall, []

    def counting(limit):
        def counted(compute):
            piece = compute()
            done.append(len(piece.get("points", ())))
            if sum(done) > limit:
                raise KeyboardInterrupt
            return piece

        done.clear()
        monkeypatch.setattr(
            Checkpoint, "recall", lambda j, name, f: recall(j, name, lambda: counted(f))
        )

    counting(3000)
    with pytest.raises(KeyboardInterrupt):
        fit_school(checkpoint=checkpoint)
    with pytest.raises(dm.DiffmixError, match="not a checkpoint of this fit"):
        fit_school(IN_BED + 1, checkpoint=checkpoint)
    counting(np.inf)
    assert_array_equal(fit_school(checkpoint=checkpoint)["r0"], school["r0"])
    assert sum(done) < 3000 and not checkpoint.exists()


@pytest.mark.slow
def test_steps_that_fail_their_check_give_way_to_diffrax(monkeypatch):
    monkeypatch.setattr(step_checks, "MAX_SHIFT", 0)
    posterior = fit_school()
    assert posterior.diagnostics["integrator"] == "diffrax tsit5"
    assert_published(posterior)


@QUIET
@pytest.mark.slow
def test_invalid_proposals_are_rejected_and_counted_and_the_rest_is_exact():
    # At time 0 the prevalence is initial.I itself, so its posterior is a gamma cut off at the size.
    data = dm.Prevalence(pd.DataFrame({"time": [0], "value": [18]}))
    posterior = dm.fit(
        one_group(size=20, infected=1), {"initial.I": "Gamma(2, 0.1)"}, data, progress=False
    )
    whole, summary = stats.gamma(20, scale=1 / 1.1), posterior.summary().loc["initial.I"]
    assert posterior.diagnostics["failed_solves"] > 100 and posterior["initial.I"].max() <= 20
    assert (
        abs(summary["mean"] - whole.expect(ub=20, conditional=True))
        < 4 * summary["sd"] / summary["ess_bulk"] ** 0.5
    )


@pytest.mark.slow
def test_two_modes_and_overdispersed_data_are_both_reported():
    # A prevalence is met once on the way up and once on the way down.
    data = dm.Prevalence(pd.DataFrame({"time": [10, 10.001], "value": [1000, 1000]}))
    with pytest.warns(dm.DiffmixWarning, match="2 separate modes"):
        dm.fit(
            one_group(dm.SIR(1, 0.3), 1e4, 10),
            {"disease.transmission": "LogNormal(0.3, 0.6)"},
            data,
            progress=False,
        )
    noisy = dm.Prevalence(
        pd.DataFrame({"time": np.arange(1, 15), "value": IN_BED * ([1, 3] * 7)}), dispersion=1e4
    )
    with pytest.warns(dm.DiffmixWarning, match='does not describe "prevalence" well'):
        dm.fit(SCHOOL, dict(list(PRIORS.items())[:2]), noisy, method="laplace", progress=False)


def test_a_saved_posterior_opens_whole_here_and_in_arviz(school, tmp_path):
    school.save(tmp_path / "posterior.nc")
    with pytest.raises(dm.DiffmixError, match="exists"):
        school.save(tmp_path / "posterior.nc")
    loaded = dm.load_posterior(tmp_path)
    pd.testing.assert_frame_equal(loaded.summary(), school.summary())
    assert_array_equal(loaded.data[0].table["value"], IN_BED)
    theirs = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert_array_equal(theirs.posterior["r0"], school["r0"])
    assert_allclose(
        dm.compare({"school": loaded})["elpd"],
        getattr(
            arviz.loo(theirs, pointwise=True), "elpd" if arviz.__version__ >= "1" else "elpd_loo"
        ),
        atol=0.05,
    )


def test_an_approximate_fit_says_so():
    verdict = fit_school(method="laplace").verdict
    assert "approximate" in verdict and "The fit converged" not in verdict


@pytest.mark.slow
def test_a_prior_in_conflict_with_the_data_is_named_apart_from_the_sampling():
    model = one_group(dm.SIR(0.6, 0.3), 1e4, 10)
    priors = {"disease.recovery": "LogNormal(-6, 0.7)", "disease.transmission": "LogNormal(-1, 1)"}
    with pytest.warns(
        dm.DiffmixWarning, match="conflict with the priors: they pull disease.recovery"
    ):
        posterior = dm.fit(model, priors, dm.synthesize(model, until=60), progress=False)
    row = posterior.summary().loc["disease.recovery"]
    assert posterior.converged and row["status"] == "in conflict with its prior"
    assert_allclose(row["shift"], (np.log(row["median"]) + 6) / 0.7, rtol=0.1)
    assert_allclose(row["contraction"], 1 - (row["sd"] / row["mean"] / 0.7) ** 2, atol=0.002)


def test_residuals_in_streaks_are_told_from_independent_ones():
    rng, table = np.random.default_rng(0), pd.DataFrame({"time": np.arange(60), "group": "all"})
    replicated, wave = rng.poisson(100, (1000, 60)), 100 + 10 * np.sin(np.arange(60) / 4)
    (problem,) = misfits("cases", table.assign(value=np.round(wave)), replicated)
    assert "run in streaks" in problem
    alarms = [
        misfits("cases", table.assign(value=rng.poisson(100, 60)), replicated) for _ in range(200)
    ]
    assert sum(map(bool, alarms)) <= 2


def test_one_more_day_of_data_compiles_nothing_and_padding_changes_no_density(school, monkeypatch):
    monkeypatch.setattr(executables, "prepared", None)  # Any new program would call it.
    data = dm.Prevalence(pd.DataFrame({"time": np.arange(1, 16), "value": [*IN_BED, 3]}))
    longer = dm.fit(SCHOOL, PRIORS, data, progress=False)
    beta, gamma, spread = (longer[path][0, 0].item() for path in PRIORS)
    mean = plain_sir(beta, gamma, np.arange(16), 763, 1)[1:, 1]
    assert_allclose(
        longer.to_xarray()["log_likelihood"]["prevalence"][0, 0],
        stats.nbinom(spread, spread / (spread + mean)).logpmf([*IN_BED, 3]),
        atol=0.01,
    )


def test_healthy_chains_that_fall_just_short_run_on_and_are_thinned(school, monkeypatch):
    answers = iter([True, False])
    monkeypatch.setattr(diagnostics, "falls_just_short", lambda *_: next(answers))
    longer = fit_school()
    assert longer.diagnostics["thinning"] == 2 and longer.converged
    assert_array_equal(longer["r0"][:, :500], school["r0"][:, 1::2])
    assert_published(longer)
