"""Priors as users state them: NumPyro distributions, or text such as "Beta(2, 3)"."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from ..core import expressions
from ..core.arrays import AnyArray, is_concrete
from ..core.compiled import compiled
from ..core.errors import DiffmixError, suggestion
from ..core.expressions import Call, Expression
from ..core.parameters import as_parameter
from ..core.types import Number


def _truncated_normal(
    loc: Number = 0.0, scale: Number = 1.0, low: Number | None = None, high: Number | None = None
) -> Distribution:
    return dist.TruncatedNormal(loc, scale, low=low, high=high, validate_args=False)


_NAMES = "Beta Cauchy Exponential Gamma HalfCauchy HalfNormal InverseGamma Laplace LogNormal"
_NAMES += " LogUniform Normal StudentT Uniform Weibull"
FAMILIES: dict[str, Any] = {name: getattr(dist, name) for name in _NAMES.split()}
FAMILIES["TruncatedNormal"] = _truncated_normal


@dataclass(frozen=True)
class Symmetric:
    """One value for both [i, j] and [j, i] of a matrix."""

    prior: "Prior"


@dataclass(frozen=True)
class Shared:
    """One value for all the entries named, or one for each level of the stratum `by`."""

    prior: "Prior"
    by: str | None = None


@dataclass(frozen=True)
class RandomWalk:
    """Positive levels, as of a `Schedule`, whose logarithm takes normal steps from `start`.

    `scale` is the standard deviation of a step: a number, or the name of another prior.
    """

    scale: Number | str
    start: Number = 1.0


Prior: TypeAlias = str | Distribution | Symmetric | Shared | RandomWalk
Priors: TypeAlias = Mapping[str, Prior]  # by path


def _arguments(make: Callable, call: Call) -> dict[str, Expression]:
    signature = inspect.signature(make)
    names = [name for name in signature.parameters if name != "validate_args"]
    try:
        bound = signature.bind(*call.arguments, **dict(call.keywords)).arguments
    except TypeError:
        bound = {"": 0.0}
    if not set(bound) <= set(names):
        raise DiffmixError(f"{call.function} takes ({', '.join(names)}).")
    return dict(bound)


def parse_prior(given: object) -> Prior:
    """A distribution; a wrapper around one; or, if it names other parameters, an expression."""
    if isinstance(given, Symmetric | Shared):
        inner = parse_prior(given.prior)
        if not (isinstance(inner, dist.Distribution) or is_family(inner)):
            raise DiffmixError(f"{type(given).__name__} takes a distribution, such as Beta(2, 3).")
        return Symmetric(inner) if isinstance(given, Symmetric) else Shared(inner, given.by)
    if isinstance(given, RandomWalk):
        given = f"RandomWalk({given.scale}, {given.start})"
    if isinstance(given, dist.Distribution):
        return _checked(given)
    if not isinstance(given, str | Call):
        raise DiffmixError(
            f'{given!r} is not a prior. Write one such as "Beta(2, 3)". To fix a value, set it '
            "in the model instead."
        )
    tree = expressions.parse(given) if isinstance(given, str) else given
    if isinstance(tree, Call) and tree.function[:1].isupper():
        return _parse_call(tree)
    if not expressions.variables(tree):
        raise DiffmixError(f'"{given}" is a fixed value. Set it in the model instead.')
    return tree


def _parse_call(call: Call) -> Prior:
    wrappers: dict[str, Any] = {"Symmetric": Symmetric, "Shared": Shared, "RandomWalk": RandomWalk}
    known = FAMILIES | wrappers
    if call.function not in known:
        raise DiffmixError(f'no distribution "{call.function}". {suggestion(call.function, known)}')
    arguments = _arguments(known[call.function], call)
    if call.function in ("Symmetric", "Shared"):
        if not isinstance(arguments["prior"], Call) or not isinstance(arguments.get("by", ""), str):
            raise DiffmixError(
                f"write it as in {call.function}(Beta(2, 3)), or Shared(.., by=age)."
            )
        return parse_prior(known[call.function](**arguments))
    call = Call(call.function, (), tuple(arguments.items()))
    if call.function == "RandomWalk" or references(call):
        return call
    return _checked(_fixed(call))


def _fixed(call: Call) -> dist.Distribution:
    """The distribution of a call whose arguments are all numbers."""
    with np.errstate(all="ignore"):
        values = {
            k: np.asarray(expressions.evaluate(x, float, np), float) for k, x in call.keywords
        }
    if call.function == "TruncatedNormal":  # An infinite bound is no bound.
        values = {
            k: x for k, x in values.items() if k not in ("low", "high") or not np.isinf(x).all()
        }
    with jax.ensure_compile_time_eval():
        return _built(call.function, values).distribution()


@compiled
def _built(family: str, values: dict[str, AnyArray]) -> "Ordered":
    """A constructor's few operations, as one program that the cache can hold."""
    return Ordered.of(_of_family(family, values))


def is_family(prior: Prior) -> bool:
    return isinstance(prior, Call) and prior.function in FAMILIES


def references(prior: Prior) -> tuple[str, ...]:
    """The names that a parsed prior depends on."""
    if isinstance(prior, Call) and prior.function[:1].isupper():
        return tuple(name for _, part in prior.keywords for name in expressions.variables(part))
    return expressions.variables(prior) if isinstance(prior, Call | str) else ()


def distribution_of(call: Call, lookup: Callable[[str], AnyArray]) -> dist.Distribution:
    return _of_family(call.function, {k: expressions.evaluate(x, lookup) for k, x in call.keywords})


def _of_family(family: str, values: dict[str, AnyArray]) -> dist.Distribution:
    unchecked = {} if family == "TruncatedNormal" else {"validate_args": False}
    try:
        return FAMILIES[family](**values, **unchecked)
    except (TypeError, ValueError) as error:
        raise DiffmixError(f"{family} cannot take these arguments: {error}") from None


# JAX's gamma sampler takes seconds to compile, so NumPy draws from the families built on it.
_DRAWN_BY_NUMPY: dict[type, Callable] = {
    dist.Beta: lambda d, rng, size: rng.beta(d.concentration1, d.concentration0, size),
    dist.Gamma: lambda d, rng, size: rng.gamma(d.concentration, 1 / d.rate, size),
    dist.InverseGamma: lambda d, rng, size: d.rate / rng.gamma(d.concentration, 1, size),
}


def drawn_by_numpy(prior: "Ordered | None", rng: np.random.Generator, size: tuple[int, ...]) -> Any:
    """Draws from a fixed prior, or None if that is left to the prior itself."""
    draw = prior and _DRAWN_BY_NUMPY.get(prior.family)
    return draw and draw(jax.device_get(prior).distribution(), rng, size)


class Ordered(eqx.Module):
    """A distribution as a pytree whose leaves come in the same order in every process.

    NumPyro's own order follows a set, which would defeat the compilation cache and checkpoints.
    """

    family: type = eqx.field(static=True)
    constants: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    parts: dict[str, Any]

    @staticmethod
    def of(value: Any) -> Any:
        if not isinstance(value, dist.Distribution):
            return jax.tree.map(as_parameter, value)
        own = vars(value)
        constants = tuple((k, own.get(k)) for k in sorted(value.gather_pytree_aux_fields()))
        parts = {k: Ordered.of(own.get(k)) for k in value.gather_pytree_data_fields()}
        return Ordered(type(value), constants, parts)

    def distribution(self) -> Distribution:
        made: Distribution = object.__new__(self.family)
        parts = {
            k: x.distribution() if isinstance(x, Ordered) else x for k, x in self.parts.items()
        }
        vars(made).update(self.constants, **parts)
        return made


def bounds(distribution: Distribution) -> tuple[Number | None, Number | None]:
    """The ends of a distribution's support; None where it has none."""
    support = distribution.support
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def _checked(distribution: Distribution) -> Distribution:
    name = type(distribution).__name__
    if distribution.event_shape or distribution.support.is_discrete:
        raise DiffmixError(f"{name} is not a continuous distribution of one number.")
    for part in (distribution, getattr(distribution, "base_dist", distribution)):
        for argument, constraint in part.arg_constraints.items():
            value = np.asarray(getattr(part, argument, 1.0))
            least = getattr(constraint, "lower_bound", -np.inf)
            if not np.all(np.isfinite(value) & (value > least)):
                above = f" above {least:g}" if np.isfinite(least) else ""
                raise DiffmixError(f"in {name}, {argument} is {value}; it must be finite{above}.")
    low, high = bounds(distribution)
    if (
        low is not None
        and high is not None
        and is_concrete((low, high))
        and np.any(np.asarray(low) >= high)
    ):
        raise DiffmixError(f"in {name}, low must be below high.")
    return distribution


def describe(prior: Prior) -> str:
    """A prior as text, for the record."""
    if isinstance(prior, Symmetric | Shared):
        by = f", by={prior.by}" if isinstance(prior, Shared) and prior.by else ""
        return f"{type(prior).__name__}({describe(prior.prior)}{by})"
    if not isinstance(prior, dist.Distribution):
        return str(prior)
    name, parts = type(prior).__name__, [prior]
    if "Truncated" in name and hasattr(prior, "base_dist"):
        name, parts = f"Truncated{type(prior.base_dist).__name__}", [prior.base_dist, prior]
    values = {
        k: np.asarray(getattr(p, k)).tolist()
        for p in parts
        for k in p.arg_constraints
        if hasattr(p, k)
    }
    return f"{name}({', '.join(f'{k}={v}' for k, v in values.items())})"
