"""The commands `simulate`, `analyze` and `describe`."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import diffmix as dm

from ..analysis.long_run import why_open
from ..core.compiled import hastily
from ..core.errors import DiffmixError, finite, located, whole
from ..core.output import as_csv, refuse_existing, write_text, writing
from ..core.types import Document
from ..system.states import rows_of
from ..tables.reader import as_text
from .console import assignments, print_json, say

_MOST_GROUPS_SHOWN = 200


def _kinds_of_case(model: dm.Model) -> int:
    """The groups; with couples, times the partners that a person can have."""
    return len(model.groups) * rows_of(model) // len(model.disease.compartments)


def _hastily(model: dm.Model) -> AbstractContextManager[None]:
    """A small model's programs run for less time than optimizing them would take."""
    return hastily() if _kinds_of_case(model) <= _MOST_GROUPS_SHOWN else nullcontext()


def simulate(
    model: Path, until: str, step: float, solver: str, max_steps: int, values: list[str] | None
) -> None:
    study = dm.load_study(model, assignments(values))
    start = study.calendar.origin
    with located("--until"):
        end = finite("it", study.calendar.time(until), start)
    count = np.ceil((end - start) / finite("--step", step, 0) - 1e-9)
    whole(
        "the number of rows (--until over --step)",
        int(min(count * len(study.model.groups), 1e18)),
        0,
        10**7,
    )
    times = np.append(start + step * np.arange(max(count, 1)), end)
    own = study.model
    with located(model), _hastily(own):
        run = dm.simulate(own, times, solver=solver, max_steps=max_steps)
        columns = {name: run.column(name) for name in (*own.disease.compartments, "incidence")}
        columns["partners"] = np.asarray(run.partners)
        columns |= {output.name: run.column(output.name) for output in own.outputs}
    rows = pd.MultiIndex.from_product([times, own.groups], names=["time", "group"])
    table = pd.DataFrame({name: x.ravel() for name, x in columns.items()}, rows).reset_index()
    if study.calendar.dated:
        table.insert(
            1, "date", as_text(pd.DataFrame({"date": study.calendar.date(table["time"])}))["date"]
        )
    sys.stdout.write(as_csv(table))


def describe(model: Path, out: Path | None, values: list[str] | None, overwrite: bool) -> None:
    from ..reports import description
    from ..reports.diagram import flow_diagram

    study = dm.load_study(model, assignments(values))
    print(
        description.as_markdown(description.blocks(study.model, study.priors, study.calendar, None))
    )
    if out is None:
        say("Pass --out DIR for the flow diagram, and for LaTeX.")
        return
    for name in ("description.md", "description.tex", "diagram.png", "diagram.pdf"):
        refuse_existing(out / name, overwrite)
    parts = description.blocks(study.model, study.priors, study.calendar, "diagram")
    write_text(out / "description.md", description.as_markdown(parts), overwrite)
    write_text(out / "description.tex", description.as_latex(parts), overwrite)
    figure = flow_diagram(study.model.disease)
    for name in ("diagram.png", "diagram.pdf"):
        with writing(out / name, overwrite) as scratch:
            figure.savefig(scratch, dpi=150)
    say(f"Wrote {out / 'description.md'}")


def _long_run(model: dm.Model) -> Document:
    try:
        if why_open(model) is None:
            return {"final_size": dm.final_size(model)}
        rest = dm.endemic_equilibrium(model)
        people = dict(zip(model.disease.compartments, np.asarray(rest.state), strict=True))
        found = {"endemic_equilibrium": people, "endemic_stable": bool(rest.stable)}
        if model.population.births is not None:
            found["endemic_population_growth"] = rest.population_growth
        return found
    except DiffmixError as error:
        return {"long_run": f"Not known: {error}"}


def _thresholds(model: dm.Model) -> Document:
    disease = model.disease
    ways = (f"{f.name}: {f.source or 'outside'} -> {f.target}" for f in disease.new_infections)
    found = {
        "r0": dm.r0(model),
        "growth_rate": dm.growth_rate(model),
        "groups": model.groups,
        "infected": disease.infected,
        "new_infections": list(ways),
    }
    if model.population.births is not None:
        found["population_growth"] = dm.infection_free_state(model).population_growth
    return found


def _generations(model: dm.Model) -> Document:
    strata = model.population.strata
    levels = [f"{k}={x}" if len(strata) > 1 else x for k, each in strata.items() for x in each]
    free = np.asarray(dm.infection_free_state(model).state)
    return {
        "next_generation_matrix": dm.next_generation_matrix(model).values,
        "r0_contributions": dm.r0_contributions(model).values,
        "type_reproduction_numbers": {
            x: dm.type_reproduction_number(model, x) for x in levels[:12]
        },
        "infection_free_state": dict(zip(model.disease.compartments, free, strict=True)),
    }


def _mixing(model: dm.Model) -> Document:
    mixing = dm.mixing_summary(model)
    return {
        "partners": mixing.partners.values,
        "partner_shares": mixing.shares.values,
        "assortativity": mixing.assortativity,
        "balance_residual": mixing.balance_residual,
        "reciprocity_gap": mixing.reciprocity_gap,
    }


def _slopes(model: dm.Model) -> Document:
    slopes = pd.DataFrame(dm.sensitivity(model, dm.r0))
    return {"r0_sensitivity": slopes[slopes["derivative"] != 0].to_dict("index")}


def _analysis(model: dm.Model) -> Document:
    if _kinds_of_case(model) > _MOST_GROUPS_SHOWN:
        return _thresholds(model)
    parts = (_thresholds, _generations, _long_run, _mixing, _slopes)
    with ThreadPoolExecutor(len(parts)) as pool:  # Some then compile while others are traced.
        found = list(pool.map(lambda part: part(model), parts))
    return {name: value for part in found for name, value in part.items()}


def analyze(model: Path, json: bool, values: list[str] | None) -> None:
    study = dm.load_study(model, assignments(values))
    with located(model), _hastily(study.model):
        found = jax.tree.map(
            lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, _analysis(study.model)
        )
    if json:
        return print_json(found)
    groups, unit = list(study.model.groups), study.calendar.unit or "unit time"

    def show(title: str, table: pd.DataFrame | pd.Series) -> None:
        print(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format)}")

    print(f"R0 {found['r0']:.6g}\ngrowth rate {found['growth_rate']:.6g} per {unit}")
    print(f"infected compartments: {', '.join(found['infected'])}")
    print(f"new infections: {'; '.join(found['new_infections'])}")
    if "population_growth" in found:
        print(
            f"The population grows by {found['population_growth']:.6g} per {unit} with no infection. "
            "R0 and the growth rate are those of the infected share, and equilibria are those of "
            "the shares, scaled to the total of population.size."
        )
    if "partners" not in found:
        return None
    by_group = {"partners": found["partners"], "share of R0": found["r0_contributions"].sum(axis=1)}
    by_group |= {"final size": found["final_size"]} if "final_size" in found else {}
    show("By group", pd.DataFrame(by_group, groups))
    show(
        "Type reproduction numbers (inf: the others sustain it alone)",
        pd.Series(found["type_reproduction_numbers"], dtype=float),
    )
    show(
        "Infection-free state",
        pd.DataFrame(found["infection_free_state"], groups)[list(study.model.disease.compartments)],
    )
    if "endemic_equilibrium" in found:
        stability = "stable" if found["endemic_stable"] else "unstable"
        show(
            f"Endemic equilibrium ({stability})",
            pd.DataFrame(found["endemic_equilibrium"], groups)[
                list(study.model.disease.compartments)
            ],
        )
    elif "long_run" in found:
        print(f"\nThe long run. {found['long_run']}")
    matrices = {
        "next_generation_matrix": "Next-generation matrix: infections in the row from one case in the column",
        "r0_contributions": "Each pair's share of R0",
        "partner_shares": "Share of the row's partners from each column",
    }
    for name, title in matrices.items() if len(groups) <= 16 else ():
        show(title, pd.DataFrame(found[name], groups, groups))
    print(
        f"assortativity {found['assortativity']:.4g}, balance residual {found['balance_residual']:.2g}, "
        f"reciprocity gap {found['reciprocity_gap']:.3g}"
    )
    if found["r0_sensitivity"]:
        slopes = pd.DataFrame.from_dict(found["r0_sensitivity"], orient="index")[
            ["value", "derivative", "elasticity"]
        ]
        show(
            "What moves R0 most",
            slopes.sort_values("elasticity", key=abs, ascending=False).head(15),
        )
    return None
