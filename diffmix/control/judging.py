"""A policy judged by diffrax: against its constraints, doing nothing, and even spending."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.arrays import AnyArray
from ..core.types import Document
from ..model.model import Model
from .budgets import SHARED
from .levers import Lever
from .policy import Policy
from .problem import ControlProblem, Limit, Objective
from .rounds import efforts_of, exactly
from .search import Found


def _evenly(
    problem: ControlProblem, efforts: list[np.ndarray], spent: AnyArray
) -> list[np.ndarray]:
    """One level for each lever, over all times and groups, that spends the same."""
    import scipy.optimize

    even = []
    for handle, effort in zip(problem.handles, efforts, strict=True):
        price = np.ones(effort.shape[1]) if handle.counted else np.asarray(handle.price) + 1e-300
        even.append(np.full_like(effort, np.average(effort.mean(axis=0), weights=price)))
    for i, handle in ((i, h) for i, h in enumerate(problem.handles) if h.counted):

        def surplus(level: float, i: int = i) -> float:
            even[i] = np.full_like(even[i], level)
            return float(exactly(problem, even).outcome.spending[:, i].mean() - spent[i])

        low, high = np.asarray(handle.bounds)
        if surplus(low) < 0 and surplus(high) > 0:
            surplus(scipy.optimize.brentq(surplus, low, high, xtol=1e-10 * high))
    return even


def _verdict(found: Found, broken: list[str], stepped: float) -> tuple[str, str]:
    """A status and its message. `stepped` is how far the search's integrator is from diffrax."""
    if broken:
        unmet = "; ".join(broken)
        return (
            "infeasible",
            f"Infeasible: no policy was found that meets the constraints ({unmet}).",
        )
    if stepped > 1e-3:
        reason = f"the search's integrator is off by {stepped:.1%}. Use more intervals."
    elif found.settled or found.gap < 1e-3:
        return "converged", "Converged: no nearby policy within the limits does better."
    else:
        reason = f"a better policy may gain up to {found.gap:.1%}. Raise iterations."
    return "not converged", f"Not converged: {reason}"


def _effort_table(problem: ControlProblem, efforts: list[np.ndarray], model: Model) -> pd.DataFrame:
    edges, parts = np.asarray(problem.edges), []
    for handle, effort in zip(problem.handles, efforts, strict=True):
        groups = model.groups if handle.by_group else ["all"]
        for group, column in zip(groups, effort.T, strict=True):
            when = {"start": edges[:-1], "end": edges[1:]}
            parts.append(
                pd.DataFrame({"lever": handle.name, "group": group, **when, "effort": column})
            )
    return pd.concat(parts, ignore_index=True)


def judged(
    tuned: ControlProblem,
    judge: ControlProblem,
    found: Found,
    scale: float,
    ceilings: Mapping[Limit, float],
    levers: Mapping[str, Lever],
    budget: float | None,
    base: Model,
) -> Policy:
    def title(what: Objective) -> str:
        return what if isinstance(what, str) else getattr(what, "__name__", "outcome")

    efforts = efforts_of(tuned, np.asarray(found.x))
    _, on_tuned, limited = exactly(tuned, efforts)
    outcome, objective, judged_limits = exactly(judge, efforts)
    spent = outcome.spending.mean(axis=0)
    others = {"even": _evenly(judge, efforts, spent), "nothing": [0 * effort for effort in efforts]}
    compared = {name: exactly(judge, other) for name, other in others.items()}
    names = [" ".join(filter(None, (limit.lever, title(limit.what)))) for limit in ceilings]
    broken = [
        f"{name} is {x.max():.6g} at best, against a ceiling of {top:g}"
        for name, x, top in zip(names, limited, ceilings.values(), strict=True)
        if x.max() > top + 1e-9 * abs(top)
    ]
    status, message = _verdict(found, broken, stepped=abs(on_tuned - found.objective) / scale)

    # A lever's threshold includes the shared budget's, which one more unit of its own cannot lift.
    _, own, (shared,) = found.worth
    worth: Document = {
        name: max(own[i] - shared, 0)
        for i, (name, x) in enumerate(levers.items())
        if x.budget is not None
    }
    worth |= {} if budget is None else {SHARED: shared}
    for (limit, top), multiplier in zip(ceilings.items(), found.multipliers, strict=True):
        if limit.what == "budget" and limit.lever is not None:
            worth[limit.lever or SHARED] = multiplier / (top or 1)
    curves = {"policy": outcome, **{name: result.outcome for name, result in compared.items()}}
    return Policy(
        minimize=title(tuned.minimize),
        objective=objective,
        baseline=compared["nothing"].objective,
        even=compared["even"].objective,
        tuned=on_tuned,
        status=status,
        message=message,
        spent=dict(zip(levers, spent.tolist(), strict=True)),
        marginal_value={name: float(value) * scale for name, value in worth.items()},
        constraints={name: float(x.max()) for name, x in zip(names, judged_limits, strict=True)},
        evaluations=int(found.iterations),
        model=tuned.under(base, efforts),
        _table=_effort_table(tuned, efforts, base),
        _prevalence=pd.DataFrame(
            {k: x.prevalence.mean(axis=0) for k, x in curves.items()},
            np.asarray(judge.times)[judge.lead :],
        ),
    )
