"""The errors that diffmix raises, and the checks of simple arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class DiffmixError(ValueError):
    """A mistake in the input. The message names the place, the rule and the remedy."""


class SolveError(DiffmixError):
    """The equations could not be solved for these parameters."""


class DiffmixWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def runs_of(paths: Iterable[object], least: int = 5) -> dict[str, list[str]]:
    """Paths under their own names; but many entries of one parameter under one name for all."""
    by_stem: dict[str, list[str]] = {}
    for path in map(str, paths):
        by_stem.setdefault(path.partition("[")[0], []).append(path)
    found: dict[str, list[str]] = {}
    for stem, own in by_stem.items():
        if len(own) < least:
            found |= {path: [path] for path in own}
        else:
            first, last = (path[len(stem) + 1 : -1] for path in (own[0], own[-1]))
            found[f"{stem}[{len(own)} entries, {first} to {last}]"] = own
    return found


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 row" and "3 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its nearest match, or the choices."""
    known = list(known)
    folded = {choice.casefold(): choice for choice in known[:2000]}
    close = difflib.get_close_matches(str(name).casefold()[:200], folded, n=1, cutoff=0.7)
    if close:
        return f'Did you mean "{folded[close[0]]}"?'
    return f"Choose from: {listing(known)}." if known else "There are none."


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any diffmix error raised inside."""
    try:
        yield
    except DiffmixError as error:
        if str(error).startswith(f"{place}"):
            raise
        raise type(error)(f"{place}: {error}") from None


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise DiffmixError(f'{name} cannot be "{value}". {suggestion(value, choices)}')
    return value


def whole(name: str, value: object, low: int = 1, high: int = 10**9) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise DiffmixError(f"{name} is {value!r}; it must be a whole number.")
    if not low <= int(value) <= high:
        raise DiffmixError(f"{name} is {value}; it must be between {low} and {high:,}.")
    return int(value)


def finite(name: str, value: Any, above: float = -math.inf) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (math.isfinite(number) and number > above):
        bound = f" above {above:g}" if math.isfinite(above) else ""
        raise DiffmixError(f"{name} is {value!r}; it must be a finite number{bound}.")
    return number


def not_negative(name: str, value: object) -> float:
    if (number := finite(name, value)) < 0:
        raise DiffmixError(f"{name} is {value}; it cannot be negative.")
    return number


def as_seed(value: object) -> int:
    return whole("seed", value, 0, 2**63 - 1)


def text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise DiffmixError(f"{name} is {value!r}; it must be a name or other text.")
    return value


def names(name: str, values: object) -> tuple[str, ...]:
    """A list of distinct names. Numbers serve as names too."""
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise DiffmixError(f'{name} is {values!r}; it must be a list of names, such as ["a", "b"].')
    found = tuple(str(value).strip() for value in values)
    if not found or not all(found):
        raise DiffmixError(f"{name} needs at least one name, and none may be empty.")
    seen: set[str] = set()
    for value in found:
        if value.casefold() in seen:
            raise DiffmixError(f'{name} has "{value}" twice; names must differ by more than case.')
        seen.add(value.casefold())
    return found
