"""Subgroup effects that borrow external controls and keep the trial's own overall effect.

The names in `__all__` are the public interface. They load on first use, so that an analysis
without sampling never imports PyMC.
"""

import importlib as _importlib
import typing as _typing

from cutbayes.version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from cutbayes import sensitivity, theory
    from cutbayes.analysts.priors import Priors
    from cutbayes.errors import CutBayesError, CutBayesWarning, InputError
    from cutbayes.estimators.method import Primary
    from cutbayes.harmonization import harmonize
    from cutbayes.reporting.covariates import plot_balance, plot_overlap
    from cutbayes.reporting.curves import plot_sensitivity, plot_simulation
    from cutbayes.reporting.forest import plot_forest
    from cutbayes.reporting.report import write_report
    from cutbayes.results.comparison import compare
    from cutbayes.results.harmonized import Estimate
    from cutbayes.results.posterior import CutFit
    from cutbayes.simulation.resampling import resample_trials
    from cutbayes.simulation.running import simulate
    from cutbayes.simulation.scenario import Scenario
    from cutbayes.study.aggregates import study_from_summary
    from cutbayes.study.example import example_study
    from cutbayes.study.loading import load_study
    from cutbayes.study.model import Study
    from cutbayes.study.source import Source
    from cutbayes.workflow.analysts import build_models
    from cutbayes.workflow.estimation import estimate
    from cutbayes.workflow.fitting import fit
    from cutbayes.workflow.own_draws import cut_draws
    from cutbayes.workflow.own_models import cut_models
    from cutbayes.workflow.reopening import load_fit

__all__ = [
    "CutBayesError",
    "CutBayesWarning",
    "CutFit",
    "Estimate",
    "InputError",
    "Primary",
    "Priors",
    "Scenario",
    "Source",
    "Study",
    "build_models",
    "compare",
    "cut_draws",
    "cut_models",
    "estimate",
    "example_study",
    "fit",
    "harmonize",
    "load_fit",
    "load_study",
    "plot_balance",
    "plot_forest",
    "plot_overlap",
    "plot_sensitivity",
    "plot_simulation",
    "resample_trials",
    "sensitivity",
    "simulate",
    "study_from_summary",
    "theory",
    "write_report",
]

_HOMES = {
    "Priors": "analysts.priors",
    "CutBayesError": "errors",
    "CutBayesWarning": "errors",
    "InputError": "errors",
    "Primary": "estimators.method",
    "harmonize": "harmonization",
    "plot_balance": "reporting.covariates",
    "plot_overlap": "reporting.covariates",
    "plot_sensitivity": "reporting.curves",
    "plot_simulation": "reporting.curves",
    "plot_forest": "reporting.forest",
    "write_report": "reporting.report",
    "compare": "results.comparison",
    "Estimate": "results.harmonized",
    "CutFit": "results.posterior",
    "resample_trials": "simulation.resampling",
    "simulate": "simulation.running",
    "Scenario": "simulation.scenario",
    "study_from_summary": "study.aggregates",
    "example_study": "study.example",
    "load_study": "study.loading",
    "Study": "study.model",
    "Source": "study.source",
    "build_models": "workflow.analysts",
    "estimate": "workflow.estimation",
    "fit": "workflow.fitting",
    "cut_draws": "workflow.own_draws",
    "cut_models": "workflow.own_models",
    "load_fit": "workflow.reopening",
}


def _load(name: str) -> _typing.Any:
    if name in _HOMES:
        return getattr(_importlib.import_module(f"cutbayes.{_HOMES[name]}"), name)
    if name in __all__:
        return _importlib.import_module(f"cutbayes.{name}")
    raise AttributeError(f"module 'cutbayes' has no attribute {name!r}")


if not _typing.TYPE_CHECKING:  # so that type checkers still catch a mistyped name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
