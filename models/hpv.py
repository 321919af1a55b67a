"""HPV prevalence and cervical cancer in 13 populations: the standard example of a cut.

Run it with ``python models/hpv.py``. The model is Plummer's (2015), and the counts were published
by Maucort-Boulch, Franceschi and Plummer (2008). The cancer module is too simple, and under
ordinary Bayes its many cases drag the prevalences away from the surveys that measured them.
"""

import numpy as np
import pymc as pm

import cutbayes as cb

INFECTED = np.array([7, 6, 10, 10, 1, 1, 10, 4, 35, 0, 10, 8, 4])
TESTED = np.array([111, 71, 162, 188, 145, 215, 166, 37, 173, 143, 229, 696, 93])
CASES = np.array([16, 215, 362, 97, 76, 62, 710, 56, 133, 28, 62, 413, 194])
WOMAN_YEARS = np.array(
    [26983, 250930, 829348, 157775, 150467, 352445, 553066,
     26751, 75815, 150302, 354993, 3683043, 507218]
)  # fmt: skip


def hpv(cases: np.ndarray = CASES) -> pm.Model:
    with pm.Model(coords={"population": np.arange(1, 14)}) as model:
        phi = pm.Beta("phi", 1, 1, dims="population")
        pm.Binomial("infected", TESTED, phi, observed=INFECTED, dims="population")

        theta = pm.Normal("theta", 0, np.sqrt(1000), shape=2)
        expected = WOMAN_YEARS / 1000 * pm.math.exp(theta[0] + theta[1] * phi)
        pm.Poisson("cases", expected, observed=pm.Data("counts", cases), dims="population")
    return model


if __name__ == "__main__":
    print(cb.modular.sample(hpv(), suspect=["cases"], random_seed=1).summary("theta").to_csv())
