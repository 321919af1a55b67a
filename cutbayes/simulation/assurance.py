"""`next_trial`: the chance that a new trial succeeds, averaged over the cut posterior."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from cutbayes.arguments import Array, choice, probability, whole
from cutbayes.compat import groups_of
from cutbayes.cut.precision import mean_error
from cutbayes.errors import InputError, listing, warn
from cutbayes.families import Survival
from cutbayes.frequentist.intervals import trial_noise
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, distinct_labels, label_of
from cutbayes.model.design import Design
from cutbayes.model.specification import Specification
from cutbayes.results.posterior import CutFit
from cutbayes.simulation import finished
from cutbayes.simulation.follow_up import Censoring
from cutbayes.simulation.rule import Rule, margin, rule_or_default
from cutbayes.study.model import Study

# A cell's residual variance takes this many degrees of freedom from the whole trial's.
LENT_DEGREES = 10
# Of one patient, given their arm's mean in each draw, and which of this trial's patients they are.
Variance = Callable[[Array, Array], Array]


def next_trial(
    fit: CutFit,
    *,
    n: int,
    enrol: Mapping[str, Iterable[object]] | None = None,
    rule: Rule | None = None,
    share_treated: float = 0.5,
    censoring_rate: float | None = None,
    accrual: float | None = None,
    follow_up: float | None = None,
) -> pd.DataFrame:
    """The probability that a new trial, of one row's patients and no external data, succeeds.

    Parameters
    ----------
    fit : CutFit
        Warns unless it has `shrinkage`, since the row that looks best is then partly lucky.
    n : int
        The new trial's patients in all, whichever row it enrols.
    enrol : dict, optional
        Further rows, each a named list of subgroups: ``{"early": ["I", "II"]}``. They must
        share no patient, as the levels of one factor do not.
    rule : Rule, optional
        By default a 95% interval above 0.
    share_treated : float
    censoring_rate, accrual, follow_up : float, optional
        Survival: as in `Scenario`. With none of them, the new trial is censored as this one was.

    Returns
    -------
    DataFrame
        `prob_success` with its `mcse`, and the `share` of patients who are eligible, for each
        subgroup, each union in `enrol`, and "Overall". `plot_simulation` draws it.

    Notes
    -----
    ``prob_success = E[Φ((θ − threshold)/se − z)]`` over the draws of the row's effect θ, with z the
    rule's critical value. The new trial is stratified by subgroup, and each arm's variance is that
    of its mean in the draw. Covariates and other factors lower it only for continuous outcomes and
    through a count's dispersion.
    """
    if not isinstance(fit, CutFit):
        raise InputError(f"next_trial needs a posterior, from fit, not a {type(fit).__name__}.")
    study, rule = finished.require_patients(fit, "next_trial"), rule_or_default(rule)
    n, share_treated = whole("n", n, 10), probability("share_treated", share_treated)
    family, trial = study.outcome_family, finished.group_of(study, 0, 1)
    members = finished.row_members(study, trial)
    unions = {label: [label] for label in fit.subgroups} | _unions(enrol, members)
    variance = _variance(fit, study, censoring_rate, accrual, follow_up)
    theta = groups_of(fit.idata)["posterior"]["theta"].transpose("subgroup", "chain", "draw")
    effects = dict(zip(fit.subgroups, theta.to_numpy(), strict=True))

    def of_row(label: str) -> Array:
        """n times the variance of the new estimate. The arms' pooled mean says nothing of θ."""
        arms = [members[label] & (trial.arm == arm) for arm in (0, 1)]
        sizes = [arm.sum() for arm in arms]
        pooled = np.average([finished.observed_mean(family, trial, arm) for arm in arms], 0, sizes)
        control = pooled - effects[label] * sizes[1] / sum(sizes)
        treated = variance(control + effects[label], arms[1])
        return variance(control, arms[0]) / (1 - share_treated) + treated / share_treated

    variances, rows = {label: of_row(label) for label in fit.subgroups}, {}
    for name, labels in (unions | {OVERALL: list(fit.subgroups)}).items():
        weights = fit.prevalence[labels].to_numpy()
        effect, spread = (
            np.average([values[label] for label in labels], 0, weights)
            for values in (effects, variances)
        )
        chance = _power(rule, effect, np.sqrt(spread / n), n - 2)
        rows[name] = (chance.mean(), 1.0 if name == OVERALL else weights.sum(), mean_error(chance))
    if len(fit.subgroups) > 1 and not fit.model.shrinkage:
        warn(
            "This fit has no shrinkage, so the row that looks best owes part of that to luck, and "
            "its prob_success is too high. Choose between rows with fit(..., shrinkage=True) or "
            "shrinkage='horseshoe', or with a model of your own that pools the effects."
        )
    index = pd.Index(list(rows), name="subgroup")
    table = pd.DataFrame(list(rows.values()), index, ["prob_success", "share", "mcse"])
    table.attrs = {"n": n, "rule": str(rule)}
    return table


def _power(rule: Rule, effect: Array, se: Array, degrees: int) -> Array:
    """Of a t test, by the normal approximation to the noncentral t distribution."""
    critical = stdtrit(degrees, rule.prob)
    excess = margin(rule, effect) / se - critical * (1 - 0.25 / degrees)
    return ndtr(excess / np.sqrt(1 + critical**2 / (2 * degrees)))


def _unions(enrol: object, members: Mapping[str, Array]) -> dict[str, list[str]]:
    if not isinstance(enrol, Mapping | None):
        raise InputError("enrol must be a dict of names to lists of subgroups.")
    unions = {}
    for name, given in (enrol or {}).items():
        labels = [choice(f"enrol[{name!r}]", label_of(v), members) for v in as_values(given)]
        if not labels or np.sum([members[label] for label in labels], axis=0).max() > 1:
            raise InputError(
                f"enrol[{name!r}] needs one or more subgroups that share no patient, not "
                f"[{listing(labels)}]. To combine levels of two factors, cross them with subgroup=."
            )
        unions[label_of(name)] = labels
    distinct_labels([*members, *(enrol or ())])
    return unions


def _variance(fit: CutFit, study: Study, *calendar: float | None) -> Variance:
    family, trial = study.outcome_family, finished.group_of(study, 0, 1)
    is_given = any(value is not None for value in calendar)
    if isinstance(family, Survival):
        shape = finished.hazard_shape(family, trial)
        followed = finished.followed(family, trial)
        if is_given:
            followed = Censoring.checked(family.horizon, *calendar).followed(family.midpoints)
        eta = np.linspace(3, -10, 400) - np.log(family.horizon)
        means, variances = family.true_mean(eta, shape), family.variance(eta, shape, followed)
        return lambda mean, _: np.asarray(np.interp(mean, means, variances))
    if is_given:
        raise InputError("censoring_rate, accrual and follow_up apply only to survival outcomes.")
    design = Design.of(study, Specification())
    regression, noise = design.primary().fit, trial_noise(design).value[0, 0]
    if not family.linear:
        time = trial.time

        def of_mean(mean: Array, _: Array) -> Array:
            moments = family.moments(family.link(mean))
            inflation = family.inflation(noise, moments.mean, time @ time / time.sum())
            return np.asarray(moments.variance * inflation / time.mean())

        return of_mean
    if isinstance(known := fit.model.noise_sd, float):
        return lambda mean, _: np.full(mean.shape, known**2)
    squares = (trial.outcome - regression.moments.mean[0, 0]) ** 2
    room = 1 - regression.leverage[0, 0]
    return lambda mean, cell: np.full(
        mean.shape, (squares[cell].sum() + LENT_DEGREES * noise) / (room[cell].sum() + LENT_DEGREES)
    )
