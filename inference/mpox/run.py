"""Can Montreal's case counts tell behavior change from the depletion of the most active?"""

import dataclasses

import jax
import numpy as np
import pandas as pd

import diffmix as dm

from ..results import arguments, fit, load

options = arguments("mpox", needs_data=True)
folder = options.data / "mpox_canada_2022"
survey = pd.read_csv(folder / "activity_by_city_age_hiv.csv").query("city == 'mtl'")
classes = (
    survey.assign(partners=survey["prop"] * survey["c_ash"])
    .groupby("sa_cats")[["prop", "partners"]]
    .sum()
)
study = load(
    "mpox",
    options,
    {
        "population.size": 54_000 * classes["prop"].to_numpy(),
        "mixing.rules.partners.contacts": (classes["partners"] / classes["prop"]).to_numpy(),
    },
)
constant = {path: prior for path, prior in study.priors.items() if "response" not in path}
fits = {
    "behavior": fit(study, options, "behavior"),
    "depletion": fit(dataclasses.replace(study, priors=constant), options, "depletion"),
}
print(dm.compare(fits).round(2).to_string())

runs = jax.vmap(lambda model: dm.simulate(model, np.arange(171.0)))(fits["behavior"].models(200))
for name, formed in {
    "everyone": (runs.partners * runs.living).sum(axis=2),
    "the most active": runs.partners[..., -1],
}.items():
    fall = np.quantile(1 - formed.min(axis=1) / formed.max(axis=1), [0.05, 0.5, 0.95])
    print(
        f"The deepest fall in partnerships of {name}: {fall[1]:.0%} ({fall[0]:.0%} to {fall[2]:.0%})"
    )
