"""`fit`: from a model, priors and data to a `Posterior`."""

import datetime
import sys
import warnings

import numpy as np

from ..core.devices import on_its_device
from ..core.errors import DiffmixError, DiffmixWarning
from ..core.output import PathLike, as_path
from ..core.records import fingerprint
from ..core.settings import ready_for_threads
from ..model import documents as model_documents
from ..model.model import Model
from ..observations import documents as data_documents
from ..observations.base import Data
from ..priors.statements import Priors, describe
from ..sampling.checkpoint import Checkpoint
from ..simulation.accuracy import Accuracy
from ..tables.calendar import Calendar
from .assembly import assemble
from .density import Problem, require_reachable_r0
from .posterior import Posterior
from .sampling_run import SamplingRun, Settings


@on_its_device
def fit(
    model: Model,
    priors: Priors,
    data: Data,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 400,
    method: str = "nuts",
    calendar: Calendar | None = None,
    target_accept: float = 0.9,
    solver: str = "auto",
    checkpoint: PathLike | None = None,
    progress: bool = True,
    device: str = "cpu",
) -> Posterior:
    """Estimate everything that has a prior. A doubtful fit gives a `DiffmixWarning`.

    Args:
        model: a `Model`.
        priors: by path: text such as "Beta(2, 3)", or a NumPyro distribution.
        data: an observation, a list of them, or a dict by name.
        seed: the same seed gives the same result.
        chains: how many; R-hat needs two.
        draws: kept from each chain.
        warmup: the most transitions of each chain that go to tuning.
        method: "nuts", or the faster and approximate "laplace" or "variational".
        calendar: the time unit and the start, where the data have dates.
        target_accept: nearer to 1 takes shorter steps, with fewer divergences.
        solver: "auto" takes even steps, checks them against diffrax at posterior draws, and refines
            them or turns to diffrax if they fall short. Any solver of `simulate` may be named
            instead.
        checkpoint: a file, with which the same call resumes an interrupted fit. It goes once the
            fit is done.
        progress: whether to show progress on standard error.
        device: "cpu", or "gpu" to advance all chains together on one.

    Examples:
        >>> posterior = dm.fit(model, priors, data)
        >>> posterior.summary()
    """
    settings = Settings(method, seed, chains, draws, warmup, target_accept, solver)
    problem = Problem.of(model, priors, data, calendar)
    density = problem.density(Accuracy())
    if not any(np.asarray(x.rows.observed).any() for x in density.given.data.values()):
        raise DiffmixError("every value in the data is missing, so there is nothing to fit.")
    require_reachable_r0(density)
    start = problem.calendar.start
    record = {
        "model": model_documents.to_document(problem.model),
        "priors": {name: describe(prior) for name, prior in priors.items()},
        "data": {x.name: data_documents.to_document(x) for x in problem.data},
        "calendar": {
            "unit": problem.calendar.unit,
            "start": start.isoformat() if isinstance(start, datetime.date) else start,
        },
    }
    saved = Checkpoint(checkpoint, fingerprint((record, settings), density))
    if progress:
        for line in (f"{x.name}: {note}" for x in problem.data for note in x.notes):
            print(line, file=sys.stderr)
        print("Compiling ...", file=sys.stderr)
    with ready_for_threads():
        try:
            sampled = SamplingRun(problem, settings, saved, progress).draws()
        finally:
            saved.save()
        posterior = assemble(problem, sampled, settings, record, progress)
    if checkpoint is not None:
        as_path(checkpoint).unlink(missing_ok=True)
    if posterior.problems:
        message = " ".join([posterior.verdict, *posterior.problems])
        warnings.warn(message, DiffmixWarning, stacklevel=3)
    return posterior
