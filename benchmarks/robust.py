"""What robust borrowing costs and buys: ``python -m benchmarks.robust [FITS]``.

Outcomes are normal with sd 1, in the first design of docs/method.md. The first table is from the
exact mixture, which the tests show `fit` to match when the sd is known. The second compares FITS
default fits, which learn each cell's sd, with that mixture on the same trials.
"""

import sys
import warnings

import numpy as np
from scipy.special import ndtri

import cutbayes as cb
from tests.mixture import RobustCut, cell_means

SIZES = np.array([[20, 47, 10, 23], [40, 94, 20, 46], [162, 180, 114, 144]])
DEPARTURES = (0, 0.25, 0.5, 0.625, 0.75, 1, 1.25, 1.5, 2, 3, 5)
TRIALS = 20_000


def show(label: str, values: np.ndarray) -> None:
    print(f"| {label} | {' | '.join(f'{value:.3f}' for value in values)} |", flush=True)


def exactly(name: str, departure_sd: float, departures: tuple[float, ...]) -> None:
    noise = np.random.default_rng(0).standard_normal((TRIALS, *SIZES.shape)) / np.sqrt(SIZES)
    for departure in departures:
        covered = []
        for subgroup in range(4):
            means = noise.copy()
            means[:, 2, subgroup] += departure
            below = RobustCut(SIZES, means, departure_sd).below(np.zeros((1, 4)))
            covered.append((abs(below - 0.5) < 0.475).mean(axis=0))
        show(f"{name}: coverage where the departure is {departure:g}", np.diag(covered))
        show("and at worst where another subgroup has it", (covered + np.eye(4)).min(axis=0))
    cut, alone = RobustCut(SIZES, noise[:2000], departure_sd), np.sqrt((1 / SIZES[:2]).sum(axis=0))
    width = (cut.quantile(0.975) - cut.quantile(0.025)).mean(axis=0)
    show(f"{name}: width over the trial's own", width / (2 * ndtri(0.975) * alone))


def by_fits(count: int, departure: float) -> None:
    """The third subgroup departs, since it is the smallest."""
    sizes = dict(zip(("n_control", "n_treated", "n_external"), SIZES, strict=True))
    scenario = cb.Scenario(family="continuous", **sizes, distortion=0.5 + departure * np.eye(4)[2])
    found: dict[str, list[np.ndarray]] = {}
    for seed in range(count):
        study = scenario.draw(seed)
        fit = cb.fit(study, borrowing="robust", random_seed=seed, progressbar=False)
        exact = RobustCut(SIZES, cell_means(study))
        ours, alone = (
            fit.summary(name)[["lower", "upper"]].to_numpy()[:-1].T
            for name in ("cut", "trial_only")
        )
        width = np.ptp(ours, axis=0)
        for label, values in {
            "coverage": ours[0] * ours[1] < 0,
            "the mixture's coverage": abs(exact.below(np.zeros((1, 4)))[0] - 0.5) < 0.475,
            "width over the trial's own": width / np.ptp(alone, axis=0),
            "width over the mixture's": width / (exact.quantile(0.975) - exact.quantile(0.025))[0],
            "share with a warning on convergence": np.full(4, "convergence" in fit.flagged),
        }.items():
            found.setdefault(label, []).append(values)
    for label, values in found.items():
        show(f"{count} fits, departure {departure:g}: {label}", np.mean(values, axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.CutBayesWarning)
    print("\n| subgroup | 1 | 2 | 3 | 4 |\n|---|---|---|---|---|")
    exactly("robust", 1, DEPARTURES)
    exactly("shared shift", 0, (1,))
    for departure in (0, 0.75):
        by_fits(int(sys.argv[1]) if sys.argv[1:] else 200, departure)
