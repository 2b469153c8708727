"""From a jitted function to machine code, by way of the cache where that is safe.

An executable is filed under the text of its program, so it cannot be stale. Getting that text takes
tracing, which is slow, so a shortcut is filed too: from the function and the structure of its
arguments to the executable. A shortcut is made only if no code but diffmix's own and its
libraries' can be in the program, and its key holds the source of the one and the others' versions.
"""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from . import cache

_LIBRARIES = "jax jaxlib equinox diffrax optimistix lineax numpyro optax numpy scipy".split()  # noqa: SIM905
_KNOWN_CODE = {"diffmix", "builtins", "copyreg", *_LIBRARIES}
# Options of XLA, each used only where XLA knows it and the user has not set it.
_OPTIONS: dict[str, Any] = {
    # Its older code generators compile in half the time, and run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # It otherwise leaves half of the widest vector units idle.
    "xla_cpu_prefer_vector_width": 512,
}


class _Shortcut(NamedTuple):
    executable: str  # its key
    inputs: PyTreeDef
    outputs: PyTreeDef
    needs_lapack: bool


class _KnownCodeOnly(pickle.Pickler):
    """A pickle names classes and functions, and would not show an edit to one of the user's."""

    def reducer_override(self, thing: object) -> types.NotImplementedType:
        is_code = isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(thing.__module__).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{thing} is the user's own")
        return NotImplemented


def _source() -> bytes:
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


_SOURCE_AT_IMPORT = _source()


@functools.cache
def _machine() -> str:
    """The libraries and the processor. Machines of several kinds may share a home folder."""
    try:
        facts = Path("/proc/cpuinfo").read_text()
        processor = re.findall(r"^(?:flags|Features|model name)\s*:.*", facts, re.MULTILINE)[:2]
    except OSError:
        processor = []
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return repr((sys.version, versions, platform.machine(), processor or platform.node()))


def _key(content: bytes) -> str:
    # Most of JAX's settings come with its import. The others only steer its GPU kernels.
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if not _is_of_kernels(k))
    around = repr((_machine(), settings, _OPTIONS, os.environ.get("XLA_FLAGS")))
    return hashlib.sha256(around.encode() + content).hexdigest()


def _is_of_kernels(setting: str) -> bool:
    return "pallas" in setting or "mosaic" in setting


def _shortcut_key(identity: object) -> str | None:
    pickler = _KnownCodeOnly(buffer := io.BytesIO())
    pickler.fast = True  # Equal values then give equal bytes, whichever of them are one object.
    try:
        pickler.dump(identity)
    except Exception:  # The user's code, or whatever else cannot be told by its pickle.
        return None
    return _key(_SOURCE_AT_IMPORT + buffer.getvalue())


def _load(shortcut: _Shortcut) -> Compiled | None:
    if (stored := cache.read(shortcut.executable)) is None:
        return None
    if shortcut.needs_lapack:  # JAX links LAPACK only as it lowers a program that calls it.
        jax.jit(jax.numpy.linalg.inv).lower(np.eye(2))
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        devices = jax.local_devices(backend="cpu")[:1]
        return deserialize_and_load(stored, shortcut.inputs, shortcut.outputs, "cpu", devices)
    except Exception:  # This interface is experimental, and compiling always works.
        cache.forget(shortcut.executable)
        return None


def _store(key: str, executable: Compiled) -> None:
    try:
        from jax.experimental.serialize_executable import serialize

        cache.write(key, serialize(executable)[0])
    except Exception:
        return


def _compile(lowered: Lowered) -> Compiled:
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _OPTIONS.items() if name not in flags}
    while options:
        try:
            return lowered.compile(dict(options))
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)] or list(options)
            options = {name: value for name, value in options.items() if name not in unknown}
    return lowered.compile()


def _stands_alone(text: str, arguments: int) -> bool:
    """Whether a program's text is all there is to it: it has no callback and no hidden argument."""
    calls = re.findall(r"custom_call @(\w+)", text)
    main = re.search(r"@main\(.*", text)
    listed = len(set(re.findall(r"%arg\d+", main[0]))) if main else -1
    return listed == arguments and all(name.startswith("lapack_") for name in calls)


def prepared(identity: object, lower: Callable[[], Lowered]) -> Callable[[], Compiled]:
    """Do the part that needs Python, and return the rest, which can run on another core.

    `identity` is the function with the structure of its arguments. `lower` traces it for the CPU.
    """
    # An executable that came out of JAX's own cache cannot be stored again.
    if cache.folder() is None or jax.config.values.get("jax_compilation_cache_dir"):
        return functools.partial(_compile, lower())
    short_key = _shortcut_key(identity)
    stored = None if short_key is None else cache.read(short_key)
    if stored is not None and (loaded := _load(pickle.loads(stored))) is not None:
        return lambda: loaded
    lowered = lower()
    text = lowered.as_text()
    if not _stands_alone(text, len(jax.tree.leaves(lowered.args_info))):
        return functools.partial(_compile, lowered)
    key = _key(text.encode())
    shortcut = _Shortcut(key, lowered.in_tree, lowered.out_tree, "@lapack_" in text)

    def finish() -> Compiled:
        if (executable := _load(shortcut)) is None:
            executable = _compile(lowered)
            _store(key, executable)
        # After an upgrade under a running process, its modules may be of either version.
        if short_key is not None and _source() == _SOURCE_AT_IMPORT:
            cache.write(short_key, pickle.dumps(shortcut))
        return executable

    return finish
