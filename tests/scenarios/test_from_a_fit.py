"""One file with every new kind of data, through every command that takes a fit."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffmix as dm
from diffmix.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.computes]
FILE = """
[time]
unit = "day"
start = 2024-01-01
[parameters]
seen = 0.5
price = 10
[population]
groups = ["a", "b"]
size = [40000, 10000]
[disease]
kind = "SIR"
transmission = 0.2
recovery = 0.25
[mixing]
kind = "proportionate"
contacts = [1.5, 3]
[initial]
I = 50
[outputs]
immune = { of = "R", among = "living" }
[priors]
"disease.transmission" = "Beta(4, 16)"
"parameters.seen" = "Beta(5, 5)"
"parameters.price" = "Gamma(10, 1)"
"data.cases.delay.mean" = "LogNormal(0.7, 0.2)"
[data.cases]
reporting = "seen * logistic(time / 5)"
weekday = [1, 1, 1, 1, 1, 0.5, 0.5]
completeness = [0.6, 0.2]
delay = { distribution = "gamma", mean = 2, sd = 1, longest = 8 }
[data.survey]
kind = "share"
output = "immune"
[data.rate]
kind = "estimate"
output = "incidence"
per = 1000
scale = "log"
se = 0.2
period = "week"
[scenarios."=distance"]
"mixing.contacts[b]" = 2
[evaluate]
start = 2024-01-29
until = 2024-03-01
cost = "price * incidence"
qalys_lost = "0.01 * I"
willingness_to_pay = 100
"""


@pytest.fixture
def run(capsys, tmp_path):
    def run(command, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(command.replace("@", f"{tmp_path}/").split())
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return err if status else out

    return run


def test_from_a_design_to_a_decision(run, tmp_path):
    (tmp_path / "model.toml").write_text(FILE)
    assert json.loads(run("identify @model.toml --until 28 --json"))["rank"] == 3
    run("synthesize @model.toml --until 28 --out @data")
    assert "The fit converged" in run("fit @data/model.toml --out @fit --draws 400")
    posterior = dm.load_posterior(tmp_path / "fit")
    summary = posterior.summary().iloc[:3]
    truth = pd.Series(
        {"disease.transmission": 0.2, "parameters.seen": 0.5, "data.cases.delay.mean": 2}
    )
    assert (abs(summary["mean"] - truth) < 4 * summary["sd"]).all()
    assert len(dm.compare({"one": posterior, "other": posterior})) == 2
    again = dm.load_study(tmp_path / "fit/inputs/model.toml").data()
    assert_allclose(again[2].table["value"], posterior.data[2].table["value"])

    hub = pd.read_csv(io.StringIO(run("forecast @fit --until 42 --hubverse")))
    first = hub.query("scenario_id == 'baseline' and horizon == 1 and output_type_id == 0.5")
    cases = first.query("target == 'cases' and location == 'a'").iloc[0]
    assert (cases["reference_date"], cases["target_end_date"]) == ("2024-01-28", "2024-01-29")
    assert set(first.query("target == 'rate'")["target_end_date"]) == {"2024-02-04"}
    # The latest rows were incomplete, and the forecast is not: it is near the true Monday's count.
    study = dm.load_study(tmp_path / "model.toml")
    whole = dm.synthesize(study.model, study.designs(), until=42, calendar=study.calendar, seed=1)
    monday = whole[0].table.set_index(["group", "start"])["value"]["a", pd.Timestamp("2024-01-29")]
    assert abs(cases["value"] - monday) < 5 * np.sqrt(monday)
    scores = dm.forecast(posterior, 42, draws=100).score(whole[2:])
    assert 0.7 < scores["wis"]["rate"] / scores["crps"]["rate"] < 1

    found = json.loads(run("evaluate @data/model.toml --posterior @fit --json --out @choice"))
    baseline = found["scenarios"]["baseline"]
    assert_allclose(baseline["cost"] / baseline["infections"], 10, rtol=0.05)
    assert found["averted"]["=distance"]["infections"]["lower"] > 0
    assert "'=distance" in (tmp_path / "choice/totals.csv").read_text()
    error = run("evaluate @data/model.toml --posterior @fit --set disease.recovery=0.3", status=2)
    assert "disease.recovery is not as it was in the fit" in error
    # A price that was edited after the fit holds in every command that reads prices.
    edited = (tmp_path / "data/model.toml").read_text().replace("price = 10", "price = 30")
    edited = edited.replace("[outputs]", '[outputs]\nbill = "price * incidence"')
    edited += '[control]\nmaximize = "net_benefit"\nintervals = 1\nstarts = 1\ndraws = 4\n'
    edited += 'levers.fewer = { parameter = "disease.transmission", bounds = [0, 0.1] }\n'
    edited += '[sweep]\ntimes = [0, 20]\noutputs = ["bill", "infections"]\n'
    (tmp_path / "data/edited.toml").write_text(
        edited.replace('\nqalys_lost = "0.01 * I"\nwillingness_to_pay = 100', "")
    )
    policy = json.loads(run("optimize @data/edited.toml --posterior @fit --json --out @policy"))
    assert_allclose(policy["baseline"] / baseline["infections"], 30, rtol=0.1)
    run("sweep @data/edited.toml --posterior @fit --out @swept")
    swept = dm.load_sweep(tmp_path / "swept")
    assert_allclose(swept["bill"][:, 0], 30 * swept["infections"].sum("group"), rtol=1e-6)
    fractions = dm.attributable_fraction(posterior, "b", [0, 10, 20], draws=50)
    assert_allclose(
        fractions.mean(axis=0), dm.attributable_fraction(study.model, "b", [0, 10, 20]), atol=0.03
    )
