"""The manual's code runs, its links lead somewhere, and it covers the API."""

import doctest
import inspect
import re
import tomllib
from pathlib import Path

import pytest

import diffmix as dm
from diffmix import gallery
from diffmix.cli.main import main
from docs.tools import guides

pytestmark = pytest.mark.computes

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *(p for folder in ("docs", "experiments", "inference") for p in (ROOT / folder).rglob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.filterwarnings("error::diffmix.DiffmixWarning")
@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("docs/mixing.md", "1.4315"),  # 0.2 / 0.25 × 3400 / 1900
        ("docs/inference.md", "-"),
    ],
)
def test_the_code_on_a_page_runs(page, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "page"})
    assert printed in capsys.readouterr().out


NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


@pytest.mark.filterwarnings("error::diffmix.DiffmixWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, marks=[] if x.stem in ("README", "read-data") else pytest.mark.slow)
        for x in guides.PAGES
    ],
    ids=lambda page: page.stem,
)
def test_a_guide_gives_the_outputs_and_the_pictures_that_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, found = page.read_text(), guides.run(page)
    assert NUMBER.sub("0", found).split() == NUMBER.sub("0", shown).split()
    if page.stem != "fit":  # Draws differ from one machine to another.
        numbers = [
            [float(x.replace(",", "")) for x in NUMBER.findall(text)] for text in (found, shown)
        ]
        assert numbers[0] == pytest.approx(numbers[1], rel=0.01)
    for picture in re.findall(r"\.\./pictures/([\w.]+)", shown):
        assert (tmp_path / picture).is_file()


VERBS = [name for name in dm.__all__ if inspect.isfunction(getattr(dm, name))]


def test_each_verb_explains_every_argument_and_has_an_example():
    for verb in (getattr(dm, name) for name in VERBS):
        explained = re.findall(r"^    \**(\w+): ", inspect.getdoc(verb), re.MULTILINE)
        assert explained == list(inspect.signature(verb).parameters), verb
        assert f"dm.{verb.__name__}(" in verb.__doc__.partition("Examples:")[2], verb


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning")
def test_the_examples_of_the_reference_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(gallery.text_of("sir_paper"))
    exec(blocks("docs/api.md", "python")[0], names := {})
    for name in VERBS:
        *steps, last = (
            x.source for x in doctest.DocTestParser().get_examples(getattr(dm, name).__doc__)
        )
        exec("".join(steps), own := dict(names))
        exec(last if re.match(r"\w+ = ", last) else f"result = {last}", own)
        assert name in ("check_mixing", "report") or own.get("result", own) is not None, name


def test_results_show_in_a_notebook_with_users_text_as_text(saved_fit):
    model = dm.Model(
        dm.Population(["<b>"], 1000), dm.SIR(0.5, 0.25), dm.ProportionateMixing(1), {"I": 5}
    )
    for result, words in [
        (model, "disease.recovery"),
        (dm.simulate(model, [0, 1]), "<td>995</td>"),
        (dm.evaluate(model, {"<b>": {"disease.recovery": 1}}, until=5), "Infections averted"),
        (saved_fit, "r_hat"),
    ]:
        page = result._repr_html_()
        assert words in page and "<table" in page and "<b>" not in page


def test_the_help_cuts_off_no_line(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    assert "...\n" not in capsys.readouterr().out.partition("Commands:")[2]


def test_the_model_file_references_sections_make_a_model(tmp_path):
    (tmp_path / "model.toml").write_text(
        "".join(blocks("docs/model-file.md", "toml"))
        + '[mixing]\nkind = "proportionate"\ncontacts = 1'
    )
    assert dm.load_model(tmp_path / "model.toml").disease.infected == ("A", "C")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in dm.__all__ if not re.search(rf"`{name}\b", reference)] == []
    pages = "".join(page.read_text() for page in (ROOT / "docs/python").iterdir())
    assert sorted(re.findall(r"::: diffmix.(\w+)", pages)) == sorted(dm.__all__)


def test_every_studys_model_file_opens_and_the_demo_is_the_recovery_study():
    studies = {
        path.parent.name: dm.load_study(path)
        for path in ROOT.glob("inference/*/model.toml")
        if path.parent.name != "mpox" or (ROOT / "data").is_dir()  # Its doses come from a file.
    }
    assert all(study.priors for study in studies.values())
    assert tomllib.loads(studies["recovery"].path.read_text()) == tomllib.loads(
        (ROOT / "diffmix/cli/demo.toml").read_text()
    )
