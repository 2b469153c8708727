"""Rules that a script or a notebook defines reach a cluster's workers with all their numbers."""

import subprocess
import sys
from functools import partial
from typing import Generic, TypeVar

import cloudpickle
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import diffmix as dm
from diffmix.core.packing import packed

WORKER = "import pickle, sys; print(*pickle.load(sys.stdin.buffer)())"


def test_a_scripts_own_rules_keep_their_numbers_in_another_process():
    Number = TypeVar("Number")

    class WithDefaults(eqx.Module, Generic[Number]):
        rate: Number = 1.0
        power: int = eqx.field(static=True, default=1)

        @property
        def raised(self):
            return self.rate**self.power

        def pair_rate(self, census):
            return jnp.ones((1, 1)) * self.raised

    class Derived(WithDefaults):
        more: np.ndarray = eqx.field(converter=np.asarray, default=0.0)

        def pair_rate(self, census):
            return super().pair_rate(census) + self.more

    class FromDiffmix(dm.ProportionateMixing):
        factor: np.ndarray

        def __init__(self, contacts, factor):
            super().__init__(contacts)
            self.factor = np.asarray(factor)

        def pair_rate(self, census):
            return self.factor * super().pair_rate(census)

    def r0s(models):
        made_there = eqx.tree_at(lambda model: model.mixing, models[1], Derived(2.0, more=5.0))
        return [float(dm.r0(model)) for model in (*models, made_there)]

    rules = WithDefaults(np.array(3.0), 2), Derived(np.array(2.0), 3, 4.0), FromDiffmix(3, 5.0)
    models = [dm.Model(dm.Population(["a"], 1), dm.SIR(0.5, 0.25), rule) for rule in rules]
    task = cloudpickle.dumps(packed(partial(r0s, models)))
    found = subprocess.check_output([sys.executable, "-c", WORKER], input=task).split()
    assert_allclose(np.array(found, float), 2 * np.array([3**2, 2**3 + 4, 3 * 5, 2 + 5]))
