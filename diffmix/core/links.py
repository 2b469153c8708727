"""Formulas that stay linked to their inputs.

A number that was given as a formula holds an array, like any other. Its owner also keeps a `Link`:
the formula, and the `anchor`, which is what the formula last gave. Whenever the model is used, the
number becomes

    formula(inputs) + (array - anchor)

So it follows its inputs, and a derivative by the number itself, or an edit of it, still counts.
"""

import functools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from .arrays import AnyArray
from .binding import names_in
from .parameters import Domain, Part, Record, children, fields_with_paths, node_at, put, with_fields


class Layer(NamedTuple):
    """A formula for the entries that a selector picks. Later layers lie over earlier ones."""

    selector: str | None  # the text between a path's brackets; None for all entries
    written: str | None  # the value as JSON; None where the entries are set outright

    @property
    def given(self) -> Any:
        return json.loads(self.written or "null")


class Link(eqx.Module):
    name: str = eqx.field(static=True)  # of the number, within its owner
    layers: tuple[Layer, ...] = eqx.field(static=True)
    anchor: AnyArray  # 0 at the entries that no formula covers
    # The traits of a Python function, which was called once and cannot follow them.
    called_with: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def names(self) -> tuple[str, ...]:
        return _names(self.layers)


@functools.lru_cache(maxsize=1024)
def _names(layers: tuple[Layer, ...]) -> tuple[str, ...]:
    return names_in([layer.given for layer in layers])


class Linked(NamedTuple):
    """A link, and the place of its number in a tree."""

    steps: tuple[str, ...]
    link: Link
    domain: Domain


def _inline_records(node: PyTree) -> dict[str, Record]:
    fields = fields_with_paths(node)
    return {f.name: getattr(node, f.name) for f in fields if f.metadata.get("inline")}


def links_in(
    node: PyTree, domain: Domain | None = None, steps: tuple[str, ...] = ()
) -> Iterator[Linked]:
    parts = children(node, domain)
    for owner in (node, *_inline_records(node).values()):
        for link in owner.formula_links if isinstance(owner, Part) else ():
            yield Linked((*steps, link.name), link, parts[link.name].domain or Domain())
    for name, (child, inner) in parts.items():
        if isinstance(child, eqx.Module | dict | tuple | list):
            yield from links_in(child, inner, (*steps, name))


def _owning(owner: PyTree, name: str, link: Link | None) -> PyTree:
    for field, record in _inline_records(owner).items():
        if name in record:
            return with_fields(owner, **{field: _owning(record, name, link)})
    links = [old for old in getattr(owner, "formula_links", ()) if old.name != name]
    links = sorted([*links, link] if link else links, key=lambda link: link.name)
    owner = with_fields(owner, formula_links=tuple(links))
    if not links:
        del vars(owner)["formula_links"]  # Then it is the same tree as one that never had any.
    return owner


def with_link(tree: PyTree, steps: tuple[str, ...], link: Link | None) -> PyTree:
    """The tree with another link, or none, for the number at `steps`."""
    owner = node_at(tree, steps[:-1])
    return put(tree, steps[:-1], _owning(owner, steps[-1], link))
