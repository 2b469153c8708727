"""Paths, consoles and settings of machines other than the one that the tests run on."""

import ast
import re
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from support import one_group

import diffmix as dm
from diffmix.cli.main import main
from diffmix.core import settings
from diffmix.files.copies import write_copy

AGES = dm.Model(
    dm.Population(strata={"sex": ["f"], "age": ["<25", "25/+", "50%"]}, size=100),
    dm.SIR(0.5, 0.25),
    dm.ProportionateMixing(1),
)


def test_a_store_has_only_names_that_windows_allows_and_opens_without_a_warning(tmp_path, recwarn):
    design = {"disease.transmission[*,*]": [0.25, 0.5], "disease.recovery[f:<25|25/+|50%]": [0.5]}
    dm.sweep(AGES, design, {"aux": "r0"}, out=tmp_path / "a.zarr", progress=False)
    names = [path.name for path in (tmp_path / "a.zarr").rglob("*")]
    assert not [x for x in names if re.search(r'[<>:"|?*]', x) or x == "aux"]
    found = dm.load_sweep(tmp_path / "a.zarr")
    assert found["aux"].dims == tuple(design)
    assert_allclose(found["aux"][:, 0], [0.5, 1])
    xarray.open_zarr(tmp_path / "a.zarr")
    assert not [x for x in recwarn if "onsolidated" in str(x.message)]


def test_a_tilde_is_the_home_folder_and_a_url_is_refused(tmp_path, monkeypatch, saved_fit):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("HOME", str(tmp_path))
    design = {"disease.recovery": [0.5]}
    dm.sweep(one_group(), design, out="~/a.zarr", progress=False)
    saved_fit.save("~/fit.nc")
    with pytest.raises(SystemExit):
        main(["new", "~/model"])
    assert (
        dm.load_sweep("~/a.zarr")["r0"] == 1
        and dm.load_posterior("~/fit.nc").converged is saved_fit.converged
    )
    assert dm.load_model("~/model.toml").groups == ("general", "core")
    for write in (saved_fit.save, lambda url: dm.sweep(one_group(), design, out=url)):
        with pytest.raises(dm.DiffmixError, match="is a URL"):
            write("s3://bucket/result")
    assert not list(Path.cwd().iterdir())


@pytest.mark.parametrize(
    "file", ["/data/x.csv", "D:x.csv", r"..\x.csv", r"\\host\share\x.csv", "~/x.csv"]
)
def test_a_copy_of_the_inputs_stays_inside_its_folder_by_any_systems_rules(file, tmp_path, stored):
    study = dm.load_study(stored / "model.toml", {"data.cases.file": file})
    data = [dm.Incidence(pd.DataFrame({"time": [0, 1], "value": [3, 5]}), name="cases")]
    copy = dm.load_study(write_copy(study, data, tmp_path, overwrite=False))
    assert PureWindowsPath(copy.document["data"]["cases"]["file"]).parts == ("cases.csv",)


def test_all_that_is_printed_fits_the_windows_code_page():
    """Figures, LaTeX and the readers' patterns go to no console."""
    package, found = Path(dm.__file__).parent, []
    for file in package.rglob("*.py"):
        if file.parent.name in ("reports", "tables") or file.name == "store.py":
            continue
        tree = ast.parse(file.read_text(encoding="utf-8"))
        docstrings = {id(x.value) for x in ast.walk(tree) if isinstance(x, ast.Expr)}
        texts = (
            x.value
            for x in ast.walk(tree)
            if isinstance(x, ast.Constant) and id(x) not in docstrings
        )
        found += [
            x
            for x in texts
            if isinstance(x, str) and x.encode("cp1252", "ignore").decode("cp1252") != x
        ]
    assert found == []


def test_xla_flags_may_name_a_file(tmp_path, monkeypatch):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "flags"))
    code = "import diffmix, jax; print(jax.device_count())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "3"
    monkeypatch.setenv("XLA_FLAGS", "no_such_file")
    settings.configure()
    assert settings.os.environ["XLA_FLAGS"] == "no_such_file"
