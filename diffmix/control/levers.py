"""What a planner can change, and how a policy becomes changes to a model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import AnyArray
from ..core.binding import bind_value
from ..core.errors import DiffmixError, finite, not_negative, one_of, suggestion
from ..core.parameters import PAIR, Record, as_parameter, rate, with_fields
from ..model.changes import Schedule
from ..model.flows import Flow, Infection
from ..model.model import Model
from ..model.outputs import LIVING


@dataclass(frozen=True)
class Lever:
    """An effort u(t) within `bounds`, acting on a `parameter` or driving a `flow`.

    The `effect` on a parameter is "reduce" (times 1 - u), "increase" (times 1 + u) or "add". A
    `flow` is one of the disease's, by name, or a pair of compartments; u is then an extra rate.

    Spending is the integral of cost * u, summed over groups if `by_group`. With `counts="people"`
    it is cost times the people who take the flow, or for a parameter cost * u * the people in
    the groups that it acts on. `budget` limits it over the whole period, and `cap` per unit time,
    at every moment.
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
    beside: str | None = eqx.field(static=True)  # the name of the flow that it adds to
    shape: tuple[int, int] = eqx.field(static=True)  # (interval or 1, group or 1)
    by_group: bool = eqx.field(static=True)
    counted: bool = eqx.field(static=True)  # whether spending follows the people of the run
    bounds: Array
    price: Array  # by group if counted, else per column and unit of u and of time

    def effort(self, x: Array, intervals: int) -> Array:
        """(interval, column) effort from this lever's decisions, which run from 0 to 1."""
        low, high = self.bounds
        return jnp.broadcast_to(
            low + (high - low) * x.reshape(self.shape), (intervals, self.shape[1])
        )

    @property
    def reach(self) -> str:
        """The people whom a unit of effort costs its price for, as a formula."""
        if self.flow is None:
            return LIVING
        return self.flow.source or "1"

    def applied(self, model: Model, effort: AnyArray, edges: AnyArray) -> Model:
        """The model under this lever, which is released at the last edge."""
        if self.flow is not None:
            model = model.with_flow(self.flow, self.beside)
        u = jnp.pad(effort, ((0, 1), (0, 0)))
        u = u if self.by_group else u[:, 0]
        levels = {
            "reduce": {"factors": 1 - u},
            "increase": {"factors": 1 + u},
            "add": {"additions": u},
        }
        schedule = Schedule(self.path, edges, **levels[self.effect])
        changes = Record({**dict(model.changes.items()), self.name: schedule})
        return with_fields(model, changes=changes)


def _extra_flow(name: str, given: Any, model: Model) -> Flow:
    """The flow that a lever drives: beside one of the disease's, or between two compartments."""
    label = f"lever_{name}" if name.isidentifier() else f"lever_{name.encode().hex()}"
    if isinstance(given, str):
        plain = [f for f in model.disease.flows if not isinstance(f, Infection) and not f.is_tally]
        ways = {(f.source, f.target, f.into) for f in plain if f.name == given}
        if not ways:
            raise DiffmixError(
                f'no flow "{given}". {suggestion(given, (str(f.name) for f in plain))}'
            )
        if len(ways) > 1:
            raise DiffmixError(
                f'{len(ways)} flows are named "{given}". Give the two compartments of one.'
            )
        ((source, target, into),) = ways
        return Flow(source, target, label, into=into)
    if not isinstance(given, list | tuple) or len(given) != 2 or given[0] == given[1]:
        raise DiffmixError('flow is a name, or two compartments such as ["S", "R"].')
    for end in (end for end in given if end is not None):
        model.disease.index_of(end)
    return Flow(given[0], given[1], label)


def _reached(model: Model, path: str) -> np.ndarray:
    """Which groups a lever on a parameter acts on: for a pair, those of the rows."""
    target, n = model.target(path), len(model.groups)
    reached = np.ones(n, bool)
    if target.chosen is not None and target.axes[0] in PAIR:
        reached = np.isin(np.arange(n), target.chosen[0])
    if target.steps[:2] == ("population", "moves"):
        reached &= model.population.moves[target.steps[2]].route(model.labels) != np.arange(n)
    return reached


def _keeps_its_size(model: Model) -> bool:
    """Whether every group holds `size` people throughout."""
    population, disease = model.population, model.disease
    if len(population.moves) or population.recruitment is not None or population.births is not None:
        return False
    if ("population", "size") in model.varying() or disease.compartments[0] in model.initial:
        return False
    return all(f.is_tally or (f.source and f.target and not f.into) for f in disease.flows)


def attach(name: str, lever: object, model: Model, intervals: int) -> Handle:
    if not isinstance(lever, Lever):
        raise DiffmixError(f"it must be a Lever, not {type(lever).__name__}.")
    if name in model.changes or name in (f.name for f in model.disease.flows if lever.flow is None):
        raise DiffmixError("the model has a change or a flow of that name. Choose another.")
    n = len(model.groups)
    flow = None if lever.flow is None else _extra_flow(name, lever.flow, model)
    reached = np.ones(n, bool) if flow else _reached(model, str(lever.parameter))
    cost = np.asarray(bind_value(lever.cost, rate(), model.labels, model.traits_and_size(), "cost"))
    counted = lever.counts == "people" and (flow is not None or not _keeps_its_size(model))
    if lever.counts == "people" and not counted:
        cost = cost * np.broadcast_to(model.population.size, n)
    if lever.by_group or counted:
        price = cost * reached
    else:
        price = np.atleast_1d(np.sum(cost * reached) if cost.ndim else cost)
    return Handle(
        name=name,
        path=f"disease.{flow.rate}" if flow else str(lever.parameter),
        effect="add" if flow else lever.effect,
        flow=flow,
        beside=lever.flow if isinstance(lever.flow, str) else None,
        shape=(1 if lever.constant else intervals, n if lever.by_group else 1),
        by_group=lever.by_group,
        counted=counted,
        bounds=as_parameter(lever.bounds),
        price=as_parameter(price),
    )
