"""A pharmacokinetic model that feeds a pharmacodynamic one, on synthetic data.

Run it with ``python models/exposure_response.py``. Blood samples measure each patient's clearance,
and so exposure. The response model leaves out that patients differ in their own level of response.
Ordinary Bayes explains those differences by bending the clearances, and the cut does not.
"""

import numpy as np
import pymc as pm

import cutbayes as cb

HOURS = np.array([1, 2, 3, 4, 6, 8])
DOSE = np.repeat([25.0, 50, 100, 200], 6)  # mg
VOLUME = 40.0  # litres
VISITS = 8

_rng = np.random.default_rng(0)
CLEARANCE = _rng.lognormal(np.log(4), 0.3, len(DOSE))  # litres an hour
CONCENTRATION = _rng.lognormal(
    np.log(DOSE / VOLUME)[:, None] - np.outer(CLEARANCE / VOLUME, HOURS), 0.2
)
_own_level = _rng.normal(0, 2, len(DOSE))
RESPONSE = _rng.normal(
    (10 + 5 * np.log(DOSE / CLEARANCE / 20) + _own_level)[:, None], 1, (len(DOSE), VISITS)
)


def exposure_response() -> pm.Model:
    coords = {"patient": np.arange(1, len(DOSE) + 1), "hour": HOURS, "visit": np.arange(VISITS)}
    with pm.Model(coords=coords) as model:
        typical = pm.Normal("log_typical", np.log(5), 1)
        spread = pm.HalfNormal("spread", 0.5)
        clearance = pm.LogNormal("clearance", typical, spread, dims="patient")
        assay_sd = pm.HalfNormal("assay_sd", 0.5)
        level = np.log(DOSE / VOLUME)[:, None] - clearance[:, None] / VOLUME * HOURS
        pm.LogNormal(
            "concentration", level, assay_sd, observed=CONCENTRATION, dims=("patient", "hour")
        )

        exposure = pm.Deterministic("exposure", DOSE / clearance, dims="patient")
        intercept = pm.Normal("intercept", 0, 20)
        slope = pm.Normal("slope", 0, 10)
        response_sd = pm.HalfNormal("response_sd", 5)
        mean = intercept + slope * pm.math.log(exposure / 20)
        pm.Normal(
            "response", mean[:, None], response_sd, observed=RESPONSE, dims=("patient", "visit")
        )
    return model


if __name__ == "__main__":
    result = cb.modular.sample(exposure_response(), suspect=["response"], random_seed=1)
    print(result.summary(["clearance", "slope"]).to_csv())
