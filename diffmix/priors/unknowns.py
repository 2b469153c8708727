"""Priors bound to a model: which numbers are free, and how they become a model and back."""

import dataclasses
import graphlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree

from ..analysis.scaling import scalable
from ..core import expressions
from ..core.arrays import AnyArray
from ..core.errors import DiffmixError, located
from ..core.expressions import Call
from ..core.parameters import GROUP, PAIR, Domain
from ..core.paths import Target
from ..core.types import Number
from ..model.checks import require_used
from ..model.formulas import downstream, inputs_by_number
from ..model.model import Model
from ..sampling.coordinates import from_distance, to_distance
from . import statements as stated
from .case import Case
from .statements import Priors, Shared, Symmetric

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

R0, ACCEPTANCE = "r0", "mixing.acceptance"


class Unknown(eqx.Module):
    """One entry of the priors. With no free numbers it is tied to others by its formula."""

    name: str = eqx.field(static=True)
    target: Target | None = eqx.field(static=True)  # None for R0 and for a helper parameter
    shape: tuple[int, ...] = eqx.field(static=True)  # of the free numbers
    entries: tuple[str, ...] = eqx.field(static=True)  # a name for each of them
    owners: tuple[int, ...] | None = eqx.field(static=True)  # if shared, each entry's free number
    formula: Any = eqx.field(static=True)
    fixed: PyTree  # the distribution, where it depends on nothing

    @property
    def size(self) -> int:
        return len(self.entries)

    @property
    def variable(self) -> str:
        """The array that the posterior keeps it in."""
        return self.name if self.target is None or self.name == ACCEPTANCE else self.target.name

    def distribution(self, lookup: Callable[[str], Array]) -> "Distribution":
        if self.fixed is not None:
            return self.fixed.distribution()
        if self.formula.function != "RandomWalk":
            return stated.distribution_of(self.formula, lookup)
        given = {k: expressions.evaluate(v, lookup) for k, v in self.formula.keywords}
        center = jnp.full(self.shape, jnp.log(given.get("start", 1.0)))
        steps = given["scale"] * jnp.tri(self.size)
        walk = dist.MultivariateNormal(center, scale_tril=steps, validate_args=False)
        return dist.TransformedDistribution(
            walk, dist.transforms.ExpTransform(), validate_args=False
        )

    def constrain(self, u: Array, prior: "Distribution", transform: Number) -> tuple[Array, Array]:
        """A value from unbounded coordinates, and the log of its derivative."""
        if self._is_standardized(prior):
            base = getattr(prior, "base_dist", prior)
            walks = isinstance(base, dist.MultivariateNormal)
            scale = base.scale_tril[0, 0] if walks else base.scale
            x, slope = base.loc + scale * (jnp.cumsum(u) if walks else u), jnp.log(scale) + 0 * u
            return (x, slope) if base is prior else (jnp.exp(x), slope + x)
        low, high = stated.bounds(prior)
        if low is None and high is None:
            return u, 0 * u
        edge, span, capped = _extent(low, high)
        distance, slope = to_distance(u, transform, capped, jnp)
        return edge + span * distance, slope + jnp.log(abs(span))

    def unconstrain(self, x: Array, prior: "Distribution", transform: Number) -> Array:
        if self._is_standardized(prior):
            base = getattr(prior, "base_dist", prior)
            x = (x if base is prior else jnp.log(x)) - base.loc
            if isinstance(base, dist.MultivariateNormal):
                return jnp.diff(x, prepend=0) / base.scale_tril[0, 0]
            return x / base.scale
        low, high = stated.bounds(prior)
        if low is None and high is None:
            return x
        edge, span, capped = _extent(low, high)
        return from_distance((x - edge) / span, transform, capped, jnp)

    def _is_standardized(self, prior: "Distribution") -> bool:
        """Hierarchical normals are sampled as standard ones, which removes their funnel."""
        return self.fixed is None and self.formula.function in ("Normal", "LogNormal", "RandomWalk")


class _Extent(NamedTuple):
    edge: AnyArray  # the bound that distances start from
    span: AnyArray  # their unit
    capped: bool  # whether there is another bound


def _extent(low: AnyArray, high: AnyArray) -> _Extent:
    if high is None:
        return _Extent(low, 1.0, capped=False)
    if low is None:
        return _Extent(high, -1.0, capped=False)
    return _Extent(low, high - low, capped=True)


# The value of an unknown, given its distribution.
Choose = Callable[[Unknown, "Distribution"], Array]


def assign(unknowns: tuple[Unknown, ...], case: Case, choose: Choose) -> Case:
    """Put in place the free values that `choose` gives, and the ties."""
    helpers: dict[str, Array] = {}

    def lookup(name: str) -> Array:
        if name in helpers:
            return helpers[name]
        return case._replace(model=case.model.refreshed()).get(case.target(name))

    for unknown in unknowns:
        target = unknown.target
        with located(f'priors, "{unknown.name}"'):
            if unknown.size:
                value = choose(unknown, unknown.distribution(lookup))
            else:
                value = jnp.asarray(expressions.evaluate(unknown.formula, lookup))
            if target is None:
                helpers[unknown.name] = value
                continue
            if unknown.owners is not None:
                value = value.reshape(-1)[np.array(unknown.owners)].reshape(target.shape)
            value = value.reshape(()) if value.size == 1 else value
            if value.shape not in ((), target.shape):
                raise DiffmixError(
                    f"it gives shape {value.shape} for a parameter of shape {target.shape}."
                )
            case = case.set(target, jnp.sqrt(value) if unknown.name == ACCEPTANCE else value)
    return Case(case.model.refreshed(), case.data, helpers)


def opened_for(priors: Priors, model: Model, data: Iterable[PyTree]) -> Model:
    """The model ready for its priors: a path that has one is cut loose from any formula."""
    paths = ["mixing.preference" if name == ACCEPTANCE else name for name in priors]
    paths = [p for p in paths if isinstance(p, str) and "." in p and not p.startswith("data.")]
    with located("priors"):
        model = model.opened(paths)
        stated_as_text = [text for text in priors.values() if isinstance(text, str)]
        read = [
            path for path in paths if any(path.partition("[")[0] in text for text in stated_as_text)
        ]
        also = [formula for observation in data for formula in observation.formulas]
        require_used(model, [path for path in paths if path not in read], also)
    return scalable(model).model if R0 in priors else model


def bind_priors(priors: object, case: Case) -> tuple[Unknown, ...]:
    """The unknowns, each after those that it depends on."""
    if not isinstance(priors, Mapping):
        raise DiffmixError('priors go by path, as in {"disease.transmission": "Beta(2, 3)"}.')
    parsed = {}
    for name, given in priors.items():
        with located(f'priors, "{name}"'):
            parsed[name] = stated.parse_prior(given)
    needs = {n: stated.references(getattr(p, "prior", p)) for n, p in parsed.items()}
    helpers = {name for found in needs.values() for name in found if name.isidentifier()}
    unknowns = {}
    for name, prior in parsed.items():
        with located("priors"):
            path = "mixing.preference[*,*]" if name == ACCEPTANCE else name
            target = None if name == R0 or name in helpers else case.target(path)
        with located(f'priors, "{name}"'):
            unknowns[name] = _bind(name, target, prior, case)

    claims = {n: u.target for n, u in unknowns.items() if u.target is not None}
    if R0 in unknowns:  # R0 is met by scaling the transmission.
        claims[R0] = case.target(scalable(case.model).path)
    for i, (name, target) in enumerate(claims.items()):
        for other in list(claims)[:i]:
            if claims[other].overlaps(target):
                raise DiffmixError(
                    f'priors: "{other}" and "{name}" both set {target.name}. Keep one.'
                )
    graph: dict[str, list[str]] = {}
    for name, found in needs.items():
        with located(f'priors, "{name}"'):
            used = [case.target(n) for n in found if n not in helpers & set(unknowns)]
        tie, target = unknowns[name], unknowns[name].target
        spread = any(x.shape for x in used) or any(unknowns[n].shape for n in found if n in helpers)
        if (
            not tie.size
            and target
            and not target.axes
            and spread
            and target.domain.axes in (GROUP, PAIR)
        ):
            # A scalar that is tied to arrays becomes one.
            by_pair = target.domain.axes == PAIR and any(x.axes == PAIR for x in used)
            whole = case.target(f"{target.name}[*,*]" if by_pair else target.spread_path)
            unknowns[name] = dataclasses.replace(tie, target=whole)
        graph[name] = [n for n in found if n in helpers]
        for other, claim in claims.items():
            followers = downstream(inputs_by_number(case.model), [claim.steps]) - {claim.steps}
            if any(claim.overlaps(x) or x.steps in followers for x in used):
                graph[name].append(other)
        if R0 in graph[name] and R0 not in found:
            raise DiffmixError(
                f'priors, "{name}": with a prior on r0, transmission is not known yet.'
            )
    try:
        return tuple(unknowns[name] for name in graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise DiffmixError(f"priors depend on each other: {' -> '.join(error.args[1])}.") from None


def _bind(name: str, target: Target | None, prior: "Distribution", case: Case) -> Unknown:
    if name == ACCEPTANCE and not isinstance(prior, stated.Symmetric | stated.Shared):
        prior = stated.Symmetric(prior)
    sharing = prior if isinstance(prior, stated.Symmetric | stated.Shared) else None
    prior = prior.prior if sharing else prior
    fixed = prior if isinstance(prior, dist.Distribution) else None
    if fixed is None and not (isinstance(prior, Call) and prior.function[:1].isupper()):
        return Unknown(name, target, (), (), None, prior, None)
    owners = None
    if target is None:
        shape = () if fixed is None or name == R0 else fixed.batch_shape
        entries = [f"{name}[{i}]" for i in range(math.prod(shape))] if shape else [name]
    elif sharing is None:
        shape, entries = target.shape, target.entries()
    else:
        is_scalar = target.chosen is None and not target.axes
        if is_scalar and isinstance(sharing, Symmetric):
            target = case.target(f"{target.name}[*,*]")
        elif is_scalar and getattr(sharing, "by", None):
            target = case.target(f"{target.name}[*]")
        owners, entries = _share(sharing, target)
        shape = (len(entries),) if len(entries) > 1 else ()
    if name == ACCEPTANCE:
        entries = [entry.replace("mixing.preference", ACCEPTANCE) for entry in entries]
    if len(entries) > 5000:
        raise DiffmixError(f"it has {len(entries):,} free numbers; the limit is 5,000. Use Shared.")
    if fixed is None and prior.function == "RandomWalk":
        if len(shape) != 1:
            raise DiffmixError("a RandomWalk needs a list of levels, such as a Schedule's factors.")
        for argument, value in prior.keywords:
            if isinstance(value, float) and not 0 < value < math.inf:
                raise DiffmixError(f"in RandomWalk, {argument} is {value:g}; it must be above 0.")
    if fixed is not None:
        if fixed.batch_shape not in ((), shape):
            raise DiffmixError(
                f"it has shape {fixed.batch_shape}, for a parameter of shape {shape}."
            )
        if target is not None or name == R0:
            _check_range(fixed, target.domain if target else Domain())
        fixed = stated.Ordered.of(fixed)
    return Unknown(name, target, shape, tuple(entries), owners, None if fixed else prior, fixed)


def _share(sharing: Symmetric | Shared, target: Target) -> tuple[tuple[int, ...], list[str]]:
    """For each selected entry the free number that it takes, and a name for each of those."""
    each = target.entries()
    if isinstance(sharing, stated.Symmetric):
        if target.axes != PAIR or target.positions[0] != target.positions[1]:
            raise DiffmixError("Symmetric needs a square matrix by (group, partner).")
        index = np.arange(len(each)).reshape(len(target.positions[0]), -1)
        first, owners = np.unique(np.minimum(index, index.T).ravel(), return_inverse=True)
        return tuple(owners.tolist()), [each[i] for i in first]
    if sharing.by is None:
        return (0,) * len(each), [target.path]
    if target.axes != PAIR[:1]:
        raise DiffmixError("Shared(.., by=..) needs a parameter with one value for each group.")
    level = target.labels.level(sharing.by)[list(target.positions[0])]
    used, owners = np.unique(level, return_inverse=True)
    levels = next(v for k, v in target.labels.strata if k.casefold() == sharing.by.casefold())
    inside = target.path.partition("[")[2][:-1]
    within = f"{inside}:" if inside not in ("", "*") else ""
    return tuple(owners.tolist()), [
        f"{target.name}[{within}{sharing.by}={levels[i]}]" for i in used
    ]


def _check_range(prior: "Distribution", domain: Domain) -> None:
    low, high = stated.bounds(prior)
    low = -math.inf if low is None else float(np.min(np.asarray(low)))
    high = math.inf if high is None else float(np.max(np.asarray(high)))
    if low < min(domain.low, 0) or high > domain.high:
        advice = "Beta or Uniform" if domain.high < math.inf else "LogNormal, Gamma or a truncation"
        raise DiffmixError(
            f"{type(prior).__name__} ranges from {low:g} to {high:g}, but {domain.rule}. "
            f"Use {advice}."
        )
