"""A function that many tasks on a cluster will call, packed once here and unpacked once there.

A new copy with each task would not equal the last, and so would be compiled anew.
"""

import dataclasses
import functools
import io
import pickle
import threading
import types
from collections.abc import Callable
from typing import TypeVar, cast

import cloudpickle
import equinox as eqx

from .errors import DiffmixError

Result = TypeVar("Result")
_MADE_BY_PYTHON = ("__dict__", "__weakref__", "_abc_impl")  # for each class, as it is created
_ONE_UNPACKING = threading.Lock()
_unpacked = functools.lru_cache(maxsize=8)(pickle.loads)


class _Pickler(cloudpickle.Pickler):
    """A class from a script or a notebook cannot be imported by a worker, so it is sent whole.

    cloudpickle would create it empty, and fill it in later. But Equinox notes a module's fields as
    the class is created, so each instance would lose its numbers, or fall back to their defaults.
    """

    def reducer_override(self, thing: object) -> object:
        usual = super().reducer_override(thing)  # NotImplemented for what goes by its name
        if usual is NotImplemented or not (
            isinstance(thing, type) and issubclass(thing, eqx.Module)
        ):
            return usual
        is_static = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(thing)}
        bases = vars(thing).get("__orig_bases__", thing.__bases__)
        contents = {name: x for name, x in vars(thing).items() if name not in _MADE_BY_PYTHON}
        # Pickle's protocol: how to create it, its contents, no items, and how to fill it.
        return _class_with_fields, (thing.__name__, bases, is_static), contents, None, None, _fill


def _class_with_fields(name: str, bases: tuple[type, ...], is_static: dict[str, bool]) -> type:
    body = {field: eqx.field(static=static, kw_only=True) for field, static in is_static.items()}
    body["__annotations__"] = dict.fromkeys(is_static, object)
    return types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))


def _fill(kind: type, contents: dict[str, object]) -> None:
    for name, value in contents.items():
        setattr(kind, name, value)


def _call(function: bytes, *arguments: object) -> object:
    try:
        with _ONE_UNPACKING:
            kept = _unpacked(function)
    except ImportError as error:
        raise DiffmixError(
            f"a worker lacks code that it needs: {error}. Install it there."
        ) from None
    return kept(*arguments)


def packed(function: Callable[..., Result]) -> Callable[..., Result]:
    try:
        _Pickler(buffer := io.BytesIO()).dump(function)
    except (pickle.PicklingError, TypeError) as error:
        raise DiffmixError(f"your own code cannot be sent to the workers: {error}.") from None
    return cast(Callable[..., Result], functools.partial(_call, buffer.getvalue()))
