"""A study and a specification as models, with the regressions that every analysis shares."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.adjustment import factor_shares, score_terms, shrunken_factors, strata_terms
from cutbayes.model.distortion import Adapted, Distortions, adapt, by_precision
from cutbayes.model.noise import Noise, Residuals, residuals
from cutbayes.model.published import with_published_means
from cutbayes.model.regression import Effects, Regression
from cutbayes.model.specification import VARYING, NoiseSd, Specification
from cutbayes.model.terms import Term, departures, shift, terms_of
from cutbayes.model.trial_fit import TrialFit
from cutbayes.model.visits import completed
from cutbayes.model.weights import WeightRule, as_frequencies, weight_rule, weighting
from cutbayes.study.patients import Patients, patients_of
from cutbayes.study.records import Study


class Design:
    """One study, or a batch of them. Each regression is fitted once, when it is first needed.

    `trial` may give the trial as built without the external data, so that the overall effect
    cannot depend on them even in its last digit.
    """

    def __init__(
        self,
        patients: Patients,
        model: Specification,
        rule: WeightRule = None,
        trial: Patients | None = None,
    ) -> None:
        self.patients = patients
        self.model = model
        self.rule = rule
        self.trial = trial or patients.trial
        self.weighting = weighting(patients, rule)
        self.weighted_patients = patients
        if rule is not None or model.power_prior != 1:
            power = np.where(patients.source > 0, model.power_prior, 1.0)
            weight = patients.weight * self.weighting.values * power
            self.weighted_patients = replace(patients, weight=weight)

    @classmethod
    def of(cls, study: Study, model: Specification) -> Self:
        patients, trial = patients_of(study), patients_of(study, external=False)
        if (earlier := study.records.earlier) is not None:
            earlier = earlier[None, : trial.n_trial]
            patients, trial = completed(patients, earlier), completed(trial, earlier)
        if model.distortion is not None:
            offset = np.array(model.distortion) @ patients.membership * (patients.source > 0)
            patients = replace(patients, offset=offset)
        if patients.layout.published and trial.n_columns:
            patients = with_published_means(patients, trial)
        return cls(patients, model, weight_rule(study, model.weights), trial)

    @property
    def noise_sd(self) -> NoiseSd:
        """For the regressions, which leave a varying noise to the sandwich."""
        return "by_source" if self.model.noise_sd == VARYING else self.model.noise_sd

    @property
    def source_terms(self) -> tuple[str, ...]:
        """What the model lets each source have, in words."""
        return tuple(term.words for term in terms_of(self.patients, self.model) if term.words)

    def regression(self, patients: Patients, **changes: Any) -> Regression:
        """The model's terms for these patients, with `changes` to the specification."""
        model = replace(self.model, **changes)
        terms = terms_of(patients, model)
        if not model.is_papers:
            terms += [_beside_sources(term, patients) for term in self.trial_only_terms]
        return Regression(patients, terms)

    def pooling(self, patients: Patients) -> Regression:
        """The paper's model, with no shift between the trial's controls and the external ones."""
        return self.regression(patients, borrowing="pooled")

    # The trial alone.

    @cached_property
    def trial_only_terms(self) -> list[Term]:
        """Those that only the trial's patients have."""
        if self.model.is_papers:
            return []
        return self._strata_beside(self.trial) + score_terms(self.trial, self.model)

    def _strata_beside(self, trial: Patients) -> list[Term]:
        if trial.layout.strata is None or self.model.is_papers:
            return []
        return strata_terms(self.pooling(trial).fit().fit, trial)

    @cached_property
    def trial_fit(self) -> TrialFit:
        """With a term for every row."""
        noise = None
        if self.noise_sd == "common":
            noise = Noise(*(part[:, :1] for part in self.distortions.noise))
        return TrialFit(self.regression(self.trial, shrinkage=False), self.noise_sd, noise)

    @cached_property
    def factor_shares(self) -> Array:
        """(study, row): how fully the "stratified" overall effect is adjusted for each row."""
        if not self.model.is_papers:
            return factor_shares(self.trial)
        return np.ones((1, self.trial.n_rows))

    @cached_property
    def stratified_fit(self) -> TrialFit:
        """For the trial's own overall effect. It is `trial_fit`, unless that has too many terms."""
        if (self.factor_shares == 1).all():
            return self.trial_fit
        regression = self._without_rows("adjusted")
        plain = self.pooling(regression.patients).fit().fit
        factors = shrunken_factors(self.trial, plain, self.factor_shares)
        return TrialFit(regression.plus(*factors), self.noise_sd)

    @cached_property
    def primary_fit(self) -> TrialFit:
        """For the overall effect to which the rows are tied. It stands in for a `Primary`."""
        if self.model.primary in ("adjusted", "unadjusted"):
            return TrialFit(self._without_rows(str(self.model.primary)), self.noise_sd)
        return self.stratified_fit

    def _without_rows(self, primary: str) -> Regression:
        trial = _as_one_row(self.trial, primary)
        terms = terms_of(trial, replace(self.model, shrinkage=False))
        return Regression(trial, terms + self._strata_beside(trial))

    # With the external controls.

    @cached_property
    def pooled(self) -> Effects:
        return self.pooling(self.patients).fit()

    @cached_property
    def weighted(self) -> Effects:
        """The pooled regression, with the external patients' weights."""
        if self.weighted_patients is self.patients:
            return self.pooled
        return self.pooling(self.weighted_patients).fit()

    @cached_property
    def aligned(self) -> Effects:
        """The weighted regression, with shifts between the sources that average to zero."""
        patients = self.weighted_patients
        totals = np.array([patients.weight[:, each].sum() for each in patients.source_slices[1:]])
        if len(used := np.flatnonzero(totals)) < 2:
            return self.weighted
        term = shift(patients)
        columns = term.columns - (totals / totals.sum())[:, None, None] * term.columns.sum(axis=0)
        return self.pooling(patients).plus(replace(term, columns=columns[used[1:]])).fit()

    @cached_property
    def aligned_at_trial(self) -> Effects:
        """The same as the paper's bias matrix needs it, with G and W at the trial-only fit."""
        if self.patients.family.linear:
            return self.aligned
        return self.at_trial_fit(self.aligned.regression)

    def at_trial_fit(self, model: Regression) -> Effects:
        """A model of all the patients, at the trial-only coefficients and no shifts."""
        return Effects(model, model.glm.at(model.start_from(self.trial_fit.stabilised)))

    @cached_property
    def distortions(self) -> Distortions:
        patients = self.patients
        if self.rule is not None:
            patients = as_frequencies(patients, self.weighting.values)
        return Distortions(self.pooling(patients), self.noise_sd)

    @cached_property
    def adapted(self) -> Adapted:
        """With a shift for each source. Departures, if the model has any, are a ridge penalty."""
        model = self.regression(self.weighted_patients, borrowing="shared_shift", shrinkage=False)
        if not (self.model.lets_rows_depart and self.patients.n_sources):
            nothing = np.zeros((1, 0))
            return Adapted(by_precision(model.fit(), self.noise_sd), nothing, nothing, nothing)
        return adapt(model.plus(departures(self.patients)), self.noise_sd)

    @cached_property
    def residuals(self) -> Residuals:
        """External ones are around their own source's fit: a distortion is bias, not noise."""
        patients, of_trial = self.patients, self.trial_fit.residuals
        if not patients.n_sources:
            return of_trial
        if self.model.is_papers:
            everyone = residuals(self.distortions.saturated.fit, self.distortions.noise, patients)
        else:
            everyone = residuals(self.adapted.effects.fit, None, patients)
        if patients.layout.published:  # a stand-in counts for a part of a patient
            everyone = Residuals(*(part / np.sqrt(patients.weight) for part in everyone))
        external = (part[..., patients.n_trial :] for part in everyone)
        return Residuals(*map(np.dstack, zip(of_trial, external, strict=True)))


def _beside_sources(term: Term, patients: Patients) -> Term:
    """A term of the trial alone, with columns of 0 for the external patients."""
    assert term.groups is not None
    external = [(0, 0)] * (term.columns.ndim - 1) + [(0, sum(patients.source_sizes[1:]))]
    sources = [(0, 0)] * (term.groups.ndim - 1) + [(0, patients.n_sources)]
    groups = term.groups if term.groups.shape[-1] == 1 else np.pad(term.groups, sources)
    return replace(term, columns=np.pad(term.columns, external), groups=groups)


def _as_one_row(trial: Patients, primary: str) -> Patients:
    """The trial as an "adjusted" or "unadjusted" primary analysis sees it."""
    layout = trial.layout._replace(
        rows=("all",),
        factor=np.zeros(1, int),
        lacking=np.zeros((trial.n_arms, 1), bool),
        strata=trial.layout.strata if primary == "adjusted" else None,
    )
    return replace(
        trial,
        layout=layout,
        n_subgroups=1,
        cell=trial.cell // trial.n_subgroups,
        covariates=trial.covariates[:, : None if primary == "adjusted" else 0],
        overlap=trial.overlap[:, :0],
        prevalence=np.ones((1, 1)),
    )
