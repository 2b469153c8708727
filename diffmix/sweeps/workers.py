"""Where chunks run: on this machine's cores or GPUs, or on a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from ..core.errors import DiffmixError, listing, one_of
from ..core.settings import cores, one_blas_thread
from .designs import Values
from .outputs import Job, run_chunks


def find_devices(device: str | None) -> list[Any]:
    if device is None:
        return jax.local_devices()
    try:
        return jax.local_devices(backend=one_of("device", device, ["cpu", "gpu"]))
    except RuntimeError:
        raise DiffmixError(
            f'device is "{device}", but JAX sees only {listing(jax.local_devices())}. For an '
            "NVIDIA GPU, install diffmix with its cuda extra."
        ) from None


@dataclass(frozen=True)
class Worker:
    job: Job
    chunk: int  # scenarios that share their steps
    chunks: int  # in one call
    device: str | None
    float64: bool

    def __call__(self, values: tuple[np.ndarray, ...], turn: int = 0) -> Values:
        """Outputs and "status" of some scenarios. Devices take blocks in turn."""
        devices = find_devices(self.device)
        with jax.enable_x64(self.float64), jax.default_device(devices[turn % len(devices)]):
            results, unsolved = self._run(values, np.arange(len(values[0])), self.chunk)
            # A chunk fails as one, so split it until those at fault are alone.
            size = self.chunk
            while unsolved.size and size > 1:
                size = max(1, size // 8)
                again, still = self._run(values, unsolved, size)
                for name, found in again.items():
                    results[name][unsolved] = found
                unsolved = still
        return results

    def _run(self, values: Any, members: np.ndarray, size: int) -> tuple[Values, np.ndarray]:
        """Run members `size` to a chunk. Returns their results, and those whose chunk failed."""
        starts = np.arange(0, members.size, size)
        slots = members[
            np.minimum(starts[:, None] + np.arange(self.chunk) % size, members.size - 1)
        ]
        parts = []
        for first in range(0, len(slots), self.chunks):
            rows = slots[first : first + self.chunks]
            padded = np.resize(rows, (self.chunks, self.chunk))
            found = run_chunks(self.job, tuple(x[padded] for x in values), np.asarray(len(rows)))
            outputs, status, solved = jax.tree.map(
                itemgetter(slice(len(rows))), jax.device_get(found)
            )
            solved = np.broadcast_to(solved[:, None], status.shape)
            parts.append({**outputs, "status": status, "": solved})
        results = {
            name: np.concatenate([part[name][:, :size] for part in parts]).reshape(
                -1, *x.shape[2:]
            )[: members.size]
            for name, x in parts[0].items()
        }
        return results, members[~results.pop("")]


@contextmanager
def executor(scheduler: Any, device: str | None) -> Iterator[tuple[Executor, int]]:
    """An executor, and how many blocks to keep under way."""
    if scheduler is None:
        devices = find_devices(device)
        threads = max(len(devices), cores() if devices[0].platform == "cpu" else 1)
        with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
            yield pool, 2 * threads
        return
    try:
        import distributed
    except ImportError:
        raise DiffmixError(
            "a scheduler needs Dask: install diffmix with its cluster extra."
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise DiffmixError(f"cannot reach the scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise DiffmixError(
                f"the scheduler has no workers. Start one: dask worker {scheduler}"
            ) from None
        yield client.get_executor(pure=False), 2 * sum(client.nthreads().values())
