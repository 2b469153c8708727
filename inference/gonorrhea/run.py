"""Which parameters do diagnoses by sex and age determine?"""

from pathlib import Path

import numpy as np
import pandas as pd

import diffmix as dm

from ..results import arguments, fit

options = arguments("gonorrhea", needs_data=True)
folder = options.data / "us_sti_1996_2014"
survey = pd.read_csv(folder / "natsal3_new_partners.csv", dtype={"new_partners": str})
survey["activity"] = survey["new_partners"].isin(["5-9", "10+"])
survey["partners"] = survey["weighted_share"] * survey["weighted_mean"]
classes = (
    survey.groupby(["sex", "activity"])[["weighted_share", "partners"]].sum().loc[["women", "men"]]
)
share, total = (classes[column].to_numpy().reshape(2, 1, 2) for column in classes)

counts = folder / "us_national_derived.csv"
people = pd.read_csv(counts).query(
    "disease == 'Gonorrhea' and year == 2011 and age not in ('0-14', '40+')"
)
# With even aging and no deaths, each age band holds the same number.
size = (
    people.groupby("sex")["population"].mean()[["Female", "Male"]].to_numpy()[:, None, None]
    * share
    * np.ones((5, 1))
)

values = {
    "population.size": size,
    "population.recruitment": 0.2 * size * (np.arange(5) == 0)[:, None],
    "population.traits.partners": total / share * np.ones((5, 1)),
    "data.diagnoses.file": str(counts),
}
posterior = fit(dm.load_study(Path(__file__).with_name("model.toml"), values), options, "fit")
print(posterior.identification)
print(
    f"Transmission per partnership to a man: {float(posterior['disease.transmission'].median()):.2f}"
)
