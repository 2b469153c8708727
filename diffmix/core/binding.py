"""Turning values given by group, by stratum, as formulas or as functions into checked arrays."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from . import expressions
from .arrays import AnyArray, is_concrete
from .errors import DiffmixError, listing, located, suggestion
from .labels import Labels
from .parameters import GROUP, PAIR, Domain, Pending, as_parameter, put, real, walk
from .paths import axes_of, select
from .types import Keywords

PARTNER = "partner_"


class Scope(NamedTuple):
    """What formulas may name: `values` by name, and how to compute with them."""

    labels: Labels
    values: Mapping[str, AnyArray]
    xp: ModuleType = np

    def stem(self, name: str) -> str:
        """A name less any `partner_`."""
        return name if name in self.values else name.removeprefix(PARTNER)

    def is_by_pair(self, name: str) -> bool:
        return self.stem(name) != name or np.ndim(self.values.get(name, 0)) == 2

    def lookup(self, name: str, by_pair: bool) -> AnyArray:
        """In a formula for pairs, `x` is the row's and `partner_x` the column's."""
        stem = self.stem(name)
        if stem not in self.values:
            known = [*self.values, *(PARTNER + k for k in self.values if by_pair)]
            raise DiffmixError(
                f'"{name}" is not a number, a parameter or a trait. {suggestion(name, known)}'
            )
        value = self.xp.asarray(self.values[stem])
        if by_pair and value.ndim == 1:
            value = value[:, None]
        return value if stem == name else value.T

    def evaluate(self, formula: str, by_pair: bool) -> AnyArray:
        tree = expressions.parse(formula)
        expressions.variables(tree)
        with np.errstate(all="ignore"):
            return expressions.evaluate(
                tree, lambda name: self.lookup(name, by_pair), self.xp, groups=len(self.labels)
            )


def formulas_in(given: Any) -> Iterator[str]:
    """Every formula in a value, which may be a table or a list of them."""
    if isinstance(given, str):
        yield given
    elif isinstance(given, Mapping | list | tuple):
        for part in given.values() if isinstance(given, Mapping) else given:
            yield from formulas_in(part)


def names_in(given: Any) -> tuple[str, ...]:
    found = (expressions.variables(expressions.parse(text)) for text in formulas_in(given))
    return tuple(dict.fromkeys(name for names in found for name in names))


def bind(tree: PyTree, labels: Labels, values: Mapping[str, AnyArray], place: str = "") -> PyTree:
    """The tree with every number an array of an allowed shape, within its domain."""
    for steps, value, domain in walk(tree):
        path = ".".join(filter(None, (place, *steps)))
        array = value
        if isinstance(value, Pending):
            with located(path):
                array = as_parameter(expand(value.given, domain or real(), Scope(labels, values)))
        array = by_group_if_by_strata(array, domain, labels)
        if array is not value:
            tree = put(tree, steps, array)
        check(path, array, domain, labels)
    return tree


def bind_value(
    value: Any, domain: Domain, labels: Labels, values: Mapping[str, AnyArray], path: str
) -> AnyArray:
    """One value as a checked array."""
    array = as_parameter(value)
    if array is None or isinstance(array, Pending):
        with located(path):
            array = as_parameter(expand(array and array.given, domain, Scope(labels, values)))
    check(path, array, domain, labels)
    return array


def by_group_if_by_strata(array: AnyArray, domain: Domain | None, labels: Labels) -> AnyArray:
    """An array with an axis for each stratum is one number for each group."""
    by_group = domain is not None and (domain.axes == GROUP or domain.by_row)
    if by_group and array.ndim > 1 and array.shape == labels.shape:
        return array.reshape(-1)
    return array


def check_shape(path: str, shape: tuple[int, ...], domain: Domain, labels: Labels) -> None:
    n = len(labels)
    fits = len(shape) <= len(domain.axes) and all(
        length == n if axis in PAIR else length > 0
        for axis, length in zip(domain.axes, shape, strict=False)
    )
    if fits and not (domain.axes == PAIR and len(shape) == 1 and not domain.by_row):
        return
    by_group = f"{n}: one for each group ({listing(labels.groups, 6)})"
    by_pair = f"{n} rows of {n}: (group, partner)"
    wanted = {
        (): "one number",
        GROUP: f"one number, or {by_group}",
        PAIR: f"one number, or {f'{by_group}, or ' if domain.by_row else ''}{by_pair}",
    }.get(domain.axes, f"an array with the axes {domain.axes}")
    raise DiffmixError(f"{path} has shape {shape}; it takes {wanted}.")


def entry_name(
    path: str,
    index: Sequence[int | np.integer],
    shape: tuple[int, ...],
    domain: Domain | None,
    labels: Labels,
) -> str:
    """The path of one entry of an array."""
    axes = axes_of(shape, domain, labels)
    ticks = [labels.groups[i] if a in PAIR else str(i) for a, i in zip(axes, index, strict=True)]
    return f"{path}[{','.join(ticks)}]" if ticks else path


def check(path: str, array: AnyArray, domain: Domain | None, labels: Labels) -> None:
    if domain is not None:
        check_shape(path, array.shape, domain, labels)
    if not is_concrete(array):
        return
    values = np.asarray(array)
    bad = ~(domain or real()).allows(values)
    if bad.any():
        index = np.unravel_index(np.argmax(bad), values.shape)
        entry = entry_name(path, index, values.shape, domain, labels)
        rule = domain.rule if domain and np.isfinite(values[index]) else real().rule
        raise DiffmixError(f"{entry} is {values[index]:.10g}; {rule}.")


def _numbers(value: Any, scope: Scope) -> AnyArray:
    """Numbers, or lists of numbers and of formulas that each give one number."""
    if isinstance(value, str):
        return scope.evaluate(value, by_pair=False)
    if isinstance(value, list | tuple) and any(formulas_in(value)):
        parts = [_numbers(part, scope) for part in value]
        if len({np.shape(part) for part in parts}) == 1:
            return scope.xp.stack(parts)
    array = as_parameter(value)
    if array is None or isinstance(array, Pending):
        raise DiffmixError(
            f"{str(value)[:60]!r} is not a number, or rows of numbers of one length."
        )
    return np.asarray(array) if is_concrete(array) else array


def expand(given: Any, domain: Domain, scope: Scope) -> AnyArray:
    """The array that a value stands for, in any of the forms in which it may be given."""
    labels = scope.labels
    if isinstance(given, str):
        return _of_formula(given, domain, scope)
    if domain.axes in (GROUP, PAIR):
        if isinstance(given, Mapping) and given:
            strata = dict(labels.strata)
            if all(key in strata and key not in labels.groups for key in given):
                return _by_stratum(given, domain, scope)
            return _by_selector(given, domain, scope)
        if callable(given):
            return _numbers(_of_function(given, domain, scope), scope)
    return _numbers(given, scope)


def _of_formula(formula: str, domain: Domain, scope: Scope) -> AnyArray:
    pairs = [name for name in names_in(formula) if scope.is_by_pair(name)]
    pairs = [name for name in pairs if scope.stem(name) in scope.values]
    if pairs and domain.axes in ((), GROUP):
        wanted = "one for each group" if domain.axes else "one number"
        raise DiffmixError(
            f'"{formula}" gives a number for each pair, because of {pairs[0]}, but this takes '
            f"{wanted}."
        )
    by_pair = domain.axes == PAIR and bool(pairs or not domain.by_row)
    value = scope.xp.asarray(scope.evaluate(formula, by_pair), float)
    if not domain.axes and value.ndim:
        raise DiffmixError(f'"{formula}" gives {value.size} numbers, but this takes one.')
    return _over_all_pairs(value, scope) if by_pair else value


def _over_all_pairs(value: AnyArray, scope: Scope) -> AnyArray:
    n = len(scope.labels)
    if np.ndim(value) != 2 or not set(np.shape(value)) <= {1, n}:
        return value
    scope.labels.require_dense("a formula for pairs")
    return scope.xp.broadcast_to(value, (n, n))


def _by_stratum(given: Keywords, domain: Domain, scope: Scope) -> AnyArray:
    """The product of one factor for each stratum named."""
    factors = []
    for stratum, entry in given.items():
        own = Labels(((stratum, dict(scope.labels.strata)[stratum]),))
        allowed = Domain(domain.axes, real().rule, low=-np.inf, by_row=domain.by_row)
        with located(stratum):
            factor = expand(entry, allowed, scope._replace(labels=own))
        check_shape(stratum, factor.shape, allowed, own)
        level = scope.labels.level(stratum)
        factors.append(factor[np.ix_(*[level] * factor.ndim)] if factor.ndim else factor)
    if any(factor.ndim == 2 for factor in factors):
        factors = [factor[:, None] if factor.ndim == 1 else factor for factor in factors]
    product = factors[0]
    for factor in factors[1:]:
        product = product * factor
    return product


def _by_selector(given: Mapping, domain: Domain, scope: Scope) -> AnyArray:
    """Values by selector; a later one overrides an earlier one."""
    labels, flat = scope.labels, dict[str, Any]()
    for key, value in given.items():
        inner = value if isinstance(value, Mapping) else {None: value}
        flat |= {str(key) if k is None else f"{key},{k}": v for k, v in inner.items()}
    axes = GROUP if domain.by_row and not any("," in key for key in flat) else domain.axes
    if axes == PAIR:
        labels.require_dense("a table of pairs")
    shape = (len(labels),) * len(axes)
    # Which entry of the table each group or pair takes; -1 for none.
    taken = np.full(shape, -1)
    for i, key in enumerate(flat):
        taken[... if key == "*" else np.ix_(*select(key, axes, shape, labels))] = i
    if np.isnan(domain.missing) and (taken < 0).any():
        left = ",".join(labels.groups[i] for i in np.argwhere(taken < 0)[0])
        raise DiffmixError(f'no value for "{left}". Give one, or a default under "*".')
    numbers = np.zeros(len(flat) + 1)
    numbers[-1] = np.nan_to_num(domain.missing)
    computed = {}
    for i, (key, entry) in enumerate(flat.items()):
        if isinstance(entry, str):
            computed[i] = _of_formula(entry, Domain(axes), scope)
        elif (number := _numbers(entry, scope)).ndim:
            raise DiffmixError(f'"{key}" takes one number.')
        elif is_concrete(number):
            numbers[i] = number
        else:
            raise DiffmixError(f'"{key}" cannot be traced in a table. Set it by its path.')
    array = numbers[taken]
    for i, value in computed.items():
        array = scope.xp.where(taken == i, value, array)
    return array


def arguments_of(function: Callable, traits: Collection[str], axes: int) -> list[str]:
    """The traits that a function takes. With a single trait, its arguments may have any names."""
    if isinstance(function, np.ufunc):  # Older NumPy gives these no signature.
        wanted = ["x"] if function.nin == 1 else ["x1", "x2"]
    else:
        signature = inspect.signature(function).parameters
        wanted = [name for name, p in signature.items() if p.default is p.empty]
    own = [name for name in traits if name not in ("size", "width")]
    named = all(name in traits or name.removeprefix(PARTNER) in traits for name in wanted)
    if len(own) == 1 and len(wanted) <= axes and not named:
        return [own[0], PARTNER + own[0]][: len(wanted)]
    return wanted


def _of_function(function: Callable, domain: Domain, scope: Scope) -> AnyArray:
    by_pair, n = domain.axes == PAIR, len(scope.labels)
    wanted = arguments_of(function, scope.values, len(domain.axes))
    if domain.by_row and not any(map(scope.is_by_pair, wanted)):
        by_pair = False
    if by_pair:
        scope.labels.require_dense("a function of pairs")
        scope = scope._replace(values={k: np.broadcast_to(v, n) for k, v in scope.values.items()})
    return _over_all_pairs(function(*(scope.lookup(name, by_pair) for name in wanted)), scope)
