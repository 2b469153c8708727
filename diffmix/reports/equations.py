"""A model's equations in LaTeX."""

import re
from collections.abc import Collection

from ..core.binding import PARTNER
from ..core.expressions import Call, Expression
from ..mixing.base import Rule, parts_of
from ..mixing.combined import CombinedMixing
from ..model import couples, rates
from ..model.documents import kind_of
from ..model.flows import Flow, Infection
from ..model.formulas import TIME
from ..model.model import Model
from ..system.forces import force_of, forces_of

_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "→": r"$\to$"}
_RESERVING = r"R_{ij} + \frac{r_i r_j}{\sum_k r_k N_k}, \quad r_i = c_i - \sum_j R_{ij} N_j"
_SETTLED = r"\frac{D_{ij}^{\theta} D_{ji}^{1 - \theta}}{N_i N_j}"
# For each rule: M[i, j], and what its symbols are.
_RULES = {
    "proportionate": (r"\frac{c_i c_j}{\sum_k c_k N_k}", "c is contacts"),
    "selective": (
        r"\frac{c_i c_j a_{ij} a_{ji}}{\sum_k c_k N_k}",
        "c is contacts, and a is preference times any response to the partner's prevalence",
    ),
    "restricted": (
        r"\delta_{ij} \frac{(c_i a_i)^2}{\sum_k c_k N_k}",
        "c is contacts, and a is preference",
    ),
    "preferred": (
        _RESERVING + r", \quad R_{ij} = \delta_{ij} p_i c_i / N_i",
        "c is contacts, and p is reserved",
    ),
    "neighborhood": (
        _RESERVING + r", \quad R_{ij} = \frac{c_i c_j \phi(x_i - x_j)}{d \sum_k c_k N_k}",
        "c is contacts, d is dilution, and phi is the kernel in the trait x",
    ),
    "generalized_preferred": (
        _RESERVING,
        "c is contacts, and R reserves each weight times the harmonic mean of two linked groups' contacts",
    ),
    "stanley": (
        r"u_i \frac{f_{ij} c_i c_j}{\sum_{k \ge i} f_{ik} c_k N_k} \quad (j \ge i)",
        "c is contacts, f is affinity, and u is the share of contacts that earlier groups have left",
    ),
    "two_sex": (
        _SETTLED + r", \quad D_{ij} = \frac{c_i N_i \, f_{ij} c_j N_j}{\sum_k f_{ik} c_k N_k}",
        "i is of the first sex, sums run over the other sex, c is contacts, f is affinity, and theta is compromise",
    ),
    "assortative": (
        _SETTLED + r", \quad D_{ij} = \frac{w_i w_j}{W_K(j)} \prod_k "
        r"\left( \epsilon_k s_{ijk} + (1 - \epsilon_k) \frac{W_k(j)}{W_{k-1}(j)} \right)",
        "w is contacts times N, epsilon is assortativity, s is 1 if i and j share the k-th stratum "
        "listed, W sums w over the partners who share the first k strata with j, "
        "and theta is compromise, or one half with one sex",
    ),
    "contact_matrix": (
        r"\frac{1}{2} \left( \frac{C_{ij}}{n_j} + \frac{C_{ji}}{n_i} \right) \frac{\sum_k n_k}{\sum_k N_k}",
        "C is matrix, and n is size",
    ),
}


def escaped(text: object) -> str:
    """Users' text, as LaTeX prints it and no more."""
    return re.sub(r"[\\~^<>|→&%$#_{}]", lambda m: _ESCAPES.get(m[0], "\\" + m[0]), str(text))


def _word(name: str) -> str:
    plain = re.sub(r"[^\w.,:=*+\[\] -]", "?", name).replace("_", r"\_")
    return plain if len(name) == 1 else rf"\mathit{{{plain}}}"


def _written(tree: Expression, by_group: Collection[str], within: int = 0) -> str:
    """`within` is how tightly the surrounding operation binds: 1 for a product, 2 for a power."""
    if isinstance(tree, float):
        number = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{tree:g}")
        return rf"\left({number}\right)" if within and (tree < 0 or "times" in number) else number
    if isinstance(tree, str):
        if tree.startswith(PARTNER):
            return f"{_word(tree.removeprefix(PARTNER))}_j"
        return "t" if tree == TIME else _word(tree) + ("_i" if tree in by_group else "")
    assert isinstance(tree, Call)

    def part(index: int, binding: int = 0) -> str:
        return _written(tree.arguments[index], by_group, binding)

    match tree.function:
        case "add":
            text, binds = f"{part(0)} + {part(1)}", 0
        case "subtract":
            text, binds = f"{part(0)} - {part(1, 1)}", 0
        case "negative":
            text, binds = f"-{part(0, 1)}", 0
        case "multiply":
            text, binds = rf"{part(0, 1)} \cdot {part(1, 1)}", 1
        case "divide":
            text, binds = rf"\frac{{{part(0)}}}{{{part(1)}}}", 1
        case "power":
            text, binds = f"{{{part(0, 2)}}}^{{{part(1)}}}", 1
        case "sqrt":
            text, binds = rf"\sqrt{{{part(0)}}}", 1
        case "sum":
            summed = re.sub(r"(?<!\\)_i", "_k", part(0, 1))  # The subscript, and no part of a name.
            text, binds = rf"\sum_k {summed}", 0
        case name:
            inside = ", ".join(part(i) for i in range(len(tree.arguments)))
            text, binds = rf"\mathrm{{{name}}}\left({inside}\right)", 2
    return rf"\left({text}\right)" if binds < within else text


def _by_group(model: Model, flow: Flow) -> set[str]:
    scope = rates.scope_of(model, flow.names, dict.fromkeys(model.disease.compartments, [0]))
    return {
        name for name in flow.names if getattr(scope.values.get(name), "ndim", 1) and name != TIME
    }


def _force_symbol(model: Model, flow: Infection) -> str:
    forces = forces_of(model)
    return (
        r"\lambda_i"
        if len(forces) == 1
        else rf"\lambda^{{({forces.index(force_of(model, flow)) + 1})}}_i"
    )


def _amount(model: Model, flow: Flow) -> str:
    factors = []
    if flow.formula != 1.0 and not rates.is_by_pair(model, flow):
        factors.append(_written(flow.formula, _by_group(model, flow), 1))
    if isinstance(flow, Infection):
        factors.append(_force_symbol(model, flow))
    if flow.source is not None:
        factors.append(f"{_word(flow.source)}_i")
    return r" \, ".join(factors) or "1"


def _demography(model: Model, compartment: str) -> list[str]:
    population, own, terms = model.population, f"{_word(compartment)}_i", []
    if compartment == model.disease.compartments[0]:
        if population.recruitment is not None:
            terms.append(r"+ \mathit{recruitment}_i")
        if population.births is not None:
            terms.append(r"+ \mathit{newcomers}_i \sum_k \mathit{births}_k N_k")
        elif population.recruitment is None:
            terms.append(r"+ \mu_i \, \mathit{size}_i")
    terms.append(rf"- \mu_i {own}")
    for name, move in population.moves.items():
        if compartment in (move.compartments or model.disease.compartments):
            rate = _word(name)
            terms.append(
                rf"- {rate}_i \, {own} + \sum_{{k \to i}} {rate}_k \, {_word(compartment)}_k"
            )
    return terms


def derivatives(model: Model) -> list[tuple[str, list[str]]]:
    """For each compartment: its derivative, and the terms of that, each with its sign."""
    found = []
    for name in model.disease.compartments:
        terms = []
        for flow in model.disease.flows:
            amount = _amount(model, flow)
            if flow.target == name and flow.into:
                terms.append(rf"+ \sum_{{k \to i}} {re.sub(r'_i(?![a-z])', '_k', amount)}")
            elif flow.target == name:
                terms.append(f"+ {amount}")
            if flow.source == name:
                terms.append(f"- {amount}")
        found.append((rf"\frac{{d{_word(name)}_i}}{{dt}}", terms + _demography(model, name)))
    return found


def forces(model: Model) -> list[tuple[str, list[str]]]:
    disease, found = model.disease, {}
    for flow in (flow for flow in disease.flows if isinstance(flow, Infection)):
        force = force_of(model, flow)
        stages = " + ".join(
            rf"w_{{{_word(name)}}} {_word(name)}_j"
            if len(disease.infectious) > 1
            else f"w {_word(name)}_j"
            for name in force.by
        )
        own = "" if force.by_pair is None else _written(flow.formula, _by_group(model, flow), 1)
        if force.route == couples.ROUTE and model.couples is not None:
            found[_force_symbol(model, flow)] = [r"0 \quad \text{(within couples only)}"]
            continue
        pairs = "M_{ij}" if force.route is None else f"M^{{{_word(force.route)}}}_{{ij}}"
        found[_force_symbol(model, flow)] = [
            rf"\sigma_i \sum_j \beta_{{ij}} {own} {pairs} \iota_j \left({stages}\right)"
        ]
    return list(found.items())


def pair_rates(rule: Rule) -> list[tuple[str, str]]:
    """For each rule in a mixing: an equation, and words on its symbols."""
    found = []
    if isinstance(rule, CombinedMixing):
        routes = " + ".join(f"M^{{{_word(name)}}}_{{ij}}" for name in rule.rules)
        response = (
            ", and all by the response of both partners to prevalence" if rule.response else ""
        )
        found.append((f"M_{{ij}} = {routes}", f"each route is its rule times its weight{response}"))
    for part in {type(part): part for part in parts_of(rule)}.values():
        kind = kind_of(part)
        if kind in _RULES:
            formula, words = _RULES[kind]
            found.append(
                (f"M_{{ij}} = {formula}", f"under {kind.replace('_', ' ')} mixing, {words}")
            )
    return found


def of_couples(model: Model) -> list[tuple[str, list[str]]]:
    """Singles X and people in couples P, by kinds a and b. Q is one person's rates of moving."""
    singles = [r"\mathit{arrivals}_a", r"+ \sum_c Q_{ac} X_c", r"- \sum_b F_{ab} X_a X_b"]
    singles.append(r"+ \sum_b (s_{ab} + d_b) P_{ab}")
    coupled = [r"F_{ab} X_a X_b", r"- s_{ab} P_{ab}", r"+ \sum_c Q^{(b)}_{ac} P_{cb}"]
    coupled.append(r"+ \sum_c Q^{(a)}_{bc} P_{ac}")
    if model.couples is not None and model.couples.notification is not None:
        coupled.append(r"+ \mathit{notified}_{ab}")
    return [(r"\frac{dX_a}{dt}", singles), (r"\frac{dP_{ab}}{dt}", coupled)]
