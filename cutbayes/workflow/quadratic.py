"""A large trial's shrunken posterior, from its unshrunk one.

Where that is close to normal, the log-likelihood is taken to be quadratic. Every coefficient with a
normal prior can then be integrated out, and the sampler is left with the rows' departures δ and
their scales, whatever the number of patients.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array, Rng
from cutbayes.model import graph, scales
from cutbayes.model.analyst import COEFFICIENTS, STACKED, Analyst
from cutbayes.model.glm import solve
from cutbayes.model.sandwich import inflation_at
from cutbayes.progress import Progress
from cutbayes.sampling.density import Density
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.workflow.cutting import Draws

# In each arm of each row. It is about the number of events, or of patients for a measurement.
LEAST_INFORMATION = 10
POINTS = 100  # at which the likelihood is read. They leave its mode right to about 0.03 sds


def is_close(plain: Draws) -> bool:
    """Split HMC takes only a posterior that is large and nearly normal, as a whole."""
    if plain.run.sampler != "split_hmc" or plain.analyst.family.causes > 1:
        return False
    patients = plain.analyst.regression.with_columns
    fit, _ = plain.analyst.fit_at(plain.coefficients.mean(axis=(0, 1))[0], patients)
    by_row = patients.by_row(fit.working_weights.sum(axis=1))
    return bool(by_row[0, : patients.n_arms].min() >= LEAST_INFORMATION)


def sample(
    analyst: Analyst, plain: Draws, settings: Settings, seed: int, progress: Progress
) -> Run:
    """As a run of the analyst's stacked model, whose standard normal part is z.

    The quadratic must be right where the shrunken posterior lies, so a rough one finds that first.
    """
    part, rng = analyst.parts[-1][1], np.random.default_rng(seed)
    unshrunk = rng.choice(np.concatenate(plain.coefficients)[:, 0], POINTS)
    rough = _Quadratic(analyst, plain.analyst, unshrunk)
    (mean,), (cov,) = scales.posterior(rough.precision[None], rough.score[None], part)
    departures = rng.multivariate_normal(mean, cov, POINTS, method="eigh", check_valid="ignore")
    points = rough.draws(departures, rng)[1]
    points[:, rough.of_noise] = unshrunk[:, rough.of_noise]
    quadratic = _Quadratic(analyst, plain.analyst, points)

    dims = {dim: analyst.regression.coords[dim] for dim in analyst.dims(part)}
    density = Density.of(graph.scales_model(part, dims, quadratic.precision, quadratic.score))
    run = Sampler.of(density, COEFFICIENTS, trusted=True).run(settings, seed, progress)
    scores, coefficients = quadratic.draws(run.posterior[COEFFICIENTS].to_numpy(), rng)
    # The residual sds or overdispersions hardly depend on the shrinkage.
    coefficients[..., quadratic.of_noise] = plain.coefficients[:, :, 0, quadratic.of_noise]
    variables = {
        STACKED: (("chain", "draw", "part"), scores),
        COEFFICIENTS: (("chain", "draw", "coefficient"), coefficients),
    }
    posterior = run.posterior.drop_vars(COEFFICIENTS).assign(variables)
    return replace(run, posterior=posterior, sampler="quadratic")


class _Quadratic:
    """With z integrated out, δ has the log-likelihood ``score'δ − δ' precision δ / 2``."""

    def __init__(self, analyst: Analyst, plain: Analyst, points: Array) -> None:
        self.mean, self.loadings = analyst.prior
        slope, information = _derivatives(plain, points)
        used, self.of_noise = slice(len(slope)), slice(len(slope), None)
        loadings, centre = self.loadings[used], points.mean(axis=0) - self.mean
        precision = loadings.T @ information @ loadings
        score = loadings.T @ (slope + information @ centre[used])
        z, delta = slice(len(analyst.start)), slice(len(analyst.start), None)
        self.cov = solve(precision[z, z] + np.eye(z.stop), np.eye(z.stop))  # of z, given δ
        self.centre, self.following = self.cov @ score[z], precision[delta, z] @ self.cov
        self.precision = precision[delta, delta] - self.following @ precision[z, delta]
        self.score = score[delta] - self.following @ score[z]

    def draws(self, departures: Array, rng: Rng) -> tuple[Array, Array]:
        """z and the coefficients, given each draw of δ."""
        noise = rng.standard_normal((*departures.shape[:-1], len(self.centre)))
        scores = self.centre - departures @ self.following + noise @ np.linalg.cholesky(self.cov).T
        return scores, self.mean + np.concatenate([scores, departures], -1) @ self.loadings.T


def _derivatives(analyst: Analyst, points: Array) -> tuple[Array, Array]:
    """The log-likelihood's slope and information, averaged over (point, coefficient).

    At the points' mean the information would be too low, by a tenth or more with few events a term.
    """
    patients = analyst.regression.with_columns
    residuals, weights = np.zeros((2, *patients.response.shape))
    for point in points:
        fit, noise = analyst.fit_at(point, patients)
        divisor = len(points) * inflation_at(fit, noise)
        residuals += fit.score_weight * fit.residuals / divisor
        weights += fit.working_weights / divisor
    return fit.glm.project(residuals[:, None])[0, 0], fit.glm.information(weights)[0]
