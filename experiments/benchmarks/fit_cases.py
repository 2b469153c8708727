"""Six model files to fit, each written to a folder with a data set drawn from its own values."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

import diffmix as dm
from diffmix import gallery
from diffmix.files.copies import write_copy

from .cases import Case, selective_sir

SMALL = {
    "two groups": selective_sir(2),
    "four groups": selective_sir(4),
    "ridge": selective_sir(2) | {"strength": 3.0, "responds": True},
}
Document = dict[str, Any]


def small(case: Case) -> Document:
    """Every β and a dispersion are unknown; on the ridge, the preferences and their response too."""
    given = {name: np.asarray(value).tolist() for name, value in case.items()}
    groups = [f"g{i}" for i in range(len(given["size"]))]
    mixing = {"kind": "selective", "contacts": given["contacts"], "preference": given["preference"]}
    priors = {"disease.transmission": "Beta(2, 3)", "data.cases.dispersion": "LogNormal(3, 1)"}
    if "responds" in case:
        mixing["response"] = {"kind": "exponential", "strength": given["strength"]}
        priors["mixing.preference"] = "Beta(2, 2)"
        priors["mixing.response.strength"] = "LogNormal(1, 0.7)"
    return {
        "population": {"groups": groups, "size": given["size"], "mortality": given["mortality"]},
        "disease": {"kind": "SIR", "transmission": given["beta"], "recovery": given["recovery"]},
        "mixing": mixing,
        "initial": {"I": given["infected"]},
        "priors": priors,
        "data": {"cases": {"dispersion": 30}},
    }


def english() -> Document:
    """The vaccination study's model and priors."""
    path = Path(__file__).parents[2] / "inference" / "vaccination" / "model.toml"
    data = {
        "diagnoses": {"flow": "diagnoses", "dispersion": 100},
        "tests": {"flow": "tests", "dispersion": 100},
        "symptoms": {"kind": "share", "output": "with_symptoms", "dispersion": 300},
    }
    return tomlkit.parse(path.read_text(encoding="utf-8")).unwrap() | {"data": data}


def seasonal() -> Document:
    """The gallery's respiratory infection, from an endemic start."""
    priors = {
        "disease.transmission": "LogNormal(-3.7, 0.2)",
        "disease.waning": "LogNormal(-4, 0.3)",
        "changes.winter.amplitude": "Beta(3, 17)",
        "changes.winter.peak": "Normal(0, 3)",
        "data.cases.reporting": "Beta(2, 100)",
        "data.cases.dispersion": "LogNormal(3.4, 0.5)",
    }
    data = {"cases": {"flow": "onset", "reporting": 0.02, "dispersion": 30}}
    return tomlkit.parse(gallery.text_of("respiratory")).unwrap() | {"priors": priors, "data": data}


def national() -> Document:
    """The gallery's nation with three ages, and so 60 groups, for a fit that takes minutes."""
    document = tomlkit.parse(gallery.text_of("national")).unwrap()
    population = document["population"]
    population["strata"]["age"] = population["strata"]["age"][:3]
    population["traits"]["band"]["age"] = [0, 1, 2]
    return document


def write(name: str, seed: int, folder: Path) -> Path:
    """The model file, beside its tables."""
    others = {"English": english, "seasonal": seasonal, "national": national}
    source = folder / "model.toml"
    source.write_text(tomlkit.dumps(small(SMALL[name]) if name in SMALL else others[name]()))
    study = dm.load_study(source)
    designs, until = study.designs(), 156 if name == "seasonal" else 52
    if name in ("English", "national"):  # Ten years, for everyone or by sex and age.
        strata, years = study.model.population.strata, study.model.origin + np.arange(10)
        groups = [f"{sex}:{age}" for sex in strata.get("sex", ()) for age in strata["age"]]
        rows = pd.MultiIndex.from_product([years, groups or ["*"]], names=["time", "group"])
        table, until = rows.to_frame(index=False).assign(value=0), None
        designs = [
            type(x)(
                table.assign(respondents=1000) if x.kind == "share" else table,
                name=x.name,
                **x.settings,
            )
            for x in designs
        ]
    data = dm.synthesize(study.model, designs, until=until, seed=seed, calendar=study.calendar)
    return write_copy(study, data, folder / "data", overwrite=False, drawn=True)


NAMES = [*SMALL, "English", "seasonal", "national"]
