"""What threads share: compiled programs, the filters on warnings, and the garbage collector."""

import contextlib
import gc
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffmix as dm
from diffmix.core import compiled, executables
from diffmix.core.settings import collector_paused
from diffmix.core.workers import workers
from diffmix.sampling import diagnostics


def test_threads_that_meet_a_program_together_compile_it_once(empty_cache, monkeypatch):
    both, prepared, jit, made = threading.Barrier(2), executables.prepared, jax.jit, []

    def jit_once_both_are_here(*args, **options):
        with contextlib.suppress(threading.BrokenBarrierError):  # The other is rightly kept out.
            both.wait(0.5)
        return jit(*args, **options)

    monkeypatch.setattr(jax, "jit", jit_once_both_are_here)
    monkeypatch.setattr(executables, "prepared", lambda *args: made.append(1) or prepared(*args))
    doubled = compiled.compiled(lambda x: 2 * x)
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(list(pool.map(doubled, np.array([[1.0], [2.0]]))), [[2], [4]])
    assert len(made) == 1


def test_tasks_that_hush_warnings_out_of_turn_leave_the_filters_as_they_were():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings(action="ignore"):
            first_in.set()
            assert second_in.wait(60)
        first_out.set()

    def second():
        assert first_in.wait(60)
        with warnings.catch_warnings():
            second_in.set()
            assert first_out.wait(60)

    before = list(warnings.filters)
    with workers(None, 2) as team:
        list(team.results(enumerate([first, second])))
    assert warnings.filters == before


@pytest.mark.parametrize("check", [diagnostics.convergence, diagnostics.smoothed_weights])
def test_a_doubt_is_heard_while_draws_are_being_checked(check, monkeypatch):
    array_stats = diagnostics.array_stats()

    def as_from_another_thread():
        warnings.warn("a doubt", dm.DiffmixWarning, stacklevel=1)
        return array_stats

    monkeypatch.setattr(diagnostics, "array_stats", as_from_another_thread)
    draws = np.random.default_rng(0).normal(size=(1, 2, 200))
    with pytest.warns(dm.DiffmixWarning, match="a doubt"):
        check(draws if check is diagnostics.convergence else draws.ravel())


def test_the_collector_comes_back_when_a_pause_ends_just_as_another_begins(monkeypatch):
    with contextlib.ExitStack() as first:
        first.enter_context(collector_paused())
        monkeypatch.setattr(gc, "isenabled", lambda: first.close() or False)
        with collector_paused():
            monkeypatch.undo()
    is_on = gc.isenabled()
    gc.enable()
    assert is_on
