"""The choices of the model and its priors, shared by `fit`, `estimate` and the simulator."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, Self, TypeVar, get_args

import numpy as np

from cutbayes.arguments import choice, flag, number, positive, whole
from cutbayes.errors import InputError
from cutbayes.families import Family, Survival
from cutbayes.labels import by_subgroup
from cutbayes.study.records import Study
from cutbayes.study.validation import require_study

Options = TypeVar("Options", bound=Any)
SCALES = ("baseline", "effect", "covariates", "distortion", "spread", "departure", "noise")
Borrowing = Literal["adaptive", "shared_shift", "pooled", "commensurate", "robust"]
Slopes = Literal["by_source", "common"]
Censoring = Literal["model", "impute"]
NoiseSd = str | float
PRIMARIES = ("stratified", "adjusted", "unadjusted")
VARYING = "varying"
HORSESHOE = "horseshoe"
# On a log scale, an offset past this is a mistake of units.
LARGEST_LOG_OFFSET = 20.0
MOST_IMPUTATIONS = 1000


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Scales of the priors, on the link scale.

    The unit is the trial's outcome sd for a continuous outcome, and 1 otherwise. Baselines are
    centred on the trial's mean and the rest on 0. External data never affect a prior.

    Parameters
    ----------
    baseline, effect : float
        The sd of each subgroup's control level and treatment effect.
    covariates : float
        The sd of a coefficient, per trial sd of a numeric covariate or per category.
    distortion : float
        The sd of a source's shift, unless it is pooled.
    spread : float
        The half-normal scale of a learned spread: of the effects under `shrinkage`, and of the
        distortions under "commensurate" borrowing. The horseshoe's scales are multiples of it.
    departure : float
        Under "robust" borrowing, the usual sd of a subgroup's departure from its source's shift, if
        it has one. The presets leave it at 1, since a vague departure is never found.
    noise : float
        The sd of the logarithm of a residual sd, or of a count's overdispersion. Below the default
        it also narrows how far that varies between arms and subgroups.
    correlation : float
        The prior correlation between subgroups' baselines, and between their effects. It keeps the
        prior wide on what they share, so that many small subgroups do not pull the overall effect
        toward 0. With the defaults, a subgroup departs from the shared part with sd 2.5. At 0, as
        in the presets, the posterior is the textbook one, with no correction for a small trial.
    raw_units : bool
        Ignore the trial's mean and sd: every prior is centred on 0, in the data's own units.

    Examples
    --------
    >>> Priors(effect=1.0).scaled(2).effect
    2.0
    """

    baseline: float = 8.0
    effect: float = 8.0
    covariates: float = 2.5
    distortion: float = 8.0
    spread: float = 0.5
    departure: float = 1.0
    noise: float = 1.5
    correlation: float = 0.9
    raw_units: bool = False

    def __post_init__(self) -> None:
        for name in SCALES:
            object.__setattr__(self, name, positive(f"Priors' {name}", getattr(self, name)))
        correlation = number("Priors' correlation", self.correlation, 0, 0.999)
        object.__setattr__(self, "correlation", correlation)
        object.__setattr__(self, "raw_units", flag("raw_units", self.raw_units))

    @classmethod
    def vague(cls) -> Self:
        """Independent and nearly flat on the trial's scale."""
        return cls(
            baseline=30, effect=30, covariates=30, distortion=30, spread=2, noise=5, correlation=0
        )

    @classmethod
    def paper(cls) -> Self:
        """The paper's independent normal priors, with variance 1e4 in raw units."""
        scales = dict.fromkeys(SCALES, 100.0) | {"spread": 2.0, "departure": cls.departure}
        return cls(**scales, correlation=0, raw_units=True)

    def scaled(self, factor: float) -> Self:
        """Every scale multiplied by `factor`."""
        changes = {f.name: factor * getattr(self, f.name) for f in fields(self) if f.name in SCALES}
        return replace(self, **changes)


NAMED_PRIORS = {"default": Priors(), "vague": Priors.vague(), "paper": Priors.paper()}


@dataclass(frozen=True)
class Primary:
    """The protocol's own estimate of the overall effect, treated minus control.

    Parameters
    ----------
    estimate, se : float
    estimand : str
        What was estimated. It must be the study's `estimand`: "mean_difference", "risk_difference",
        "rate_difference", "survival_difference", "rmst_difference" or "incidence_difference".
    """

    estimate: float
    se: float
    estimand: str

    def __init__(self, estimate: float, se: float, *, estimand: str) -> None:
        object.__setattr__(self, "estimate", number("Primary's estimate", estimate))
        object.__setattr__(self, "se", positive("Primary's se", se))
        object.__setattr__(self, "estimand", str(estimand))


def has_one_difference(study: Study) -> bool:
    """In each row, as the paper's formulas need."""
    return len(study.arms) == 2 and study.outcome_family.causes == 1


def from_settings(kind: type[Options], settings: Mapping[str, Any]) -> Options:
    """The fields of a dataclass that a result's `settings` hold."""
    names = [field.name for field in fields(kind) if settings.get(field.name) is not None]
    return kind(**{name: settings[name] for name in names})


def as_settings(*options: Any) -> dict[str, Any]:
    """The fields of dataclasses, as plain data."""

    def plain(value: object) -> object:
        if isinstance(value, Priors | Primary):
            return asdict(value)
        if isinstance(value, np.ndarray | np.generic | tuple):
            return np.asarray(value).tolist()
        return getattr(value, "__name__", "a callable") if callable(value) else value

    return {f.name: plain(getattr(each, f.name)) for each in options for f in fields(each)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """`checked` validates it for a study, and settles what depends on the study."""

    borrowing: str = "adaptive"
    slopes: str | None = None
    shift_over_time: bool | None = None
    weights: str | None = None
    distortion: Any = None  # by subgroup in any form, and after `checked` a tuple
    primary: str | Primary = "stratified"
    noise_sd: NoiseSd = "by_source"
    censoring: str = "model"
    imputations: int = 20
    # Only `fit` has these.
    power_prior: float = 1.0
    shrinkage: bool | str = False
    priors: Priors = Priors()

    @property
    def is_papers(self) -> bool:
        """The paper's route pools the controls, and keeps the paper's plain regression."""
        return self.borrowing == "pooled"

    @property
    def lets_rows_depart(self) -> bool:
        return self.borrowing not in ("pooled", "shared_shift")

    @property
    def gives_way(self) -> bool:
        """Whether a row's external controls lose their influence as they move away."""
        return self.borrowing in ("adaptive", "robust")

    @property
    def is_corrected(self) -> bool:
        """Whether a fit allows for a wrong likelihood. The presets' posterior is the textbook's."""
        return not self.is_papers and self.priors.correlation > 0

    def cuts_each_arm(self, has_sources: bool) -> bool:
        """A pooled cut fixes only the difference, and leaves a source's bias in both arms."""
        return not self.is_papers or not has_sources or self.power_prior == 0

    def checked(self, study: Study) -> Self:
        family = require_study(study).outcome_family
        choice("borrowing", self.borrowing, get_args(Borrowing))
        self._check_primary(study)
        self._check_sources(study)
        has_periods = family.has_periods and self._censoring(study) == "model"
        flexible = not self.is_papers and bool(study.sources)
        over_time = flexible and has_periods
        if self.shift_over_time is not None:
            over_time = flag("shift_over_time", self.shift_over_time)
        if over_time and not has_periods:
            raise InputError(
                "shift_over_time=True gives a source a shift in each period of follow-up, so it "
                "needs family='survival' with censoring='model', or 'ordinal'."
            )
        if not isinstance(self.priors, Priors):
            raise InputError(
                "priors must be a cb.Priors, such as Priors(effect=2) or Priors.vague()."
            )
        if isinstance(self.shrinkage, str):
            shrinkage: bool | str = choice("shrinkage", self.shrinkage, [HORSESHOE])
        else:
            shrinkage = flag("shrinkage", self.shrinkage)
        if shrinkage and len(study.subgroups) < 2:
            raise InputError("shrinkage=True pools across subgroups, so it needs at least two.")
        slopes = self.slopes or ("by_source" if flexible else "common")
        return replace(
            self,
            slopes=choice("slopes", slopes, get_args(Slopes)),
            shift_over_time=over_time,
            distortion=None if self.distortion is None else self._distortion(study),
            noise_sd=self._noise_sd(study),
            censoring=self._censoring(study),
            imputations=whole("imputations", self.imputations, 2, MOST_IMPUTATIONS),
            power_prior=number("power_prior", self.power_prior, 0, 1),
            shrinkage=shrinkage,
        )

    def _check_primary(self, study: Study) -> None:
        if isinstance(self.primary, Primary):
            _check_protocol_result(self.primary, study.outcome_family, len(study.arms))
        else:
            choice("primary", self.primary, PRIMARIES)
        if study.target_prevalence is not None and self.primary != "stratified":
            raise InputError(
                "This study has its own prevalence=, so it needs primary='stratified'. Any other "
                "primary analysis estimates the effect for the trial's mix of subgroups instead."
            )

    def _check_sources(self, study: Study) -> None:
        given = {
            "weights": self.weights is not None,
            "distortion": self.distortion is not None,
            "slopes": self.slopes == "by_source",
            "shift_over_time": self.shift_over_time,
            "power_prior": self.power_prior != 1,
        }
        for name in (name for name, is_given in given.items() if is_given and not study.sources):
            raise InputError(f"{name}= concerns external controls, and this study has none.")
        if self.is_papers and not has_one_difference(study):
            raise InputError(
                "The paper's method, which pools the controls, is for one difference between two "
                "arms, with no competing event. Leave out borrowing='pooled', and direction=, "
                "lam=, fraction=, estimator= and the paper's intervals."
            )
        if self.is_papers and study.records.cluster is not None:
            raise InputError(
                "The paper's method takes patients to be independent, and this study has clusters. "
                "Leave out borrowing='pooled' and the paper's other arguments."
            )
        is_learned = self.borrowing in ("commensurate", "robust")
        if is_learned and study.sources and study.records.overlapping:
            raise InputError(
                f"borrowing={self.borrowing!r} needs subgroups that do not overlap. Use it with "
                "the one factor in doubt, or use the default, which lets any row depart."
            )

    def _censoring(self, study: Study) -> str:
        if choice("censoring", self.censoring, get_args(Censoring)) == "model":
            return "model"
        family, records = study.outcome_family, study.records
        if not isinstance(family, Survival) or family.effect_name != "survival_difference":
            raise InputError(
                "censoring='impute' makes a yes-or-no outcome at the horizon, so it needs "
                "family='survival' with estimand='survival', and no competing event."
            )
        if records.entry is not None:
            raise InputError(
                "censoring='impute' makes a yes-or-no outcome from time 0, and patients who enter "
                "late were selected for surviving. With entry=, use censoring='model'."
            )
        if self.distortion is not None:
            raise InputError(
                "distortion= is on the log-hazard scale, which censoring='impute' does not "
                "have. Use censoring='model' for what-if analyses."
            )
        for code, name in enumerate(study.sources, 1):
            if (last := records.time[records.source == code].max()) < family.horizon:
                raise InputError(
                    f"Follow-up in {name!r} ends at {last:g}, before the horizon, so survival to "
                    "it cannot be imputed. Use censoring='model', or an earlier horizon."
                )
        return "impute"

    def _noise_sd(self, study: Study) -> NoiseSd:
        if isinstance(self.noise_sd, str):
            if choice("noise_sd", self.noise_sd, (VARYING, "by_source", "common")) != "common":
                return self.noise_sd
            noise_sd: NoiseSd = "common"
        else:
            noise_sd = positive("noise_sd", self.noise_sd)
        if not study.outcome_family.linear:
            raise InputError(
                f"noise_sd applies to continuous outcomes, not to {study.family} ones."
            )
        if study.published and study.covariates:
            raise InputError(
                "A published sd includes what the covariates explain, so it cannot share the "
                "trial's residual sd. Leave noise_sd= out."
            )
        return noise_sd

    def _distortion(self, study: Study) -> tuple[float, ...]:
        values = by_subgroup("distortion", self.distortion, study.subgroups, fill=0.0)
        if isinstance(self.distortion, Real):  # every patient is in one row of each factor
            values /= len(study.factors)
        family = study.outcome_family
        if not family.linear and np.abs(values).max() > LARGEST_LOG_OFFSET:
            raise InputError(
                f"distortion is on the {family.link_scale} scale, where {np.abs(values).max():g} "
                "is absurd."
            )
        return tuple(values.tolist())


def _check_protocol_result(primary: Primary, family: Family, n_arms: int) -> None:
    words = set(primary.estimand.lower().replace("_", " ").replace("-", " ").split())
    words -= {"difference", "in", "of", "probability", "cumulative"}
    if {word.removesuffix("s") for word in words} - {family.effect_name.split("_")[0]}:
        raise InputError(
            f"Primary has estimand={primary.estimand!r}, but this study's estimand is "
            f"{family.effect_name!r}. Ratios, such as a hazard ratio or an odds ratio, do not "
            "average over subgroups and cannot be used. Give the difference, or use "
            "primary='stratified'."
        )
    if max(abs(primary.estimate), primary.se) > family.largest_effect:
        raise InputError(
            f"Primary({primary.estimate:g}, {primary.se:g}) is impossible for a "
            f"{family.effect_label}, which is at most {family.largest_effect:g} in size. "
            "Percentages must be divided by 100."
        )
    if n_arms > 2:
        raise InputError(
            "A Primary is one difference between two arms, and this study has more. Load the two "
            "that it compares, with treated=."
        )
