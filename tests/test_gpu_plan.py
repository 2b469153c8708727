"""What would be asked of a GPU, with the CPU standing in for one."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw
from support import one_group

import diffmix as dm
from diffmix.core import devices
from diffmix.core.compiled import Compiled
from diffmix.sampling import nuts
from diffmix.sweeps import workers

pytestmark = pytest.mark.computes
BETA, GAMMA = "disease.transmission", "disease.recovery"


@pytest.fixture
def gpu(monkeypatch):
    """Notes each kind of device that is asked for, and makes "gpu" the CPU in disguise."""
    asked = []
    monkeypatch.setattr(
        devices, "find_devices", lambda x: asked.append(x) or jax.devices("cpu")[:1]
    )
    monkeypatch.setattr(devices, "is_accelerator", lambda _: asked[-1:] == ["gpu"])
    monkeypatch.setattr(devices, "free_memory", lambda _: 2**34)
    return asked


@pytest.fixture
def calls(monkeypatch):
    """The function and the further arguments of each call of a compiled program."""
    made, call = [], Compiled.__call__
    monkeypatch.setattr(
        Compiled, "__call__", lambda self, *x: made.append((self, x)) or call(self, *x)
    )
    return made


def chunks_in(calls):
    return [(program, args) for program, args in calls if program._function is workers.run_chunks]


@pytest.mark.filterwarnings("ignore:Of 10,000 scenarios")
@pytest.mark.parametrize("memory", [2**34, 2**21])
def test_padding_and_retries_stay_under_a_tenth_though_one_in_a_hundred_fails(
    gpu, calls, memory, monkeypatch
):
    monkeypatch.setattr(devices, "free_memory", lambda _: memory)
    table = pd.DataFrame({BETA: np.linspace(0.3, 1, 10_000), GAMMA: 0.25})
    table.loc[::100, GAMMA] = 1e9
    found = dm.sweep(
        one_group(), table, ["infections"], until=400, max_steps=256, device="gpu", progress=False
    )
    r0 = (table[BETA] / table[GAMMA]).to_numpy()
    final = np.where(r0 > 1, 0.99 + lambertw(-0.99 * r0 * np.exp(-r0)).real / r0, np.nan)
    assert_allclose(found["infections"][:, 0], final, rtol=1e-5)
    assert (found["status"] == 2).sum() == 100
    assert 10_000 < sum(values[0].size for _, (values, *_) in chunks_in(calls)) < 11_000
    program, args = chunks_in(calls)[0]
    assert program.memory(*args) < memory


def test_a_gradient_needs_kilobytes_a_scenario(gpu, calls):
    design = {BETA: np.linspace(0.4, 0.6, 512)}
    found = dm.sweep(
        one_group(),
        design,
        ["gradient(S)"],
        times=[0, 400],
        device="gpu",
        precision="float32",
        progress=False,
    )
    r0 = 4 * design[BETA]
    left = -lambertw(-0.99 * r0 * np.exp(-r0)).real / r0
    assert_allclose(
        found["gradient(S)"][:, 1, 0, 0], -4 * left * (1 - left) / (1 - r0 * left), rtol=1e-3
    )
    ((program, (values, count, spare)),) = chunks_in(calls)
    assert program.memory(values, count, spare) < 512 * 4000


def test_float32_products_are_exact_on_a_gpu(gpu):
    with devices.using(devices.find_devices("gpu")[0]):
        assert "HIGHEST" in jax.jit(jax.numpy.matmul).lower(np.eye(20), np.eye(20)).as_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning")
def test_the_verbs_stay_on_the_cpu_unless_asked_and_batch_their_draws_when_asked(
    gpu, calls, saved_fit
):
    lever, fewer = (
        dm.Lever(BETA, bounds=(0, 0.5), budget=1),
        {"fewer": {"mixing.contacts[core]": 5}},
    )
    verbs = [
        lambda **x: dm.forecast(saved_fit, 22, draws=20, **x).infections["baseline"],
        lambda **x: dm.evaluate(saved_fit, fewer, until=22, draws=20, **x).draws("infections"),
        lambda **x: (
            dm.optimize(saved_fit, lever, until=8, intervals=2, draws=2, starts=1, **x).objective
        ),
    ]
    for verb in verbs:
        gpu.clear()
        assert_allclose(verb(), verb(device="gpu"), rtol=1e-6)
        assert gpu == ["cpu", "gpu"]
    rows = {
        len(jax.tree.leaves(x)[0])
        for program, x in calls
        if program._function.__name__ == "_project"
    }
    assert rows == {50, 512}


@pytest.mark.slow
def test_chains_that_advance_together_find_the_closed_form_posterior(gpu, calls):
    data = dm.Prevalence(pd.DataFrame({"time": [0], "value": [30]}))
    priors = {"initial.I": "Gamma(2, 0.1)"}
    posterior = dm.fit(one_group(size=1e6), priors, data, device="gpu", progress=False)
    found = posterior.summary().loc["initial.I"]
    assert abs(found["mean"] - 32 / 1.1) < 4 * np.sqrt(32 / 1.1**2 / found["ess_bulk"])
    assert nuts.transitions_together in {program._function for program, _ in calls}
