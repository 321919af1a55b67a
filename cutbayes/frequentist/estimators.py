"""The estimators of a batch of studies. `estimators_of` chooses the default's or the paper's."""

from dataclasses import dataclass, replace
from functools import cached_property

from cutbayes.arguments import Array
from cutbayes.frequentist.conditioned import Conditioned
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.frequentist.papers import PapersEstimators
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast

ANALYSES: tuple[str, ...] = ("harmonized", "pooled", "weighted", "trial_only")
UNSHRUNK = "unshrunk"  # which a result with shrinkage has too


@dataclass(frozen=True, eq=False)
class DefaultEstimators:
    design: Design

    def point(self, name: str, method: Method, contrast: Contrast) -> Array:
        """One analysis's effects, (study, effect), laid out as in `Estimates`."""
        if estimator := self._conditioned(name, method):
            return estimator.point(contrast)
        return self._pooling.point(name, method, contrast)

    def estimates(self, name: str, method: Method, contrast: Contrast) -> Estimates:
        """The same, with standard errors from each patient's influence."""
        if estimator := self._conditioned(name, method):
            return estimator.estimates(contrast)
        return self._pooling.estimates(name, method, contrast)

    def _conditioned(self, name: str, method: Method) -> Conditioned | None:
        """None for the analyses that take the external controls for the trial's."""
        if name not in ("harmonized", UNSHRUNK):
            return self._alone if name == "trial_only" or not self._unshrunk.borrows else None
        estimator = self._unshrunk if name == UNSHRUNK else self._harmonized
        if method.fraction is None:
            return estimator
        return replace(estimator, fraction=method.fraction)

    @cached_property
    def _unshrunk(self) -> Conditioned:
        return Conditioned(self.design, self.design.primary_fit, self.design.patients.n_sources > 0)

    @cached_property
    def _harmonized(self) -> Conditioned:
        if self.design.model.shrinkage:
            return replace(self._unshrunk, shrinks=True)
        return self._unshrunk

    @cached_property
    def _alone(self) -> Conditioned:
        return Conditioned(self.design, self.design.stratified_fit, borrows=False)

    @cached_property
    def _pooling(self) -> PapersEstimators:
        return PapersEstimators(self.design)


Estimators = DefaultEstimators | PapersEstimators


def estimators_of(design: Design) -> Estimators:
    return PapersEstimators(design) if design.model.is_papers else DefaultEstimators(design)
