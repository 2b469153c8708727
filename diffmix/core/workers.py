"""Tasks spread over this machine's threads, or over a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from .errors import DiffmixError
from .settings import ready_for_threads

Label = TypeVar("Label")
Result = TypeVar("Result")
_SECONDS_BETWEEN_COUNTS = 1.0


class Workers(NamedTuple):
    executor: Executor
    threads: Callable[[], int]  # how many they have, which on a cluster may grow at any time
    is_cluster: bool

    def shared(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Whatever holds a model goes through this, before tasks call it."""
        if not self.is_cluster:
            return function
        from .packing import packed  # It needs the cluster extra.

        return packed(function)

    def results(
        self, tasks: Iterable[tuple[Label, Callable[[], Result]]]
    ) -> Iterator[tuple[Label, Result]]:
        """Each task's result as it comes. Two are kept under way for each thread there is."""
        waiting, pending = iter(tasks), dict[Future[Result], Label]()
        try:
            while True:
                capacity = 2 * max(self.threads(), 1)
                while len(pending) < capacity and (task := next(waiting, None)) is not None:
                    label, work = task
                    pending[self.executor.submit(work)] = label
                if not pending:
                    return
                for done in wait(pending, _SECONDS_BETWEEN_COUNTS, FIRST_COMPLETED).done:
                    yield pending.pop(done), done.result()
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def workers(scheduler: str | None, threads: int) -> Iterator[Workers]:
    """Those of a Dask scheduler; or with none, so many threads here."""
    if scheduler is None:
        with ready_for_threads(), ThreadPoolExecutor(threads) as pool:
            yield Workers(pool, lambda: threads, is_cluster=False)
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
    with client, ready_for_threads():  # A local cluster's workers may be threads of this process.
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise DiffmixError(
                f"the scheduler has no workers. Start one: dask worker {scheduler}"
            ) from None
        executor = client.get_executor(pure=False)
        yield Workers(executor, lambda: sum(client.nthreads().values()), is_cluster=True)
