"""Models as plain data, in the form of a model file. Saved results hold their model this way."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..core.errors import DiffmixError, located, one_of, suggestion
from ..core.parameters import Record
from ..mixing import combined, negotiated, reserved, responses, selective
from . import changes
from .continuum import continuum
from .disease import SEIR, SI, SIR, SIS, Disease, Flow, Infection
from .model import Model
from .population import Aging, Move, Population

_RULES = {
    "selective": selective.SelectiveMixing,
    "proportionate": selective.ProportionateMixing,
    "restricted": selective.RestrictedMixing,
    "preferred": reserved.PreferredMixing,
    "generalized_preferred": reserved.GeneralizedPreferredMixing,
    "neighborhood": reserved.NeighborhoodMixing,
    "stanley": negotiated.StanleyMixing,
    "two_sex": negotiated.TwoSexMixing,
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
SECTIONS = ("population", "disease", "mixing", "initial", "changes")


def as_table(place: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise DiffmixError(f"{place} must be a table of keys and values, not {str(value)[:40]!r}.")
    return dict(value)


def construct(make: Callable[..., Any], table: Any, place: str) -> Any:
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


def of_kind(kinds: Mapping[str, Any], table: Any, place: str, default: str | None = None) -> Any:
    table = as_table(place, table)
    kind = table.pop("kind", default)
    if kind is None:
        raise DiffmixError(f"{place}.kind is missing. Choose from: {', '.join(kinds)}.")
    spelled = {name.casefold(): name for name in kinds}.get(str(kind).casefold(), kind)
    return construct(kinds[one_of(f"{place}.kind", spelled, kinds)], table, place)


def read_changes(table: Any, place: str = "changes") -> dict[str, Any]:
    return {k: of_kind(_CHANGES, v, f"{place}.{k}") for k, v in as_table(place, table).items()}


def _read_rule(table: Any, place: str) -> Any:
    table = as_table(place, table)
    if "response" in table:
        table["response"] = of_kind(_RESPONSES, table["response"], f"{place}.response")
    if "rules" in table:
        rules = as_table(f"{place}.rules", table["rules"]).items()
        table["rules"] = {k: _read_rule(rule, f"{place}.rules.{k}") for k, rule in rules}
    return of_kind(_RULES, table, place)


def _read_population(table: Any) -> Population:
    table = as_table("population", table)
    if "moves" in table:
        moves = as_table("population.moves", table["moves"]).items()
        table["moves"] = {k: of_kind(_MOVES, v, f"population.moves.{k}", "move") for k, v in moves}
    return of_kind({"groups": Population, "continuum": continuum}, table, "population", "groups")


def _read_disease(table: Any) -> Disease:
    table = as_table("disease", table)
    if isinstance(table.get("flows"), list):
        table["flows"] = [of_kind(_FLOWS, flow, "disease.flows", "flow") for flow in table["flows"]]
    return of_kind(_DISEASES, table, "disease", "custom" if "compartments" in table else None)


def from_document(document: Mapping[str, Any]) -> Model:
    for section in SECTIONS[:3]:
        if section not in document:
            raise DiffmixError(f"the section [{section}] is missing.")
    initial = document.get("initial")
    if isinstance(initial, Mapping) and list(initial) == ["kind"]:
        initial = initial["kind"]
    return Model(
        _read_population(document["population"]),
        _read_disease(document["disease"]),
        _read_rule(document["mixing"], "mixing"),
        initial,
        read_changes(document.get("changes", {})),
    )


class _OwnCode(Exception):
    """The model holds a user's module, which data cannot describe."""


def _plain(value: Any) -> Any:
    if isinstance(value, Record):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if isinstance(value, reserved.Kernel):
        return _plain(value.given)
    if isinstance(value, str | float):
        return value
    if type(value) not in _KIND_OF and type(value) is not Population:
        raise _OwnCode
    fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    table = {
        k: _plain(v)
        for k, v in fields.items()
        if v is not None and k not in ("labels", "flow_parameters")
    }
    if isinstance(value, Population):
        return {"strata": {k: list(levels) for k, levels in value.strata.items()}, **table}
    if isinstance(value, Disease):
        table |= _plain(value.flow_parameters)
        if type(value) is not Disease and table["infectious"] == {"I": 1.0}:
            accepted = inspect.signature(type(value)).parameters
            table = {name: entry for name, entry in table.items() if name in accepted}
        else:
            return {"kind": "custom", **table}
    return {"kind": _KIND_OF[type(value)], **table}


def to_document(model: Model) -> dict[str, Any] | None:
    """The model as plain data, or None if it holds a user's own module."""
    try:
        document = {section: _plain(getattr(model, section)) for section in SECTIONS}
    except _OwnCode:
        return None
    return document | ({"initial": {"kind": "endemic"}} if model.starts_endemic else {})
