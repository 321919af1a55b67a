import numpy as np
import pytest

import cutbayes as cb
from tests import studies
from tests.oracles import assert_within

OPTIONS = {"n_sim": 200, "ci_prob": None, "random_seed": 0, "cores": 1, "progressbar": False}


@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_resampling_without_departures_leaves_one_shift_a_source(family):
    sizes = {"n_control": 60, "n_treated": 60, "n_external": 120}
    study = studies.scenario(family, distortion=[0, 0.5, 1.2], **sizes).draw(0)
    kept, removed = (
        cb.resample_trials(
            study, departures=flag, methods=["trial_only", "pooled", "bd"], **OPTIONS
        )
        for flag in (True, False)
    )
    assert "chance departures" in kept.attrs["note"]
    assert "chance departures" in cb.plot_simulation(kept)[0].figure.get_supxlabel()
    bias, error = (removed[name].to_numpy()[0] for name in ("bias", "mcse_bias"))
    assert np.array_equal(kept["bias"][0, 0], bias[0])
    assert_within(bias[2], 0, error[2])
    assert (abs(kept["bias"] / kept["mcse_bias"])[0, 2] > 6).any()
    assert abs(bias[1, -1]) > 6 * error[1, -1]


def test_a_checkpoint_tells_the_two_apart(tmp_path):
    study, options = studies.scenario("binary").draw(0), OPTIONS | {"checkpoint": tmp_path}
    cb.resample_trials(study, **options)
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        cb.resample_trials(study, departures=False, **options)
