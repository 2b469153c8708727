"""What a scenario means: values by path, and changes by name, laid over a model."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..core.binding import names_in
from ..core.errors import DiffmixError, located
from ..core.parameters import Pending, Record, as_parameter, with_fields
from ..core.types import Document, Given, Keywords
from ..model.changes import Curve, Override, ParameterChange, PartialOverride, Pulse
from ..model.formulas import downstream, inputs_by_number, short_names
from ..model.model import Model
from ..model.outputs import Output

BASELINE = "baseline"
DRAW = "<draw>"  # stands among the fitted arrays, so that there is always one to count the draws by


class Applied(NamedTuple):
    model: Model
    fitted: dict[str, np.ndarray]  # the fitted arrays, less what the scenario replaces
    parts_at: float  # the earliest time at which it may differ from the baseline


def named_scenarios(scenarios: Keywords | None) -> Document:
    """The baseline, and then the scenarios given."""
    if not isinstance(scenarios or {}, Mapping) or BASELINE in (scenarios or {}):
        raise DiffmixError(f'scenarios go by name, and "{BASELINE}" is taken.')
    return {BASELINE: {}, **(scenarios or {})}


def _first_effect(change: ParameterChange | Pulse) -> float:
    breaks = np.asarray(change.breakpoints())
    return -np.inf if isinstance(change, Curve) or not breaks.size else float(breaks.min())


def _names(model: Model, formulas: Iterable[str]) -> list[str]:
    """The model's parameters and traits that some formulas read."""
    return [name for name in names_in(list(formulas)) if name in short_names(model)]


def _taking_hold(model: Model, path: str, value: Given, start: float) -> Override:
    """A change that sets a path from `start` on, to a value in any form that `replace` takes."""
    value = as_parameter(value)
    if isinstance(value, Pending) and names_in(value.given):
        if model.target(path).chosen is None:
            return Override(path, start, value)  # It stays linked, and so follows the draws.
        with located(path):
            raise DiffmixError("in a scenario, a formula sets a whole parameter.")
    kind = Override if model.target(path).chosen is None else PartialOverride
    return kind(path, start, model.replace({path: value}).get(path))


def applied(
    model: Model,
    scenario: object,
    start: float,
    fitted: Mapping[str, np.ndarray],
    also: Iterable[str] = (),
) -> Applied:
    """A model under a scenario whose values take hold at `start`.

    A value replaces the base, so it comes before the model's own changes. A value for the starting
    state or for a number of a change has no moment to take hold at, and holds throughout.
    `also` are formulas outside the model that read its parameters.
    """
    entries = scenario if isinstance(scenario, Mapping) else {"<scenario>": scenario}
    changes = {k: x for k, x in entries.items() if isinstance(x, ParameterChange | Pulse)}
    values = {str(path): x for path, x in entries.items() if path not in changes}
    throughout = {k: x for k, x in values.items() if k.startswith(("initial.", "changes."))}
    later = [_taking_hold(model, k, x, start) for k, x in values.items() if k not in throughout]
    for path in (override.parameter for override in later):
        followers = downstream(inputs_by_number(model), [model.target(path).steps])
        if of_changes := sorted(steps for steps in followers if steps[0] == "changes"):
            raise DiffmixError(
                f"{'.'.join(of_changes[0])} is a formula of {path}, but a change's numbers are read once. "
                "Set that number in the scenario instead."
            )
    changes = {
        name if name.isidentifier() or name in model.changes else f"scenario {i}": change
        for i, (name, change) in enumerate(changes.items())
    }
    overrides = {f"<value {i}>": override for i, override in enumerate(later)}
    merged = Record({**overrides, **dict(model.changes.items()), **changes})
    # As outputs, those formulas show the checks that their parameters are used.
    outside = tuple(
        Output(f"<outside {i}>", f"0 * ({x})") for i, x in enumerate(_names(model, also))
    )
    changed = with_fields(model, changes=merged, outputs=(*model.outputs, *outside)).checked()
    changed = changed.replace(throughout) if throughout else changed

    kept = {
        k: x for k, x in fitted.items() if not any(k.startswith(f"changes.{n}.") for n in changes)
    }
    for target in (changed.target(path) for path in throughout):
        if target.name in kept:  # The scenario's entries, among the fitted ones.
            draws = kept[target.name]
            mask = np.zeros(target.extent, bool)
            mask[np.ix_(*target.positions)] = True
            draws = draws.reshape(draws.shape + (1,) * (mask.ndim + 1 - draws.ndim))
            kept[target.name] = np.where(mask, np.asarray(changed.get(target.name)), draws)
    kept[DRAW] = np.arange(len(next(iter(fitted.values()), [0])))

    # A change that replaces another parts from the baseline wherever either has begun.
    moments = [_first_effect(changed.changes[name]) for name in changes]
    earlier = bool(throughout) or any(name in model.changes for name in changes)
    return Applied(changed, kept, -np.inf if earlier else min([start, *moments]))
