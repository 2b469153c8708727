"""`report`: a self-contained page for a fit, a forecast, an evaluation, a policy or a sweep."""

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
from ..fitting.posterior import Posterior, require_posterior
from ..model.disease import Disease
from ..model.documents import from_first_release, read_disease
from ..model.model import Model
from ..scenarios.evaluation import Evaluation
from ..scenarios.forecast import Forecast
from ..scenarios.scenario import BASELINE
from ..sweeps.maps import heat_map, mappable
from . import fits
from .diagram import flow_diagram
from .page import Section, render


def report(
    result: object,
    path: PathLike,
    *,
    truth: Model | None = None,
    unit: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a page that needs no other file.

    Args:
        result: of `fit`, `forecast`, `evaluate`, `optimize` or `sweep`; or several fits by name.
        path: the file.
        truth: the model that synthetic data came from.
        unit: labels a policy's time axis.
        overwrite: whether to replace what is there.

    Examples:
        >>> dm.report(posterior, "report.html")
    """
    refuse_existing(path, overwrite)
    if isinstance(result, xarray.Dataset) and "status" in result:
        title, sections = "Sweep", _sweep(result)
    elif isinstance(result, Policy):
        title, sections = "Policy", _policy(result, unit)
    elif isinstance(result, Evaluation):
        title, sections = "Evaluation", _evaluation(result)
    elif isinstance(result, Forecast):
        title, sections = "Forecast", _forecast(result)
    else:
        named: dict[str, Any] = (
            {f"{k}: ": x for k, x in result.items()}
            if isinstance(result, Mapping)
            else {"": result}
        )
        if not named or not all(isinstance(x, Posterior) for x in named.values()):
            raise DiffmixError(
                "report takes the result of fit, forecast, evaluate, optimize or sweep."
            )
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
    text, table = "All infections over the forecast, reported or not.", forecast.averted()
    if len(table) > 1:
        text += " Each scenario is set against the baseline at the same draws."
        infections = Section("Infections averted", text, table=table.reset_index())
    else:
        infections = Section("Infections", text, table=table[["infections"]].reset_index())
    return [
        *fits.verdict(require_posterior(forecast.posterior))[:-1],
        Section(
            "Forecast",
            "The bands hold 50% and 90% of future data, noise included.",
            figure=forecast.plot(),
        ),
        infections,
    ]


def _evaluation(found: Evaluation) -> list[Section]:
    draws, span = len(found.draws("cost")), f"{found.times[0]:g} to {found.times[-1]:g}"
    spread = (
        f" Intervals hold 95% of {draws:,} draws, the same for every scenario." if draws > 1 else ""
    )

    def shown(table: pd.DataFrame) -> pd.DataFrame:
        return (
            table if draws > 1 else table[["mean"]].rename(columns={"mean": "value"})
        ).reset_index()

    sections = [
        Section("Over time", spread.strip(), figure=found.plot()),
        Section(
            "Averted",
            f"The baseline's total from {span}, less each scenario's.{spread}",
            table=shown(found.averted().drop(BASELINE, level="scenario")),
        ),
        Section(
            "Totals",
            f"Cost and QALYs lost are discounted at {found.discount:g} for each unit of time, and "
            "nothing else is. An output of compartments is taken at the end.",
            table=shown(found.table()),
        ),
    ]
    if found.is_priced:
        text = (
            "Options are in order of cost. A ratio (icer) is the cost of each QALY against the "
            "efficient option before it. A dominated option costs more than another and gains less; "
            "an extendedly dominated one does so against a mixture of two."
        )
        table, figure = found.cost_effectiveness().reset_index(), found.plot_cost_effectiveness()
        sections.insert(1, Section("Cost-effectiveness", text, figure=figure, table=table))
    doubts = Section("There are reasons to doubt the fit.", points=found.problems, tone="bad")
    return [doubts, *sections] if found.problems else sections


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
