import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import by_scipy, one_group, plain_sir, slope, two_groups

import diffmix as dm

BETA, TIMES = "disease.transmission", np.arange(0, 41.0, 5)


@pytest.mark.parametrize(
    ("change", "beta"),
    [
        (dm.Step(BETA, 10, factor=0.2, duration=7), lambda t: 0.1 if 10 <= t < 17 else 0.5),
        (dm.Ramp(BETA, -5, 20, value=0.1), lambda t: np.interp(t, [-5, 15], [0.5, 0.1])),
        (dm.Season(BETA, 0.5, 12, 3), lambda t: 0.5 + 0.25 * np.cos(np.pi * (t - 3) / 6)),
        (dm.Schedule(BETA, [0, 12, 99], values=[0.7, 0.3, 9]), lambda t: 0.7 if t < 12 else 0.3),
    ],
)
def test_a_change_matches_scipy(change, beta):
    run = dm.simulate(one_group(changes={"x": change}), TIMES)
    assert_allclose(run["I"][:, 0], plain_sir(beta, 0.25, TIMES)[:, 1], rtol=1e-6)


def test_a_very_short_change_is_not_stepped_over():
    model = one_group(
        dm.SIR(0, 0), changes={"x": dm.Step("disease.recovery", 500, value=1e3, duration=1e-3)}
    )
    assert_allclose(dm.simulate(model, [0, 1000])["I"][-1], 0.01 / np.e, rtol=1e-7)


def test_a_pulse_moves_people_once():
    run = dm.simulate(
        one_group(changes={"x": dm.Pulse("S", "R", 10, 0.4), "past": dm.Pulse("S", "R", -1, 1)}),
        TIMES,
    )
    s, i = plain_sir(0.5, 0.25, [0, 10])[-1]
    after = by_scipy(
        lambda t, y: [-0.5 * y[0] * y[1], (0.5 * y[0] - 0.25) * y[1]], [0.6 * s, i], TIMES[2:]
    )
    assert_allclose(run.states[2:, :2, 0], after, rtol=1e-6)


@pytest.mark.slow
def test_gradients_by_level_and_timing_are_right_even_where_times_coincide():
    changes = {
        "step": dm.Step(BETA, 10, factor=0.6, duration=12.5),
        "same": dm.Step("disease.recovery", 10, value=0.3),
        "ramp": dm.Ramp("mixing.contacts", 3.3, 20, factor=1.5),
        "pulse": dm.Pulse("S", "R", 15, 0.2),
    }
    model = one_group(changes=changes)

    def infections(model):
        return dm.simulate(model, TIMES, rtol=1e-11).incidence.sum()

    gradient = jax.grad(infections)(model)
    for name in [
        "step.time",
        "step.factor",
        "step.duration",
        "same.time",
        "same.value",
        "ramp.time",
        "ramp.duration",
        "pulse.time",
        "pulse.share",
    ]:
        assert_allclose(
            gradient.get(f"changes.{name}"),
            slope(infections, model, f"changes.{name}"),
            rtol=1e-4,
            err_msg=name,
        )


def test_a_change_that_leaves_the_range_is_refused():
    with pytest.raises(dm.DiffmixError, match="take mixing.preference to 1.05 at time 3"):
        two_groups(changes={"x": dm.Step("mixing.preference", 3, factor=1.5)})
    with pytest.raises(dm.DiffmixError, match="changes.x: no parameter"):
        two_groups(changes={"x": dm.Step("mixing.preferences", 3, factor=1)})
