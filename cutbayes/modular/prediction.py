"""Leave-one-out predictive densities under a semi-modular posterior.

Leaving out a value y, which the first stage raises to the power a, changes both stages::

    p_η(y | rest) = Σ_s w_s p(y | rest, φ_s) / Σ_s w_s,    w_s = p(y | φ_s, θ̃_s)^(−a)
    p(y | rest, φ) = 1 / E[1 / p(y | φ, θ)],   over θ from p(θ | Y, φ)

The inner mean needs many draws of θ for one φ. Ordinary PSIS-LOO on the joint draws would let y
reweight φ, which is the feedback that was cut. The weights are smoothed and diagnosed as by
Vehtari, Gelman and Gabry (2017); the nesting is cutbayes's own. Where they fail and there is no
inner mean, the first stage is run again without the value.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from cutbayes.arguments import Array
from cutbayes.compat import Tensor, pareto_smoothed
from cutbayes.cut.precision import mean_error
from cutbayes.modular import checks
from cutbayes.modular.batching import in_chunks
from cutbayes.modular.joint import Joint
from cutbayes.modular.workflow import Modules, on_second

MOST_COPIES = 1000
INNER_DRAWS, INNER_BLOCKS = 100, 5
COPIES_DIAGNOSED = 20
MOST_VALUES = 20_000_000
# An average that rests on fewer draws than this is not given, whatever its weights' tail.
FEWEST_EFFECTIVE = 20
MOST_REFITS = 20
NOT_CONVERGED = "its chains did not converge"


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of one module. `pointwise` is None if it is withheld, for the `reason`."""

    pointwise: Array | None = None
    mcse: float = np.nan
    pareto_k: float = np.nan
    reason: str = ""


def leave_one_out(modules: Modules, is_suspect: bool, eta: float, rows: Array) -> Prediction:
    """For one module's observed variables. `rows` are the first stage's, in their chains."""
    joint = modules.joint
    module = modules.split.suspect if is_suspect else modules.split.trusted
    if not (names := [rv.name for rv in joint.model.observed_RVs if rv.name in module]):
        return Prediction(reason="it has no observed variable")
    values = pt.concatenate([joint.terms[name].ravel() for name in names])
    is_nested = eta < 1 and bool(joint.reads([values]) & set(modules.split.own))
    most = MOST_VALUES // max(joint.width, INNER_DRAWS * rows.shape[-1] * is_nested)
    length = max(20, min(most, MOST_COPIES if is_nested else most) // len(rows))
    rows = rows[:, :: -(-rows.shape[1] // length)]
    flat = rows.reshape(-1, rows.shape[-1])
    (density,) = joint.evaluated([values], flat)
    power = eta if is_suspect else 1
    log_weights, k = _smoothed(-power * density if power else np.zeros_like(density))
    limit = min(0.7, 1 - 1 / np.log10(len(flat)))
    if is_nested and k.max() <= limit:
        second = modules.conditional(flat, INNER_DRAWS)
        if any(check.status == "fail" for check in on_second(second)):
            return Prediction(reason=NOT_CONVERGED)
        density, inner_k = _given_shared(joint, values, second.rows)
        k = np.maximum(k, inner_k)
    unreliable = k > limit
    if unreliable.sum() > (0 if is_nested else MOST_REFITS):
        return Prediction(pareto_k=k.max(), reason="importance sampling is unreliable")
    pointwise, chains = np.empty(len(k)), len(rows)
    pointwise[~unreliable], variance = _averaged(
        density[:, ~unreliable], log_weights[:, ~unreliable], chains
    )
    places = [(name, i) for name in names for i in range(math.prod(joint.term_shapes[name]))]
    for value in np.flatnonzero(unreliable):
        if np.isnan(variance):
            break
        refit = modules.without(*places[value], eta, flat[0])
        if any(c.status == "fail" for c in (checks.convergence(refit, ""), checks.modes(refit))):
            return Prediction(pareto_k=k.max(), reason=NOT_CONVERGED)
        (own,) = joint.evaluated([values[[value]]], np.concatenate(refit.rows))
        (pointwise[value],), more = _averaged(own, np.full_like(own, -np.log(len(own))), chains)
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
    # Weights whose largest are all alike have no tail to fit.
    has_tail = ordered[-1] - ordered[-len(ordered) // 20] > 1e-6
    smoothed, k = log_weights - logsumexp(log_weights, axis=0), np.where(is_finite, -np.inf, np.inf)
    if has_tail.any():
        with np.errstate(all="ignore"):
            fitted, ks = pareto_smoothed(np.ascontiguousarray(log_weights.T[has_tail]))
        smoothed[:, has_tail], k[has_tail] = fitted.T, np.where(np.isnan(ks), np.inf, ks)
    return smoothed, k


def _given_shared(joint: Joint, values: Tensor, rows: Array) -> tuple[Array, Array]:
    """log p(y | rest, φ) by (copy, value), from (copy, draw, column), and each value's Pareto k."""
    parts: list[Array] = []
    centred = []
    stride = -(-len(rows) // COPIES_DIAGNOSED)
    flat, graphs = rows.reshape(-1, rows.shape[-1]), joint.at_row([values])
    for (chunk,) in in_chunks(graphs, joint.density.position, flat, joint.width, None, INNER_DRAWS):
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
