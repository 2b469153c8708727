import contextlib
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import diffmix as dm
from diffmix.tables import sheet

CLEAN = "date,group,cases\n2024-01-22,Liège,1234\n2024-01-22,core,5\n2024-01-29,Liège,0\n2024-01-29,core,7\n"


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **settings):
        (tmp_path / "cases.csv").write_bytes(content.encode(encoding))
        return dm.read_table(tmp_path / "cases.csv", **settings)

    return read


def rows(table):
    return sorted(
        (g, str(s)[:10], str(e)[:10], v)
        for g, s, e, v in table[["group", "start", "end", "value"]].to_numpy()
    )


EXPECTED = [
    ("Liège", "2024-01-22", "2024-01-29", 1234),
    ("Liège", "2024-01-29", "2024-02-05", 0),
    ("core", "2024-01-22", "2024-01-29", 5),
    ("core", "2024-01-29", "2024-02-05", 7),
]


def dates(first, second):
    return CLEAN.replace("2024-01-22", first).replace("2024-01-29", second)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_every_encoding_reads_the_same(read, encoding):
    assert rows(read(CLEAN, encoding)) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", ";").replace("1234", "1.234,0"),
        CLEAN.replace(",", "\t").replace("1234", "1 234").replace("\n", "\r\n"),
        CLEAN.replace("1234", '"1,234"'),
        "Weekly report, by group\n\n" + CLEAN + ",,\nSource: the agency, 2024\n",
        CLEAN.replace("date,group,cases", " Date , GROUP ,Cases").replace("29,core", "29, CORE "),
        CLEAN + "2024-01-22,Total,1239\n2024-01-29,Total,7\nTotal,,1246\n",
        dates("22/01/2024", "29/01/2024"),
        dates("1/22/24", "1/29/24"),
        dates("22.01.2024", "29.01.2024"),
        dates('"Jan 22, 2024"', "29 January 2024"),
        dates("2024-W04", "2024-W05"),
        dates("20240122", "20240129"),
        dates("2024-01-22 00:00:00", "2024-01-29T00:00:00"),
        dates("2024-01-28", "2024-02-04").replace("date", "week ending"),
        "date,Liège,core,Total\n2024-01-22,1234,5,1239\n2024-01-29,0,7,7\n",
        "group,2024-01-22,2024-01-29\nLiège,1234,0\ncore,5,7\n",
        CLEAN.replace("cases", "cumulative cases")
        .replace(",0\n", ",1234\n")
        .replace(",7\n", ",12\n")
        .replace("01-29", "02-04")
        .replace("01-22", "01-28"),
    ],
)
def test_an_ordinary_file_reads_like_a_clean_one(read, content):
    assert rows(read(content)) == EXPECTED


def test_a_workbook_and_a_pandas_table_read_like_a_file(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About"])
    page = book.create_sheet("Cases")
    for row in [
        ["Title"],
        [],
        ["date", "Liège", "core"],
        [datetime.datetime(2024, 1, 22), 1234, 5],
        [datetime.datetime(2024, 1, 29), 0, 7],
    ]:
        page.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(dm.DiffmixError, match="set sheet to one of: Sheet, Cases"):
        dm.read_table(tmp_path / "book.xlsx")
    assert rows(dm.read_table(tmp_path / "book.xlsx", sheet="cases")) == EXPECTED
    wide = pd.DataFrame(
        {"Liège": [1234, 0], "core": [5, 7]}, pd.to_datetime(["2024-01-22", "2024-01-29"])
    )
    assert rows(dm.read_table(wide)) == rows(dm.read_table(dm.read_table(wide))) == EXPECTED


@pytest.mark.parametrize(
    ("content", "settings", "start", "end"),
    [
        ("week,cases\n2020-W53,1\n", {}, "2020-12-28", "2021-01-04"),
        ("year,week,cases\n2014,53,1\n", {"weeks": "mmwr"}, "2014-12-28", "2015-01-04"),
        ("month,cases\n2024-02,1\n", {}, "2024-02-01", "2024-03-01"),
        ("date,cases\n2023-02-01,1\n2023-03-01,1\n", {}, "2023-02-01", "2023-03-01"),
        ("year,cases\n2020 (pandemic),1\n", {}, "2020-01-01", "2021-01-01"),
        (
            "date,cases\n03/04/2024,1\n",
            {"day_first": True, "period": "week"},
            "2024-04-03",
            "2024-04-10",
        ),
        (
            "cases\n1\n2\n",
            {"first_time": "2009-06-01", "period": "week"},
            "2009-06-01",
            "2009-06-08",
        ),
    ],
)
def test_each_count_gets_its_interval(read, content, settings, start, end):
    assert rows(read(content, **settings))[0] == ("*", start, end, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            dates("03/04/2024", "10/04/2024"),
            "cases.csv, line 2: 03/04/2024 could be March 4 or April 3. Set day_first",
        ),
        (CLEAN.replace("1234", "1.234"), "line 2: 1.234 could be 1.234 or 1234. Set decimal"),
        (CLEAN.replace("1234", "1,234"), "line 2: there are more cells"),
        (CLEAN.replace(",7", ",seven"), 'line 5: "seven".*not a number'),
        (CLEAN.replace(",7", ",-7"), "line 5: -7 is negative"),
        (CLEAN.replace("cases", "cumulative"), "line 4: the cumulative count falls from 1234 to 0"),
        (CLEAN + "2024-01-29,core,7\n", "line 6: the same time and group as line 5"),
        (CLEAN + ",core,7\n", "line 6: there is no time"),
        (dates("2021-W52", "2021-W53"), "line 4: .2021-W53. does not exist"),
        ("year,week,cases\n2020,1,3\n", 'Set weeks to "iso" or "mmwr"'),
        ("date,cases\n2024-01-31,1\n2024-02-29,1\n2024-03-31,1\n", "ends of months"),
        (
            "start,end,cases\n2024-01-01,2024-01-07,1\n2024-01-08,2024-01-14,1\n",
            "Set inclusive_end",
        ),
        ("time,town,cases\n0,a,1\n0,b,1\n", "They differ in town"),
        ("", "is empty"),
    ],
)
def test_a_doubtful_file_gets_its_line_and_the_setting(read, content, message):
    with pytest.raises(dm.DiffmixError, match=message):
        read(content)


def test_missing_is_not_zero_and_suppressed_is_a_range(read):
    table = read("time,cases\n0,\n1,X\n2,<5\n3,0\n")
    assert table["value"].isna().tolist() == [True, True, True, False]
    assert table[["at_least", "at_most"]].iloc[2].tolist() == [0, 4]


REGIONS = "time,region,age,kind,cases\n" + "".join(
    f"{t},{region},{age},{kind},{n * (t + 1)}\n"
    for t in range(3)
    for kind in ("flu", "other")
    for age in ("0-4", "5-9", "Unknown")
    for region, n in (("north", 1), ("south", 2), ("nation", 3))
)


def test_filtering_merging_and_summing_are_reported_and_count_nothing_twice(read):
    settings = {
        "filter": {"kind": "flu"},
        "sum_over": "region",
        "drop": "Unknown",
        "rename": {"0-4": "young", "5-9": "young"},
    }
    with pytest.raises(dm.DiffmixError, match='"nation" equals the sum of the other rows'):
        read(REGIONS, **settings)
    table = read(REGIONS, totals="nation", **settings)
    assert table["value"].tolist() == [6, 12, 18] and set(table["group"]) == {"young"}
    assert all(
        word in " ".join(table.attrs["notes"])
        for word in ("filter kept", "Dropped 9", "total row", "Summed 12")
    )


def test_absent_rows_are_zero_only_when_told(read):
    content = "time,town,cases\n0,a,1\n0,b,2\n1,a,4\n3,b,8\n"
    assert read(content, sum_over="town")["value"].fillna(-1).tolist() == [3, -1, -1]
    assert read(content, sum_over="town", absent="zero")["value"].tolist() == [3, 4, 0, 8]


def test_a_file_past_the_limits_is_refused(read, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_ROWS", 3)
    with pytest.raises(dm.DiffmixError, match="over 3 rows"):
        read(CLEAN)


CELLS = st.sampled_from(
    [
        "time",
        "date",
        "year",
        "week",
        "group",
        "cases",
        "end",
        "total",
        "",
        "1",
        "2",
        "2024",
        "1.234",
        "1,5",
        "<5",
        "NA",
        '"',
    ]
    + [
        "2024-01-01",
        "2024-W53",
        "1/2/24",
        "0000-00-00",
        "1e999",
        "²",
        "a",
        "9999-12-31",
        "20240101",
        "-3",
    ]
)
FILES = st.lists(
    st.lists(CELLS | st.text(max_size=4), min_size=1, max_size=4).map(",".join), max_size=5
).map("\n".join)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=400)
@given(
    st.one_of(
        FILES, FILES.map("date,group,cases\n".__add__), FILES.map("time,cases\n".__add__), st.text()
    )
)
def test_any_text_gives_a_table_or_a_diffmix_error(read, content):
    with contextlib.suppress(dm.DiffmixError):
        table = read(content)
        assert (table["end"] > table["start"]).all()


@given(
    st.one_of(st.text(), st.from_regex(r"\d{1,5}[-/. W]{0,2}\d{0,3}[-/. ]?\d{0,4}", fullmatch=True))
)
def test_any_time_gives_a_date_or_a_diffmix_error(text):
    with contextlib.suppress(dm.DiffmixError):
        assert len(dm.read_table(pd.DataFrame({"date": [text], "cases": [1]}), period=1)) == 1
    with contextlib.suppress(dm.DiffmixError):
        assert np.isfinite(dm.Calendar("month", "2024-01-01").time(text))


def test_months_and_years_follow_the_calendar():
    calendar = dm.Calendar("year", "2020-01-01")
    assert calendar.time("2024-07-01") == 4.5
    assert calendar.date([4.5])[0] == np.datetime64("2024-07-01")
