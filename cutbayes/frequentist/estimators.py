"""Which estimator gives each analysis of a batch of studies: the default's, or the paper's."""

from cutbayes.arguments import Array
from cutbayes.frequentist import papers
from cutbayes.frequentist.conditioned import Conditioned
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast

ANALYSES: tuple[str, ...] = ("harmonized", "pooled", "weighted", "trial_only")


def conditioned(design: Design, name: str, method: Method) -> Conditioned | None:
    """None if the analysis is one of the paper's."""
    if not design.model.shifts_sources:
        return None
    has_sources = design.patients.n_sources > 0
    if name == "harmonized":
        fraction = 1.0 if method.fraction is None else method.fraction
        estimator = Conditioned(design, design.primary_fit, has_sources, fraction)
    elif name == "trial_only" or not has_sources:
        estimator = Conditioned(design, design.stratified_fit, borrows=False)
    else:
        return None
    return design.once(
        (estimator.overall, estimator.borrows, estimator.fraction), lambda: estimator
    )


def point(design: Design, name: str, method: Method, contrast: Contrast) -> Array:
    """One analysis's effects, (study, effect), laid out as in `Estimates`."""
    if estimator := conditioned(design, name, method):
        return estimator.point(contrast)
    return papers.point(design, name, method, contrast)


def linearized(design: Design, name: str, method: Method, contrast: Contrast) -> Estimates:
    """One analysis, with standard errors from each patient's influence."""
    if estimator := conditioned(design, name, method):
        return estimator.estimates(contrast)
    return papers.estimates(design, name, method, contrast)
