"""A robust test of terms that a fitted model leaves out."""

import numpy as np
from scipy.special import chdtrc

from cutbayes.arguments import Array
from cutbayes.frequentist.glm import Fit, solve


def patient_scores(fit: Fit, term: Array) -> Array:
    """Each patient's score for a term, (period or 1, patient), net of the model's own terms.

    They are all 0 if the model holds the term already.
    """
    model, weight = fit.model, fit.row_information
    totals = model.project((weight * term)[:, None])
    rest = term - model.on_rows(solve(fit.information, totals.mT).mT)[0, 0]
    is_new = (weight * rest**2).sum() > 1e-8 * (weight * term**2).sum()
    surprise = fit.score_weight * (fit.patients.response - fit.moments.mean)
    return (rest * surprise[0]).sum(axis=0) * is_new


def score_test(scores: Array) -> float:
    """The p-value from (term, patient), with the sandwich's variance. NaN if no term is new.

    Boos (1992), The American Statistician 46, 327–333.
    """
    lengths = np.linalg.norm(scores, axis=1)
    scores = scores[lengths > 0] / lengths[lengths > 0, None]
    if not len(scores):
        return np.nan
    total = scores.sum(axis=1)
    weighted, _, rank, _ = np.linalg.lstsq(scores @ scores.T, total, rcond=1e-8)
    return float(chdtrc(rank, weighted @ total))
