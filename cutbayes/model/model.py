"""Either analyst as an ordinary PyMC model."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.frequentist.method import Primary
from cutbayes.frequentist.noise import VARYING
from cutbayes.model.borrowing import POOLED, Borrowing
from cutbayes.model.design import Design
from cutbayes.model.priors import (
    GLOBAL_SHARE,
    HORSESHOE,
    SLAB_MULTIPLE,
    noise_factor,
    period_factor,
    period_sd,
)
from cutbayes.model.profiles import centred_membership, profiles_of
from cutbayes.study.patients import Patients

MEANINGS = {
    "baseline": "Control level of a subgroup",
    "effect": "Treatment effect in a subgroup",
    "level_baseline": "What a factor's level adds to the control level",
    "level_effect": "What a factor's level adds to the treatment effect",
    "effect_local": "A subgroup's own multiple of the spread, under the horseshoe",
    "typical_effect": "Treatment effect that the subgroups share",
    "effect_spread": "Spread of the treatment effect among subgroups",
    "effect_z": "A subgroup's departure from the shared effect, in spreads",
    "beta_scaled": "Covariate slope, per trial sd or per category",
    "log_noise_sd": "Log of the residual sd",
    "log_dispersion": "Log of the overdispersion",
    "noise_z": "How the log noise of an arm and subgroup departs from its source's, standardized",
    "distortion_by_period": "A source's shift in one period, less its mean over periods",
    "theta": "The protocol's overall effect",
}


def subgroup_model(design: Design, borrowing: Borrowing, effects: str = "theta") -> Model:
    """A regression with a control level and a treatment effect in each subgroup.

    For a patient of subgroup k, with covariates x, on the link scale:

        η = baseline[k] + x'β                   trial controls
        η = baseline[k] + x'β + effect[k]       treated patients
        η = baseline[k] + x'β + shift[s, k]     controls of source s, as `borrowing` has it

        outcome ~ family(η), raised to the patient's weight
        theta[k] = E[outcome | treated] − E[outcome | control], over subgroup k's trial patients

    In survival, `baseline` and `effect` also vary by period, as may a source's shift.

    With overlapping factors there is one `baseline` and one `effect`. Each level m that a patient
    has adds `level_baseline[m]`, and if treated `level_effect[m]`, less their means in the trial.
    """
    patients = design.patients
    with pm.Model(coords=design.coords, model=None) as model:
        data = _add_data(patient_data(patients), "patient")
        baseline = _over_subgroups("baseline", design.typical_level, design.priors.baseline, design)
        effect = _effect(design)
        beta = _slopes(design)
        levels = _levels(baseline, effect, borrowing.add_shifts(design), design)
        linear = pt.zeros_like(data["cell"], "float64") if beta is None else data["x"] @ beta
        if patients.levels:
            prognostic, predictive = _level_terms(design)
            linear += data["member"] @ prognostic + data["treated"] * (data["member"] @ predictive)
            linear += data["known_offset"]
        outcome = patients.family.likelihood.observe(
            levels, data["cell"], linear, _noise(design), data
        )
        if (patients.weight != 1).any():
            weight = pm.Data("weight", patients.weight[0], dims="patient")
            log_density = pm.logp(outcome, data["observed"])
            pm.Potential("weighting", (weight - 1) * log_density, dims="patient")
        pm.Deterministic(effects, _standardized(model, design), dims="subgroup")
    return model


def overall_model(design: Design) -> Model:
    """`subgroup_model` of the trial, with ``theta = Σ prevalence[k] · subgroup_theta[k]``."""
    with subgroup_model(design, POOLED, "subgroup_theta") as model:
        prevalence = pm.Data("prevalence", design.patients.prevalence[0], dims="subgroup")
        pm.Deterministic("theta", model["subgroup_theta"] @ prevalence)
    return model


def protocol_model(primary: Primary) -> Model:
    """``theta ~ Normal(estimate, se)``."""
    with pm.Model(model=None) as model:
        pm.Normal("theta", primary.estimate, primary.se)
    return model


def patient_data(patients: Patients) -> dict[str, Array]:
    """The model's data that run over patients. A cell is a subgroup of one arm or source."""
    cell = patients.stratum[0].astype(int)
    group = cell // patients.n_subgroups
    data = patients.family.likelihood.data(patients.response[0], patients.size[0], group)
    if (x := patients.covariates[0, patients.own_terms].T).size:
        data["x"] = x
    if patients.levels:
        data |= {"member": centred_membership(patients), "treated": 1.0 * (group == 1)}
        data["known_offset"] = patients.own_offset[0]
    return {"cell": cell, **data}


def _add_data(arrays: Mapping[str, Array], dim: str) -> dict[str, Tensor]:
    return {
        name: pm.Data(
            name, values, dims=(dim, "subgroup" if name == "member" else "covariate")[: values.ndim]
        )
        for name, values in arrays.items()
    }


def _over_subgroups(name: str, mean: Array, scale: float, design: Design) -> Tensor:
    """Normal, with one correlation between all subgroups, and in survival between periods."""
    size, periods = design.patients.n_subgroups, len(mean)
    across = design.across(name)
    factor = design.unit * period_factor(periods, scale)
    means = np.tile(mean, (size, 1))
    if periods == 1:
        mu, cov = pm.Data(f"{name}_mean", means[:, 0]), pm.Data(f"{name}_cov", factor**2 * across)
        return pm.MvNormal(name, mu, cov, dims=design.cell_dims)
    return pm.MatrixNormal(
        name,
        pm.Data(f"{name}_mean", means),
        rowcov=pm.Data(f"{name}_correlation", across),
        colcov=pm.Data(f"{name}_cov", factor @ factor.T),
        dims=design.cell_dims,
    )


def _effect(design: Design) -> Tensor:
    """With shrinkage, ``effect[k] = typical_effect + effect_spread · effect_z[k]``."""
    priors, periods = design.priors, design.patients.family.periods
    if not design.shrinkage or design.patients.levels:
        return _over_subgroups("effect", np.zeros(periods), priors.effect, design)
    spread, departure = _spread(design), pm.Normal("effect_z", dims=design.cell_dims)
    factor = design.unit * period_factor(periods, priors.effect)
    if periods == 1:
        typical = pm.Normal("typical_effect", 0, pm.Data("typical_effect_sd", factor.item()))
    else:
        cov = pm.Data("typical_effect_cov", factor @ factor.T)
        typical = pm.MvNormal("typical_effect", np.zeros(periods), cov, dims="period")
        over_time = period_factor(periods, priors.spread) / priors.spread
        departure = departure @ pm.Data("effect_z_loadings", over_time)
    return pm.Deterministic("effect", typical + (spread * departure.T).T, dims=design.cell_dims)


def _spread(design: Design) -> Tensor:
    """One for all subgroups, or the regularized horseshoe's ``τλ / √(1 + (τλ/slab)²)`` for each.

    Piironen and Vehtari (2017), Electronic Journal of Statistics 11, 5018–5051.
    """
    scale = design.priors.spread * design.unit
    if design.shrinkage != HORSESHOE:
        return pm.HalfNormal("effect_spread", pm.Data("effect_spread_scale", scale))
    spread = pm.HalfNormal("effect_spread", pm.Data("effect_spread_scale", GLOBAL_SHARE * scale))
    own = spread * pm.HalfCauchy("effect_local", 1, dims="subgroup")
    slab = pm.Data("effect_slab", SLAB_MULTIPLE * scale)
    return pm.Deterministic("effect_scale", own / pt.sqrt(1 + (own / slab) ** 2), dims="subgroup")


def _level_terms(design: Design) -> tuple[Tensor, Tensor]:
    """With shrinkage, ``level_effect = effect_spread · effect_z``."""

    def wide(name: str, scale: float) -> Tensor:
        return pm.Normal(name, 0, pm.Data(f"{name}_sd", design.level_sd(scale)), dims="subgroup")

    prognostic = wide("level_baseline", design.priors.baseline)
    if not design.shrinkage:
        return prognostic, wide("level_effect", design.priors.effect)
    shrunk = _spread(design) * pm.Normal("effect_z", dims="subgroup")
    return prognostic, pm.Deterministic("level_effect", shrunk, dims="subgroup")


def _slopes(design: Design) -> Tensor | None:
    """Sampled per sd of a covariate, so that a start near 0 is sane in any units."""
    if not design.n_slopes:
        return None
    sd = pm.Data("beta_scaled_sd", design.slope_sd, dims="covariate")
    scaled = pm.Normal("beta_scaled", 0, sd, dims="covariate")
    covariate_sd = pm.Data("x_sd", design.covariate_sd, dims="covariate")
    return pm.Deterministic("beta", scaled / covariate_sd, dims="covariate")


def _levels(baseline: Tensor, effect: Tensor, shifts: Tensor | None, design: Design) -> Tensor:
    """Each cell's linear predictor. `known_distortion` is the argument `distortion=`."""
    patients = design.patients
    group, subgroup = np.divmod(np.arange(patients.n_strata), patients.n_subgroups)
    data = {
        "cell_subgroup": subgroup,
        "cell_treated": (group == 1).astype(float),
        "known_distortion": patients.offset,
    }
    subgroup, treated, offset = _add_data(data, "cells").values()
    if shifts is not None:
        external = (shifts + pt.zeros((1, effect.shape[0]))).ravel()
        offset = offset + pt.concatenate([pt.zeros(2 * effect.shape[0]), external])
    levels = ((baseline[subgroup].T + treated * effect[subgroup].T) + offset).T
    return levels if patients.period_shares is None else levels + _over_time(design)


def _over_time(design: Design) -> Tensor:
    """(cell, period): how a source's shift departs from its mean, weighted by its events."""
    patients, dims = design.patients, ("source", "period")
    sd = pm.Data("distortion_by_period_sd", period_sd(design.priors.distortion))
    shift = pm.Normal("distortion_by_period", 0, sd, dims=dims)
    shares = pm.Data("period_shares", patients.period_shares, dims=dims)
    members = patients.stratum_source[:, None] == 1 + np.arange(patients.n_sources)
    members = pm.Data("cell_source", members.astype(float), dims=("cells", "source"))
    return members @ (shift - (shares * shift).sum(axis=1, keepdims=True))


def _noise(design: Design) -> Tensor | None:
    """Each cell's residual sd, or overdispersion: ``noise[source] · exp(noise_departure)``."""
    patients, name = design.patients, design.patients.family.noise_name
    if name is None:
        return None
    if not isinstance(design.noise_sd, str):
        return pm.Data(name, np.full(patients.n_strata, design.noise_sd), dims="cells")
    mean, sd = patients.family.likelihood.noise_prior(design.unit, design.priors.noise)
    mean, sd = pm.Data(f"log_{name}_mean", mean), pm.Data(f"log_{name}_sd", sd)
    log_noise = pm.Normal(f"log_{name}", mean, sd, dims="noise_source")
    noise = pm.Deterministic(name, pt.exp(log_noise), dims="noise_source")
    by_cell = noise[pm.Data("cell_noise", design.noise_source, dims="cells")]
    if design.noise_sd != VARYING:
        return by_cell
    loadings = pm.Data("noise_loadings", noise_factor(patients, design.priors.noise))
    departure = loadings @ pm.Normal("noise_z", dims="cells")
    return by_cell * pt.exp(pm.Deterministic("noise_departure", departure, dims="cells"))


def _standardized(model: Model, design: Design) -> Tensor:
    """The effects, averaged over the trial's profiles: its distinct subgroups and covariates."""
    trial, baseline, effect = design.patients.trial, model["baseline"], model["effect"]
    profiles = profiles_of(trial)
    if trial.family.linear and not trial.levels:
        return effect
    if trial.family.linear:
        return effect[0] + pm.Data("overlap", profiles.member) @ model["level_effect"]
    subgroup = pm.Data("profile_subgroup", profiles.subgroup, dims="profile")
    share = pm.Data("profile_share", profiles.share, dims=("subgroup", "profile"))
    linear = pt.zeros_like(subgroup, "float64")
    if design.n_slopes:
        linear = pm.Data("profile_x", profiles.x, dims=("profile", "covariate")) @ model["beta"]
    if_treated = linear
    if trial.levels:
        member = pm.Data("profile_member", profiles.member, dims=("profile", "subgroup"))
        linear += member @ model["level_baseline"]
        if_treated = linear + member @ model["level_effect"]
    readout = pm.Data("readout", trial.readout[0]) if trial.readout.size else (None, None)
    control = trial.family.likelihood.expected(baseline, subgroup, linear, readout[0])
    treated = trial.family.likelihood.expected(baseline + effect, subgroup, if_treated, readout[1])
    return share @ (treated - control)
