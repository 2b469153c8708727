"""`optimize`: the best schedule of effort, by differentiating through the solver."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..core import devices
from ..core.devices import on_its_device
from ..core.errors import (
    DiffmixError,
    DiffmixWarning,
    as_seed,
    finite,
    located,
    not_negative,
    one_of,
    whole,
)
from ..core.parameters import Record, with_fields
from ..core.types import Keywords
from ..model.model import Model, require_model
from ..model.prices import checked_price
from ..simulation.simulate import people_at_start, warn_about_start
from ..system.system import fastest_rate
from .budgets import SHARED, allowed
from .judging import judged
from .levers import Lever, attach
from .policy import Policy
from .problem import AT_REST, NET_COST, OUTCOMES, ControlProblem, Limit, Objective, Prices
from .rounds import coarsest, search


@on_its_device
def optimize(
    model: Any,  # This layer does not know the class of a posterior.
    levers: Mapping[str, Lever] | Lever,
    *,
    until: float | None = None,
    minimize: Objective = "infections",
    intervals: int = 50,
    constraints: Mapping[Objective, float] | None = None,
    budget: float | None = None,
    start: float | None = None,
    infection_cost: float = 0.0,
    discount: float = 0.0,
    tail: float = 1.0,
    draws: int = 32,
    starts: int = 4,
    iterations: int = 1500,
    seed: int = 0,
    maximize: str | None = None,
    cost: str | None = None,
    qalys_lost: str | None = None,
    willingness_to_pay: float | None = None,
    device: str = "cpu",
) -> Policy:
    """Find the effort on each lever, in each of `intervals` from `start` to `until`.

    Args:
        model: a `Model`; or a `Posterior`, when one policy is tuned on some draws and judged on
            others.
        levers: a `Lever`, or several by name.
        until: the end of the policy. R0 and the endemic prevalence make every lever constant, and
            need none.
        minimize: "infections", "peak_prevalence", "endemic_prevalence", "r0", "cost", the name of a
            flow or an output, or a function of the run.
        intervals: within each, an effort is constant.
        constraints: a ceiling for any of those outcomes.
        budget: shared by all levers.
        start: the beginning of the policy.
        infection_cost: "cost" is the spending plus this for each infection.
        discount: a continuous rate, for costs and QALYs.
        tail: the share of the worst draws whose mean counts; 1 is the plain mean.
        draws: of a posterior, to tune on.
        starts: of the search.
        iterations: the most for each.
        seed: the same seed gives the same result.
        maximize: "net_benefit", in which the levers' spending is a cost too.
        cost: as for `evaluate`.
        qalys_lost: the same.
        willingness_to_pay: the same.
        device: "cpu", or "gpu" to run all draws together on one.

    Examples:
        >>> lever = dm.Lever("disease.recovery", effect="add", bounds=(0, 0.5), budget=1)
        >>> dm.optimize(model, lever, until=10, intervals=5, starts=1).table()
    """
    tuning, judging, base, origin = _draws(model, draws)
    levers = dict(Record({"lever": levers} if isinstance(levers, Lever) else levers).items())
    ceilings = _ceilings(constraints, levers, budget)
    burden = _burden(base, maximize, minimize, cost, qalys_lost, willingness_to_pay)
    minimize = minimize if maximize is None else NET_COST
    asked = [minimize, *(limit.what for limit in ceilings if limit.lever is None)]
    for what in (what for what in asked if not callable(what)):
        named = [*base.flow_names, *(output.name for output in base.outputs)]
        one_of("an outcome", what, [*OUTCOMES, *named, *([NET_COST] if maximize else [])])
    resting = any(what in AT_REST for what in asked)
    if until is None and not (resting and all(what in (*AT_REST, "cost") for what in asked)):
        raise DiffmixError("until is missing: the time at which the policy ends.")
    if not resting:
        warn_about_start(base, origin, people_at_start(base) if base.starts_endemic else None)
    start = origin if start is None else finite("start", start, origin - 1e-12)
    end = start + 1 if until is None else finite("until", until, start)
    intervals = 1 if resting else whole("intervals", intervals, 1, 5000)
    if not 0 < finite("tail", tail) <= 1:
        raise DiffmixError(
            f"tail is {tail}; it is the worst share of the draws, above 0 and up to 1."
        )
    edges, handles = np.linspace(start, end, intervals + 1), []
    for name, lever in levers.items():
        with located(f"levers.{name}"):
            handles.append(attach(name, lever, base, intervals))
            full = np.full((intervals, handles[-1].shape[1]), float(lever.bounds[1]))
            if lever.flow is None and lever.effect == "reduce" and lever.bounds[1] > 1:
                raise DiffmixError('with the effect "reduce", the upper bound can be 1 at most.')
            handles[-1].applied(base, full, edges).checked()
    counted = (
        {"", *(h.name for h in handles if h.counted)} if any(h.counted for h in handles) else set()
    )
    # Limits on spending that does not follow the run are linear, and `allowed` holds them.
    ceilings = {k: v for k, v in ceilings.items() if k.lever is None or k.lever in counted}
    space = allowed(handles, levers, end - start, None if counted else budget)
    prices = Prices(
        np.asarray(not_negative("infection_cost", infection_cost)),
        np.asarray(not_negative("discount", discount)),
    )

    def posed(models: Model, points: int) -> ControlProblem:
        """The problem with about so many output times."""
        own = np.linspace(start, end, intervals * math.ceil(points / intervals) + 1)
        lead = np.linspace(
            origin, start, min(4 * points, math.ceil((start - origin) / (own[1] - start))) + 1
        )[:-1]
        cuts, times, rates = jax.device_put((edges, np.concatenate([lead, own]), prices))
        return ControlProblem(
            models,
            tuple(handles),
            cuts,
            times,
            rates,
            lead.size,
            minimize,
            tuple(ceilings),
            tail,
            burden,
            devices.is_accelerator(devices.current()),
        )

    # A peak, and the pace of spending, are seen only at output times, so they get more of those.
    watched = "peak_prevalence" in asked or any(limit.what == "cap" for limit in ceilings)
    points, fastest = 400 if watched else 50, float(fastest_rate(base))
    problem, integrator = coarsest(lambda scale: posed(tuning, scale * points), space, fastest)
    fine = problem
    if watched:
        fine = posed(tuning, 4 * (problem.times.size - problem.lead - 1))
    plan = (
        whole("starts", starts, 1, 1000),
        whole("iterations", iterations, 10),
        as_seed(seed),
    )
    found, scale = search(
        problem, fine, space, integrator, np.array(list(ceilings.values())), *plan
    )
    policy = judged(
        fine, with_fields(fine, models=judging), found, scale, ceilings, levers, budget, base
    )
    if not policy.converged:
        warnings.warn(policy.message, DiffmixWarning, stacklevel=3)
    return policy


def _burden(
    model: Model,
    maximize: str | None,
    minimize: Objective,
    cost: Any,
    qalys_lost: str | None,
    worth: float | None,
) -> str | None:
    """One formula for the costs, and for the QALYs lost at their worth."""
    if maximize is None:
        if (cost, qalys_lost, worth) != (None, None, None):
            raise DiffmixError(
                'cost, qalys_lost and willingness_to_pay need maximize="net_benefit".'
            )
        return None
    one_of("maximize", maximize, ["net_benefit"])
    if minimize != "infections":
        raise DiffmixError("give minimize or maximize, not both.")
    if (qalys_lost is None) != (worth is None):
        raise DiffmixError("qalys_lost and willingness_to_pay go together.")
    terms = [checked_price(model, "cost", cost)]
    if lost := checked_price(model, "qalys_lost", qalys_lost):
        terms.append(f"{not_negative('willingness_to_pay', worth)!r} * ({lost})")
    return " + ".join(f"({term})" for term in terms if term) or None


class _Draws(NamedTuple):
    tuning: Model  # with a leading axis
    judging: Model  # the same, of other draws
    plain: Model
    origin: float


def _draws(model: Any, draws: int) -> _Draws:
    def take(models: Model, index: np.ndarray | None) -> Model:
        return jax.tree.map(
            lambda x: jax.device_put(np.asarray(x)[index]) if eqx.is_array(x) else x, models
        )

    if not hasattr(model, "models"):
        require_model(model)
        return _Draws(take(model, None), take(model, None), model, model.origin)
    models = model.models(5 * whole("draws", draws, 2, 2000))
    tuned = np.arange(len(models.population.size)) % 5 == 0
    return _Draws(
        take(models, tuned), take(models, ~tuned), model.mean_model(), model.calendar.origin
    )


def _ceilings(constraints: Any, levers: Keywords, budget: float | None) -> dict[Limit, float]:
    if not levers:
        raise DiffmixError("there are no levers. Give one, such as Lever('disease.transmission').")
    if SHARED in levers and budget is not None:
        raise DiffmixError(f'"{SHARED}" names the common budget; give that lever another name.')
    if not isinstance(constraints or {}, Mapping):
        raise DiffmixError('constraints map outcomes to ceilings, as in {"r0": 1}.')
    found = {
        Limit(what): finite(f"the ceiling on {what}", top)
        for what, top in (constraints or {}).items()
    }
    for name, lever in levers.items():
        tops = {what: getattr(lever, what, None) for what in ("budget", "cap")}
        found |= {Limit(what, name): float(top) for what, top in tops.items() if top is not None}
    return found | ({} if budget is None else {Limit("budget", ""): not_negative("budget", budget)})
