"""`evaluate`: scenarios run over the same draws, for their infections, outputs, costs and QALYs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.devices import on_its_device
from ..core.errors import (
    DiffmixError,
    DiffmixWarning,
    as_seed,
    finite,
    located,
    not_negative,
    whole,
)
from ..core.types import Keywords, Moment, Solver
from ..model.checks import require_used
from ..model.disease import INCIDENCE
from ..model.model import Model
from ..model.outputs import Output
from ..model.prices import checked_price
from ..priors.statements import Priors
from ..simulation.simulate import warn_about_start
from ..system.counters import Counter, Discounted, is_over_intervals
from .draws import Readings, Request, Subject, read
from .evaluation import COST, INFECTIONS, QALYS_LOST, Evaluation, Series
from .fitted import Fitted
from .scenario import applied, named_scenarios

_INTERVALS = 40


@on_its_device
def evaluate(
    model: Model | Fitted,
    scenarios: Keywords,
    *,
    until: Moment,
    start: Moment | None = None,
    discount: float = 0.0,
    cost: str | None = None,
    qalys_lost: str | None = None,
    willingness_to_pay: float | None = None,
    priors: Priors | None = None,
    draws: int = 500,
    seed: int = 0,
    solver: Solver = "tsit5",
    device: str = "cpu",
) -> Evaluation:
    """Compare scenarios with carrying on, for a model or over `draws` of a posterior.

    A scenario is as for `forecast`. Its values take hold at `start`, and totals run from there to
    `until`. `cost` and `qalys_lost` are formulas of flows and outputs (for each event) and of
    compartments (for each person and unit time); they alone are discounted, continuously from
    `start`. `priors` gives distributions for numbers that were not fitted, such as prices.

    Args:
        model: a `Model` or a `Posterior`.
        scenarios: by name.
        until: the end of the totals.
        start: their beginning; by default the model's.
        discount: a continuous rate.
        cost: a formula.
        qalys_lost: a formula.
        willingness_to_pay: the worth of a QALY.
        priors: by path.
        draws: how many to run, of the posterior and of `priors`.
        seed: the same seed gives the same result.
        solver: as for `simulate`.
        device: "cpu", or "gpu" to run all draws together on one.

    Examples:
        >>> dm.evaluate(model, {"faster cure": {"disease.recovery": 0.3}}, until=20).averted()
    """
    subject = Subject.of(model, whole("draws", draws, 1, 10**6))
    base, calendar = subject.model, subject.calendar
    start = base.origin if start is None else finite("start", calendar.time(start))
    if start < base.origin:
        raise DiffmixError(f"start is {start:g}, before the model's own at {base.origin:g}.")
    times = np.linspace(start, finite("until", calendar.time(until), start), _INTERVALS + 1)
    given = {COST: cost, QALYS_LOST: qalys_lost}
    prices = {k: f for k, x in given.items() if (f := checked_price(base, k, x)) is not None}
    if willingness_to_pay is not None:
        willingness_to_pay = not_negative("willingness_to_pay", willingness_to_pay)
        if qalys_lost is None:
            raise DiffmixError("willingness_to_pay is for each QALY, so give qalys_lost too.")
    if not isinstance(priors or {}, Mapping):
        raise DiffmixError('priors go by path, as in {"parameters.price": "Gamma(20, 1)"}.')
    with located("priors"):
        require_used(base, priors or {}, prices.values())
    subject = subject.with_priors(priors or {}, draws, as_seed(seed))
    warn_about_start(base, base.origin)

    outputs = [Output(INFECTIONS, INCIDENCE), *base.outputs]
    flowing = [f for x in outputs if is_over_intervals(base, x) for f in x.formulas]
    standing = [f for x in outputs if not is_over_intervals(base, x) for f in x.formulas]
    wanted: list[Counter] = [*flowing, *map(Discounted, prices.values())]
    request = Request(
        times,
        tuple(dict.fromkeys(wanted)),
        tuple(dict.fromkeys(standing)),
        not_negative("discount", discount),
    )
    found = {}
    for name, scenario in named_scenarios(scenarios).items():
        with located(f'scenario "{name}"'):
            changed, kept, _ = applied(
                subject.model, scenario, start, subject.fitted, prices.values()
            )
            readings = read(changed, kept, request, solver)
        found[name] = _series(base, outputs, prices, readings)
    for problem in subject.problems:
        warnings.warn(f"the fit: {problem}", DiffmixWarning, stacklevel=3)
    return Evaluation(
        base, found, times, request.discount, willingness_to_pay, calendar.unit, subject.problems
    )


def _series(
    model: Model, outputs: list[Output], prices: Mapping[str, str], readings: Readings
) -> dict[str, Series]:
    found = {}
    for output in outputs:
        flows = is_over_intervals(model, output)
        parts: Any = readings.counts if flows else readings.amounts
        found[output.name] = Series(flows, *(parts[formula] for formula in output.formulas))
    for name in (COST, QALYS_LOST):
        nothing = 0 * found[INFECTIONS].of
        found[name] = Series(
            True, readings.counts[Discounted(prices[name])] if name in prices else nothing
        )
    return found
