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


def test_by_default_only_the_part_of_a_departure_beyond_chance_is_kept():
    """With three equal subgroups of noise-free means, Q and each bias have closed forms."""
    sizes, departure = np.full((3, 3), 50), np.array([-1, 0, 1])
    for size in (0.15, 0.4, 1.0):
        means = [[0] * 3, [0] * 3, 1 + size * departure]
        study = studies.from_cells("continuous", sizes, mean=means, sd=1)
        result = cb.resample_trials(study, methods="bd", **OPTIONS | {"n_sim": 1000})
        kept = max(1 - 2 / (2 * size**2 / (2 / 50)), 0)
        bias, error = (result[name].to_numpy()[0, 0, :3] for name in ("bias", "mcse_bias"))
        assert_within(bias, -kept * size * departure / 2, error)


def test_a_checkpoint_tells_the_kinds_apart(tmp_path):
    study, options = studies.scenario("binary").draw(0), OPTIONS | {"checkpoint": tmp_path}
    cb.resample_trials(study, **options)
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        cb.resample_trials(study, departures=False, **options)
