"""Progress and the time left, on standard error: a bar in a terminal, and lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], None]
_SECONDS_BETWEEN_LINES = 15


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


class _Lines:
    def __init__(self, title: str, total: float) -> None:
        self._title, self._total, self._done = title, total, 0.0
        self._began = self._printed = time.monotonic()
        self._lock = threading.Lock()

    def advance(self, amount: float) -> None:
        with self._lock:
            self._done += amount
            now, share = time.monotonic(), self._done / self._total
            if now - self._printed >= _SECONDS_BETWEEN_LINES and 0 < share < 1:
                left = _duration((now - self._began) * (1 - share) / share)
                print(f"{self._title}: {share:.0%}, about {left} left", file=sys.stderr)
                self._printed = now

    def finish(self) -> None:
        taken = _duration(time.monotonic() - self._began)
        print(f"{self._title}: done in {taken}", file=sys.stderr)


@contextmanager
def progress_bar(title: str, total: float, show: bool) -> Iterator[Advance]:
    """Yields the function that advances it, from any thread."""
    if not show:
        yield lambda _: None
    elif not sys.stderr.isatty() and "ipykernel" not in sys.modules:
        lines = _Lines(title, total)
        yield lines.advance
        lines.finish()
    else:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(file=sys.stderr), redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
