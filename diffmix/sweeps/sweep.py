"""`sweep`: outcomes over many scenarios."""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray

from ..analysis.scaling import SCALE, scalable
from ..core import devices
from ..core.errors import DiffmixError, DiffmixWarning, finite, one_of, whole
from ..core.links import links_in
from ..core.output import PathLike
from ..core.paths import axes_of
from ..core.progress import Advance, progress_bar
from ..core.records import fingerprint, versions
from ..core.settings import cores
from ..core.types import Times
from ..core.workers import Workers, workers
from ..model.checks import require_used
from ..model.documents import to_document
from ..model.model import Model, require_model
from ..simulation.accuracy import Accuracy
from ..simulation.simulate import as_times, warn_about_start
from .designs import Design, Values, as_design
from .outputs import FAILED, INVALID, TOTALS, Job, What, read_outputs
from .store import NOT_RUN, Block, Layout, Results, Variable, block_shape, blocks
from .workers import Worker, chunk_on_a_cpu

_MAX_IN_MEMORY = 2**31
_BLOCK_NUMBERS = 2**21


def sweep(
    model: Model,
    design: Any,  # A posterior serves as one, and this layer does not know its class.
    outputs: object = ("r0",),
    *,
    until: float | None = None,
    times: Times | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    rtol: float = 1e-7,
    max_steps: int = 4096,
    device: str | None = None,
    precision: str = "float64",
    chunk: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> xarray.Dataset:
    """Evaluate `outputs` for every scenario of a design.

    `status` is 1 for an invalid scenario and 2 for a failed one; their outputs are NaN.

    Args:
        model: a `Model`.
        design: a grid {path: values}, a `Sobol`, a `LatinHypercube`, a table with a column for each
            path, or a posterior.
        outputs: "r0", "growth_rate", "endemic", "endemic_prevalence"; with `until` or `times`,
            "infections", "peak_prevalence", "peak_time", and any compartment, flow or output over
            time; "gradient(name)" of those by each swept path; and functions, of the run if there
            are times and of the model if not.
        until: the end of each run.
        times: those of the trajectories.
        out: a Zarr store to stream to. The same call resumes it.
        overwrite: whether to replace what is there.
        rtol: the solver's relative tolerance.
        max_steps: the most steps that a solve may take.
        device: "cpu" or "gpu"; by default the kind that JAX prefers.
        precision: "float64" or "float32".
        chunk: how many scenarios to solve at once; by default it suits the device.
        scheduler: the address of a Dask scheduler, to run on its workers.
        progress: whether to show progress on standard error.

    Examples:
        >>> dm.sweep(model, {"disease.recovery": [0.1, 0.2, 0.4]}, ["r0", "infections"], until=50)
    """
    require_model(model)
    float64 = one_of("precision", precision, ["float64", "float32"]) == "float64"
    fitted = None
    if hasattr(design, "fitted_arrays"):
        fitted = design.model if design.record["model"] else model
        if design.calendar.start is not None:
            model = model.starting_at(design.calendar.origin)
    design = as_design(design)
    first = design.between(0, 1)
    model = _opened(model, list(first), fitted)
    job = _job(
        model, first, read_outputs(outputs, model), until, times, Accuracy("tsit5", rtol, max_steps)
    )
    on_gpu = (
        device == "gpu" if scheduler else devices.is_accelerator(devices.find_devices(device)[0])
    )
    threads = 1 if scheduler else len(devices.find_devices(device))
    threads = threads if on_gpu else max(threads, cores())
    # Blocks for everyone who may work on it. On a cluster, hundreds of cores may yet join.
    if on_gpu:
        blocks_wanted, least = 64 if scheduler else threads, 2**13
    else:
        blocks_wanted, least = 1024 if scheduler else 4 * threads, chunk_on_a_cpu(job)
    layout = _layout(job, design, first, precision)
    if out is None and 8 * layout.numbers * design.count > _MAX_IN_MEMORY:
        raise DiffmixError(
            f"the results would take {8e-9 * layout.numbers * design.count:,.1f} GB of memory. "
            "Give out, a store to stream them to."
        )
    most = min(2**20 if on_gpu else 2**16, _BLOCK_NUMBERS * (8 if on_gpu else 1) // layout.numbers)
    size = max(1, min(most, least * math.ceil(design.count / blocks_wanted / least)))
    results = Results(layout, block_shape(tuple(design.sizes.values()), size), out, overwrite)
    chunk = None if chunk is None else whole("chunk", chunk, 1, 2**20)
    worker = Worker(job, math.prod(results.block), layout.numbers, chunk, device, float64)
    with (
        workers(scheduler, threads) as team,
        progress_bar("Sweeping", design.count, progress) as advance,
    ):
        counts = _fill(results, design, worker, team, advance)
    if counts[INVALID] or counts[FAILED]:
        message = (
            f"Of {design.count:,} scenarios, {counts[INVALID]:,} are invalid (status 1) and "
            f"{counts[FAILED]:,} failed (status 2); they hold NaN."
        )
        warnings.warn(message, DiffmixWarning, stacklevel=2)
    return results.finished({"invalid": int(counts[INVALID]), "failed": int(counts[FAILED])})


def _fill(
    results: Results, design: Design, worker: Worker, team: Workers, advance: Advance
) -> np.ndarray:
    """Run the blocks that are not yet stored. Returns how many scenarios have each status."""
    counts, every = np.zeros(3, int), tuple(design.sizes.values())
    work = team.shared(worker)

    def tally(status: np.ndarray) -> None:
        counts[:] += np.bincount(status, minlength=3)
        advance(status.size)

    def tasks() -> Iterator[tuple[tuple[Block, Values], Callable[[], Values]]]:
        for turn, block in enumerate(blocks(every, results.block)):
            status = results.read("status", block)
            if np.any(status == NOT_RUN):
                values = design.between(block.first, block.last)
                yield (block, values), partial(work, tuple(values.values()), turn)
            else:
                tally(status)

    # A few stored scenarios run again, to show a change in the user's code: no fingerprint sees it.
    finished = (
        x for x in blocks(every, results.block) if not np.any(results.read("status", x) == NOT_RUN)
    )
    if results.resumes and (block := next(finished, None)) is not None:
        some = design.between(block.first, min(block.last, block.first + 32))
        for name, x in team.executor.submit(work, tuple(some.values())).result().items():
            if not np.allclose(x, results.read(name, block)[: len(x)], 1e-4, 1e-12, True):
                raise results.mismatch()
    for (block, values), found in team.results(tasks()):
        results.write(block, values | found)
        tally(found["status"])
    return counts


def _opened(model: Model, paths: list[str], fitted: Model | None) -> Model:
    """Ready for the design's paths. A fit holds whole arrays, though it may have set only a part."""
    if (
        fitted is None
    ):  # A fit may also hold numbers that only its data read, and that is no mistake.
        model = model.opened(paths)
        require_used(model, paths)
        return model
    if SCALE in paths:
        model = scalable(model).model
    partly = {".".join(x.steps): x.link.layers for x in links_in(fitted) if x.link.layers}
    entries = [f"{p}[{x.selector}]" for p in paths for x in partly.get(p, ()) if not x.written]
    return model.opened([path for path in paths if path not in partly] + entries)


def _job(
    model: Model,
    first: Values,
    outputs: dict[str, What],
    until: float | None,
    times: Times | None,
    accuracy: Accuracy,
) -> Job:
    targets = tuple(model.target(path) for path in first)
    for i, target in enumerate(targets):
        for other in targets[:i]:
            if other.overlaps(target):
                raise DiffmixError(
                    f'"{other.path}" and "{target.path}" set the same number. Keep one.'
                )
    if until is not None and times is not None:
        raise DiffmixError("give until or times, not both.")
    named = [str(what) for what in outputs.values()]
    if any(name.startswith("gradient(") for name in named) and any(
        x.ndim > 1 for x in first.values()
    ):
        raise DiffmixError("a gradient needs a design whose paths each take one number.")
    if "gradient(peak_prevalence)" in named and any(
        t.steps[-1] in ("time", "duration") for t in targets
    ):
        raise DiffmixError(
            "the peak may lie at a change, so it has no gradient by that change's time."
        )
    if until is not None:
        brief = all(name.removeprefix("gradient(").removesuffix(")") in TOTALS for name in named)
        times = np.linspace(model.origin, finite("until", until, model.origin), 2 if brief else 101)
    if times is not None:
        times = np.asarray(as_times(times, model))
        warn_about_start(model, times[0])
    # NumPy's arrays go to whichever device, precision or machine runs the job.
    job = Job(
        jax.device_get(model), times, targets, tuple(outputs.items()), accuracy, times is not None
    )
    if job.needs_run and times is None:
        raise DiffmixError("these outputs need a run: give until or times.")
    return job


def _layout(job: Job, design: Design, first: Values, precision: str) -> Layout:
    model = job.model
    shapes = job.shapes(tuple(x[0] for x in first.values()))
    variables = {
        name: Variable(job.dims(name, shapes[name]), shapes[name], precision)
        for name, _ in job.outputs
    }
    for target, (path, value) in zip(job.targets, first.items(), strict=True):
        if path not in design.axes:
            axes = axes_of(value.shape[1:], target.domain, model.labels)
            variables[path] = Variable(
                tuple(a if a in ("group", "partner") else f"{path}_{a}" for a in axes),
                value.shape[1:],
                "float64",
            )
    variables["status"] = Variable((), (), "int8")
    labels = {
        "group": list(model.groups),
        "partner": list(model.groups),
        "compartment": list(model.disease.compartments),
        "path": list(first),
        "time": job.times,
        "interval": None if job.times is None else job.times[:-1],
    }
    used = {dim for dims, _, _ in variables.values() for dim in dims}
    document = json.dumps(to_document(model))
    asked = [(name, what if isinstance(what, str) else None) for name, what in job.outputs]
    identity = (document, model.groups, design.sizes, list(first), asked, job.accuracy, precision)
    return Layout(
        design.sizes,
        variables,
        design.axes | {dim: values for dim, values in labels.items() if dim in used},
        {
            "fingerprint": fingerprint(identity, (job, design.identity)),
            "model": document,
            "versions": json.dumps(versions()),
        },
    )
