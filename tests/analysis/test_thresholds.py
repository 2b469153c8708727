import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import GROUPS, one_group, two_groups

import diffmix as dm

K = (
    np.array(
        [
            [450 * 100 * 0.49 * 0.2 / 0.15, 450 * 50 * 0.48 * 0.1 / 0.1],
            [200 * 50 * 0.48 * 0.1 / 0.15, 200 * 25 * 0.16 * 0.2 / 0.1],
        ]
    )
    / 5500
)


def with_matrix(matrix):
    """A model whose next-generation matrix is the one given."""
    n = len(matrix)
    return dm.Model(dm.Population(range(n), 1), dm.SIS(matrix, 1), dm.ProportionateMixing(n))


def test_r0_growth_rate_and_gradients_have_their_reference_values(strict_ranks):
    model = two_groups(dm.ExponentialResponse(3))
    assert_allclose([dm.r0(model), dm.growth_rate(model)], [5.56219107, 0.67479927], atol=1e-8)
    for gradient in (jax.grad(dm.r0)(model), jax.jacfwd(dm.r0)(model)):
        assert_allclose(
            gradient.disease.transmission.ravel(),
            [25.671741, 2.081770, 2.081770, 0.057444],
            atol=1e-6,
        )
        assert_allclose(
            gradient.mixing.preference.ravel(), [14.669566, 0.520443, 0.693923, 0.057444], atol=1e-6
        )


def test_the_next_generation_matrix_is_labelled_by_who_gets_infected():
    matrix = dm.next_generation_matrix(two_groups())
    assert_allclose(matrix, K)
    assert_allclose(matrix["general", "core"], K[0, 1])
    assert list(matrix.to_xarray()["partner"]) == GROUPS


def test_seir_has_its_closed_forms_under_vmap():
    betas = jnp.array([0.1, 0.9])
    r0, growth = jax.vmap(
        lambda b: (dm.r0(m := one_group(dm.SEIR(b, 0.5, 0.25), mortality=0.01)), dm.growth_rate(m))
    )(betas)
    assert_allclose(r0, betas * 0.5 / 0.51 / 0.26)
    assert_allclose((growth + 0.51) * (growth + 0.26), 0.5 * betas)


@pytest.mark.parametrize(
    ("matrix", "r0", "gradient"),
    [
        ([[1, 2], [2, 4]], 5, [[0.2, 0.4], [0.4, 0.8]]),  # rank one
        ([[3, 1], [0, 1]], 3, [[1, 0], [0.5, 0]]),  # reducible
        ([[0, 8], [2, 0]], 4, [[0.5, 0.25], [1, 0.5]]),  # two sexes: ±R0
        ([[0, 1e9], [4e-9, 0]], 2, [[0.5, 1e-9], [0.25e9, 0.5]]),  # badly scaled
        ([[2, 0], [0, 2]], 2, [[0.5, 0], [0, 0.5]]),  # a tie gives the mean of the two slopes
        ([[2, 0], [0, 2 - 1e-9]], 2, [[1, 0], [0, 0]]),
        ([[0, 0], [0, 0]], 0, [[0.5, 0], [0, 0.5]]),
    ],
)
def test_r0_and_its_gradient_for_awkward_matrices(matrix, r0, gradient):
    value, found = jax.value_and_grad(dm.r0)(with_matrix(matrix))
    assert_allclose(value, r0, rtol=1e-12)
    assert_allclose(found.disease.transmission, gradient, rtol=1e-9, atol=1e-12)


def test_a_defective_tie_is_finite():
    value, found = jax.value_and_grad(dm.r0)(with_matrix([[2, 1], [0, 2]]))
    assert_allclose([value, *np.diag(found.disease.transmission)], [2, 0.5, 0.5])
    assert np.isfinite(found.disease.transmission).all()


def test_r0_matches_lapack_on_random_sparse_matrices():
    rng = np.random.default_rng(0)
    for _ in range(60):
        matrix = rng.lognormal(0, 2, (12, 12)) * (
            rng.uniform(size=(12, 12)) < rng.uniform(0.05, 0.5)
        )
        assert_allclose(
            dm.r0(with_matrix(matrix)),
            np.abs(np.linalg.eigvals(matrix)).max(),
            rtol=1e-9,
            atol=1e-12,
        )


def test_second_derivatives_of_r0_are_right():
    curvature = jax.hessian(lambda x: dm.r0(with_matrix(jnp.array([[0, x], [2, 0]]))))(8.0)
    assert_allclose(curvature, -(2**0.5) / 4 * 8**-1.5)


def test_an_infection_that_never_ends_has_no_r0():
    with pytest.raises(dm.SolveError, match="never stop being infected"):
        dm.r0(one_group(dm.SI(0.5, 0)))


def test_the_reproduction_number_falls_with_the_susceptibles():
    run = dm.simulate(one_group(), np.linspace(0, 50, 6))
    assert_allclose(dm.reproduction_number(run), 2 * run["S"][:, 0])


def test_type_numbers_contributions_and_scaling():
    model = two_groups()
    assert_allclose(
        dm.type_reproduction_number(model, "general"), K[0, 0] + K[0, 1] * K[1, 0] / (1 - K[1, 1])
    )
    assert dm.type_reproduction_number(model, "core") == np.inf
    slopes = np.array([[25.671741, 2.081770], [2.081770, 0.057444]])
    assert_allclose(
        dm.r0_contributions(model), slopes * model.disease.transmission / 5.56219107, atol=1e-7
    )
    assert_allclose(
        dm.with_r0(model, 2).disease.transmission, model.disease.transmission * 2 / 5.56219107
    )


def test_the_papers_closed_forms_agree_with_r0_where_they_should():
    equal_exits = two_groups().replace({"disease.recovery": 0.1})
    assert_allclose(dm.two_group_threshold(equal_exits), dm.r0(equal_exits))
    separable = two_groups().replace(
        {
            "disease.transmission": np.outer([0.2, 0.5], [0.3, 0.9]),
            "mixing.preference": [[0.7, 0.7], [0.4, 0.4]],
        }
    )
    assert_allclose(dm.separable_r0(separable), dm.r0(separable))
    with pytest.raises(dm.DiffmixError, match="do not factor"):
        dm.separable_r0(two_groups())
    numbers = dm.subgroup_numbers(two_groups())
    assert_allclose(numbers[0], 100 * 450 * (0.2 * 0.49 + 0.1 * 0.48) / (0.15 * 5500))
    assert numbers.min() < 5.56219107 < numbers.max()


def test_sensitivity_tables_hold_derivatives_and_elasticities_by_path():
    table = dm.sensitivity(two_groups(), dm.r0)
    assert_allclose(
        table.loc["mixing.preference[core,general]"],
        [0.6, 0.693923, 0.693923 * 0.6 / 5.56219107],
        atol=1e-6,
    )
    over_time = dm.sensitivity(
        one_group(dm.SIR(0, 0.25)), "I", ["disease.recovery"], times=[0, 2, 4]
    )
    assert_allclose(
        over_time.loc[("disease.recovery", 4.0, "all"), "elasticity"], -0.25 * 4, rtol=1e-7
    )
    assert table.plot().axes[0].get_xlabel() and over_time.plot().axes[0].lines
