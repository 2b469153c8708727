import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from diffmix.core.hoisting import hoisted

X = np.array([1.0, 2.0])


def wave(a):
    return hoisted(lambda x: {"scaled": jnp.sin(a) * x, "fixed": jnp.exp(a), "same": x}, X)


def test_work_that_needs_no_argument_is_not_repeated():
    function = wave(0.3)
    assert "sin" not in str(jax.make_jaxpr(function)(X))
    found = function(3 * X)
    assert_allclose(found["scaled"], np.sin(0.3) * 3 * X)
    assert_allclose(found["fixed"], np.exp(0.3))
    assert_allclose(found["same"], 3 * X)


def test_derivatives_and_batches_pass_through_the_hoisted_work():
    a = np.array([0.3, 0.7])
    curvature = jax.vmap(jax.hessian(lambda a: wave(a)(a * X)["scaled"].sum()))(a)
    assert_allclose(curvature, X.sum() * (2 * np.cos(a) - a * np.sin(a)))
