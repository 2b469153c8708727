"""What the papers claim of their examples, and where diffmix departs from what they print."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffmix as dm
from experiments import blythe_castillo_chavez as blythe
from experiments import dushoff, si_paper, sir_paper


def test_si_example_1_has_its_reference_values():
    model = si_paper.example_1(0.2)
    run = dm.simulate(model, [0, 10])
    found = [dm.r0(model), *run.partners[0], *run["I"][1]]
    assert_allclose(
        found, [1.18972143, 2.14507042, 1.36619718, 93.52159257, 67.15983756], atol=1e-6, rtol=0
    )


@pytest.mark.parametrize(("reading", "crossing"), [("q22 = 0.2", 56.02), ("p22 = 0.3", 3.62)])
def test_si_example_1_partner_curves_cross_as_group_2_dwindles(reading, crossing):
    run = dm.simulate(
        si_paper.example_1(si_paper.READINGS[reading]), [0, crossing - 0.01, crossing + 0.01, 100]
    )
    assert np.sign(run.partners[:, 0] - run.partners[:, 1]).tolist() == [1, 1, -1, -1]
    assert run.living[-1, 1] < run.living[-1, 0] / 2


@pytest.mark.parametrize(
    ("q", "r0", "persists"), [(0.3, 0.90564560, False), (0.9, 1.11673865, True)]
)
def test_si_example_2_dies_out_or_persists(q, r0, persists):
    model = si_paper.example_2(q, 0.3)
    assert_allclose(dm.r0(model), r0, atol=1e-8)
    assert (dm.simulate(model, [0, 2000])["I"][-1].sum() > 1e-3) == persists


def test_si_example_2_is_convex_at_its_minimum_which_moves_left_as_q22_rises():
    best = si_paper.best_preference(0.3)
    assert_allclose([best, dm.r0(si_paper.example_2(best, 0.3))], [0.4350, 0.8560], atol=1e-4)
    assert si_paper.r0_slope(best - 0.01, 0.3) < 0 < si_paper.r0_slope(best + 0.01, 0.3)
    assert np.all(np.diff([si_paper.best_preference(q22) for q22 in np.linspace(0.3, 0.7, 9)]) < 0)


def test_si_example_2_has_a_minimum_up_to_q22_of_root_one_half_not_0_7():
    assert si_paper.best_preference(0.7) > 0 and si_paper.best_preference(0.707) > 0
    assert all(si_paper.r0_slope(q, 0.7072) > 0 for q in np.linspace(0.001, 1, 100).tolist())


def test_r0_can_fall_with_contacts_and_size_against_section_3_2():
    falling = si_paper.signs(200)["r0"]
    assert falling[["transmission", "duration", "preference"]].max() == 0
    assert falling["contacts"] > 0 and falling["size"] == 0.5  # Only shares matter, so one falls.


def test_the_sir_papers_printed_jacobian_is_stable_though_its_own_ode_is_endemic():
    q, beta = np.array([[0.49, 0.48], [0.48, 0.16]]), np.array([[0.2, 0.1], [0.1, 0.2]])
    printed = np.array([[10 * 450], [5 * 200]]) / 5500 * beta * q - np.diag([0.15, 0.1])
    assert np.linalg.eigvals(printed).real.max() < 0 < dm.growth_rate(sir_paper.example())
    assert dm.simulate(sir_paper.example(), [0, 1000])["I"][-1].min() > 50


def test_the_two_group_number_is_not_r0_but_crosses_one_with_it():
    assert_allclose(dm.two_group_threshold(sir_paper.example()), 6.398394, atol=1e-6)
    assert_allclose(dm.two_group_threshold(dm.with_r0(sir_paper.example(), 1)), 1)


def test_sir_example_4_2_1_spreads_and_depends_on_beta_12():
    curve = sir_paper.figure_7()["(a) S0 = (200, 400)"]["R0, a = 1"]
    assert curve.min() > 1 and curve.iloc[-1] < curve.iloc[0]


@pytest.mark.slow
def test_the_sir_continuum_conserves_people_and_converges():
    coarse, fine = (dm.simulate(sir_paper.continuum(nodes), [0, 20]) for nodes in (12, 24))
    assert_allclose(fine.living[-1].sum(), 650)  # True only with μ + γ(x) in eq. 21.
    assert_allclose(coarse["I"][-1].sum(), fine["I"][-1].sum(), rtol=1e-6)


def test_preferences_that_fall_lower_prevalence_and_partners():
    runs = list(sir_paper.comparison().values())
    assert np.all(np.diff([run.prevalence.max() for run in runs]) < 0)
    assert np.all(np.diff([run.partners.min() for run in runs]) < 0)
    assert np.ptp(np.asarray(runs[0].partners), axis=0).max() < 1e-9


def distance(table, kernel):
    """Total variation from proportionate mixing."""
    return (table[kernel] - table["proportionate"]).abs().sum() * blythe.STEP / 2


@pytest.mark.parametrize("kernel", ["Laplace", "Gaussian"])
@pytest.mark.slow
def test_blythes_rule_is_peaked_for_a_narrow_kernel_and_proportionate_for_a_broad_one(kernel):
    narrow, broad = blythe.densities(0.1, 0.5, 5), blythe.densities(0.5, 0.1, 5)
    assert (narrow[kernel] - narrow["proportionate"]).idxmax() == pytest.approx(5, abs=0.7)
    assert distance(broad, kernel) < 0.005 < distance(narrow, kernel)
    at_own = [blythe.densities(0.25, 1, s).loc[s] for s in (5, 10, 20)]
    assert np.all(np.diff([row[kernel] - row["proportionate"] for row in at_own]) < 0)


def test_only_the_integral_over_the_partner_is_one():
    shares = np.asarray(dm.mixing_summary(blythe.epidemics()["neighborhood"]).shares)
    assert_allclose(shares.sum(axis=1), 1)
    assert np.ptp(shares.sum(axis=0)) > 1


def test_equation_4_as_printed_overspends_and_ours_reduces_to_preferred_mixing():
    r = np.arange(0.005, 200, 0.01)
    offered, shifted = r * np.exp(-r), 0.3 * 2 * r * np.exp(-2 * r)
    assert_allclose((offered - shifted).sum() / offered.sum() + 0.3, 1.15, rtol=1e-4)
    rules = (
        dm.GeneralizedPreferredMixing("s", [1], [0.3]),
        dm.PreferredMixing("s", 0.3),
        dm.GeneralizedPreferredMixing("s", [2], [0.3]),
    )
    ours, preferred, linked = (blythe.rho(0.25, rule, 4) for rule in rules)
    assert_allclose(ours, preferred)
    assert set(linked.nlargest(2).index) == {2, 8} and linked.sum() * blythe.STEP == pytest.approx(
        1
    )


def test_equation_7_can_leave_a_negative_remainder():
    people = dm.continuum("s", "4 * exp(-4 * s)", (0, 4), nodes=2000, quadrature="midpoint")
    with pytest.raises(
        dm.DiffmixError, match=r"is -0\.4[56]\d of its contacts.*smallest A that works is 0\.36"
    ):
        dm.Model(people, dm.SIS(1, 1), dm.NeighborhoodMixing("s", 1 / 40))


@pytest.mark.slow
def test_neighborhood_mixing_keeps_its_promises_in_a_running_epidemic():
    models = blythe.epidemics()
    dm.check_mixing(models["neighborhood"])
    assert dm.r0(models["neighborhood"]) > dm.r0(models["proportionate"])


def test_dushoffs_r0_is_mean_times_one_plus_cv_squared_the_scans_fraction_inverted():
    assert_allclose([dm.r0(dushoff.varied(cv)) for cv in (0.5, 1.5)], [1.25, 3.25], rtol=1e-8)


@pytest.mark.slow
def test_variance_and_assortativity_flatten_the_endemic_curve():
    above = dushoff.R0 > 1
    by_cv = [1 - 1 / dushoff.R0, *(dushoff.affected(dushoff.varied(cv)) for cv in (0.5, 1.5))]
    by_share = [dushoff.affected(dushoff.assortative(p)) for p in (0, 0.3, 0.6)]
    assert (
        np.diff(by_cv, axis=0)[:, above].max() < 0 and np.diff(by_share, axis=0)[:, above].max() < 0
    )


def test_t0_crosses_one_with_r0_and_lies_farther_from_it():
    t0 = dushoff.thresholds(0.3).iloc[:, 0]
    assert ((t0 > t0.index) == (t0.index > 1)).all() and ((t0 > 1) == (t0.index > 1)).all()
