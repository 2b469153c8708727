"""Line lists, times across the top, calendars, running totals and workbooks."""

import datetime
import shlex
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import diffmix as dm
from diffmix.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::diffmix.DiffmixWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        (tmp_path / "cases.csv").write_text(content.replace("|", "\n"), encoding="utf-8")
        return dm.read_table(tmp_path / "cases.csv", **settings)

    return read


def spans(table):
    return [f"{str(s)[:10]} {str(e)[:10]}" for s, e in table[["start", "end"]].to_numpy()]


def series(table):
    return {group: list(rows["value"]) for group, rows in table.groupby("group")}


@pytest.mark.parametrize(
    ("times", "settings", "first", "last"),
    [
        ("date|2022 Q4|2023Q1", {}, "2022-10-01", "2023-04-01"),
        ("date|T4 2022|1. Quartal 2023", {}, "2022-10-01", "2023-04-01"),
        ("year,quarter|2022,Q4|2023,1", {}, "2022-10-01", "2023-04-01"),
        ("date|2022-10-01|2023-01-01", {}, "2022-10-01", "2023-04-01"),
        ("year|2009/10|2010/11", {"year_starts": "April"}, "2009-04-01", "2011-04-01"),
        ("date|2009-2010|2010-2011", {"year_starts": 7}, "2009-07-01", "2011-07-01"),
        ("date|2009/10 Q4|2010/11 Q1", {"year_starts": 4}, "2010-01-01", "2010-07-01"),
        ("date|2009/10|2009/11", {}, "2009-10-01", "2009-12-01"),
        ("date|Dec-19|Jan-20", {}, "2019-12-01", "2020-02-01"),
        ("date|déc. 2019|janv. 2020", {}, "2019-12-01", "2020-02-01"),
        ("date|Februar 2020|März 2020", {}, "2020-02-01", "2020-04-01"),
        ("date|31 de agosto de 2020|1 de septiembre de 2020", {}, "2020-08-31", "2020-09-02"),
        ("week|52|1", {"first_year": 2023, "weeks": "iso"}, "2023-12-25", "2024-01-08"),
        ("month|Dec|Jan", {"first_year": 2023}, "2023-12-01", "2024-02-01"),
        ("season,week|2023/24,52|2023/24,1", {"weeks": "mmwr"}, "2023-12-24", "2024-01-07"),
        ("epiweek|2026-EW01|2026-EW02", {"weeks": "mmwr"}, "2026-01-04", "2026-01-18"),
        ("date|2024-01-31|2024-02-29", {"time_is": "end"}, "2024-01-01", "2024-03-01"),
        ("date|2024-01-07|2024-01-14", {"time_is": "end"}, "2024-01-01", "2024-01-15"),
        ("week ending|2024-01-07|2024-01-14", {"time_is": "start"}, "2024-01-07", "2024-01-21"),
    ],
)
def test_calendars(read, times, settings, first, last):
    header, one, two = times.split("|")
    table = read(f"{header},cases|{one},5|{two},3", **settings)
    assert list(table["value"]) == [5, 3] and table["end"].iloc[0] == table["start"].iloc[1]
    assert (spans(table)[0][:10], spans(table)[1][11:]) == (first, last)


NESTED = "time,place,cases|" + "|".join(
    f"{t},{name},{value}"
    for t, (a, b, c) in enumerate([(3, 4, 5), (1, 6, 2), (4, 4, 3)])
    for name, value in dict(A=a, B=b, C=c, North=a + b, South=c, World=a + b + c).items()
)


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("year,cases|2009/10,5|2010/11,3", {}, "year_starts"),
        ("week,cases|51,5|52,3|1,2", {}, "line 4: the weeks start again"),
        ("year,week,cases|2025,52,3|2026,53,4|2026,1,7", {"weeks": "iso"}, "line 3: 2026-w53"),
        ("year,week,cases|2024,52,3|2024,1,4|2025,2,7", {"weeks": "iso"}, "line 3: 2024-w1"),
        ("epiweek,cases|2026-EW01,1|2026-EW02,2", {}, "Set weeks"),
        ("date,cases|Jan 15,1|Jan 22,2|Jan 29,2", {}, "could be a day"),
        ("date,cases|2021-12-31,1|2022-12-31,2", {}, 'time_is = "end"'),
        ("id,date,sex|101,2024-08-01,F|102,2024-08-02,M", {}, "line_list"),
        ("date,sex,outcome|2024-08-01,F,recovered|2024-08-02,M,died", {}, "line_list"),
        (NESTED, {"sum_over": "place"}, r'totals = \["World", "North"\]'),
        (NESTED, {"sum_over": "place", "totals": ["World", "North"]}, 'more than "World"'),
        ("time,cases|1,5|2,-1", {}, "line 3: -1 is negative.*corrections"),
        ("time,cases|1,1|2,-3", {"corrections": "backward"}, "more than was reported"),
        ("time,cases|1,5|1,5|2,1", {}, 'duplicates = "drop"'),
        ("a,b,2019,2020|x,u,1,2|y,v,3,4", {}, "columns.group"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, settings, message):
    with pytest.raises(dm.DiffmixError, match=message):
        read(content, **settings)


@pytest.mark.parametrize(
    ("content", "settings", "expected"),
    [
        (NESTED, {"sum_over": "place", "totals": ["World", "North", "South"]}, {"*": [12, 9, 11]}),
        (NESTED, {"sum_over": "place", "totals": False}, {"*": [36, 27, 33]}),
        ("region,lat,2019,2020,Total|A,5.5,1,2,3|B,6,4,0,4|Source: us,,,,", {}, {"A": [1, 2], "B": [4, 0]}),
        ("Région;janv. 2020;févr. 2020|A;1;-", {"zero": ["-"]}, {"A": [1, 0]}),
        (",Male,,Female,|time,young,old,young,old|1,1,2,3,4|2,1,2,3,4", {"drop": ["Male:old", "Female:young"]}, {"Male:young": [1, 1], "Female:old": [4, 4]}),
        ("region,2019,,2020,|,m,f,m,f|A,1,2,3,4", {}, {"A:m": [1, 3], "A:f": [2, 4]}),
        ("class,2019,2020|low,1,2|high,3,4", {}, {"low": [1, 2], "high": [3, 4]}),
        ("time,NO,ID|1,0,9|2,1,3|3,2,1|4,3,0", {}, {"NO": [0, 1, 2, 3], "ID": [9, 3, 1, 0]}),
        ("season,quarter,week,cases|winter,1,3,5|winter,1,4,2", {}, {"*": [5, 2]}),
        ("OBJECTID,time,a,b|1,5,9,3|2,6,2,1", {}, {"a": [9, 2], "b": [3, 1]}),
        ("time,cases|1,5|2,1|3,-3|4,2", {"corrections": "backward"}, {"*": [3, 0, 0, 2]}),
        ("time,cumulative|1,5|2,9|3,8|4,12", {"corrections": "backward"}, {"*": [5, 3, 0, 4]}),
        ("time,cumulative|1,5|2,4|3,8|4,12|5,?!", {"since": 3, "before": 4}, {"*": [4]}),
        ("time,cases|1,-2|1,3|2,oops|3,4|4,1|5,-1", {"since": 3, "before": 5}, {"*": [4, 1]}),
        ("time,cases|1,5|2,1|Jahr,6", {"totals": ["Jahr"]}, {"*": [5, 1]}),
        ("time,cases|1,5|1,5|2,1", {"duplicates": "drop"}, {"*": [5, 1]}),
    ],
)  # fmt: skip
def test_forms_and_settings(read, content, settings, expected):
    assert series(read(content, **settings)) == expected


def test_a_correction_can_be_blanked(read):
    table = read("time,cases|1,5|2,-1|3,2", corrections="missing")
    np.testing.assert_array_equal(table["value"], [5, np.nan, 2])


def test_a_running_total_counts_up_to_and_including_its_date(read):
    table = read("date,cumulative|2024-08-01,5|2024-08-04,8|2024-08-11,17")
    assert spans(table)[1:] == ["2024-08-02 2024-08-05", "2024-08-05 2024-08-12"]
    assert list(table["value"]) == [5, 3, 9]
    with pytest.warns(dm.DiffmixWarning, match="look cumulative"):
        read("time,a,b|1,20,50|2,26,70|3,25,95|4,31,110|5,33,118")
    assert read("time,cases|1,4|2,5|3,9|4,11|5,17|6,22|7,31")["value"].sum() == 99


@pytest.mark.parametrize(
    ("rule", "first"),
    [("W", "2024-01-01 2024-01-08"), ("ME", "2024-01-01 2024-02-01"), ("QE", "2024-01-01 2024-04-01"), ("YE", "2024-01-01 2025-01-01"), ("MS", "2024-01-01 2024-02-01")],
)  # fmt: skip
def test_pandas_sums_cover_the_period_that_pandas_means(rule, first):
    daily = pd.Series(1, pd.date_range("2024-01-01", "2025-12-31"))
    summed = daily.resample(rule).sum()
    for given in (summed, summed.to_period()):
        table = dm.read_table(given)
        assert spans(table)[0] == first
        assert (table["end"] - table["start"]).iloc[0].days == table["value"].iloc[0]


def test_bounds_across_the_columns_feed_estimates(read):
    content = "Country,1990,1990_lower, 1990_upper,1990_Footnote,1991,1991_lower,1991_upper|A,<500,<100,900,,1 200,<1000,1400"
    table = read(content, kind="estimate")
    np.testing.assert_array_equal(
        table[["value", "lower", "upper"]], [[np.nan, np.nan, 900], [1200, np.nan, 1400]]
    )


LINES = "name,date,sex,age|Secret,2024-08-01,F,7|x,2024-08-04,M,15.5|y,,M,30|z,2024-08-13,F,70"


def test_a_line_list_is_counted_by_period_and_band_with_zeros(read):
    table = read(LINES, line_list=True, period="week", bands=["0-14", "15+"])
    assert spans(table)[0] == "2024-07-29 2024-08-05"
    assert series(table) == {
        "F:0-14": [1, 0, 0], "F:15+": [0, 0, 1], "M:0-14": [0, 0, 0], "M:15+": [1, 0, 0],
    }  # fmt: skip
    assert any("1 row as having no date" in note for note in table.attrs["notes"])
    assert series(read(LINES, line_list=True, period="month", columns={"group": []})) == {"*": [3]}


def test_a_line_list_takes_the_models_bands_and_its_copy_holds_no_row(tmp_path):
    from diffmix.files.copies import write_copy

    (tmp_path / "cases.csv").write_text(LINES.replace("|", "\n"))
    (tmp_path / "model.toml").write_text(
        'time.unit = "day"\npopulation = { groups = ["0-14", "15+"], size = 9 }\n'
        'disease = { kind = "SIR", transmission = 0.1, recovery = 0.1 }\n'
        'mixing = { kind = "proportionate", contacts = 1 }\n'
        'data.cases = { line_list = true, period = "week", columns.group = "age" }'
    )
    study = dm.load_study(tmp_path / "model.toml")
    copy = write_copy(study, study.data(), tmp_path / "copy", overwrite=False)
    assert series(dm.load_study(copy).data()[0].table) == {"0-14": [1, 0, 0], "15+": [1, 0, 1]}
    assert "Secret" not in (tmp_path / "copy/cases.csv").read_text()


def workbook(path, rows, merged=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_merged_cells_the_1904_calendar_and_cells_without_a_value(tmp_path):
    one, two, path = datetime.date(2024, 1, 1), datetime.date(2024, 1, 8), tmp_path / "book.xlsx"
    rows = [
        ["date", "group", "cases"],
        [one, "f", 1],
        [None, "m", 2],
        [two, "f", 3],
        [None, "m", 4],
    ]
    table = dm.read_table(workbook(path, rows, ["A2:A3", "A4:A5"], datetime.datetime(1904, 1, 1)))
    assert series(table) == {"f": [1, 3], "m": [2, 4]} and spans(table)[0].startswith("2024-01-01")
    for cell, message in (("=2+5", "cell B3 is a formula"), ("#DIV/0!", '"#DIV/0!"')):
        with pytest.raises(dm.DiffmixError, match=message):
            dm.read_table(workbook(path, [["date", "cases"], [one, 3], [two, cell]]))


def test_an_open_document_with_merged_cells(tmp_path):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def cell(value, more=""):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell {more} office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    spanned, covered = 'table:number-rows-spanned="2"', "<table:covered-table-cell/>"
    body = row(*map(cell, ["time", "group", "cases"])) + "".join(
        row(cell(t, spanned), cell("f"), cell(t)) + row(covered, cell("m"), cell(7)) for t in (1, 2)
    )
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"'
        for x in ("office", "table", "text")
    )
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        file.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="a">{body}</table:table></office:document-content>',
        )
    assert series(dm.read_table(tmp_path / "book.ods")) == {"f": [1, 2], "m": [7, 7]}


def test_parquet(tmp_path):
    given = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=2), "cases": [3, None]})
    given.to_parquet(tmp_path / "cases.parquet")
    np.testing.assert_array_equal(dm.read_table(tmp_path / "cases.parquet")["value"], [3, np.nan])


def test_a_total_among_a_population_and_a_lopsided_matrix_are_noticed():
    people = pd.Series({"0-19": 1200, "20-64": 3400, "65+": 900, "Hele landet": 5500})
    with pytest.raises(dm.DiffmixError, match=r'totals = \["Hele landet"\]'):
        dm.read_population(people)
    assert dm.read_population(people, totals=["Hele landet"]).sum() == 5500
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dm.read_contacts([[7, 0.12], [4, 1]], pd.Series({"many": 1e7, "few": 2e4}))
    assert any('"few" from 5 to 33' in str(x.message) for x in caught)


def test_a_refusal_shows_the_columns_and_settings_that_work_when_pasted(tmp_path, capsys):
    rows = "".join(f"{x},{t},{t + 3}\n" for x in ("first", "second") for t in (2, 1) for _ in "ab")
    (tmp_path / "cases.csv").write_text("indicator,time,NumValue\n" + rows)

    def run(*more):
        with pytest.raises(SystemExit):
            main(["data", str(tmp_path / "cases.csv"), *more])
        return capsys.readouterr()

    told = run().err
    assert "indicator: first, second" in told
    pasted = next(line for line in told.splitlines() if "--set" in line)
    assert run(*shlex.split(pasted)).out.splitlines()[1:] == ["all,1,2,4", "all,2,3,5"]
