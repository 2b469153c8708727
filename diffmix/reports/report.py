"""`report`: a self-contained page for a fit, a forecast, a policy or a sweep."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ..control.policy import Policy
from ..core.errors import DiffmixError
from ..core.output import PathLike, refuse_existing, write_text
from ..fitting.posterior import Posterior
from ..model.disease import Disease
from ..model.documents import from_first_release, read_disease
from ..model.model import Model
from ..scenarios.forecast import Forecast
from ..sweeps.maps import heat_map, mappable
from . import fits
from .diagram import flow_diagram
from .page import Section, render


def report(
    result: Any,
    path: PathLike,
    *,
    truth: Model | None = None,
    unit: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an HTML page for a posterior (or several, by name), a forecast, a policy or a sweep.

    `truth` is the model that synthetic data came from. `unit` labels a policy's time axis.
    """
    refuse_existing(path, overwrite)
    if isinstance(result, xarray.Dataset) and "status" in result:
        title, sections = "Sweep", _sweep(result)
    elif isinstance(result, Policy):
        title, sections = "Policy", _policy(result, unit)
    elif isinstance(result, Forecast):
        title, sections = "Forecast", _forecast(result)
    else:
        named = (
            {f"{k}: ": x for k, x in result.items()}
            if isinstance(result, Mapping)
            else {"": result}
        )
        if not named or not all(isinstance(x, Posterior) for x in named.values()):
            raise DiffmixError("report takes the result of fit, forecast, optimize or sweep.")
        title, sections = "Fit", [s for label, x in named.items() for s in fits.verdict(x, label)]
        sections += [s for label, x in named.items() for s in fits.details(x, truth, label)]
    if disease := _disease_of(result):
        # After the banners, which say whether to read on.
        place = next((i for i, section in enumerate(sections) if not section.tone), len(sections))
        sections.insert(place, Section("The model", figure=flow_diagram(disease)))
    write_text(path, render(f"diffmix: {title.lower()}", sections), overwrite)


def _disease_of(result: Any) -> Disease | None:
    """None for a stored result whose model holds the user's own code."""
    if isinstance(result, xarray.Dataset):
        document = json.loads(result.attrs.get("model", "null"))
        return document and read_disease(from_first_release(document)["disease"])
    result = next(iter(result.values())) if isinstance(result, Mapping) else result
    with contextlib.suppress(DiffmixError):
        return getattr(result, "posterior", result).model.disease
    return None


def _forecast(forecast: Forecast) -> list[Section]:
    return [
        *fits.verdict(forecast.posterior)[:-1],
        Section(
            "Forecast",
            "The bands hold 50% and 90% of future data, noise included.",
            figure=forecast.plot(),
        ),
        Section(
            "Infections averted",
            "All infections over the forecast, reported or not. Each scenario is set against the "
            "baseline at the same draws.",
            table=forecast.averted().reset_index(),
        ),
    ]


def _policy(policy: Policy, unit: str | None) -> list[Section]:
    outcomes = {
        "this policy": policy.objective,
        "the same spending, spread evenly": policy.even,
        "doing nothing": policy.baseline,
    }
    compared = pd.DataFrame({"plan": list(outcomes), policy.minimize: list(outcomes.values())})
    return [
        Section(policy.message, tone="good" if policy.converged else "bad"),
        Section("Outcome", points=policy.accounts(), table=compared),
        Section("Effort and prevalence", figure=policy.plot(unit)),
    ]


def _sweep(results: xarray.Dataset) -> list[Section]:
    invalid, failed = results.attrs["invalid"], results.attrs["failed"]
    head = f"{results['status'].size:,} scenarios: {invalid:,} invalid and {failed:,} failed."
    dims = results["status"].dims
    most = max(2, int(200_000 ** (1 / len(dims))))
    thinned = results.isel({dim: slice(None, None, -(-results.sizes[dim] // most)) for dim in dims})
    rows = []
    for name in mappable(results):
        values = thinned[name].to_numpy().reshape(thinned["status"].size, -1).sum(axis=1)
        values = values[~np.isnan(values)]
        rows.append(
            [name, *(np.quantile(values, [0, 0.05, 0.5, 0.95, 1]) if values.size else [np.nan] * 5)]
        )
    table = pd.DataFrame(rows, columns=["output", "least", "q5", "median", "q95", "most"])
    spread = (
        f"Over {thinned['status'].size:,} evenly spaced scenarios. Outputs by group are summed."
    )
    sections = [
        Section(head, tone="caution" if invalid or failed else "good"),
        Section("Outputs", spread, table=table),
    ]
    return (
        sections + [Section("Maps", figure=heat_map(results))]
        if len(dims) == 2 and rows
        else sections
    )
