"""A saved fit in ArviZ's own hands."""

import warnings

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import one_group

import diffmix as dm

pytestmark = [pytest.mark.computes, pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning")]
COUNTS = ["7", "<5", "", "9", "14", "15", "21", "26", "30", "41", "44", "50", "59"]
IS_NEW = int(arviz.__version__.split(".")[0]) >= 1


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    weeks = pd.date_range("2024-01-01", periods=len(COUNTS), freq="7D").strftime("%Y-%m-%d")
    data = dm.Incidence(pd.DataFrame({"date": weeks, "value": COUNTS}), name="cases")
    priors, calendar = {"disease.transmission": "LogNormal(-0.7, 0.3)"}, dm.Calendar("week")
    posterior = dm.fit(
        one_group(size=5000, infected=10), priors, data, calendar=calendar, progress=False
    )
    posterior.save(path := tmp_path_factory.mktemp("arviz") / "posterior.nc")
    return path


def test_rows_have_their_dates_and_groups_and_counts_are_whole(saved):
    tree = xarray.open_datatree(saved)
    observed = tree["observed_data"]["cases"]
    assert observed.dtype == tree["posterior_predictive"]["cases"].dtype == np.int64
    assert list(observed) == [int(x) for x in COUNTS if x.isdigit()]
    assert str(observed["cases_time"][1].values)[:10] == "2024-01-22"
    assert set(observed["cases_group"].values) == {"*"}
    assert list(tree["predictions"]["cases_row"]) == [1, 2]
    assert list(tree["log_likelihood"]["cases_suppressed_row"]) == [1]
    assert len(dm.load_posterior(saved).predictive().table()) == len(COUNTS)
    beta = tree["posterior"]["disease.transmission"]
    assert_allclose(
        tree["log_prior"][beta.name], stats.lognorm(0.3, scale=np.exp(-0.7)).logpdf(beta)
    )


def test_loo_its_pit_and_prior_sensitivity_run_on_the_file(saved):
    tree = xarray.open_datatree(saved).load()
    ours = dm.compare({"it": dm.load_posterior(saved)}).loc["it", "elpd"]
    if IS_NEW:
        theirs = sum(arviz.loo(tree, var_name=name).elpd for name in tree["log_likelihood"])
        pit = arviz.loo_pit(tree, var_names="cases")["cases"]
        moved = arviz.psense_summary(tree, var_names=["disease.transmission"]).iloc[0]
    else:
        data = arviz.from_netcdf(saved)
        theirs = sum(arviz.loo(data, var_name=name).elpd_loo for name in tree["log_likelihood"])
        pit = arviz.loo_pit(data, y="cases")
        moved = {
            x: arviz.psens(data, component=x)["disease.transmission"].item()
            for x in ("prior", "likelihood")
        }
    assert_allclose(ours, theirs, atol=0.05)
    assert pit.size == 11 and ((pit >= 0) & (pit <= 1)).all()
    assert moved["prior"] < 0.05 < moved["likelihood"]  # The data decide it.


def test_the_predictive_plots_draw(saved):
    import matplotlib

    matplotlib.use("agg")
    data = arviz.from_netcdf(saved)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if IS_NEW:
            drawn = [arviz.plot_ppc_dist(data, kind="ecdf"), arviz.plot_ppc_interval(data)]
        else:
            drawn = [arviz.plot_ppc(data, num_pp_samples=10), arviz.plot_loo_pit(data, y="cases")]
    assert all(x is not None for x in drawn) and len(matplotlib.pyplot.get_fignums()) == 2
    matplotlib.pyplot.close("all")


def test_a_file_of_format_1_gains_its_labels_and_loses_nothing(stored, saved_fit, tmp_path):
    old = xarray.open_datatree(stored / "posterior.nc")
    saved_fit.save(tmp_path / "again.nc")
    new = dm.load_posterior(tmp_path / "again.nc").to_xarray()
    for group, node in old.children.items():
        for name, values in node.data_vars.items():
            assert_array_equal(new[group][name], values)
    assert list(new["observed_data"]["cases_group"][:2]) == ["general", "core"]
