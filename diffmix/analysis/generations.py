"""One generation of infection: from new cases, through the time that they spend infected, to theirs.

With x the infected, x' = F x - V x. F makes new cases, and V is every other movement at the rates
of the state given, further infections of the infected among them. Both are exact in that state, so
that F x = V x at an endemic rest. The next-generation operator F V⁻¹ acts on the new cases of each
compartment that cases enter by, in each group.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import nonnegative, or_nan, ratio
from ..core.errors import DiffmixError
from ..model.flows import Infection
from ..model.model import State
from ..model.roles import Role
from ..system import crowding
from ..system.blocks import LinearFlows
from ..system.system import System
from ..system.transfers import Transfer


class Cause(NamedTuple):
    """A flow that adds to the infected in proportion to them."""

    transfer: Transfer
    per_rate: Array  # its amount for each unit of the force, or of the rate that is written out
    near: State | None  # where a written rate is differentiated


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


def _written(system: System, state: State, transfer: Transfer) -> Cause:
    """Its slope among few infected, scaled so that it gives the true amount in this state."""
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
    scale = jnp.where(some, caused / jnp.where(some, slope, 1), 1)
    return Cause(
        transfer, scale if transfer.source is None else scale * state[transfer.source], near
    )


class Generation(eqx.Module):
    """Call it with new cases (entry, group) to get those of the next generation."""

    system: System
    state: State
    rows: tuple[int, ...] = eqx.field(static=True)  # of the state: the infected
    entries: tuple[int, ...] = eqx.field(static=True)  # of `rows`: those that cases enter by
    onward: LinearFlows  # V, but for shedding
    with_reservoirs: Array | None  # turns time infected into the same with reservoirs filled
    by_partners: Array  # a factor on the infections by partners

    def __init__(self, system: System, state: State, infected: Sequence[str] | None = None) -> None:
        """`infected` may name those of one strain; the others then count as susceptible."""
        disease = system.model.disease
        if doubt := disease.ambiguity():
            raise DiffmixError(f"disease.flows: {doubt}")
        self.system, self.state, self.by_partners = system, state, jnp.ones(())
        self.rows = tuple(system.rows(infected or disease.infected))
        cases = self._transfers(Role.INFECTION, Role.TRANSMISSION)
        self.entries = tuple(sorted({self.rows.index(t.target) for t in cases}))  # type: ignore[arg-type]
        if not self.entries:
            raise DiffmixError(
                "no infection leads into those compartments. List all of a strain's."
            )
        roles = disease.infection_roles.of_flows
        transfers = system.transfers(state, ration=False)
        own = [t for t in transfers if t.flow is None or roles[t.flow] != Role.IMPORTATION]
        # The tiny leak keeps a dead end that infects nobody from making 0 times infinity.
        leak = system.growth(own, state) + 1e-25 * system.leak
        self.onward, self.with_reservoirs = LinearFlows(own, self.rows, leak), None
        if self._transfers(Role.SHEDDING):
            refilled = self.as_matrix(lambda x: self.onward.solve(self.shed(x)), len(self.rows))
            filled = jnp.linalg.inv(jnp.eye(len(refilled)) - refilled)
            # A reservoir that multiplies by itself shows as a negative time.
            self.with_reservoirs = or_nan(jnp.min(filled) >= -1e-9 * jnp.max(filled), filled)

    def _transfers(self, *roles: Role) -> list[Transfer]:
        """Those of some roles that lead into the infected from elsewhere."""
        of_flows = self.system.model.disease.infection_roles.of_flows
        return [
            t
            for t in self.system.transfers(self.state, ration=False)
            if t.flow is not None and of_flows[t.flow] in roles
            if t.target in self.rows and t.source not in self.rows
        ]

    def _placed(self, infected: Array) -> State:
        given = dict(zip(self.rows, infected, strict=True))
        return jnp.stack([given.get(row, 0 * infected[0]) for row in range(len(self.state))])

    def _amount(self, transfer: Transfer, infected: Array) -> Array:
        """What one flow adds to the infected, as a linear function of them."""
        assert transfer.flow is not None
        system, state, flow = (
            self.system,
            self.state,
            self.system.model.disease.flows[transfer.flow],
        )
        if isinstance(flow, Infection):
            # The census is held: one more case meets the mixing as it stands.
            force = system.force(flow, system.census(state), self._placed(infected))
            return (
                self.by_partners
                * system.rate(transfer.flow, state)
                * state[transfer.source]
                * force
            )
        cause = _written(system, state, transfer)
        return cause.per_rate * _rise(system, transfer.flow, cause.near, self._placed(infected))

    def _arriving(self, transfers: Sequence[Transfer], infected: Array) -> Array:
        rows = [0 * infected[0]] * len(self.rows)
        for transfer in transfers:
            row = self.rows.index(transfer.target)  # type: ignore[arg-type]
            rows[row] = (
                rows[row] + transfer._replace(amount=self._amount(transfer, infected)).arriving()
            )
        return jnp.stack(rows)

    def new_cases(self, infected: Array) -> Array:
        """F x, for x of shape (row, group)."""
        return self._arriving(self._transfers(Role.INFECTION, Role.TRANSMISSION), infected)

    def shed(self, infected: Array) -> Array:
        return self._arriving(self._transfers(Role.SHEDDING), infected)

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

    def as_matrix(self, linear: object = None, rows: int | None = None) -> Array:
        """The operator itself, or another linear function of so many rows, over flat arrays."""
        self.system.model.labels.require_dense("a matrix of infections")
        function, shape = linear or self, (rows or len(self.entries), self.state.shape[1])
        units = jnp.eye(shape[0] * shape[1], dtype=self.state.dtype).reshape(-1, *shape)
        return jax.vmap(lambda unit: function(unit).ravel(), out_axes=1)(units)  # type: ignore[operator]

    def jacobian(self) -> Array:
        """F - V."""

        def change(infected: Array) -> Array:
            return self.new_cases(infected) + self.shed(infected) - self.onward.outflow(infected)

        return self.as_matrix(change, len(self.rows))

    def unclear(self) -> dict[int, Array]:
        """For each flow with a written force: whether its slope is negative, or infinite."""
        found, living = {}, self.state.sum(axis=0)
        for transfer in self._transfers(Role.TRANSMISSION, Role.SHEDDING):
            units = jnp.eye(len(self.rows))[:, :, None] * living[None, None, :]
            amounts = jax.vmap(lambda unit, t=transfer: self._amount(t, unit))(units)
            each = ratio(amounts, jnp.sum(living))
            negative = jnp.min(each) < -1e-14 * self.system.haste
            found[transfer.flow] = negative | (jnp.max(nonnegative(each)) > 1e6 * self.system.haste)
        return found  # type: ignore[return-value]

    def holds(self) -> Array:
        """Whether the numbers that come of it mean anything."""
        unclear = jnp.array([False, *self.unclear().values()])
        return self.system.mixing_holds(self.state) & ~jnp.any(unclear)
