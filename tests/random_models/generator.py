"""Random models, as the plain data of a model file, with what a modeler would say is infected.

One seed picks the structure and another the numbers, so that models of one structure share their
compiled programs. Each feature of the model language has a branch here.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Drawn:
    document: dict
    infected: list
    new: list = field(default_factory=list)  # the flows that make new cases
    again: list = field(default_factory=list)  # those that infect the infected, or import
    features: set = field(default_factory=set)


class Dice:
    def __init__(self, structure, numbers):
        self.shape = np.random.default_rng([structure, 0])
        self.rng = np.random.default_rng([structure, 1 + numbers])

    def chance(self, p):
        return self.shape.random() < p

    def pick(self, *options):
        return options[self.shape.integers(len(options))]

    def number(self, low, high, shape=()):
        return np.round(self.rng.uniform(low, high, shape), 6).tolist()

    def by_group(self, low, high, n):
        return self.number(low, high, (n,) if self.chance(0.5) else ())


def _population(dice, drawn):
    strata = dice.pick(
        {"risk": ["low", "high"]},
        {"risk": ["low", "middle", "high"]},
        {"sex": ["f", "m"], "risk": ["low", "high"]},
        {"risk": ["low", "high"], "age": ["young", "old"]},
        {"age": ["young", "old"], "sex": ["f", "m"]},
    )
    n = int(np.prod([len(levels) for levels in strata.values()]))
    people = {"strata": strata, "size": dice.number(2e3, 2e4, (n,))}
    people |= {
        "mortality": dice.by_group(0.03, 0.08, n),
        "traits": {"x": dice.number(0.5, 1.5, (n,))},
    }
    moves = {}
    if "age" in strata and dice.chance(0.7):
        moves["aging"] = {"kind": "aging", "stratum": "age", "rate": dice.number(0.02, 0.1)}
    if "risk" in strata and dice.chance(0.4):
        moves["up"] = {"source": "low", "target": "high", "rate": dice.number(0.02, 0.1)}
        moves["down"] = {"source": "high", "target": "low", "rate": dice.number(0.05, 0.3)}
        if dice.chance(0.4):
            moves["down"]["compartments"] = ["I"]
    renewal = dice.pick("matched", "matched", "recruitment", "births")
    if renewal == "recruitment":
        people["recruitment"] = dice.number(200, 900, (n,))
    if renewal == "births":
        people["births"] = dice.number(0.05, 0.09)
        if dice.chance(0.5):
            people["newcomers"] = dice.rng.dirichlet([5] * n).tolist()
    drawn.features |= {renewal, *moves}
    return people | ({"moves": moves} if moves else {}), n


def _rule(dice, strata, n, kinds=None):
    kinds = kinds or ["proportionate", "preferred", "selective", "assortative", "contact_matrix"]
    kind = dice.pick(*kinds, *(["two_sex"] * 2 if "sex" in strata else []))
    rule = {"kind": kind, "contacts": dice.number(1, 4, (n,))}
    if kind == "preferred":
        rule["reserved"] = dice.by_group(0.1, 0.7, n)
    if kind == "selective":
        rule["preference"] = dice.number(0.6, 1, (n, n))
        if dice.chance(0.6):
            rule["response"] = {"kind": "exponential", "strength": dice.by_group(0.2, 1.5, n)}
    if kind == "contact_matrix":
        return {"kind": kind, "matrix": dice.number(0.5 / n, 4 / n, (n, n))}
    if kind == "assortative":
        listed = [name for name in strata if name != "sex"][:: dice.pick(1, -1)]
        rule["assortativity"] = {name: dice.number(0.1, 0.8) for name in listed}
    if kind == "two_sex":
        rule["affinity"] = dice.number(0.3, 1, (n, n) if dice.chance(0.7) else ())
    if kind == "two_sex" or (kind == "assortative" and "sex" in strata):
        rule |= {"first": dice.pick("f", "m"), "compromise": dice.number(0.2, 0.8)}
    return rule


def _disease(dice, drawn, strata, n, routes):
    flows, numbers = [], {"recovery": dice.by_group(0.3, 0.8, n)}
    compartments, infectious, infected = ["S", "I"], {"I": 1.0}, ["I"]

    def add(source, target, rate="1", role=None, **more):
        ends = {k: v for k, v in {"source": source, "target": target}.items() if v}
        flows.append(ends | {"rate": rate, "name": f"flow{len(flows)}"} | more)
        if role is not None:
            role.append(len(flows) - 1)

    def has(feature, p, **values):
        if not dice.chance(p):
            return False
        drawn.features.add(feature)
        numbers.update(values)
        return True

    def infect(source, target, rate="1", by=("I",), **more):
        role = drawn.again if source in infected else drawn.new
        add(source, target, rate, role, kind="infection", by=list(by), **more)

    entry = "I"
    if has("latent", 0.4, onset=dice.number(0.5, 2) * dice.pick(1, 1, 40)):
        entry = "E"
        compartments.append("E"), infected.append("E")
        add("E", "I", "onset")
    stages = ["I"]
    if has("stages", 0.3, worsening=dice.number(0.05, 0.3), death=dice.number(0.05, 0.2)):
        compartments.append("C"), infected.append("C"), stages.append("C")
        infectious["C"] = dice.number(0.1, 0.6)
        add("I", "C", "worsening"), add("C", None, "death")
    if routes:
        numbers["condom"] = dice.number(0.3, 1, (n, n) if dice.chance(0.5) else ())
        infect("S", entry, by=stages, route=routes[0])
        infect("S", entry, "condom", by=stages, route=routes[1])
    else:
        infect("S", entry, dice.pick("1", "1", "x", "sqrt(x * partner_x)"), stages)
    if has("immunity", 0.6):
        compartments.append("R")
        add("I", "R", "recovery")
        if has("relapse", 0.35, relapse=dice.number(0.01, 0.1)):
            infected.append("R")
            add("R", "I", "relapse")
        if has("reinfection", 0.4, partial=dice.number(0.1, 0.6)):
            infect("R", entry, "partial", stages)
        if has("waning", 0.5, waning=dice.number(0.05, 0.3)):
            add("R", "S", "waning")
    else:
        add("I", "S", "recovery")
    if entry == "E" and has("reinfected latent", 0.5, boost=dice.number(0.1, 0.5)):
        infect("E", "I", "boost", stages)
    if has("strain", 0.2, fitness=dice.number(0.4, 0.9), mutation=dice.number(0.001, 0.01)):
        compartments.append("B"), infected.append("B")
        infectious["B"] = 1.0
        infect("S", "B", "fitness", ["B"])
        add("B", "S", "recovery"), add("I", "B", "mutation")
    if has("vaccine", 0.35, leak=dice.number(0.2, 0.7), wane=dice.number(0.05, 0.2)):
        compartments.append("V")
        infect("V", entry, "leak", stages), add("V", "S", "wane")
        if "births" not in drawn.features and has("doses", 0.5, doses=dice.number(500, 9000)):
            add("S", "V", "doses / sum(S)")
        else:
            numbers["uptake"] = dice.number(0.02, 0.2)
            add("S", "V", "uptake")
    everyone = " + ".join(compartments)
    if has("written force", 0.2, needles=dice.number(0.05, 0.4)):
        add("S", entry, f"needles * I / ({everyone})", drawn.new)
    if has("vertical", 0.15, vertical=dice.number(0.002, 0.02)):
        add(None, "I", "vertical * I", drawn.new)
    plain_size = not {"births", "doses"} & drawn.features
    if plain_size and has("water", 0.3, shed=dice.number(0.01, 0.05), decay=dice.number(0.5, 2)):
        compartments.append("W"), infected.append("W")
        numbers["sip"] = dice.number(1e-4, 5e-4)
        add(None, "W", "shed * I"), add("W", None, "decay"), add("S", entry, "sip * W", drawn.new)
    if "risk" in strata and has("into", 0.25, counseling=dice.number(0.05, 0.3)):
        add(*dice.pick(("I", "I"), ("I", "S"), ("S", "S")), "counseling * x", into="low")
    if has("tally", 0.3, testing=dice.number(0.1, 1)):
        add(None, None, "testing * S")
    if has("imports", 0.1, imports=dice.number(1e-4, 1e-3)):
        add("S", entry, "imports", drawn.again)
    drawn.infected = [name for name in compartments if name in infected]
    transmission = dice.number(0.2, 0.7, (n, n) if dice.chance(0.35) else ())
    numbers |= {"transmission": transmission, "susceptibility": dice.by_group(0.7, 1.2, n)}
    return {"compartments": compartments, "infectious": infectious, "flows": flows, **numbers}


def _changes(dice, document, start):
    paths = ["disease.transmission", "disease.recovery", "population.mortality"]
    paths += ["mixing.contacts", "mixing.contacts"] * ("contacts" in document["mixing"])
    paths += ["mixing.affinity", "mixing.matrix", "mixing.preference"]
    paths = [p for p in paths if p.split(".")[1] in document[p.split(".")[0]]]
    paths += [f"parameters.{name}" for name in document["parameters"]]
    changes = {}
    for i in range(dice.pick(0, 1, 1, 2, 3)):
        kind = dice.pick("step", "ramp", "season", "schedule", "curve", "pulse")
        # Some changes fall on the start, and some on an output time.
        time, path = start + dice.pick(0.0, 4.0, dice.number(0.5, 7)), dice.pick(*paths)
        if kind == "season" and path == "mixing.preference":
            kind = "step"
        change = {"kind": kind, "parameter": path}
        if kind in ("step", "ramp"):
            change |= {"time": time, "factor": dice.number(0.4, 1), "duration": dice.number(1, 4)}
        elif kind == "season":
            change |= {"amplitude": dice.number(0, 0.4), "period": dice.number(3, 6), "peak": time}
        elif kind == "pulse":
            target = document["disease"]["compartments"][dice.pick(1, -1)].replace("W", "I")
            change = {"kind": kind, "source": "S", "target": target, "time": time}
            change["share"] = dice.number(0.01, 0.2)
        else:
            change |= {
                "times": [time, time + 1.5, time + 2, time + 5],
                "factors": dice.number(0.4, 1, (4,)),
            }
            change |= {"smooth": bool(dice.chance(0.5))} if kind == "curve" else {}
        changes[f"change{i}"] = change
    return changes


def draw(structure, numbers=0):
    dice, drawn = Dice(structure, numbers), Drawn({}, [])
    population, n = _population(dice, drawn)
    strata, routes = population["strata"], []
    if dice.chance(0.25):
        rules = {
            "main": _rule(dice, strata, n),
            "casual": _rule(dice, strata, n, ["proportionate", "preferred"]),
        }
        mixing = {
            "kind": "combined",
            "rules": rules,
            "weights": {"main": 0.7, "casual": dice.number(0.2, 0.6)},
        }
        routes = list(rules) if dice.chance(0.7) else []
    else:
        mixing = _rule(dice, strata, n)
    disease, start = _disease(dice, drawn, strata, n, routes), dice.pick(0.0, 0.0, 1990.0)
    parameters = {}
    if dice.chance(0.4):
        drawn.features.add("formulas")
        parameters = {"duration": dice.by_group(1.3, 3, n), "trend": dice.number(0, 0.05)}
        disease["recovery"] = f"x * (1 + trend * (time - {start})) / duration"
        if dice.chance(0.5):
            parameters["chance"] = dice.number(0.2, 0.7, (n,))
            disease["transmission"] = "sqrt(chance * partner_chance)"
    initial = {"I": dice.number(5, 100, (n,))}
    if dice.chance(0.35):
        initial = {"kind": "endemic"} | ({"without": ["B"]} if "strain" in drawn.features else {})
    drawn.document = {
        "time": {"start": start},
        "parameters": parameters,
        "population": population,
        "disease": disease,
        "mixing": mixing,
        "initial": initial,
        "outputs": {
            "weighted": "x * incidence",
            "ill": {"of": "I", "among": "living"},
        },
    }
    drawn.document["changes"] = _changes(dice, drawn.document, start)
    drawn.features |= {
        mixing["kind"],
        *initial,
        *(c["kind"] for c in drawn.document["changes"].values()),
    }
    return drawn


def with_couples(structure, numbers=0):
    """A random model with lasting partnerships, or None if it has what they cannot go with."""
    drawn, dice = draw(structure, numbers), Dice(structure + 10**6, numbers)
    if {"water", "doses"} & drawn.features:
        return None
    document = drawn.document
    n, flows = len(document["population"]["size"]), document["disease"]["flows"]
    couples = {
        "mixing": _rule(dice, document["population"]["strata"], n),
        "separation": dice.number(0.5, 2, (n, n) if dice.chance(0.4) else ()),
        "transmission": dice.number(1, 4, (n, n) if dice.chance(0.4) else ()),
        "casual": dice.by_group(0.1, 1, n),
    }
    for flow in (flow for flow in flows if flow.get("route") == "main"):
        flow["route"] = "couples"
    if dice.chance(0.7):
        (cure,) = [flow for flow in flows if flow["rate"] == "recovery" and flow["source"] == "I"]
        couples["notification"] = {
            "flow": cure["name"],
            "share": dice.number(0.2, 0.8),
            "moves": {"I": cure["target"]} | ({"E": "S"} if "latent" in drawn.features else {}),
        }
    document["couples"] = couples
    return drawn
