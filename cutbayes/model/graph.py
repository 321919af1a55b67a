"""A list of terms as a PyMC model.

`named_model` gives each term a variable of its own, for a person to read and change.
`stacked_model` is the same model with the normal priors as one standard normal vector, and all else
as data, so that one compiled graph serves every study of a family.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.errors import rounded
from cutbayes.families import Family
from cutbayes.families.base import OUTCOME
from cutbayes.model import scales
from cutbayes.model.analyst import COEFFICIENTS, STACKED, Analyst
from cutbayes.model.specification import Primary
from cutbayes.model.standardizing import CellLookup, Profiles, standardized
from cutbayes.model.terms import Part, Term
from cutbayes.sampling.inspection import span_of
from cutbayes.sampling.spike import spike_and_slab
from cutbayes.study.patients import Patients

OVERALL_EXPECTED = "overall_course"


def named_model(analyst: Analyst, overall: bool = False) -> Model:
    """`theta` is each row's difference from the control arm, or with `overall` their average."""
    patients = analyst.patients
    with pm.Model(coords=analyst.regression.coords, model=None) as model:
        terms = [_term(analyst, term) for term in analyst.regression.ordered]
        by_cause = [t.reshape((analyst.family.causes, -1)) for t in terms]
        coefficients = pt.concatenate(by_cause, axis=1)
        data = _add_data(analyst.data(analyst.with_outcomes))
        outcome = _observe(analyst.family, coefficients, data)
        if (patients.weight != 1).any():
            log_density = pm.logp(outcome, data["observed"])
            pm.Potential("weighting", (data["weight"] - 1) * log_density, dims="patient")
        expected = _expected(analyst, coefficients, data)
        arms = analyst.family.outcome(expected, pt.as_tensor(patients.event_timing[0]))
        effects = (arms[:, 1:] - arms[:, :1]).T if patients.n_arms > 2 else arms[:, 1] - arms[:, 0]
        dims = ("treated", "subgroup")[patients.n_arms == 2 :]
        effects = pm.Deterministic("subgroup_theta" if overall else "theta", effects, dims=dims)
        pm.Deterministic(OVERALL_EXPECTED, _overall(analyst, expected))
        if overall:
            prevalence = pm.Data("prevalence", patients.prevalence[0], dims="subgroup")
            pm.Deterministic("theta", effects @ prevalence, dims=dims[:-1])
    return model


def protocol_model(primary: Primary) -> Model:
    """``theta ~ Normal(estimate, se)``."""
    with pm.Model(model=None) as model:
        pm.Normal("theta", primary.estimate, primary.se)
    return model


def stacked_model(analyst: Analyst, patients: Patients, tilted: bool) -> Model:
    """Only a model that is to be `tilted` computes the overall expected outcome, which is slow."""
    learned = [part for _, part in analyst.parts if part.kind != "normal"]
    coords = analyst.regression.coords if learned else None
    with pm.Model(coords=coords, model=None, check_bounds=False) as model:
        data = _add_data(analyst.stacked_data(patients))
        flat, coefficients = _stack(analyst.family, data, [(p, analyst.dims(p)) for p in learned])
        if learned or tilted:
            pm.Deterministic(COEFFICIENTS, flat)
        if tilted:
            expected = _expected(analyst, coefficients, data)
            pm.Deterministic(OVERALL_EXPECTED, _overall(analyst, expected))
    return model


def plain_model(family: Family, data: Mapping[str, Array]) -> Model:
    """The stacked model of any analyst whose priors are all normal, and who is not tilted."""
    with pm.Model(model=None, check_bounds=False) as model:
        _stack(family, _add_data(data), [])
    return model


def _stack(
    family: Family, data: Mapping[str, Tensor], learned: Sequence[tuple[Part, tuple[str, ...]]]
) -> tuple[Tensor, Tensor]:
    """Adds the priors and the outcome. Returns the coefficients, flat and by cause."""
    parts = [pm.Normal(STACKED, shape=(data["size"],))]
    parts += [_learned(part, dims).ravel() for part, dims in learned]
    flat = data["prior_mean"] + data["prior_loadings"] @ pt.concatenate(parts)
    coefficients = flat[None] if family.causes == 1 else flat.reshape((2, -1))
    _observe(family, coefficients, data)
    return flat, coefficients


def scales_model(
    part: Part, dims: Mapping[str, Sequence[object]], precision: Array, score: Array
) -> Model:
    """One learned part δ, whose log-likelihood is ``score'δ − δ' precision δ / 2``."""
    with pm.Model(coords=dims, model=None, check_bounds=False) as model:
        values = pm.Deterministic(COEFFICIENTS, _learned(part, tuple(dims)).ravel())
        pull = pm.Data("precision", precision) @ values
        pm.Potential(OUTCOME, values @ (pm.Data("score", score) - pull / 2))
    return model


def weighted_logp(model: Model) -> Tensor:
    """Of a stacked model, in which each row counts as often as its weight says."""
    *priors, pointwise = model.logp([*model.free_RVs, model[OUTCOME]], sum=False)
    return sum(prior.sum() for prior in priors) + (model["weight"] * pointwise).sum()


def _add_data(arrays: Mapping[str, Array]) -> dict[str, Tensor]:
    vectors = (name for name, values in arrays.items() if values.ndim == 1)
    by_patient = {name for name in vectors if not name.startswith(("prior_", "class_"))}
    return {
        n: pm.Data(n, v, dims="patient" if n in by_patient else None) for n, v in arrays.items()
    }


def _term(analyst: Analyst, term: Term) -> Tensor:
    """The term's last normal part is centred on the sum of the others, which samples best."""
    mean = analyst.laid_out(term.mean, term)
    total = pm.Data(f"{term.name}_mean", mean, dims=analyst.dims(term)) if mean.any() else 0
    for part in term.prior:
        dims = analyst.dims(part)
        if part.kind != "normal":
            total = total + analyst.spread_over(_learned(part, dims), part, term)
            continue
        sd = pm.Data(f"{part.name}_sd", np.array(analyst.sd(part, term), float))
        if part is term.prior[-1]:
            total = pm.Normal(part.name, total, sd, dims=dims)
        else:
            total = total + analyst.spread_over(pm.Normal(part.name, 0, sd, dims=dims), part, term)
    if term.scale is not None:
        return pm.Deterministic(term.name, total / term.scale, dims=analyst.dims(term)) * term.scale
    if term.name == f"log_{analyst.family.noise_name}":
        pm.Deterministic(analyst.family.noise_name, pt.exp(total), dims=analyst.dims(term))
    if term.name in pm.modelcontext(None).named_vars:
        return pm.modelcontext(None)[term.name]
    return pm.Deterministic(term.name, total + 0 * mean, dims=analyst.dims(term))


def _spread_prior(part: Part) -> type:
    return pm.HalfCauchy if part.kind == "horseshoe" else pm.HalfNormal


def _learned(part: Part, dims: tuple[str, ...]) -> Tensor:
    """``spread · z``, a spike and slab, or a horseshoe: see `scales`."""
    name = part.name
    if part.kind == "spike":
        values = pm.Data(f"{name}_sd", part.sd) * spike_and_slab(name, 0.5, dims)
        return pm.Deterministic(name, values, dims=dims)
    scale = pm.Data(f"{name}_spread_scale", scales.spread_scale(part))
    spread = _spread_prior(part)(f"{name}_spread", scale)
    if part.kind == "horseshoe":
        local = spread * pm.HalfCauchy(f"{name}_local", 1, dims=dims)
        slab = pm.Data(f"{name}_slab", scales.slab(part))
        spread = pm.Deterministic(f"{name}_scale", scales.regularized(local, slab), dims=dims)
    return spread * pm.Normal(f"{name}_z", dims=dims)


def described(analyst: Analyst) -> Iterator[tuple[str, str, str]]:
    """The name, meaning and prior of each free variable of the named model."""
    for term in analyst.regression.terms:
        around = [part.name for part in term.prior[:-1]]
        for part in term.prior:
            name, standard = part.name, normal(0, 1)
            if part.kind == "normal":
                is_last = part is term.prior[-1]
                yield name, part.meaning, normal(term.mean * is_last, part.sd, around * is_last)
            elif part.kind == "spike":
                slab = f"{normal(0, part.sd)}, a tenth of it five times as wide"
                yield f"{name}_latent", part.meaning, f"0 with probability 1/2, otherwise {slab}"
            else:
                among = " among subgroups" if "subgroup" in part.dims else ""
                kind, scale = _spread_prior(part).__name__, rounded(scales.spread_scale(part))
                yield f"{name}_spread", f"Spread of the {name}s{among}", f"{kind}(scale {scale})"
                if part.kind == "horseshoe":
                    yield f"{name}_local", "A subgroup's multiple of the spread", "HalfCauchy(0, 1)"
                yield f"{name}_z", f"{part.meaning}, in spreads", standard


def normal(mean: Array | float, sd: Array | float, around: Sequence[str] = ()) -> str:
    centre = [span_of(mean)] if np.any(mean) or not around else []
    return f"Normal(mean {' + '.join([*centre, *around])}, sd {span_of(sd)})"


def _predictor(
    family: Family, coefficients: Tensor, data: Mapping[str, Tensor]
) -> tuple[Tensor, ...]:
    """Of one cause: the levels, what each patient adds to theirs, and the other coefficients."""
    first = data["cell_columns"].shape[1]
    second = first + data["x"].shape[1]
    levels = data["cell_columns"] @ coefficients[:first]
    linear, rest = data["x"] @ coefficients[first:second], coefficients[second:]
    if family.has_periods:
        trends = (data["class_trends"] @ rest)[data["class_of_level"]]
        levels = levels[data["class_levels"]] + trends * data["class_positions"]
    return levels, linear, rest


def _observe(family: Family, coefficients: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    by_cause = (_predictor(family, coefficients[cause], data) for cause in range(family.causes))
    levels, linear, rest = (pt.concatenate(parts) for parts in zip(*by_cause, strict=True))
    noise = None
    if family.noise_name:
        noise = pt.exp(data["known_log_noise"] + data["noise_columns"] @ rest)
    return family.observe(levels, linear + data["known_distortion"], noise, data)


def _expected(analyst: Analyst, coefficients: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    """(row, arm, cause and period). The profiles are data, but no variables of the model."""
    family = analyst.family
    first = data["cell_columns"].shape[1]
    levels = coefficients[..., :first] @ data["cell_columns"].T
    levels = levels.reshape((family.causes, -1, family.periods)).swapaxes(1, 2)
    arms = []
    for arm, own in enumerate(analyst.population.profiles):
        assert isinstance(own.lookup, CellLookup)
        arrays = {
            "columns": own.columns[0],
            "cells": np.broadcast_to(own.lookup.cells, own.shares.shape[-1]),
            "shares": own.shares[0],
            "event_timing": own.event_timing,
            "used": own.used,
        }
        # nutpie wants a name of its own for each.
        columns, cells, shares, event_timing, used = (
            pytensor.shared(np.array(values), f"arm_{arm}_{name}")
            for name, values in arrays.items()
        )
        arms.append(Profiles(columns, CellLookup(cells), shares, event_timing, used, own.n_trends))
    slopes = coefficients[..., first:]
    return standardized(family, levels[None], slopes[None], arms, pt)[0]


def _overall(analyst: Analyst, expected: Tensor) -> Tensor:
    """t, on which the cut conditions: each arm's overall expected outcome, as one vector."""
    prevalence = pytensor.shared(analyst.patients.prevalence[0].copy(), "row_shares")
    return prevalence @ expected.reshape((expected.shape[0], -1))
