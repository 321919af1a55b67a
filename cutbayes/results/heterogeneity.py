"""Do the levels of a factor share one effect?"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from cutbayes.arguments import Array


def heterogeneity(
    factors: Mapping[str, Sequence[str]],
    prevalence: pd.Series,
    effects: Array,
    cov: Array,
    degrees: Array,
) -> pd.DataFrame:
    rows = {}
    for name, labels in factors.items():
        own = prevalence.index.get_indexer(labels)
        shares, values = prevalence.to_numpy()[own], effects[own]
        sd = np.sqrt(shares @ (values - shares @ values) ** 2)
        rows[name] = _wald(values, cov[np.ix_(own, own)], degrees[own]), sd
    return pd.DataFrame(rows.values(), pd.Index(rows, name="factor"), ["p_value", "sd"])


def _wald(effects: Array, cov: Array, degrees: Array) -> float:
    """With estimated variances, the F approximation of Welch (1951), Biometrika 38, 330–336."""
    size = len(effects)
    if size == 1 or not np.isfinite(cov).all():
        return np.nan
    contrasts = np.diff(np.eye(size), axis=0)
    gaps = contrasts @ effects
    statistic = gaps @ np.linalg.pinv(contrasts @ cov @ contrasts.T, hermitian=True) @ gaps
    precision = 1 / np.maximum(np.diag(cov), 1e-300)
    doubt = ((1 - precision / precision.sum()) ** 2 / degrees).sum() / (size**2 - 1)
    if doubt < 1e-9:
        return float(chdtrc(size - 1, statistic))
    ratio = statistic / (size - 1) / (1 + 2 * (size - 2) * doubt)
    return float(fdtrc(size - 1, 1 / (3 * doubt), ratio))
