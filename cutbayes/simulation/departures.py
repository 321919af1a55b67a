"""External outcomes that differ from the trial's controls by one shift a source, and no more."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.base import Observed
from cutbayes.model.design import Design
from cutbayes.model.specification import Specification
from cutbayes.study.model import Study


@dataclass(frozen=True, eq=False)
class CommonDistortion:
    """The regression of the trial's control arm, plus each source's estimated shift."""

    study: Study
    eta: Array  # (period, patient)
    noise: Array  # (patient,)

    @classmethod
    def of(cls, study: Study) -> Self:
        design, source = Design.of(study, Specification(borrowing="pooled")), study.records.source
        controls = replace(design.patients, weight=1.0 * (study.groups == 0)[None])
        distortions = design.distortions
        shifts = np.r_[0, distortions.shifts[0, 0]]
        eta = design.pooling(controls).fit().fit.eta[0] + shifts[source]
        return cls(study, eta, distortions.noise.value[0, source])

    def outcomes(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A fresh (outcome, time) for each of these external patients, of any shape."""
        records = self.study.records
        # The trial's patients go first, since their events set the periods of a survival outcome.
        index = np.r_[np.flatnonzero(records.source == 0), rows.ravel()]
        chosen = records.take(index)
        observed = Observed(chosen.outcome, chosen.time, chosen.source, chosen.entry)
        uniform = rng.uniform(1e-300, 1, len(index))
        outcome, time = self.study.outcome_family.redraw(
            self.eta[:, index], self.noise[index], observed, uniform
        )
        return outcome[-rows.size :].reshape(rows.shape), time[-rows.size :].reshape(rows.shape)
