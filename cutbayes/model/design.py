"""A study and a specification as models, with the regressions that every analysis shares."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy.special import expit, logit

from cutbayes.arguments import Array
from cutbayes.families import Continuous
from cutbayes.model.distortion import Adapted, Distortions, adapt, by_precision
from cutbayes.model.glm import Glm
from cutbayes.model.noise import stabilised
from cutbayes.model.regression import Effects, Regression
from cutbayes.model.specification import VARYING, NoiseSd, Primary, Specification
from cutbayes.model.terms import DEPARTURE, Term, departures, noise_terms, prior_unit, terms_of
from cutbayes.model.weights import WeightRule, as_frequencies, weight_rule, weighting
from cutbayes.study.patients import Patients, patients_of
from cutbayes.study.records import Study

T = TypeVar("T")
# The least prior sd of a departure, in the priors' unit. A sampler needs more than 0.
NO_DEPARTURE = 1e-3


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
        self._made: dict[Any, Any] = {}

    @classmethod
    def of(cls, study: Study, model: Specification) -> Self:
        patients, trial = patients_of(study), patients_of(study, external=False)
        if model.distortion is not None:
            offset = np.array(model.distortion) @ patients.membership * (patients.source > 0)
            patients = replace(patients, offset=offset)
        if patients.layout.published and trial.n_columns:
            patients = _with_published_means(patients, trial)
        return cls(patients, model, weight_rule(study, model.weights), trial)

    def once(self, key: Any, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @property
    def noise_sd(self) -> NoiseSd:
        """For the regressions, which leave a varying noise to the sandwich."""
        return "by_source" if self.model.noise_sd == VARYING else self.model.noise_sd

    @property
    def source_terms(self) -> tuple[str, ...]:
        """What the model lets each source have, in words."""
        return tuple(term.words for term in terms_of(self.patients, self.model) if term.words)

    def _model(self, patients: Patients, **changes: Any) -> Regression:
        return Regression(patients, terms_of(patients, replace(self.model, **changes)))

    def primary(self, name: str = "stratified") -> Effects:
        """The trial alone."""
        return self.once(name, lambda: self._model(self.trial.for_primary(name)).fit())

    def stabilised_primary(self, name: str = "stratified") -> Effects:
        """The same for the `stabilised` trial."""

        def make() -> Effects:
            model = self.primary(name).regression
            if (stable := stabilised(model.patients)) is model.patients:
                return self.primary(name)
            return Regression(stable, model.terms).fit()

        return self.once(("stabilised", name), make)

    def pooling(self, patients: Patients) -> Regression:
        """With no shift between the trial's controls and the external ones."""
        return self._model(patients, borrowing="pooled")

    @cached_property
    def distortions(self) -> Distortions:
        patients = self.patients
        if self.rule is not None:
            patients = as_frequencies(patients, self.weighting.values)
        return Distortions(self.pooling(patients), self.noise_sd)

    @cached_property
    def adapted(self) -> Adapted:
        """With a shift for each source. Departures, if the model has any, are a ridge penalty."""
        model = self._model(self.weighted_patients, borrowing="shared_shift")
        if not (self.model.lets_rows_depart and self.patients.n_sources):
            nothing = np.zeros((1, 0))
            return Adapted(by_precision(model.fit(), self.noise_sd), nothing, nothing, nothing)
        return adapt(model.plus(departures(self.patients)), self.noise_sd)

    # The analysts of `fit`, whose terms have priors.

    def alone(self, primary: str = "stratified", shrinkage: bool | str = False) -> Regression:
        """The trial's model."""
        trial = self.trial.for_primary(primary)
        model = self._model(trial, shrinkage=shrinkage)
        model = model.plus(*noise_terms(trial, self.model.noise_sd, self.model.priors))
        return Regression(replace(trial, weight=self._tempering(primary)), model.terms)

    @cached_property
    def first(self) -> Regression | None:
        """None for the protocol's own result."""
        primary = self.model.primary
        return None if isinstance(primary, Primary) else self.alone(primary)

    @cached_property
    def second(self) -> Regression:
        patients, model = self.weighted_patients, self.model
        terms = terms_of(patients, model)
        if model.borrowing == "adaptive":
            terms = [self._with_adapted_prior(t) if t.name == DEPARTURE else t for t in terms]
        # A pooled cut removes a source's bias in proportion to each subgroup's variance. With a
        # learned sd for each, one subgroup could take all of that correction.
        noise_sd = model.noise_sd if model.cuts_each_arm(patients.n_sources > 0) else self.noise_sd
        weight = patients.weight.copy()
        weight[:, : patients.n_trial] = self._tempering("stratified")
        terms += noise_terms(patients, noise_sd, model.priors)
        return Regression(replace(patients, weight=weight), terms)

    def _with_adapted_prior(self, term: Term) -> Term:
        least = NO_DEPARTURE * prior_unit(self.patients, self.model.priors)
        sd = np.maximum(np.sqrt(self.adapted.prior_variance), least).reshape(-1, *term.shape)
        return replace(term, prior=(term.prior[0]._replace(sd=sd),))

    def _tempering(self, primary: str) -> Array:
        """The power of each trial patient's likelihood: ``(1 − h)/(1 + h)``, and at least 1/3.

        h is their stratum's mean leverage. Under a wide prior, a risk estimated from n patients has
        a posterior variance only (n − 1)/(n + 1) of its sampling variance. With p coefficients that
        becomes (n − p)/(n + p). A family with a noise parameter learns the shortfall by itself.
        """
        trial = self.trial.for_primary(primary)
        if trial.family.noise_name or not self.model.priors.correlation:
            return trial.weight
        ones = np.ones((1, 1, trial.n_trial))
        rows = replace(self._model(trial).rows, family=Continuous(), response=ones, size=ones)
        ridge = np.zeros((1, trial.n_strata + rows.n_columns))
        leverage = Glm(rows, np.eye(trial.n_strata)[:, None], ridge).identified().at(ridge).leverage
        mean = trial.by_stratum(leverage[:, 0]) / np.maximum(trial.by_stratum(trial.weight), 1)
        return trial.by_patient(np.maximum((1 - mean) / (1 + mean), 1 / 3))


def _with_published_means(patients: Patients, trial: Patients) -> Patients:
    """Make each stratum's stand-ins say what its published mean says, given the trial's slopes β.

    The mean is ``m = mean g⁻¹(a + x'β)`` over the trial's N patients of that subgroup. They
    only estimate the population's covariates, so the variance of the level a is
    ``(s²/n + var g⁻¹(a + x'β)/N) / (dm/da)²``, and the stand-ins are weighted down to that.
    """
    size, columns = patients.n_subgroups, trial.covariates[0]
    fit = Design(trial, Specification()).stabilised_primary().fit
    linear = fit.coefficients[0, -trial.n_columns :] @ fit.patients.covariates[0]
    weight, covariates = patients.weight.copy(), patients.covariates.copy()
    offset = patients.offset.copy()
    strata = np.unique(patients.stratum[0, patients.is_published])
    for stratum in strata:
        rows, alike = patients.stratum[0] == stratum, trial.stratum[0] % size == stratum % size
        outcome = patients.response[0, 0, rows]
        if patients.family.linear:
            variance = outcome.var(ddof=1) if np.ptp(outcome) else trial.response.var()
            means, slope = linear[alike], 1.0
        else:
            risk = (outcome.sum() + 0.5) / (len(outcome) + 1)
            level, variance = _level(risk, linear[alike]), risk * (1 - risk)
            means = expit(level + linear[alike])
            share = means * (1 - means) + 1e-12
            slope = share.mean() / variance
            # A mean risk's log-odds lie nearer 0 than the mean log-odds. The offset undoes that.
            covariates[0, : len(columns), rows] = np.average(columns[:, alike], 1, share)
            offset[0, rows] += logit(risk) - level - np.average(linear[alike], 0, share)
        # Every published source of this subgroup has the same error from the trial's covariates.
        shared = means.var(ddof=1) / len(means) * (strata % size == stratum % size).sum()
        weight[0, rows] = max(slope**2 / (1 + len(outcome) * shared / variance), 1e-9)
    return replace(patients, weight=weight, covariates=covariates, offset=offset)


def _level(risk: float, linear: Array) -> float:
    from scipy.optimize import brentq

    ends = logit(risk) - linear.max() - 1, logit(risk) - linear.min() + 1
    return float(brentq(lambda level: expit(level + linear).mean() - risk, *ends))
