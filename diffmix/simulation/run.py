"""The result of a simulation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core import plotting
from ..core.arrays import is_concrete, or_nan, outer
from ..core.errors import listing
from ..mixing.base import apply
from ..model.dynamics import INCIDENCE, flow_names, require_flow
from ..model.model import Model, State

SOLVED, FAILED, RULE_NOT_MET, BAD_TIMES = range(4)


class Run(eqx.Module):
    """A trajectory. `run["I"]` is (time, group); under vmap, batch axes come first.

    `status` is 0 if solved, 1 if the solver failed, 2 if the mixing rule could not be met, and 3
    if the times do not increase. Unless it is 0, every number is NaN.
    """

    model: Model
    times: Float[Array, " time"]
    states: Float[Array, "time compartment group"]
    _counts: Float[Array, "interval flow group"]
    status: Int[Array, ""]

    @property
    def ok(self) -> Array:
        return self.status == SOLVED

    def __getitem__(self, compartment: str) -> Float[Array, "time group"]:
        return self.states[..., self.model.disease.index_of(compartment), :]

    def flow(self, name: str) -> Float[Array, "interval group"]:
        """The people who took a flow, such as "recovery", between each time and the next."""
        return self._counts[..., flow_names(self.model).index(require_flow(self.model, name)), :]

    @property
    def incidence(self) -> Float[Array, "interval group"]:
        """New infections between each time and the next."""
        return self.flow(INCIDENCE)

    @property
    def living(self) -> Float[Array, "time group"]:
        return self.states.sum(axis=-2)

    @property
    def prevalence(self) -> Float[Array, "time group"]:
        """The infectious share of each group."""
        return self._along(_prevalence)

    @property
    def partners(self) -> Float[Array, "time group"]:
        """Partnerships formed per person and unit time."""
        return self._along(partners)

    @property
    def partnerships(self) -> Float[Array, "time group partner"]:
        """Partnerships formed between two groups per unit time."""
        return self._along(partnerships)

    def _along(self, function: Callable[[Model, State], Array]) -> Array:
        return _along(self, function)

    def to_xarray(self) -> Any:
        """A Dataset on (time, group). A flow stands at the start of its interval."""
        import xarray

        batch = [f"batch_{i}" if i else "batch" for i in range(self.times.ndim - 1)]
        values: dict[str, Any] = {name: self[name] for name in self.model.disease.compartments}
        values |= {"partners": self.partners, "prevalence": self.prevalence}
        gap = [(0, 0)] * len(batch) + [(0, 1), (0, 0)]
        for name in flow_names(self.model):
            values.setdefault(name, np.pad(self.flow(name), gap, constant_values=np.nan))
        times = np.asarray(self.times)
        first = times.reshape(-1, times.shape[-1])[0]
        stamps = {"time": first} if np.all(times == first) else {"times": ((*batch, "time"), times)}
        return xarray.Dataset(
            {name: ((*batch, "time", "group"), np.asarray(v)) for name, v in values.items()},
            coords={**stamps, "group": list(self.model.groups)},
        )

    def plot(self, unit: str | None = None) -> Any:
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
        plotting.legend(axes[0])
        return figure

    def __repr__(self) -> str:
        what = f"{listing(self.model.disease.compartments)} for {listing(self.model.groups, 6)}"
        if not is_concrete(self) or self.times.ndim > 1:
            return f"Run: {what}, states of shape {self.states.shape}"
        span = f"{self.times.size} times from {self.times[0]:g} to {self.times[-1]:g}"
        outcome = f"{np.sum(self.incidence):.6g} new infections" if self.ok else "FAILED"
        return f"Run: {what}; {span}; {outcome}"


def _prevalence(model: Model, state: State) -> Array:
    return model.census(state).prevalence


def partners(model: Model, state: State) -> Array:
    census = model.census(state)
    return apply(model.mixing, census, census.living)


def partnerships(model: Model, state: State) -> Array:
    model.labels.require_dense("partnerships")
    census = model.census(state)
    return outer(census.living, census.living) * model.mixing.pair_rate(census)


@eqx.filter_jit
def _along(run: Run, function: Callable[[Model, State], Array]) -> Array:
    if run.times.ndim > 1:
        return eqx.filter_vmap(lambda member: _along(member, function))(run)
    values = jax.vmap(lambda t, state: function(run.model.at(t), state))(run.times, run.states)
    return or_nan(run.ok, jnp.asarray(values))
