"""The analysts of `fit`: a design's regressions with all their priors, and corrected likelihoods.

A posterior is only as good as its likelihood. Three corrections keep the default's intervals right
when that is small or wrong: `_tempering`, `evening`, and `sandwich.widened`.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families import Continuous
from cutbayes.model.design import Design
from cutbayes.model.glm import Fit, Glm
from cutbayes.model.noise import Noise, inflation, typical
from cutbayes.model.regression import Regression
from cutbayes.model.terms import DEPARTURE, Term, noise_terms, prior_unit
from cutbayes.model.trial_fit import TrialFit

# The least prior sd of a departure, in the priors' unit. A sampler needs more than 0.
NO_DEPARTURE = 1e-3


def of_trial(design: Design, fit: TrialFit, shrinkage: bool | str = False) -> Regression:
    """The trial's model. Only the one with a term for every row can have `shrinkage`."""
    regression, model = fit.regression, design.model
    if shrinkage:
        regression = design.regression(regression.patients, shrinkage=shrinkage)
    trial = regression.patients
    weight = _tempering(design, regression)
    if _is_evened(design):
        weight = weight * evening(fit.stabilised.fit, fit.noise)
    terms = [*regression.terms, *noise_terms(trial, model.noise_sd, model.priors)]
    return Regression(replace(trial, weight=weight), terms)


def of_everybody(design: Design) -> Regression:
    """Analyst 2's model."""
    patients, model = design.weighted_patients, design.model
    terms = list(design.regression(patients).terms)
    if model.borrowing == "adaptive":
        terms = [_with_adapted_prior(design, t) if t.name == DEPARTURE else t for t in terms]
    # A pooled cut removes a source's bias in proportion to each subgroup's variance. With a
    # learned sd for each, one subgroup could take all of that correction.
    noise_sd = model.noise_sd if model.cuts_each_arm(patients.n_sources > 0) else design.noise_sd
    weight = patients.weight.copy()
    weight[:, : patients.n_trial] = _tempering(design, design.trial_fit.regression)
    if _is_evened(design):
        weight *= evening(design.distortions.saturated.fit, design.distortions.noise)
    terms += noise_terms(patients, noise_sd, model.priors)
    return Regression(replace(patients, weight=weight), terms)


def _with_adapted_prior(design: Design, term: Term) -> Term:
    least = NO_DEPARTURE * prior_unit(design.patients, design.model.priors)
    sd = np.maximum(np.sqrt(design.adapted.prior_variance), least).reshape(-1, *term.shape)
    return replace(term, prior=(term.prior[0]._replace(sd=sd),))


def _tempering(design: Design, regression: Regression) -> Array:
    """The power of each trial patient's likelihood: ``(1 − h)/(1 + h)``, and at least 1/3.

    h is their cell's mean leverage. Under a wide prior, a risk estimated from n patients has
    a posterior variance only (n − 1)/(n + 1) of its sampling variance. With p coefficients that
    becomes (n − p)/(n + p). A family with a noise parameter learns the shortfall by itself, and a
    narrow prior causes none.
    """
    trial = regression.patients
    if trial.family.noise_name or not design.model.priors.correlation:
        return trial.weight
    wide = Regression(trial, [term for term in regression.terms if not term.penalty.any()])
    observed = 1.0 * trial.size[:1].any(axis=1, keepdims=True)
    counted = replace(wide.with_columns, family=Continuous(), response=observed, size=observed)
    ridge = np.zeros((1, trial.n_cells + counted.n_columns))
    leverage = Glm(counted, np.eye(trial.n_cells)[:, None], ridge).identified().at(ridge).leverage
    mean = trial.cells.sum(leverage[:, 0]) / np.maximum(trial.cells.sum(observed[:, 0]), 1)
    return trial.cells.lookup(np.maximum((1 - mean) / (1 + mean), 1 / 3))


def _is_evened(design: Design) -> bool:
    family = design.trial.family
    return design.model.is_corrected and family.noise_name is not None and not family.linear


def evening(fit: Fit, noise: Noise) -> Array:
    """Powers, (1, patient), under which the patients of a cell count as in a Poisson regression.

    A negative binomial gives less weight to those who expect many events. Its residuals then do not
    sum to 0, and a curved covariate biases each arm's rate.
    """
    factor = inflation(fit, noise)
    return np.round(factor / typical(fit, factor), 12)[:, 0]
