import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import one_group, plain_sir

import diffmix as dm

pytestmark = pytest.mark.computes

TIMES = [0, 10, 200]


def test_one_case_dies_out_with_probability_one_over_r0():
    runs = dm.simulate_stochastic(one_group(size=1000, infected=1), TIMES, runs=2000)
    minor = np.mean(np.asarray(runs.incidence).sum(axis=(1, 2)) < 100)
    assert abs(minor - 0.5) < 3.5 * np.sqrt(0.25 / 2000)
    assert np.all(np.asarray(runs.living) == 1000) and np.all(np.asarray(runs.states) % 1 == 0)


def test_the_mean_approaches_the_ode_as_the_population_grows():
    def error(size):
        runs = dm.simulate_stochastic(
            one_group(size=size, infected=size / 100), TIMES, runs=2000 if size < 1000 else 100
        )
        return abs(runs.incidence.sum(axis=1).mean() / size - 0.790204)

    assert error(100) > 0.2 and error(10000) < 0.005


def test_leaps_follow_the_ode_in_a_large_population_with_a_change():
    model = one_group(
        size=1e8, infected=1e6, changes={"x": dm.Step("disease.transmission", 5, factor=0.5)}
    )
    run = dm.simulate_stochastic(model, TIMES, step=0.01)
    assert_allclose(
        run["I"][1, 0] / 1e8,
        plain_sir(lambda t: 0.5 if t < 5 else 0.25, 0.25, [0, 10])[1, 1],
        rtol=0.01,
    )


def test_fractions_of_a_person_are_refused():
    with pytest.raises(dm.DiffmixError, match="whole people"):
        dm.simulate_stochastic(one_group(), TIMES)


def test_a_rate_among_people_divides_by_their_time_at_risk():
    outputs = {"hazard": {"of": "recovery", "among": "I"}}
    model = one_group(dm.SIR(0, 0.5), size=20_000, infected=10_000, outputs=outputs)
    assert_allclose(dm.simulate(model, [0, 2]).output("hazard"), 0.5)
    # Some 6,300 recoveries give a relative standard error of 1.3%.
    assert_allclose(dm.simulate_stochastic(model, [0, 2]).output("hazard"), 0.5, rtol=0.05)
