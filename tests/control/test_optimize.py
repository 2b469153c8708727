import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from support import by_scipy, one_group, plain_sir

import diffmix as dm

pytestmark = pytest.mark.computes

BETA = "disease.transmission"


def test_the_lockdown_is_one_block_at_full_strength():
    policy = dm.optimize(
        one_group(),
        {"lockdown": dm.Lever(BETA, bounds=(0, 0.5), budget=10)},
        until=200,
        intervals=200,
    )
    effort = policy.table()["effort"].to_numpy()
    assert policy.converged and abs(policy.objective - 0.598468) < 1e-3
    assert_allclose([policy.baseline, effort.sum()], [0.790204, 10], atol=1e-6)
    assert_allclose(effort[15:34], 0.5, atol=1e-6)
    assert effort[:14].sum() + effort[35:].sum() < 1e-6
    assert_allclose(policy.even, 0.99 - plain_sir(0.475, 0.25, [0, 200])[1, 0], rtol=1e-6)

    def best_block(length):
        blocks = (
            lambda t, s=s: 0.25 if s <= t < s + length else 0.5 for s in np.arange(13.5, 15.3, 0.3)
        )
        return min(0.99 - plain_sir(block, 0.25, [0, 200])[1, 0] for block in blocks)

    assert_allclose(policy.marginal_value["lockdown"], best_block(19) - best_block(21), rtol=0.1)


def pontryagin(size, contacts, beta, gamma, price, weight, top, until):
    """Forward-backward sweep for SIS: least infections + weight * ∫ Σ I, with treatment at price u²."""
    times, rates = (
        np.linspace(0, until, 1001),
        beta * np.outer(contacts, contacts) / (contacts @ size),
    )
    h, u = times[1], np.zeros((1001, 2))

    def heun(slope, first, order):
        path = {order[0]: first}
        for a, b in zip(order, order[1:], strict=False):
            k = slope(path[a], a)
            path[b] = path[a] + h * (k + slope(path[a] + h * k, b)) / 2
        return np.array([path[i] for i in range(1001)])

    for _ in range(40):
        ill = heun(
            lambda x, i: (size - x) * (rates @ x) - (gamma + u[i]) * x, 0.05 * size, range(1001)
        )
        worth = heun(
            lambda p, i, x=ill: (
                weight + ((size - x[i]) * p) @ rates - (rates @ x[i] + gamma + u[i]) * p
            ),
            np.zeros(2),
            range(1000, -1, -1),
        )
        u[:] = 0.6 * u + 0.4 * np.clip(worth * ill / (2 * price), 0, top)
    return np.trapezoid(weight * ill.sum(axis=1) + price * (u**2).sum(axis=1), times)


@pytest.mark.slow
def test_treatment_by_group_agrees_with_pontryagins_principle():
    size, contacts = np.array([0.8, 0.2]), np.array([1.0, 4.0])
    model = dm.Model(
        dm.Population(["general", "core"], size),
        dm.SIS(0.2, 0.2),
        dm.ProportionateMixing(contacts),
        {"I": 0.05 * size},
    )

    def burden(run):
        ill, effort = run["I"].sum(axis=1), run.model.changes.treat.additions[:-1]
        return ((ill[1:] + ill[:-1]) / 2) @ (run.times[1:] - run.times[:-1]) + 0.5 * (
            effort**2
        ).sum() * 20 / 50

    policy = dm.optimize(
        model,
        {"treat": dm.Lever("disease.recovery", effect="add", by_group=True)},
        until=20,
        minimize=burden,
    )
    assert_allclose(
        policy.objective, pontryagin(size, contacts, 0.2, 0.2, 0.5, 1, 1, 20), rtol=0.005
    )
    assert_allclose(
        burden(dm.simulate(policy.model, np.linspace(0, 20, 51), rtol=1e-12)),
        policy.objective,
        rtol=1e-7,
    )


@pytest.mark.slow
def test_the_cheapest_way_to_r0_of_one_and_an_infeasible_one():
    # R0 = 2 (1 - a) / (1 + b) = 1 leaves a cost of 1 / 2 - b / 4, which is least at b = 1.
    levers = {"a": dm.Lever(BETA), "b": dm.Lever("disease.recovery", effect="increase", cost=0.25)}
    policy = dm.optimize(one_group(), levers, minimize="cost", constraints={"r0": 1})
    assert policy.converged and 1 - 1e-4 < policy.constraints["r0"] <= 1
    assert_allclose(policy.objective, 0.25, rtol=1e-3)
    with pytest.warns(dm.DiffmixWarning, match="Infeasible.*r0 is 0.9 at best"):
        weak = levers | {"a": dm.Lever(BETA, bounds=(0, 0.1))}
        assert not dm.optimize(one_group(), weak, minimize="cost", constraints={"r0": 0.5}).feasible
    with pytest.raises(dm.DiffmixError, match="infeasible: the lower bounds alone spend 5"):
        dm.optimize(one_group(), dm.Lever(BETA, bounds=(0.5, 1), budget=1), until=10)
    with pytest.raises(dm.DiffmixError, match="names the common budget"):
        dm.optimize(one_group(), {"shared": dm.Lever(BETA)}, until=10, budget=1)


@pytest.mark.slow
def test_a_shared_budget_goes_to_the_lever_that_lowers_the_endemic_prevalence_most():
    # The prevalence is 1 - (1 + b) / (2 (1 - a)), so with a + b = 0.3 all goes to a.
    levers = {
        "a": dm.Lever(BETA, bounds=(0, 0.4)),
        "b": dm.Lever("disease.recovery", effect="increase", bounds=(0, 0.1)),
    }
    policy = dm.optimize(
        one_group(dm.SIS(0.5, 0.25)), levers, minimize="endemic_prevalence", budget=0.3
    )
    assert_allclose(policy.table()["effort"], [0.3, 0], atol=1e-6)
    assert_allclose([policy.objective, policy.baseline], [1 - 0.5 / 0.7, 0.5], rtol=1e-6)
    assert_allclose(policy.marginal_value["shared"], 0.5 / 0.7**2, rtol=1e-3)


@pytest.mark.slow
def test_a_discounted_cost_is_the_integral_of_infections_and_spending():
    def cost(effort):
        def field(t, y):
            new = 0.5 * (1 - effort) * y[0] * y[1]
            return [-new, new - 0.25 * y[1], (100 * new + 3 * effort) * np.exp(-0.02 * t)]

        return by_scipy(field, [0.99, 0.01, 0], [0, 40])[1, 2]

    lever = dm.Lever(BETA, cost=3, constant=True)
    options = {"infection_cost": 100, "discount": 0.02, "intervals": 1}
    policy = dm.optimize(one_group(), lever, until=40, minimize="cost", **options)
    best = minimize_scalar(cost, bounds=(0, 1))
    assert_allclose([policy.objective, policy.baseline], [best.fun, cost(0)], rtol=1e-4)
    assert_allclose(policy.table()["effort"], best.x, atol=1e-3)


@pytest.mark.slow
def test_doses_are_counted_in_people_and_held_to_their_budget_and_cap():
    lever = dm.Lever(flow=("S", "R"), bounds=(0, 0.2), counts="people", budget=200, cap=40)
    policy = dm.optimize(
        one_group(size=1000, infected=10), {"doses": lever}, until=50, intervals=10, starts=1
    )
    given = np.asarray(dm.simulate(policy.model, np.linspace(0, 50, 11)).flow("lever_doses"))[:, 0]
    assert policy.converged and 199.9 < given.sum() <= 200 + 1e-6
    # A dose is worth most at the start, when the cap allows an effort of 40 in 990.
    assert_allclose(policy.table()["effort"][0], 40 / 990, rtol=1e-3)
    moments = dm.simulate(policy.model, np.linspace(0, 50, 5001)).flow("lever_doses") / 0.01
    assert moments.max() <= 40
    assert policy.objective < policy.even < policy.baseline


@pytest.mark.slow
def test_a_ceiling_on_prevalence_holds_between_output_times_and_the_least_peak_is_its_inverse():
    options = {"until": 100, "intervals": 25, "starts": 2}
    held = dm.optimize(
        one_group(),
        dm.Lever(BETA),
        minimize="cost",
        constraints={"peak_prevalence": 0.05},
        **options,
    )
    assert (
        held.converged
        and 0.0499 < dm.simulate(held.model, np.linspace(0, 100, 3001))["I"].max() < 0.05001
    )
    lowest = dm.optimize(
        one_group(), dm.Lever(BETA, budget=held.objective), minimize="peak_prevalence", **options
    )
    assert_allclose(lowest.objective, 0.05, rtol=0.01)


@pytest.mark.slow
def test_a_policy_for_a_posterior_is_judged_on_other_draws(saved_fit):
    lever = dm.Lever("mixing.contacts", bounds=(0, 0.5), by_group=True, cap=0.3)
    policy = dm.optimize(saved_fit, lever, minimize="r0", tail=0.25, draws=8)
    models = saved_fit.models(40)

    r0 = np.delete(jax.vmap(dm.r0)(models), np.arange(0, 40, 5))
    assert_allclose(policy.baseline, np.sort(r0)[-8:].mean())
    assert_allclose(policy.table()["effort"], [0, 0.3], atol=1e-6)
    assert policy.tuned != policy.objective


@pytest.mark.slow
def test_a_policy_begins_at_the_endemic_state_that_it_finds():
    model = one_group(dm.SIS(0.5, 0.25), 1e4, initial="endemic", start=2000)
    policy = dm.optimize(
        model, dm.Lever(BETA, bounds=(0, 0.6), constant=True), until=2020, starts=1
    )

    def field(_, y):
        return [(new := 0.2 * y[0] * (1 - y[0] / 1e4)) - 0.25 * y[0], new]

    assert_allclose(policy.objective, by_scipy(field, [5000, 0], [0, 20])[1, 1], rtol=1e-6)


@pytest.mark.slow
def test_r0_under_a_policy_is_that_before_the_models_own_changes():
    model = one_group(dm.SIS(0.5, 0.25), changes={"season": dm.Season(BETA, 0.4, 365, 182.5)})
    policy = dm.optimize(
        model, dm.Lever(BETA, bounds=(0, 0.9)), minimize="cost", constraints={"r0": 1}, starts=1
    )
    assert_allclose(policy.table()["effort"], 0.5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("births", "person_time"), [(None, 100 * 10), (0.1, 100 * (np.e - 1) / 0.1)]
)
def test_a_lever_pays_for_the_people_whom_it_reaches(births, person_time):
    people = dm.Population(["general", "core"], [9900, 100], births=births)
    model = dm.Model(people, dm.SIS(0.1, 0.25), dm.ProportionateMixing([1, 30]), {"I": [0, 5]})
    lever = dm.Lever("mixing.contacts[core]", bounds=(0, 0.9), counts="people", budget=500)
    policy = dm.optimize(model, lever, until=10, intervals=1, starts=1)
    assert_allclose(policy.table()["effort"], 500 / person_time, rtol=1e-3)


@pytest.mark.slow
def test_spending_on_people_is_discounted_when_they_are_reached():
    lever = dm.Lever(flow=["S", "R"], bounds=(0.5, 0.6), counts="people")
    options = {"minimize": "cost", "discount": 0.1, "until": 50, "intervals": 1, "starts": 1}
    policy = dm.optimize(one_group(size=1000, infected=0), lever, **options)
    assert_allclose(policy.objective, 1000 * 0.5 / 0.6, rtol=1e-7)
