"""The result of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core import plotting
from ..core.arrays import is_concrete, or_nan, outer, quotient
from ..core.compiled import compiled
from ..core.display import as_html
from ..core.errors import DiffmixError, listing, text
from ..mixing.combined import CombinedMixing
from ..model.disease import INCIDENCE
from ..model.flows import Infection
from ..model.model import Model, State
from ..system import counters
from ..system.coupled import system_of
from ..system.states import people_in
from ..system.system import System
from .equations import SOLVED

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Run(eqx.Module):
    """A trajectory. `run["I"]` is (time, group); under vmap, batch axes come first.

    `status` is 0 if solved, 1 if the solver failed, 2 if the mixing rule could not be met, 3 if
    the times do not increase, and 4 if a rate or a formula left its range. Unless it is 0, every number is NaN.
    """

    model: Model
    times: Float[Array, " time"]
    states: Float[Array, "time compartment group"]
    counts: Float[Array, "interval counter group"]
    status: Int[Array, ""]
    _whole: Array | None = None  # the system's own states, where they hold more than the people

    @staticmethod
    def of(model: Model, times: Array, states: Array, counts: Array, status: Array) -> "Run":
        """From the system's own states."""
        people = people_in(model, states)
        return Run(model, times, people, counts, status, None if people is states else states)

    @property
    def system_states(self) -> Array:
        return self.states if self._whole is None else self._whole

    @property
    def ok(self) -> Array:
        return self.status == SOLVED

    def __getitem__(self, compartment: str) -> Float[Array, "time group"]:
        return self.states[..., self.model.disease.index_of(compartment), :]

    def flow(self, name: str) -> Float[Array, "interval group"]:
        """The people who took a flow, such as "recovery", between each time and the next."""
        return self.counted(counters.counter_of(self.model, name))

    def counted(self, counter: str) -> Array:
        return self.counts[..., counters.all_counters(self.model).index(counter), :]

    def output(self, name: str, groups: str = "*") -> Array:
        """An output summed over some groups: by interval if it counts flows, and else by time.

        A flow, a compartment and "living" are outputs too. A ratio with nobody `among` is NaN.
        """
        chosen = self.model.labels.mask(text("groups", groups))
        return quotient(
            *(jnp.sum(jnp.where(chosen, part, 0), axis=-1) for part in self.parts(name))
        )

    def total(self, name: str, groups: str = "*") -> Array:
        """One number for an output: over the whole run if it counts flows, and else at its end."""
        chosen = self.model.labels.mask(text("groups", groups))
        flows = counters.is_over_intervals(self.model, counters.output_named(self.model, name))
        parts = (jnp.sum(jnp.where(chosen, part, 0), axis=-1) for part in self.parts(name))
        return quotient(*(part.sum(axis=-1) if flows else part[..., -1] for part in parts))

    def by_group(self, name: str) -> Array:
        """An output for each group."""
        return quotient(*self.parts(name))

    def column(self, name: str) -> np.ndarray:
        """`by_group` with a row for each time. A flow stands at the start of its interval."""
        series = np.asarray(jax.device_get(self).by_group(name))
        gap = [(0, 0)] * (series.ndim - 2) + [(0, self.times.shape[-1] - series.shape[-2]), (0, 0)]
        return np.pad(series, gap, constant_values=np.nan)

    def parts(self, name: str) -> list[Array]:
        """By group, an output's `of` and any `among`."""
        output = counters.output_named(self.model, name)
        if counters.is_over_intervals(self.model, output):
            return [self.counted(formula) for formula in output.formulas]
        return [self.amount(formula) for formula in output.formulas]

    def amount(self, formula: str) -> Float[Array, "time group"]:
        """A formula of the compartments, at each time."""
        if formula in self.model.disease.compartments:
            return self[formula]
        return self.along(_Amount(formula))

    @property
    def incidence(self) -> Float[Array, "interval group"]:
        """New infections between each time and the next."""
        return self.flow(INCIDENCE)

    @property
    def incidence_by_infection(self) -> dict[str, Float[Array, "interval group"]]:
        """`incidence` split by flow. One with no name of its own is called like "S_to_I"."""
        disease, names = self.model.disease, []
        for i, flow in enumerate(disease.flows):
            own = disease.counted_as(i)
            if INCIDENCE in own:
                names.append(
                    flow.way if flow.way in own and isinstance(flow, Infection) else own[0]
                )
        return {name: self.flow(name) for name in names}

    @property
    def living(self) -> Float[Array, "time group"]:
        return self.states.sum(axis=-2)

    @property
    def prevalence(self) -> Float[Array, "time group"]:
        """The infectious share of each group."""
        return self.along(_prevalence)

    @property
    def partners(self) -> Float[Array, "time group"]:
        """Partnerships formed per person and unit time."""
        return self.along(_Partners(None))

    @property
    def partners_by_route(self) -> dict[str, Float[Array, "time group"]]:
        """`partners` under each rule of a combined mixing."""
        if not isinstance(self.model.mixing, CombinedMixing):
            raise DiffmixError("only a combined mixing has routes. Use partners.")
        return {route: self.along(_Partners(route)) for route in self.model.mixing.rules}

    @property
    def partnerships(self) -> Float[Array, "time group partner"]:
        """Partnerships formed between two groups per unit time."""
        return self.along(_partnerships)

    def along(self, function: Callable[[System, State], Array]) -> Array:
        """A function of the system and the state, at each time."""
        return _along(self, function)

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset on (time, group). A flow stands at the start of its interval."""
        import xarray

        batch = [f"batch_{i}" if i else "batch" for i in range(self.times.ndim - 1)]
        values: dict[str, Any] = {name: self[name] for name in self.model.disease.compartments}
        values |= {"partners": self.partners, "prevalence": self.prevalence}
        if isinstance(self.model.mixing, CombinedMixing):
            values |= {f"partners_{k}": x for k, x in self.partners_by_route.items()}
        for name in [*self.model.flow_names, *(x.name for x in self.model.outputs)]:
            values.setdefault(name, self.column(name))
        times = np.asarray(self.times)
        first = times.reshape(-1, times.shape[-1])[0]
        stamps = {"time": first} if np.all(times == first) else {"times": ((*batch, "time"), times)}
        return xarray.Dataset(
            {name: ((*batch, "time", "group"), np.asarray(v)) for name, v in values.items()},
            coords={**stamps, "group": list(self.model.groups)},
        )

    def plot(self, unit: str | None = None) -> "Figure":
        """A Matplotlib figure of each compartment, and of partners, by group."""
        shown = {f"{name} (people)": self[name] for name in self.model.disease.compartments}
        shown[f"partners (per person and {unit or 'unit time'})"] = self.partners
        figure, axes = plotting.panels(len(shown), columns=2)
        times = np.asarray(self.times).reshape(-1, self.times.shape[-1]).T
        for ax, (label, values) in zip(axes, shown.items(), strict=True):
            for i, group in enumerate(self.model.groups):
                lines = np.asarray(values)[..., i].reshape(-1, len(times)).T
                ax.plot(times, lines, **plotting.style(i))[0].set_label(plotting.literal(group))
            ax.set(xlabel=plotting.time_label(unit), ylabel=label)
        plotting.legend_below(figure, axes[0])
        return figure

    def __repr__(self) -> str:
        what = f"{listing(self.model.disease.compartments)} for {listing(self.model.groups, 6)}"
        if not is_concrete(self) or self.times.ndim > 1:
            return f"Run: {what}, states of shape {self.states.shape}"
        span = f"{self.times.size} times from {self.times[0]:g} to {self.times[-1]:g}"
        outcome = f"{np.sum(self.incidence):.6g} new infections" if self.ok else "FAILED"
        return f"Run: {what}; {span}; {outcome}"

    def _repr_html_(self) -> str:
        import pandas as pd

        if self.times.ndim > 1:
            return as_html(repr(self))
        times = pd.Index(np.asarray(self.times), name="time")
        totals = pd.DataFrame(np.sum(self.states, axis=-1), times, self.model.disease.compartments)
        return as_html(repr(self), "People in all groups together:", totals)


def _prevalence(system: System, state: State) -> Array:
    return system.model.census(system.people(state)).prevalence


# These two are dataclasses, not closures, so that a second call finds its compiled program.


@dataclass(frozen=True)
class _Amount:
    formula: str

    def __call__(self, system: System, state: State) -> Array:
        return counters.amount(system, self.formula, state)


@dataclass(frozen=True)
class _Partners:
    route: str | None

    def __call__(self, system: System, state: State) -> Array:
        return system.partners(state, self.route)


def _partnerships(system: System, state: State) -> Array:
    system.model.labels.require_dense("partnerships")
    living = system.people(state).sum(axis=0)
    return outer(living, living) * system.pair_rate(state)


@compiled
def _along(run: Run, function: Callable[[System, State], Array]) -> Array:
    if run.times.ndim > 1:
        return eqx.filter_vmap(lambda member: _along(member, function))(run)
    system = system_of(run.model)
    values = jax.vmap(lambda t, state: function(system.at(t), state))(run.times, run.system_states)
    return or_nan(run.ok, jnp.asarray(values))
