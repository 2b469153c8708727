import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw
from support import one_group, slope, two_groups

import diffmix as dm


@pytest.mark.parametrize(
    ("response", "infected"),
    [(None, [124.69914906, 55.55345226]), (dm.ExponentialResponse(3), [77.52977259, 23.98711804])],
)
def test_the_endemic_equilibrium_has_its_reference_values(response, infected):
    found = dm.endemic_equilibrium(two_groups(response))
    assert_allclose(found["I"], infected, atol=1e-7, rtol=0)
    assert found.stable


@pytest.mark.parametrize("r0", [0.5, 0.999, 1.0001, 1.5, 18, 1000])
def test_the_root_is_endemic_exactly_when_r0_is_above_one(r0):
    gamma, mu = 1 / 7, 1 / 29200
    found = dm.endemic_equilibrium(one_group(dm.SIR(r0 * (gamma + mu), gamma), 1e6, mortality=mu))
    assert_allclose(found["I"], 1e6 * max(1 - 1 / r0, 0) * mu / (gamma + mu), rtol=1e-7)


def test_the_equilibrium_is_differentiated_implicitly():
    def infected(model):
        return dm.endemic_equilibrium(model)["I"][0]

    model = two_groups(dm.ExponentialResponse(3))
    gradient = jax.grad(infected)(model)
    for path in ("mixing.response.strength", "disease.recovery[core]", "population.size[core]"):
        assert_allclose(gradient.get(path), slope(infected, model, path), rtol=1e-5)


def test_a_sharp_response_still_leads_to_a_state_at_rest():
    model = two_groups(dm.LinearResponse(40))
    found = dm.endemic_equilibrium(model)
    assert found["I"].min() > 0
    assert_allclose(dm.vector_field(0, found.state, model), 0, atol=1e-8)


def test_keeling_and_rohanis_risk_structured_sis():
    disease = dm.SIS([[10, 0.1], [0.1, 1]], 1)
    model = dm.Model(
        dm.Population(["high", "low"], [0.2, 0.8]), disease, dm.ProportionateMixing(1), "endemic"
    )
    assert_allclose(dm.r0(model), 2.00133186, atol=1e-8)
    assert_allclose(dm.simulate(model, [0, 5])["I"], [[0.10032806, 0.03302232]] * 2, atol=1e-8)


@pytest.mark.parametrize(
    ("reserved", "r0", "prevalence"), [(0, 2.02380952, 0.24318159), (0.2, 2.30176730, 0.23605956)]
)
def test_dushoffs_gonorrhea_model(reserved, r0, prevalence):
    a, shares = [0.5, 1, 4], [0.5, 0.4, 0.1]
    model = dm.Model(dm.Population(range(3), shares), dm.SIS(1, 1), dm.PreferredMixing(a, reserved))
    found = [
        dm.r0(model),
        dm.dushoff_r0(a, shares, reserved),
        dm.endemic_equilibrium(model)["I"].sum(),
    ]
    assert_allclose(found, [r0, r0, prevalence], atol=1e-8)
    assert_allclose(dm.dushoff_t0(a, shares, reserved), 6.58201058 if reserved else r0, atol=1e-8)


@pytest.mark.parametrize(
    ("beta", "infected"), [(0.5, 0.01), (0.5, 0), (0.26, 0), (0.2, 0), (0.2, 0.01)]
)
def test_the_final_size_solves_kermack_and_mckendricks_equation(beta, infected):
    r0 = beta / 0.25
    expected = 1 + lambertw(-(1 - infected) * r0 * np.exp(-r0)).real / r0
    assert_allclose(
        dm.final_size(one_group(dm.SIR(beta, 0.25), infected=infected)), expected, atol=1e-7
    )


def test_the_final_sizes_gradient_follows_from_that_equation():
    z = float(dm.final_size(one_group())[0])
    gradient = jax.grad(lambda model: dm.final_size(model)[0])(one_group())
    assert_allclose(gradient.disease.transmission, 4 * z * (1 - z) / (1 - 2 * (1 - z)), rtol=1e-6)


def test_each_long_run_is_refused_where_the_other_applies():
    with pytest.raises(dm.DiffmixError, match="mortality is not 0"):
        dm.final_size(two_groups())
    with pytest.raises(dm.DiffmixError, match="infected again"):
        dm.final_size(one_group(dm.SIS(1, 0.5)))
    with pytest.raises(dm.SolveError, match="use final_size"):
        dm.endemic_equilibrium(one_group())
