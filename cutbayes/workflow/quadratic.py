"""A large trial's shrunken posterior, from its unshrunk one.

Where that is close to normal, the log-likelihood is taken to be quadratic. Every coefficient with a
normal prior can then be integrated out, and the sampler is left with the rows' departures δ and
their scales, whatever the number of patients.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model import graph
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
    """As a run of the analyst's stacked model, whose standard normal part is z."""
    (mean, loadings), (_, part) = analyst.prior, analyst.parts[-1]
    centre, slope, information = _log_likelihood(plain)
    used, z, delta = slice(len(centre)), slice(len(analyst.start)), slice(len(analyst.start), None)
    precision = loadings[used].T @ information @ loadings[used]
    score = loadings[used].T @ (slope + information @ (centre - mean[used]))
    cov = solve(precision[z, z] + np.eye(z.stop), np.eye(z.stop))  # of z, given δ
    following = precision[delta, z] @ cov
    of_delta = {
        "precision": precision[delta, delta] - following @ precision[z, delta],
        "score": score[delta] - following @ score[z],
    }
    dims = {dim: analyst.regression.coords[dim] for dim in analyst.dims(part)}
    density = Density.of(graph.scales_model(part, dims, of_delta))
    run = Sampler.of(density, COEFFICIENTS, trusted=True).run(settings, seed, progress)

    departures = run.posterior[COEFFICIENTS].to_numpy()
    noise = np.random.default_rng(seed).standard_normal((*departures.shape[:2], z.stop))
    scores = cov @ score[z] - departures @ following + noise @ np.linalg.cholesky(cov).T
    coefficients = mean + np.dstack([scores, departures]) @ loadings.T
    # The residual sds or overdispersions hardly depend on the shrinkage.
    coefficients[..., used.stop :] = plain.coefficients[:, :, 0, used.stop :]
    posterior = run.posterior.drop_vars(COEFFICIENTS).assign(
        {
            STACKED: (("chain", "draw", "part"), scores),
            COEFFICIENTS: (("chain", "draw", "coefficient"), coefficients),
        }
    )
    return replace(run, posterior=posterior, sampler="quadratic")


def _log_likelihood(plain: Draws) -> tuple[Array, Array, Array]:
    """A point, and the slope and information there, without the coefficients of the noise.

    The point is the unshrunk posterior's mean, at which the slope balances the prior's.
    """
    analyst, centre = plain.analyst, plain.coefficients.mean(axis=(0, 1))[0]
    fit, noise = analyst.fit_at(centre, analyst.regression.with_columns)
    information = fit.glm.information(fit.working_weights / inflation_at(fit, noise))[0]
    used = slice(len(information))
    mean, loadings = (each[used] for each in analyst.prior)
    slope = solve(loadings @ loadings.T, (centre[used] - mean)[:, None])[:, 0]
    return centre[used], slope, information
