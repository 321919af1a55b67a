"""Ordered levels."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional import means
from cutbayes.conventional.effect import Effect, Sample


def effects(sample: Sample, scores: Array) -> dict[str, Effect]:
    scored = sample._replace(
        outcome=scores[sample.outcome.astype(int)], covariates=np.zeros((len(sample.outcome), 0))
    )
    return {"difference": means.effects(scored)["difference"]}
