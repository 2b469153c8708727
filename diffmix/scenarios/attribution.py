"""The share of infections that some groups' transmission accounts for, onward chains included."""

import numpy as np

from ..core.devices import on_its_device
from ..core.errors import DiffmixError, text, whole
from ..core.types import Solver, Times
from ..model.changes import Step
from ..model.disease import INCIDENCE
from ..model.flows import Infection, describe
from ..model.model import Model
from ..simulation.simulate import as_times, warn_about_start
from .draws import Request, Subject, read
from .fitted import Fitted
from .scenario import applied


@on_its_device
def attributable_fraction(
    model: Model | Fitted,
    groups: str | list[str],
    times: Times,
    *,
    draws: int = 500,
    solver: Solver = "tsit5",
) -> np.ndarray:
    """For each of `times[1:]`, the share of the infections since `times[0]` that would not happen
    if `groups` did not transmit from then on. They still mix, and can still be infected.

    The run begins at the model's start. For a posterior the result is (draw, time).

    Args:
        model: a `Model` or a `Posterior`.
        groups: a selector, such as "core" or "female:15-19", or a list of them.
        times: increasing times of the model.
        draws: how many of a posterior's to use.
        solver: as for `simulate`.

    Examples:
        >>> dm.attributable_fraction(model, "core", [0, 5, 10])
    """
    subject = Subject.of(model, whole("draws", draws))
    base = subject.model
    _require_only_partnerships(base)
    moments = [subject.calendar.time(time) for time in np.atleast_1d(np.asarray(times)).tolist()]
    times = np.asarray(as_times(moments, base))
    if times[0] < base.origin:
        raise DiffmixError(
            f"times begin at {times[0]:g}, before the model's start at {base.origin:g}."
        )
    warn_about_start(base, base.origin)
    chosen = [text("groups", x) for x in (groups if isinstance(groups, list | tuple) else [groups])]
    if not chosen:
        raise DiffmixError("groups needs at least one group.")
    totals = []
    for factor in (1.0, 0.0):  # Two models of one shape, which compile once.
        scenario = {
            f"<silenced {i}>": Step(f"disease.infectiousness[{selector}]", times[0], factor=factor)
            for i, selector in enumerate(chosen)
        }
        changed, kept, _ = applied(base, scenario, times[0], subject.fitted)
        readings = read(changed, kept, Request(times, (INCIDENCE,)), solver)
        totals.append(np.cumsum(readings.counts[INCIDENCE], axis=1))
    fraction = 1 - totals[1] / np.where(totals[0] > 0, totals[0], np.nan)
    return fraction[0] if isinstance(model, Model) else fraction


def _require_only_partnerships(model: Model) -> None:
    disease = model.disease
    for i, flow in enumerate(disease.flows):
        written_out = not isinstance(flow, Infection) and set(flow.names) & set(disease.infected)
        if written_out and INCIDENCE in disease.counted_as(i):
            raise DiffmixError(
                f"{describe(flow)} transmits by a formula, which cannot be switched off by group. "
                "Give it a parameter, and compare a scenario that sets that to 0 with evaluate."
            )
