"""A synthetic glioblastoma trial."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from cutbayes.arguments import Seed, resolve_seed
from cutbayes.study.loading import load_study
from cutbayes.study.records import SYNTHETIC, Study

# Sizes and prevalences follow the paper's case study. The rest is invented.
_CONTROLS = np.array([20, 47, 10, 23])
_EXTERNAL = np.array([162, 180, 114, 144])
_BASELINE = np.array([-0.4, 0.2, 0.4, 1.0])
_LOG_ODDS_RATIO = np.array([0.0, 0.1, 1.0, 1.0])
_DISTORTION = -0.3


def example_study(*, random_seed: Seed = 0) -> Study:
    """A synthetic trial of 300 glioblastoma patients, with 600 synthetic registry controls.

    The outcome is being alive at 12 months. Four subgroups cross MGMT methylation with Karnofsky
    performance status (KPS), and the treatment mainly helps methylated patients. Registry patients
    are older, and their log-odds of survival are 0.3 lower in every subgroup.

    Examples
    --------
    >>> example_study().counts.sum().to_dict()
    {'control': 100, 'treated': 200, 'registry': 600}
    """
    rng = np.random.default_rng(resolve_seed(random_seed))
    trial = pd.concat(
        [
            _patients(rng, _CONTROLS, 56, _BASELINE).assign(arm="Standard care"),
            _patients(rng, 2 * _CONTROLS, 56, _BASELINE + _LOG_ODDS_RATIO).assign(arm="New drug"),
        ],
        ignore_index=True,
    )
    study = load_study(
        trial,
        {"registry": _patients(rng, _EXTERNAL, 59, _BASELINE + _DISTORTION)},
        outcome="alive at 12 months",
        family="binary",
        arm="arm",
        control="Standard care",
        subgroup=["mgmt", "kps"],
        covariates=["age", "sex", "resection"],
        higher_is_better=True,
    )
    return replace(study, notes=(SYNTHETIC,))


def _patients(
    rng: np.random.Generator, sizes: np.ndarray, mean_age: float, log_odds: np.ndarray
) -> pd.DataFrame:
    subgroup = np.repeat(np.arange(4), sizes)
    age = rng.normal(mean_age, 10, len(subgroup)).round()
    male, complete = rng.random((2, len(subgroup))) < [[0.6], [0.45]]
    chance = expit(log_odds[subgroup] - 0.03 * (age - 56) - 0.1 * male + 0.5 * complete)
    return pd.DataFrame(
        {
            "alive at 12 months": (rng.random(len(subgroup)) < chance).astype(int),
            "mgmt": np.where(subgroup < 2, "MGMT negative", "MGMT positive"),
            "kps": np.where(subgroup % 2, "KPS ≥ 90", "KPS < 90"),
            "age": age,
            "sex": np.where(male, "male", "female"),
            "resection": np.where(complete, "complete", "partial"),
        }
    )
