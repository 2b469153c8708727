"""What a planner can change, and how a policy becomes changes to a model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.binding import bind_value
from ..core.errors import DiffmixError, finite, not_negative, one_of, suggestion
from ..core.parameters import Record, as_parameter, rate, with_fields
from ..model.changes import Schedule
from ..model.disease import Flow, Infection
from ..model.model import Model


@dataclass(frozen=True)
class Lever:
    """An effort u(t) within `bounds`, acting on a `parameter` or driving a `flow`.

    The `effect` on a parameter is "reduce" (times 1 - u), "increase" (times 1 + u) or "add". A
    `flow` is one of the disease's, by name, or a pair of compartments; u is then an extra rate.

    Spending is the integral of cost * u, summed over groups if `by_group`. With `counts="people"`
    it is cost times the people who take the flow, or for a parameter cost * u * size. `budget`
    limits it over the whole period, and `cap` per unit time.
    """

    parameter: str | None = None
    _: KW_ONLY
    flow: Any = None
    effect: str = "reduce"
    bounds: Any = (0.0, 1.0)
    budget: float | None = None
    cap: float | None = None
    cost: Any = 1.0
    counts: str = "effort"
    by_group: bool = False
    constant: bool = False

    def __post_init__(self) -> None:
        if (self.parameter is None) == (self.flow is None):
            raise DiffmixError("a lever takes either a parameter or a flow.")
        one_of("effect", self.effect, ["reduce", "increase", "add"])
        one_of("counts", self.counts, ["effort", "people"])
        if not isinstance(self.bounds, list | tuple) or len(self.bounds) != 2:
            raise DiffmixError(f"bounds is {self.bounds!r}; it must be [low, high].")
        finite("the upper bound", self.bounds[1], not_negative("the lower bound", self.bounds[0]))
        for name in ("budget", "cap"):
            if getattr(self, name) is not None:
                not_negative(name, getattr(self, name))
        if not isinstance(self.by_group, bool) or not isinstance(self.constant, bool):
            raise DiffmixError("by_group and constant must be true or false.")


class Handle(eqx.Module):
    """A lever fitted to a model and a period."""

    name: str = eqx.field(static=True)
    path: str = eqx.field(static=True)
    effect: str = eqx.field(static=True)
    flow: Flow | None = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)  # (interval or 1, group or 1)
    by_group: bool = eqx.field(static=True)
    counted: bool = eqx.field(static=True)  # whether spending follows the people who flow
    bounds: Array
    price: Array  # by group if counted, else per column and unit of u and of time

    def effort(self, x: Array, intervals: int) -> Array:
        """(interval, column) effort from this lever's decisions, which run from 0 to 1."""
        u = self.bounds[0] + (self.bounds[1] - self.bounds[0]) * x.reshape(self.shape)
        return jnp.broadcast_to(u, (intervals, self.shape[1]))

    def applied(self, model: Model, effort: Any, edges: Any) -> Model:
        """The model under this lever, which is released at the last edge."""
        if self.flow is not None:
            rates = Record(
                {**dict(model.disease.flow_parameters.items()), self.flow.rate: as_parameter(0)}
            )
            flows = (*model.disease.flows, self.flow)
            model = with_fields(
                model, disease=with_fields(model.disease, flows=flows, flow_parameters=rates)
            )
        u = jnp.pad(effort, ((0, 1), (0, 0)))
        u = u if self.by_group else u[:, 0]
        levels = {
            "reduce": {"factors": 1 - u},
            "increase": {"factors": 1 + u},
            "add": {"additions": u},
        }
        schedule = Schedule(self.path, edges, **levels[self.effect])
        return with_fields(
            model, changes=Record({**dict(model.changes.items()), self.name: schedule})
        )


def attach(name: str, lever: Any, model: Model, intervals: int) -> Handle:
    if not isinstance(lever, Lever):
        raise DiffmixError(f"it must be a Lever, not {type(lever).__name__}.")
    if name in model.changes or name in (f.name for f in model.disease.flows if lever.flow is None):
        raise DiffmixError("the model has a change or a flow of that name. Choose another.")
    n, flow = len(model.groups), None
    if lever.flow is not None:
        named = {
            f.name: (f.source, f.target)
            for f in model.disease.flows
            if not isinstance(f, Infection)
        }
        if isinstance(lever.flow, str) and lever.flow not in named:
            raise DiffmixError(f'no flow "{lever.flow}". {suggestion(lever.flow, map(str, named))}')
        ends = named[lever.flow] if isinstance(lever.flow, str) else lever.flow
        if not isinstance(ends, list | tuple) or len(ends) != 2 or ends[0] == ends[1]:
            raise DiffmixError('flow is a name, or two compartments such as ["S", "R"].')
        for end in (end for end in ends if end is not None):
            model.disease.index_of(end)
        label = f"lever_{name}" if name.isidentifier() else f"lever_{name.encode().hex()}"
        flow = Flow(ends[0], ends[1], label)
    cost = np.asarray(bind_value(lever.cost, rate(), model.labels, model.traits_and_size(), "cost"))
    counted = flow is not None and lever.counts == "people"
    if lever.counts == "people" and not counted:
        cost = cost * np.broadcast_to(model.population.size, n)
    price = (
        np.broadcast_to(cost, n)
        if lever.by_group or counted
        else cost.sum(keepdims=True).reshape(1)
    )
    path, effect = (f"disease.{flow.rate}", "add") if flow else (str(lever.parameter), lever.effect)
    shape = (1 if lever.constant else intervals, n if lever.by_group else 1)
    return Handle(
        name,
        path,
        effect,
        flow,
        shape,
        lever.by_group,
        counted,
        as_parameter(lever.bounds),
        as_parameter(price),
    )
