import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from support import by_scipy, one_group

import diffmix as dm


def staged(**more):
    flows = [
        dm.Infection("S", "A"),
        dm.Infection("V", "A", "leak"),
        dm.Flow("S", "V", "vaccination"),
        dm.Flow("V", "S", "waning"),
        dm.Flow("A", "C", "progression * (1 - cured)"),
        dm.Flow("A", "S", "progression * cured", name="treatment"),
        dm.Flow("C", None, "removal"),
        dm.Flow("S", "A", "imports"),
    ]
    rates = {
        "leak": 0.2,
        "vaccination": 0.03,
        "waning": 0.02,
        "progression": 0.5,
        "cured": 0.3,
        "removal": 0.1,
        "imports": 1e-3,
    }
    disease = dm.Disease(list("SVAC"), flows, {"A": 1, "C": 0.25}, 0.9, susceptibility=0.8, **rates)
    return one_group(disease, 1000, mortality=0.01, initial={"A": 1})


def test_r0_with_stages_and_a_leaky_vaccine_is_taken_at_the_vaccinated_state():
    vaccinated = 0.03 / (0.03 + 0.02 + 0.01)
    per_case = (1 + 0.25 * 0.35 / 0.11) / 0.51
    assert_allclose(dm.infection_free_state(staged())["V"], 1000 * vaccinated)
    assert_allclose(dm.r0(staged()), 0.9 * 0.8 * (1 - 0.8 * vaccinated) * per_case)


def test_own_flows_match_the_equations_written_out():
    def field(t, y):
        s, v, a, c = y[:4]
        force = 0.72 * (a + 0.25 * c) / (s + v + a + c)
        new = (force + 1e-3) * s + 0.2 * force * v
        return [
            10 - (0.041 + force) * s + 0.02 * v + 0.15 * a,
            0.03 * s - (0.03 + 0.2 * force) * v,
            new - 0.51 * a,
            0.35 * a - 0.11 * c,
            new,
            0.15 * a,
        ]

    times = np.linspace(0, 60, 7)
    expected, run = by_scipy(field, [999, 0, 1, 0, 0, 0], times), dm.simulate(staged(), times)
    assert_allclose(run.states[..., 0], expected[:, :4], rtol=1e-6)
    assert_allclose(
        np.hstack([run.incidence, run.flow("treatment")]),
        np.diff(expected[:, 4:], axis=0),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("flows", "rates", "message"),
    [
        ([dm.Flow("I", "Z", "g")], {"g": 1}, 'compartment cannot be "Z"'),
        ([dm.Flow("I", "S", "recover")], {"recovery": 1}, 'Did you mean "recovery"'),
        ([dm.Flow("I", "S", "g")], {"g": 1, "h": 1}, "disease.h is used by no flow"),
        ([dm.Flow("I", "S", "__import__('os')")], {}, "cannot read"),
    ],
)
def test_a_faulty_disease_is_refused(flows, rates, message):
    with pytest.raises(dm.DiffmixError, match=message):
        dm.Disease(["S", "I"], [dm.Infection("S", "I"), *flows], ["I"], 1, **rates)


def test_with_aging_the_infection_free_state_is_solved_for():
    aging = {"aging": dm.Aging("age", {"age": [0.1, 0.05]})}
    population = dm.Population(
        strata={"sex": ["f", "m"], "age": ["young", "old"]},
        size=1,
        mortality=0.01,
        recruitment=[11, 0, 22, 0],
        moves=aging,
    )
    model = dm.Model(population, dm.SIS(1, 1), dm.ProportionateMixing(1))
    assert_allclose(dm.infection_free_state(model)["S"], [100, 10 / 0.06, 200, 20 / 0.06])


def test_moving_between_classes_carries_infection_along():
    moves = {"up": dm.Move("low", "high", 0.1), "down": dm.Move("high", "low", 0.4)}
    model = dm.Model(
        dm.Population(["low", "high"], [50, 50], moves=moves),
        dm.SIS(0.3, 0.5),
        dm.ProportionateMixing([1, 5]),
    )
    offered = np.array([80, 20]) * [1, 5]
    f, v = 0.3 * np.outer(offered, [1, 5]) / offered.sum(), [[0.6, -0.4], [-0.1, 0.9]]
    assert_allclose(dm.infection_free_state(model)["S"], [80, 20], rtol=1e-8)
    assert_allclose(dm.r0(model), np.linalg.eigvals(f @ np.linalg.inv(v)).real.max(), rtol=1e-8)


def test_a_population_that_grows_for_ever_has_no_r0():
    model = dm.Model(
        dm.Population(["a"], 1, recruitment=1), dm.SIS(1, 1), dm.ProportionateMixing(1)
    )
    with pytest.raises(dm.SolveError, match="no infection-free state"):
        dm.r0(model)


def r0_over(population):
    return float(dm.r0(dm.Model(population, dm.SIS(1, 1), dm.ProportionateMixing(lambda a: a))))


def test_a_distributions_own_gauss_rule_is_exact_for_its_moments():
    assert_allclose(
        r0_over(dm.continuum("a", scipy.stats.gamma(0.5, scale=3), nodes=4)), 1.5 * 3, rtol=1e-9
    )


def test_midpoints_converge_at_second_order_and_gauss_faster():
    exact = (np.e - 2) / 1  # <a²> / <a> under exp(a) on [0, 1]
    errors = [
        r0_over(dm.continuum("a", "exp(a)", (0, 1), nodes=n, quadrature="midpoint")) - exact
        for n in (8, 16)
    ]
    assert_allclose(errors[0] / errors[1], 4, rtol=0.02)
    assert_allclose(r0_over(dm.continuum("a", np.exp, (0, 1), nodes=8)), exact, rtol=1e-12)


def test_a_drifting_trait_converges_at_first_order():
    # With births b, deaths μ and aging at speed 1 up to age 10, there are b (1 - exp(-10 μ)) / μ people.
    def error(nodes):
        people = dm.continuum(
            "age", 1, (0, 10), nodes=nodes, mortality=0.2, recruitment=0, drift=1, inflow=3
        )
        model = dm.Model(people, dm.SIS(1, 1), dm.ProportionateMixing(1))
        return dm.infection_free_state(model)["S"].sum() - 15 * (1 - np.exp(-2))

    assert_allclose(error(40) / error(80), 2, rtol=0.02)
