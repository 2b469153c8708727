"""The cache of compiled programs: quick, bounded, healing, and never stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import one_group

import diffmix as dm
from diffmix.core import cache, executables
from diffmix.core.compiled import forget_programs


@pytest.fixture
def folder(empty_cache):
    return empty_cache / "programs"


@pytest.fixture
def work(monkeypatch):
    """What was traced and compiled."""
    done, prepared, compile_ = [], executables.prepared, executables._compile

    def noting(name, function):
        return lambda *args: done.append(name) or function(*args)

    monkeypatch.setattr(executables, "_compile", noting("compile", compile_))
    monkeypatch.setattr(
        executables, "prepared", lambda key, lower: prepared(key, noting("trace", lower))
    )
    return done


def r0_in_a_fresh_start(beta):
    forget_programs()
    return dm.r0(one_group(dm.SIR(beta, 0.25)))


def test_a_second_start_with_other_numbers_neither_traces_nor_compiles(folder, work):
    assert_allclose([r0_in_a_fresh_start(0.5), r0_in_a_fresh_start(0.75)], [2, 3])
    assert work == ["trace", "compile"]


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[::-1]])
def test_a_damaged_entry_is_made_anew_in_silence(folder, work, damage, recwarn):
    r0_in_a_fresh_start(0.5)
    for file in folder.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert_allclose([r0_in_a_fresh_start(0.5), r0_in_a_fresh_start(1)], [2, 4])
    assert work == ["trace", "compile"] * 2 and not recwarn


def test_past_its_size_the_entries_used_least_recently_go(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "c", "d"]


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    assert_allclose(r0_in_a_fresh_start(0.5), 2)
    assert not list(folder.iterdir())


def test_no_home_folder_costs_only_time(monkeypatch, tmp_path):
    for name in ("DIFFMIX_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # as with no home
    monkeypatch.chdir(tmp_path)
    assert_allclose(r0_in_a_fresh_start(0.5), 2)
    assert not list(tmp_path.iterdir())


def test_a_new_version_of_a_library_is_another_key(folder, work, monkeypatch):
    r0_in_a_fresh_start(0.5)
    monkeypatch.setattr(executables, "_machine", lambda: "a later JAX")
    r0_in_a_fresh_start(0.5)
    assert work == ["trace", "compile"] * 2


RULE = """
import equinox as eqx, jax, jax.numpy as jnp
class Own(eqx.Module):
    a: jax.Array
    b: jax.Array
    def pair_rate(self, census):
        return jnp.ones((1, 1)) * {}
"""


def test_an_edit_to_a_users_own_rule_is_seen(folder, monkeypatch):
    found, module = [], type(sys)("own_rule")
    monkeypatch.setitem(sys.modules, "own_rule", module)
    for body in ("self.a", "self.b", "2 * self.b"):  # The first two differ only in what they read.
        exec(RULE.format(body), vars(module))
        forget_programs()
        rule = module.Own(np.array(1.0), np.array(3.0))
        found.append(dm.r0(dm.Model(dm.Population(["a"], 1), dm.SIR(0.5, 0.25), rule)))
    assert_allclose(found, [2, 6, 12])


PROGRAM = """
import sys, diffmix as dm
model = dm.Model(dm.Population(["a"], 1), dm.SIR(0.5, 0.25), dm.ProportionateMixing(1), {"I": 0.1})
print(dm.r0(model), dm.type_reproduction_number(model, "a"))
"""


@pytest.mark.slow
def test_an_upgrade_of_diffmix_is_seen_and_a_new_process_can_load_what_calls_lapack(tmp_path):
    shutil.copytree(Path(dm.__file__).parent, tmp_path / "diffmix")
    environment = os.environ | {"DIFFMIX_CACHE": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}

    def run():
        command = [sys.executable, "-c", PROGRAM]
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        return [float(x) for x in printed.split()]

    assert_allclose([run(), run()], 2)
    rule = tmp_path / "diffmix" / "mixing" / "selective.py"
    rule.write_text(
        rule.read_text().replace("return c * ratio(weighted", "return 3 * c * ratio(weighted")
    )
    assert_allclose(run(), 6)
