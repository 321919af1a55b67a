"""A simulated method is the analysis that a user would run on the same trial."""

import pytest
import xarray as xr

import cutbayes as cb
from tests import studies


def own(analysis, **options):
    return lambda study: cb.estimate(study, **options).summary(analysis)


@pytest.mark.parametrize("n_external", [0, 80])
@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_a_named_method_equals_estimate(family, n_external):
    changes = {"n_control": [15, 40, 30], "covariate_effect": [0.5], "distortion": 0}
    scenario = studies.scenario(family, n_external=n_external, **changes)
    methods = {
        "adaptive": "adaptive",
        "trial_only": "trial_only",
        "bd": "bd",
        "own adaptive": own("harmonized"),
        "own trial_only": own("trial_only"),
        "own bd": own("harmonized", borrowing="pooled"),
    }
    result = cb.simulate(
        scenario, methods=methods, n_sim=2, random_seed=0, cores=1, progressbar=False
    )[["bias", "width"]]
    for name in ("adaptive", "trial_only", "bd"):
        named, by_hand = (result.sel(analysis=each, drop=True) for each in (name, f"own {name}"))
        xr.testing.assert_allclose(named, by_hand, rtol=1e-4, atol=1e-6)


def test_resampled_trials_do_not_depend_on_a_covariates_unit():
    def simulated(unit):
        trial, external, arguments = studies.frames("binary")
        parts = (part.assign(x1=part["x1"] / unit) for part in (trial, external))
        options = {"methods": "adaptive", "n_sim": 4, "random_seed": 0, "progressbar": False}
        return cb.resample_trials(cb.load_study(*parts, **arguments), cores=1, **options)

    xr.testing.assert_allclose(simulated(1), simulated(1000), rtol=1e-4)
