"""The command's arguments. Nothing heavy is imported until a command runs."""

import atexit
import gc
import importlib
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import DiffmixError, DiffmixWarning
from ..core.output import as_path
from ..core.types import Document

app = typer.Typer(
    help="Simulate, fit and control infections that spread between groups who choose their partners.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=True)


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")]
Out = Annotated[Path, _option(help="The folder for the results.", metavar="DIR")]
Set = Annotated[list[str] | None, _option("--set", help="Override a number.", metavar="PATH=VALUE")]
Overwrite = Annotated[bool, _option("--overwrite", help="Replace results that are there.")]
Json = Annotated[bool, _option("--json", help="Print JSON.")]
Until = Annotated[str, _option(help="The last time, or date.", metavar="T")]
Seed = Annotated[int, _option(help="The same seed gives the same result.")]
Device = Annotated[str | None, _option(help="cpu (default) or gpu.")]
Fitted = Annotated[Path | None, _option(help="Use the draws of this fit.", metavar="DIR")]


def _run(module: str, command: str, arguments: Document) -> None:
    places = {name: as_path(x) for name, x in arguments.items() if isinstance(x, Path)}
    getattr(importlib.import_module(f".{module}", __package__), command)(**arguments | places)


@app.command()
def demo(out: Out = Path("diffmix-demo"), seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Show a whole analysis of synthetic data. It writes DIR/report.html."""
    _run("inference", "demo", locals())


@app.command()
def new(
    name: Annotated[Path | None, typer.Argument(help="The file to write.")] = None,
    example: Annotated[
        str | None, _option("--from", help="Copy this model of the gallery.", metavar="EXAMPLE")
    ] = None,
    listed: Annotated[bool, _option("--list", help="Show the gallery.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented model file to start from."""
    _run("tables", "new", locals())


@app.command()
def describe(
    model: ModelFile,
    out: Annotated[
        Path | None, _option(help="Also write the diagram, Markdown and LaTeX.", metavar="DIR")
    ] = None,
    values: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Print a model's equations and parameters."""
    _run("models", "describe", locals())


@app.command()
def simulate(
    model: ModelFile,
    until: Until,
    step: Annotated[float, _option(help="The time between rows.")] = 1.0,
    solver: Annotated[str, _option(help="tsit5, dopri8 or stiff.")] = "tsit5",
    max_steps: Annotated[int, _option(help="The most steps the solver may take.")] = 4096,
    values: Set = None,
) -> None:
    """Print a trajectory as CSV."""
    _run("models", "simulate", locals())


@app.command()
def analyze(model: ModelFile, json: Json = False, values: Set = None) -> None:
    """Print R0, growth, equilibria and sensitivities."""
    _run("models", "analyze", locals())


@app.command()
def synthesize(
    model: ModelFile,
    until: Until,
    out: Out,
    seed: Seed = 0,
    stochastic: Annotated[
        bool, _option("--stochastic", help="Make the epidemic random too.")
    ] = False,
    values: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw data from a model, ready for fit."""
    _run("inference", "synthesize", locals())


@app.command()
def data(
    table: Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file, or a model file.")],
    kind: Annotated[str | None, _option(help="incidence, prevalence, partner_survey, ...")] = None,
    name: Annotated[str | None, _option(help="Which of a model file's tables.")] = None,
    settings: Annotated[
        list[str] | None,
        _option("--set", help="A setting, such as day_first=true.", metavar="KEY=VALUE"),
    ] = None,
) -> None:
    """Print a table as diffmix reads it."""
    _run("tables", "data", locals())


@app.command()
def identify(
    model: ModelFile,
    until: Annotated[
        str, _option(help="How long data with no file yet would run.", metavar="T")
    ] = "52",
    json: Json = False,
    seed: Seed = 0,
    values: Set = None,
) -> None:
    """Say which parameters the data can determine."""
    _run("inference", "identify", locals())


@app.command()
def fit(
    model: ModelFile,
    out: Out,
    seed: Annotated[int | None, _option(help="Default 0.")] = None,
    chains: Annotated[int | None, _option(help="Default 4.")] = None,
    draws: Annotated[int | None, _option(help="For each chain; default 1000.")] = None,
    warmup: Annotated[int | None, _option(help="For each chain; default 400.")] = None,
    method: Annotated[str | None, _option(help="nuts (default), laplace or variational.")] = None,
    target_accept: Annotated[float | None, _option(help="Default 0.9.")] = None,
    solver: Annotated[str | None, _option(help="auto (default), tsit5, dopri8 or stiff.")] = None,
    device: Device = None,
    values: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate whatever has a prior. The same command resumes an interrupted fit."""
    _run("inference", "fit", locals())


@app.command()
def forecast(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that fit wrote.")],
    until: Until,
    out: Annotated[
        Path | None, _option(help="Also write tables and a report.", metavar="DIR")
    ] = None,
    scenarios: Annotated[
        Path | None, _option(help="Take [scenarios] from this file.", metavar="MODEL")
    ] = None,
    score: Annotated[
        Path | None, _option(help="Score against this file's data.", metavar="MODEL")
    ] = None,
    hubverse: Annotated[bool, _option("--hubverse", help="Print a Hubverse table.")] = False,
    device: Device = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Print a forecast from a saved fit, as CSV."""
    _run("inference", "forecast", locals())


@app.command()
def evaluate(
    model: ModelFile,
    posterior: Fitted = None,
    out: Annotated[
        Path | None, _option(help="Also write tables and a report.", metavar="DIR")
    ] = None,
    json: Json = False,
    device: Device = None,
    values: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare scenarios by infections, costs and QALYs."""
    _run("planning", "evaluate", locals())


@app.command()
def optimize(
    model: ModelFile,
    out: Out,
    json: Json = False,
    posterior: Fitted = None,
    device: Device = None,
    values: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the best policy for the model file's [control]."""
    _run("planning", "optimize", locals())


@app.command()
def sweep(
    model: ModelFile,
    out: Out,
    scheduler: Annotated[str | None, _option(help="A Dask scheduler.", metavar="ADDRESS")] = None,
    device: Annotated[str | None, _option(help="cpu or gpu.")] = None,
    posterior: Fitted = None,
    values: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the model file's [sweep] into DIR/sweep.zarr. The same command resumes it."""
    _run("planning", "sweep", locals())


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for a user's mistake, and with 3 for an infeasible problem."""
    if arguments is None:  # The process is the command's own.
        # Imports and traces make many objects that last. Looking for garbage among them takes a
        # tenth of a short command's time, and as much again at its end.
        gc.set_threshold(500_000, 20, 100)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DiffmixWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="diffmix")
        except DiffmixError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
