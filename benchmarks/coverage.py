"""Coverage of the cut's 95% intervals under a common distortion.

``python -m benchmarks.coverage [trials]`` makes one full fit per trial and family.
"""

import sys
from functools import partial

import cutbayes as cb

DESIGN = {
    "n_control": [20, 47, 10, 23],
    "n_treated": [40, 94, 20, 46],
    "n_external": [162, 180, 114, 144],
    "distortion": 0.5,
}
FAMILIES = {
    "continuous": {"effect": 0.3},
    "binary": {"effect": 0.1},
    "count": {"effect": 0.3, "baseline": 0.5, "dispersion": 0.6},
    "survival": {"effect": 0.1, "horizon": 1, "baseline": -0.3, "censoring_rate": 0.3},
}

if __name__ == "__main__":
    result = cb.simulate(
        {
            family: cb.Scenario(family=family, **DESIGN, **options)
            for family, options in FAMILIES.items()
        },
        methods={
            "shared_shift": partial(cb.fit, borrowing="shared_shift", chains=2, tune=300),
            "bd": "bd",
        },
        n_sim=int(sys.argv[1]) if len(sys.argv) > 1 else 1000,
        random_seed=0,
    )
    for name, values in (
        ("coverage", result["coverage"]),
        ("bias in sds", result["bias"] / result["sd"]),
        ("failed", result["failed"]),
    ):
        print(f"\n{name}\n{values.to_series().unstack('subgroup').round(3).to_string()}")
    print(f"\nMonte Carlo error of a coverage: about {float(result['mcse_coverage'].mean()):.3f}")
