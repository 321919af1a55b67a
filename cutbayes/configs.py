"""The arguments behind each kind of result. Each default stands here, once."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from cutbayes.arguments import choice, flag, number, resolve_seed, whole
from cutbayes.errors import InputError
from cutbayes.frequentist.custom import Estimator
from cutbayes.frequentist.flexibility import SLOPES
from cutbayes.frequentist.imputation import imputation_horizon
from cutbayes.frequentist.method import (
    PRIMARIES,
    Method,
    Primary,
    check_method,
    check_protocol_result,
)
from cutbayes.frequentist.noise import VARYING, NoiseSd, check_noise_sd
from cutbayes.frequentist.regressions import Regressions
from cutbayes.frequentist.weights import weight_rule
from cutbayes.labels import by_subgroup
from cutbayes.model.borrowing import BORROWING, POOLED, Borrowing, SharedShift
from cutbayes.model.priors import HORSESHOE, Priors
from cutbayes.sampling.settings import Settings
from cutbayes.study.model import Study
from cutbayes.study.validation import require_study

# On a log scale, an offset past this is a mistake of units.
LARGEST_LOG_OFFSET = 20.0
MOST_IMPUTATIONS = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Config:
    kind: ClassVar[str]  # the function that takes these arguments

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """From a function's arguments, or from `settings`. Other names are passed over."""
        given = {
            field.name: arguments[field.name] for field in fields(cls) if field.name in arguments
        }
        return cls(**given)

    @property
    def settings(self) -> dict[str, Any]:
        """As plain data."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}


def _plain(value: object) -> object:
    if isinstance(value, Priors | Primary):
        return asdict(value)
    if isinstance(value, np.ndarray | np.generic | tuple):
        return np.asarray(value).tolist()
    return getattr(value, "__name__", "a callable") if callable(value) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyConfig(Config):
    """What `fit` and `estimate` share. `checked` validates it for a study."""

    weights: str | None = None
    primary: str | Primary = Method.primary
    noise_sd: NoiseSd = Method.noise_sd
    distortion: tuple[float, ...] | None = None
    slopes: str = SLOPES[0]
    shift_over_time: bool = False
    censoring: str = "model"
    imputations: int = 20
    random_seed: int = 0

    def checked(self, study: Study) -> Self:
        self._check_primary(require_study(study))
        of_external = ("weights", "distortion", "slopes", "shift_over_time", "power_prior")
        if not study.sources and (given := self._changed(*of_external)):
            raise InputError(f"{given[0]}= concerns external controls, and this study has none.")
        if study.published and study.covariates and self.noise_sd not in (VARYING, "by_source"):
            raise InputError(
                "A published sd includes what the covariates explain, so it cannot share the "
                "trial's residual sd. Leave noise_sd= out."
            )
        if choice("censoring", self.censoring, ("model", "impute")) == "impute":
            imputation_horizon(study)
            if self.distortion is not None:
                raise InputError(
                    "distortion= is on the log-hazard scale, which censoring='impute' does not "
                    "have. Use censoring='model' for what-if analyses."
                )
        if flag("shift_over_time", self.shift_over_time) and (
            study.outcome_family.periods == 1 or self.censoring == "impute"
        ):
            raise InputError(
                "shift_over_time=True gives a source a shift in each period of follow-up, so it "
                "needs family='survival' with censoring='model'."
            )
        return replace(
            self,
            slopes=choice("slopes", self.slopes, SLOPES),
            shift_over_time=bool(self.shift_over_time),
            noise_sd=check_noise_sd(self.noise_sd, study.outcome_family, type(self).noise_sd),
            distortion=None if self.distortion is None else self._distortion(study),
            imputations=whole("imputations", self.imputations, 2, MOST_IMPUTATIONS),
            random_seed=resolve_seed(self.random_seed),
        )

    def regressions(self, study: Study) -> Regressions:
        noise_sd = Method.noise_sd if self.noise_sd == VARYING else self.noise_sd
        return Regressions(
            study, self.weights, self.distortion, noise_sd, self.slopes, self.shift_over_time
        )

    def _changed(self, *names: str) -> list[str]:
        """Those that are not at their defaults."""
        own = (name for name in names if hasattr(self, name))
        return [n for n in own if not np.array_equal(getattr(self, n), getattr(type(self), n))]

    def _check_primary(self, study: Study) -> None:
        if isinstance(self.primary, Primary):
            check_protocol_result(self.primary, study.outcome_family)
        else:
            choice("primary", self.primary, PRIMARIES)
        if study.target_prevalence is not None and self.primary != "stratified":
            raise InputError(
                "This study has its own prevalence=, so it needs primary='stratified'. Any other "
                "primary analysis estimates the effect for the trial's mix of subgroups instead."
            )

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


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimateConfig(StudyConfig, Method):
    kind = "estimate"

    estimator: Estimator | None = None

    def checked(self, study: Study) -> Self:
        config = super().checked(study)
        if not study.sources and self.estimator is not None:
            raise InputError("estimator= corrects for external controls, and this study has none.")
        if not study.sources and self.is_bias_directed:  # there is no bias to direct it
            config = replace(config, direction="variance")
        if self.estimator is not None:
            config = replace(config, interval=self._interval_for_estimator())
        is_resampled = self.estimator or "bootstrap" in str(self.interval)
        if study.published and study.covariates and is_resampled:
            raise InputError(
                "The bootstraps and estimator= need each patient's covariates, and a published "
                "table has none. Use the default estimator and interval, or no covariates."
            )
        return check_method(config, study.outcome_family, study.subgroups)

    def _interval_for_estimator(self) -> str:
        if not callable(self.estimator):
            raise InputError(
                "estimator must be a function from a Study to one effect per subgroup."
            )
        if self._changed("weights", "distortion", "censoring", "slopes", "shift_over_time"):
            raise InputError(
                "weights=, distortion=, censoring=, slopes= and shift_over_time= configure the "
                "built-in estimator. With estimator=, apply them inside your function."
            )
        choice("With estimator=, interval", self.interval, ("sandwich", "bootstrap", "cut"))
        return "bootstrap" if self.interval == "sandwich" else self.interval

    @property
    def is_random(self) -> bool:
        return "bootstrap" in self.interval or self.censoring != "model" or bool(self.estimator)

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | ({} if self.is_random else {"random_seed": None})


@dataclass(frozen=True, eq=False, kw_only=True)
class CutConfig(Config):
    """What every cut has."""

    borrowing: str = POOLED.name

    @property
    def borrowing_method(self) -> Borrowing:
        return BORROWING[choice("borrowing", self.borrowing, BORROWING)]


@dataclass(frozen=True, eq=False, kw_only=True)
class FitConfig(StudyConfig, CutConfig, Settings):
    kind = "fit"

    noise_sd: NoiseSd = VARYING
    power_prior: float = 1.0
    shrinkage: bool | str = False
    priors: Priors = Priors()  # noqa: RUF009
    # Of a user's column of weights, which the study's own fingerprints do not cover.
    weights_fingerprint: str | None = None

    def checked(self, study: Study) -> Self:
        priors = Priors() if self.priors is None else self.priors
        if not isinstance(priors, Priors):
            raise InputError(
                "priors must be a cb.Priors, such as Priors(effect=2) or Priors.vague()."
            )
        horseshoe = isinstance(self.shrinkage, str) and choice(
            "shrinkage", self.shrinkage, [HORSESHOE]
        )
        config = replace(
            super().checked(study),
            borrowing=self._borrowing_for(study),
            target_accept=max(self.target_accept, 0.9 * bool(horseshoe)),
            power_prior=number("power_prior", self.power_prior, 0, 1),
            shrinkage=horseshoe or flag("shrinkage", self.shrinkage),
            priors=priors,
            weights_fingerprint=weights_fingerprint(study, self.weights),
        )
        if config.shrinkage and len(study.subgroups) < 2:
            raise InputError("shrinkage=True pools across subgroups, so it needs at least two.")
        if study.outcome_family.linear and config.noise_sd in (VARYING, "by_source"):
            _require_spread_in_sources(study)
        return config

    def _borrowing_for(self, study: Study) -> str:
        default = SharedShift.name if study.as_factors else POOLED.name
        method = BORROWING[choice("borrowing", self.borrowing or default, BORROWING)]
        if study.sources and study.records.factors and not method.assumes_common_distortion:
            raise InputError(
                f"borrowing={method.name!r} lets each subgroup depart from a source's shift, and "
                "overlapping factors put a patient in several. Use it with the one factor in doubt."
            )
        return method.name if study.sources else POOLED.name

    def knows_arms(self, sources: Sequence[str]) -> bool:
        """A pooled cut fixes only the difference, and leaves a source's bias in both arms."""
        return self.borrowing_method.shifts_sources or not sources or self.power_prior == 0

    def subgroup_noise(self, sources: Sequence[str]) -> NoiseSd:
        """A pooled cut removes a source's bias in proportion to each subgroup's variance. With a
        learned sd for each, one subgroup could take all of that correction.
        """
        is_held = self.noise_sd == VARYING and not self.knows_arms(sources)
        return "by_source" if is_held else self.noise_sd


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawsConfig(CutConfig):
    kind = "cut_draws"

    overall_var: str = "theta"
    effects_var: str = "theta"


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelsConfig(DrawsConfig, Settings):
    kind = "cut_models"

    random_seed: int = 0


def weights_fingerprint(study: Study, weights: str | None) -> str | None:
    rule = weight_rule(study, weights)
    is_column = isinstance(rule, np.ndarray)
    return hashlib.sha256(np.asarray(rule, "<f8").tobytes()).hexdigest() if is_column else None


def _require_spread_in_sources(study: Study) -> None:
    for code, name in enumerate(study.sources, 2):
        if np.ptp(study.records.outcome[study.records.group == code]) == 0:
            raise InputError(
                f"The outcome does not vary in {name!r}, so its residual sd would be 0. Check the "
                "column, or use noise_sd='common'."
            )
