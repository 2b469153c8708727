"""Models as plain data, in the form of a model file. Saved results hold their model this way."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..core.errors import DiffmixError, located, one_of, suggestion
from ..core.links import links_in
from ..core.parameters import Record
from ..core.types import Document, Keywords
from ..mixing import assortative, combined, negotiated, reserved, responses, selective
from ..mixing.base import Rule
from . import changes
from .continuum import continuum
from .couples import Couples, Notification
from .disease import SEIR, SI, SIR, SIS, Disease
from .flows import Flow, Infection
from .model import Model
from .population import Aging, Move, Population
from .roles import reachable

_RULES = {
    "selective": selective.SelectiveMixing,
    "proportionate": selective.ProportionateMixing,
    "restricted": selective.RestrictedMixing,
    "preferred": reserved.PreferredMixing,
    "generalized_preferred": reserved.GeneralizedPreferredMixing,
    "neighborhood": reserved.NeighborhoodMixing,
    "stanley": negotiated.StanleyMixing,
    "two_sex": negotiated.TwoSexMixing,
    "assortative": assortative.AssortativeMixing,
    "contact_matrix": combined.ContactMatrixMixing,
    "combined": combined.CombinedMixing,
}
_RESPONSES = {
    "exponential": responses.ExponentialResponse,
    "linear": responses.LinearResponse,
    "hill": responses.HillResponse,
    "neural": responses.NeuralResponse,
}
_CHANGES = {
    "step": changes.Step,
    "ramp": changes.Ramp,
    "season": changes.Season,
    "schedule": changes.Schedule,
    "curve": changes.Curve,
    "pulse": changes.Pulse,
}
_DISEASES = {"SI": SI, "SIS": SIS, "SIR": SIR, "SEIR": SEIR, "custom": Disease}
_FLOWS = {"flow": Flow, "infection": Infection}
_MOVES = {"move": Move, "aging": Aging}
_KIND_OF = {
    made: kind
    for table in (_RULES, _RESPONSES, _CHANGES, _DISEASES, _FLOWS, _MOVES)
    for kind, made in table.items()
}
SECTIONS = (
    "population",
    "disease",
    "mixing",
    "initial",
    "changes",
    "parameters",
    "outputs",
    "couples",
)


def kind_of(part: object) -> str | None:
    """The name of a rule, a move or a change in a model file; None for a user's own."""
    return next((kind for own, kind in _KIND_OF.items() if own is type(part)), None)


def as_table(place: str, value: object) -> Document:
    if not isinstance(value, Mapping):
        raise DiffmixError(f"{place} must be a table of keys and values, not {str(value)[:40]!r}.")
    return dict(value)


def construct(make: Callable, table: object, place: str) -> Any:
    """Call a constructor with a table's keys, naming any that is unknown or missing."""
    table, signature = as_table(place, table), inspect.signature(make).parameters
    named = {k: p for k, p in signature.items() if p.kind is not p.VAR_KEYWORD}
    for name in table:
        if name == "self" or (name not in named and len(named) == len(signature)):
            raise DiffmixError(f'{place}: unknown key "{name}". {suggestion(name, named)}')
    for name, wanted in named.items():
        if wanted.default is wanted.empty and name not in table:
            raise DiffmixError(f"{place}.{name} is missing.")
    with located(place):
        return make(**table)


def of_kind(kinds: Keywords, table: object, place: str, default: str | None = None) -> Any:
    table = as_table(place, table)
    kind = table.pop("kind", default)
    if kind is None:
        raise DiffmixError(f"{place}.kind is missing. Choose from: {', '.join(kinds)}.")
    spelled = {name.casefold(): name for name in kinds}.get(str(kind).casefold(), kind)
    return construct(kinds[one_of(f"{place}.kind", spelled, kinds)], table, place)


def read_changes(table: object, place: str = "changes") -> Document:
    return {k: of_kind(_CHANGES, v, f"{place}.{k}") for k, v in as_table(place, table).items()}


def _read_rule(table: object, place: str) -> Rule:
    table = as_table(place, table)
    if "response" in table:
        table["response"] = of_kind(_RESPONSES, table["response"], f"{place}.response")
    if "rules" in table:
        rules = as_table(f"{place}.rules", table["rules"]).items()
        table["rules"] = {k: _read_rule(rule, f"{place}.rules.{k}") for k, rule in rules}
    return of_kind(_RULES, table, place)


def _read_population(table: object) -> Population:
    table = as_table("population", table)
    if "moves" in table:
        moves = as_table("population.moves", table["moves"]).items()
        table["moves"] = {k: of_kind(_MOVES, v, f"population.moves.{k}", "move") for k, v in moves}
    return of_kind({"groups": Population, "continuum": continuum}, table, "population", "groups")


def read_disease(table: object) -> Disease:
    table = as_table("disease", table)
    if isinstance(table.get("flows"), list):
        table["flows"] = [of_kind(_FLOWS, flow, "disease.flows", "flow") for flow in table["flows"]]
    return of_kind(_DISEASES, table, "disease", "custom" if "compartments" in table else None)


def _read_couples(table: object) -> Couples:
    table = as_table("couples", table)
    if "mixing" in table:
        table["mixing"] = _read_rule(table["mixing"], "couples.mixing")
    return construct(Couples, table, "couples")


def from_document(document: Keywords, start: float | None = None) -> Model:
    for section in ("population", "disease", "mixing"):
        if section not in document:
            raise DiffmixError(f"the section [{section}] is missing.")
    model = Model(
        _read_population(document["population"]),
        read_disease(document["disease"]),
        _read_rule(document["mixing"], "mixing"),
        document.get("initial"),
        read_changes(document.get("changes", {})),
        parameters=as_table("parameters", document.get("parameters", {})),
        outputs=document.get("outputs"),
        start=document.get("start", start),
        couples=_read_couples(document["couples"]) if "couples" in document else None,
    )
    return model.replace(document["set"]) if document.get("set") else model


def from_first_release(document: Keywords) -> Document:
    """A model as the first release saved it, which listed the infected even if nobody had.

    That list missed relapse and reservoirs, so it is dropped where that release derived it.
    """
    disease = dict(document["disease"])
    if "infected" in disease and "parameters" not in document:
        infections = [flow for flow in disease["flows"] if flow["kind"] == "infection"]
        susceptible = {f["source"] for f in infections} - {f["target"] for f in infections}
        susceptible.add(disease["compartments"][0])
        links = [
            (flow.get("target"), flow.get("source"))
            for flow in disease["flows"]
            if flow["kind"] != "infection" and flow.get("source") not in susceptible
        ]
        if set(disease["infected"]) == reachable(disease["infectious"], links):
            del disease["infected"]
    return {**document, "disease": disease}


class _OwnCode(Exception):
    """The model holds a user's module, which data cannot describe."""


def _is_preset(disease: Disease) -> bool:
    if type(disease) is Disease or disease.infectious.formula_links:
        return False
    # A lever may have added a flow to it.
    unchanged = len(disease.flows) == (3 if isinstance(disease, SEIR) else 2)
    return unchanged and np.asarray(disease.infectious["I"]).tolist() == 1


def _plain(value: PyTree) -> PyTree:
    if isinstance(value, Record):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if isinstance(value, reserved.Kernel):
        return _plain(value.given)
    if isinstance(value, str | float | bool):
        return value
    if isinstance(value, Notification):
        return {"flow": list(value.flow), "share": _plain(value.share), "moves": dict(value.moves)}
    if type(value) not in (*_KIND_OF, Population, Couples):
        raise _OwnCode
    keys = inspect.signature(type(value)).parameters
    if isinstance(value, Disease) and not _is_preset(value):
        keys = inspect.signature(Disease).parameters
    fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.name in keys}
    table = {name: _plain(entry) for name, entry in fields.items() if entry is not None}
    if isinstance(value, Couples):
        return table
    if isinstance(value, Population):
        return {"strata": {k: list(levels) for k, levels in value.strata.items()}, **table}
    if isinstance(value, Disease):
        table |= _plain(value.flow_parameters)
        if value.infected_as_given:
            table["infected"] = list(value.infected_as_given)
        if "flows" in table:
            return {"kind": "custom", **table}
    return {"kind": _KIND_OF[type(value)], **table}


def _with_formulas(document: Document, model: Model) -> Document:
    """Each formula in the place of its number; one that covers only some entries, under `set`."""
    later = {}
    for steps, link, _ in links_in(model):
        for layer in link.layers:
            path = f"{'.'.join(steps)}[{layer.selector}]"
            if layer.selector is None:
                table = functools.reduce(operator.getitem, steps[:-1], document)
                table[steps[-1]] = layer.given
            else:
                later[path] = _plain(model.get(path)) if layer.written is None else layer.given
    return document | ({"set": later} if later else {})


def to_document(model: Model) -> Document | None:
    """The model as plain data, or None if it holds a user's own module."""
    try:
        parts = {name: getattr(model, name) for name in SECTIONS if name != "outputs"}
        document = {name: _plain(part) for name, part in parts.items() if part is not None}
    except _OwnCode:
        return None
    if model.starts_endemic:
        without = {"without": list(model.initial.marked)} if model.initial.marked else {}
        document["initial"] = {"kind": "endemic", **without}
    if model.outputs:
        document["outputs"] = {
            x.name: x.of if x.among is None else {"of": x.of, "among": x.among}
            for x in model.outputs
        }
    if model.start is not None:
        document["start"] = model.start
    return _with_formulas(document, model)
