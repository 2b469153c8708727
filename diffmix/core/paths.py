"""Paths: the one way to name a number, such as `mixing.preference[general,core]`."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .arrays import AnyArray
from .errors import DiffmixError, counted, located, suggestion
from .labels import Labels
from .parameters import PAIR, Domain, children, is_number, node_at, put, real, walk
from .types import Tree


@dataclass(frozen=True)
class Target:
    """A resolved path: some or all entries of one array in a tree."""

    path: str
    steps: tuple[str, ...]
    domain: Domain
    labels: Labels
    axes: tuple[str, ...]  # of the whole array, once a scalar is spread over its entries
    extent: tuple[int, ...]  # the length of each of those axes
    chosen: tuple[tuple[int, ...], ...] | None  # positions on each axis; None for all

    @property
    def name(self) -> str:
        """The path of the whole array."""
        return ".".join(self.steps)

    @property
    def spread_path(self) -> str:
        """The path of every entry of the array, which turns a scalar into one for each group."""
        by_pair = self.axes == PAIR or (self.domain.axes == PAIR and not self.domain.by_row)
        return self.name + ("[*,*]" if by_pair else "[*]")

    @property
    def positions(self) -> tuple[Sequence[int], ...]:
        return self.chosen or tuple(range(length) for length in self.extent)

    @property
    def kept(self) -> tuple[int, ...]:
        """The axes that the selection still has: a single name removes its axis."""
        return tuple(i for i, p in enumerate(self.positions) if not self.chosen or len(p) > 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.positions[i]) for i in self.kept)

    def ticks(self, axis: int) -> list[str]:
        by_group = self.axes[axis] in PAIR
        return [self.labels.groups[i] if by_group else str(i) for i in self.positions[axis]]

    def entries(self) -> list[str]:
        """The path of each selected entry, in row order."""
        if not self.axes:
            return [self.name]
        rows = itertools.product(*(self.ticks(i) for i in range(len(self.axes))))
        return [f"{self.name}[{','.join(row)}]" for row in rows]

    def overlaps(self, other: "Target") -> bool:
        shared = zip(self.positions, other.positions, strict=False)
        return self.steps == other.steps and all(set(a) & set(b) for a, b in shared)

    def _whole(self, tree: PyTree) -> Array:
        array = node_at(tree, self.steps)
        if self.chosen is None:
            return array
        array = array.reshape(array.shape + (1,) * (len(self.extent) - array.ndim))
        return jnp.broadcast_to(array, self.extent)

    def get(self, tree: PyTree) -> Array:
        whole = self._whole(tree)
        for axis, positions in enumerate(self.chosen or ()):
            whole = jnp.take(whole, np.asarray(positions), axis=axis, mode="clip")
        return whole if self.chosen is None else whole.reshape(self.shape)

    def set(self, tree: Tree, value: AnyArray) -> Tree:
        """The tree with the selection set to a scalar, or to an array of its shape."""
        old, shape = self._whole(tree), jnp.shape(value)
        if self.chosen is None:
            spread = shape == () and old.shape != ()
            return put(tree, self.steps, jnp.broadcast_to(value, old.shape) if spread else value)
        if shape not in ((), self.shape):
            raise DiffmixError(f"{self.path} takes one number or shape {self.shape}, not {shape}.")
        # A select, not a scatter: this runs inside the solver's loop when a path changes in time.
        source = np.full(self.extent, -1)
        block = [len(positions) for positions in self.chosen]
        source[np.ix_(*self.chosen)] = np.arange(np.prod(block)).reshape(block)
        value = value if shape == () else value.reshape(-1)[np.maximum(source, 0)]
        return put(tree, self.steps, jnp.where(source >= 0, value, old))


def axes_of(shape: tuple[int, ...], domain: Domain | None, labels: Labels) -> tuple[str, ...]:
    """The axes of an array. Those of a user's own module are told from its shape."""
    if domain is not None:
        return domain.axes[: len(shape)]
    if len(shape) <= 2 and all(length == len(labels) for length in shape):
        return PAIR[: len(shape)]
    return tuple(f"axis{i}" for i in range(len(shape)))


def resolve(tree: PyTree, path: object, labels: Labels) -> Target:
    """Find what a path names, or say what is wrong with it."""
    if not isinstance(path, str):
        raise DiffmixError(f'a path is text, such as "disease.transmission", not {path!r}.')
    name, bracket, inside = (part.strip() for part in path.partition("["))
    steps = tuple(name.split("."))
    node, domain = tree, None
    for step in steps:
        node, domain = children(node, domain).get(step, (None, None))
    if not is_number(node):
        known = [leaf.path for leaf in walk(tree)]
        same = [k for k in known if k.endswith(f".{name}") or k.startswith(f"{name}.")]
        hint = f'Did you mean "{same[0]}"?' if same else suggestion(name, known)
        raise DiffmixError(f'no parameter "{name}". {hint}')
    shape = getattr(node, "shape", ())
    axes = axes_of(shape, domain, labels)
    if not bracket:
        return Target(name, steps, domain or real(axes), labels, axes, shape, None)
    if not inside.endswith("]"):
        raise DiffmixError(f'"{path}" lacks its closing ].')
    inside = inside[:-1]
    if domain is not None:
        by_row = domain.by_row and len(shape) < 2 and "," not in inside
        axes = domain.axes[:1] if by_row else domain.axes
    elif not shape:
        axes = PAIR[: 1 + ("," in inside)]
    if not axes:
        raise DiffmixError(f'{name} is a single number; write it without "[{inside}]".')
    whole_level = len(shape) == 1 and axes[0] not in PAIR and "," not in inside
    if len(axes) > len(shape) and (whole_level or not set(axes[len(shape) :]) <= set(PAIR)):
        axes = axes[: len(shape)]
    extent = shape + (len(labels),) * (len(axes) - len(shape))
    with located(path):
        if axes == PAIR:
            labels.require_dense("an entry for one pair")
        chosen = select(inside, axes, extent, labels)
    return Target(f"{name}[{inside}]", steps, domain or real(axes), labels, axes, extent, chosen)


def select(
    inside: str, axes: tuple[str, ...], extent: tuple[int, ...], labels: Labels
) -> tuple[tuple[int, ...], ...]:
    """The positions that the text between brackets picks on each axis."""

    def one(selector: str) -> tuple[int, ...]:
        if axes[0] in PAIR:
            return labels.select(selector)
        if selector.strip() in ("*", ":"):
            return tuple(range(extent[0]))
        if selector.strip() not in map(str, range(extent[0])):
            raise DiffmixError(f'"{selector}" is not a position from 0 to {extent[0] - 1}.')
        return (int(selector),)

    problem = DiffmixError(
        f"it takes {counted(len(axes), 'name')} between the brackets: {', '.join(axes)}."
    )
    if len(axes) == 1:
        try:
            return (one(inside),)
        except DiffmixError as error:
            raise (problem if "," in inside else error) from None
    # A group's name may hold a comma, so try each comma as the divider.
    for cut in [i for i, mark in enumerate(inside) if mark == ","][: 8 if axes else 0]:
        try:
            return (one(inside[:cut]), *select(inside[cut + 1 :], axes[1:], extent[1:], labels))
        except DiffmixError as error:
            problem = error
    raise problem
