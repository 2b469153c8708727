"""The manual's code runs, its links lead somewhere, and it covers the API."""

import re
import tomllib
from pathlib import Path

import pytest

import diffmix as dm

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
        ("README.md", "5.562"),
        pytest.param("docs/tutorial.md", "only 3 combinations of the 5", marks=pytest.mark.slow),
        ("docs/mixing.md", "1.4315"),  # 0.2 / 0.25 × 3400 / 1900
        ("docs/inference.md", "-"),
    ],
)
def test_the_code_on_a_page_runs(page, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "page"})
    assert printed in capsys.readouterr().out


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
