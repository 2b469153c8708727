"""Fields that hold numbers, and the walk over every number in a tree of modules."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .errors import DiffmixError, suggestion
from .types import Keywords, Tree

Numbers = Any  # whatever `as_parameter` takes; a float array once it is in a model
GROUP = ("group",)
PAIR = ("group", "partner")


@dataclasses.dataclass(frozen=True)
class Domain:
    """What a parameter may be. A scalar always stands for the same value along `axes`."""

    axes: tuple[str, ...] = ()
    rule: str = "it cannot be negative"
    low: float = 0.0
    high: float = math.inf
    by_row: bool = False  # whether a pair parameter may be given as one value per chooser
    missing: float = math.nan  # the value for groups that a table by group leaves out

    def allows(self, value: Any) -> Any:
        return (value >= self.low) & (value <= self.high) & (abs(value) < math.inf)


def rate(axes: tuple[str, ...] = GROUP) -> Domain:
    return Domain(axes, "a rate cannot be negative")


def share(what: str, axes: tuple[str, ...] = GROUP) -> Domain:
    return Domain(axes, f"{what} is a share between 0 and 1", high=1.0)


def positive(axes: tuple[str, ...] = ()) -> Domain:
    return Domain(axes, "it must be above 0", low=1e-300)


def real(axes: tuple[str, ...] = ()) -> Domain:
    return Domain(axes, "it must be a finite number", low=-math.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Pending:
    """A value that has a meaning, or a useful error, only once the groups are known."""

    given: Any


def as_parameter(value: Any) -> Any:
    """A float array if the value is plain numbers, and `Pending` otherwise."""
    if value is None or isinstance(value, Pending):
        return value
    if hasattr(value, "iloc") and type(value.index).__name__ != "RangeIndex":
        # Labels on a pandas object are matched by name, never taken to be in order.
        return Pending(value.to_dict() if value.ndim == 1 else value.to_dict("index"))
    try:
        dtype = jnp.result_type(float)
        if isinstance(value, Mapping):
            return Pending(value)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves([value])):
            return jnp.asarray(value, dtype=dtype)
        array = np.asarray(value)
        if array.dtype.kind in "iuf":
            with jax.ensure_compile_time_eval():
                return jax.device_put(array.astype(dtype))
    except (TypeError, ValueError):
        pass
    return Pending(value)


def _required(value: Any) -> Any:
    return Pending(None) if value is None else as_parameter(value)


def parameter(domain: Domain, *, optional: bool = False, **options: Any) -> Any:
    """Declare a module's field as a number or an array of numbers, or if optional as None too."""
    converter = as_parameter if optional or options.get("default", 0) is None else _required
    return eqx.field(converter=converter, metadata={"domain": domain}, **options)


def pathless(**options: Any) -> Any:
    """Declare a field whose arrays are no parameters, so that no path leads into it."""
    return eqx.field(metadata={"pathless": True}, **options)


class Part(eqx.Module):
    """A module whose numbers may be given as formulas. `links.py` says how those stay linked."""

    formula_links: tuple[Any, ...] = eqx.field(
        default=(), init=False, repr=False, metadata={"pathless": True}
    )


class Record(Part):
    """Named values in a fixed order, read as `record.name` or `record["name"]`."""

    _names: tuple[str, ...] = eqx.field(static=True)
    _values: tuple[Any, ...]
    # Names that its owner sets apart: rates that may be by pair; what an endemic start lacks.
    marked: tuple[str, ...] = eqx.field(static=True)
    formula_links: tuple[Any, ...] = pathless(default=(), repr=False)  # `__init__` may set it

    def __init__(self, entries: Any = None, convert: Callable[[Any], Any] = lambda x: x) -> None:
        entries = {} if entries is None else entries
        if not isinstance(entries, Mapping | Record):
            raise DiffmixError(f"expected values by name, as in {{name: value}}, not {entries!r}.")
        for name in entries:
            if not isinstance(name, str) or not name or any(mark in name for mark in ".[]/"):
                raise DiffmixError(f"{name!r} cannot be part of a path. Leave out . / [ and ].")
        self._names = tuple(entries)
        self._values = tuple(convert(entries[name]) for name in entries)
        self.marked = entries.marked if isinstance(entries, Record) else ()
        if isinstance(entries, Record) and entries.formula_links:
            self.formula_links = entries.formula_links

    def with_entries(self, entries: Keywords) -> "Record":
        """Other entries, with the same formulas."""
        return with_fields(self, _names=tuple(entries), _values=tuple(entries.values()))

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise DiffmixError(f'no entry "{name}". {suggestion(name, self._names)}')
        return self._values[self._names.index(name)]

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_names", ()):
            return self[name]
        raise AttributeError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def keys(self) -> tuple[str, ...]:
        return self._names

    def values(self) -> tuple[Any, ...]:
        return self._values

    def items(self) -> list[tuple[str, Any]]:
        return list(zip(self._names, self._values, strict=True))


def parameters(domain: Domain, *, inline: bool = False, **options: Any) -> Any:
    """Declare a field as named parameters. Inline ones are addressed as the module's own."""
    return eqx.field(
        converter=lambda entries: Record(entries, _required),
        metadata={"domain": domain, "inline": inline},
        **options,
    )


def is_number(node: PyTree) -> bool:
    return isinstance(node, Pending) or eqx.is_inexact_array(node)


class Child(NamedTuple):
    value: PyTree
    domain: Domain | None  # as declared


def children(node: PyTree, domain: Domain | None = None) -> dict[str, Child]:
    """The parts of a node, by the names that paths use."""
    if isinstance(node, Record) and node.marked and domain is not None:
        by_pair = dataclasses.replace(domain, axes=PAIR, by_row=True)
        return {k: Child(x, by_pair if k in node.marked else domain) for k, x in node.items()}
    if isinstance(node, Record | dict):
        return {str(name): Child(value, domain) for name, value in node.items()}
    if isinstance(node, tuple | list):
        return {str(i): Child(value, None) for i, value in enumerate(node)}
    found: dict[str, Child] = {}
    for field in fields_with_paths(node):
        child = Child(getattr(node, field.name), field.metadata.get("domain"))
        found |= children(*child) if field.metadata.get("inline") else {field.name: child}
    return found


def node_at(tree: PyTree, steps: tuple[str, ...]) -> PyTree:
    for step in steps:
        tree = children(tree)[step].value
    return tree


def fields_with_paths(node: object) -> tuple[dataclasses.Field[Any], ...]:
    kind: Any = type(node)
    return _fields_with_paths(kind)


@functools.cache
def _fields_with_paths(kind: type) -> tuple[dataclasses.Field[Any], ...]:
    fields = dataclasses.fields(kind) if issubclass(kind, eqx.Module) else ()
    shown = (f for f in fields if not (f.metadata.get("static") or f.metadata.get("pathless")))
    return tuple(field for field in shown if not field.name.startswith("_"))


def with_fields(module: Tree, **fields: object) -> Tree:
    """A copy of a module with other fields, and no checks."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def with_child(node: PyTree, name: str, value: Any) -> PyTree:
    if isinstance(node, Record):
        return node.with_entries({**dict(node.items()), name: value})
    if isinstance(node, dict):
        return {key: value if str(key) == name else old for key, old in node.items()}
    if isinstance(node, tuple | list):
        return type(node)(value if str(i) == name else old for i, old in enumerate(node))
    for field in dataclasses.fields(node):
        if field.metadata.get("inline") and name in getattr(node, field.name):
            name, value = field.name, with_child(getattr(node, field.name), name, value)
            break
    return with_fields(node, **{name: value})


class Leaf(NamedTuple):
    steps: tuple[str, ...]  # that lead to it
    value: Numbers
    domain: Domain | None

    @property
    def path(self) -> str:
        return ".".join(self.steps)


def walk(node: PyTree, domain: Domain | None = None, steps: tuple[str, ...] = ()) -> Iterator[Leaf]:
    """Every number in a tree."""
    if is_number(node):
        yield Leaf(steps, node, domain)
    for name, (child, inner) in children(node, domain).items():
        yield from walk(child, inner, (*steps, name))


def values_as_text(tree: PyTree) -> dict[str, str]:
    """Each number in the tree, by its path."""
    found = {}
    for steps, value, _ in walk(tree):
        if isinstance(value, Pending):
            shown = repr(value.given)
        elif isinstance(value, jax.core.Tracer) or np.size(value) > 16:
            shown = f"array of shape {np.shape(value)}"
        else:
            shown = " ".join(np.array2string(np.asarray(value), separator=", ").split())
        found[".".join(steps)] = shown
    return found


def spelled(tree: PyTree, heading: str) -> str:
    return "\n".join([heading, *(f"  {path} = {x}" for path, x in values_as_text(tree).items())])


def put(node: PyTree, steps: tuple[str, ...], value: Any) -> PyTree:
    if not steps:
        return value
    return with_child(node, steps[0], put(children(node)[steps[0]].value, steps[1:], value))


def in_range(tree: PyTree) -> jax.Array:
    """Whether every number is within its domain, as a value that compiled code can use."""
    checks = [jnp.all((domain or real()).allows(leaf)) for _, leaf, domain in walk(tree)]
    return jnp.all(jnp.stack(checks)) if checks else jnp.asarray(True)
