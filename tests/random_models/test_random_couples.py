"""Random models with couples, against the pair equations written out plainly."""

import numpy as np
import pytest
import tomlkit
from numpy.testing import assert_allclose
from random_models.generator import with_couples
from random_models.reference import Reference
from scipy.integrate import solve_ivp

import diffmix as dm
from diffmix.core.compiled import forget_programs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffmix.DiffmixWarning")]
STRUCTURES = [i for i in range(7) if with_couples(i)]


class PairEquations(Reference):
    """A kind of person is (compartment, group), flat. The state is the singles, and the people by
    (own kind, partner's kind)."""

    def __init__(self, drawn):
        super().__init__(drawn)
        self.couples, self.kinds = self.document["couples"], len(self.names) * self.n
        self.routes = [flow.get("route") for flow in self.flows]
        for flow in (flow for flow in self.flows if flow.get("route") == "couples"):
            del flow["route"]

    def of(self, name):
        return self.names.index(name) * self.n + np.arange(self.n)

    def by_kinds(self, by_pair):
        return np.tile(by_pair * np.ones((self.n, self.n)), (len(self.names),) * 2)

    def from_diffmix(self, state):
        state, count = np.asarray(state), len(self.names)
        pairs = state[count:].reshape(count, count, self.n, self.n).transpose(0, 3, 1, 2)
        return np.concatenate([state[:count].ravel(), pairs.ravel()])

    def split(self, state):
        return state[: self.kinds], state[self.kinds :].reshape(self.kinds, self.kinds)

    def people(self, state):
        singles, pairs = self.split(state)
        return (singles + pairs.sum(axis=1)).reshape(-1, self.n)

    def jump(self, source, target, level=None):
        """(to, from): what one such move does to the counts of the kinds."""
        matrix = np.zeros((self.kinds, self.kinds))
        if target is not None:
            matrix[np.ix_(self.of(target), self.of(source))] = (
                np.eye(self.n) if level is None else self.into(level)
            )
        matrix[self.of(source), self.of(source)] -= 1
        return matrix

    def field(self, state, now, known, skip=()):
        (singles, pairs), y, disease = self.split(state), self.people(state), now["disease"]
        weight = np.tile(self.couples["casual"] * np.ones(self.n), len(self.names))
        mixers = (singles + weight * pairs.sum(axis=1)).reshape(y.shape)
        alone, paired = np.zeros_like(singles), np.zeros_like(pairs)

        def happen(jump, single_rate, coupled_rate):
            nonlocal alone, paired
            moved = jump @ (coupled_rate * pairs)
            alone = alone + jump @ (single_rate * singles) - moved.sum(axis=0)  # The widowed.
            paired = paired + moved + moved.T

        def anyone(jump, rate):
            rate = np.tile(rate * np.ones(self.n), len(self.names))
            happen(jump, rate, rate[:, None])

        own, casual = self.rates(y, now, known), self.rates(mixers, now, known)
        notification = self.couples.get("notification", {})
        for i, flow in enumerate(self.flows):
            if i in skip or not {"source", "target"} & set(flow):
                continue
            if "source" not in flow:
                alone[self.of(flow["target"])] += own[i]
                continue
            jump = self.jump(flow["source"], flow.get("target"), flow.get("into"))
            if flow.get("kind") == "infection":
                outside = np.tile(casual[i], len(self.names)) * (self.routes[i] != "couples")
                rate = self.formula(flow["rate"], known)
                rate = (rate[:, None] if np.ndim(rate) == 1 else rate) * np.array(
                    self.couples["transmission"]
                )
                rate = self.by_kinds(np.reshape(disease["susceptibility"], (-1, 1)) * rate)
                infectious = [
                    disease["infectious"][c] if c in flow["by"] else 0 for c in self.names
                ]
                within = (
                    rate * np.repeat(infectious, self.n) * (self.routes[i] in (None, "couples"))
                )
                happen(jump, outside, (weight * outside)[:, None] + within)
                continue
            anyone(jump, own[i])
            if flow["name"] == notification.get("flow"):
                # Of those who have just arrived, some partners move as well.
                rate = np.tile(own[i] * np.ones(self.n), len(self.names))
                arrived = np.maximum(jump, 0) @ (rate[:, None] * pairs)
                for move in notification["moves"].items():
                    moved = notification["share"] * arrived @ self.jump(*move).T
                    paired = paired + moved + moved.T
        population = now["population"]
        anyone(-np.eye(self.kinds), np.array(population["mortality"]))
        for move in population.get("moves", {}).values():
            for name in move.get("compartments", self.names):
                if move.get("kind") == "aging":
                    anyone(self.jump(name, name, "old"), move["rate"] * self.having("young"))
                    anyone(self.jump(name, None), move["rate"] * self.having("old"))
                else:
                    anyone(
                        self.jump(name, name, move["target"]),
                        move["rate"] * self.having(move["source"]),
                    )
        if self.has_births:
            shares = np.array(population.get("newcomers", self.size))
            alone[: self.n] += population["births"] * y.sum() * shares / shares.sum()
        else:
            alone[: self.n] += population.get(
                "recruitment", np.array(population["mortality"]) * self.size
            )
        free = singles.reshape(y.shape)
        living = free.sum(axis=0)
        prevalence = free[np.isin(self.names, list(disease["infectious"]))].sum(axis=0) / living
        rate = self.partnerships(self.couples["mixing"], living, prevalence) / np.outer(
            living, living
        )
        parting = self.by_kinds(self.couples["separation"])
        formed = (
            self.by_kinds(rate) * np.outer(singles, singles) - (parting + parting.T) / 2 * pairs
        )
        return np.concatenate([alone - formed.sum(axis=1), (paired + formed).ravel()])

    def drift(self, state, skip=()):
        """The change of the shares, before any change over time."""
        change = self.field(state, *self.numbers(self.start, None), skip)
        return change - self.has_births * change.sum() / state.sum() * state

    def growth_at(self, state):
        skip = [i for i, f in enumerate(self.flows) if f["rate"] == "imports"]
        assert_allclose(self.drift(state, skip), 0, atol=1e-5)
        ill = np.repeat(self.infected, self.n)
        kept = np.flatnonzero(np.concatenate([ill, (ill[:, None] | ill[None, :]).ravel()]))
        nudged = (state + 1e-30j * (np.arange(len(state)) == i) for i in kept)
        return np.linalg.eigvals([self.drift(x, skip)[kept].imag * 1e30 for x in nudged]).real.max()

    def people_at(self, times, state):
        changes, found = self.document["changes"].values(), []
        breaks = [c["time"] + d for c in changes if "time" in c for d in (0, c.get("duration", 0))]
        breaks += [time for c in changes for time in c.get("times", [])]
        stops = sorted({*times, *(b for b in breaks if times[0] < b < times[-1])})
        for a, b in zip(stops, stops[1:], strict=False):

            def field(time, state, middle=(a + b) / 2):
                return self.field(state, *self.numbers(self.start + time, middle))

            state = solve_ivp(
                field, (a - self.start, b - self.start), state, rtol=1e-9, atol=1e-7
            ).y[:, -1]
            for pulse in (c for c in changes if c["kind"] == "pulse" and c["time"] == b):
                matrix = np.eye(self.kinds) + pulse["share"] * self.jump(
                    pulse["source"], pulse["target"]
                )
                singles, pairs = self.split(state)
                state = np.concatenate([matrix @ singles, (matrix @ pairs @ matrix.T).ravel()])
            if b in times:
                found.append(self.people(state))
        return np.array(found)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_random_model_with_couples_agrees_with_the_pair_equations(structure, tmp_path):
    for numbers in range(2):
        drawn = with_couples(structure, numbers)
        (tmp_path / "model.toml").write_text(tomlkit.dumps(drawn.document))
        model, plain = dm.load_model(tmp_path / "model.toml"), PairEquations(drawn)
        run = dm.simulate(model, plain.start + np.array([0, 2.0, 4, 6]))
        expected = plain.people_at(
            list(np.asarray(run.times)), plain.from_diffmix(run.system_states[0])
        )
        assert_allclose(run.states[1:], expected, rtol=2e-6, atol=1e-3)
        growth = plain.growth_at(plain.from_diffmix(dm.infection_free_state(model).system_state))
        assert_allclose(dm.growth_rate(model), growth, rtol=1e-6, atol=1e-8)
        assert (dm.r0(model) > 1) == (growth > 0)
        rest = dm.endemic_equilibrium(model)
        assert_allclose(plain.drift(plain.from_diffmix(rest.system_state)), 0, atol=1e-4)
        assert growth < 0 or np.any(rest.prevalence > 1e-6)
    forget_programs()
