import json

import pytest

import cutbayes as cb
from tests.release import inputs, sampled, unsampled
from tests.release.snapshots import assert_kept, plain, released, without

# Corrected: a test finds subgroup × covariate terms in the propensity model of this study.
WITH_INTERACTIONS = "estimate two sources"
# docs/upgrading.md gives the reasons.
CORRECTED = ("borrowed/values/borrowed", "residual_bias/values", "checks/rows/residual_bias")
ALSO_CORRECTED = {
    "estimate continuous": ("checks/rows/common_distortion/value",),
    "simulate count": ("values/width", "values/mcse_width"),
    "resample_trials count": ("values/width", "values/mcse_width"),
}


def uncorrected(name):
    then = released("unsampled")[name]
    if name.startswith(("simulate", "resample_trials")):
        then = json.loads(json.dumps(then).replace('"method"', '"analysis"'))
    corrected = (*CORRECTED, *ALSO_CORRECTED.get(name, ()))
    return without(then, *corrected) if isinstance(then, dict) else then


def test_the_additive_propensity_model_gives_what_it_did():
    result = plain(cb.estimate(inputs.two_sources("binary"), weights="additive_propensity"))
    result["settings"]["weights"] = "propensity"
    assert_kept(result, uncorrected(WITH_INTERACTIONS))


@pytest.mark.filterwarnings("ignore:The residual_bias check")
@pytest.mark.parametrize("name", [name for name in unsampled.CALLS if name != WITH_INTERACTIONS])
def test_a_result_that_needs_no_sampler_is_unchanged(name):
    assert_kept(plain(unsampled.CALLS[name]()), uncorrected(name))


@pytest.mark.parametrize("name", released("models"))
def test_the_models_keep_their_variables(name):
    assert_kept(sampled.model_variables(name), released("models")[name])


@pytest.mark.parametrize("name", sampled.marked(sampled.FITS))
def test_a_new_fit_keeps_its_names_and_its_posterior(name):
    fit, then = sampled.fitted(name), released("fits")[name]
    assert_kept(sampled.names_in(fit), then["names"])
    now, former = fit.summary(), then["result"]["summary cut"]["values"]
    error = (now["mcse_mean"] ** 2 + [mcse**2 for mcse in former["mcse_mean"]]) ** 0.5
    assert ((now["mean"] - former["mean"]).abs() < 5 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled.PATHS)
def test_a_sensitivity_analysis_keeps_its_variables(name):
    assert_kept(sampled.path_layout(name), released("paths")[name])
