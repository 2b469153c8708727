import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import DEMO_PRIORS, demo, one_group

import diffmix as dm

DESIGNS = [dm.Incidence(dispersion=30), dm.PartnerSurvey(), dm.PreferenceSurvey()]


@pytest.mark.parametrize(
    ("kinds", "rank", "finding"),
    [
        (
            1,
            5,
            "only transmission[general,core] × preference[general,core] × preference[core,general] is determined",
        ),
        pytest.param(
            2,
            8,
            "only preference[general,core] × preference[core,general] is determined",
            marks=pytest.mark.slow,
        ),
        (3, 9, "determined one by one: preference[general,general], preference[general,core]"),
    ],
)
def test_each_survey_adds_its_rank(kinds, rank, finding):
    found = dm.identify(demo(), DEMO_PRIORS, DESIGNS[:kinds], until=52)
    assert (found.parameters, found.rank) == (9, rank)
    assert any(line.startswith(finding) for line in found.findings)


# Nine products and the strength; then six acceptances; then three asymmetries.
@pytest.mark.slow
@pytest.mark.parametrize(("kinds", "rank"), [(1, 10), (2, 16), (3, 19)])
def test_the_ranks_for_three_groups(kinds, rank):
    rule = dm.SelectiveMixing([2, 4, 8], np.full((3, 3), 0.5), dm.ExponentialResponse(3))
    model = dm.Model(
        dm.Population(list("abc"), [3e4, 1e4, 5e3], 0.002),
        dm.SIR(np.full((3, 3), 0.5), 0.25),
        rule,
        {"I": 10},
    )
    assert dm.identify(model, DEMO_PRIORS, DESIGNS[:kinds], until=52).rank == rank


def test_a_sum_and_an_unseen_parameter_are_derived_too():
    # In SIS, recovery and replacement by a recruit are the same event.
    model = one_group(
        dm.SIS(0.8, 0.2), 1000, 10, 0.1, changes={"late": dm.Step("mixing.contacts", 99, factor=1)}
    )
    priors = dict.fromkeys(
        ["disease.recovery", "population.mortality", "changes.late.factor"], "Gamma(8, 50)"
    )
    found = dm.identify(model, priors, dm.Prevalence(), until=20)
    assert found.findings == [
        "only recovery + population.mortality is determined",
        "the data say nothing about: changes.late.factor",
    ]


@pytest.mark.slow
def test_the_standard_error_of_a_survey_is_binomial():
    priors = {"mixing.preference[core,general]": "Uniform(0.599, 0.601)"}
    model = demo().replace({"initial.I": 0})
    for people in (200, 2000):
        found = dm.identify(model, priors, dm.PreferenceSurvey(respondents=people, times=[0]))
        assert_allclose(found.table["standard_error"], np.sqrt(0.24 / people), rtol=1e-3)
