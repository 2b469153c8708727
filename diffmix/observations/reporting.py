"""The share of a count that is reported. Where it varies, each row takes it at its middle."""

import json
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import binding
from ..core.arrays import AnyArray, is_concrete, or_nan
from ..core.compiled import compiled
from ..core.errors import DiffmixError, located
from ..core.parameters import Numbers, parameter, pathless, share
from ..core.types import Document
from ..model import formulas
from ..model.changes import ParameterChange
from ..model.model import Model
from .base import Observation
from .likelihood import Likelihood
from .padding import padded

_DOMAIN = share("a reporting fraction")


class Varying(eqx.Module):
    """What makes a table's reporting follow the model's parameters, or time."""

    path: str = eqx.field(static=True)  # by which the model's changes name it
    formula: str | None = eqx.field(static=True)  # as JSON
    middles: AnyArray  # the distinct times at which it is taken
    middle: AnyArray  # each row's place among those

    def shares(self, base: AnyArray, model: Model) -> Array:
        """(middle, group). The model must be refreshed."""

        def at(time: Array) -> Array:
            phases, value = model.phases(time), base
            if self.formula is not None:
                now, given = model.in_phase(time, phases), json.loads(self.formula)
                scope = formulas.scope_of(now, model.labels, binding.names_in(given), time)
                value = binding.expand(given, _DOMAIN, scope._replace(xp=jnp))
            value = model.by_group(value)
            for change, phase in zip(model.changes.values(), phases, strict=True):
                if isinstance(change, ParameterChange) and change.parameter == self.path:
                    value = change.changed(value, time, phase)
            return value

        return jax.vmap(at)(jnp.asarray(self.middles))


class ReportedCounts(Likelihood):
    reporting: Numbers = parameter(_DOMAIN)
    varying: Varying | None = pathless()

    def reported(self, model: Model, amounts: Array, place: AnyArray, row: AnyArray) -> Array:
        """For each `place` in `amounts` (anything, group), what its `row` of the table sees."""
        group = self.rows.group[row]
        if self.varying is None:
            seen = amounts * jnp.broadcast_to(self.reporting, amounts.shape)
            return self.pooled(seen)[place, group]
        shares = self.varying.shares(self.reporting, model)
        shares = or_nan(jnp.all(_DOMAIN.allows(shares)), shares)[self.varying.middle[row]]
        return jnp.sum(amounts[place] * shares * self.rows.selections[group], axis=1)


def reporting_of(
    observation: Observation, model: Model, middles: np.ndarray, fitted: Collection[str]
) -> Document:
    """The fields of `ReportedCounts`. A prior on the reporting itself overrides its formula."""
    given, path = observation.settings["reporting"], f"data.{observation.name}.reporting"
    with located("reporting"):
        linked = bool(binding.names_in(given)) and not any(
            name.startswith("reporting") for name in fitted
        )
    changed = any(getattr(x, "parameter", None) == path for x in model.changes.values())
    if not linked and not changed:
        return {"reporting": given, "varying": None}
    base = 1.0 if linked else given
    distinct, middle = np.unique(middles, return_inverse=True)
    varying = Varying(path, json.dumps(given) if linked else None, padded(distinct), middle)
    if is_concrete(model):
        traits = model.traits_and_size()
        with located("reporting"):
            array = binding.bind_value(base, _DOMAIN, model.labels, traits, path)
            shares = np.asarray(_shares(varying, array, model))
        if not _DOMAIN.allows(shares).all():
            when, group = np.argwhere(~_DOMAIN.allows(shares))[0]
            raise DiffmixError(
                f"reporting is {shares[when, group]:g} at time {varying.middles[when]:g}; "
                f"{_DOMAIN.rule}."
            )
    return {"reporting": base, "varying": varying}


_shares = compiled(Varying.shares)
