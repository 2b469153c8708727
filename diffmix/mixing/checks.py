"""The checks that a mixing rule passes before a model is built on it."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.compiled import compiled
from ..core.errors import DiffmixError
from ..core.labels import MAX_DENSE_GROUPS
from ..core.parameters import with_fields
from .assortative import AssortativeMixing
from .base import Census, Response, Rule, shortfalls
from .combined import CombinedMixing
from .negotiated import TwoSexMixing
from .selective import SelectiveMixing


def _is_ours(module: object) -> bool:
    return type(module).__module__.startswith("diffmix.")


def check_rule(rule: Rule, census: Callable[[], Census]) -> None:
    """Refuse a rule that is unbalanced or cannot be met. The census is taken only if needed."""
    if not isinstance(rule, eqx.Module) or not callable(getattr(rule, "pair_rate", None)):
        raise DiffmixError(
            f"mixing is a {type(rule).__name__}; a rule is an Equinox module with a method "
            "pair_rate(census), such as ProportionateMixing(contacts)."
        )
    if isinstance(rule, CombinedMixing):
        for part in rule.rules.values():
            check_rule(part, census)
    elif isinstance(rule, TwoSexMixing):
        eqx.filter_eval_shape(TwoSexMixing.pair_rate, rule, census())
    elif hasattr(rule, "remainder"):
        require_met(rule, census())
    if isinstance(rule, SelectiveMixing | CombinedMixing) and rule.response is not None:
        _check_response(rule.response, census)
    if not _is_ours(rule) and len(census().living) <= MAX_DENSE_GROUPS:
        _check_matrix(rule, census())


def uses_traits(rules: list[Rule], traits: Iterable[str]) -> list[str]:
    """The traits that some rules read. A user's own rule may read any."""
    if not all(map(_is_ours, rules)):
        return list(traits)
    return [part.trait for part in rules if getattr(part, "trait", None)]


def require_met(rule: Rule, census: Census, when: str = "") -> None:
    if not isinstance(rule, AssortativeMixing):
        census.labels.require_dense(type(rule).__name__)
    for part, missing in jax.device_get(compiled(shortfalls)(rule, census)):
        if missing.max() > 0:
            group = census.labels.groups[missing.argmax()]
            remedy = part.remedy(census) if hasattr(part, "remedy") else ""
            raise DiffmixError(
                f'mixing: {type(part).__name__} cannot be met{when}: the remainder of "{group}" is '
                f"{-missing.max():.3g} of its contacts, and cannot be negative. {remedy}"
            )


def _check_response(response: Response, census: Callable[[], Census]) -> None:
    if not isinstance(response, eqx.Module) or not callable(response):
        raise DiffmixError(
            "mixing.response must be an Equinox module that is called with the prevalence, "
            "such as ExponentialResponse(strength=3)."
        )
    if _is_ours(response):
        return
    n = len(census().living)
    factor = np.asarray(response(jnp.zeros(n)))
    if factor.shape not in ((), (n,), (1, n), (n, n)):
        raise DiffmixError(f"mixing.response gave shape {factor.shape}, not ({n},) or ({n}, {n}).")
    if not np.allclose(factor, 1, rtol=0, atol=1e-6):
        raise DiffmixError("mixing.response must be 1 at zero prevalence.")


def _check_matrix(rule: Rule, census: Census) -> None:
    name, n = type(rule).__name__, len(census.living)
    # A rule can be symmetric by luck while all groups look alike, so try uneven ones too.
    uneven = with_fields(census, prevalence=jnp.linspace(0.01, 0.2, n))
    for sample in (census, uneven):
        matrix = np.asarray(jax.device_get(rule.pair_rate(sample)))
        if matrix.shape != (n, n):
            raise DiffmixError(f"mixing: {name}.pair_rate gave shape {matrix.shape}, not {(n, n)}.")
        if not np.all(np.isfinite(matrix) & (matrix >= -1e-12 * np.abs(matrix).max())):
            raise DiffmixError(f"mixing: {name}.pair_rate must be finite and not negative.")
        if not np.allclose(matrix, matrix.T, rtol=1e4 * np.finfo(matrix.dtype).eps, atol=0):
            raise DiffmixError(
                f"mixing: {name}.pair_rate is not symmetric, so partnerships would not balance."
            )
