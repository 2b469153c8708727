import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffmix as dm

PEOPLE = pd.Series([100.0, 300, 600], ["0-9", "10-19", "20+"])
TOTALS = np.array([[400.0, 300, 600], [300, 1800, 900], [600, 900, 3000]])
MATRIX = TOTALS / PEOPLE.to_numpy()[:, None]


def test_regrouping_weighs_respondents_by_their_numbers():
    found = dm.read_contacts(MATRIX, PEOPLE, ["0-19", "20+"])
    assert_allclose(found, [[2800 / 400, 1500 / 400], [1500 / 600, 5]])


def test_labelled_and_bare_files_read_the_same(tmp_path):
    np.savetxt(tmp_path / "bare.csv", MATRIX, delimiter=",")
    labelled = pd.DataFrame(MATRIX, PEOPLE.index, PEOPLE.index).iloc[:, ::-1]
    labelled.to_csv(tmp_path / "labelled.csv", sep=";", decimal=",")
    PEOPLE.rename_axis("age").rename("population").to_csv(tmp_path / "people.csv")
    for source in (tmp_path / "bare.csv", tmp_path / "labelled.csv", labelled):
        assert_allclose(dm.read_contacts(source, tmp_path / "people.csv"), MATRIX)


@pytest.mark.filterwarnings("ignore:.*balancing")
def test_a_transposed_matrix_is_noticed():
    with pytest.warns(dm.DiffmixWarning, match="looks transposed"):
        dm.read_contacts(MATRIX.T, PEOPLE)
    assert_allclose(dm.read_contacts(MATRIX.T, PEOPLE, transpose=True), MATRIX)


def test_bands_are_split_evenly_but_never_an_open_one():
    assert dm.read_population(PEOPLE, ["<5", "5-19", "20+"]).tolist() == [50, 350, 600]
    with pytest.raises(dm.DiffmixError, match="no upper age"):
        dm.read_population(PEOPLE, ["0-39", "40+"])


def test_a_setting_is_obeyed_or_refused_but_never_ignored():
    table = pd.DataFrame({"age": ["0-9", "10+", "0-9"], "size": [1, 2, 4], "land": list("aab")})
    assert dm.read_population(table, filter={"land": "a"}).to_dict() == {"0-9": 1, "10+": 2}
    with pytest.raises(dm.DiffmixError, match="drop does not apply to a population"):
        dm.read_population(PEOPLE, drop=["20+"])
    with pytest.raises(dm.DiffmixError, match="filter does not apply to a contact matrix"):
        dm.read_contacts(MATRIX, PEOPLE, filter={"land": "a"})
    with pytest.raises(dm.DiffmixError, match="cumulative applies to incidence"):
        dm.read_table(
            pd.DataFrame({"time": [0, 1], "value": [1, 3]}), "prevalence", cumulative=True
        )
