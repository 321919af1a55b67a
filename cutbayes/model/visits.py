"""Visits with dropout, as one pseudo-outcome for each randomized patient.

Outcomes are taken to be missing at random, given the arm, the baseline and the earlier visits. A
chain of regressions, each visit on those before it, then predicts what a patient who left would
have had. When patients only ever leave, that is the mixed model with an unstructured covariance.

Predictions alone would look too sure. So the residuals of those who stayed are also counted for
those whom they stand for, which makes a pseudo-outcome the estimate's influence function. Its mean
in any row is that row's mean, and its spread gives that mean's error. This is the augmented
estimator of Robins, Rotnitzky and Zhao (1995), JASA 90, 106–121, with calibrated weights.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.glm import solve
from cutbayes.study.patients import Patients

# Ridge penalties, in patients. The first only settles a term that nobody at a visit informs. The
# second gives what differs by arm, or by stratum, a prior sd of one residual sd.
# The third keeps the earlier visits from making a small trial's weights erratic.
SLIGHT, MILD, FIRM = 0.01, 1.0, 50.0


def completed(patients: Patients, earlier: Array) -> Patients:
    """With a pseudo-outcome for each trial patient.

    `earlier` is (batch, trial patient, visit), and NaN where a visit was missed.
    """
    trial = patients.trial
    last = np.where(trial.size[:, 0] > 0, trial.response[:, 0], np.nan)
    response = patients.response.copy()
    for study, outcomes in enumerate(np.concatenate([earlier, last[..., None]], axis=-1)):
        baseline = Baseline.of(trial.select(np.array([study])))
        response[study, 0, : trial.n_trial] = pseudo_outcomes(outcomes, baseline)
    size = np.ones((1, *response.shape[1:]))
    layout = patients.layout._replace(has_outcome=size[0, 0] > 0)
    return replace(patients, layout=layout, response=response, size=size)


class Baseline(NamedTuple):
    """What is known of one study's patients at randomization."""

    arms: Array  # (patient, arm)
    columns: Array  # (patient, column)
    penalty: Array  # by column

    @classmethod
    def of(cls, trial: Patients) -> Self:
        arms = np.eye(trial.n_arms)[trial.cell_arm[trial.cell[0]]]
        covariates = trial.covariates[0] / trial.layout.covariates.scale[: trial.n_columns, None]
        shared = np.vstack([trial.membership[0], covariates]).T
        blocks = [(arms, 0.0), (shared, SLIGHT), (_by_arm(shared, arms), MILD)]
        if (strata := trial.layout.strata) is not None:
            blocks.append((strata[:, None] == np.unique(strata), MILD))
        penalties = [np.full(columns.shape[1], penalty) for columns, penalty in blocks]
        return cls(arms, np.hstack([columns for columns, _ in blocks]), np.concatenate(penalties))


def _by_arm(columns: Array, arms: Array) -> Array:
    return (arms[:, :, None] * columns[:, None]).reshape(len(arms), -1)


def pseudo_outcomes(outcomes: Array, baseline: Baseline) -> Array:
    """From (patient, visit), in order. It is the last visit's outcome if nobody missed that."""
    is_seen = ~np.isnan(outcomes)
    has_left = ~np.logical_or.accumulate(is_seen[:, ::-1], axis=1)[:, ::-1]
    centre, unit = np.nanmean(outcomes, axis=0), np.nanstd(outcomes, axis=0) + 1e-300
    filled, lent = (outcomes - centre) / unit, np.zeros(outcomes.shape)
    visits = outcomes.shape[1]
    carried = np.zeros((visits, visits))  # each visit's slopes on those before it
    for visit, seen in enumerate(is_seen.T):
        columns = np.hstack([baseline.columns, filled[:, :visit]])
        gram = columns[seen].T @ columns[seen]
        inverse = solve(
            gram + np.diag(np.r_[baseline.penalty, [SLIGHT] * visit]), np.eye(len(gram))
        )
        slopes = inverse @ (columns[seen].T @ filled[seen, visit])
        carried[visit, :visit], predicted = slopes[len(baseline.penalty) :], columns @ slopes
        filled[~seen, visit] = predicted[~seen]
        weight = _represented(baseline, filled[:, :visit], seen, has_left[:, visit])
        # The residuals of those who stayed are smaller than their errors, by their leverage.
        terms, stayed = np.sum(inverse * gram), 1 - has_left[:, visit].mean()
        weight *= np.sqrt(np.divide(*np.maximum(1 - terms / len(seen) / np.r_[1, stayed], 0.25)))
        lent[:, visit] = (weight - 1) * (filled[:, visit] - predicted)
    # What a surprise at each visit adds to the last.
    reach = np.linalg.inv(np.eye(visits) - carried)[-1]
    return centre[-1] + unit[-1] * (filled[:, -1] + lent @ reach)


def _represented(baseline: Baseline, history: Array, seen: Array, has_left: Array) -> Array:
    """How many patients each one who was seen stands for, so that each arm keeps its totals."""
    by_arm = _by_arm(history, baseline.arms)
    columns = np.hstack([baseline.columns, by_arm])
    penalty = np.r_[baseline.penalty, [FIRM] * by_arm.shape[1]]
    gram = columns[seen].T @ columns[seen] + np.diag(penalty)
    return 1 + columns @ solve(gram, columns[has_left].sum(axis=0)[:, None])[:, 0]
