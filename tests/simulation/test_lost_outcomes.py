"""Planning and sensitivity analyses of a trial that kept its patients without an outcome."""

import numpy as np
import pytest
import xarray as xr

import cutbayes as cb
from tests.release import inputs

pytestmark = pytest.mark.filterwarnings("ignore::cutbayes.errors.CutBayesWarning")


def kept_and_dropped(family):
    column, trial = inputs.OUTCOMES[family]["outcome"], inputs.TRIAL
    trial = trial.assign(**{column: trial[column].mask(trial.index % 7 == 0)})
    return (inputs.load(family, trial, missing=rule) for rule in ("keep", "drop"))


@pytest.mark.parametrize("family", inputs.OUTCOMES)
def test_trials_are_planned_from_the_patients_who_have_an_outcome(family):
    kept, dropped = kept_and_dropped(family)
    options = {"n_sim": 4, "random_seed": 0, "cores": 1, "progressbar": False}
    xr.testing.assert_allclose(*(cb.resample_trials(each, **options) for each in (kept, dropped)))
    planned, expected = (cb.Scenario.from_fit(cb.estimate(each)) for each in (kept, dropped))
    assert (planned.n_control, planned.control_mean) == (expected.n_control, expected.control_mean)


def test_a_lost_outcome_is_not_imputed_as_a_censored_one():
    def change(study):
        path = cb.sensitivity.censoring_path(
            cb.estimate(study), factors=[1, 8], imputations=4, progressbar=False
        )
        return np.diff(path["estimate"].sel(subgroup="Overall"))

    kept, dropped = kept_and_dropped("survival")
    # The same patients get the same imputations, and only the population that is averaged differs.
    assert change(kept) == pytest.approx(change(dropped), rel=0.1)
