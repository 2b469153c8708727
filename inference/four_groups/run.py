"""Recovering 16 preferences and 16 transmission probabilities."""

from pathlib import Path

import numpy as np

import diffmix as dm

from ..results import arguments, fit

options = arguments("four_groups", needs_data=False)
study = dm.load_study(Path(__file__).with_name("model.toml"))
data = dm.synthesize(study.model, study.designs(), until=52)
summary = fit(study, options, "fit", data, truth=study.model).summary()
for name in ("mixing.preference", "disease.transmission"):
    rows, truth = summary[summary.index.str.startswith(name)], np.ravel(study.model.get(name))
    print(
        f"{name}: {((rows['q5'] < truth) & (truth < rows['q95'])).sum()} of 16 true values lie in their "
        f"90% interval; largest error {np.abs(rows['mean'] - truth).max():.3f}; contraction from "
        f"{rows['contraction'].min():.2f} to {rows['contraction'].max():.2f}"
    )
