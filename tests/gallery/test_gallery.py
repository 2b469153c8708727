"""Each model of the gallery against a publication, a closed form or SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from support import by_scipy

import diffmix as dm
from diffmix import gallery

pytestmark = pytest.mark.filterwarnings("error::diffmix.DiffmixWarning")
slow = pytest.mark.slow


@pytest.mark.parametrize("name", gallery.texts())
def test_each_says_what_is_published_and_what_is_assumed_and_has_a_test(name):
    assert "# Published: " in gallery.text_of(name) and "# Assumed: " in gallery.text_of(name)
    assert f"test_{name}" in globals()


@slow
def test_si_paper():
    model = dm.example("si_paper")
    assert_allclose(
        [dm.r0(model), *dm.simulate(model, [0, 10])["I"][-1]],
        [1.18972143, 93.52159257, 67.15983756],
    )


@slow
def test_sir_paper():
    assert_allclose(
        dm.simulate(dm.example("sir_paper"), [0, 10])["I"][-1], [236.71856986, 216.69702267]
    )


@slow
def test_like_with_like():
    # The paper's eqs. 8 and 9 give 0.12439 and 0.047489; these midpoints are a quarter apart.
    shares = dm.mixing_summary(dm.example("like_with_like")).shares["5"]
    assert_allclose(shares[np.array([19, 39])] / 0.25, [0.12438999, 0.04748867], rtol=0.005)


def test_couples():
    # By SciPy, from the pair equations written out.
    model = dm.example("couples")
    run = dm.simulate(model, [0, 1, 5, 20, 200])
    assert_allclose(
        [run.output("in_couples", group)[0] for group in model.groups],
        [0.588235, 0.78125],
        rtol=1e-6,
    )
    expected = [
        [15614.558, 6699.703],
        [34485.952, 14606.109],
        [105539.290, 34239.623],
        [112777.041, 35581.691],
    ]
    assert_allclose(run["I"][1:], expected, rtol=1e-7)
    assert_allclose(dm.growth_rate(model), 0.2793775, rtol=1e-6)
    silent = model.replace({"couples.notification.share": 0})
    expected = [
        [16496.235, 7088.048],
        [45079.655, 18741.681],
        [151827.254, 43959.800],
        [159036.251, 44949.889],
    ]
    assert_allclose(dm.simulate(silent, run.times)["I"][1:], expected, rtol=1e-7)
    assert_allclose(dm.growth_rate(silent), 0.3428513, rtol=1e-6)


@slow
def test_dushoff():
    model = dm.example("dushoff")
    assert_allclose(
        [dm.r0(model), dm.endemic_equilibrium(model)["I"].sum()], [2.30176730, 0.23605956]
    )


@slow
def test_resistance():
    model = dm.example("resistance")
    run = dm.simulate(model, [0, 0.5, 1, 2, 3, 5])
    assert_allclose(run.output("A")[0] / 1e6, 0.0190286, rtol=3e-6)
    assert_allclose(
        run.output("resistant"),
        [0, 0.00436902, 0.02726825, 0.45708081, 0.96073885, 0.99995152],
        rtol=2e-6,
    )
    assert_allclose(
        [dm.r0(model), dm.invasion_number(model, ["R"])], [2.966644, 2.199681], rtol=1e-6
    )
    assert_allclose(sum(run.incidence_by_infection.values()), run.incidence)
    assert list(run.incidence_by_infection) == ["sensitive_infection", "resistant_infection"]


@slow
def test_turnover():
    model = dm.example("turnover")
    rest = dm.endemic_equilibrium(model)
    assert_allclose(rest.prevalence, [0.21645103, 0.1029935, 0.03244701], rtol=1e-6)
    assert_allclose(
        [dm.r0(model), rest.population_growth, rest.state.sum()], [1.592410, 0.02, 1000], rtol=1e-6
    )
    still = model.replace({f"parameters.{name}": 0 for name in model.parameters})
    assert_allclose(
        dm.endemic_equilibrium(still).prevalence, [0.21928274, 0.09257878, 0.02380496], rtol=1e-6
    )


@slow
def test_vaccination():
    model = dm.example("vaccination")
    run = dm.simulate(model, np.arange(2010, 2021))
    expected = {
        "diagnoses": [5044.649, 28637.387],
        "tests": [66111.313, 235617.268],
        "with_symptoms": [0.7537376, 0.4884364],
    }
    for name, values in expected.items():
        assert_allclose(run.output(name)[np.array([0, -1])], values, rtol=1e-6)
    # The authors' own state after 30 years, from their file novax_equilib.rds.
    theirs = {
        "parameters.beta": 0.360886059,
        "parameters.beta_trend": 0,
        "disease.screening": 0.440249871,
    }
    theirs |= {
        "mixing.assortativity.activity": 0.082880809,
        "initial.A": {"low:never": 4734, "high:never": 697},
    }
    rates = {
        "symptomatic": 0.26170627,
        "onset": 106.2832184,
        "clearance": 2.671004741,
        "care": 106.4338693,
        "cure": 55.51671377,
    }
    run = dm.simulate(
        model.replace(theirs | {f"disease.{k}": v for k, v in rates.items()}), [2010, 2040]
    )
    assert_allclose(
        [run["U"][-1, ::3], run["A"][-1, ::3]],
        [[506919.02, 76628.973], [2857.4124, 12400.782]],
        rtol=1e-6,
    )


@slow
@pytest.mark.parametrize(
    ("treatment", "expected"),
    [
        (0.8, [0.00116792, 0.00266574, 0.02929139, 0.39003938]),
        (0, [0.01019682, 0.19926333, 0.92201551, 0.91980490]),
    ],
)
def test_test_and_treat(treatment, expected):
    model = dm.example("test_and_treat").replace({"disease.treatment": treatment})
    assert_allclose(
        dm.simulate(model, [0, 10, 20, 50, 100]).output("with_hiv")[1:], expected, rtol=4e-6
    )


@slow
def test_national():
    # A separate JAX program gives these for the same model with its factors rounded to four digits.
    found = dm.simulate(dm.example("national"), np.arange(2015, 2026)).output("diagnosis")
    assert_allclose(found[np.array([0, 4, 9])], [473614.74, 565063.86, 762380.2], rtol=0.003)


@slow
def test_hiv_by_risk():
    size, per_act = np.array([[450000, 50000]] * 2), np.array([[0.002], [0.001]])
    condoms = PchipInterpolator([1990, 1998, 2005, 2015], [0.05, 0.3, 0.6, 0.7])

    def met(contacts, epsilon, living, ill):
        w = contacts * living
        demand = [
            w[s][:, None] * (epsilon * np.eye(2) + (1 - epsilon) * w[1 - s] / w[1 - s].sum())
            for s in (0, 1)
        ]
        formed = np.sqrt(demand[0] * demand[1].T)
        return np.array([formed @ (ill / living)[1], formed.T @ (ill / living)[0]]) / living

    def field(t, y):
        s, a, c = y = y.reshape(3, 2, 2)
        act, casual = per_act * (1 - 0.8 * condoms(np.clip(t, 1990, 2015))), np.array([0.5, 20])
        force = (1 - (1 - per_act) ** 150) * met(0.3, 0.5, y.sum(0), a + c)
        force += (1 - (1 - 10 * act) ** 8) * met(casual, 0.3, y.sum(0), a)
        force += (1 - (1 - act) ** 8) * met(casual, 0.3, y.sum(0), c)
        return (
            np.array([size / 35 - force * s, force * s - 4 * a, 4 * a - 0.1 * c]) - y / 35
        ).ravel()

    first, times = np.array([[0, 100]] * 2), [1985, 2000, 2020]
    run = dm.simulate(dm.example("hiv_by_risk"), times)
    assert_allclose(
        run.states.reshape(3, -1),
        by_scipy(field, np.ravel([size - first, 0 * first, first]), times),
        rtol=1e-6,
    )
    assert_allclose(run.partners_by_route["casual"][0], [0.5, 20] * 2)


@slow
def test_serosorting():
    def field(t, y):
        off, on, unaware, unaware_on, aware = y
        # Two demands that agree: a share 0.4 within one's status, and the rest at random.
        negative = y[:4].sum()
        among = (
            0.4 * (unaware + unaware_on) / negative
            + 0.6 * (unaware + unaware_on + 0.2 * aware) / y.sum()
        )
        new, uptake = 0.05 * 5 * among * np.array([off, 0.14 * on]), np.interp(t, [1, 4], [0, 0.2])
        flows = [2500 - new[0] - uptake * off + 0.5 * on, uptake * off - 0.5 * on - new[1]]
        flows += [
            new[0] - 0.4 * unaware + 0.5 * unaware_on,
            new[1] - 4.9 * unaware_on,
            0.4 * unaware + 4.4 * unaware_on,
        ]
        return np.array(flows) - y / 40

    rest = by_scipy(lambda _, y: field(0, y), [9e4, 0, 1e4, 0, 0], [0, 5000])[-1]
    expected, run = by_scipy(field, rest, [0, 20]), dm.simulate(dm.example("serosorting"), [0, 20])
    assert_allclose(np.hstack([run["S"][:, :2], run["I"][:, :3]]), expected, rtol=1e-6, atol=1e-6)
    assert expected[0, -1] > 5000


@slow
def test_tuberculosis():
    mu = 1 / 60

    def infectious_time(force):
        rates = np.array(
            [
                [1 + mu, -force, 0, -force],
                [-0.9, 0.001 + force + mu, 0, 0],
                [-0.1, -0.001, 1 + mu, -0.01],
                [0, 0, -0.8, 0.01 + force + mu],
            ]
        )
        return np.linalg.inv(rates)[:, 0]

    def gap(force):
        infected = force * infectious_time(0.3 * force)
        return 14 * infected[2] / (1 + infected.sum()) - force

    model = dm.example("tuberculosis")
    assert_allclose(dm.r0(model), 14 * infectious_time(0)[2])
    assert_allclose(dm.endemic_equilibrium(model).prevalence, brentq(gap, 1e-6, 14) / 14, rtol=1e-7)


@slow
def test_respiratory():
    years = np.array([5, 15, 45, 15])
    totals = years[:, None] * np.array(
        [[15, 12, 27, 3], [4, 55, 30, 3], [3, 10, 55, 6], [1, 3, 18, 14]]
    )
    assert_allclose(totals, totals.T)
    aging = (np.eye(4) - np.eye(4, k=-1)) / (52 * years)
    f = 0.025 * np.array([1.3, 1, 0.8, 0.8])[:, None] * totals / years
    matrix = f @ np.linalg.inv(np.eye(4) + aging) @ (2 * np.linalg.inv(2 * np.eye(4) + aging))
    assert_allclose(dm.r0(dm.example("respiratory")), np.linalg.eigvals(matrix).real.max())
