import contextlib
import copy
import json
import tomllib
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import tomlkit
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import diffmix as dm
from diffmix.model.documents import from_document, to_document

STARTER = (Path(dm.__file__).parent / "cli" / "starter.toml").read_text()
RULES = [
    'kind = "proportionate"\ncontacts = 2',
    'kind = "restricted"\ncontacts = 2',
    'kind = "preferred"\ncontacts = 2\nreserved = { sex = [0.1, 0.2] }',
    'kind = "generalized_preferred"\ncontacts = 2\nratios = [1]\nweights = [0.2]',
    'kind = "neighborhood"\ncontacts = 2\nwidth = 5\nkernel = "gaussian"\ntrait = "years"',
    'kind = "stanley"\ncontacts = 2',
    'kind = "two_sex"\ncontacts = 2\nfirst = "sex=f"',
    'kind = "selective"\ncontacts = 2\npreference = "exp(-abs(years - partner_years) / 50)"\nresponse = { kind = "hill", midpoint = 0.1 }',
    'kind = "combined"\nweights = { home = 2 }\nrules.home = { kind = "contact_matrix", matrix = 1 }',
]
STRUCTURED = """
[time]
unit = "week"
start = 2024-01-01
[population]
strata = { sex = ["f", "m"], age = ["young", "old"] }
size = 100
mortality = 0.01
traits = { years = { age = [20, 40] } }
moves.aging = { kind = "aging", stratum = "age", rate = 0.02 }
[disease]
compartments = ["S", "I"]
infectious = ["I"]
flows = [{ kind = "infection", source = "S", target = "I" }, { source = "I", target = "S", rate = "cure" }]
transmission = 0.3
cure = { "*" = 0.1, "m:old" = 0.2 }
[changes.holiday]
kind = "step"
parameter = "disease.cure[f]"
time = 2024-01-15
factor = 2
[mixing]
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return dm.load_study(tmp_path / "model.toml")

    return load


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_comes_from_a_file_and_survives_saving(load, rule):
    model = load(STRUCTURED + rule).model
    assert model.changes.holiday.time == 2 and model.disease.cure.tolist() == [0.1, 0.1, 0.1, 0.2]
    assert eqx.tree_equal(from_document(json.loads(json.dumps(to_document(model)))), model)


def test_a_continuum_and_a_matrix_in_a_file(load, tmp_path):
    rest = '[disease]\nkind = "SIS"\ntransmission = 1\nrecovery = 1\n[mixing]\n'
    trait = (
        '[population]\nkind = "continuum"\ntrait = "a"\ndensity = 1\nbounds = [0, 3]\nnodes = 4\n'
    )
    assert_allclose(dm.r0(load(trait + rest + 'kind = "proportionate"\ncontacts = "a"').model), 2)
    (tmp_path / "people.csv").write_text("age,population\n0-9,10\n10+,30\n")
    (tmp_path / "contacts.csv").write_text("1,3\n1,2\n")
    people = '[population]\ngroups = ["0+"]\nsize = { file = "people.csv" }\n'
    model = load(
        people + rest + 'kind = "contact_matrix"\nmatrix = { file = "contacts.csv" }', "utf-16"
    ).model
    assert_allclose([model.population.size[0], model.mixing.matrix[0, 0]], [40, 130 / 40])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.6, 0.8]]", "[1.4, 0.8]]", r"mixing.preference\[core,general\] is 1.4"),
        (
            "recovery = 0.25",
            "recovry = 0.25",
            'disease: unknown key "recovry". Did you mean "recovery"',
        ),
        ("recovery = 0.25", "", "disease.recovery is missing"),
        ("recovery = 0.25", "recovery = nan", "disease.recovery is nan"),
        ("[initial]", "[intial]", 'Did you mean "initial"'),
        ("I = [5, 5]", "E = [5, 5]", 'initial: a compartment cannot be "E"'),
        ('"selective"', '"selectiv"', 'Did you mean "selective"'),
        ("format = 1", "format = 2", "Upgrade diffmix"),
        ("format = 1", "format = = 1", "not valid TOML.*line 8"),
        (
            '"Beta(2, 4)"',
            '"Normal(0, 1)"',
            'priors, "disease.transmission": Normal ranges from -inf',
        ),
        (
            "dispersion = 20",
            "dispersoin = 20",
            'data.cases: no setting "dispersoin". Did you mean "dispersion"',
        ),
        ("budget = 8", "budjet = 8", 'control.levers.treatment: unknown key "budjet"'),
    ],
)
def test_a_mistake_names_the_file_and_the_place(load, old, new, message):
    with pytest.raises(dm.DiffmixError, match=f"model.toml: .*{message}"):
        load(STARTER.replace(old, new))


def places(node, steps=()):
    yield steps
    for key, child in (
        node.items()
        if isinstance(node, dict)
        else enumerate(node)
        if isinstance(node, list)
        else ()
    ):
        yield from places(child, (*steps, key))


DOCUMENTS = [tomllib.loads(STARTER), tomllib.loads(STRUCTURED + RULES[7])]
PLACES = [(i, steps) for i, document in enumerate(DOCUMENTS) for steps in places(document) if steps]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(
    st.sampled_from(PLACES),
    st.sampled_from(["x", "", -1, 0, 1.5, True, [], {}, [[1]], ["x"], {"x": 1}, [{}], np.inf]),
)
def test_any_value_anywhere_gives_a_study_or_a_diffmix_error(load, place, value):
    node = document = copy.deepcopy(DOCUMENTS[place[0]])
    for step in place[1][:-1]:
        node = node[step]
    node[place[1][-1]] = value
    with contextlib.suppress(dm.DiffmixError):
        assert load(tomlkit.dumps(document)).model.groups


def test_a_model_file_in_an_unknown_encoding_is_told_what_to_do(tmp_path):
    (tmp_path / "model.toml").write_bytes("# население".encode("cp1251"))
    with pytest.raises(dm.DiffmixError, match=r"known encoding\. Save it as UTF-8"):
        dm.load_model(tmp_path / "model.toml")
