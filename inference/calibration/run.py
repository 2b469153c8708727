"""Simulation-based calibration of the demo's model, and of a likelihood that is wrong on purpose."""

from pathlib import Path

import diffmix as dm

from ..results import arguments

options = arguments("calibration", needs_data=False)
study = dm.load_study(Path(__file__).parents[1] / "recovery" / "model.toml")
cases, *surveys = study.designs()
options.out.mkdir(parents=True, exist_ok=True)

right = dm.calibrate(study.model, study.priors, [cases, *surveys], until=52, datasets=200)
print(right, flush=True)
right.ranks.to_csv(options.out / "ranks.csv", index=False)
right.plot().savefig(options.out / "ranks.png", dpi=80)

# The data scatter more than the Poisson noise that the fit assumes.
priors = {path: prior for path, prior in study.priors.items() if not path.startswith("data.")}
poisson, scattered = dm.Incidence(name="cases"), dm.Incidence(name="cases", dispersion=5)
print(
    dm.calibrate(
        study.model,
        priors,
        [poisson, *surveys],
        generate=[scattered, *surveys],
        until=52,
        datasets=40,
    )
)
