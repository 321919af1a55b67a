"""A study under the arguments that `fit` and `estimate` share, and its data checks."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, whole
from cutbayes.diagnostics import assumptions, support
from cutbayes.diagnostics.attrition import attrition
from cutbayes.diagnostics.check import Check, not_run
from cutbayes.errors import InputError
from cutbayes.estimators.analysis import Analysis
from cutbayes.estimators.distortion import Distortions
from cutbayes.estimators.imputation import imputation_horizon
from cutbayes.estimators.method import PRIMARIES, Primary, check_protocol_result
from cutbayes.estimators.noise import NoiseSd
from cutbayes.estimators.weights import as_frequencies, weight_rule
from cutbayes.labels import by_subgroup
from cutbayes.study.compression import compress
from cutbayes.study.model import Study
from cutbayes.study.patients import patients_of

DATA_CHECKS = ("conflict", "common_distortion", "residual_bias", "overlap", "sparse_cells")
# On a log scale, an offset past this is a mistake of units.
LARGEST_LOG_OFFSET = 20.0


def check_primary(primary: Any, study: Study) -> str | Primary:
    if isinstance(primary, Primary):
        check_protocol_result(primary, study.outcome_family)
    else:
        choice("primary", primary, PRIMARIES)
    if study.target_prevalence is not None and primary != "stratified":
        raise InputError(
            "This study has its own prevalence=, so it needs primary='stratified'. Any other "
            "primary analysis estimates the effect for the trial's mix of subgroups instead."
        )
    return primary


def check_distortion(distortion: Any, study: Study) -> tuple[float, ...] | None:
    if distortion is None:
        return None
    values = by_subgroup("distortion", distortion, study.subgroups, fill=0.0)
    family = study.outcome_family
    if not family.linear and np.abs(values).max() > LARGEST_LOG_OFFSET:
        raise InputError(
            f"distortion is on the {family.link_scale} scale, where {np.abs(values).max():g} is "
            "absurd."
        )
    return tuple(values.tolist())


def check_censoring(censoring: str, imputations: int, study: Study, distortion: Any) -> None:
    whole("imputations", imputations, 2)
    if choice("censoring", censoring, ("model", "impute")) == "impute":
        imputation_horizon(study)
        if distortion is not None:
            raise InputError(
                "distortion= is on the log-hazard scale, which censoring='impute' does not have. "
                "Use censoring='model' for what-if analyses."
            )


class Prepared:
    """A study's arrays, weights and frequentist fits."""

    def __init__(
        self,
        study: Study,
        weights: str | None,
        distortion: tuple[float, ...] | None,
        noise_sd: NoiseSd,
    ) -> None:
        self.study, self.noise_sd = study, noise_sd
        rule = weight_rule(study, weights)
        patients, self.terms = patients_of(study)
        self.trial, self.trial_terms = patients_of(study, external=False)
        if distortion is not None:
            patients = replace(patients, distortion=np.array(distortion))
        self.analysis = Analysis(patients, rule, self.trial)

    @property
    def weights(self) -> Array:
        return self.analysis.weighting.values

    @cached_property
    def distortions(self) -> Distortions:
        patients = self.analysis.patients
        if not patients.family.linear:
            return self.analysis.distortions(self.noise_sd)
        weighted = (
            patients if self.analysis.rule is None else as_frequencies(patients, self.weights)
        )
        return Distortions(compress(weighted), self.noise_sd)

    def findings(
        self,
        bias: Array,
        sd: Array,
        *,
        remedy: str,
        sparse: str,
        primary: str | Primary = "stratified",
        assumes_common: bool = True,
        borrows: bool = True,
    ) -> tuple[list[Check], dict[str, pd.DataFrame]]:
        """The checks that need the patients, and their tables."""
        study, analysis = self.study, self.analysis
        shifts = assumptions.distortion_table(study, self.distortions)
        bias_check, bias_table = assumptions.residual_bias(study, bias, sd, remedy)
        overlap_check, overlap_table = support.overlap(study, analysis)
        of_borrowing = [
            assumptions.common_distortion(self.distortions, shifts, assumes_common),
            bias_check,
            overlap_check,
        ]
        checks = [
            assumptions.conflict(study, self.distortions),
            *(
                check if borrows else not_run(check.name, "Nothing is borrowed.")
                for check in of_borrowing
            ),
            support.sparse_cells(study, analysis, self.trial_terms, sparse),
            attrition(study),
        ]
        if isinstance(primary, Primary):
            checks.append(assumptions.protocol_result(analysis, primary))
        tables = {
            "counts": study.counts,
            "distortions": shifts,
            "residual_bias": bias_table,
            "balance": support.balance(study, analysis, self.terms),
            "overlap": overlap_table,
        }
        return checks, tables
