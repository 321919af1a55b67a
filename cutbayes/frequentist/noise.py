"""How much each row varies around a fitted model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array, choice, positive
from cutbayes.errors import InputError
from cutbayes.families import Family
from cutbayes.frequentist.glm import Fit
from cutbayes.study.patients import Patients

NoiseSd = str | float
VARYING = "varying"
# A source with fewer residual degrees of freedom takes the rest from the common estimate.
FEWEST_DEGREES = 3.0


def check_noise_sd(noise_sd: NoiseSd, family: Family, default: NoiseSd = "by_source") -> NoiseSd:
    if noise_sd == VARYING != default:
        raise InputError(
            "noise_sd='varying' is a prior, which only fit has. The default sandwich interval "
            "already lets the sd vary."
        )
    if isinstance(noise_sd, str):
        choice("noise_sd", noise_sd, dict.fromkeys((str(default), "by_source", "common")))
    else:
        noise_sd = positive("noise_sd", noise_sd)
    if noise_sd not in (default, "by_source") and family.noise_name != "noise_sd":
        raise InputError(f"noise_sd applies to continuous outcomes, not to {family.name} ones.")
    return noise_sd


class Noise(NamedTuple):
    """The noise parameter and its degrees of freedom, each (batch, source), trial first."""

    value: Array
    degrees: Array

    def by_patient(self, patients: Patients) -> Array:
        return np.repeat(self.value, patients.source_sizes, axis=1)[:, None]


def estimate_noise(fit: Fit, noise_sd: NoiseSd) -> Noise:
    """Moment estimates, for a model with a free mean in every stratum. Weights are frequencies."""
    patients = fit.patients
    shape = (len(fit.coefficients), 1 + patients.n_sources)
    if patients.family.noise_name is None or not isinstance(noise_sd, str):
        known = 0.0 if isinstance(noise_sd, str) else noise_sd**2
        return Noise(np.full(shape, known), np.full(shape, np.inf))

    def by_source(strata: Array) -> Array:
        groups = strata.reshape(len(strata), -1, patients.n_subgroups).sum(axis=-1)
        return np.broadcast_to(np.column_stack([groups[:, :2].sum(axis=1), groups[:, 2:]]), shape)

    terms = patients.family.glm.noise_terms(patients.response, patients.size, fit.moments.mean)
    squares, base, slope = (
        by_source(patients.by_stratum(patients.weight * term.reshape(len(term), -1)))
        for term in terms
    )
    counts = patients.by_stratum(patients.weight)
    size, slopes = by_source(counts), (patients.covariates != 0).any(axis=-1).sum(axis=-1)[:, None]
    degrees = np.maximum(
        size - by_source(counts > 0) - slopes * size / size.sum(1, keepdims=True), 0
    )
    left = degrees / np.maximum(size, 1e-300)
    excess, scale = squares - base * left, slope * left
    common = excess.sum(1, keepdims=True) / np.maximum(scale.sum(1, keepdims=True), 1e-300)
    if noise_sd == "common":
        excess, scale, degrees = (
            np.broadcast_to(a.sum(1, keepdims=True), shape) for a in (excess, scale, degrees)
        )
    own = np.minimum(degrees / FEWEST_DEGREES, 1)
    value = own * excess / np.maximum(scale, 1e-300) + (1 - own) * common
    return Noise(np.maximum(value, 1e-12 * np.maximum(common, 1e-200)), degrees)


def precision_weighted(fit: Fit, noise: Noise) -> Patients:
    """The patients, with sizes that make the likelihood's variance the true one."""
    patients = fit.patients
    if patients.family.noise_name is None:
        return patients
    factor = patients.family.glm.inflation(
        noise.by_patient(patients), fit.moments.mean, patients.size
    )
    return replace(patients, size=patients.size / factor)


def extreme_strata(patients: Patients) -> tuple[Array, Array]:
    """Cells with no events, and cells with nothing but events, each (batch, cell)."""
    events, total = _event_totals(patients)
    low, high = patients.family.mean_range
    occupied, mean = total > 0, events / np.where(total > 0, total, 1)
    return occupied & (mean <= low), occupied & (mean >= high)


def _event_totals(patients: Patients) -> tuple[Array, Array]:
    events, total = (
        patients.by_cell(values).sum(axis=1)
        for values in (patients.mass * patients.response, patients.mass)
    )
    return events, np.broadcast_to(total, events.shape)


def ended(patients: Patients) -> Array:
    """(batch, period, stratum): where all who remain at risk have the event."""
    at_risk, events = (patients.by_stratum(patients.mass * rows) for rows in (1, patients.response))
    return (at_risk > 0) & (events == at_risk)


def stabilised(patients: Patients) -> Patients:
    """Give extreme strata half an event, or half a non-event, at the trial's typical rate.

    So too where a survival curve reaches 0. Variances and the bias direction use this copy: at a
    fitted mean of exactly 0 they would vanish.
    """
    if patients.family.linear:
        return patients
    none, every = extreme_strata(patients)
    last = ended(patients) if patients.family.periods > 1 else np.zeros(1, bool)
    if not ((none | every).any() or last.any()):
        return patients
    events, total = _event_totals(patients)
    own = slice(2 * patients.n_rows)
    typical = (events[:, own].sum(axis=1) / total[:, own].sum(axis=1))[:, None]
    rare = np.maximum(np.where(every, 1 - typical, typical), 1e-9)
    nudge = patients.from_cells((none * 0.5 - every * 0.5) / (total + 0.5 / rare))[:, None]
    if last.any():
        at_risk = patients.by_stratum(patients.mass) + 0.5 / np.maximum(1 - typical[:, None], 1e-9)
        nudge = np.where(nudge == 0, -patients.by_patient(last * 0.5 / at_risk), nudge)
    return replace(patients, response=patients.response + np.clip(nudge, -0.5, 0.5))


class Residuals(NamedTuple):
    """Each row's model-based sd, and its residual corrected for leverage (HC2)."""

    sd: Array
    corrected: Array


def residuals(fit: Fit, noise: Noise, observed: Patients) -> Residuals:
    """`fit` is to stabilised patients. Rows that it fits by construction get the model's sd."""
    mean, size = fit.moments.mean, observed.size
    factor = observed.family.glm.inflation(noise.by_patient(observed), mean, size)
    variance = fit.moments.variance * factor / np.where(size > 0, size, np.inf)
    sd, room = np.broadcast_to(np.sqrt(variance), mean.shape), 1 - fit.leverage
    uninformative = (room < 0.01) | (fit.patients.response != observed.response)
    corrected = (observed.response - mean) / np.sqrt(np.maximum(room, 0.01))
    # A patient's periods are summed before they are squared.
    periods = np.maximum((uninformative & (size > 0)).sum(axis=1, keepdims=True), 1)
    return Residuals(sd, np.where(uninformative, sd / np.sqrt(periods), corrected))
