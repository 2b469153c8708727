"""A plain reading of a model file in NumPy and SciPy. It shares no code with diffmix."""

import copy
import functools
import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

FUNCTIONS = {"sqrt": np.sqrt, "sum": np.sum, "exp": np.exp}
NOT_RATES = ("compartments", "infectious", "flows", "transmission", "susceptibility")
compiled = functools.cache(lambda formula: compile(formula, "formula", "eval"))
smooth_curve = functools.cache(PchipInterpolator)


def factor_of(change, time, inside):
    """What a change multiplies by. `inside` is a moment of the same smooth stretch as `time`."""
    kind = change["kind"]
    if kind == "step":
        return change["factor"] if 0 <= inside - change["time"] < change["duration"] else 1
    if kind == "ramp":
        return np.interp(
            time, [change["time"], change["time"] + change["duration"]], [1, change["factor"]]
        )
    if kind == "season":
        return 1 + change["amplitude"] * np.cos(
            2 * np.pi * (time - change["peak"]) / change["period"]
        )
    knots, levels = change["times"], change["factors"]
    if kind == "schedule":
        return [1, *levels][np.searchsorted(knots, inside, "right")]
    if change["smooth"]:
        return smooth_curve(tuple(knots), tuple(levels))(np.clip(time, knots[0], knots[-1]))
    return np.interp(time, knots, levels)


class Reference:
    def __init__(self, drawn, **values):
        self.drawn, self.document = drawn, copy.deepcopy(drawn.document)
        for path, value in values.items():
            section, key = path.split(".")
            self.document[section][key] = value
        strata = self.document["population"]["strata"]
        self.groups = [
            dict(zip(strata, row, strict=True)) for row in itertools.product(*strata.values())
        ]
        self.n, self.start = len(self.groups), self.document["time"]["start"]
        self.names = self.document["disease"]["compartments"]
        self.flows = self.document["disease"]["flows"]
        self.size = np.array(self.document["population"]["size"])
        self.infected = np.isin(self.names, drawn.infected)
        self.has_births = "births" in self.document["population"]

    def having(self, level):
        return np.array([level in group.values() for group in self.groups])

    @functools.cache  # noqa: B019
    def into(self, level):
        """(to, from): who ends up where, on taking this level."""
        strata = self.document["population"]["strata"]
        (stratum,) = [name for name, levels in strata.items() if level in levels]
        return np.array(
            [[to == {**start, stratum: level} for start in self.groups] for to in self.groups],
            float,
        )

    def numbers(self, time, inside):
        """Every section's numbers at a time; with no `inside`, before any change."""
        now = {
            name: dict(self.document[name])
            for name in ("parameters", "population", "disease", "mixing")
        }

        def change_all(*sections):
            for change in self.document["changes"].values() if inside is not None else ():
                section, _, key = change.get("parameter", "").partition(".")
                if section in sections:
                    now[section][key] = np.array(now[section][key]) * factor_of(
                        change, time, inside
                    )

        change_all("parameters")
        known = {
            k: np.array(v) for k, v in (now["parameters"] | now["population"]["traits"]).items()
        }
        for key, value in now["disease"].items():
            if isinstance(value, str):
                now["disease"][key] = self.formula(value, known | {"time": time})
        change_all("population", "disease", "mixing")
        rates = {k: np.array(v) for k, v in now["disease"].items() if k not in NOT_RATES}
        return now, known | rates

    def formula(self, text, known):
        if "partner_" in text:
            rows = {k: v[:, None] if np.ndim(v) == 1 else v for k, v in known.items()}
            known = rows | {f"partner_{k}": np.transpose(v) for k, v in rows.items()}
        return eval(compiled(text), FUNCTIONS, known)

    def partnerships(self, rule, living, prevalence):
        """T[i, j], as the manual defines it for each rule."""
        kind = rule["kind"]
        if kind == "contact_matrix":
            totals = self.size[:, None] * np.array(rule["matrix"])
            relative = living / self.size
            return (
                (totals + totals.T)
                / 2
                * np.outer(relative, relative)
                * self.size.sum()
                / living.sum()
            )
        w = np.array(rule["contacts"]) * living
        if kind == "proportionate":
            return np.outer(w, w) / w.sum()
        if kind == "preferred":
            kept = np.array(rule["reserved"]) * w
            return np.diag(kept) + np.outer(w - kept, w - kept) / (w - kept).sum()
        if kind == "selective":
            strength = np.ones(self.n) * rule.get("response", {}).get("strength", 0)
            a = np.array(rule["preference"]) * np.exp(-np.outer(strength, prevalence))
            return np.outer(w, w) * a * a.T / w.sum()
        first = self.having(rule["first"]) if "first" in rule else None
        is_open = np.ones((self.n, self.n)) if first is None else first[:, None] != first[None, :]
        if kind == "two_sex":
            wanted = np.array(rule["affinity"]) * is_open * w
            demand = w[:, None] * wanted / wanted.sum(axis=1, keepdims=True)
        else:
            demand, alike = is_open * np.outer(w, w), np.ones((self.n, self.n))
            total = (is_open * w) @ alike
            for stratum, epsilon in rule["assortativity"].items():
                same = np.array(
                    [[a[stratum] == b[stratum] for b in self.groups] for a in self.groups]
                )
                alike = alike * same
                before, total = total, (is_open * w) @ alike
                demand = demand * (epsilon * same + (1 - epsilon) * total / before)
            demand = demand / total
        if first is None:
            return np.sqrt(demand * demand.T)
        agreed = (
            first[:, None] * demand ** rule["compromise"] * demand.T ** (1 - rule["compromise"])
        )
        return agreed + agreed.T

    def amounts(self, y, now, known):
        """People per unit time along each flow, by the group that they leave."""
        people = dict(zip(self.names, y, strict=True))
        return [
            rate * people.get(flow.get("source"), np.ones(self.n))
            for flow, rate in zip(self.flows, self.rates(y, now, known), strict=True)
        ]

    def rates(self, y, now, known):
        people, disease, mixing = (
            dict(zip(self.names, y, strict=True)),
            now["disease"],
            now["mixing"],
        )
        living = y.sum(axis=0)
        prevalence = sum(people[name] for name in disease["infectious"]) / living
        rules = mixing["rules"] if mixing["kind"] == "combined" else {None: mixing}
        formed = {
            k: mixing.get("weights", {}).get(k, 1) * self.partnerships(r, living, prevalence)
            for k, r in rules.items()
        }
        found = []
        for flow in self.flows:
            if flow["rate"] == "doses / sum(S)":  # Nobody waits less than a billionth.
                found.append(known["doses"] / (abs(people["S"].real.sum()) + known["doses"] / 1e9))
                continue
            rate = self.formula(flow["rate"], known | people)
            if flow.get("kind") == "infection":
                pairs = formed[flow["route"]] if "route" in flow else sum(formed.values())
                sources = sum(disease["infectious"][name] * people[name] for name in flow["by"])
                chance = np.array(disease["transmission"]) * (
                    rate[:, None] if np.ndim(rate) == 1 else rate
                )
                rate = (
                    np.array(disease["susceptibility"])
                    * ((chance * pairs) @ (sources / living))
                    / living
                )
            found.append(rate)
        return found

    def arriving(self, flow, amount):
        return self.into(flow["into"]) @ amount if "into" in flow else amount

    def change(self, y, now, known, skip=()):
        population, amounts = now["population"], self.amounts(y, now, known)
        change = -np.array(population["mortality"]) * y
        if self.has_births:
            shares = np.array(population.get("newcomers", self.size))
            change[0] += population["births"] * y.sum() * shares / shares.sum()
        else:
            change[0] += population.get(
                "recruitment", np.array(population["mortality"]) * self.size
            )
        for move in population.get("moves", {}).values():
            moving = (
                np.isin(self.names, move.get("compartments", self.names))[:, None]
                * move["rate"]
                * y
            )
            if move.get("kind") == "aging":
                change += (moving * self.having("young")) @ self.into("old").T - moving
            else:
                moving = moving * self.having(move["source"])
                change += moving @ self.into(move["target"]).T - moving
        for i, (flow, amount) in enumerate(zip(self.flows, amounts, strict=True)):
            if "source" in flow and i not in skip:
                change[self.names.index(flow["source"])] -= amount
            if "target" in flow and i not in skip:
                change[self.names.index(flow["target"])] += self.arriving(flow, amount)
        return change, amounts

    def rest(self, empty):
        """Where a long run ends, before any change, with some compartments held empty."""
        now, known = self.numbers(self.start, None)
        held = np.isin(self.names, empty)
        skip = [i for i, flow in enumerate(self.flows) if flow.get("target") in empty]
        y = 0.1 * np.outer(self.infected & ~held, self.size)
        y[0] = self.size - y.sum(axis=0)

        def field(_, flat):
            y = flat.reshape(-1, self.n) * ~held[:, None]
            change = self.change(y, now, known, skip)[0]
            if self.has_births:  # Follow the shares, at the total of the sizes.
                change -= (change.sum() + y.sum() - self.size.sum()) / y.sum() * y
            return change.ravel()

        # The long steps of an implicit method end on the fixed point, whatever the tolerance.
        solved = solve_ivp(field, (0, 1e6), y.ravel(), "BDF", rtol=1e-4, atol=1e-7)
        assert solved.success
        return solved.y[:, -1].reshape(-1, self.n) * ~held[:, None]

    def thresholds(self, y=None, rows=None):
        """R0 and the growth rate, by the complex step; or those of some compartments in a state."""
        y = self.rest(self.drawn.infected) if y is None else y
        rows = self.infected if rows is None else np.isin(self.names, rows)
        now, known = self.numbers(self.start, None)
        inside = np.array(self.names)[rows]
        entering = [
            i
            for i, f in enumerate(self.flows)
            if f.get("target") in inside and f.get("source") not in inside
        ]
        # Imports, and mutations of another strain, do not grow with the cases.
        skip = [i for i in entering if i not in self.drawn.new and self.flows[i]["target"] != "W"]
        whole, new = [], []
        for position in np.flatnonzero(np.repeat(rows, self.n)):
            moved = y + 1e-30j * (np.arange(y.size) == position).reshape(y.shape)
            change, amounts = self.change(moved, now, known, skip)
            cases = np.zeros(y.shape, complex)
            for i in set(entering) & set(self.drawn.new):
                cases[self.names.index(self.flows[i]["target"])] += self.arriving(
                    self.flows[i], amounts[i]
                )
            (
                whole.append(change[rows].imag.ravel() * 1e30),
                new.append(cases[rows].imag.ravel() * 1e30),
            )
        growth = self.has_births * self.change(y, now, known, skip)[0].sum() / y.sum()
        jacobian, f = np.transpose(whole) - growth * np.eye(len(whole)), np.transpose(new)
        number = np.abs(np.linalg.eigvals(f @ np.linalg.inv(f - jacobian))).max()
        return number, np.linalg.eigvals(jacobian).real.max()

    def starting_state(self):
        initial = self.document["initial"]
        if "kind" in initial:
            return np.maximum(self.rest(initial.get("without", [])), 0)
        y = np.zeros((len(self.names), self.n))
        y[1], y[0] = initial["I"], self.size - initial["I"]
        return y

    def run(self, times):
        """States (time, compartment, group), and each flow's count (interval, flow, group)."""
        changes, rows = self.document["changes"].values(), len(self.names)
        breaks = [c["time"] + d for c in changes if "time" in c for d in (0, c.get("duration", 0))]
        breaks += [time for c in changes for time in c.get("times", [])]
        stops = sorted({*times, *(b for b in breaks if times[0] < b < times[-1])})
        y, states = np.vstack([self.starting_state(), np.zeros((len(self.flows), self.n))]), []
        for a, b in zip(stops, [*stops[1:], None], strict=True):
            for pulse in (c for c in changes if c["kind"] == "pulse" and c["time"] == a):
                moved = pulse["share"] * y[self.names.index(pulse["source"])]
                y[self.names.index(pulse["source"])] -= moved
                y[self.names.index(pulse["target"])] += moved
            if a in times:
                states.append(y.copy())
            if b is None:
                break

            def field(time, flat, middle=(a + b) / 2):
                change, amounts = self.change(
                    flat.reshape(-1, self.n)[:rows], *self.numbers(self.start + time, middle)
                )
                return np.vstack([change, amounts]).ravel()

            # LSODA can fail to notice that the doses have turned stiff, and then creeps for ever.
            method, rtol = ("BDF", 1e-8) if "doses" in self.drawn.features else ("LSODA", 1e-10)
            span = (a - self.start, b - self.start)
            solved = solve_ivp(field, span, y.ravel(), method, rtol=rtol, atol=1e-9)
            assert solved.success
            y = solved.y[:, -1].reshape(y.shape)
        states = np.array(states)
        return states[:, :rows], np.diff(states[:, rows:], axis=0)

    def incidence(self, times):
        return self.run(times)[1][:, self.drawn.new + self.drawn.again].sum(axis=1)
