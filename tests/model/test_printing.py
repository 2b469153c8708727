import jax
from support import demo

import diffmix as dm


def test_a_model_and_its_parts_print_their_values_by_path():
    model = demo()
    assert "  mixing.preference = [[0.7, 0.8], [0.6, 0.4]]" in repr(model).splitlines()
    assert repr(model.population).splitlines()[:2] == [
        "Population: general, core",
        "  size = [40000., 10000.]",
    ]
    assert repr(model.disease).startswith("SIR: S -> I, I -> R\n  transmission = [[0.5")
    assert repr(model.mixing).endswith("response.strength = 3.")


def test_parts_print_before_they_join_a_model_and_while_traced():
    assert repr(dm.ProportionateMixing({"a": 1})) == "ProportionateMixing\n  contacts = {'a': 1}"
    printed = []
    jax.eval_shape(lambda model: printed.append(repr(model.mixing)), demo())
    assert "contacts = array of shape (2,)" in printed[0]
