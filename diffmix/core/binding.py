"""Turning values given by group, by stratum or as functions into checked arrays."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import expressions
from .arrays import is_concrete
from .errors import DiffmixError, listing, located, suggestion
from .labels import Labels
from .parameters import GROUP, PAIR, Domain, Pending, as_parameter, put, real, walk
from .paths import axes_of, select


def bind(tree: Any, labels: Labels, traits: Mapping[str, Any], place: str = "") -> Any:
    """The tree with every number an array of an allowed shape, within its domain."""
    for steps, value, domain in walk(tree):
        path = ".".join(filter(None, (place, *steps)))
        array = value
        if isinstance(value, Pending):
            with located(path):
                array = _expand(value.given, domain or real(), labels, traits)
        if domain and domain.axes == GROUP and array.ndim > 1 and array.shape == labels.shape:
            array = array.reshape(-1)
        if array is not value:
            tree = put(tree, steps, array)
        _check(path, array, domain, labels)
    return tree


def _check(path: str, array: Any, domain: Domain | None, labels: Labels) -> None:
    if domain is not None:
        n = len(labels)
        fits = array.ndim <= len(domain.axes) and all(
            length == n if axis in PAIR else length > 0
            for axis, length in zip(domain.axes, array.shape, strict=False)
        )
        if not fits or (domain.axes == PAIR and array.ndim == 1 and not domain.by_row):
            wanted = {
                (): "one number",
                GROUP: f"one number, or {n}: one for each group ({listing(labels.groups, 6)})",
                PAIR: f"one number, or {n} rows of {n}: (group, partner)",
            }.get(domain.axes, f"an array with the axes {domain.axes}")
            raise DiffmixError(f"{path} has shape {array.shape}; it takes {wanted}.")
    if not is_concrete(array):
        return
    values = np.asarray(array)
    bad = ~(domain or real()).allows(values)
    if bad.any():
        index = np.unravel_index(np.argmax(bad), values.shape)
        axes = axes_of(values.shape, domain, labels)
        ticks = [
            labels.groups[i] if a in PAIR else str(i) for a, i in zip(axes, index, strict=True)
        ]
        entry = f"{path}[{','.join(ticks)}]" if ticks else path
        rule = domain.rule if domain and np.isfinite(values[index]) else real().rule
        raise DiffmixError(f"{entry} is {values[index]:.10g}; {rule}.")


def _numbers(value: Any) -> Any:
    array = as_parameter(value)
    if array is None or isinstance(array, Pending):
        raise DiffmixError(
            f"{str(value)[:60]!r} is not a number, or rows of numbers of one length."
        )
    return array


def _expand(given: Any, domain: Domain, labels: Labels, traits: Mapping[str, Any]) -> Any:
    if domain.axes in (GROUP, PAIR):
        if isinstance(given, Mapping) and given:
            strata = dict(labels.strata)
            by_stratum = all(key in strata and key not in labels.groups for key in given)
            return _numbers((_by_stratum if by_stratum else _by_group)(given, domain, labels))
        if isinstance(given, str) or callable(given):
            return _numbers(_of_traits(given, domain, labels, traits))
    return _numbers(given)


def _by_stratum(given: Mapping[str, Any], domain: Domain, labels: Labels) -> Any:
    """The product of one factor for each stratum named."""
    product = 1.0
    for stratum, factor in given.items():
        own = Labels(((stratum, dict(labels.strata)[stratum]),))
        factor = bind_value(factor, real(domain.axes), own, {}, stratum)
        level = labels.level(stratum)
        product = product * (factor[np.ix_(*[level] * factor.ndim)] if factor.ndim else factor)
    return product


def _by_group(given: Mapping[Any, Any], domain: Domain, labels: Labels) -> np.ndarray:
    """Values by selector; a later one overrides an earlier one."""
    flat: dict[str, Any] = {}
    for key, value in given.items():
        inner = value if isinstance(value, Mapping) else {None: value}
        flat |= {str(key) if k is None else f"{key},{k}": v for k, v in inner.items()}
    axes = GROUP if domain.by_row and not any("," in key for key in flat) else domain.axes
    if axes == PAIR:
        labels.require_dense("a table of pairs")
    array = np.full((len(labels),) * len(axes), domain.missing)
    for key, value in flat.items():
        chosen = ... if key == "*" else np.ix_(*select(key, axes, array.shape, labels))
        if _numbers(value).ndim:
            raise DiffmixError(f'"{key}" takes one number.')
        array[chosen] = value
    if np.isnan(array).any():
        left = ",".join(labels.groups[i] for i in np.argwhere(np.isnan(array))[0])
        raise DiffmixError(f'no value for "{left}". Give one, or a default under "*".')
    return array


def _of_traits(given: Any, domain: Domain, labels: Labels, traits: Mapping[str, Any]) -> Any:
    """A function or an expression of traits; `partner_<trait>` is the partner's."""
    known = dict(traits)
    if domain.axes == PAIR:
        labels.require_dense("a function of pairs")
        spread = {k: np.broadcast_to(v, len(labels)) for k, v in traits.items()}
        known = {k: v[:, None] for k, v in spread.items()}
        known |= {f"partner_{k}": v[None, :] for k, v in spread.items()}

    def lookup(name: str) -> Any:
        if name not in known:
            raise DiffmixError(f'"{name}" is not a number or a trait. {suggestion(name, known)}')
        return np.asarray(known[name])

    if isinstance(given, str):
        tree = expressions.parse(given)
        expressions.variables(tree)
        with np.errstate(all="ignore"):
            value = expressions.evaluate(tree, lookup, np)
    else:
        signature = inspect.signature(given).parameters
        wanted = [name for name, p in signature.items() if p.default is p.empty]
        own = [name for name in traits if name not in ("size", "width")]
        if len(own) == 1 and len(wanted) <= len(domain.axes) and not set(wanted) <= set(known):
            wanted = [own[0], f"partner_{own[0]}"][: len(wanted)]
        value = given(*map(lookup, wanted))
    if np.ndim(value) == 2 and set(np.shape(value)) <= {1, len(labels)}:
        return value * np.ones((len(labels),) * 2)
    return value


def bind_value(
    value: Any, domain: Domain, labels: Labels, traits: Mapping[str, Any], path: str
) -> Any:
    """One value as a checked array."""
    array = as_parameter(value)
    if array is None or isinstance(array, Pending):
        with located(path):
            array = _expand(array and array.given, domain, labels, traits)
    _check(path, array, domain, labels)
    return array
