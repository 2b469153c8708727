"""Can a model of 200 groups be fitted, and does the fit recover the values that made the data?"""

from pathlib import Path
from typing import Any

import pandas as pd

import diffmix as dm

from ..results import arguments, fit


def study_and_data() -> tuple[Any, list[Any]]:
    """The model file, and ten years of diagnoses by sex and age drawn from its values."""
    study = dm.load_study(Path(dm.__file__).parent / "gallery" / "national.toml")
    strata = study.model.population.strata
    groups = [f"{sex}:{age}" for sex in strata["sex"] for age in strata["age"]]
    rows = pd.MultiIndex.from_product([range(2015, 2025), groups], names=["time", "group"])
    design = rows.to_frame(index=False).assign(value=0)
    (asked,) = study.designs()
    return study, dm.synthesize(
        study.model, dm.Incidence(design, name=asked.name, **asked.settings)
    )


if __name__ == "__main__":
    options = arguments("national", needs_data=False)
    study, data = study_and_data()
    fit(study, options, "fit", data, truth=study.model)
