"""The calls behind the stored fits, and all that those files must give back."""

import re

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
FORMER_DEFAULTS = {
    "borrowing": "pooled",
    "noise_sd": "by_source",
    "slopes": "common",
    "shift_over_time": False,
}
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
_SAMPLERS_OWN = re.compile(r"z|.*_z|.*_scaled")


def study_of(name):
    if name == "binary":
        return inputs.two_sources(name)
    return inputs.study(MODELS[name][0] if name in MODELS else "continuous")


def options_of(name):
    imputing = {"censoring": "impute", "imputations": 2} if name == "imputed" else {}
    return FORMER_DEFAULTS | MODELS[name][1] | imputing | SAMPLER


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
