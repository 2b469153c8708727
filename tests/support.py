"""Models that many tests use, and an integrator that shares no code with diffmix."""

import numpy as np
from scipy.integrate import solve_ivp

import diffmix as dm

GROUPS = ["general", "core"]
PREFERENCE = np.array([[0.7, 0.8], [0.6, 0.4]])
DEMO_PRIORS = {
    "mixing.preference": "Beta(2, 2)",
    "disease.transmission": "Beta(2, 3)",
    "mixing.response.strength": "LogNormal(1, 0.7)",
}


def two_groups(response=None, **parts):
    """Example 3.3 of the SIR paper."""
    given = {
        "population": dm.Population(GROUPS, [450, 200], 0.05),
        "disease": dm.SIR([[0.2, 0.1], [0.1, 0.2]], [0.1, 0.05]),
        "mixing": dm.SelectiveMixing([10, 5], PREFERENCE, response),
        "initial": {"S": [450, 200], "I": [50, 350]},
    }
    return dm.Model(**given | parts)


def demo():
    return dm.Model(
        dm.Population(GROUPS, [40000, 10000], 0.002),
        dm.SIR([[0.5, 0.3], [0.35, 0.6]], 0.25),
        dm.SelectiveMixing([2, 6], PREFERENCE, dm.ExponentialResponse(3.0)),
        {"I": [10, 10]},
    )


def one_group(disease=None, size=1.0, infected=0.01, mortality=0.0, **parts):
    given = {"initial": {"I": infected}} | parts
    population = dm.Population(["all"], [size], mortality)
    return dm.Model(population, disease or dm.SIR(0.5, 0.25), dm.ProportionateMixing(1), **given)


def by_scipy(field, start, times):
    solved = solve_ivp(field, (times[0], times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-16)
    return solved.y.T


def plain_sir(beta, gamma, times, size=1.0, infected=0.01):
    """(time, [S, I]) of a closed SIR. `beta` may be a function of time."""
    rate = beta if callable(beta) else lambda _: beta

    def field(t, y):
        new = rate(t) * y[0] * y[1] / size
        return [-new, new - gamma * y[1]]

    return by_scipy(field, [size - infected, infected], times)


def slope(function, model, path, step=1e-5):
    """A central difference by one number."""
    at = float(model.get(path))
    up, down = (function(model.replace({path: at + s})) for s in (step, -step))
    return (up - down) / (2 * step)
