"""The exact robust cut for normal outcomes with sd 1 and flat priors, computed without cutbayes."""

from itertools import product

import numpy as np
from scipy.special import ndtr, softmax


class RobustCut:
    """A mixture over which cells depart, and over Gauss-Hermite nodes of the overall effect.

    `n` is (group, subgroup), for trial controls, the treated and each source. `means` is the same
    with a leading axis of trials.
    """

    def __init__(self, n, means, departure_sd=1.0):
        n, means = np.array(n), np.reshape(means, (-1, np.size(n)))
        groups, size = n.shape
        prevalence, cell = n[:2].sum(axis=0) / n[:2].sum(), np.arange(n.size)
        group, member = cell // size, np.eye(size)[cell % size]
        x = np.hstack([member * (group == 1)[:, None], member, np.eye(groups)[group, 2:]])
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(11)
        overall = (means[:, size : 2 * size] - means[:, :size]) @ prevalence
        overall = overall[:, None] + nodes * np.sqrt((prevalence**2 / n[:2]).sum())
        kinds = np.array(list(product(range(3), repeat=n[2:].size)))  # none, usual and wide
        self.patterns, parts = kinds > 0, []
        for kind in kinds:
            sd = departure_sd * np.array([0, 1, 5])[kind]
            precision = 1 / (1 / n.ravel() + np.r_[np.zeros(2 * size), sd**2])
            cov = np.linalg.inv(x.T * precision @ x)
            fitted = means * precision @ x @ cov
            evidence = np.log(precision).sum() + np.linalg.slogdet(cov)[1]
            evidence += 2 * np.log([0.5, 0.45, 0.05])[kind].sum()
            evidence = evidence - (means - fitted @ x.T) ** 2 @ precision
            theta, cov = fitted[:, :size], cov[:size, :size]
            variance, gap = prevalence @ cov @ prevalence, overall - (theta @ prevalence)[:, None]
            slope = cov @ prevalence / variance
            log_weight = (evidence[:, None] - gap**2 / variance - np.log(variance)) / 2
            sd = np.sqrt(np.diag(cov) - slope**2 * variance)
            parts.append((log_weight, theta[:, None] + gap[..., None] * slope, sd))
        log_weights, self.centres, sds = map(np.array, zip(*parts, strict=True))
        self.sds = sds[:, None, None]
        self.weights = softmax(log_weights, axis=0) * node_weights / node_weights.sum()

    def _average(self, values):
        return np.einsum("ptn,ptnk->tk", self.weights, values)

    def mean(self):
        return self._average(self.centres)

    def below(self, values):
        return self._average(ndtr((values[:, None] - self.centres) / self.sds))

    def quantile(self, level):
        point = self.mean()
        for step in 2.0 ** -np.arange(15):
            point = point + np.where(self.below(point) < level, step, -step)
        return point

    def departures(self):
        return self.weights.sum(axis=2).T @ self.patterns


def cell_means(study):
    """(group, subgroup), as `RobustCut` takes them."""
    data, groups = study.data, [("trial", "control"), ("trial", "treated")]
    means = data.groupby(["source", "arm", "subgroup"], observed=True)["outcome"].mean().unstack()
    return means.loc[groups + [(source, "control") for source in study.sources]].to_numpy()
