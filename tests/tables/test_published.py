"""Files as agencies publish them. Set DIFFMIX_DATA to the folder that docs/data.md describes."""

import os
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffmix as dm

DATA = Path(os.environ.get("DIFFMIX_DATA", "data"))
PUBLISHED = DATA / "as_published"
pytestmark = pytest.mark.skipif(
    not PUBLISHED.is_dir(), reason="DIFFMIX_DATA does not name the public data"
)


def test_rki_influenza():
    table = dm.read_table(
        PUBLISHED / "rki_influenza.tsv", filter={"Region": "Deutschland"}, absent="zero"
    )
    raw = pd.read_csv(PUBLISHED / "rki_influenza.tsv", sep="\t").query("Region == 'Deutschland'")
    assert table["value"].sum() == raw.query("Altersgruppe == '00+'")["Fallzahl"].sum()


def test_cdc_atlasplus():
    table = dm.read_table(
        PUBLISHED / "cdc_atlasplus.csv",
        filter={"Indicator": "Gonorrhea"},
        columns={"group": "Geography"},
    )
    assert (
        table.set_index(["group", "start"])["value"]["Alabama", pd.Timestamp("2020-01-01")] == 14389
    )


def test_cdc_ilinet():
    table = dm.read_table(
        PUBLISHED / "cdc_ilinet.csv", weeks="mmwr", columns={"value": ["AGE 0-4", "AGE 25-49"]}
    )
    assert table.iloc[0].tolist() == [
        "AGE 0-4",
        pd.Timestamp("1997-09-28"),
        pd.Timestamp("1997-10-05"),
        179,
    ]
    assert pd.isna(table.iloc[1]["value"])


@pytest.mark.parametrize(
    ("name", "settings"),
    [("sciensano_cases_agesex.csv", {}), ("sciensano.xlsx", {"sheet": "CASES_AGESEX"})],
)
def test_sciensano_by_age(name, settings):
    path = PUBLISHED / name
    table = dm.read_table(
        path,
        columns={"group": "AGEGROUP"},
        sum_over=["PROVINCE", "SEX"],
        absent="zero",
        undated="drop",
        rename={"" if settings else "NA": "unknown"},
        **settings,
    )
    raw = pd.read_excel(path, "CASES_AGESEX") if settings else pd.read_csv(path, encoding="cp1252")
    assert table["value"].sum() == raw.dropna(subset="DATE")["CASES"].sum()


def test_sciensano_by_municipality():
    path = PUBLISHED / "sciensano_cases_muni.csv"
    table = dm.read_table(path, sum_over="NIS5", absent="zero", undated="drop")
    raw = pd.read_csv(path, encoding="cp1252").dropna(subset="DATE")
    assert (
        table["at_most"].fillna(table["value"]).sum()
        == raw["CASES"].replace("<5", "4").astype(int).sum()
    )


def test_the_final_size_is_that_of_the_r_package_finalsize():
    people = dm.read_population(DATA / "polymod_uk/demography.csv")
    matrix = dm.read_contacts(DATA / "polymod_uk/scaled_contact_matrix.csv", people, per_pair=True)
    disease = dm.SIR(1.5, 1, susceptibility=[1, 0.5, 0.5])
    model = dm.Model(dm.Population(people.index, people), disease, dm.ContactMatrixMixing(matrix))
    assert_allclose(dm.final_size(model), [0.328499, 0.105324, 0.069952], atol=1e-6)
