"""Differentiable models of infections that spread between groups who choose their partners.

The names here are the public API; the subpackages are private. Each name is imported on first
use, so that the command starts fast.
"""

import importlib as _importlib
import typing as _typing

from .core.settings import collector_paused as _collector_paused
from .core.settings import configure as _configure

__version__ = "0.1.0"

_configure()

_HOMES = {
    ".analysis.closed_forms": (
        "dushoff_r0",
        "dushoff_t0",
        "separable_r0",
        "subgroup_numbers",
        "two_group_threshold",
    ),
    ".analysis.long_run": ("endemic_equilibrium", "final_size"),
    ".analysis.mixing": ("check_mixing", "mixing_summary"),
    ".analysis.sensitivity": ("sensitivity",),
    ".analysis.thresholds": (
        "growth_rate",
        "infection_free_state",
        "invasion_number",
        "next_generation_matrix",
        "r0",
        "r0_contributions",
        "reproduction_number",
        "type_reproduction_number",
    ),
    ".analysis.scaling": ("with_r0",),
    ".control.levers": ("Lever",),
    ".control.optimize": ("optimize",),
    ".control.policy": ("Policy",),
    ".core.errors": ("DiffmixError", "DiffmixWarning", "SolveError"),
    ".files.study": ("example", "load_model", "load_study"),
    ".fitting.calibrate": ("calibrate",),
    ".fitting.compare": ("compare",),
    ".fitting.density": ("log_density", "numpyro_model"),
    ".fitting.fit": ("fit",),
    ".scenarios.forecast": ("forecast",),
    ".analysis.sources": ("who_infected_whom",),
    ".scenarios.attribution": ("attributable_fraction",),
    ".scenarios.evaluate": ("evaluate",),
    ".scenarios.evaluation": ("Evaluation",),
    ".observations.kinds.estimate": ("Estimate",),
    ".observations.kinds.share": ("Share",),
    ".fitting.identify": ("identify",),
    ".observations.kinds.incidence": ("Incidence",),
    ".observations.kinds.partner_survey": ("PartnerSurvey",),
    ".observations.kinds.positivity": ("Positivity",),
    ".observations.kinds.preference_survey": ("PreferenceSurvey",),
    ".observations.kinds.prevalence": ("Prevalence",),
    ".fitting.posterior": ("Posterior", "load_posterior"),
    ".priors.statements": ("RandomWalk", "Shared", "Symmetric"),
    ".fitting.synthesize": ("prior_predictive", "synthesize"),
    ".mixing.assortative": ("AssortativeMixing",),
    ".mixing.base": ("AbstractMixing", "Census"),
    ".mixing.combined": ("CombinedMixing", "ContactMatrixMixing"),
    ".mixing.negotiated": ("StanleyMixing", "TwoSexMixing"),
    ".mixing.reserved": ("GeneralizedPreferredMixing", "NeighborhoodMixing", "PreferredMixing"),
    ".mixing.responses": (
        "ExponentialResponse",
        "HillResponse",
        "LinearResponse",
        "NeuralResponse",
    ),
    ".mixing.selective": ("ProportionateMixing", "RestrictedMixing", "SelectiveMixing"),
    ".model.changes": ("Curve", "Pulse", "Ramp", "Schedule", "Season", "Step"),
    ".model.continuum": ("continuum",),
    ".model.couples": ("Couples",),
    ".model.disease": ("SEIR", "SI", "SIR", "SIS", "Disease"),
    ".model.flows": ("Flow", "Infection"),
    ".model.model": ("Model",),
    ".model.population": ("Aging", "Move", "Population"),
    ".reports.report": ("report",),
    ".simulation.run": ("Run",),
    ".simulation.simulate": ("simulate",),
    ".simulation.stochastic": ("simulate_stochastic",),
    ".sweeps.designs": ("LatinHypercube", "Sobol"),
    ".sweeps.maps": ("heat_map",),
    ".sweeps.sobol": ("sobol_indices",),
    ".sweeps.store": ("load_sweep",),
    ".sweeps.sweep": ("sweep",),
    ".system.system": ("vector_field",),
    ".tables.calendar": ("Calendar",),
    ".tables.contacts": ("read_contacts", "read_population"),
    ".tables.reader": ("read_table",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'diffmix' has no attribute {name!r}")
    with _collector_paused():
        home = _importlib.import_module(_HOME_OF[name], __name__)
    globals()[name] = value = getattr(home, name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
