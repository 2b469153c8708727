"""The epidemic threshold over preferences and transmission: python -m experiments.threshold."""

from pathlib import Path

import numpy as np

import diffmix as dm

from .sir_paper import example

OWN, BETA = "mixing.preference[1,1]", "disease.transmission[1,1]"

if __name__ == "__main__":
    folder, model = Path("out/experiments"), example().replace({"initial.I": 1})
    folder.mkdir(parents=True, exist_ok=True)
    grid = {BETA: np.linspace(0, 0.4, 300), OWN: np.linspace(0, 1, 300)}
    # Weak transmission across groups, so that the threshold lies inside the map.
    found = dm.sweep(
        model.replace({"disease.transmission": 0.05}), grid, ["r0", "peak_prevalence"], until=300
    )
    dm.heat_map(found).savefig(folder / "threshold.png", dpi=100)
    ranges = {
        OWN: (0, 1),
        "mixing.preference[1,2]": (0, 1),
        BETA: (0, 0.4),
        "disease.transmission[1,2]": (0, 0.4),
    }
    print(dm.sobol_indices(model, ranges, "r0").round(3).to_string())
