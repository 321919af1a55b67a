"""What if censored patients fared worse, or better, than those who stayed under observation?"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed, choice, positive, probability, whole
from cutbayes.errors import InputError, listing
from cutbayes.families import Survival
from cutbayes.families.base import Observed
from cutbayes.model.glm import Glm
from cutbayes.model.specification import MOST_IMPUTATIONS, Primary
from cutbayes.progress import Progress
from cutbayes.results.base import Result, interval_table, require_result
from cutbayes.results.estimate import Estimate
from cutbayes.sensitivity.repeating import as_dataset, numbers_in, sampling_problems
from cutbayes.study.model import Study
from cutbayes.study.patients import patients_of
from cutbayes.workflow.repeating import repeat

STREAM = 102


def censoring_path(
    result: Result,
    *,
    group: str = "treated",
    factors: Iterable[float] = (0.5, 1.0, 1.5, 2.0, 4.0),
    imputations: int | None = None,
    ci_prob: float = 0.95,
    threshold: float = 0,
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
        Of a survival study.
    group : "treated", "control" or the name of a source
    factors : list of float
    imputations : int, optional
        Each is one refit for every factor. The default is 40 for an estimate and 10 for a fit.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower`, `upper` and the imputations' error `mcse`, over `hazard_factor` and
        `subgroup`, and the share of the group that is `censored` before the horizon.
    """
    study, code = _require_censoring(require_result(result), group)
    wanted = numbers_in("factors", factors, positive)
    z = ndtri((1 + probability("ci_prob", ci_prob)) / 2)
    if imputations is None:
        imputations = 40 if isinstance(result, Estimate) else 10
    count = whole("imputations", imputations, 2, MOST_IMPUTATIONS)
    rng = np.random.default_rng(child_seed(whole("random_seed", random_seed, 0), STREAM))
    imputer, levels = Imputer.of(study, code, count, rng), list(dict.fromkeys([1.0, *wanted]))
    points, variances, flagged = {}, {}, []
    with Progress(progressbar, steps=len(levels) * count) as progress:
        for factor in levels:
            ends = []
            for index in range(count):
                progress.step(f"factor {factor:g}, imputation {index + 1} of {count}")
                refit = repeat(result, imputer.study(index, factor), data_checks=False)
                ends.append(interval_table(refit, None, ci_prob).to_numpy().T)
                flagged.append(refit.flagged)
            points[factor], lower, upper = np.swapaxes(ends, 0, 1)
            within = np.mean(((upper - lower) / (2 * z)) ** 2, axis=0)
            # Evenly spread draws already add the 1/imputations of Rubin's rules.
            variances[factor] = within + points[factor].var(axis=0, ddof=1)
    sampling_problems(flagged)
    original = interval_table(result, None, ci_prob)
    changes = [points[factor] - points[1.0] for factor in wanted]
    tables = [
        _moved(original, change.mean(axis=0), np.sqrt(variances[factor] / variances[1.0]))
        for factor, change in zip(wanted, changes, strict=True)
    ]
    who = f"the {group} arm" if code < 2 else f"“{group}”"
    across = f"{min(wanted):g} to {max(wanted):g} times the hazard after censoring in {who}"
    data = as_dataset(result, {"hazard_factor": wanted}, tables, across, ci_prob, threshold)
    return data.assign(
        mcse=(data["estimate"].dims, np.std(changes, axis=1, ddof=1) / np.sqrt(count)),
        censored=imputer.censored.sum() / (study.groups == code).sum(),
    ).assign_attrs(group=group)


def _moved(table: pd.DataFrame, shift: Array, widening: Array) -> pd.DataFrame:
    centre = table["estimate"]
    return table.sub(centre, axis=0).mul(widening, axis=0).add(centre + shift, axis=0)


def _require_censoring(result: Result, group: str) -> tuple[Study, int]:
    """The study, and the group's code in it."""
    study, config = result.study, result.model
    if result.kind not in ("fit", "estimate"):
        raise InputError("censoring_path repeats the analysis, so it needs fit or estimate.")
    if study is None:
        raise InputError("censoring_path needs the patients: use load_fit(path, study=study).")
    if not isinstance(study.outcome_family, Survival):
        raise InputError(f"censoring_path needs a survival study, and this one is {study.family}.")
    groups = ("control", "treated", *study.sources)
    code = groups.index(choice("group", group, groups))
    if code < 2 and isinstance(config.primary, Primary):
        raise InputError(
            "A Primary fixes the overall effect, which censoring in an arm would move. Use "
            f"primary='stratified', or one of the sources: {listing(study.sources)}."
        )
    return study, code


@dataclass(frozen=True, eq=False)
class Imputer:
    """One group's hazard by period, times effects of subgroups and covariates.

    Each imputation has its own Bayesian bootstrap of the patients.
    """

    original: Study
    members: Array  # the group's positions among the patients
    censored: Array  # who, of all the patients, is to be imputed
    end: float  # of the last period with anybody at risk; later there is no hazard to multiply
    eta: Array  # (imputation, period, member)
    uniform: Array  # (imputation, member)

    @classmethod
    def of(cls, study: Study, code: int, count: int, rng: np.random.Generator) -> Self:
        family, records = study.outcome_family, study.records
        assert isinstance(family, Survival)
        members = np.flatnonzero(study.groups == code)
        own = patients_of(study).take(members)
        # A small subgroup's own hazard is 0 in some periods, where no factor would move it.
        columns = np.concatenate([own.covariates, own.membership], axis=1)
        own = replace(own, n_subgroups=1, stratum=0 * own.stratum, covariates=columns)
        design = np.broadcast_to(
            np.eye(family.periods), (own.n_strata, family.periods, family.periods)
        )
        design = design * (np.arange(own.n_strata) == 0)[:, None, None]
        model = Glm(own, design, np.zeros((1, family.periods + own.n_columns))).identified()
        periods = np.flatnonzero(own.size[0].any(axis=1)).max(initial=-1) + 1
        end = family.edges(records.outcome, records.time, records.source)[periods]
        censored = (study.groups == code) & (records.outcome == 0) & (records.time < end)
        if not censored.any():
            raise InputError("Nobody in that group is censored before the horizon.")
        weights = rng.standard_exponential((count, 1, len(members)))
        fits = (replace(model, patients=replace(own, weight=weight)).fit() for weight in weights)
        # Each patient's draws are spread evenly over the imputations, which steadies their mean.
        ranks = rng.permuted(np.tile(np.arange(1, count + 1)[:, None], len(members)), axis=0)
        uniform = (ranks - rng.random(ranks.shape)) / count
        return cls(study, members, censored, end, np.vstack([fit.eta for fit in fits]), uniform)

    def study(self, index: int, factor: float) -> Study:
        """Censored patients enter again when they were censored, and are followed to the end."""
        records, censored = self.original.records, self.censored
        eta, uniform = np.zeros((self.eta.shape[1], len(censored))), np.ones(len(censored))
        eta[:, self.members] = self.eta[index] + np.log(factor)
        uniform[self.members] = self.uniform[index]
        ends = np.where(censored, self.end, records.time)
        observed = Observed(records.outcome, ends, records.source, records.time * censored)
        outcome, time = self.original.outcome_family.redraw(eta, np.zeros(1), observed, uniform)
        outcome = np.where(censored, outcome, records.outcome)
        time = np.where(censored, time, records.time)
        return replace(self.original, records=replace(records, outcome=outcome, time=time))
