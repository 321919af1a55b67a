"""A small synthetic trial and registry, to be spoiled one way at a time."""

import numpy as np
import pandas as pd

import cutbayes as cb

BINARY = {"outcome": "y", "family": "binary", "arm": "arm", "control": "ctl", "subgroup": "sg"}
SURVIVAL = BINARY | {"family": "survival", "time": "t", "event": 1, "horizon": 300}


def _patients(size, first_id, arms):
    rng = np.random.default_rng(size)
    return pd.DataFrame(
        {
            "id": first_id + np.arange(size),
            "arm": np.resize(arms, size),
            "sg": rng.choice(["A", "B"], size),
            "y": rng.integers(0, 2, size),
            "t": 60 * rng.integers(1, 12, size),
            "x": rng.normal(size=size).round(2),
        }
    )


TRIAL, EXTERNAL = _patients(120, 1, ["ctl", "new"]), _patients(200, 1001, ["ctl"])


def both(change=lambda frame: frame, roles=BINARY, **changes):
    return cb.load_study(change(TRIAL), change(EXTERNAL), **roles | changes)


def same(first, second):
    return first.fingerprints == second.fingerprints
