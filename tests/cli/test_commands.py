import io
import json
import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffmix as dm
from diffmix.cli.main import main

pytestmark = [pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning"), pytest.mark.computes]
HOSTILE = ("=1+1", "<script>alert(1)</script>")


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return out if status in (0, 3) else err

    return run


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A starter model whose groups have hostile names, taken through every command that writes."""
    folder = tmp_path_factory.mktemp("work")

    def do(command):
        with pytest.raises(SystemExit) as stopped:
            main(command.replace("@", f"{folder}/").split())
        assert stopped.value.code == 0

    do("new @model")
    text = (
        (folder / "model.toml")
        .read_text()
        .replace("general", HOSTILE[0])
        .replace("core", HOSTILE[1])
    )
    (folder / "model.toml").write_text(
        text.replace("points = 60", "points = 9").replace("intervals = 26", "intervals = 4")
        + '[evaluate]\nuntil = 30\ncost = "5 * incidence"\nqalys_lost = "0.01 * I"\n'
    )
    do("synthesize @model.toml --until 30 --out @data --set disease.recovery=0.2")
    do("fit @data/model.toml --out @fit --draws 300")
    do("forecast @fit --until 35 --out @forecast")
    do("optimize @model.toml --out @policy")
    do("sweep @model.toml --out @map")
    do("evaluate @model.toml --out @choice")
    return folder


def test_a_fit_recovers_the_truth_and_keeps_all_that_is_needed_to_repeat_it(folder, run):
    summary = pd.read_csv(folder / "fit/summary.csv", index_col="path").loc["disease.transmission"]
    assert abs(summary["mean"] - 0.3) < 4 * summary["sd"]
    run("fit", folder / "fit/inputs/model.toml", "--out", folder / "again")
    assert (folder / "again/summary.csv").read_text() == (folder / "fit/summary.csv").read_text()


def test_a_sweep_over_a_fit_says_when_the_file_holds_another_model(stored, tmp_path, capsys):
    text = (stored / "model.toml").read_text().replace("recovery = 0.25", "recovery = 0.5")
    (tmp_path / "model.toml").write_text(text.replace('["r0", "infections"]', '["r0"]'))
    command = f"sweep {tmp_path}/model.toml --posterior {stored}/posterior.nc --out {tmp_path}/map"
    with pytest.raises(SystemExit) as stopped:
        main(command.split())
    assert stopped.value.code == 0 and "the fitted one is used" in capsys.readouterr().err
    swept = json.loads(dm.load_sweep(tmp_path / "map/sweep.zarr").attrs["model"])
    assert swept["disease"]["recovery"] == 0.25


def test_users_text_stays_text_in_pages_and_tables(folder):
    for page in folder.glob("*/*.html"):
        assert "<script" not in page.read_text()
    assert "&lt;script&gt;" in (folder / "fit/report.html").read_text()
    for name in ("data/cases.csv", "forecast/forecast.csv", "policy/policy.csv"):
        assert set(pd.read_csv(folder / name)["group"]) == {HOSTILE[1], "'=1+1"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [1280, 375])
def test_every_report_fits_a_browser_window(folder, tmp_path, width):
    pages = sorted(folder.glob("*/*.html"))
    assert {page.parent.name for page in pages} >= {"fit", "forecast", "policy", "map", "choice"}
    frames = "".join(f'<iframe src="{page.as_uri()}" width="{width}"></iframe>' for page in pages)
    probe = """<script>onload = () => { document.title = JSON.stringify([...document.querySelectorAll('iframe')].map(f => {
        const page = f.contentDocument, images = [...page.images];
        return [page.documentElement.scrollWidth, images.length > 0 && images.every(i => i.naturalWidth > 0)] })) }</script>"""
    (tmp_path / "probe.html").write_text(frames + probe)
    flags = [
        "--headless",
        "--no-sandbox",
        "--allow-file-access-from-files",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path}",
    ]
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    measured = json.loads(re.search("<title>(.*)</title>", shown.stdout)[1])
    assert [wide <= width and drawn for wide, drawn in measured] == [True] * len(pages)


def test_simulate_analyze_identify_and_data_print_results(stored, run):
    model = stored / "model.toml"
    table = pd.read_csv(
        io.StringIO(run("simulate", model, "--until", 2.5, "--set", "disease.transmission=0"))
    )
    assert_allclose(table["I"].iloc[-1], 5 * 2.718281828 ** (-0.251 * 2.5), rtol=1e-7)
    found = json.loads(
        run(
            "analyze",
            model,
            "--json",
            "--set",
            "mixing.preference=1",
            "--set",
            "mixing.contacts[group=core]=2",
        )
    )
    assert_allclose([found["r0"], found["growth_rate"]], [0.6 / 0.251, 0.349])
    assert "Endemic equilibrium (stable)" in run("analyze", model)
    assert json.loads(run("identify", model, "--json"))["rank"] == 2
    assert run("data", model).startswith("group,start,end,value\ngeneral,0,1,")


def test_data_takes_the_setting_that_its_message_names(run, tmp_path):
    (tmp_path / "x.csv").write_text("date;cases\n03/04/2024;<5\n10/04/2024;\n")
    assert "Set day_first" in run("data", tmp_path / "x.csv", status=2)
    printed = run("data", tmp_path / "x.csv", "--set", "day_first=true")
    assert (
        printed
        == "group,start,end,value\nall,2024-04-03,2024-04-10,<5\nall,2024-04-10,2024-04-17,\n"
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("analyze @nothing.toml", "nothing.toml: no such file"),
        ("analyze @model.toml --set disease.recovry=1", 'Did you mean "disease.recovery"'),
        ("analyze @model.toml --set disease.recovery", "--set takes"),
        ("simulate @model.toml --until -1", "--until"),
        ("simulate @model.toml --until 1e30", "number of rows"),
        ("fit @model.toml --out @x", "cases.csv: no such file"),
        ("fit @data/model.toml --out @x --chains 0", "chains is 0"),
        ("fit @data/model.toml --out @fit", "--overwrite"),
        ("fit @data/model.toml --out @model.toml/x", "cannot write"),
        ("forecast @data --until 9", "no such file"),
        ("new @model", "exists"),
    ],
)
def test_a_mistake_exits_with_two_and_one_message(folder, run, command, message):
    said = run(*command.replace("@", f"{folder}/").split(), status=2)
    assert message in said and said.startswith("error: ") and said.count("\n") == 1


def test_synthetic_tables_stay_inside_their_folder(stored, run, tmp_path):
    text = (
        (stored / "model.toml")
        .read_text()
        .replace('"cases.csv"', '"../outside.csv"\ncolumns = { value = "n" }')
    )
    (tmp_path / "model.toml").write_text(text)
    run("synthesize", tmp_path / "model.toml", "--until", 20, "--out", tmp_path / "out")
    assert not (tmp_path / "outside.csv").exists()
    assert len(dm.load_study(tmp_path / "out/model.toml").data()[0].table) == 40


@pytest.mark.slow
def test_a_second_run_of_a_command_compiles_nothing(stored, tmp_path):
    command = [
        sys.executable,
        "-m",
        "diffmix",
        "fit",
        stored / "model.toml",
        "--out",
        tmp_path / "fit",
        "--overwrite",
    ]
    kept = []
    for _ in range(2):
        subprocess.run(
            command, check=True, env=os.environ | {"DIFFMIX_CACHE": str(tmp_path / "cache")}
        )
        kept.append(sorted(path.name for path in (tmp_path / "cache" / "programs").iterdir()))
    assert kept[0] and kept[0] == kept[1]


@pytest.mark.slow
def test_both_demo_fits_converge_and_the_surveys_recover_the_truth(run, tmp_path):
    run("demo", "--out", tmp_path)
    truth, (alone, surveyed) = (
        dm.load_model(tmp_path / "demo.toml"),
        (dm.load_posterior(tmp_path / x) for x in ("incidence", "surveys")),
    )
    assert alone.converged and surveyed.converged
    assert (alone.identification.rank, surveyed.identification.rank) == (5, 9)
    status = alone.summary()["status"]
    assert (status["mixing.acceptance[general,core]"], status["r0"]) == (
        "only in combination",
        "determined",
    )
    for path in ("mixing.preference", "disease.transmission"):
        draws = surveyed[path]
        assert (
            abs(draws.mean(("chain", "draw")) - truth.get(path)) < 3 * draws.std(("chain", "draw"))
        ).all()


def test_a_model_of_the_gallery_is_copied_and_described(run, tmp_path):
    assert "resistance " in run("new", "--list")
    assert 'Did you mean "resistance"' in run(
        "new", tmp_path / "x", "--from", "resistence", status=2
    )
    run("new", tmp_path / "mine", "--from", "resistance")
    text = run("describe", tmp_path / "mine.toml", "--out", tmp_path / "methods")
    assert r"\frac{dR_i}{dt}" in text and "sqrt(within" in text
    latex = (tmp_path / "methods/description.tex").read_text()
    assert latex.count(r"\begin{") == latex.count(r"\end{") and r"high\_share" in latex
    assert (tmp_path / "methods/diagram.pdf").read_bytes().startswith(b"%PDF")
    assert "exists" in run(
        "describe", tmp_path / "mine.toml", "--out", tmp_path / "methods", status=2
    )
