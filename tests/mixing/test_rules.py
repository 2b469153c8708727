import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from support import two_groups

import diffmix as dm

SIZE, CONTACTS = np.array([500.0, 300, 150, 50]), np.array([1.0, 2, 4, 8])
AFFINITY = np.random.default_rng(0).uniform(0.3, 1, (4, 4))
RULES = {
    "proportionate": dm.ProportionateMixing(CONTACTS),
    "selective": dm.SelectiveMixing(CONTACTS, AFFINITY, dm.HillResponse(0.2, 2)),
    "restricted": dm.RestrictedMixing(CONTACTS),
    "preferred": dm.PreferredMixing(CONTACTS, [0.1, 0.2, 0.3, 0.9]),
    "generalized": dm.GeneralizedPreferredMixing(CONTACTS, [1, 2], [0.2, 0.3]),
    "neighborhood": dm.NeighborhoodMixing(CONTACTS, 2, "gaussian"),
    "stanley": dm.StanleyMixing(CONTACTS, 0.3 * AFFINITY + np.eye(4)),
    "two_sex": dm.TwoSexMixing(CONTACTS, "a|c", AFFINITY, 0.3),
    "matrix": dm.ContactMatrixMixing(AFFINITY),
    "combined": dm.CombinedMixing(
        {"main": dm.PreferredMixing(0.5, 0.8), "casual": dm.ProportionateMixing(CONTACTS)},
        {"casual": 0.5},
    ),
}
DISEASES = {
    "SI": dm.SI(0.1, 0.05),
    "SIS": dm.SIS(0.03, 0.2),
    "SIR": dm.SIR(0.2 * AFFINITY, 0.2),
    "SEIR": dm.SEIR(0.2, 0.5, 0.2),
}


def four_groups(rule, disease=DISEASES["SIR"], size=SIZE):
    return dm.Model(dm.Population(list("abcd"), size, 0.02), disease, rule, {"I": 0.02 * size})


def partnerships(rule):
    return np.asarray(dm.mixing_summary(four_groups(rule)).partnerships)


# Each pair compiles four programs, so the quick suite takes a diagonal and the slow one the rest.
@pytest.mark.parametrize(
    ("rule", "disease"),
    [
        pytest.param(rule, disease, marks=[] if i % 4 == j else pytest.mark.slow)
        for i, rule in enumerate(RULES)
        for j, disease in enumerate(DISEASES)
    ],
)
def test_every_rule_keeps_its_promises_with_every_disease(rule, disease, strict_ranks):
    model = four_groups(RULES[rule], DISEASES[disease])
    dm.check_mixing(model)
    assert dm.simulate(model, np.linspace(0, 50, 11)).incidence.sum() > 0


def test_partnerships_balance_along_whole_trajectories_of_random_models():
    rng = np.random.default_rng(1)
    for _ in range(20):
        response = dm.ExponentialResponse(rng.uniform(0, 5, (4, 4)))
        rule = dm.SelectiveMixing(rng.uniform(0, 10, 4), rng.uniform(size=(4, 4)), response)
        model = four_groups(rule, dm.SI(rng.uniform(size=(4, 4)), 0.1), 10 ** rng.uniform(0, 6, 4))
        formed = np.asarray(dm.simulate(model, np.linspace(0, 40, 9)).partnerships)
        assert_allclose(formed, formed.swapaxes(1, 2), rtol=1e-14)


@pytest.mark.parametrize("rule", RULES)
def test_an_empty_group_gives_finite_rates_and_gradients(rule):
    model = four_groups(RULES[rule], size=SIZE * [1, 0, 1, 1])
    state = np.array([0.9, 0.1, 0])[:, None] * model.population.size
    total = jax.jit(jax.value_and_grad(lambda m, y: jnp.sum(dm.vector_field(0, y, m) ** 2), (0, 1)))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(total(model, state)))


def test_preferred_mixing_is_nolds_formula_and_its_assortativity_is_the_share_reserved():
    w = CONTACTS * SIZE
    summary = dm.mixing_summary(four_groups(dm.PreferredMixing(CONTACTS, 0.3)))
    assert_allclose(summary.shares, 0.3 * np.eye(4) + 0.7 * w / w.sum())
    assert_allclose(summary.assortativity, 0.3)


def test_stanleys_rule_follows_the_printed_recursion():
    f, w, rho = np.asarray(RULES["stanley"].affinity), CONTACTS * SIZE, np.zeros((4, 4))
    for s in range(4):
        rho[s, :s] = rho[:s, s] * w[:s] / w[s]
        rho[s, s:] = f[s, s:] * w[s:] / (f[s, s:] @ w[s:]) * (1 - rho[s, :s].sum())
    assert_allclose(partnerships(RULES["stanley"]), w[:, None] * rho)


def test_two_sexes_meet_at_the_weighted_geometric_mean_of_their_demands():
    w, first = CONTACTS * SIZE, np.array([True, False, True, False])
    wish = AFFINITY * (first[:, None] != first) * w
    demand = w[:, None] * wish / wish.sum(axis=1, keepdims=True)
    agreed = first[:, None] * demand**0.3 * demand.T**0.7
    assert_allclose(partnerships(RULES["two_sex"]), agreed + agreed.T)


def test_a_contact_matrix_is_made_reciprocal_and_its_gap_reported():
    totals = SIZE[:, None] * AFFINITY
    summary = dm.mixing_summary(four_groups(RULES["matrix"]))
    assert_allclose(summary.partnerships, (totals + totals.T) / 2)
    assert_allclose(summary.reciprocity_gap, np.abs(totals - totals.T).sum() / (2 * totals.sum()))


def test_a_combination_is_the_weighted_sum_of_its_rules():
    parts = RULES["combined"].rules
    assert_allclose(
        partnerships(RULES["combined"]), partnerships(parts.main) + partnerships(parts.casual) / 2
    )


@pytest.mark.parametrize(
    ("k", "c", "r", "expected"),
    [(0.1, 0.5, 5, 0.03697112), (0.25, 1, 5, 0.12438999), (0.25, 1, 10, 0.04748867)],
)
def test_neighborhood_mixing_gives_the_reference_densities(k, c, r, expected):
    def density(h):
        # Nodes at h, 2 h, ... put the kernel's corner on a node, so the error is a series in h².
        activity, count = scipy.stats.expon(scale=1 / k), round(20 / k / h)
        people = dm.continuum(
            "s", activity, (h / 2, (count + 0.5) * h), nodes=count, quadrature="midpoint"
        )
        model = dm.Model(people, dm.SIS(1, 1), dm.NeighborhoodMixing("s", 1 / c))
        return dm.mixing_summary(model).shares["5", str(r)] / h

    assert_allclose((4 * density(0.1 / c / 2) - density(0.1 / c)) / 3, expected, atol=1e-8)


def test_a_users_kernel_over_a_trait_matches_the_named_one():
    population = dm.Population(list("abcd"), SIZE, traits={"age": [20, 22, 30, 50]})
    rules = [
        dm.NeighborhoodMixing(CONTACTS, 5, k, "age")
        for k in ("rectangular", lambda z: (z <= 1) / 2)
    ]
    named, own = (dm.mixing_summary(dm.Model(population, dm.SIS(1, 1), x)).shares for x in rules)
    assert_allclose(named, own)
    assert named["a", "b"] > CONTACTS[1] * SIZE[1] / (CONTACTS @ SIZE)


def test_a_rule_that_cannot_be_met_gives_a_remedy_that_works():
    with pytest.raises(dm.DiffmixError, match="raise dilution to") as caught:
        four_groups(dm.NeighborhoodMixing(CONTACTS, 0.05))
    needed = float(str(caught.value).split("dilution to ")[1].split()[0])
    four_groups(dm.NeighborhoodMixing(CONTACTS, 0.05, dilution=needed))
    with pytest.raises(dm.DiffmixError):
        four_groups(dm.NeighborhoodMixing(CONTACTS, 0.05, dilution=0.999 * needed))
    with pytest.raises(dm.DiffmixError, match='remainder of "d".*list it earlier'):
        four_groups(dm.StanleyMixing(CONTACTS, np.ones((4, 4)) + [0, 0, 0, 99]))


def test_a_rule_that_fails_only_later_stops_the_run():
    model = four_groups(dm.NeighborhoodMixing(CONTACTS, 2))
    with pytest.raises(dm.SolveError, match="cannot be met during this run"):
        dm.simulate(
            model.with_changes(x=dm.Step("mixing.width", 3, value=0.05, duration=1)), [0, 10]
        )


class Even(eqx.Module):
    rate: jax.Array
    tilt: float = eqx.field(static=True, default=0.0)

    def pair_rate(self, census):
        return census.by_pair(self.rate / census.living.sum()) * (
            1 + self.tilt * census.prevalence[None, :]
        )


def test_a_users_rule_needs_no_registration_and_must_balance():
    model = two_groups(mixing=Even(jnp.array(3.0)), disease=dm.SIR(0.2, 0.1))
    assert_allclose(dm.r0(model.replace({"mixing.rate": 6})), 0.2 * 6 / 0.15)
    with pytest.raises(dm.DiffmixError, match="not symmetric"):
        two_groups(mixing=Even(jnp.array(3.0), tilt=1.0))


def test_check_mixing_catches_a_broken_promise():
    class Boastful(Even):
        keeps_contacts, contacts = True, 7.0

    with pytest.raises(dm.DiffmixError, match="partners differ from contacts"):
        dm.check_mixing(two_groups(mixing=Boastful(jnp.array(3.0))))


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        (dm.ExponentialResponse(2), np.exp([0, -0.5, -2])),
        (dm.LinearResponse(2), [1, 0.5, 0]),
        (dm.HillResponse(0.25, 2), [1, 0.5, 1 / 17]),
    ],
)
def test_responses_follow_their_formulas(response, expected):
    assert_allclose(response(jnp.array([0, 0.25, 1]))[0], expected)


@pytest.mark.slow
def test_the_neural_response_is_monotone_and_learns_a_response_through_the_solver():
    times, x = np.linspace(0, 10, 11), jnp.linspace(0, 1, 50)
    target = dm.simulate(two_groups(dm.ExponentialResponse(3)), times)["I"]
    optimizer = optax.adam(0.05)

    @jax.jit
    def train(response, state):
        loss, gradient = jax.value_and_grad(
            lambda r: jnp.mean(jnp.log(dm.simulate(two_groups(r), times)["I"] / target) ** 2)
        )(response)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(response, updates), state, loss

    response = dm.NeuralResponse.random()
    state, losses = optimizer.init(response), []
    for _ in range(300):
        response, state, loss = train(response, state)
        losses.append(loss)
    assert losses[-1] < losses[0] / 100
    assert response(x)[0] == 1 and np.all(np.diff(response(x)) <= 0)


@pytest.mark.parametrize("first", [None, "f"])
def test_assortative_mixing_is_its_formula_written_out_pair_by_pair(first):
    strata = {"sex": ["f", "m"], "age": list("ab"), "risk": list("xyz")}
    rng, shares = np.random.default_rng(3), {"risk": 0.4, "age": -0.05}
    size, contacts = rng.uniform(50, 100, 12) * (np.arange(12) != 4), rng.uniform(1, 2, 12)
    rule = dm.AssortativeMixing(
        contacts, shares, **({"first": first, "compromise": 0.3} if first else {})
    )
    model = dm.Model(dm.Population(strata=strata, size=size), dm.SIS(0.2, 0.1), rule)
    sex, age, risk = np.array([group.split(":") for group in model.groups]).T
    w, demand = contacts * size, np.zeros((12, 12))
    for i, j in np.ndindex(12, 12):
        pool, share = (sex != sex[i]) | (first is None), 1.0
        if not pool[j] or not w[j]:
            continue
        for level, epsilon in zip((risk, age), shares.values(), strict=True):
            alike = pool & (level == level[j])
            share *= (
                epsilon * (level[i] == level[j]) + (1 - epsilon) * w[alike].sum() / w[pool].sum()
            )
            pool = alike
        demand[i, j] = w[i] * share * w[j] / w[pool].sum()
    power = np.where(sex == "f", 0.3, 0.7)[:, None] if first else 0.5
    assert_allclose(dm.mixing_summary(model).partnerships, demand**power * demand.T ** (1 - power))
