"""The commands `evaluate`, `optimize` and `sweep`."""

import dataclasses
import sys
from pathlib import Path

import diffmix as dm

from ..core.errors import DiffmixError, located
from ..core.output import as_csv, refuse_existing, write_text
from ..core.types import Document
from ..files.repricing import repriced
from ..files.study import Study
from .console import assignments, print_result, say


def _fit_under(study: Study, folder: Path, needs_prices: bool = False) -> dm.Posterior:
    """A saved fit, with the file's prices and outputs if its model is otherwise the fitted one."""
    posterior = dm.load_posterior(folder)
    try:
        return repriced(posterior, study.model)
    except DiffmixError:
        if needs_prices:
            raise
    say(f"warning: the model in {study.path} is not the fitted one, and the fitted one is used.")
    return posterior


def evaluate(
    model: Path,
    posterior: Path | None,
    out: Path | None,
    json: bool,
    device: str | None,
    values: list[str] | None,
    overwrite: bool,
) -> None:
    study = dm.load_study(model, assignments(values))
    if out is not None:
        for name in ("totals.csv", "averted.csv", "cost_effectiveness.csv", "evaluation.html"):
            refuse_existing(out / name, overwrite)
    with located(model):
        options: Document = study.evaluate | ({"device": device} if device else {})
        subject = (
            study.model if posterior is None else _fit_under(study, posterior, needs_prices=True)
        )
        found = dm.evaluate(subject, study.scenarios, **options)
    found = dataclasses.replace(found, unit=study.calendar.unit)
    print_result(found, json)
    if out is not None:
        tables = {"totals": found.table(), "averted": found.averted()}
        tables |= {"cost_effectiveness": found.cost_effectiveness()} if found.is_priced else {}
        for name, table in tables.items():
            write_text(out / f"{name}.csv", as_csv(table, index=True), overwrite)
        dm.report(found, out / "evaluation.html", overwrite=overwrite)
        say(f"Wrote {out / 'evaluation.html'}")


def optimize(
    model: Path,
    out: Path,
    json: bool,
    posterior: Path | None,
    device: str | None,
    values: list[str] | None,
    overwrite: bool,
) -> None:
    if posterior and values:
        raise DiffmixError("--set cannot go with --posterior, whose model is the fitted one.")
    study = dm.load_study(model, assignments(values))
    for name in ("policy.csv", "report.html"):
        refuse_existing(out / name, overwrite)
    with located(model):
        options: Document = study.control | ({"device": device} if device else {})
        priced = "maximize" in options
        subject = study.model if posterior is None else _fit_under(study, posterior, priced)
        say("Optimizing ...")
        policy = dm.optimize(subject, **options)
    write_text(out / "policy.csv", as_csv(policy.table()), overwrite)
    dm.report(policy, out / "report.html", unit=study.calendar.unit, overwrite=overwrite)
    print_result(policy, json)
    if not policy.feasible:
        sys.exit(3)


def sweep(
    model: Path,
    out: Path,
    scheduler: str | None,
    device: str | None,
    posterior: Path | None,
    values: list[str] | None,
    overwrite: bool,
) -> None:
    study, store = dm.load_study(model, assignments(values)), out / "sweep.zarr"
    if not store.exists():
        refuse_existing(out / "report.html", overwrite)
    with located(model):
        options, subject = study.sweep, study.model
        if posterior is not None:
            as_written = dm.load_study(model) if values else study  # --set goes on top of the fit.
            options["design"] = _fit_under(as_written, posterior)
            subject = options["design"].model.replace(assignments(values))
        if "design" not in options:
            raise DiffmixError("sweep has no design. Add [sweep.grid], or pass --posterior.")
        results = dm.sweep(
            subject, out=store, scheduler=scheduler, device=device, overwrite=overwrite, **options
        )
    if overwrite or not (out / "report.html").exists():
        dm.report(results, out / "report.html", overwrite=overwrite)
    say(
        f"{results['status'].size:,} scenarios: {results.attrs['invalid']:,} invalid, {results.attrs['failed']:,} failed."
    )
    print(store)
