# The public names. lazy_loader reads this file at run time, and type checkers read it too.

from . import modular as modular
from . import sensitivity as sensitivity
from . import theory as theory
from .errors import CutBayesError as CutBayesError
from .errors import CutBayesWarning as CutBayesWarning
from .errors import InputError as InputError
from .harmonization import harmonize as harmonize
from .model.specification import Primary as Primary
from .model.specification import Priors as Priors
from .plans.running import run_plan as run_plan
from .reporting.dataset_plots import plot_sensitivity as plot_sensitivity
from .reporting.dataset_plots import plot_simulation as plot_simulation
from .reporting.forest import plot_forest as plot_forest
from .reporting.methods import describe_methods as describe_methods
from .reporting.outcome_plots import plot_levels as plot_levels
from .reporting.outcome_plots import plot_survival as plot_survival
from .reporting.outcome_plots import plot_visits as plot_visits
from .reporting.report import write_report as write_report
from .reporting.study_plots import plot_balance as plot_balance
from .reporting.study_plots import plot_modifier as plot_modifier
from .reporting.study_plots import plot_overlap as plot_overlap
from .reporting.study_plots import plot_predictive as plot_predictive
from .results.comparison import compare as compare
from .results.estimate import Estimate as Estimate
from .results.posterior import CutFit as CutFit
from .simulation.methods import Rule as Rule
from .simulation.next_trial import next_trial as next_trial
from .simulation.resampling import resample_trials as resample_trials
from .simulation.running import simulate as simulate
from .simulation.scenario import Scenario as Scenario
from .simulation.sizing import sample_size as sample_size
from .study.aggregates import study_from_summary as study_from_summary
from .study.example import example_study as example_study
from .study.loading import load_study as load_study
from .study.records import Study as Study
from .study.source import Aggregates as Aggregates
from .study.source import Source as Source
from .workflow.custom_draws import cut_draws as cut_draws
from .workflow.custom_models import cut_models as cut_models
from .workflow.estimation import estimate as estimate
from .workflow.fitting import build_models as build_models
from .workflow.fitting import fit as fit
from .workflow.prediction import predictive as predictive
from .workflow.reopening import load_fit as load_fit

__version__: str
