import importlib
import os
import signal
import subprocess
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose
from scipy.special import lambertw
from support import one_group, plain_sir, two_groups

import diffmix as dm
from diffmix.core import executables
from diffmix.core.compiled import forget_programs
from diffmix.sweeps import store, unroll
from diffmix.sweeps.workers import Worker

BETA, GAMMA = "disease.transmission", "disease.recovery"
GRID = {BETA: np.linspace(0.1, 2, 70), GAMMA: np.linspace(0.2, 0.4, 60)}
OUTPUTS = ["r0", "growth_rate", "infections", "peak_prevalence", "peak_time"]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
# Workers in this process would each take all of its memory for their own, and might pause for good.
THREADS_HERE = LOOPBACK | {"processes": False, "protocol": "tcp", "memory_limit": None}


def sweep(design=GRID, outputs=OUTPUTS, model=None, **options):
    return dm.sweep(
        model or one_group(), design, outputs, **{"until": 600, "progress": False} | options
    )


def test_outcomes_over_a_grid_have_their_closed_forms():
    found = sweep()
    r0 = found[BETA] / found[GAMMA]
    assert found["infections"].dims == (BETA, GAMMA, "group")
    assert_allclose(found["r0"], r0)
    assert_allclose(found["growth_rate"], found[BETA] - found[GAMMA], atol=1e-14)
    assert_allclose(
        found["infections"][..., 0], 0.99 + lambertw(-0.99 * r0 * np.exp(-r0)).real / r0, rtol=1e-5
    )
    assert_allclose(
        found["peak_prevalence"],
        np.where(0.99 * r0 > 1, 1 - (1 + np.log(0.99 * r0)) / r0, 0.01),
        rtol=1e-4,
    )
    times = np.linspace(0, 10, 10001)
    assert_allclose(
        found["peak_time"][-1, 0], times[plain_sir(2, 0.2, times)[:, 1].argmax()], atol=5e-3
    )
    assert len(dm.heat_map(found, "r0").axes[0].collections) == 2


@pytest.mark.slow
def test_bad_members_are_marked_and_spoil_no_neighbor():
    table = pd.DataFrame({BETA: np.full(600, 0.5), GAMMA: 0.25})
    table.loc[[3, 4, 300], GAMMA] = -1, np.nan, 1e9
    with pytest.warns(dm.DiffmixWarning, match="2 are invalid.*1 failed"):
        found = sweep(table)
    assert found["status"].to_series().pipe(lambda s: s[s > 0]).to_dict() == {3: 1, 4: 1, 300: 2}
    assert_allclose(
        found["infections"][:, 0], np.where(found["status"], np.nan, 0.790204), atol=1e-6
    )


@pytest.mark.slow
def test_trajectories_with_a_swept_change_and_a_users_function_match_simulate():
    model = two_groups(
        dm.ExponentialResponse(3), changes={"x": dm.Step("mixing.contacts", 3, factor=0.5)}
    )
    design = dm.LatinHypercube(
        {"changes.x.time": (0, 12), "mixing.preference[core,general]": (0, 1)}, 10
    )
    outputs = {"I": "I", "last": lambda run: run.partners[-1], "rest": "endemic"}
    found = sweep(design, outputs, model, until=None, times=[0, 4, 10])
    assert sorted((found["changes.x.time"] / 1.2).astype(int)) == list(range(10))
    for _, one in found.groupby("scenario"):
        member = model.replace({path: one[path].item() for path in design.ranges})
        run = dm.simulate(member, [0, 4, 10])
        assert_allclose(one["I"][0], run["I"], rtol=1e-6)
        assert_allclose(one["last"][0], run.partners[-1], rtol=1e-6)
        assert_allclose(one["rest"][0], dm.endemic_equilibrium(member).state, rtol=1e-8)


def test_the_unrolled_field_of_a_small_model_matches_the_reference_in_both_precisions():
    design = {"disease.transmission[general,core]": [0.1, 0.7]}
    for precision, error in (("float64", 1e-6), ("float32", 1e-4)):
        found = sweep(
            design, ["I"], two_groups(dm.ExponentialResponse(3)), until=10, precision=precision
        )
        assert found["I"].dtype == precision
        assert_allclose(found["I"][0, -1], [102.11019913, 136.70538731], rtol=error)


@pytest.mark.slow
def test_gradients_by_the_swept_paths():
    found = sweep(
        {BETA: [0.5], GAMMA: [0.25]}, ["gradient(r0)", "gradient(peak_prevalence)"], until=100
    )
    assert_allclose(found["gradient(r0)"][0, 0], [4, -8])
    assert_allclose(
        found["gradient(peak_prevalence)"][0, 0], np.log(1.98) / 4 * np.array([4, -8]), rtol=1e-3
    )


def test_posterior_draws_are_a_design(saved_fit):
    assert_allclose(
        sweep(saved_fit, ["r0"], saved_fit.model)["r0"], saved_fit["r0"].to_numpy().ravel()
    )


def test_an_interrupted_store_resumes_and_another_sweeps_is_refused(tmp_path, monkeypatch):
    write, written, path = store.Results.write, [], tmp_path / "sweep.zarr"

    def failing(self, block, values):
        written.append(block)
        if len(written) == 3:
            raise KeyboardInterrupt
        write(self, block, values)

    monkeypatch.setattr(store.Results, "write", failing)
    with pytest.raises(KeyboardInterrupt):
        sweep(out=path)
    with pytest.raises(dm.DiffmixError, match="unfinished"):
        dm.load_sweep(path)
    resumed = sweep(out=path)
    assert len(written) == len({block.first for block in written}) + 1  # One ran twice.
    xarray.testing.assert_equal(resumed, sweep())
    for other in ({"model": one_group(infected=0.02)}, {"design": GRID | {BETA: GRID[BETA] + 1}}):
        with pytest.raises(dm.DiffmixError, match="another model, design or outputs"):
            sweep(out=path, **other)
    with pytest.raises(dm.DiffmixError, match="not a sweep"):
        sweep(out=tmp_path, overwrite=True)
    zarr.open_group(path, mode="r+").attrs["diffmix_format"] = 99
    with pytest.raises(dm.DiffmixError, match="Upgrade diffmix"):
        dm.load_sweep(path)


def test_what_cannot_be_done_is_refused_at_once():
    axis = {"from": 0, "to": 1, "points": 10**6}
    with pytest.raises(dm.DiffmixError, match="which is the limit"):
        sweep({BETA: axis, GAMMA: axis})
    with pytest.raises(dm.DiffmixError, match="GB of memory"):
        sweep({BETA: axis, GAMMA: axis | {"points": 1000}})
    with pytest.raises(dm.DiffmixError, match='Did you mean "infections"'):
        sweep(outputs=["infectons"])


def test_sobol_indices_of_the_ishigami_function():
    def ishigami(model):
        x, y, z = (
            value - np.pi
            for value in (model.disease.transmission, model.disease.recovery, model.mixing.contacts)
        )
        return jnp.sin(x) * (1 + 0.1 * z**4) + 7 * jnp.sin(y) ** 2

    ranges = dict.fromkeys([BETA, GAMMA, "mixing.contacts"], (0, 2 * np.pi))
    found = dm.sobol_indices(one_group(), ranges, ishigami, progress=False)
    for name, known in (("first_order", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        assert_allclose(found[name], known, atol=0.02)
        assert (found[f"{name}_low"] <= known).all() and (found[f"{name}_high"] >= known).all()


SCRIPT = """
import sys, jax, numpy as np, diffmix as dm
from diffmix.sweeps import workers
jax.config.update("jax_num_cpu_devices", 3)
used, run = set(), workers.Compiled.__call__
def spy(self, *args):
    found = run(self, *args)
    if not isinstance(leaf := jax.tree.leaves(found)[0], jax.core.Tracer):
        used.update(leaf.devices())
    return found
workers.Compiled.__call__ = spy
model = dm.Model(dm.Population(["a"], 1), dm.SIR(0.5, 0.25), dm.ProportionateMixing(1))
found = dm.sweep(model, dm.Sobol({"disease.transmission": (0, 1)}, 1_000_000), out=sys.argv[1], progress=False)
print(len(used))
"""


@pytest.mark.slow
def test_a_sweep_over_several_devices_survives_a_kill(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "sweep.zarr")]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not list(tmp_path.glob("sweep.zarr/status/c/[0-9]")):
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert subprocess.run(command, capture_output=True, text=True).stdout.split() == ["3"]
    found = dm.load_sweep(tmp_path)
    assert_allclose(found["r0"], 4 * found[BETA])
    assert np.unique(found[BETA]).size == 1_000_000


@pytest.mark.slow
@pytest.mark.computes  # Like the workers, so that results agree to the bit.
def test_a_dask_cluster_gives_the_same_though_a_worker_is_killed(monkeypatch):
    from distributed import LocalCluster

    forget_programs()  # Other tests have compiled this sweep without optimizing it.
    write = store.Results.write
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]

        def killing(self, block, values):
            if workers[0].poll() is None:
                os.kill(workers[0].pid, signal.SIGKILL)
            write(self, block, values)

        try:
            cluster.wait_for_workers(2, timeout=60)
            monkeypatch.setattr(store.Results, "write", killing)
            found = sweep(scheduler=cluster.scheduler_address)
            assert workers[0].wait(5) == -signal.SIGKILL
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    xarray.testing.assert_equal(found, sweep())


@pytest.mark.slow
def test_sixteen_workers_all_get_work_though_fifteen_join_late_and_calibrate_uses_them(monkeypatch):
    from distributed import Client, LocalCluster

    write, solve, blocks = store.Results.write, Worker.__call__, []
    busy, all_busy = set(), threading.Event()

    def slowly(self, *args):
        """Real blocks take a while. These are so quick that Dask might have no need of everyone."""
        if blocks:
            busy.add(threading.get_ident())
            if len(busy) >= 16:
                all_busy.set()
            assert all_busy.wait(60), f"only {len(busy)} workers had work at once"
        return solve(self, *args)

    monkeypatch.setattr(Worker, "__call__", slowly)
    with LocalCluster(n_workers=1, threads_per_worker=1, **THREADS_HERE) as cluster:

        def growing(self, block, values):
            if not blocks:
                cluster.scale(16)
                cluster.wait_for_workers(16, timeout=60)
            blocks.append(block)
            write(self, block, values)

        monkeypatch.setattr(store.Results, "write", growing)
        design = dm.Sobol({BETA: (0.1, 1)}, 2**15)
        found = sweep(design, ["r0", "infections"], scheduler=cluster.scheduler_address)
        with Client(cluster) as client:
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(blocks) >= 500 and len(done) == 16 and min(done.values()) > 0
        assert_allclose(found["r0"], 4 * found[BETA])
        given = one_group(size=1e4, infected=20), {BETA: "LogNormal(-0.7, 0.2)"}, dm.Incidence()
        options = {"until": 5, "datasets": 10, "draws": 50, "progress": False}
        there = dm.calibrate(*given, scheduler=cluster.scheduler_address, **options)
    pd.testing.assert_frame_equal(there.ranks, dm.calibrate(*given, **options).ranks)


def test_a_dask_worker_traces_a_users_function_once_for_all_its_blocks(monkeypatch):
    from distributed import LocalCluster

    prepared, programs = executables.prepared, []
    monkeypatch.setattr(executables, "prepared", lambda *x: programs.append(1) or prepared(*x))
    design, outputs = dm.Sobol({BETA: (0.1, 1)}, 512), {"twice": lambda model: 2 * model.get(BETA)}
    with LocalCluster(n_workers=1, threads_per_worker=2, **THREADS_HERE) as cluster:
        there = {"scheduler": cluster.scheduler_address, "progress": False}
        found = dm.sweep(one_group(), design, outputs, **there)
    assert_allclose(found["twice"].squeeze(), 2 * found[BETA])
    assert len(programs) == 1


def test_code_that_cannot_reach_a_dask_worker_is_named():
    from distributed import LocalCluster

    class Absent:
        def __reduce__(self):
            return importlib.import_module, ("no_such_rules",)

    with LocalCluster(n_workers=1, **THREADS_HERE) as cluster:
        for held, message in (
            (threading.Lock(), "cannot be sent.*lock"),
            (Absent(), "lacks.*no_such"),
        ):
            outputs = {"own": lambda model, held=held: model.get(BETA)}
            with pytest.raises(dm.DiffmixError, match=message):
                dm.sweep(one_group(), {BETA: [0.5]}, outputs, scheduler=cluster.scheduler_address)


def test_a_sweep_does_without_unrolling_if_jax_changes(monkeypatch, empty_cache):
    monkeypatch.setattr(unroll, "_evaluate", None)
    found = sweep({GAMMA: [0.25]}, {"unrolled_not": "infections"})
    assert_allclose(found["unrolled_not"], 0.790204, atol=1e-6)
