"""Arithmetic written as text, for rates, priors and formulas.

The text is parsed into a tree of known operations. It is never run as Python.
"""

import ast
import functools
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp

from .errors import DiffmixError, suggestion

_MAX_LENGTH = 5000
_MAX_DEPTH = 40
_PATH = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?:\[[^\]]*\])?")
_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
_OPERATORS |= {ast.Pow: "power"}
_UNARY = ("exp", "log", "sqrt", "abs", "sin", "cos", "logistic", "sum", "negative")
_BINARY = ("minimum", "maximum", *_OPERATORS.values())


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()


# A number, a name or path, or a call. Operators and lists are calls too.
Expression = float | str | Call


@functools.lru_cache(maxsize=1024)
def parse(source: str) -> Expression:
    if len(source) > _MAX_LENGTH:
        raise DiffmixError(f"an expression may have {_MAX_LENGTH} characters, not {len(source)}.")
    paths: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        stand_in = f"__path{len(paths)}"
        paths[stand_in] = match.group()
        return stand_in

    def convert(node: ast.AST, depth: int) -> Expression:
        def inner(*children: ast.AST) -> tuple[Expression, ...]:
            return tuple(convert(child, depth + 1) for child in children)

        match node:
            case _ if depth > _MAX_DEPTH:
                pass
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return float(value)
            case ast.Name(id=name):
                return float("inf") if name == "inf" else paths.get(name, name)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                (x,) = inner(operand)
                return -x if isinstance(x, float) else Call("negative", (x,))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Call(_OPERATORS[type(op)], inner(left, right))
            case ast.List(elts=items) if items:
                return Call("list", inner(*items))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
                named = tuple((str(k.arg), convert(k.value, depth + 1)) for k in keywords)
                return Call(paths.get(name, name), inner(*args), named)
        raise ValueError

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="<unknown>")  # Python's remarks on the text
            tree = ast.parse(_PATH.sub(hide, source).strip(), mode="eval")
        return convert(tree.body, 0)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise DiffmixError(
            f'cannot read "{source[:80]}". Use numbers, names, + - * / ** and calls such as exp(x).'
        ) from None


def variables(expression: Expression) -> tuple[str, ...]:
    """The names in an arithmetic expression, in order. Refuses unknown functions."""
    if not isinstance(expression, Call):
        return (expression,) if isinstance(expression, str) else ()
    name, count = expression.function, len(expression.arguments)
    if name not in (*_UNARY, *_BINARY, "list"):
        raise DiffmixError(f'no function "{name}". {suggestion(name, _UNARY + _BINARY[:2])}')
    wanted = 1 if name in _UNARY else 2
    if (count != wanted and name != "list") or expression.keywords:
        raise DiffmixError(
            f"{name} takes {'one argument' if wanted == 1 else 'two arguments'}, unnamed."
        )
    return tuple(dict.fromkeys(v for part in expression.arguments for v in variables(part)))


def evaluate(
    expression: Expression,
    lookup: Callable[[str], Any],
    xp: ModuleType = jnp,
    groups: int = 1,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> Any:
    """The value of an expression that `variables` accepts, with `xp` as the array library.

    `sum` takes a single number to stand for each of so many `groups`. `functions` replace `xp`'s.
    """
    if not isinstance(expression, Call):
        return lookup(expression) if isinstance(expression, str) else expression
    name = expression.function
    values = [evaluate(part, lookup, xp, groups, functions) for part in expression.arguments]
    try:
        if name == "list":
            return xp.stack([xp.asarray(value) for value in values])
        if name == "logistic":  # Neither exponential can overflow.
            (x,) = values
            return xp.exp(-xp.logaddexp(0, -x))
        if name == "sum" and not jnp.ndim(values[0]):
            return groups * values[0]
        return (functions or {}).get(name, getattr(xp, name))(*values)
    except (TypeError, ValueError):
        shapes = " and ".join(str(jnp.shape(value)) for value in values)
        raise DiffmixError(f"arrays of shapes {shapes} cannot be combined.") from None
