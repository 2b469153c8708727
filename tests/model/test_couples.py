"""Lasting partnerships: known values, limits, individuals, every verb, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import slope

import diffmix as dm
from diffmix import gallery
from diffmix.cli.main import main
from diffmix.simulation.grid import EvenSteps
from diffmix.simulation.solving import solve

slow = pytest.mark.slow
SHARE, WITHIN = "couples.notification.share", "couples.transmission"


def monogamous(recovery=0.5, mortality=1 / 9):
    return dm.Model(
        dm.Population(["all"], [1.0], mortality),
        dm.SIS(0.0, recovery),
        dm.ProportionateMixing(0.0),
        {"I": 0.01},
        couples=dm.Couples(dm.ProportionateMixing(3.0), 1.5, 5.2),
    )


def changed(model, **parts):
    names = ("population", "disease", "mixing", "initial", "couples")
    return dm.Model(**{name: getattr(model, name) for name in names} | parts)


def test_serial_monogamy_has_its_known_growth_and_r0_crosses_one_with_it():
    assert_allclose(dm.growth_rate(monogamous(0.5)), 0.18699250, rtol=1e-7)
    assert_allclose(dm.growth_rate(monogamous(1.0)), -0.17185662, rtol=1e-7)
    edge = brentq(lambda x: float(dm.growth_rate(monogamous(x))), 0.5, 1, xtol=1e-12)
    assert_allclose(dm.r0(monogamous(edge)), 1, rtol=1e-9)


def test_r0_without_cure_is_the_chance_to_outlive_a_partner_times_the_partners_infected_later():
    mu, rho, sigma, beta = 1 / 9, 3, 1.5, 5.2
    freed, paired = (sigma + mu) / (sigma + 2 * mu), rho / (rho + mu)
    partners = freed * paired / (1 - freed * paired)
    assert_allclose(dm.r0(monogamous(0.0)), partners * beta / (beta + sigma + 2 * mu), rtol=1e-9)


@slow
def test_serial_monogamy_has_its_known_prevalence():
    assert_allclose(dm.endemic_equilibrium(monogamous()).prevalence, 0.4345848, rtol=1e-6)


@slow
def test_where_no_couple_forms_the_model_is_the_one_without_them():
    model = dm.example("couples").replace(
        {"couples.mixing.contacts": 0, "disease.transmission": 0.6}
    )
    plain = changed(model, couples=None)
    for verb in (
        lambda m: dm.simulate(m, [0, 1, 5]).states,
        dm.r0,
        dm.growth_rate,
        lambda m: dm.endemic_equilibrium(m).state,
    ):
        assert_allclose(verb(model), verb(plain), rtol=1e-7)


@slow
def test_ever_shorter_couples_approach_instant_ones_with_the_same_chance():
    rule, chance = (
        dm.SelectiveMixing([2.0, 6.0], [[0.9, 0.6], [0.7, 1.0]], dm.ExponentialResponse(1.0)),
        0.4,
    )
    plain = dm.Model(
        dm.Population(["a", "b"], [800, 200], 0.05), dm.SIS(chance, 0.6), rule, {"I": [5, 5]}
    )

    def results(model):
        return np.array([dm.r0(model), *dm.simulate(model, [0, 5], max_steps=10**5)["I"][-1]])

    errors = []
    for separation in (1e2, 1e3, 1e4):
        couples = dm.Couples(rule, separation, separation * chance / (1 - chance))
        model = changed(plain, disease=dm.SIS(0.0, 0.6), couples=couples)
        errors.append(np.abs(results(model) / results(plain) - 1).max())
    assert errors[2] < 0.005 and errors[0] > 8 * errors[1] > 64 * errors[2]


def individuals(rng, years, people=400_000, step=0.005):
    """The gallery's model, person by person. Gives the share infected by group, and the counts."""
    high = np.arange(people) < people // 10
    seeking, casual = np.where(high, 5, 2), np.where(high, 8, 0.3)
    partner, ill = np.full(people, -1), np.zeros(people, bool)
    counts = dict.fromkeys(["within", "notified"], 0)

    def some(rate):
        """Who meets an event of this rate in one step."""
        most = np.max(rate)
        drawn = np.unique(rng.integers(people, size=rng.poisson(people * most * step)))
        return drawn if np.ndim(rate) == 0 else drawn[rng.random(len(drawn)) * most < rate[drawn]]

    def part(who):
        who = who[partner[who] >= 0]
        partner[np.concatenate([who, partner[who]])] = -1

    for tick in range(-round(2.5 / step), round(years / step)):
        seekers = some(seeking)
        seekers = rng.permutation(seekers[partner[seekers] < 0])
        first, second = seekers[: len(seekers) // 2], seekers[len(seekers) - len(seekers) // 2 :]
        part(some(1.2 / 2))
        partner[first], partner[second] = second, first
        dead = some(0.1)
        part(dead)
        ill[dead] = False
        if tick == 0:
            ill = rng.random(people) < np.where(high, 0.05, 0.01)
        if tick >= 0:
            activity = casual * np.where(partner < 0, 1, 0.25)
            outside = some(0.3 * activity * (activity @ ill) / activity.sum())
            within = some(6)
            within = within[(partner[within] >= 0) & ill[partner[within]] & ~ill[within]]
            found = some(0.2)
            found = found[ill[found]]
            told = partner[found[(partner[found] >= 0) & (rng.random(len(found)) < 0.4)]]
            counts["within"] += len(within)
            counts["notified"] += ill[told].sum()
            ill[np.concatenate([some(0.7), found, told])] = False
            ill[np.concatenate([outside, within])] = True
    return np.array([ill[~high].mean(), ill[high].mean(), *(x / people for x in counts.values())])


@slow
def test_a_simulation_of_individuals_agrees():
    rng = np.random.default_rng(0)
    runs = np.array([individuals(rng, 3) for _ in range(6)])
    run = dm.simulate(dm.example("couples"), [0, 3])
    flows = [run.flow(name).sum() / 1e6 for name in ("incidence_within_couples", "notified")]
    error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    assert np.all(np.abs(runs.mean(axis=0) - [*run.prevalence[-1], *flows]) < 4 * error)
    assert np.all(error < 0.03 * runs.mean(axis=0))  # So that agreement says something.


def test_outputs_at_the_start_are_those_of_cases_spread_at_random():
    run = dm.simulate(dm.example("couples"), [0, 1e-6, 1])
    coupled, ill = np.array([0.9 * 10 / 17, 0.1 * 0.78125]), np.array([0.01, 0.05])
    among_coupled = coupled @ ill / coupled.sum()
    assert_allclose(run.output("discordant_couples")[0], 2 * among_coupled * (1 - among_coupled))
    assert_allclose(run.output("partners_infected")[0], among_coupled, rtol=1e-3)
    parts = run.flow("incidence_within_couples") + run.flow("incidence_outside_couples")
    assert_allclose(parts, run.incidence, rtol=1e-7)
    assert_allclose(
        run.flow("notified").sum(), 0.4 * run.flow("diagnosis_with_infected_partner").sum()
    )


@slow
def test_sensitivities_are_central_differences():
    model = dm.example("couples")
    outcomes = {
        "r0": dm.r0,
        "growth": dm.growth_rate,
        "rest": lambda m: dm.endemic_equilibrium(m)["I"].sum(),
        "cases": lambda m: dm.simulate(m, [0, 5]).incidence.sum(),
    }
    for outcome in outcomes.values():
        found = dm.sensitivity(model, outcome, [SHARE, "couples.separation"])
        for path in (SHARE, "couples.separation"):
            assert_allclose(
                found.loc[path, "derivative"], slope(outcome, model, path, 1e-4), rtol=1e-4
            )


@slow
def test_the_other_analyses_keep_their_identities():
    model = changed(dm.example("couples"), initial="endemic")
    run = dm.simulate(model, [0, 1, 2])
    assert_allclose(dm.reproduction_number(run), 1, rtol=1e-6)
    assert_allclose(dm.who_infected_whom(model, [0, 1, 2]).sum("source"), run.incidence, rtol=1e-6)
    assert_allclose(dm.attributable_fraction(model, "*", [0, 1]), 1)
    assert_allclose(np.abs(np.linalg.eigvals(dm.next_generation_matrix(model))).max(), dm.r0(model))
    assert_allclose(dm.type_reproduction_number(model, "*"), dm.r0(model))
    assert_allclose(dm.r0(dm.with_r0(model, 1.5)), 1.5)
    single = 1 - np.array([10 / 17, 0.78125])
    partners = [2, 5] * single + [0.3, 8] * (single + 0.25 * (1 - single))
    assert_allclose(dm.mixing_summary(model).partners, partners)


@slow
def test_the_final_size_is_the_end_of_a_run_in_which_couples_change():
    closed = changed(monogamous(mortality=0), disease=dm.SIR(0.0, 0.3))
    closed = closed.with_changes(apart=dm.Step("couples.separation", 5, factor=1.5))
    assert_allclose(dm.final_size(closed), dm.simulate(closed, [0, 500])["R"][-1], rtol=1e-6)


@slow
def test_sweep_evaluate_and_optimize_agree_with_simulate():
    model, shares = dm.example("couples"), [0.0, 0.4, 0.8]
    others = [model.replace({SHARE: x}) for x in shares]
    cases = [float(dm.simulate(x, [0, 5]).incidence.sum()) for x in others]
    swept = dm.sweep(model, {SHARE: shares}, ["r0", "infections"], until=5, progress=False)
    assert_allclose(swept["infections"].sum("group"), cases, rtol=1e-5)
    assert_allclose(swept["r0"], [dm.r0(x) for x in others], rtol=1e-7)
    found = dm.evaluate(model, {"more": {SHARE: 0.8}}, until=5)
    assert_allclose(found.draws("infections").iloc[0] @ [1, -1], cases[1] - cases[2], rtol=1e-5)
    policy = dm.optimize(
        model, dm.Lever(WITHIN, bounds=(0, 0.5), budget=1e9), until=5, intervals=1, starts=1
    )
    halved = dm.simulate(model.replace({WITHIN: 3.0}), [0, 5]).incidence.sum()
    assert_allclose(policy.objective, halved, rtol=1e-4)


@slow
@pytest.mark.computes
def test_a_fit_recovers_transmission_within_couples(tmp_path):
    model, priors = (
        dm.example("couples"),
        {WITHIN: "Shared(LogNormal(1.5, 0.5))", SHARE: "Beta(2, 2)"},
    )
    run, rng = dm.simulate(model, np.arange(9.0)), np.random.default_rng(0)
    data = {
        name: dm.Incidence(
            pd.DataFrame(
                {"time": np.arange(8.0), "value": rng.poisson(run.flow(name).sum(axis=1))}
            ),
            flow=name,
        )
        for name in ("incidence_within_couples", "notified")
    }
    assert dm.identify(model, priors, data).rank == 2
    dm.fit(model, priors, data, progress=False).save(tmp_path / "fit.nc")
    posterior = dm.load_posterior(tmp_path / "fit.nc")
    assert posterior.converged and abs(dm.r0(posterior.mean_model()) / dm.r0(model) - 1) < 0.02
    for path in (WITHIN, SHARE):
        draws = np.ravel(posterior[path])
        assert abs(draws.mean() - model.get(path)) < 4 * draws.std() < 0.2 * model.get(path)
    ahead = dm.forecast(posterior, 10, draws=50).infections["baseline"]
    assert abs(ahead.mean() - dm.simulate(model, [0, 8, 10]).incidence[1].sum()) < 4 * ahead.std()


@slow
def test_implicit_steps_follow_couples_and_their_gradient():
    model, times = dm.example("couples"), np.linspace(0, 4, 9)

    def cases(within):
        changed = model.replace({WITHIN: within})
        return solve(
            changed, jnp.asarray(times), ("incidence",), EvenSteps(8, stiff=True)
        ).counts.sum()

    found, gradient = jax.jit(jax.value_and_grad(cases))(6.0)
    exact = [
        dm.simulate(model.replace({WITHIN: x}), times).incidence.sum() for x in (5.99, 6, 6.01)
    ]
    assert_allclose([found, gradient], [exact[1], (exact[2] - exact[0]) / 0.02], rtol=1e-4)


@slow
def test_the_commands_read_and_describe_couples(tmp_path, monkeypatch):
    (tmp_path / "m.toml").write_text(gallery.text_of("couples"))
    monkeypatch.chdir(tmp_path)
    for command in (
        "describe m.toml --out describe",
        "analyze m.toml",
        "simulate m.toml --until 5",
    ):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        assert not stop.value.code
    (text,) = (tmp_path / "describe").glob("*.md")
    assert "## Couples" in text.read_text() and "from I to S at once" in text.read_text()


def test_what_cannot_go_with_couples_is_refused_by_name():
    model = dm.example("couples")
    many = dm.Population([f"g{i}" for i in range(201)], np.ones(201), 0.1)
    notify = {"flow": "diagnosis", "share": 0.5}

    def with_notification(**given):
        return changed(
            model, couples=dm.Couples(model.couples.mixing, 1, 1, notification=notify | given)
        )

    for attempt, words in [
        (lambda: changed(monogamous(), population=many, initial={"I": 0.01}), "400 at most"),
        (lambda: dm.simulate_stochastic(model, [0, 1]), "couples"),
        (lambda: dm.vector_field(0.0, np.ones((2, 2)), model), "couples"),
        (lambda: with_notification(moves={"S": "I"}), "would infect the partner"),
        (lambda: with_notification(moves={"I": "S"}, flow="diagnoses"), "diagnosis"),
        (lambda: monogamous(mortality=0).replace({"couples.separation": 0}), "never end"),
    ]:
        with pytest.raises(dm.DiffmixError, match=words):
            attempt()
