"""Answers computed without cutbayes."""

import numpy as np
from scipy import stats
from scipy.special import expit, logit

Z95 = stats.norm.ppf(0.975)


def assert_within(actual, expected, error, sigmas=4.5):
    """At 4.5 standard errors, a thousand correct comparisons all pass 99% of the time."""
    z = (np.asarray(actual, dtype=float) - expected) / error
    assert np.all(np.abs(z) < sigmas), f"off by {np.round(np.asarray(z), 1)} Monte Carlo errors"


def assert_normal(table, mean, variance):
    """A summary's means and interval ends against a normal distribution's."""
    half = Z95 * np.sqrt(variance)
    for column, expected in (("mean", mean), ("lower", mean - half), ("upper", mean + half)):
        assert_within(table[column], expected, table[f"mcse_{column}"].to_numpy())


def design(data, shift=False):
    """Control levels, effects, numeric covariates, and optionally one external shift."""
    member = np.eye(data["subgroup"].nunique())[data["subgroup"].cat.codes]
    covariates = data.drop(
        columns=["source", "arm", "subgroup", "outcome", "time", "exposure"], errors="ignore"
    )
    columns = [
        member,
        member * (data["arm"] == "treated").to_numpy()[:, None],
        covariates.to_numpy(float),
    ]
    return np.column_stack(columns + [(data["source"] != "trial").to_numpy(float)] * shift)


def normal_posterior(data, noise_sd, shift=False, weights=None):
    """The effects' mean and covariance under flat priors."""
    x, size = design(data, shift), data["subgroup"].nunique()
    weighted = x.T * (1 if weights is None else weights)
    inverse = np.linalg.inv(weighted @ x)
    effects = slice(size, 2 * size)
    return (inverse @ weighted @ data["outcome"].to_numpy())[effects], noise_sd**2 * inverse[
        effects, effects
    ]


def conjugate_cut(study, noise_sd=1.0, shift=False, weights=None):
    """The mean, and the covariances of the cut and plug-in distributions, by conditioning."""
    prevalence = study.prevalence.to_numpy()
    own, own_cov = normal_posterior(study.trial, noise_sd)
    mean, cov = normal_posterior(study.data, noise_sd, shift, weights)
    slope = cov @ prevalence / (prevalence @ cov @ prevalence)
    given = cov - np.outer(slope, prevalence @ cov)
    spread = given + np.outer(slope, slope) * (prevalence @ own_cov @ prevalence)
    return mean + slope * (prevalence @ (own - mean)), spread, given


class NormalModel:
    """The default model for an sd of 1 and flat priors, with a mean for each arm and subgroup."""

    def __init__(self, study, adaptive=True, shift_sd=np.inf):
        data, arms = study.data, len(study.arms)
        member = np.eye(len(study.subgroups))[data["subgroup"].cat.codes]
        cells = (np.eye(arms)[data["arm"].cat.codes, :, None] * member[:, None]).reshape(
            len(data), -1
        )
        outside, y = (data["source"] != "trial").to_numpy()[:, None], data["outcome"].to_numpy()
        x = data[list(study.covariates)].to_numpy(float)
        x, trial = x - x[~outside[:, 0]].mean(axis=0), ~outside[:, 0]
        by_arm = [x * (data["arm"].cat.codes == arm).to_numpy()[:, None] for arm in range(1, arms)]
        own = np.hstack([cells, x, *by_arm])
        # A treated arm's slopes differ by 0.7 outcome sds in all, per sd of the covariates.
        narrow = np.tile(x[trial].var(axis=0) * x.shape[1] / 0.7**2, arms - 1)
        of_own = np.r_[np.zeros(cells.shape[1] + x.shape[1]), narrow]
        design = np.hstack([own, outside * x, outside])
        precision = np.r_[of_own, np.zeros(x.shape[1]), shift_sd**-2]

        def last_coefficient(design):
            ridge = np.diag(np.r_[precision[:-1], 0, 0])
            return np.linalg.solve(design.T @ design + ridge, design.T @ y)[-1]

        # Each departure by least squares, with the others held at 0.
        columns = (outside * member).T
        self.departures = np.array([last_coefficient(np.c_[design, each]) for each in columns])
        if adaptive:
            design, precision = (
                np.c_[design, outside * member],
                np.r_[precision, 2 / self.departures**2],
            )
        means = member[trial].T @ x[trial] / member[trial].sum(axis=0)[:, None]
        rows = np.c_[np.eye(cells.shape[1]), np.tile(means, (arms, 1))]
        rows = np.c_[rows, np.kron(np.eye(arms)[:, 1:], means)]

        def posterior(design, y, precision):
            cov = np.linalg.inv(design.T @ design + np.diag(precision))[: rows.shape[1]]
            return rows @ cov @ design.T @ y, rows @ cov[:, : rows.shape[1]] @ rows.T

        first, first_cov = posterior(own[trial], y[trial], of_own)
        mean, cov = posterior(design, y, precision)
        averaging = np.kron(np.eye(arms), study.prevalence.to_numpy())
        step = cov @ averaging.T @ np.linalg.inv(averaging @ cov @ averaging.T) @ averaging
        self._mean, self._cov = (
            mean + step @ (first - mean),
            cov + step @ (first_cov - cov) @ step.T,
        )
        # Each subgroup's mean covariates are a sample's too.
        fitted = np.linalg.solve(design.T @ design + np.diag(precision), design.T @ y)
        slopes = fitted[cells.shape[1] : own.shape[1]].reshape(arms, -1)
        predictions = x[trial] @ np.vstack([slopes[0], slopes[0] + slopes[1:]]).T
        for k, members in enumerate(member[trial].T > 0):
            of_means = np.cov(predictions[members].T) / members.sum()
            self._cov[k :: member.shape[1], k :: member.shape[1]] += of_means

    def cut(self, weights):
        """The mean and covariance of a weighted sum of the arms' means, in each subgroup."""
        rows = np.kron(weights, np.eye(len(self._mean) // len(weights)))
        return rows @ self._mean, rows @ self._cov @ rows.T


def logistic_cut_on_grid(events, n, prior_sd, step=0.0005):
    """Mean, 2.5% and 97.5% of each risk difference, under independent normal priors on logits.

    Rows are trial controls, treated and external. Analyst 1 is stratified, and Analyst 2 pools.
    """
    events, n = np.array(events), np.array(n)
    prevalence = n[:2].sum(axis=0) / n[:2].sum()
    centre, control = logit(events[:2].sum() / n[:2].sum()), np.linspace(-9, 9, 3001)

    def density(k, rows):
        half = int(prevalence[k] / step)
        difference = np.arange(-half, half + 1)[:, None] * step / prevalence[k]
        p0 = expit(control)
        p1 = np.clip(p0 + difference, 1e-300, 1 - 1e-16)
        log = stats.binom.logpmf(events[rows, k].sum(), n[rows, k].sum(), p0)
        log = log + stats.binom.logpmf(events[1, k], n[1, k], p1) - np.log(p1 * (1 - p1))
        log += stats.norm.logpdf(control, centre, prior_sd) + stats.norm.logpdf(
            logit(p1) - control, 0, prior_sd
        )
        return (np.exp(log) * ((p0 + difference > 0) & (p0 + difference < 1))).sum(
            axis=1
        ), difference[:, 0]

    first = _convolved(density(k, [0])[0] for k in range(n.shape[1]))
    second, grids = zip(*(density(k, [0, 2]) for k in range(n.shape[1])), strict=True)
    return _cut_on_grid(first, second, grids)[:, [0, 2, 3]]


def beta_binomial_cut_on_grid(events, n, step=0.0001):
    """Mean, sd, 2.5% and 97.5% of each risk difference, under uniform priors.

    Rows are trial controls, treated and external. Analyst 1 ignores the subgroups.
    """
    events, n = np.array(events), np.array(n)
    prevalence = n[:2].sum(axis=0) / n[:2].sum()
    halves = np.rint(prevalence / step).astype(int)

    def difference(subgroups, controls, half):
        risk = (np.arange(half + 1) + 0.5) / (half + 1)
        control, treated = (
            stats.binom.pmf(events[rows][:, subgroups].sum(), n[rows][:, subgroups].sum(), risk)
            for rows in (controls, [1])
        )
        return np.convolve(treated, control[::-1])

    second = [difference([k], [0, 2], half) for k, half in enumerate(halves)]
    grids = [np.arange(-half, half + 1) / (half + 1) for half in halves]
    first = difference(range(len(halves)), [0], halves.sum())
    return _cut_on_grid(first / first.sum(), second, grids)


def _convolved(parts):
    total = np.ones(1)
    for part in parts:
        total = np.convolve(total, part / part.sum())
    return total


def _cut_on_grid(first, second, grids):
    """`second` holds the densities of Analyst 2's independent terms π[k]·θ[k], on one lattice."""
    ratio = np.where(first > 1e-14, first / np.maximum(_convolved(second), 1e-300), 0)
    answers = []
    for k, grid in enumerate(grids):
        mass = second[k] * np.correlate(ratio, _convolved(second[:k] + second[k + 1 :]), "valid")
        mass /= mass.sum()
        mean, ends = mass @ grid, np.interp([0.025, 0.975], np.cumsum(mass) - mass / 2, grid)
        answers.append([mean, np.sqrt(mass @ (grid - mean) ** 2), *ends])
    return np.array(answers)


def kaplan_meier(data, horizon):
    """Survival at the horizon, its standard error, and the area under the curve, by statsmodels."""
    from statsmodels.duration.survfunc import SurvfuncRight

    curve = SurvfuncRight(data["time"], data["outcome"])
    early = curve.surv_times <= horizon
    levels = np.concatenate([[1], curve.surv_prob[early]])
    return (
        levels[-1],
        curve.surv_prob_se[early][-1],
        levels @ np.diff([0, *curve.surv_times[early], horizon]),
    )
