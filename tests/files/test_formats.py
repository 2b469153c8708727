"""What a release stored must open in every later one. Never regenerate these fixtures."""

import numpy as np
from numpy.testing import assert_allclose

import diffmix as dm


def r0_of(beta, core_contacts):
    """The stored model's R0, for one β and 2 contacts in the general group."""
    offered, a = np.array([2 * 45000, core_contacts * 5000]), np.array([[0.7, 0.5], [0.6, 0.8]])
    matrix = beta * np.outer(offered, [2, core_contacts]) * a * a.T / offered.sum() / 0.251
    return np.linalg.eigvals(matrix).real.max()


def test_a_model_file(stored):
    study = dm.load_study(stored / "model.toml")
    assert_allclose(dm.r0(study.model), r0_of(0.3, 8))
    assert len(study.data()[0].table) == 40 and study.control["intervals"] == 26


def test_a_posterior(saved_fit):
    first = (
        saved_fit[path][0, 0].item() for path in ("disease.transmission", "mixing.contacts[core]")
    )
    assert_allclose(saved_fit["r0"][0, 0], r0_of(*first))
    assert saved_fit["mixing.acceptance"].dims == ("chain", "draw", "group", "partner")
    assert (
        saved_fit.identification.rank == 2
        and saved_fit.priors["disease.transmission"] == "Beta(2, 4)"
    )
    assert len(dm.forecast(saved_fit, 22, draws=50).table()) == 4


def test_a_sweep(stored):
    found = dm.load_sweep(stored / "sweep.zarr").sel({"mixing.preference[core,core]": 0.8})
    assert_allclose(
        found["r0"], [r0_of(beta, 8) for beta in found["disease.transmission"].to_numpy()]
    )
    assert list(found["group"]) == ["general", "core"]


def test_a_posterior_of_format_2(stored):
    fit = dm.load_posterior(stored.with_name("format2") / "posterior.nc")
    first = (fit[path][0, 0].item() for path in ("disease.transmission", "mixing.contacts[core]"))
    assert_allclose(fit["r0"][0, 0], r0_of(*first))
    assert set(fit.to_xarray()["observed_data"]["cases_group"].to_numpy()) == {"general", "core"}
    assert len(fit.predictive().table()) == 40 and "log_prior" in fit.to_xarray().children


def test_a_sweep_of_format_2(stored):
    found = dm.load_sweep(stored.with_name("format2") / "sweep.zarr")
    assert_allclose(
        found["r0"], [r0_of(0.3, x) for x in found["mixing.contacts[core|core]"].to_numpy()]
    )
