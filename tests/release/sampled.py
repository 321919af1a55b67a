"""Calls that sample. Their draws may change, but not their names, tables or posterior."""

import re
from functools import cache

import numpy as np
import pytest

import cutbayes as cb
from tests.release import inputs
from tests.release.snapshots import layout, plain, tables_of

SAMPLER = {
    "draws": 100,
    "tune": 150,
    "chains": 2,
    "cores": 1,
    "target_accept": 0.85,
    "random_seed": 1,
    "progressbar": False,
}
# The release's defaults, which later releases are free to change.
FORMER_DEFAULTS = {"borrowing": "pooled", "noise_sd": "by_source"}
# Each fit's family, and the arguments that shape its models.
MODELS = {
    "continuous": ("continuous", {"borrowing": "commensurate", "shrinkage": True}),
    "binary": (
        "binary",
        {
            "borrowing": "shared_shift",
            "weights": "propensity",
            "power_prior": 0.8,
            "primary": cb.Primary(0.1, 0.06, estimand="risk_difference"),
        },
    ),
    "count": (
        "count",
        {
            "weights": "weight",
            "primary": "adjusted",
            "priors": cb.Priors(effect=2.0),
            "distortion": {"b": 0.2},
        },
    ),
    "survival": ("survival", {"borrowing": "shared_shift"}),
    "imputed": ("survival", {}),
}
FITS = (*MODELS, "cut_models", "cut_draws")
MORE_MODELS = {
    "common sd": ("continuous", {"noise_sd": "common", "primary": "unadjusted"}),
    "known sd": ("continuous", {"noise_sd": 1.0, "priors": cb.Priors.paper()}),
}
_SAMPLERS_OWN = re.compile(r"z|.*_z|.*_scaled")


def study_of(name):
    if name == "binary":
        return inputs.two_sources(name)
    return inputs.study(MODELS[name][0] if name in MODELS else "continuous")


def marked(names):
    """Each further model takes seconds to compile."""
    quick = ("binary", "cut_draws")
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def options_of(name):
    imputing = {"censoring": "impute", "imputations": 2} if name == "imputed" else {}
    return FORMER_DEFAULTS | MODELS[name][1] | imputing | SAMPLER


@cache
def fitted(name):
    study = study_of(name)
    if name in MODELS:
        return cb.fit(study, **options_of(name))
    options = {"overall_var": "overall", "effects_var": "effects", "borrowing": "shared_shift"}
    if name == "cut_models":
        return cb.cut_models(
            *_own_models(study), study.prevalence, study=study, **options, **SAMPLER
        )
    rng = np.random.default_rng(1)
    draws = rng.normal(0.3, 0.1, (2, 100)), rng.normal([0.0, 0.2, 0.5], 0.2, (2, 100, 3))
    return cb.cut_draws(*draws, study.prevalence, study=study, **options)


def _own_models(study):
    import pymc as pm

    with pm.Model() as first:
        pm.Normal("y", pm.Normal("overall", 0, 5), 0.1, observed=0.3)
    with pm.Model(coords={"subgroup": study.subgroups}) as second:
        effects = pm.Normal("effects", 0, pm.Data("scale", 5.0), dims="subgroup")
        pm.Normal("y", effects, 0.2, observed=[0.0, 0.2, 0.5])
    return first, second


def model_variables(name):
    """The dims of each readable variable of `build_models`."""
    family, options = (MODELS | MORE_MODELS)[name]
    return [
        {
            variable.name: list(model.named_vars_to_dims.get(variable.name, ()))
            for variable in (*model.free_RVs, *model.deterministics)
            if not _SAMPLERS_OWN.fullmatch(variable.name)
        }
        for model in cb.build_models(inputs.study(family), **FORMER_DEFAULTS | options)
    ]


def _posteriors(fit):
    return {
        role: {
            name: values
            for name, values in getattr(fit, role).posterior.data_vars.items()
            if not _SAMPLERS_OWN.fullmatch(name)
        }
        for role in ("idata", "analyst1", "analyst2")
    }


def names_in(fit):
    """All that a new fit shares exactly with the release's."""
    tables = tables_of(fit) | {"contrasts": fit.contrasts()}
    variables = {
        role: {
            name: {
                "dims": values.dims,
                "coords": {d: values[d].to_numpy() for d in values.dims[2:]},
            }
            for name, values in posterior.items()
        }
        for role, posterior in _posteriors(fit).items()
    }
    return plain(
        {
            "analyses": [name for name in fit.analyses if name != "unshrunk"],  # added since
            "settings": fit.settings,
            "versions": dict.fromkeys(["cutbayes", "python", "numpy"] & fit.versions.keys(), True),
            "tables": {name: layout(t) | {"index": list(t.index)} for name, t in tables.items()},
            "checks": layout(fit.checks()) | {"rows": dict.fromkeys(fit.checks().index, True)},
            "variables": variables,
        }
    )


def contents_of(fit):
    """All that a saved fit must give back."""
    options = {"ci_prob": 0.8, "ci_kind": "hdi", "threshold": 0.1}
    means = {
        role: {name: values.mean(["chain", "draw"]).to_numpy() for name, values in part.items()}
        for role, part in _posteriors(fit).items()
    }
    return plain(
        {
            "result": fit,
            "names": names_in(fit),
            "versions": fit.versions,
            "messages": fit.checks()["message"].to_dict(),
            "hdi": fit.summary(analysis="cut", **options),
            "contrasts": [fit.contrasts(), fit.contrasts(analysis="analyst2", **options)],
            "closed_form": [fit.closed_form.mean, fit.closed_form.cov],
            "means": means,
            "path": cb.sensitivity.harmonization_path(fit, fractions=[0.0, 0.5, 1.0]),
        }
    )


_READING = {"ci_prob": 0.9, "threshold": 0.05, "progressbar": False}
PATHS = {
    "borrowing_path": ("binary", {"powers": [0.2, 1.0], **_READING}),
    "prior_path": ("binary", {"factors": [0.5, 2.0], **_READING}),
    "prevalence_uncertainty": ("continuous", {"n_samples": 2, **_READING}),
    "leave_one_source_out": ("binary", _READING),
    "tipping_point": ("binary", {"refit": False, **_READING}),
    "sweep": ("cut_models", {"values": {"scale": [1.0, 2.0]}, **_READING}),
}


def path_layout(name):
    fit, options = PATHS[name]
    path = getattr(cb.sensitivity, name)(fitted(fit), **options)
    return plain(layout(path) | {"coords": {dim: path[dim].to_numpy() for dim in path.dims}})
