"""The choices of `estimate` beyond the model, and the estimates that they give."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

import numpy as np
from scipy.special import stdtrit

from cutbayes.arguments import MOST_RESAMPLES, Array, choice, whole
from cutbayes.errors import InputError
from cutbayes.harmonization import check_covariance, check_strength
from cutbayes.model.specification import VARYING, Primary, Specification
from cutbayes.study.records import Study

Direction = Literal["bias", "variance", "identity"]
Interval = Literal["sandwich", "bootstrap", "analytic", "cut", "parametric_bootstrap"]
PAPERS_INTERVALS = get_args(Interval)[2:]
Estimator = Callable[[Study], Any]


@dataclass(frozen=True, eq=False)
class Method:
    """Only the paper's estimator, which pools the controls, has a `direction`."""

    direction: Any = None  # a name, or a matrix
    lam: float = math.inf
    fraction: float | None = None
    interval: str = "sandwich"
    estimator: Estimator | None = None
    n_bootstrap: int = 1000
    random_seed: int | None = None

    @property
    def is_bias_directed(self) -> bool:
        return isinstance(self.direction, str) and self.direction == "bias"

    @property
    def is_full(self) -> bool:
        return self.lam == math.inf and self.fraction in (None, 1)

    @property
    def is_resampled(self) -> bool:
        return "bootstrap" in self.interval or self.estimator is not None


def default_borrowing(interval: object, *papers_arguments: object) -> str:
    """Any of the paper's own arguments asks for the paper's route."""
    is_papers = interval in PAPERS_INTERVALS or any(each is not None for each in papers_arguments)
    return "pooled" if is_papers else "adaptive"


def options_of(arguments: Mapping[str, Any], study: Study) -> tuple[Specification, Method]:
    """From a dict of `estimate`'s arguments, as a plan or a simulation holds them."""
    given = {name: value for name, value in arguments.items() if value is not None}
    of_paper = map(given.get, ("direction", "lam", "fraction", "estimator"))
    given.setdefault("borrowing", default_borrowing(given.get("interval"), *of_paper))
    names = [field.name for field in fields(Method) if field.name in given]
    method = Method(**{name: given.pop(name) for name in names})
    return checked_options(Specification(**given), method, study)


def checked_options(
    model: Specification, method: Method, study: Study
) -> tuple[Specification, Method]:
    if model.borrowing in ("commensurate", "robust") or model.noise_sd == VARYING:
        name = "noise_sd" if model.noise_sd == VARYING else "borrowing"
        raise InputError(
            f"{name}={getattr(model, name)!r} is a prior, which only fit has. The default of "
            "estimate already lets a subgroup depart from its source, and the sd vary."
        )
    model = model.checked(study)
    check_strength(method.lam, method.fraction)
    choice("interval", method.interval, get_args(Interval))
    resamples = whole("n_bootstrap", method.n_bootstrap, 50, MOST_RESAMPLES)
    method = replace(method, n_bootstrap=resamples)
    if isinstance(model.primary, Primary) and (method.interval != "cut" or not model.is_papers):
        raise InputError(
            "With a Primary, use fit, or pass interval='cut' for the paper's estimator. The other "
            "intervals need the covariance of the protocol's estimate with the subgroup "
            "estimates, which is unknown."
        )
    if model.shrinkage and (model.is_papers or method.is_resampled):
        raise InputError(
            "shrinkage= needs the default estimator and interval. The paper's have no prior, and a "
            "bootstrap would leave out the prior's uncertainty."
        )
    if study.records.cluster is not None and method.is_resampled:
        raise InputError(
            "The bootstraps resample single patients, and this study has clusters. Use the default "
            "interval, which allows for them."
        )
    if study.published and study.covariates and method.is_resampled:
        raise InputError(
            "The bootstraps and estimator= need each patient's covariates, and a published "
            "table has none. Use the default estimator and interval, or no covariates."
        )
    if model.is_papers:
        return model, _papers(method, model, study)
    of_paper = {
        "direction": method.direction is not None,
        "lam": method.lam < math.inf,
        "estimator": method.estimator is not None,
        "interval": method.interval in PAPERS_INTERVALS,
    }
    if stray := [name for name, is_given in of_paper.items() if is_given]:
        raise InputError(
            f"That {stray[0]}= belongs to the paper's estimator, which pools the controls. Leave "
            f"out either it or borrowing={model.borrowing!r}."
        )
    return model, method


def _papers(method: Method, model: Specification, study: Study) -> Method:
    direction = "bias" if method.direction is None else method.direction
    if isinstance(direction, str):
        choice("direction", direction, get_args(Direction))
        if direction == "bias" and not study.sources:  # there is no bias to direct it
            direction = "variance"
    else:
        direction = check_covariance("direction", direction, len(study.subgroups), study.subgroups)
        if direction.ndim != 2:
            raise InputError("direction must be one matrix, not a batch of them.")
    if method.estimator is None:
        return replace(method, direction=direction)
    if not study.sources:
        raise InputError("estimator= corrects for external controls, and this study has none.")
    if not callable(method.estimator):
        raise InputError("estimator must be a function from a Study to one effect per subgroup.")
    is_flexible = model.slopes == "by_source" or model.shift_over_time
    if model.weights or model.distortion or model.censoring != "model" or is_flexible:
        raise InputError(
            "weights=, distortion=, censoring=, slopes= and shift_over_time= configure the "
            "built-in estimator. With estimator=, apply them inside your function."
        )
    choice("With estimator=, interval", method.interval, ("sandwich", "bootstrap", "cut"))
    interval = "bootstrap" if method.interval == "sandwich" else method.interval
    return replace(method, direction=direction, interval=interval)


@dataclass(frozen=True, eq=False)
class Estimates:
    """(study, effect): each row's and then the overall one, for each pair of arms in turn."""

    estimate: Array
    se: Array
    degrees: Array | float = np.inf
    replicates: Array | None = None  # (replicate, study, effect)
    cov: Array | None = None  # of one study's effects

    def half_width(self, ci_prob: float) -> Array:
        """A t interval's, or half the distance between the bootstrap's quantiles."""
        if self.replicates is None:
            return stdtrit(self.degrees, (1 + ci_prob) / 2) * self.se
        # The (R + 1)p rule: NumPy's default lies too far inside when replicates are few.
        tails = [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
        lower, upper = np.nanquantile(self.replicates, tails, axis=0, method="weibull")
        return (upper - lower) / 2
