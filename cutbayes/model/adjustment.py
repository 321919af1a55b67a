"""Terms that the trial itself sets: its strata, its prognostic score, and too many factors.

Each arm keeps a free level, so its standardized outcome is right however far these are shrunk.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.columns import over_periods
from cutbayes.model.glm import Fit
from cutbayes.model.regression import Regression
from cutbayes.model.specification import Specification
from cutbayes.model.terms import TREND_SD, Term, centred_levels, level_trends, narrow, terms_of
from cutbayes.study.patients import Patients

STRATA = "stratum_level"
# Limits on the sd between strata, in units of the sd within them or on the link scale. The least
# keeps large strata adjusted for, as a protocol expects, even if they look alike.
LEAST_SPREAD, MOST_SPREAD = 0.2, 30.0
# What a term of the overall effect's model needs. Ten events is the usual rule for a regression,
# and twenty patients keep the cost of a useless term to the standard error near 1% in all.
EVENTS_PER_TERM, PATIENTS_PER_TERM = 10, 20
SCORE_SLOPE = "score_slope"
# The prior sd of a row's relative change in the prognostic score's slope. A row of a hundred
# overrules it. The bias that this term removes grows with the score's variance: with an sd of 0.8
# it reached one standard error in 4,000 patients, so below the least sd it is under a quarter.
SCORE_SLOPE_SD, LEAST_SCORE_SD = 0.3, 0.4


def strata_terms(plain: Fit, trial: Patients) -> list[Term]:
    """A level for each stratum of the randomization, with the spread that the strata show.

    `plain` is the trial's regression without them. The columns leave out what the rows and the
    covariates say of a stratum, so those keep the meaning that they have in an external source.
    """
    if (codes := trial.layout.strata) is None:
        return []
    columns = _residualized(1.0 * (np.unique(codes)[:, None] == codes), trial)
    if np.abs(columns).max() < 1e-8:
        return []
    dispersion, variance = _variance_components(plain, columns)
    unit = np.sqrt(dispersion) if trial.family.linear else 1.0
    sd = np.sqrt(variance.clip(0)).clip(LEAST_SPREAD * unit, MOST_SPREAD * unit)
    meaning, dims = "What a stratum of the randomization adds", ("stratum",)
    prior = narrow(STRATA, meaning, dims, sd[:, None], dispersion[:, None])
    labels = {"stratum": tuple(map(str, range(len(columns))))}
    return [Term(STRATA, dims, columns[None], np.ones((1, 1)), prior, labels=labels)]


def _residualized(columns: Array, trial: Patients) -> Array:
    """What a linear regression on the rows and covariates leaves of (column, patient)."""
    others = np.vstack([trial.membership[0], trial.covariates[0]])
    return columns - np.linalg.lstsq(others.T, columns.T)[0].T @ others


def score_terms(trial: Patients, model: Specification) -> list[Term]:
    """A slope for each row and arm along the prognostic score, if that is strong.

    An arm's curve is a product over periods, so hazards that fit a row on average can still miss
    its curve, if they are too high for its frail patients and too low for the others. The columns
    leave out the rows and the covariates.
    """
    causes = trial.family.causes
    if not (trial.family.has_periods and trial.n_rows > 1 and (trial.overlaps or trial.n_columns)):
        return []
    scores, variances = _prognostic_scores(trial, model)
    columns = np.zeros((len(scores), trial.n_rows, trial.n_trial))
    for study in np.flatnonzero(variances > LEAST_SCORE_SD**2):
        one = trial.select(np.array([causes * study]))
        columns[study] = _residualized(one.membership[0] * scores[study], one)
    columns[np.abs(columns) < 1e-8] = 0  # or round-off would pass for a column
    if not columns.any():
        return []
    if len(columns) > 1:
        columns = np.repeat(columns, causes, axis=0)
    dims, meaning = ("arm", "level"), "How the prognostic score's slope differs in a row and arm"
    prior = narrow(SCORE_SLOPE, meaning, dims, SCORE_SLOPE_SD)
    labels = {"arm": trial.layout.arms, "level": trial.layout.rows}
    arms = trial.arm_of_groups[:, None]
    return [Term(SCORE_SLOPE, dims, columns[:, None], arms, prior, labels=labels)]


def _prognostic_scores(trial: Patients, model: Specification) -> tuple[Array, Array]:
    """What levels and covariates add to the event's log hazard, in all arms: (study, patient).

    With each study's variance of that, less three times what its coefficients' errors add on
    average, so that a small trial's chance score does not count as strong.
    """
    of_paper = terms_of(trial, replace(model, borrowing="pooled"))
    terms = [term for term in of_paper if term.name != "level_effect"]
    fit, causes = Regression(trial, terms).fit().fit, trial.family.causes
    x, slopes = fit.patients.covariates, slice(fit.glm.n_cell_terms, None)
    x = x - x.mean(axis=-1, keepdims=True)
    scores = (fit.coefficients[:, None, slopes] @ x)[:, 0]
    noise = (fit.covariance[:, slopes, slopes] * (x @ x.mT)).sum(axis=(1, 2)) / x.shape[-1]
    return scores[::causes], (scores.var(axis=-1) - 3 * noise)[::causes]


def _pearson(fit: Fit) -> tuple[Array, Array]:
    """Pearson's statistic and its degrees of freedom, each (batch,)."""
    patients, moments = fit.patients, fit.moments
    squares = patients.mass * fit.residuals**2 / moments.variance
    degrees = patients.observed.sum(axis=1) - (fit.glm.ridge == 0).sum(axis=1)
    return squares.sum(axis=(1, 2)), np.maximum(degrees, 1)


def _variance_components(fit: Fit, columns: Array) -> tuple[Array, Array]:
    """The dispersion φ, and the variance τ² of the columns' coefficients, by the method of moments.

    With scores U and information I, ``E|U|² = φ tr(I) + τ² |I|²``. A family with a noise also has
    ``E[Pearson's statistic] = φ · degrees + τ² tr(I)``.
    """
    residuals = over_periods(fit.score_weight * fit.residuals)
    squares = ((residuals @ columns.T) ** 2).sum(axis=1)
    information = (columns * over_periods(fit.working_weights)[:, None]) @ columns.T
    trace = np.trace(information, axis1=1, axis2=2)
    norm = (information**2).sum(axis=(1, 2)) + 1e-300
    dispersion = np.ones(len(squares))
    if fit.patients.family.noise_name:
        pearson, degrees = _pearson(fit)
        within = (pearson - squares * trace / norm) / np.maximum(degrees - trace**2 / norm, 1)
        dispersion = np.maximum(within, pearson / degrees / MOST_SPREAD**2 + 1e-300)
    return dispersion, (squares - dispersion * trace) / norm


def factor_shares(trial: Patients) -> Array:
    """(study, row): the share of a level's coefficient that the overall effect can afford.

    p useless coefficients, each shrunk to the share s, add about s²p/n to its relative variance.
    So s is the root of the terms allowed over those wanted. A factor that says who is lost or
    censored is never shrunk, since the effect would then be biased. Outcomes count only through
    their total, so the choice is blind to the effect.
    """
    if not trial.overlaps:
        return np.ones((1, trial.n_rows))
    event = trial.select(np.arange(0, trial.batch, trial.family.causes))
    patients = event.observed.sum(axis=1)
    allowed = patients / PATIENTS_PER_TERM
    if not trial.family.linear:
        events = (event.mass * event.response).sum(axis=(1, 2))
        if np.isfinite(trial.family.mean_range[1]):
            events = np.minimum(events, event.mass.sum(axis=(1, 2)) - events)
        allowed = np.minimum(allowed, events / EVENTS_PER_TERM)
    wanted = trial.n_arms * (trial.n_rows - trial.n_factors)
    share = np.sqrt((allowed / wanted).clip(1e-4, 1))
    return np.where(_predicts_loss(event), 1.0, share[:, None])


def _predicts_loss(trial: Patients) -> Array:
    """(study, row): whether follow-up differs along the row's factor in some arm, at p < 0.001."""
    followed = trial.size[:, 0]
    if trial.family.is_censored:
        followed = np.where(
            trial.response.any(axis=1), trial.family.periods, trial.size.sum(axis=1)
        )
    differs = np.zeros((trial.batch, trial.n_rows), bool)
    for arm in range(trial.n_arms):
        members = trial.cell[0] == arm
        levels, values = (
            each - each.mean(axis=-1, keepdims=True)
            for each in (trial.overlap[..., members], followed[:, None, members])
        )
        variance = np.vecdot(levels, levels) * (values**2).mean(axis=-1)
        differs |= np.vecdot(levels, values) ** 2 > 3.3**2 * variance + 1e-9
    return differs @ (trial.layout.factor[:, None] == trial.layout.factor)


def shrunken_factors(trial: Patients, plain: Fit, shares: Array) -> list[Term]:
    """What each level adds in each arm, shrunk to its share. `plain` is a fit without them."""
    causes = trial.family.causes
    shares = np.repeat(shares, causes, axis=0) if len(shares) > 1 else shares
    of_arms = plain.patients.cells.sum(over_periods(plain.working_weights))
    # The trial's information is split evenly between the arms, whatever events each of them had.
    of_level = of_arms.mean(axis=1, keepdims=True) * trial.prevalence * trial.n_factors
    penalty = np.maximum(of_level * (1 / shares - 1), 0.1)[:, None]
    dispersion = np.divide(*_pearson(plain))[:, None, None] if trial.family.noise_name else 1.0
    dims, meaning = ("arm", "level"), "What a factor's level adds in one arm"
    levels = Term(
        "level_adjustment",
        dims,
        centred_levels(trial)[:, None],
        trial.arm_of_groups[:, None],
        narrow("level_adjustment", meaning, dims, np.sqrt(dispersion / penalty), dispersion),
        labels={"arm": trial.layout.arms, "level": trial.layout.rows},
    )
    return [levels, *level_trends(trial, TREND_SD * shares[:, None] ** 2)]
