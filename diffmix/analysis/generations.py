"""One generation of infection: from new cases, through the time that they spend infected, to theirs.

With x the infected, x' = F x - V x. F makes new cases, and V is every other movement at the rates
of the state given, further infections of the infected among them. Both are exact in that state, so
that F x = V x at an endemic rest. The next-generation operator F V⁻¹ acts on the new cases of each
compartment that cases enter by, in each group.
"""

import abc
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import nonnegative, or_nan, ratio
from ..core.errors import DiffmixError
from ..mixing.base import Census
from ..model.flows import Infection
from ..model.model import State
from ..model.roles import Role
from ..system import crowding
from ..system.blocks import LinearFlows
from ..system.system import System
from ..system.transfers import Route, Transfer

_LARGEST_MATRIX = 25_000


class Cause(eqx.Module):
    """A flow that adds to the infected in proportion to them."""

    flow: int = eqx.field(static=True)
    source: int | None = eqx.field(static=True)
    target: int = eqx.field(static=True)  # among the infected rows
    route: Route | None = eqx.field(static=True)
    per_unit: Array  # its rate for each unit of the force, or of the rise in its written rate
    near: State | None  # where a written rate is differentiated

    def arriving(self, amount: Array) -> Array:
        return amount if self.route is None else self.route.arrivals(amount)


def _cured(system: System, state: State) -> State:
    """The state with the infected put back in the first compartment, so that as many are living."""
    roles, rows = system.model.disease.infection_roles, np.arange(len(state))[:, None]
    infected = np.isin(rows, system.rows(roles.infected))
    people = infected & ~np.isin(rows, system.rows(roles.reservoirs))
    return jnp.where(infected, 0, state) + (rows == 0) * jnp.sum(people * state, axis=0)[None]


def _rise(system: System, index: int, near: State, infected: State) -> Array:
    """How a written rate rises with some more infected, who are taken from the first compartment."""
    model, direction = system.model, infected - _cured(system, infected)

    def rate(state: State) -> Array:
        return crowding.rate_at(model, model.disease.flows[index], state).value

    return jax.jvp(rate, (near,), (direction,))[1]


def _cause(system: System, state: State, transfer: Transfer, rows: tuple[int, ...]) -> Cause:
    assert transfer.flow is not None and transfer.target is not None
    if isinstance(system.model.disease.flows[transfer.flow], Infection):
        per_person, near = system.rate(transfer.flow, state), None
    else:
        per_person, near = _written(system, state, transfer)
    return Cause(
        transfer.flow,
        transfer.source,
        rows.index(transfer.target),
        transfer.route,
        per_person,
        near,
    )


def _written(system: System, state: State, transfer: Transfer) -> tuple[Array, State]:
    """The factor that makes a rate's slope among few infected give its true amount; and where that is."""
    assert transfer.flow is not None
    cured, rows = _cured(system, state), np.arange(len(state))[:, None]
    is_infected = np.isin(rows, system.rows(system.model.disease.infected))
    infected = jnp.where(is_infected, state, 0)
    # A hair of infection, at which a root such as sqrt(I) shows its infinite slope.
    hair = float(jnp.finfo(state.dtype).tiny) ** 0.3 * is_infected * state.sum(axis=0)[None]
    near = cured + 1e-6 * (state - cured) + hair
    caused = transfer.rate - system.rate(transfer.flow, cured)
    slope = _rise(system, transfer.flow, near, infected)
    # With next to no infection, the difference is all rounding, and the slope is exact already.
    some = (slope > 0) & (caused > 1e-6 * transfer.rate)
    return jnp.where(some, caused / jnp.where(some, slope, 1), 1), near


class AbstractGeneration(eqx.Module):
    system: eqx.AbstractVar[System]
    state: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def __call__(self, cases: Array) -> Array:
        """From new cases by (kind of entry, group), those of the next generation."""

    @abc.abstractmethod
    def change(self, infected: Array) -> Array:
        """(F - V) x, for x of shape (infected row, group)."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """Of the new cases."""

    @property
    @abc.abstractmethod
    def infected_rows(self) -> int: ...

    @abc.abstractmethod
    def fastest_exit(self) -> Array:
        """The largest entry on the diagonal of V."""

    @abc.abstractmethod
    def unclear(self) -> dict[int, Array]:
        """For each flow with a written force: whether its slope is negative, or infinite."""

    def as_matrix(
        self, linear: Callable[[Array], Array] | None = None, rows: int | None = None
    ) -> Array:
        """The operator itself, or another linear function of so many rows, over flat arrays."""
        self.system.model.labels.require_dense("a matrix of infections")
        function, shape = linear or self, (rows or self.shape[0], self.shape[1])
        if shape[0] * shape[1] > _LARGEST_MATRIX:
            raise DiffmixError(
                f"that needs a matrix over {shape[0] * shape[1]:,} kinds of case; the limit is {_LARGEST_MATRIX:,}."
            )
        units = jnp.eye(shape[0] * shape[1], dtype=self.state.dtype).reshape(-1, *shape)
        return jax.vmap(lambda unit: function(unit).ravel(), out_axes=1)(units)

    def holds(self) -> Array:
        """Whether the numbers that come of it mean anything."""
        unclear = jnp.array([False, *self.unclear().values()])
        return self.system.mixing_holds(self.state) & ~jnp.any(unclear)


class Generation(AbstractGeneration):
    system: System
    state: State
    census: Census  # It is held: one more case meets the mixing as it stands.
    rows: tuple[int, ...] = eqx.field(static=True)  # of the state: the infected
    entries: tuple[int, ...] = eqx.field(static=True)  # of `rows`: those that cases enter by
    infections: list[Cause]
    shedding: list[Cause]
    onward: LinearFlows  # V, but for shedding
    with_reservoirs: Array | None  # turns time infected into the same with reservoirs filled

    def __init__(self, system: System, state: State, infected: Sequence[str] | None = None) -> None:
        """`infected` may name those of one strain; the others then count as susceptible."""
        disease = system.model.disease
        if doubt := disease.ambiguity():
            raise DiffmixError(f"disease.flows: {doubt}")
        self.system, self.state, self.census = system, state, system.census(state)
        self.rows = rows = tuple(system.rows(infected or disease.infected))
        roles, transfers = disease.infection_roles.of_flows, system.transfers(state, ration=False)

        def causes(*wanted: Role) -> list[Cause]:
            entering = (t for t in transfers if t.target in rows and t.source not in rows)
            own = (t for t in entering if t.flow is not None and roles[t.flow] in wanted)
            return [_cause(system, system.people(state), transfer, rows) for transfer in own]

        self.infections = causes(Role.INFECTION, Role.TRANSMISSION)
        self.shedding = causes(Role.SHEDDING)
        self.entries = tuple(sorted({cause.target for cause in self.infections}))
        if not self.entries:
            raise DiffmixError(
                "no infection leads into those compartments. List all of a strain's."
            )
        own = [t for t in transfers if t.flow is None or roles[t.flow] != Role.IMPORTATION]
        # The tiny leak keeps a dead end that infects nobody from making 0 times infinity.
        leak = system.growth(own, state) + 1e-25 * system.leak
        self.onward, self.with_reservoirs = LinearFlows(own, rows, leak), None
        if self.shedding:
            refilled = self.as_matrix(lambda x: self.onward.solve(self.shed(x)), len(rows))
            filled = jnp.linalg.inv(jnp.eye(len(refilled)) - refilled)
            # A reservoir that multiplies by itself shows as a negative time.
            self.with_reservoirs = or_nan(jnp.min(filled) >= -1e-9 * jnp.max(filled), filled)

    def _amount(self, cause: Cause, infected: Array) -> Array:
        people = 1.0 if cause.source is None else self.system.people(self.state)[cause.source]
        return people * self.rate(cause, infected)

    def rate(self, cause: Cause, infected: Array) -> Array:
        """What the infected add to the rate of a flow, as a linear function of them."""
        given, nobody = dict(zip(self.rows, infected, strict=True)), jnp.zeros_like(infected[0])
        placed = [
            given.get(row, nobody) for row in range(len(self.system.model.disease.compartments))
        ]
        flow = self.system.model.disease.flows[cause.flow]
        if isinstance(flow, Infection):
            return cause.per_unit * self.system.force(flow, self.census, placed)
        assert cause.near is not None
        return cause.per_unit * _rise(self.system, cause.flow, cause.near, jnp.stack(placed))

    def _arriving(self, causes: Sequence[Cause], infected: Array) -> Array:
        rows = [jnp.zeros_like(infected[0])] * len(self.rows)
        for cause in causes:
            rows[cause.target] += cause.arriving(self._amount(cause, infected))
        return jnp.stack(rows)

    def new_cases(self, infected: Array) -> Array:
        """F x, for x of shape (row, group)."""
        return self._arriving(self.infections, infected)

    def shed(self, infected: Array) -> Array:
        return self._arriving(self.shedding, infected)

    def __call__(self, cases: Array) -> Array:
        given = dict(zip(self.entries, cases, strict=True))
        spent = self.onward.solve(
            jnp.stack([given.get(i, 0 * cases[0]) for i in range(len(self.rows))])
        )
        if self.with_reservoirs is not None:
            spent = (self.with_reservoirs @ spent.ravel()).reshape(spent.shape)
        return self.new_cases(spent)[np.array(self.entries)]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), self.state.shape[1]

    @property
    def infected_rows(self) -> int:
        return len(self.rows)

    def change(self, infected: Array) -> Array:
        return self.new_cases(infected) + self.shed(infected) - self.onward.outflow(infected)

    def fastest_exit(self) -> Array:
        return self.onward.fastest()

    def unclear(self) -> dict[int, Array]:
        found, living = {}, self.state.sum(axis=0)
        for cause in (x for x in self.infections + self.shedding if x.near is not None):
            units = jnp.eye(len(self.rows))[:, :, None] * living[None, None, :]
            amounts = jax.vmap(functools.partial(self._amount, cause))(units)
            each = ratio(amounts, jnp.sum(living))
            negative = jnp.min(each) < -1e-14 * self.system.haste
            found[cause.flow] = negative | (jnp.max(nonnegative(each)) > 1e6 * self.system.haste)
        return found
