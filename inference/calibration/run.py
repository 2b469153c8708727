"""Simulation-based calibration of three fits, and of a likelihood that is wrong on purpose."""

from pathlib import Path
from typing import Any

import diffmix as dm

from ..results import arguments

options = arguments(
    "calibration", needs_data=False, parts=["surveys", "incidence", "kinds", "wrong"]
)
study = dm.load_study(Path(__file__).parents[1] / "recovery" / "model.toml")
cases, *surveys = study.designs()
options.out.mkdir(parents=True, exist_ok=True)


def calibrate(name: str, study: Any, designs: list, until: float) -> None:
    if name in options.parts:
        found = dm.calibrate(
            study.model, study.priors, designs, until=until, datasets=200, calendar=study.calendar
        )
        print(f"{name}\n{found}", flush=True)
        found.ranks.to_csv(options.out / f"{name}.csv", index=False)
        found.plot().savefig(options.out / f"{name}.png", dpi=80)


calibrate("surveys", study, [cases, *surveys], 52)
calibrate("incidence", study, [cases], 52)
every_kind = dm.load_study(Path(__file__).with_name("model.toml"))
calibrate("kinds", every_kind, every_kind.designs(), 28)

if "wrong" in options.parts:  # The data scatter more than the Poisson noise that the fit assumes.
    priors = {path: prior for path, prior in study.priors.items() if not path.startswith("data.")}
    poisson, scattered = dm.Incidence(name="cases"), dm.Incidence(name="cases", dispersion=5)
    drawn_by = [scattered, *surveys]
    print(
        dm.calibrate(
            study.model, priors, [poisson, *surveys], generate=drawn_by, until=52, datasets=40
        )
    )
