"""Formulas for costs and for health lost: so much for each event, and each person and unit time."""

from ..core import expressions
from ..core.errors import DiffmixError, located
from . import outputs, rates
from .model import Model


def checked_price(model: Model, name: str, formula: object) -> str | None:
    """The formula, or None if there is none. It is refused unless it adds up over people."""
    if formula is None or formula in (0, "0"):
        return None
    with located(name):
        if not isinstance(formula, str):
            raise DiffmixError('it is a formula, such as "90 * incidence + 12 * I".')
        tree = outputs.written_out(formula, model.outputs)
        rates.check_output_names(model, tree)
        if 2 in outputs.degrees(tree, model.flow_names):
            raise DiffmixError("flows can be added, and multiplied by numbers, but no more.")
        counted = {*model.flow_names, *model.standing_names}
        for term in _terms(tree):
            if term != 0 and not counted & set(expressions.variables(term)):
                raise DiffmixError(
                    "a term names no flow and no compartment, so it would count once for each "
                    'group. Write a fixed amount for each unit of time as "500 * living / '
                    'sum(living)".'
                )
    return formula


def _terms(tree: expressions.Expression) -> list[expressions.Expression]:
    if isinstance(tree, expressions.Call) and tree.function in ("add", "subtract", "negative"):
        return [term for part in tree.arguments for term in _terms(part)]
    return [tree]
