"""A saved fit under a model file whose prices or outputs have been edited since."""

from ..core.errors import DiffmixError
from ..core.parameters import with_fields
from ..core.types import Document
from ..fitting.posterior import Posterior
from ..model.checks import unused
from ..model.documents import to_document
from ..model.model import Model
from ..priors.unknowns import opened_for


def _as_fitted(model: Model, posterior: Posterior) -> Document:
    """All in a model that the fit rests on, at its first draw."""
    drawn = {k: x[0] for k, x in posterior.fitted_arrays(1).items() if not k.startswith("data.")}
    document = to_document(model.holding(drawn)) or {}
    named = [x.settings.get(key) for x in posterior.data for key in ("flow", "output")]
    observed = tuple(x for x in model.outputs if x.name in named)
    also = [formula for x in posterior.data for formula in x.formulas]
    idle = unused(with_fields(model, outputs=observed), also)
    own = {k: x for k, x in document["parameters"].items() if ("parameters", k) not in idle}
    return document | {"parameters": own, "outputs": observed, "start": model.origin}


def _first_difference(one: object, other: object, place: str = "") -> str | None:
    if not isinstance(one, dict) or not isinstance(other, dict):
        return None if one == other else place.lstrip(".")
    found = (_first_difference(one.get(k), other.get(k), f"{place}.{k}") for k in one | other)
    return next(filter(None, found), None)


def repriced(posterior: Posterior, model: Model) -> Posterior:
    """The fit's draws in `model`, which may differ from the fitted one only in prices and outputs."""
    model = opened_for(posterior.priors, model, posterior.data)
    place = _first_difference(_as_fitted(model, posterior), _as_fitted(posterior.model, posterior))
    if place is not None:
        raise DiffmixError(
            f"{place} is not as it was in the fit, whose draws rest on it. Fit again, or set it in "
            "a scenario."
        )
    return Posterior(posterior.to_xarray(), posterior.record, model)
