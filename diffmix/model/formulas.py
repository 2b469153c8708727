"""Evaluating a model's formulas in the order in which they depend on each other.

These functions take a model, or while one is being built, a dict of its sections.
"""

import graphlib
import json
from collections.abc import Collection, Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core import binding
from ..core.arrays import AnyArray, is_concrete
from ..core.binding import PARTNER, Scope
from ..core.errors import DiffmixError, located
from ..core.labels import Labels
from ..core.links import Layer, Link, Linked, links_in, with_link
from ..core.parameters import Pending, as_parameter, children, node_at, put, real, walk
from ..core.paths import Target, resolve
from ..core.types import Given, Tree

TIME = "time"
Steps = tuple[str, ...]


def short_names(tree: PyTree) -> dict[str, Steps]:
    """The numbers that a formula may name without their paths."""
    sections = children(tree)
    named = sections["parameters"].value if "parameters" in sections else ()
    found: dict[str, Steps] = {name: ("parameters", name) for name in named}
    found |= {name: ("population", "traits", name) for name in sections["population"].value.traits}
    return found | {"size": ("population", "size")}


def source_of(name: str, short: Mapping[str, Steps]) -> Steps:
    """The number that a name in a formula reads: (TIME,) for the time, and () if it is unknown."""
    for stem in (name, name.removeprefix(PARTNER)):
        if stem in short:
            return short[stem]
    if "." in name:
        return tuple(name.removeprefix(PARTNER).partition("[")[0].strip().split("."))
    return (TIME,) if name == TIME else ()


def scope_of(tree: PyTree, labels: Labels, names: Iterable[str], time: AnyArray) -> Scope:
    """The values that some formulas need. NumPy computes with them, unless they are traced."""
    short = short_names(tree)
    values = {TIME: time} | {name: node_at(tree, steps) for name, steps in short.items()}
    stems = {name if name in values else name.removeprefix(PARTNER) for name in names}
    for path in (stem for stem in stems if "." in stem):
        values[path] = resolve(tree, path, labels).get(tree)
    values = {name: value for name, value in values.items() if not isinstance(value, Pending)}
    traced = not is_concrete([values.get(stem) for stem in stems])
    return Scope(labels, values, jnp if traced else np)


def _selected(tree: PyTree, steps: Steps, selector: str, labels: Labels) -> np.ndarray:
    target = resolve(tree, f"{'.'.join(steps)}[{selector}]", labels)
    mask = np.zeros(target.extent, bool)
    mask[np.ix_(*target.positions)] = True
    return mask


def _alike(*arrays: AnyArray) -> list[AnyArray]:
    """Arrays that broadcast together, where one by group goes down the rows of one by pair."""
    if any(np.ndim(x) == 2 for x in arrays):
        return [x[:, None] if np.ndim(x) == 1 else x for x in arrays]
    return list(arrays)


def _formula_value(tree: PyTree, labels: Labels, linked: Linked, time: AnyArray) -> AnyArray:
    steps, link, domain = linked
    path, scope = ".".join(steps), scope_of(tree, labels, link.names, time)
    value: AnyArray = np.zeros(())
    for layer in link.layers:
        with located(path):
            own = 0.0 if layer.written is None else binding.expand(layer.given, domain, scope)
        own = binding.by_group_if_by_strata(scope.xp.asarray(own), domain, labels)
        binding.check_shape(path, own.shape, domain, labels)
        if layer.selector is None:
            value = own
        else:
            value = scope.xp.where(
                *_alike(_selected(tree, steps, layer.selector, labels), own, value)
            )
    return value


def covered(tree: PyTree, labels: Labels, linked: Linked) -> np.ndarray:
    """Which entries of a number follow a formula."""
    mask = np.asarray(False)
    for layer in linked.link.layers:
        here = (
            True
            if layer.selector is None
            else _selected(tree, linked.steps, layer.selector, labels)
        )
        where, new, old = _alike(np.asarray(here), np.asarray(layer.written is not None), mask)
        mask = np.asarray(np.where(where, new, old))
    return mask


def evaluated(tree: Tree, labels: Labels, linked: Linked, time: AnyArray) -> Tree:
    """The tree with one formula worked out anew from its inputs as they stand."""
    steps, link, _ = linked
    if not link.layers:
        return tree
    value, held = _formula_value(tree, labels, linked, time), node_at(tree, steps)
    if isinstance(held, Pending):
        total = value
    else:
        arrays = [value, held, link.anchor]
        if is_concrete(arrays):
            arrays = [np.asarray(x) for x in arrays]
        formula, held, anchor = _alike(*arrays)
        total = formula + (held - anchor)
    tree = put(tree, steps, as_parameter(total))
    return with_link(tree, steps, Link(link.name, link.layers, as_parameter(value)))


def inputs_by_number(tree: PyTree) -> dict[Steps, set[Steps]]:
    """For each number that follows a formula, the numbers that it reads."""
    links = [linked for linked in links_in(tree) if linked.link.layers]
    short = short_names(tree) if links else {}
    return {x.steps: {source_of(name, short) for name in x.link.names} for x in links}


def in_order(inputs: Mapping[Steps, Collection[Steps]]) -> list[Steps]:
    """The numbers, each after those that it reads."""
    graph = {steps: sorted(read) for steps, read in inputs.items()}
    try:
        return [s for s in graphlib.TopologicalSorter(graph).static_order() if s in inputs]
    except graphlib.CycleError as error:
        cycle = " -> ".join(".".join(steps) for steps in reversed(error.args[1]))
        raise DiffmixError(f"formulas depend on each other in a cycle: {cycle}.") from None


def downstream(inputs: Mapping[Steps, set[Steps]], start: Iterable[Steps]) -> set[Steps]:
    """Some numbers, and all that follow them through formulas."""
    found = set(start)
    while more := {steps for steps, read in inputs.items() if read & found} - found:
        found |= more
    return found


def refreshed(tree: Tree, labels: Labels, time: AnyArray) -> Tree:
    """The tree with every formula worked out anew."""
    links = {linked.steps: linked for linked in links_in(tree)}
    for steps in in_order(inputs_by_number(tree)) if links else ():
        tree = evaluated(tree, labels, links[steps], time)
    return tree


def _as_json(given: object) -> str:
    try:
        return json.dumps(given, default=lambda value: np.asarray(value, float).tolist())
    except (TypeError, ValueError):
        raise DiffmixError(f"{str(given)[:60]!r} is not made of numbers and formulas.") from None


def settled(tree: Tree, labels: Labels, time: AnyArray, strict: bool = True) -> Tree:
    """The tree with an array for every number, and a link for each that was given as a formula.

    Unless `strict`, a formula that names what the tree does not have is left for later.
    """
    short, inputs, functions = short_names(tree), {}, {}
    traits = {name: steps for name, steps in short.items() if steps[0] == "population"}
    for steps, value, domain in walk(tree):
        if not isinstance(value, Pending):
            array = binding.by_group_if_by_strata(value, domain, labels)
            tree = tree if array is value else put(tree, steps, array)
            continue
        with located(".".join(steps)):
            if callable(value.given) and domain is not None:
                wanted = binding.arguments_of(value.given, traits, len(domain.axes))
                functions[steps] = (value.given, domain, tuple(wanted))
                inputs[steps] = {source_of(name, traits) for name in wanted}
            elif binding.names_in(value.given):
                link = Link(steps[-1], (Layer(None, _as_json(value.given)),), None)
                tree = with_link(tree, steps, link)
            else:
                array = binding.expand(value.given, domain or real(), Scope(labels, {}))
                tree = put(tree, steps, as_parameter(array))
    inputs |= inputs_by_number(tree)
    links, waiting = {linked.steps: linked for linked in links_in(tree)}, set[Steps]()
    for steps in in_order(inputs):
        outside = any(read[:1] != ("population",) for read in inputs[steps])
        if not strict and (outside or inputs[steps] & waiting):
            waiting.add(steps)
        elif steps in functions:
            function, domain, arguments = functions[steps]
            values = {name: node_at(tree, place) for name, place in traits.items()}
            values = {k: v for k, v in values.items() if not isinstance(v, Pending)}
            with located(".".join(steps)):
                array = as_parameter(binding.expand(function, domain, Scope(labels, values)))
            tree = with_link(put(tree, steps, array), steps, Link(steps[-1], (), None, arguments))
        else:
            tree = evaluated(tree, labels, links[steps], time)
    return tree


def overridden(tree: Tree, labels: Labels, target: Target, formula: Given | None = None) -> Tree:
    """The tree with a path cut loose from its formula, or with another `formula` for it."""
    linked = next((x for x in links_in(tree) if x.steps == target.steps), None)
    if linked is None and formula is None:
        return tree
    selector = None if target.chosen is None else target.path.partition("[")[2][:-1]
    layers: tuple[Layer, ...] = (Layer(selector, None if formula is None else _as_json(formula)),)
    if selector is not None and linked is not None:
        layers = (*(old for old in linked.link.layers if old.selector != selector), *layers)
    new = Linked(target.steps, Link(target.steps[-1], layers, None), target.domain)
    mask = covered(tree, labels, new)
    if not mask.any():
        return with_link(tree, target.steps, None)
    held = node_at(tree, target.steps)
    if selector is None:
        held = anchor = np.zeros(())
    else:  # Where a formula holds, the array equals its anchor, and the formula adds all.
        xp = np if is_concrete(held) else jnp
        anchor = xp.where(*_alike(mask, xp.asarray(held), np.zeros(())))
        held = xp.broadcast_to(_alike(xp.asarray(held), mask)[0], anchor.shape)
    tree = put(tree, target.steps, as_parameter(held))
    return with_link(tree, target.steps, Link(target.steps[-1], layers, as_parameter(anchor)))


def holding(tree: Tree, labels: Labels, arrays: Mapping[str, AnyArray]) -> Tree:
    """The tree with whole arrays by path put in place, except at entries that follow a formula."""
    links = {".".join(x.steps): x for x in links_in(tree) if x.link.layers}
    for path, array in arrays.items():
        if path in links:
            mask = covered(tree, labels, links[path])
            array = jnp.where(*_alike(mask, links[path].link.anchor, array))
        tree = put(tree, tuple(path.split(".")), array)
    return tree
