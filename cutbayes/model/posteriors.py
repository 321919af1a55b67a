"""The analysts of `fit`: a design's regressions with all their priors, and corrected likelihoods.

A posterior is only as good as its likelihood. Three corrections keep the default's intervals right
when that is small or wrong: `_tempering`, `evening`, and `sandwich.widened`.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.families import Continuous
from cutbayes.model.design import Design
from cutbayes.model.glm import Fit, Glm
from cutbayes.model.noise import Noise, inflation, typical
from cutbayes.model.regression import Regression
from cutbayes.model.specification import Priors
from cutbayes.model.terms import DEPARTURE, Part, Term, noise_terms, prior_unit
from cutbayes.model.trial_fit import TrialFit
from cutbayes.study.patients import Patients

# The least prior sd of a departure, in the priors' unit. A sampler needs more than 0.
NO_DEPARTURE = 1e-3
CLUSTER_TERMS = {
    "cluster": "What a cluster of the trial adds",
    "source_cluster": "What an external cluster adds",
    "cluster_effect": "What a cluster adds in one arm",
}
# The half-normal scale of the sd between clusters, in the priors' unit. It leaves room for an
# intraclass correlation of a half, as pairs have, and keeps a dozen practices from seeming wild.
CLUSTER_SPREAD = 0.5
# Each is a column of the model, so the sampler's work grows with their square.
MOST_CLUSTERS = 2000


def of_trial(design: Design, fit: TrialFit, shrinkage: bool | str = False) -> Regression:
    """The trial's model. Only the one with a term for every row can have `shrinkage`."""
    regression, model = fit.regression, design.model
    if shrinkage:
        regression = design.regression(regression.patients, shrinkage=shrinkage)
    trial = regression.patients
    weight = _tempering(design, regression)
    if _is_evened(design):
        weight = weight * evening(fit.stabilised.fit, fit.noise)
    terms = [
        *regression.terms,
        *_cluster_terms(trial),
        *noise_terms(trial, model.noise_sd, model.priors),
    ]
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
    terms += [*_cluster_terms(patients), *noise_terms(patients, noise_sd, model.priors)]
    return Regression(replace(patients, weight=weight), terms)


def _cluster_terms(patients: Patients) -> list[Term]:
    """A level for each cluster, with one learned spread in the trial and one outside it.

    Where a cluster holds several patients of two arms, its effect may differ too.
    """
    if not patients.is_clustered:
        return []
    codes, arms = patients.clusters.of_patient[0], patients.arm_of_groups
    shared = np.flatnonzero(np.bincount(codes) > 1)
    if len(shared) > MOST_CLUSTERS:
        raise InputError(
            f"fit gives each cluster a level, and {len(shared):,} are more than the "
            f"{MOST_CLUSTERS:,} that it can sample. Use estimate, which has no limit."
        )
    in_trial = shared < patients.trial.clusters.count
    by_arm = patients.clusters.sum(np.eye(len(arms))[:, patients.cell_arm[patients.cell[0]]][None])
    is_split = (by_arm[0][:, shared] > 1).sum(axis=0) > 1
    scale, terms = CLUSTER_SPREAD * prior_unit(patients, Priors()), []
    for name, chosen in zip(CLUSTER_TERMS, (in_trial, ~in_trial, is_split), strict=True):
        if not chosen.any():
            continue
        columns, groups = 1.0 * (shared[chosen, None] == codes)[None], np.ones((1, 1))
        labels = {f"{name}_number": tuple(map(str, range(chosen.sum())))}
        if name == "cluster_effect":
            columns, groups = columns[:, None], arms[:, None]
            labels = {"arm": patients.layout.arms} | labels
        prior = (Part(name, CLUSTER_TERMS[name], tuple(labels), scale, "spread"),)
        terms.append(Term(name, tuple(labels), columns, groups, prior, labels=labels))
    return terms


def _with_adapted_prior(design: Design, term: Term) -> Term:
    least = NO_DEPARTURE * prior_unit(design.patients, design.model.priors)
    sd = np.maximum(np.sqrt(design.adapted.prior_variance), least).reshape(-1, *term.shape)
    return replace(term, prior=(term.prior[0]._replace(sd=sd),))


def is_tempered(design: Design) -> bool:
    return design.trial.family.noise_name is None and design.model.priors.correlation > 0


def _tempering(design: Design, regression: Regression) -> Array:
    """The power of each trial patient's likelihood: ``(1 − h)/(1 + h)``, and at least 1/3.

    h is their cell's mean leverage. Under a wide prior, a risk estimated from n patients has
    a posterior variance only (n − 1)/(n + 1) of its sampling variance. With p coefficients that
    becomes (n − p)/(n + p). A family with a noise parameter learns the shortfall by itself, and a
    narrow prior causes none.
    """
    trial = regression.patients
    if not is_tempered(design):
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
