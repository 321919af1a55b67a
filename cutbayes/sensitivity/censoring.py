"""What if censored patients fared worse, or better, than those who stayed under observation?"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, numbers_in, positive
from cutbayes.errors import InputError
from cutbayes.families.base import Observed
from cutbayes.model.measures import DIFFERENCE
from cutbayes.results.base import Arms, Result
from cutbayes.sensitivity.imputing import (
    Group,
    Imputer,
    imputations_for,
    imputed_path,
    random_parts,
)
from cutbayes.sensitivity.question import Question
from cutbayes.study.records import Study


def censoring_path(
    result: Result,
    *,
    group: str = "treated",
    factors: Iterable[float] = (0.5, 1.0, 1.5, 2.0, 4.0),
    imputations: int | None = None,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """The effects as the hazard after censoring is multiplied, in one arm or source.

    Everyone in `group` who is censored before the horizon has the rest of their follow-up imputed,
    at `factor` times the hazard of like patients who stayed. The analysis is repeated on each
    imputation, and combined by Rubin's rules. The change from a factor of 1, with the same random
    numbers, is then applied to `result`, so that the path passes through it.

    Parameters
    ----------
    result : CutFit or Estimate
        Of a survival study with no competing event.
    group : "treated", "control" or the name of a source
        With several treated arms, the name of one. "treated" is then the one in `treated=`.
    factors : list of float
    imputations : int, optional
        The default is 40, or 10 for a fit that must be sampled again each time: one with priors
        of your own, or with "robust" or "commensurate" borrowing. Others move as `estimate` does.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower`, `upper` and the imputations' error `mcse`, over `hazard_factor` and
        `subgroup`. Ratios are combined as logs, and their `mcse` is that of the log. `tips_at` is
        the factor nearest 1 that puts an end of a row's interval at `threshold`, or NaN if none
        within `factors` does. `censored` is the share of the group that is so before the horizon.
    """
    question = Question.of(result, measure, treated, control, ci_prob, threshold)
    doubted = Group.of(question, group, "censoring_path")
    family = doubted.study.outcome_family
    if not family.is_censored:
        raise InputError(
            f"censoring_path needs a survival study, and this one is {family.name}. For outcomes "
            "that were lost, use missing_path."
        )
    if family.causes > 1:
        raise InputError(
            "censoring_path multiplies one hazard, and with competing events a censored patient "
            "has two. Use it on the time to the first event of either kind."
        )
    wanted = numbers_in("factors", factors, positive)
    censored, imputer = _imputer(doubted, imputations_for(question, imputations), random_seed)
    across = f"{min(wanted):g} to {max(wanted):g} times the hazard after censoring in {doubted}"
    data = imputed_path(question, imputer, "hazard_factor", wanted, across, progressbar)
    return data.assign(censored=censored[doubted.members].mean()).assign_attrs(group=doubted.name)


def _imputer(group: Group, count: int, random_seed: int) -> tuple[Array, Imputer]:
    """With who is imputed."""
    study = group.study
    family, records = study.outcome_family, study.records
    members = group.members & records.has_outcome
    model = group.model(members)
    # After the last period with anybody at risk, there is no hazard to multiply.
    periods = np.flatnonzero(model.patients.size[0].any(axis=1)).max(initial=-1) + 1
    end = family.period_limits(records.outcome, records.time, records.source)[periods]
    censored = members & (records.outcome == 0) & (records.time < end)
    if not censored.any():
        raise InputError("Nobody in that group is censored before the horizon.")
    etas, uniforms = random_parts(model, count, random_seed)
    # Censored patients enter again when they were censored, and are followed to the end.
    ends = np.where(censored, end, records.time)
    entries = np.where(censored, records.time, 0)
    observed = Observed(records.outcome, ends, records.source, entries)

    def imputed(index: int, factor: float) -> Study:
        eta, uniform = np.zeros((family.periods, len(members))), np.ones(len(members))
        eta[:, members], uniform[members] = etas[index] + np.log(factor), uniforms[index]
        drawn = family.redraw(eta, np.zeros(1), observed, uniform)
        outcome, time = np.where(censored, drawn, [records.outcome, records.time])
        return replace(study, records=replace(records, outcome=outcome, time=time))

    return censored, Imputer(imputed, count, 1.0)
