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
    raw = (
        pd.read_excel(path, "CASES_AGESEX", engine="openpyxl")
        if settings
        else pd.read_csv(path, encoding="cp1252")
    )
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


def test_johns_hopkins_running_totals_across_the_columns():
    path = PUBLISHED / "jhu_confirmed.csv"
    table = dm.read_table(
        path,
        columns={"group": "Country/Region"},
        sum_over="Province/State",
        cumulative=True,
        corrections="backward",
    )
    totals = pd.read_csv(path).groupby("Country/Region").sum().iloc[:, 3:]
    last = totals.where(totals >= 0).ffill(axis=1).iloc[:, -1]  # One ends in -1.
    assert table.groupby("group")["value"].sum().to_dict() == last.to_dict()


def test_unaids_estimates_with_their_bounds():
    table = dm.read_table(PUBLISHED / "unaids_new_infections.csv", "estimate")
    first = table.query("group == 'Zambia'").iloc[0]
    assert list(first[["value", "lower", "upper"]]) == [98_000, 89_000, 110_000]


def test_ecdc_rows_that_stand_twice():
    table = dm.read_table(
        PUBLISHED / "ecdc_atlas.csv",
        "estimate",
        filter={"Indicator": "Vaccination coverage first dose"},
        columns={"group": "RegionName", "value": "NumValue"},
        duplicates="drop",
    )
    assert len(table) == 620 and table.query("group == 'Austria'")["value"].iloc[0] == 65


def test_hubverse_parquet():
    path, wanted = (
        PUBLISHED / "hubverse_rsv.parquet",
        {"target": "wk inc rsv hosp", "location": "US"},
    )
    raw = pd.read_parquet(path).query("target == 'wk inc rsv hosp' and location == 'US'")
    raw = raw[raw["as_of"] == raw["as_of"].max()].sort_values("target_end_date")
    table = dm.read_table(path, filter=wanted | {"as_of": str(raw["as_of"].max())})
    assert_allclose(table["value"], raw["observation"])
    assert (table["end"].iloc[0].date() - raw["target_end_date"].iloc[0]).days == 1


def test_ukhsa_strict_workbook_and_open_document():
    table = dm.read_table(
        PUBLISHED / "ukhsa_influenza.xlsx",
        sheet="Figure_10__Datamart_-_Flu",
        columns={"value": "Influenza A(H3N2) (n)"},
        first_year=2022,
        weeks="iso",
    )
    assert list(table.iloc[1][["start", "value"]]) == [pd.Timestamp("2022-07-11"), 13]
    with pytest.raises(dm.DiffmixError, match="Title, National, MainGP_LAs"):
        dm.read_table(PUBLISHED / "ukhsa_vaccination.ods")
