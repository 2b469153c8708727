import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import one_group, plain_sir, slope, two_groups

import diffmix as dm

TIMES = np.linspace(0, 10, 6)


@pytest.mark.parametrize("solver", ["tsit5", "dopri8", "stiff"])
def test_the_sir_papers_example_has_its_reference_values(solver, strict_ranks):
    assert_allclose(
        dm.simulate(two_groups(), TIMES, solver=solver)["I"][-1],
        [236.71856986, 216.69702267],
        atol=1e-6,
        rtol=0 if solver == "tsit5" else 1e-7,
    )


def test_a_response_to_prevalence_has_its_reference_values():
    run = dm.simulate(two_groups(dm.ExponentialResponse(3)), TIMES)
    assert_allclose(run["I"][-1], [102.11019913, 136.70538731], atol=1e-6, rtol=0)


@pytest.mark.parametrize(("size", "infected"), [(1, 1e-9), (1e9, 1), (1e9, 1e7)])
def test_accuracy_does_not_depend_on_the_size_of_the_population(size, infected):
    times = np.linspace(0, 150, 6)
    run = dm.simulate(one_group(size=size, infected=infected), times)
    assert_allclose(run["I"][:, 0], plain_sir(0.5, 0.25, times, size, infected)[:, 1], rtol=1e-6)


def test_incidence_stays_exact_deep_in_the_tail():
    # By then S is constant, so each interval has a fixed share of the last one's infections.
    run = dm.simulate(one_group(), np.arange(0, 161.0, 2))
    late = np.asarray(run.incidence[-8:, 0])
    assert late.max() < 1e-8
    assert_allclose(late[1:] / late[:-1], np.exp(2 * (0.5 * run["S"][-1, 0] - 0.25)), rtol=1e-5)


@pytest.mark.slow
def test_close_output_times_take_a_step_each_so_any_number_of_them_can_be_asked_for():
    times = np.linspace(0, 50, 10_001)

    def total(beta):
        return dm.simulate(one_group(dm.SIR(beta, 0.25)), times, max_steps=16)["I"].sum()

    low, exact, high = (plain_sir(0.5 + d, 0.25, times)[:, 1].sum() for d in (-1e-5, 0, 1e-5))
    value, gradient = jax.value_and_grad(total)(0.5)
    assert_allclose(value, exact, rtol=1e-9)
    assert_allclose(gradient, (high - low) / 2e-5, rtol=1e-6)


def outcome(model):
    run = dm.simulate(model, TIMES, rtol=1e-10)
    return run["I"][-1, 0] + run.incidence[2, 1] + run.partners[3, 0]


def test_both_modes_of_differentiation_match_finite_differences():
    model = two_groups(dm.ExponentialResponse(3))
    reverse, forward = jax.grad(outcome)(model), jax.jacfwd(outcome)(model)
    paths = [
        "mixing.preference[general,core]",
        "disease.transmission[core,general]",
        "mixing.response.strength",
    ]
    for path in [*paths, "population.size[core]", "population.mortality", "initial.I[general]"]:
        step = 1e-5 * max(1, float(model.get(path)))  # A smaller one would drown in rounding.
        assert_allclose(
            [reverse.get(path), forward.get(path)], slope(outcome, model, path, step), rtol=1e-6
        )


@pytest.mark.slow
def test_batches_of_gradients_and_of_runs_match_single_ones():
    def infected(beta):
        return dm.simulate(one_group(dm.SIR(beta, 0.25)), TIMES)["I"][-1, 0]

    betas = jnp.array([0.1, 0.5, 6.0])
    expected = [
        (plain_sir(b + 1e-6, 0.25, TIMES) - plain_sir(b - 1e-6, 0.25, TIMES))[-1, 1] / 2e-6
        for b in betas.tolist()
    ]
    assert_allclose(jax.jit(jax.vmap(jax.grad(infected)))(betas), expected, rtol=1e-5)
    runs = jax.vmap(lambda b: dm.simulate(one_group(dm.SIR(b, 0.25)), TIMES))(betas)
    assert_allclose(runs.partners, np.ones((3, 6, 1)))
    assert runs.to_xarray()["I"].dims == ("batch", "time", "group")


def test_with_nobody_infected_the_gradient_is_the_growth_of_a_first_case():
    gradient = jax.grad(lambda m: dm.simulate(m, [0, 40])["I"][-1, 0])(one_group(infected=0.0))
    assert_allclose(gradient.initial.I, np.exp(0.25 * 40), rtol=1e-6)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


def test_an_empty_group_changes_nothing_and_has_finite_gradients():
    model = two_groups(dm.ExponentialResponse(3)).replace(
        {"population.size[core]": 0, "initial.S[core]": 0, "initial.I[core]": 0}
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(jax.grad(outcome)(model)))
    assert_allclose(dm.r0(model), 10 * 0.49 * 0.2 / 0.15)


def test_a_failed_solve_is_an_error_outside_jit_and_a_status_inside():
    stiff = one_group(dm.SEIR(0.5, 1e7, 0.25))
    with pytest.raises(dm.SolveError, match='solver="stiff"'):
        dm.simulate(stiff, TIMES)
    run = jax.jit(dm.simulate)(stiff, TIMES)
    assert not run.ok and np.isnan(run["I"]).all()
    assert_allclose(
        dm.simulate(stiff, TIMES, solver="stiff")["I"][:, 0],
        plain_sir(0.5, 0.25, TIMES)[:, 1],
        rtol=1e-5,
    )


@pytest.mark.slow
def test_gradients_pass_through_the_stiff_solver():
    def infected(model):
        return dm.simulate(model, TIMES, solver="stiff")["I"][-1, 0]

    gradient = jax.grad(infected)(one_group(dm.SEIR(0.5, 1e7, 0.25)))
    expected = (plain_sir(0.500001, 0.25, TIMES) - plain_sir(0.499999, 0.25, TIMES))[-1, 1] / 2e-6
    assert_allclose(gradient.disease.transmission, expected, rtol=1e-4)


@pytest.mark.parametrize("times", [[0], [0, 2, 1], [0, np.nan], "soon", 10])
def test_bad_times_are_refused(times):
    with pytest.raises(dm.DiffmixError, match="times must be"):
        dm.simulate(two_groups(), times)


def test_a_structured_rule_never_forms_the_pair_matrix():
    n = 6000
    disease = dm.SIR(
        0.1, 0.2, susceptibility=np.linspace(1, 2, n), infectiousness=np.linspace(2, 1, n)
    )
    model = dm.Model(
        dm.Population(range(n), 10),
        disease,
        dm.PreferredMixing(np.linspace(1, 3, n), 0.2),
        {"I": 1},
    )
    assert (
        f"{n}x{n}" not in jax.jit(lambda m: dm.simulate(m, TIMES).partners).lower(model).as_text()
    )
