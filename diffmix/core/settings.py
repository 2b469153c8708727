"""The process-wide settings that diffmix needs. A user's own choice always wins."""

import gc
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def configure() -> None:
    """Ask for float64 and for fast small loops, without importing JAX."""
    if "JAX_ENABLE_X64" not in os.environ:
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    flags = os.environ.get("XLA_FLAGS", "")
    if flags.strip() and not flags.lstrip().startswith("--"):  # It names a file of flags.
        try:
            flags = " ".join(Path(flags).read_text(encoding="utf-8").split())
        except (OSError, ValueError):
            return  # XLA will say what is wrong.
    if "xla_backend_extra_options" not in flags:
        # XLA then compiles a solver's loop as one function instead of one call per operation.
        option = f"--xla_backend_extra_options={_LOOP_OPTION}=10000000"
        os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()


@contextmanager
def ready_for_threads() -> Iterator[None]:
    """Goes around work that gives each core a thread of its own.

    BLAS's threads would then only wait on each other. And threads that each hush warnings for a
    moment, as libraries do, can put back one another's filters, and leave all warnings off for good.
    """
    import scipy.linalg  # noqa: F401  JAX calls this library's LAPACK, so it must be loaded.
    import threadpoolctl

    with threadpoolctl.threadpool_limits(1, "blas"), warnings.catch_warnings():
        yield


@contextmanager
def collector_paused() -> Iterator[None]:
    """Importing and tracing make many objects that last, so looking for garbage only slows them."""
    if not gc.isenabled():  # Whoever paused it, perhaps in another thread, will resume it.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
