"""Scaling the transmission to give a model a chosen R0."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import frozen, is_concrete, or_nan, precision
from ..core.compiled import compiled
from ..core.errors import DiffmixError
from ..core.links import links_in
from ..core.parameters import as_parameter, put, with_fields
from ..core.types import Number
from ..model import formulas, rates
from ..model.flows import Infection
from ..model.model import Model, require_model
from .thresholds import r0

TRANSMISSION, SCALE = "disease.transmission", "parameters.r0_scale"
# An R0 below this is 0 in all but rounding, and no multiple of it means anything.
_LEAST_R0 = 1e-12
_NEWTON_STEPS = 40


class Scalable(NamedTuple):
    model: Model
    path: str


def scalable(model: Model) -> Scalable:
    """The model, and the path of a number that multiplies all of its transmission.

    A transmission that follows a formula keeps it, and gains the factor `parameters.r0_scale`.
    """
    link = next((x.link for x in links_in(model) if x.steps == ("disease", "transmission")), None)
    if link is None or not link.layers:
        return Scalable(model, TRANSMISSION)
    if "r0_scale" in model.parameters:
        return Scalable(model, SCALE)
    # The formula moves to a parameter of its own, whatever its form.
    held = {**dict(model.parameters.items()), "r0_scale": as_parameter(1.0)}
    held["unscaled_transmission"] = model.disease.transmission
    scaled = with_fields(model, parameters=model.parameters.with_entries(held))
    for layer in link.layers:
        within = "" if layer.selector is None else f"[{layer.selector}]"
        target = scaled.target(f"parameters.unscaled_transmission{within}")
        given = None if layer.written is None else json.loads(layer.written)
        scaled = formulas.overridden(scaled, model.labels, target, given).refreshed()
        if given is None:
            scaled = target.set(scaled, model.get(TRANSMISSION + within))
    formula = "r0_scale * unscaled_transmission"
    scaled = formulas.overridden(scaled, model.labels, scaled.target(TRANSMISSION), formula)
    return Scalable(scaled.refreshed(), SCALE)


def _is_proportional(model: Model) -> bool:
    """Whether R0 is proportional to the transmission: all new cases come by partners, and no more."""
    followers = formulas.downstream(formulas.inputs_by_number(model), [("disease", "transmission")])
    read = any(rates.inputs_of(model, flow) & followers for flow in model.disease.flows)
    by_partners = all(isinstance(flow, Infection) for flow in model.disease.new_infections)
    return model.couples is None and by_partners and not read and len(followers) == 1


def _times(model: Model, path: str, factor: Array) -> Model:
    return put(model, tuple(path.split(".")), model.get(path) * factor).refreshed()


@compiled
def _factor_for(model: Model, path: str, value: Array) -> Array:
    """What to multiply the number at `path` by; NaN if nothing gives that R0."""
    if _is_proportional(model):
        current = r0(model)
        return or_nan(current > _LEAST_R0, value / current)

    def gap(model: Model, level: Array) -> Array:
        return jnp.log(r0(_times(model, path, jnp.exp(level))))

    # Other routes add to R0. Its logarithm is convex in that of the factor, so Newton's is sure.
    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level, _ = carry
        found, slope = jax.jvp(lambda x: gap(frozen(model), x), (level,), (jnp.ones_like(level),))
        move = jnp.clip((jnp.log(frozen(value)) - found) / slope, -3, 3)
        return level + move, slope

    start = (jnp.zeros(()), jnp.ones(()))
    level, slope = frozen(jax.lax.fori_loop(0, _NEWTON_STEPS, step, start))
    missed = jnp.log(value) - gap(model, level)  # This last step carries the derivatives.
    return or_nan(
        (jnp.abs(missed) < precision(1e-9)) & (slope > _LEAST_R0), jnp.exp(level + missed / slope)
    )


def scaled(model: Model, path: str, value: Number) -> Model:
    """For compiled code: a model that is `scalable`, with this R0, or NaN."""
    return _times(model, path, _factor_for(model, path, jnp.asarray(value, float)))


def why_unreachable(model: Model, path: str, value: float) -> str:
    without = float(r0(_times(model, path, jnp.zeros(()))))
    if float(r0(model)) - without <= _LEAST_R0 * max(1, without):
        if without <= _LEAST_R0:
            return "R0 is 0, so no multiple of the transmission gives another value."
        return f"R0 is {without:.6g} whatever disease.transmission is, as it comes by other flows."
    return f"R0 is {without:.6g} with disease.transmission at 0, so it cannot be {value:.6g}."


def with_r0(model: Model, value: Number) -> Model:
    """The model with `disease.transmission` scaled to give this R0.

    Args:
        model: a `Model`.
        value: the R0 to have.

    Examples:
        >>> dm.with_r0(model, 2.5)
    """
    require_model(model)
    model, path = scalable(model)
    value = jnp.asarray(value, float)
    factor = _factor_for(model, path, value)
    if is_concrete(factor) and np.isnan(factor):
        raise DiffmixError(why_unreachable(model, path, float(value)))
    return model.replace({path: model.get(path) * factor})
