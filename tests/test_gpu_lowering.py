"""With no GPU at hand, the compiled cores are lowered for CUDA and checked for host callbacks."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from support import DEMO_PRIORS, demo

import diffmix as dm
from diffmix.control import rounds
from diffmix.fitting.density import Problem
from diffmix.sampling import nuts
from diffmix.simulation.grid import EvenSteps
from diffmix.sweeps import workers

DATA = dm.Incidence(pd.DataFrame({"time": [0, 1], "value": [3, 5]}))


def assert_lowers(function, *args):
    arrays, rest = eqx.partition(args, eqx.is_array)
    traced = jax.jit(
        lambda arrays: eqx.filter(function(*eqx.combine(arrays, rest)), eqx.is_array)
    ).trace(arrays)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


def test_simulation_r0_and_the_log_densitys_gradient_lower():
    assert_lowers(lambda model: dm.simulate(model, range(60)).partners, demo())
    assert_lowers(jax.value_and_grad(dm.r0), demo())
    density = dm.log_density(demo(), DEMO_PRIORS, DATA)
    assert_lowers(
        jax.grad(density), {name: np.full(shape, 0.5) for name, shape in density.shapes.items()}
    )


class Lowered(Exception):
    pass


@pytest.mark.parametrize(
    ("module", "name", "call"),
    [
        (
            rounds,
            "descend",
            lambda: dm.optimize(
                demo(), dm.Lever("mixing.contacts", budget=1), until=5, intervals=5
            ),
        ),
        (
            workers,
            "run_chunks",
            lambda: dm.sweep(
                demo(),
                {"disease.recovery": [0.2]},
                ["r0", "peak_prevalence", "gradient(infections)"],
                until=5,
                progress=False,
            ),
        ),
    ],
)
def test_a_control_step_and_a_sweep_chunk_lower(module, name, call, monkeypatch):
    real = getattr(module, name)

    def spy(*args):
        assert_lowers(real, *args)
        raise Lowered

    monkeypatch.setattr(module, name, spy)
    with pytest.raises(Lowered):
        call()


def test_the_sampler_lowers():
    density = Problem.of(demo(), DEMO_PRIORS, DATA, None).density(EvenSteps(np.asarray(4)))
    chain, *rest = nuts.example_arguments(9)
    chains = jax.tree.map(lambda x: np.stack([x, x]), chain)
    assert_lowers(nuts.transitions_together, density, chains, *rest)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_an_absent_device_is_a_clear_error():
    with pytest.raises(dm.DiffmixError, match="cuda extra"):
        dm.sweep(demo(), {"disease.recovery": [0.2]}, device="gpu")
