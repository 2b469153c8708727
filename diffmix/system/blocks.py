"""The linear part of a model: where people come to rest if every rate per person stays as it is.

Within a group that is a small matrix over the compartments. Groups that people move between in
both directions form one larger block. Movement in one direction, as by aging, puts the blocks in
levels, which are solved one after another. So the cost grows in proportion to the groups, and as
the cube of the largest block.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import AnyArray, frozen
from ..core.errors import DiffmixError
from .transfers import Route, Transfer, net_change

_LARGEST_UNROLLED, _LARGEST_BY_HAND, _LARGEST_BLOCK = 6, 48, 25_000


class Edge(NamedTuple):
    """The ends of a transfer among some rows. A target of None is any place outside those."""

    source: int
    target: int | None
    route: Route | None


class _Elimination(NamedTuple):
    between: Array
    leaving: Array
    inverse: Array


def invert(between: Array, leaving: Array) -> Array:
    """The inverse of each block's matrix of outflows, as (to, from, block).

    `between` holds the rates (to, from, block), and `leaving` those out of the block. Each pivot
    is a sum of rates, never a difference (Grassmann, Taksar and Heyman), so the result keeps its
    relative accuracy even where next to nobody leaves.
    """
    size = len(between)
    eye = jnp.eye(size, dtype=between.dtype)[:, :, None]
    if size > _LARGEST_BY_HAND:
        matrix = eye * (leaving + between.sum(axis=0))[None] - between
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrix, -1, 0)), 0, -1)
    position = jnp.arange(size)

    def eliminate(k: Array, carry: _Elimination) -> _Elimination:
        between, leaving, inverse = carry
        column = between[:, k]
        pivot = leaving[k] + jnp.sum(jnp.where((position > k)[:, None], column, 0), axis=0)
        row, inverse_row = between[k] / pivot[None], inverse[k] / pivot[None]
        here = (position == k)[:, None, None]
        return _Elimination(
            jnp.where(here, row[None], between + column[:, None] * row[None]),
            leaving + leaving[k][None] * row,
            jnp.where(here, inverse_row[None], inverse + column[:, None] * inverse_row[None]),
        )

    start = _Elimination(between, leaving, jnp.broadcast_to(eye, between.shape))
    return jax.lax.fori_loop(0, size, eliminate, start, unroll=size <= _LARGEST_UNROLLED).inverse


def times(blocks: Array, vectors: Array) -> Array:
    """(to, from, block) applied to (from, block)."""
    return jnp.sum(blocks * vectors[None], axis=1)


def within_groups(edges: Sequence[Edge], rates: Sequence[Array], rows: int) -> tuple[Array, Array]:
    """The rates between rows (to, from, group), and those that leave the group (from, group)."""
    zero = jnp.zeros_like(rates[0])
    between, leaving = [[zero] * rows for _ in range(rows)], [zero] * rows
    for (source, target, route), rate in zip(edges, rates, strict=True):
        stays = np.asarray(target is not None) & (route is None or ~route.moves)
        leaving[source] = leaving[source] + rate * ~stays
        if target is not None and target != source:
            between[target][source] = between[target][source] + rate * stays
    return jnp.stack([jnp.stack(row) for row in between]), jnp.stack(leaving)


class _Neighbors(NamedTuple):
    """For each slot, padded to one length: the slots in other levels, and which rate links them."""

    slot: np.ndarray  # (level, neighbor, row, block)
    rate: np.ndarray


class _Plan(NamedTuple):
    """Each entry of the state has a slot in an array of shape (level, row, block)."""

    shape: tuple[int, int, int]
    slot: np.ndarray  # of each entry
    entry: np.ndarray  # of each slot; one past the last for a slot that is padding
    inner: tuple[np.ndarray, np.ndarray]  # rates within a block, and their places in `between`
    outer: tuple[np.ndarray, np.ndarray]  # the other rates, and the slots that they empty
    senders: _Neighbors
    receivers: _Neighbors


def joined_groups(routes: Sequence[Route], n: int, connection: str) -> np.ndarray:
    """A label for each group, the same for those that routes join "weak"ly or "strong"ly."""
    if not routes:
        return np.arange(n)
    import scipy.sparse.csgraph

    origin = np.concatenate([np.flatnonzero(~route.leaves) for route in routes])
    goal = np.concatenate([route.destination[~route.leaves] for route in routes])
    graph = scipy.sparse.coo_array((np.ones(origin.size), (origin, goal)), shape=(n, n))
    return scipy.sparse.csgraph.connected_components(graph, connection=connection)[1]


def _rank_within(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order = np.argsort(labels, kind="stable")
    rank = np.empty(labels.size, int)
    rank[order] = np.arange(labels.size) - np.searchsorted(labels[order], labels[order])
    return rank


@functools.lru_cache(maxsize=64)
def _plan(edges: tuple[Edge, ...], rows: int, n: int) -> _Plan:
    groups = np.arange(n)
    goal = np.concatenate([groups if e.route is None else e.route.destination for e in edges])
    origin, source = np.tile(groups, len(edges)), np.repeat([e.source for e in edges], n)
    target = np.repeat([-1 if e.target is None else e.target for e in edges], n)
    inside = (target >= 0) & (goal >= 0)
    routes = [e.route for e in edges if e.route is not None and e.target is not None]
    block = joined_groups(routes, n, "strong")
    crosses = inside & (block[origin] != block[goal])
    level = np.zeros(block.max() + 1, int)
    before, after = block[origin[crosses]], block[goal[crosses]]
    while np.any(level[after] <= level[before]):
        np.maximum.at(level, after, level[before] + 1)
    member, place = _rank_within(block), _rank_within(level)
    members = member.max() + 1
    shape = (int(level.max()) + 1, rows * int(members), int(place.max()) + 1)
    if shape[1] > _LARGEST_BLOCK:
        raise DiffmixError(
            f"people move back and forth among {members:,} groups, which is too many."
        )
    within = np.arange(rows)[:, None] * members + member[None, :]
    slot = np.ravel_multi_index((level[block][None], within, place[block][None]), shape)
    entry = np.full(np.prod(shape), rows * n)
    entry[slot.ravel()] = np.arange(rows * n)
    start, end = slot[source, origin], slot[target, goal]
    inner = np.flatnonzero(inside & ~crosses & (start != end))
    outer = np.flatnonzero(~inside | crosses)
    at = (within[target, goal], within[source, origin], level[block[origin]], place[block[origin]])
    places = np.ravel_multi_index([x[inner] for x in at], (shape[1], shape[1], shape[0], shape[2]))

    def neighbors(own: np.ndarray, other: np.ndarray) -> _Neighbors:
        which = np.flatnonzero(crosses)
        rank = _rank_within(own[which])
        tables = np.zeros((2, rank.max(initial=0) + 1, entry.size), int)
        tables[1] = origin.size  # one past the rates, where a 0 stands
        tables[:, rank, own[which]] = other[which], which
        return _Neighbors(*tables.reshape(2, -1, *shape).swapaxes(1, 2))

    return _Plan(
        shape,
        slot.ravel(),
        entry,
        (inner, places),
        (outer, start[outer]),
        neighbors(end, start),
        neighbors(start, end),
    )


def edges_among(
    transfers: Sequence[Transfer], rows: Sequence[int]
) -> tuple[tuple[Edge, ...], list[Array]]:
    """The transfers out of some rows of the state, with those rows numbered from 0."""
    index = {row: i for i, row in enumerate(rows)}
    own = [t for t in transfers if t.source in index]
    edges = tuple(Edge(index[t.source], index.get(t.target), t.route) for t in own)  # type: ignore[index, arg-type]
    return edges, [t.rate for t in own]


class LinearFlows(eqx.Module):
    """Transfers among some rows of the state at fixed rates, and a further `leak` out of each."""

    edges: tuple[Edge, ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    rates: list[Array]
    leak: Array
    inverse: Array  # of each block; derivatives pass through `rates` instead

    def __init__(self, transfers: Sequence[Transfer], rows: Sequence[int], leak: Array) -> None:
        self.edges, self.rates = edges_among(transfers, rows)
        self.rows, self.leak = len(rows), leak
        rates, leak = frozen((self.rates, leak))
        if self._plan is None:
            between, leaving = within_groups(self.edges, rates, self.rows)
            self.inverse = invert(between, leaving + leak)
            return
        plan, flat = self._plan, jnp.concatenate(rates)
        levels, size, blocks = plan.shape
        (inner, places), (outer, slots) = plan.inner, plan.outer
        between = jnp.zeros(size * size * levels * blocks, flat.dtype).at[places].add(flat[inner])
        leaving = jnp.where(plan.entry < plan.slot.size, leak, 1).at[slots].add(flat[outer])
        leaving = leaving.reshape(plan.shape).swapaxes(0, 1).reshape(size, -1)
        inverse = invert(between.reshape(size, size, -1), leaving)
        self.inverse = jnp.moveaxis(inverse.reshape(size, size, levels, blocks), 2, 0)

    @property
    def _plan(self) -> _Plan | None:
        if all(edge.route is None for edge in self.edges):
            return None
        return _plan(self.edges, self.rows, self.rates[0].size)

    def outflow(self, people: Array) -> Array:
        """What leaves each entry, less what arrives from the others."""
        transfers = [
            Transfer(None, source, target, rate, rate * people[source], route)
            for (source, target, route), rate in zip(self.edges, self.rates, strict=True)
        ]
        return self.leak * people - jnp.stack(net_change(transfers, people))

    def fastest(self) -> Array:
        """The highest rate at which any entry empties."""
        each = list(zip(self.edges, self.rates, strict=True))
        totals = (
            sum(rate for edge, rate in each if edge.source == row) for row in range(self.rows)
        )
        return jnp.max(jnp.stack([jnp.max(total + self.leak) for total in totals]))

    def solve(self, arriving: Array) -> Array:
        """The people at rest, if so many arrive per unit time. Both are (row, group)."""
        return jax.lax.custom_linear_solve(
            self.outflow,
            arriving,
            solve=lambda _, b: self._sweep(b, backward=False),
            transpose_solve=lambda _, b: self._sweep(b, backward=True),
        )

    def _sweep(self, given: Array, backward: bool) -> Array:
        plan, (inverse, rates) = self._plan, frozen((self.inverse, self.rates))
        inverse = inverse.swapaxes(-3, -2) if backward else inverse
        if plan is None:
            return times(inverse, given)
        neighbors = plan.receivers if backward else plan.senders
        weights = jnp.append(jnp.concatenate(rates), 0)[neighbors.rate]
        slotted = jnp.append(given.ravel(), 0)[plan.entry].reshape(plan.shape)

        def one_level(found: Array, level: tuple[AnyArray, ...]) -> tuple[Array, None]:
            number, inverse, given, slots, weights = level
            given = given + jnp.sum(weights * found.ravel()[slots], axis=0)
            return found.at[number].set(times(inverse, given)), None

        levels: tuple[AnyArray, ...] = (
            jnp.arange(len(slotted)),
            inverse,
            slotted,
            neighbors.slot,
            weights,
        )
        found, _ = jax.lax.scan(one_level, jnp.zeros_like(slotted), levels, reverse=backward)
        return found.ravel()[plan.slot].reshape(given.shape)
