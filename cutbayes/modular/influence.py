"""`modular.path`: the posterior along η, and its leave-one-out predictive densities.

Leaving out a value y, which the first stage raises to the power a, changes both stages::

    p_η(y | rest) = Σ_s w_s p(y | rest, φ_s) / Σ_s w_s,    w_s = p(y | φ_s, θ̃_s)^(−a)
    p(y | rest, φ) = 1 / E[1 / p(y | φ, θ)],   over θ from p(θ | Y, φ)

The inner mean needs many draws of θ for one φ. Ordinary PSIS-LOO on the joint draws would let y
reweight φ, which is the feedback that was cut. The weights are smoothed and diagnosed as by
Vehtari, Gelman and Gabry (2017); the nesting is cutbayes's own. Where they fail and there is no
inner mean, the first stage is run again without the value.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy.special import logsumexp

from cutbayes.arguments import Array, Seed, number, numbers_in, probability, resolve_seed
from cutbayes.compat import Model, Tensor, pareto_smoothed
from cutbayes.cut.precision import mean_error
from cutbayes.errors import listing, warn
from cutbayes.modular.joint import Joint
from cutbayes.modular.result import chosen
from cutbayes.modular.split import Names, Split
from cutbayes.modular.workflow import Modules
from cutbayes.progress import Progress
from cutbayes.results.notes import flags, needing_attention
from cutbayes.sampling.run import Settings

MODULES = ("trusted", "suspect")
# These bound the cost. An inner mean takes INNER_DRAWS of θ for each of MOST_OUTER draws of φ. It
# is split into blocks to estimate its own error, and its weights are diagnosed at a few draws of φ.
MOST_OUTER, OUTER_DIAGNOSED = 1000, 20
INNER_DRAWS, INNER_BLOCKS = 100, 5
MOST_VALUES = 20_000_000  # 160 MB
# An average that rests on fewer draws than this is not given, whatever its weights' tail.
FEWEST_EFFECTIVE = 20
MOST_REFITS = 20
NOT_CONVERGED = "its chains did not converge"


class Prediction(NamedTuple):
    """Of one module. `pointwise` is NaN if it is withheld, for the `reason`."""

    pointwise: Array = np.array(np.nan)
    mcse: float = np.nan
    pareto_k: float = np.nan
    reason: str = ""


def path(
    model: Model,
    suspect: Names,
    *,
    etas: Iterable[float] = (0.0, 0.01, 0.1, 0.5, 1.0),
    shared: Names | None = None,
    var_names: Names | None = None,
    ci_prob: float = 0.95,
    draws: int = Settings.draws,
    tune: int = Settings.tune,
    chains: int = Settings.chains,
    cores: int | None = None,
    target_accept: float = Settings.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """`sample` at each η, with each module's leave-one-out log predictive density.

    Parameters
    ----------
    etas : list of float
        From 0, the cut, to 1, ordinary Bayes.
    var_names : list of str, optional
        The variables to summarize, by default all. `plot_sensitivity` draws the six scalars that
        move most.
    ci_prob : float
    model, suspect, shared, draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `sample`.

    Returns
    -------
    xarray.Dataset
        By `eta` and `variable`, the columns of `summary`, with the mean as `estimate`. By `eta` and
        `module`, `elpd`, its Monte Carlo error `mcse_elpd`, the standard error `se_difference` of
        its shortfall from the best η, and the largest `pareto_k`. An `elpd` that cannot be trusted
        is NaN, and `withheld` says why. `flagged` names the checks that need attention, and
        ``attrs["reading"]`` says which η predicts best.

    References
    ----------
    Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC. Statistics and Computing 27, 1413-1432.
    """
    settings = Settings(draws, tune, chains, cores, target_accept, resolve_seed(random_seed))
    etas = list(dict.fromkeys(numbers_in("etas", etas, number, 0, 1)))
    ci_prob = probability("ci_prob", ci_prob)
    joint = Joint(model)
    split = Split(joint, suspect, shared)
    split.require_temperable(joint, etas)
    names = chosen(var_names, list(joint.density.variables))
    tables, flagged = [], []
    predictions: dict[str, list[Prediction]] = {module: [] for module in MODULES}
    with Progress(progressbar, steps=1 + 3 * len(etas)) as progress:
        modules = Modules(joint, split, settings, progress)
        for eta in etas:
            result, states = modules.at(eta)
            tables.append(result.summary(names, ci_prob=ci_prob))
            flagged.append(needing_attention(result.checks()))
            progress.step(f"leaving values out at η = {eta:g}")
            for module in MODULES:
                predictions[module].append(
                    Prediction(reason=NOT_CONVERGED)
                    if (flagged[-1]["status"] == "fail").any()
                    else _leave_one_out(modules, module == "suspect", eta, states)
                )
    scores = {module: _scores(predictions[module], etas) for module in MODULES}
    data = xr.Dataset(
        _stacked(tables, "eta", "variable") | _stacked(list(scores.values()), "module", "eta"),
        {"eta": etas, "variable": list(tables[0].index), "module": list(MODULES)},
    )
    data = data.rename(mean="estimate")
    is_unsound = [any(each.index != "conflict") for each in flagged]
    if any(is_unsound):
        warn(
            f"The sampling checks need attention at η = {listing(compress(etas, is_unsound))}. See "
            "`flagged`, and run modular.sample there for the details."
        )
    reading = " ".join(_reading(module, table) for module, table in scores.items())
    if "conflict" in flagged[0].index:
        reading = f"The modules conflict. {reading}"
    data.attrs = {"reading": reading, "ci_prob": ci_prob, "random_seed": settings.random_seed}
    return data.assign(flagged=("eta", [*map(flags, flagged)])).transpose("eta", ...)


def _stacked(tables: Sequence[pd.DataFrame], *dims: str) -> dict[str, object]:
    return {column: (dims, [table[column].tolist() for table in tables]) for column in tables[0]}


def _scores(by_eta: Sequence[Prediction], etas: Sequence[float]) -> pd.DataFrame:
    best = max((p.pointwise for p in by_eta), key=lambda v: np.nan_to_num(v.sum(), nan=-np.inf))
    lines = [
        (pointwise.sum(), mcse, np.sqrt(best.size) * (best - pointwise).std(), k, reason)
        for pointwise, mcse, k, reason in by_eta
    ]
    return pd.DataFrame(lines, etas, ["elpd", "mcse_elpd", "se_difference", "pareto_k", "withheld"])


def _reading(module: str, table: pd.DataFrame) -> str:
    known, why = table.dropna(subset="elpd"), " or ".join(filter(None, table["withheld"].unique()))
    if known.empty:
        return f"The {module} module's predictive density is withheld at every η, since {why}."

    def at(etas: Iterable[float]) -> str:
        return "η = " + ", ".join(f"{eta:g}" for eta in etas)

    best = known["elpd"].idxmax()
    variance = known["se_difference"] ** 2 + known["mcse_elpd"] ** 2 + known["mcse_elpd"][best] ** 2
    close = known.index[known["elpd"][best] - known["elpd"] <= 2 * variance**0.5].drop(best)
    if len(known) == 1:
        text = f"The {module} module's predictive density is known only at {at([best])}"
    else:
        start = "Where it is known, the" if why else "The"
        text = f"{start} {module} module is predicted best at {at([best])}"
    if len(close):
        text += f", and within two standard errors of that at {at(close)}"
    if why:
        text += f"; it is withheld at {at(table.index.difference(known.index))}, since {why}"
    return f"{text}."


def _leave_one_out(modules: Modules, is_suspect: bool, eta: float, states: Array) -> Prediction:
    """For one module's observed variables. `states` are the first stage's, in their chains."""
    joint = modules.joint
    module = modules.split.suspect if is_suspect else modules.split.trusted
    if not (names := [rv.name for rv in joint.model.observed_RVs if rv.name in module]):
        return Prediction(reason="it has no observed variable")
    if joint.with_joint_gaps(names):
        return Prediction(reason="its multivariate outcome has gaps")
    values = pt.concatenate([joint.terms[name].ravel() for name in names])
    is_nested = eta < 1 and bool(joint.reads([values]) & set(modules.split.unshared))
    most = MOST_VALUES // joint.width
    if is_nested:
        most = min(most, MOST_VALUES // (INNER_DRAWS * states.shape[-1]), MOST_OUTER)
    per_chain = max(20, most // len(states))
    states = states[:, :: math.ceil(states.shape[1] / per_chain)]
    flat = states.reshape(-1, states.shape[-1])
    (density,) = joint.evaluated([values], flat)
    power = eta if is_suspect else 1
    log_weights, k = _smoothed(-power * density if power else np.zeros_like(density))
    limit = min(0.7, 1 - 1 / np.log10(len(flat)))  # of Pareto k, as in ArviZ
    if is_nested and k.max() <= limit:
        second, checks = modules.conditional(flat, INNER_DRAWS)
        if any(check.status == "fail" for check in checks):
            return Prediction(reason=NOT_CONVERGED)
        density, inner_k = _given_shared(joint, values, second)
        k = np.maximum(k, inner_k)
    unreliable = k > limit
    if unreliable.sum() > (0 if is_nested else MOST_REFITS):
        return Prediction(pareto_k=k.max(), reason="importance sampling is unreliable")
    pointwise, chains = np.empty(len(k)), len(states)
    pointwise[~unreliable], variance = _averaged(
        density[:, ~unreliable], log_weights[:, ~unreliable], chains
    )
    places = [(name, i) for name in names for i in range(math.prod(joint.term_shapes[name]))]
    for value in np.flatnonzero(unreliable):
        if np.isnan(variance):
            break
        refit = modules.without(*places[value], eta, flat[0])
        if any(check.status == "fail" for check in refit.checks()):
            return Prediction(pareto_k=k.max(), reason=NOT_CONVERGED)
        (left_out,) = joint.evaluated([values[[value]]], np.concatenate(refit.states))
        even = np.full_like(left_out, -np.log(len(left_out)))
        (pointwise[value],), more = _averaged(left_out, even, chains)
        variance += more
    if np.isnan(variance):
        return Prediction(pareto_k=k.max(), reason="too few draws predict some of its values")
    return Prediction(pointwise, np.sqrt(variance), k.max())


def _averaged(density: Array, log_weights: Array, chains: int) -> tuple[Array, float]:
    """Each value's log mean density, and the Monte Carlo variance of their sum, or NaN."""
    pointwise = logsumexp(log_weights + density, axis=0)
    with np.errstate(invalid="ignore"):
        shares = np.exp(log_weights + density - pointwise)
    if not (1 / (shares**2).sum(axis=0) >= FEWEST_EFFECTIVE).all():
        return pointwise, np.nan
    influence = len(density) * (shares - np.exp(log_weights)).sum(axis=1)
    return pointwise, mean_error(influence.reshape(chains, -1)) ** 2


def _smoothed(log_weights: Array) -> tuple[Array, Array]:
    """Normalized over (draw, value), and each value's Pareto k."""
    is_finite = np.isfinite(log_weights).all(axis=0)
    log_weights = np.where(is_finite, log_weights, 0)
    ordered = np.sort(log_weights, axis=0)
    # Weights whose largest are all alike have no tail to fit. ArviZ 1 fits the largest 3√S.
    largest = max(5, min(len(ordered) // 20, int(3 * np.sqrt(len(ordered)))))
    has_tail = ordered[-1] - ordered[-largest] > 1e-6
    smoothed, k = log_weights - logsumexp(log_weights, axis=0), np.where(is_finite, -np.inf, np.inf)
    if has_tail.any():
        with np.errstate(all="ignore"):
            fitted, ks = pareto_smoothed(np.ascontiguousarray(log_weights.T[has_tail]))
        smoothed[:, has_tail], k[has_tail] = fitted.T, np.where(np.isnan(ks), np.inf, ks)
    return smoothed, k


def _given_shared(joint: Joint, values: Tensor, states: Array) -> tuple[Array, Array]:
    """log p(y | rest, φ) by (copy, value), from (copy, draw, column), and each value's Pareto k."""
    parts: list[Array] = []
    centred = []
    stride = math.ceil(len(states) / OUTER_DIAGNOSED)
    for (chunk,) in joint.in_chunks([values], np.concatenate(states), multiple=INNER_DRAWS):
        for inverse in -chunk.reshape(-1, INNER_DRAWS, chunk.shape[-1]):
            peak = inverse.max(axis=0)
            blocks = np.exp(inverse - peak).reshape(INNER_BLOCKS, -1, len(peak)).mean(axis=1)
            mean = blocks.mean(axis=0)
            # The reciprocal of a mean is too large by its squared relative error.
            excess = blocks.var(axis=0, ddof=1) / INNER_BLOCKS / mean**2
            if len(parts) % stride == 0:
                centred.append(inverse - inverse.mean(axis=0))
            parts.append(-peak - np.log(mean) - np.log1p(excess))
    return np.array(parts), _smoothed(np.concatenate(centred))[1]
