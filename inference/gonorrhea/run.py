"""Which parameters do diagnoses by sex and age determine?"""

import numpy as np
import pandas as pd

from ..results import arguments, fit, load

options = arguments("gonorrhea", needs_data=True)
folder = options.data / "us_sti_1996_2014"
survey = pd.read_csv(folder / "natsal3_new_partners.csv", dtype={"new_partners": str})
# Five classes: up to 1 new partner a year, 2, 3 to 4, 5 to 9, and 10 or more.
survey["activity"] = survey["new_partners"].map(
    {"0": 0, "1": 0, "2": 1, "3-4": 2, "5-9": 3, "10+": 4}
)
survey["partners"] = survey["weighted_share"] * survey["weighted_mean"]
classes = (
    survey.groupby(["sex", "activity"])[["weighted_share", "partners"]].sum().loc[["women", "men"]]
)
share, total = (classes[column].to_numpy().reshape(2, 1, 5) for column in classes)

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
    "population.traits.partners": total / share * np.ones((5, 1)),
}
posterior = fit(load("gonorrhea", options, values), options, "fit")
print(posterior.identification)
print(
    f"Transmission per partnership to a man: {float(posterior['disease.transmission'].median()):.2f}"
)
