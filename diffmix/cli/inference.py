"""The commands `synthesize`, `identify`, `fit`, `forecast` and `demo`."""

import sys
from pathlib import Path

import diffmix as dm

from ..core.errors import DiffmixError, located
from ..core.output import as_csv, refuse_existing, write_text
from ..core.types import Document
from ..files.copies import write_copy
from ..files.study import Study
from ..observations.base import Data
from .console import assignments, print_result, say
from .tables import packaged

_INPUTS = "inputs"


def synthesize(
    model: Path,
    until: str,
    out: Path,
    seed: int,
    stochastic: bool,
    values: list[str] | None,
    overwrite: bool,
) -> None:
    study = dm.load_study(model, assignments(values))
    designs = study.designs() or [dm.Incidence(name="cases")]
    with located(model):
        drawn = dm.synthesize(
            study.model,
            designs,
            until=until,
            seed=seed,
            calendar=study.calendar,
            stochastic=stochastic,
        )
    print(write_copy(study, drawn, out, overwrite=overwrite, drawn=True))


def identify(model: Path, until: str, json: bool, seed: int, values: list[str] | None) -> None:
    study = dm.load_study(model, assignments(values))
    data = study.observations(lambda _, file: file.exists()) or study.data()
    say(
        *(
            f"{x.name} has no file, so it is taken to run until {until}."
            for x in data
            if x.table is None
        )
    )
    with located(model):
        found = dm.identify(
            study.model, study.priors, data, until=until, calendar=study.calendar, seed=seed
        )
    print_result(found, json)


def _fit(study: Study, data: Data, out: Path, options: Document, overwrite: bool) -> dm.Posterior:
    """Fit, and save the draws first of all."""
    for name in ("posterior.nc", "summary.csv", "report.html", _INPUTS):
        refuse_existing(out / name, overwrite)
    checkpoint = out / "checkpoint.npz"
    write_text(out / ".writable", "", overwrite=True)  # Find out now, not after the sampling.
    (out / ".writable").unlink()
    with located(study.path):
        posterior = dm.fit(
            study.model,
            study.priors,
            data,
            calendar=study.calendar,
            checkpoint=checkpoint,
            **options,
        )
    posterior.save(out / "posterior.nc", overwrite=overwrite)
    write_text(out / "summary.csv", as_csv(posterior.summary(), index=True), overwrite)
    return posterior


def fit(
    model: Path,
    out: Path,
    values: list[str] | None,
    overwrite: bool,
    device: str | None,
    **flags: object,
) -> None:
    study = dm.load_study(model, assignments(values))
    options = {"seed": 0} | study.fit_options | {k: v for k, v in flags.items() if v is not None}
    data = study.data()
    posterior = _fit(study, data, out, options | {"device": device or "cpu"}, overwrite)
    write_copy(study, data, out / _INPUTS, overwrite=overwrite, fit=options)
    print(posterior, flush=True)
    truth = study.model if study.document.get("synthetic") is True else None
    dm.report(posterior, out / "report.html", truth=truth, overwrite=overwrite)
    say(f"Wrote {out / 'report.html'}")


def forecast(
    folder: Path,
    until: str,
    out: Path | None,
    scenarios: Path | None,
    score: Path | None,
    hubverse: bool,
    device: str | None,
    seed: int,
    overwrite: bool,
) -> None:
    if hubverse and score is not None:
        raise DiffmixError("--hubverse and --score each print a table. Choose one.")
    if out is not None:
        for name in ("forecast.csv", "averted.csv", "hubverse.csv", "forecast.html"):
            refuse_existing(out / name, overwrite)
    posterior = dm.load_posterior(folder)
    scenarios = scenarios or max(
        (folder / _INPUTS).glob("*.toml"), key=lambda p: p.stat().st_mtime, default=None
    )
    named = {} if scenarios is None else dm.load_study(scenarios).scenarios
    found = dm.forecast(posterior, until, scenarios=named, seed=seed, device=device or "cpu")
    say(
        *(f"warning: {problem}" for problem in posterior.problems),
        found.averted().round(1).to_string(),
    )
    table = found.table()
    if score is not None:
        held_out = [x for x in dm.load_study(score).data() if x.name in set(table["data"])]
        sys.stdout.write(as_csv(found.score(held_out), index=True))
    else:
        sys.stdout.write(as_csv(found.hubverse() if hubverse else table))
    if out is not None:
        write_text(out / "forecast.csv", as_csv(table), overwrite)
        write_text(out / "averted.csv", as_csv(found.averted(), index=True), overwrite)
        write_text(out / "hubverse.csv", as_csv(found.hubverse()), overwrite)
        dm.report(found, out / "forecast.html", overwrite=overwrite)


def demo(out: Path, seed: int, overwrite: bool) -> None:
    refuse_existing(out / "report.html", overwrite)
    source = packaged("demo.toml")
    if not (
        (out / "demo.toml").is_file() and (out / "demo.toml").read_text(encoding="utf-8") == source
    ):
        write_text(out / "demo.toml", source, overwrite)
    study = dm.load_study(out / "demo.toml")
    say("Drawing a year of weekly cases, and four rounds of two surveys ...")
    data = dm.synthesize(study.model, study.designs(), until=52, seed=seed)
    write_copy(study, data, out / "data", overwrite=overwrite, drawn=True)
    # The surveys' fit is cheap, and its extra draws steady R-hat in the tails of transmission.
    plans = {
        "Incidence alone": ("incidence", data[:1], 1000),
        "With the surveys": ("surveys", data, 2000),
    }
    fits = {}
    for title, (folder, used, draws) in plans.items():
        say(f"\n{title}")
        fits[title] = _fit(study, used, out / folder, {"seed": seed, "draws": draws}, overwrite)
        print(f"{title}\n{fits[title]}\n", flush=True)
    dm.report(fits, out / "report.html", truth=study.model, overwrite=overwrite)
    print(f"Open {out / 'report.html'}")
