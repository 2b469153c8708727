import contextlib

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import GROUPS, two_groups

import diffmix as dm

MODEL = two_groups(dm.ExponentialResponse(3))


def stratified(contacts=1.0, **more):
    strata = {"sex": ["f", "m"], "age": ["young", "old"]}
    population = dm.Population(strata=strata, size={"sex": [0.5, 0.5], "age": [60, 40]})
    return dm.Model(population, dm.SIS(0.3, 0.1), dm.ProportionateMixing(contacts), **more)


def test_every_leaf_is_a_float64_array_even_when_typed_as_an_int():
    assert {(isinstance(x, jax.Array), str(x.dtype)) for x in jax.tree.leaves(MODEL)} == {
        (True, "float64")
    }


def test_a_path_is_the_attribute_and_the_row_is_the_chooser():
    changed = MODEL.replace({"mixing.preference[general,core]": 0.3, "initial.I[core]": 7})
    assert_array_equal(changed.mixing.preference, [[0.7, 0.3], [0.6, 0.4]])
    assert_array_equal(changed.initial.I, [50, 7])
    assert MODEL.get("mixing.preference[general,core]") == 0.8


def test_an_entry_of_a_scalar_can_be_addressed():
    by_chooser = MODEL.replace(
        {"mixing.response.strength[core]": 1, "population.mortality[core]": 0}
    )
    assert_array_equal(by_chooser.population.mortality, [0.05, 0])
    by_pair = by_chooser.replace({"mixing.response.strength[general,core]": 9})
    assert_array_equal(by_pair.mixing.response.strength, [[3, 9], [1, 1]])


def test_strata_multiply_and_paths_select_by_them():
    model = stratified({"age": {"old": 1, "young": 4}}, initial={"I": {"m:young": 2}})
    assert model.groups == ("f:young", "f:old", "m:young", "m:old")
    assert_array_equal(model.population.size, [30, 20, 30, 20])
    assert_array_equal(model.initial.I, [0, 0, 2, 0])
    assert_array_equal(model.replace({"mixing.contacts[sex=m]": 7}).mixing.contacts, [4, 1, 7, 7])
    crossed = model.replace({"disease.transmission[f,m]": 0.9}).disease.transmission
    assert_array_equal(crossed[:, 2], [0.9, 0.9, 0.3, 0.3])


def test_labels_on_pandas_values_are_matched_by_name():
    matrix = pd.DataFrame([[4, 3], [2, 1]], GROUPS[::-1], GROUPS[::-1])
    model = two_groups(mixing=dm.ContactMatrixMixing(matrix))
    assert_array_equal(model.mixing.matrix, [[1, 2], [3, 4]])


def test_group_names_may_hold_commas_and_brackets():
    population = dm.Population(["[0,20)", "[20,40)"], 1)
    model = dm.Model(population, dm.SIS(1, 1), dm.ProportionateMixing(1))
    assert (
        model.replace({"disease.transmission[[0,20),[20,40)]": 5}).disease.transmission[0, 1] == 5
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            {"mixing.preference[core,general]": 1.4},
            r"mixing.preference\[core,general\] is 1.4; a preference is a share",
        ),
        ({"disease.transmision": 1}, 'Did you mean "disease.transmission"'),
        ({"disease.recovery[cor]": 1}, 'Did you mean "core"'),
        ({"disease.recovery": [0.1, -1]}, r"disease.recovery\[core\] is -1"),
        ({"disease.recovery": np.nan}, "is nan; it must be a finite number"),
        ({"disease.recovery": [1, 2, 3]}, r"shape \(3,\)"),
        ({"disease.transmission": [1, 2]}, "2 rows of 2"),
        ({"disease.transmission": [[1, 2], [3]]}, "rows of numbers of one length"),
        ({"disease.transmission[core]": 1}, "takes 2 name"),
        ({"mixing.contacts": "many"}, "mixing.contacts: .many. is not a number"),
        ({"mixing.contacts": {"core": 1}}, 'no value for "general"'),
    ],
)
def test_a_mistake_names_its_place(values, message):
    with pytest.raises(dm.DiffmixError, match=message):
        MODEL.replace(values)


def test_impossible_populations_are_refused_before_memory_is_taken():
    with pytest.raises(dm.DiffmixError, match="the limit is 100,000"):
        dm.Population(strata={name: range(1000) for name in "abcd"}, size=1)
    with pytest.raises(dm.DiffmixError, match='puts 201 people in "core"'):
        two_groups(initial={"I": [0, 201]})
    with pytest.raises(dm.DiffmixError, match="disease.transmission: 'None' is not a number"):
        two_groups(disease=dm.SIR(None, 1))
    with pytest.raises(dm.DiffmixError, match="twice"):
        dm.Population(["a", "A"], 1)


PIECES = [
    "mixing",
    "disease",
    "initial",
    ".",
    "preference",
    "recovery",
    "S",
    "response",
    "strength",
]
PIECES += ["[", "]", ",", "core", "*", ":", "|", "=", "0", " ", "flow_parameters", "__class__"]


@given(
    st.one_of(
        st.text(),
        st.lists(st.sampled_from(PIECES)).map("".join),
        st.lists(st.sampled_from(PIECES)).map(lambda x: f"mixing.preference[{''.join(x)}]"),
    )
)
def test_any_path_gives_a_number_or_a_diffmix_error(path):
    with contextlib.suppress(dm.DiffmixError):
        assert np.isfinite(MODEL.get(path)).all()


def test_one_level_of_a_schedule_has_a_path():
    walk = dm.Schedule("disease.recovery", [0, 1, 2], factors=[1, 2, 3])
    model = two_groups(changes={"walk": walk}).replace({"changes.walk.factors[1]": 5})
    assert model.changes.walk.factors.tolist() == [1, 5, 3]
