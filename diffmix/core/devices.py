"""Which processor does the work: the CPU, unless a GPU is asked for."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax

from .errors import DiffmixError, listing, one_of

Device: TypeAlias = Any  # JAX's own class has no public type
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def find_devices(device: str | None) -> list[Device]:
    """Those of a kind; for None, of the kind that JAX prefers."""
    if device is None:
        return jax.local_devices()
    try:
        return jax.local_devices(backend=one_of("device", device, ["cpu", "gpu"]))
    except RuntimeError:
        raise DiffmixError(
            f'device is "{device}", but JAX sees only {listing(jax.local_devices())}. For an '
            "NVIDIA GPU, install diffmix with its cuda extra."
        ) from None


def current() -> Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def is_accelerator(device: Device) -> bool:
    return bool(device.platform != "cpu")


def free_memory(device: Device) -> int | None:
    """In bytes, if the device says."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


@contextmanager
def using(device: Device) -> Iterator[None]:
    """For this thread. Recent GPUs would keep only three digits in a product of float32 matrices."""
    exact = "highest" if is_accelerator(device) else jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_device(device), jax.default_matmul_precision(exact):
        yield


def on_its_device(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a verb on the CPU, or where its keyword `device` says.

    Left to itself, JAX would take any GPU, and that waits for the host at each turn of a loop.
    """

    @functools.wraps(verb)
    def placed(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with using(find_devices(str(options.get("device") or "cpu"))[0]):
            return verb(*args, **options)

    return placed
