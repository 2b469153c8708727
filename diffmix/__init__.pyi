# What editors and type checkers see of the lazy imports in __init__.py.
from .analysis.closed_forms import dushoff_r0 as dushoff_r0, dushoff_t0 as dushoff_t0, separable_r0 as separable_r0, subgroup_numbers as subgroup_numbers, two_group_threshold as two_group_threshold
from .analysis.long_run import endemic_equilibrium as endemic_equilibrium, final_size as final_size
from .analysis.mixing import check_mixing as check_mixing, mixing_summary as mixing_summary
from .analysis.sensitivity import sensitivity as sensitivity
from .analysis.thresholds import growth_rate as growth_rate, infection_free_state as infection_free_state, next_generation_matrix as next_generation_matrix, r0 as r0, r0_contributions as r0_contributions, reproduction_number as reproduction_number, type_reproduction_number as type_reproduction_number, with_r0 as with_r0
from .core.errors import DiffmixError as DiffmixError, DiffmixWarning as DiffmixWarning, SolveError as SolveError
from .fitting.calibrate import calibrate as calibrate
from .fitting.compare import compare as compare
from .fitting.density import log_density as log_density, numpyro_model as numpyro_model
from .fitting.fit import fit as fit
from .fitting.forecast import forecast as forecast
from .fitting.identify import identify as identify
from .fitting.observations import Incidence as Incidence, PartnerSurvey as PartnerSurvey, Positivity as Positivity, PreferenceSurvey as PreferenceSurvey, Prevalence as Prevalence
from .fitting.posterior import Posterior as Posterior, load_posterior as load_posterior
from .fitting.priors import RandomWalk as RandomWalk, Shared as Shared, Symmetric as Symmetric
from .fitting.synthesize import prior_predictive as prior_predictive, synthesize as synthesize
from .mixing.base import AbstractMixing as AbstractMixing, Census as Census
from .mixing.combined import CombinedMixing as CombinedMixing, ContactMatrixMixing as ContactMatrixMixing
from .mixing.negotiated import StanleyMixing as StanleyMixing, TwoSexMixing as TwoSexMixing
from .mixing.reserved import GeneralizedPreferredMixing as GeneralizedPreferredMixing, NeighborhoodMixing as NeighborhoodMixing, PreferredMixing as PreferredMixing
from .mixing.responses import ExponentialResponse as ExponentialResponse, HillResponse as HillResponse, LinearResponse as LinearResponse, NeuralResponse as NeuralResponse
from .mixing.selective import ProportionateMixing as ProportionateMixing, RestrictedMixing as RestrictedMixing, SelectiveMixing as SelectiveMixing
from .model.changes import Pulse as Pulse, Ramp as Ramp, Schedule as Schedule, Season as Season, Step as Step
from .model.continuum import continuum as continuum
from .model.disease import SEIR as SEIR, SI as SI, SIR as SIR, SIS as SIS, Disease as Disease, Flow as Flow, Infection as Infection
from .model.dynamics import vector_field as vector_field
from .model.model import Model as Model
from .model.population import Aging as Aging, Move as Move, Population as Population
from .simulation.run import Run as Run
from .simulation.simulate import simulate as simulate
from .simulation.stochastic import simulate_stochastic as simulate_stochastic
from .tables.calendar import Calendar as Calendar
from .tables.contacts import read_contacts as read_contacts, read_population as read_population
from .tables.reader import read_table as read_table

__version__: str
