"""Formulas stay linked to their inputs, in every verb and in what is saved."""

import json

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from support import one_group, plain_sir

import diffmix as dm
from diffmix import Flow, Infection
from diffmix.model.documents import from_document, to_document

BETA = "disease.transmission"


def aged(**parts):
    given = {
        "population": dm.Population(["a", "b"], 1e4, "1 / life", traits={"age": [20, 40]}),
        "disease": dm.SIR("chance", "1 / duration"),
        "mixing": dm.ProportionateMixing("12 * exp(-age / 20)"),
        "initial": {"I": "0.01 * size"},
        "parameters": {"life": 50, "chance": 0.1, "duration": 4},
    }
    return dm.Model(**given | parts)


def r0_of(ages=(20, 40), duration=4, life=50):
    contacts = 12 * np.exp(-np.array(ages) / 20)
    return 0.1 * np.sum(contacts**2 / (1 / np.array(duration) + 1 / life)) / contacts.sum()


def test_replace_reaches_every_formula_and_attributes_stay_arrays():
    model = aged().replace(
        {"population.size": 1e6, "parameters.life": 25, "parameters.duration[b]": 2}
    )
    assert_allclose([model.initial.I, model.population.mortality], [1e4, 0.04])
    assert_allclose(model.get("disease.recovery"), [0.25, 0.5])
    assert_allclose(dm.r0(model), r0_of(duration=[4, 2], life=25))


def test_gradients_reach_a_formulas_inputs_and_its_own_number():
    slopes = jax.grad(dm.r0)(aged())
    assert_allclose(
        slopes.population.traits.age[0],
        (r0_of((20.001, 40)) - r0_of((19.999, 40))) / 0.002,
        rtol=1e-6,
    )
    assert_allclose([slopes.parameters.chance, slopes.disease.transmission], r0_of() / 0.1)
    table = dm.sensitivity(aged(), dm.r0, ["parameters.chance", BETA])
    assert_allclose(table["elasticity"], 1)


def test_edits_of_the_tree_count_on_either_side_of_a_formula():
    for where in (lambda m: m.parameters.chance, lambda m: m.disease.transmission):
        assert_allclose(dm.r0(eqx.tree_at(where, aged(), jax.numpy.array(0.2))), 2 * r0_of())


def test_setting_a_formulas_path_overrides_only_the_entries_named():
    model = aged().replace({"disease.recovery[a]": 1}).replace({"parameters.duration": 2})
    assert_allclose(model.disease.recovery, [1, 0.5])
    model = model.replace({"disease.recovery[a]": "3 / duration"}).replace(
        {"parameters.duration": 3}
    )
    assert_allclose(model.disease.recovery, [1, 1 / 3])
    assert_allclose(
        model.replace({"disease.recovery": 7, "parameters.duration": 1}).disease.recovery, 7
    )


def test_formulas_stand_in_tables_in_lists_and_for_pairs():
    own = {"k": 2, "w": [0.25, 1], "close": "exp(-abs(age - partner_age) / 20)"}
    mixing = dm.SelectiveMixing({"*": "k * age", "b": 3}, "close")
    disease = dm.SIR("sqrt(w * partner_w)", ["1 / k", "logistic(k - 2) / 2"])
    model = aged(
        population=dm.Population(["a", "b"], 1, traits={"age": [20, 40]}),
        disease=disease,
        mixing=mixing,
        parameters=own,
    )
    assert_allclose([model.mixing.contacts, model.disease.recovery], [[40, 3], [0.5, 0.25]])
    assert_allclose(
        [model.disease.transmission[0], model.mixing.preference[0]], [[0.25, 0.5], [1, 1 / np.e]]
    )


def test_parts_keep_their_formulas_in_another_model_and_in_a_document():
    old = aged().replace({"disease.recovery[a]": 1})
    new = dm.Model(
        old.population,
        old.disease,
        old.mixing,
        "endemic",
        parameters={"life": 10, "chance": 1, "duration": 2},
    )
    assert_allclose(
        [new.population.mortality, new.disease.transmission, *new.disease.recovery],
        [0.1, 1, 1, 0.5],
    )
    saved = from_document(json.loads(json.dumps(to_document(old))))
    assert_allclose(saved.replace({"parameters.duration": 10}).disease.recovery, [1, 0.1])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {
                "parameters": {
                    "life": 50,
                    "chance": "duration / 40",
                    "duration": "1 / disease.transmission",
                }
            },
            "cycle: .*parameters.chance",
        ),
        (
            {"parameters": {"life": 50, "chance": 0.1, "duration": -4}},
            'disease.recovery is -0.25.*formula "1 / duration"',
        ),
        (
            {"disease": dm.SIR("chance", "partner_age")},
            "disease.recovery: .*a number for each pair, because of partner_age",
        ),
        (
            {"changes": {"x": dm.Step(BETA, "age", factor=1)}},
            "changes.x.time: .*gives 2 numbers, but this takes one",
        ),
        (
            {"disease": dm.SIR("chanse", 1)},
            'disease.transmission: "chanse" is not.*Did you mean "chance"',
        ),
        (
            {
                "disease": dm.Disease(
                    ["S", "I"],
                    [Infection("S", "I"), Flow("I", "S", "a / a", "cure")],
                    ["I"],
                    1,
                    a=0,
                )
            },
            '"cure".*0 / 0',
        ),
        (
            {"disease": dm.SIR(1, 1), "changes": {"x": dm.Step("parameters.chance", 1, factor=2)}},
            "nothing depends on parameters.chance",
        ),
        ({"outputs": {"odd": "recovery * recovery"}}, "outputs.odd: flows can be added"),
        ({"outputs": {"odd": "recovery + I"}}, "outputs.odd: it adds flows"),
    ],
)
def test_a_mistake_names_its_place(parts, message):
    with pytest.raises(dm.DiffmixError, match=message):
        aged(**parts)


def test_a_path_that_nothing_depends_on_is_not_swept_or_fitted():
    model, data = (
        aged(mixing=dm.ProportionateMixing(1)),
        dm.Incidence(pd.DataFrame({"time": [0, 1], "value": 1})),
    )
    with pytest.raises(dm.DiffmixError, match="nothing depends on population.traits.age"):
        dm.sweep(model, {"population.traits.age[a]": [10, 20]})
    with pytest.raises(dm.DiffmixError, match="priors: nothing depends on population.traits.age"):
        dm.log_density(model, {"population.traits.age": "Gamma(2, 1)"}, data)


def test_a_python_function_says_that_it_cannot_follow_its_trait():
    with pytest.warns(
        dm.DiffmixWarning, match="mixing.contacts was given as a Python function of age"
    ):
        aged(mixing=dm.ProportionateMixing(lambda age: age / 10)).replace(
            {"population.traits.age": 5}
        )


def test_two_infections_with_no_by_say_that_they_share_a_force():
    with pytest.warns(dm.DiffmixWarning, match="into A and R share one force"):
        dm.Disease(list("SAR"), [Infection("S", "A"), Infection("S", "R")], ["A", "R"], 1)


def test_a_formula_follows_time_and_changes_to_its_inputs():
    disease, times = dm.SIR("beta * (1 + (time - 2000) / 100)", 0.25), np.arange(2000, 2041.0, 5)
    changes = {
        "input": dm.Step("parameters.beta", 2010, factor=0.5),
        "own": dm.Step(BETA, 2020, factor=3),
    }
    model = one_group(disease, parameters={"beta": 0.5}, changes=changes, start=2000)

    def beta(t):
        return 0.5 * (1 + t / 100) * (0.5 if t >= 10 else 1) * (3 if t >= 20 else 1)

    assert_allclose(
        dm.simulate(model, times)["I"][:, 0], plain_sir(beta, 0.25, times - 2000)[:, 1], rtol=1e-6
    )
    assert_allclose([dm.r0(model), dm.r0(model.at(2030))], [2, 4 * beta(30)])
    assert_allclose(dm.with_r0(model, 3).at(2030).disease.transmission, 1.5 * beta(30))


@pytest.mark.slow
def test_a_formula_that_leaves_its_range_in_a_run_is_named():
    with pytest.raises(
        dm.SolveError, match="disease.transmission leaves its range.*between times 2 and 9"
    ):
        dm.simulate(one_group(dm.SIR("0.5 - time / 10", 0.25)), [0, 2, 9])


@pytest.mark.parametrize("smooth", [False, True])
def test_a_curve_passes_through_its_knots_as_scipy_draws_it(smooth):
    knots, values, times = (
        [0, 1, 3, 4, 8, 9],
        [0.1, 0.9, 0.2, 0.2, 0.3, 0.8],
        np.linspace(-1, 10, 89),
    )
    model = one_group(changes={"x": dm.Curve(BETA, knots, values=values, smooth=smooth)})
    expected = (
        PchipInterpolator(knots, values)(times.clip(0, 9))
        if smooth
        else np.interp(times, knots, values)
    )
    assert_allclose(jax.jit(jax.vmap(lambda t: model.at(t).disease.transmission))(times), expected)


def test_knots_come_from_a_files_columns(tmp_path):
    (tmp_path / "cover.csv").write_text(
        "date,doses,other\n2024-01-01,0.1,1\n2024-01-15,0.3,1\n2024-02-12,0.2,1\n"
    )
    (tmp_path / "model.toml").write_text(
        'time = { unit = "week", start = 2024-01-01 }\npopulation = { groups = ["all"], size = 9 }\n'
        'disease = { kind = "SIR", transmission = 1, recovery = 1 }\nmixing = { kind = "proportionate", contacts = 1 }\n'
        '[changes.x]\nkind = "curve"\nparameter = "disease.recovery"\n'
        'values = { file = "cover.csv", columns = { value = "doses" }, lag = 1 }'
    )
    curve = dm.load_model(tmp_path / "model.toml").changes.x
    assert_allclose([curve.times, curve.values], [[1, 3, 7], [0.1, 0.3, 0.2]])


@pytest.mark.slow
def test_the_language_by_chance_has_the_mean_of_its_linear_equations():
    flows = [Infection("S", "I"), Flow("I", "S", 1), Flow(rate="S * time", name="seen")]
    flows.append(Flow("S", "S", "rate * (1 - done)", "moved", into="after"))
    people = dm.Population(
        ["before", "after"], [200, 0], births=0.2, newcomers=[0, 1], traits={"done": [0, 1]}
    )
    disease, own = dm.Disease(["S", "I"], flows, ["I"], 0), {"rate": "time"}
    model = dm.Model(
        people,
        disease,
        dm.AssortativeMixing(1, {"group": 0.5}),
        parameters=own,
        outputs={"twice": "2 * moved"},
    )
    runs = dm.simulate_stochastic(model, [0, 1], runs=400)
    moved, seen = 200 * (1 - np.exp(-0.5)), 200 * (1 - 0.8 * np.exp(0.2)) / 0.04
    for found, expected in [
        (runs.output("twice") / 2, moved),
        (runs.output("seen"), seen),
        (runs.output("living")[:, 1], 200 * np.exp(0.2)),
    ]:
        assert abs(found.mean() - expected) < 4 * found.std() / 20


@pytest.mark.slow
def test_a_saved_posterior_keeps_formulas_knots_and_the_start(tmp_path):
    changes = {
        "bend": dm.Curve(
            "parameters.chance", [2000, 2005, 2010], factors=[1, 0.7, 0.9], smooth=True
        )
    }
    model = aged(
        disease=dm.SIR("chance * (1 + (time - 2000) / 50)", "1 / duration"),
        changes=changes,
        start=2000,
    )
    priors = {"r0": "LogNormal(0.3, 0.2)", "parameters.duration": "LogNormal(1.4, 0.1)"}
    priors |= {"disease.recovery[b]": "Gamma(25, 100)", "changes.bend.factors[1]": "Beta(7, 3)"}
    dm.fit(model, priors, dm.synthesize(model, until=2012), method="laplace", progress=False).save(
        tmp_path / "fit.nc"
    )
    posterior = dm.load_posterior(tmp_path / "fit.nc")
    models, drawn = posterior.models(None), {k: np.ravel(posterior[k]) for k in priors}
    assert_allclose(
        models.disease.recovery,
        np.transpose([1 / drawn["parameters.duration"], drawn["disease.recovery[b]"]]),
    )
    assert_allclose(jax.vmap(dm.r0)(models), drawn["r0"])
    later = jax.vmap(lambda model: model.at(2005).disease.transmission)(models)
    assert_allclose(later, models.disease.transmission * 1.1 * drawn["changes.bend.factors[1]"])
    swept = dm.sweep(model, posterior, ["r0", "infections"], until=2012, progress=False)
    assert_allclose(swept["r0"], drawn["r0"])
    first = jax.tree.map(lambda x: x[0], models)
    assert_allclose(
        swept["infections"][0], dm.simulate(first, [2000, 2012]).incidence[0], rtol=1e-6
    )
    assert (
        abs(posterior.summary().loc["r0", "mean"] - r0_of())
        < 4 * posterior.summary().loc["r0", "sd"]
    )


BRIEF = "exp(-((time - 283) / 0.3) ** 2)"


def at_rest_but_briefly(size):
    mixing, disease = dm.ProportionateMixing(f"1 + rise * {BRIEF}"), dm.SIS(0.2, 0.1)
    people = dm.Population(["all"], size, 0)
    return dm.Model(people, disease, mixing, {"I": size / 2}, parameters={"rise": 2.0})


def infections_with_a_brief_rise(size, edges, rise=2.0):
    def slope(time, y):
        contacts = 1 + rise * np.exp(-(((time - 283) / 0.3) ** 2))
        new = 0.2 * contacts * y[0] * (1 - y[0] / size)
        return [new - 0.1 * y[0], new]

    solved = solve_ivp(slope, (0, edges[-1]), [size / 2, 0], t_eval=edges, max_step=0.2, rtol=1e-10)
    return np.diff(solved.y[1])


def test_a_brief_rise_in_a_formula_is_seen_from_rest():
    model, (expected,) = at_rest_but_briefly(1000), infections_with_a_brief_rise(1000, [0, 730])
    swept = dm.sweep(model, {"disease.recovery": [0.1]}, ["infections"], until=730, progress=False)
    assert_allclose(dm.simulate(model, [0, 730]).incidence.sum(), expected, rtol=1e-7)
    assert_allclose(swept["infections"], expected, rtol=1e-6)


def test_a_brief_rise_is_seen_by_a_stochastic_run_with_long_steps():
    edges = [0, 280, 286, 730]
    runs = dm.simulate_stochastic(at_rest_but_briefly(1e5), edges, runs=20, step=7)
    # The rise adds 17% to the second interval.
    expected = infections_with_a_brief_rise(1e5, edges)
    assert_allclose(runs.incidence.mean(axis=0)[:, 0], expected, rtol=0.01)


@pytest.mark.slow
def test_a_fit_measures_a_brief_rise_and_its_saved_posterior_replays_it(tmp_path):
    edges = np.arange(0, 731, 73)
    counts, higher = (infections_with_a_brief_rise(1e6, edges, rise) for rise in (2, 2.01))
    sd = np.sum(((higher - counts) / 0.01) ** 2 / counts) ** -0.5  # by Poisson's information
    data = dm.Incidence(
        pd.DataFrame({"start": edges[:-1], "end": edges[1:], "value": counts.round()})
    )
    priors = {"parameters.rise": "Uniform(0, 6)"}
    posterior = dm.fit(at_rest_but_briefly(1e6), priors, data, method="laplace", progress=False)
    found = posterior.summary().loc["parameters.rise"]
    assert abs(found["mean"] - 2) < sd / 10
    assert_allclose(found["sd"], sd, rtol=0.05)
    posterior.save(tmp_path / "fit.nc")
    replayed = dm.load_posterior(tmp_path / "fit.nc").predictive().table()
    assert_allclose(replayed["median"], counts, rtol=1e-3)


def test_a_brief_rise_in_an_output_is_counted():
    parts = dm.Population(["all"], 1000, 0), dm.SIS(0.2, 0.1), dm.ProportionateMixing(1)
    model = dm.Model(*parts, {"I": 500}, outputs={"during": f"incidence * {BRIEF}"})
    counted = dm.simulate(model, [0, 730]).total("during")
    assert_allclose(counted.sum(), 50 * 0.3 * np.sqrt(np.pi), rtol=1e-6)
