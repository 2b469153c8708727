"""What every study does with a fit."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import diffmix as dm


def arguments(name: str, needs_data: bool, parts: list[str] | None = None) -> Any:
    parser = argparse.ArgumentParser(description=f"See inference/{name}/README.md.")
    if needs_data:
        parser.add_argument(
            "data", type=lambda text: Path(text).resolve(), help="the folder of public data"
        )
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--out", type=Path, default=Path("out") / name)
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument(
        "--gradients", action="store_true", help="only check gradients over the prior"
    )
    options = parser.parse_args()
    if options.out.exists() and not (options.overwrite or options.gradients):
        parser.error(f"{options.out} exists. Choose another --out, or pass --overwrite.")
    return options


def load(name: str, options: Any, values: dict[str, Any] | None = None) -> Any:
    """A study's model file, with the public data taken from the folder that was given."""
    text = (Path(__file__).parent / name / "model.toml").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "model.toml"
        copy.write_text(text.replace("../../data", options.data.as_posix()), encoding="utf-8")
        return dm.load_study(copy, values)


def check_gradients(model: dm.Model, priors: dict, data: list, calendar: dm.Calendar) -> None:
    """Exit with an error unless the log density's gradient is finite at 1,000 prior draws."""
    density = dm.log_density(model, priors, data, calendar=calendar)
    found = jax.jit(lambda x: jax.lax.map(jax.value_and_grad(density), x))(
        density.sample_prior(1000)
    )
    finite = np.all(
        [np.isfinite(x).reshape(1000, -1).all(axis=1) for x in jax.tree.leaves(found)], axis=0
    )
    print(f"The log density and its gradient are finite at {finite.sum()} of 1,000 prior draws.")
    raise SystemExit(int(not finite.all()))


def fit(
    study: Any, options: Any, name: str, data: list | None = None, truth: dm.Model | None = None
) -> dm.Posterior:
    """Fit, print, and write the posterior, its report and its predictive check."""
    data = data or study.data()
    if options.gradients:
        check_gradients(study.model, study.priors, data, study.calendar)
    posterior = dm.fit(
        study.model, study.priors, data, calendar=study.calendar, **study.fit_options
    )
    print(f"\n{name}\n{posterior}", flush=True)
    posterior.save(options.out / f"{name}.nc", overwrite=options.overwrite)
    dm.report(posterior, options.out / f"{name}.html", truth=truth, overwrite=options.overwrite)
    posterior.plot().savefig(options.out / f"{name}.png", dpi=80)
    return posterior
