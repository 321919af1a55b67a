"""External outcomes that differ from the trial's controls by one shift a source, and no more."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.distortion import Distortions, shift_estimates
from cutbayes.frequentist.glm import Glm, strata_design
from cutbayes.study.model import Study
from cutbayes.study.patients import patients_of


@dataclass(frozen=True, eq=False)
class CommonDistortion:
    """The regression of the trial's control arm, plus each source's estimated shift."""

    study: Study
    eta: Array  # (period, patient)
    noise: Array  # (patient,)

    @classmethod
    def of(cls, study: Study) -> Self:
        patients, source = patients_of(study)[0], study.records.source
        controls = replace(patients, weight=1.0 * (study.records.group == 0)[None])
        distortions = Distortions(patients, "by_source")
        shifts = np.r_[0, shift_estimates(distortions.by_source)[0][0]]
        eta = Glm(controls, strata_design(controls)).fit().eta[0] + shifts[source]
        return cls(study, eta, distortions.noise.value[0, source])

    def outcomes(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A fresh (outcome, time) for each of these external patients, of any shape."""
        records = self.study.records
        # The trial's patients go first, since their events set the periods of a survival outcome.
        index = np.r_[np.flatnonzero(records.group < 2), rows.ravel()]
        outcome, time = self.study.outcome_family.glm.redraw(
            self.eta[:, index],
            self.noise[index],
            records.outcome[index],
            records.time[index],
            records.group[index],
            None if records.entry is None else records.entry[index],
            rng.uniform(1e-300, 1, len(index)),
        )
        return outcome[-rows.size :].reshape(rows.shape), time[-rows.size :].reshape(rows.shape)
