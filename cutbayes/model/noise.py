"""How much each response varies around a fitted model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.clusters import ClusterLeverage
from cutbayes.model.glm import PINNED, Fit
from cutbayes.model.specification import NoiseSd
from cutbayes.study.patients import Patients

# A source with fewer residual degrees of freedom takes the rest from the common estimate.
FEWEST_DEGREES = 3.0


class Noise(NamedTuple):
    """The noise parameter and its degrees of freedom, each (batch, source), trial first."""

    value: Array
    degrees: Array

    def by_patient(self, patients: Patients) -> Array:
        return np.repeat(self.value, patients.source_sizes, axis=1)[:, None]


def estimate_noise(fit: Fit, noise_sd: NoiseSd) -> Noise:
    """Moment estimates, for a model with a free mean in every cell. Weights are frequencies."""
    patients = fit.patients
    shape = (len(fit.coefficients), 1 + patients.n_sources)
    if patients.family.noise_name is None or not isinstance(noise_sd, str):
        known = 0.0 if isinstance(noise_sd, str) else noise_sd**2
        return Noise(np.full(shape, known), np.full(shape, np.inf))

    def by_source(cells: Array) -> Array:
        return np.broadcast_to(cells @ np.eye(shape[1])[patients.cell_source], shape)

    terms = patients.family.noise_terms(patients.response, patients.size, fit.moments.mean)
    weight = patients.observed
    squares, base, slope = (
        by_source(patients.cells.sum(weight * term.reshape(len(term), -1))) for term in terms
    )
    counts = patients.cells.sum(weight)
    size = by_source(counts)
    shared = _slope_degrees(fit) * size / size.sum(1, keepdims=True)
    degrees = np.maximum(size - by_source(counts > 0) - shared, 0)
    left = degrees / np.maximum(size, 1e-300)
    excess, scale = squares - base * left, slope * left
    common = excess.sum(1, keepdims=True) / np.maximum(scale.sum(1, keepdims=True), 1e-300)
    if noise_sd == "common":
        excess, scale, degrees = (
            np.broadcast_to(a.sum(1, keepdims=True), shape) for a in (excess, scale, degrees)
        )
    trust = np.minimum(degrees / FEWEST_DEGREES, 1)
    value = trust * excess / np.maximum(scale, 1e-300) + (1 - trust) * common
    return Noise(np.maximum(value, 1e-12 * np.maximum(common, 1e-200)), degrees)


def _slope_degrees(fit: Fit) -> Array:
    """(batch, 1): the degrees of freedom that the slopes take. A penalized one takes a part."""
    slopes = slice(fit.glm.n_cell_terms, None)
    ridge = fit.glm.ridge[:, slopes]
    degrees = 1.0 * ((fit.patients.covariates != 0).any(axis=-1) & (ridge == 0))
    if (is_penalized := (ridge > 0) & (ridge < PINNED)).any():
        variance = np.diagonal(fit.covariance, 0, 1, 2)[:, slopes]
        degrees = np.where(is_penalized, 1 - ridge * variance, degrees)
    return degrees.sum(axis=-1, keepdims=True)


def inflation(fit: Fit, noise: Noise) -> Array:
    """Each patient's variance, (batch, 1, patient), as a multiple of the likelihood's."""
    patients, mean = fit.patients, fit.moments.mean
    factor = patients.family.inflation(noise.by_patient(patients), mean, patients.size)
    return np.broadcast_to(factor, mean.shape)


def typical(fit: Fit, inflation: Array) -> Array:
    """For each patient, the mean `inflation` in their cell, weighted by information.

    Weights that are equal within a cell leave its residuals summing to 0, which keeps its mean
    right even if the regression is wrong.
    """
    patients, information = fit.patients, fit.working_weights
    total = patients.cells.sum(information * inflation)
    return patients.cells.lookup((total + 1e-300) / (patients.cells.sum(information) + 1e-300))


def precision_weighted(fit: Fit, noise: Noise, by_cell: bool = False) -> Patients:
    """The patients, with sizes that make the likelihood's variance the true one.

    With `by_cell` that holds for each cell as a whole, and not for each patient.
    """
    patients = fit.patients
    if patients.family.noise_name is None:
        return patients
    factor = inflation(fit, noise)
    if by_cell and not patients.family.linear:
        factor = typical(fit, factor)
    return replace(patients, size=patients.size / factor)


def extreme_rows(patients: Patients) -> tuple[Array, Array]:
    """Where there are no events, and where nothing but events, each (batch, group, row)."""
    events, total = _event_totals(patients)
    low, high = patients.family.mean_range
    occupied, mean = total > 0, events / np.where(total > 0, total, 1)
    return occupied & (mean <= low), occupied & (mean >= high)


def _event_totals(patients: Patients) -> tuple[Array, Array]:
    events, total = (
        patients.by_row(values).sum(axis=1)
        for values in (patients.mass * patients.response, patients.mass)
    )
    return events, np.broadcast_to(total, events.shape)


def ended(patients: Patients) -> Array:
    """(batch, period, cell): where all who remain at risk have the event."""
    at_risk, events = (patients.cells.sum(patients.mass * rows) for rows in (1, patients.response))
    return (at_risk > 0) & (events == at_risk)


def stabilised(patients: Patients) -> Patients:
    """Give extreme cells half an event, or half a non-event, at the trial's typical rate.

    So too where a survival curve reaches 0. Variances and the bias direction use this copy: at a
    fitted mean of exactly 0 they would vanish.
    """
    if patients.family.linear:
        return patients
    none, every = extreme_rows(patients)
    last = ended(patients) if patients.family.has_periods else np.zeros(1, bool)
    if not ((none | every).any() or last.any()):
        return patients
    events, total = _event_totals(patients)
    of_trial = (
        part[:, : patients.n_arms].sum(axis=(1, 2), keepdims=True) for part in (events, total)
    )
    rate = np.divide(*of_trial)
    rare = np.maximum(np.where(every, 1 - rate, rate), 1e-9)
    nudge = patients.from_rows((none * 0.5 - every * 0.5) / (total + 0.5 / rare))[:, None]
    if last.any():
        at_risk = patients.cells.sum(patients.mass) + 0.5 / np.maximum(1 - rate, 1e-9)
        nudge = np.where(nudge == 0, -patients.cells.lookup(last * 0.5 / at_risk), nudge)
    return replace(patients, response=patients.response + np.clip(nudge, -0.5, 0.5))


class Residuals(NamedTuple):
    """Each response's model-based sd, and its residual corrected for leverage (HC2)."""

    sd: Array
    corrected: Array
    assumed: Array  # above 0 where the sd stands in for some of a patient's periods, and not all


def residuals(fit: Fit, noise: Noise | None, observed: Patients) -> Residuals:
    """`fit` may be to stabilised patients. What it fits by construction gets the model's sd.

    `noise` is None if the fit has weighed its patients by their precision.
    """
    mean, size = fit.moments.mean, fit.patients.size
    variance = fit.moments.variance / np.where(size > 0, size, np.inf)
    if noise is not None:
        variance = variance * observed.family.inflation(noise.by_patient(observed), mean, size)
    sd, room = np.broadcast_to(np.sqrt(variance), mean.shape), 1 - fit.leverage
    uninformative = (room < 0.01) | (fit.patients.response != observed.response)
    corrected = (observed.response - mean) / np.sqrt(np.maximum(room, 0.01))
    # A patient's periods are summed before they are squared.
    summed = 1.0 * (uninformative & (size > 0)).sum(axis=1, keepdims=True)
    assumed = uninformative & (size > 0) & (summed < (size > 0).sum(axis=1, keepdims=True))
    if observed.is_clustered:  # and so are a cluster's patients
        corrected = ClusterLeverage(fit).corrected(observed.response - mean)
        summed = observed.clusters.lookup(observed.clusters.sum(summed))
    corrected = np.where(uninformative, sd / np.sqrt(np.maximum(summed, 1)), corrected)
    return Residuals(sd, corrected, assumed)
