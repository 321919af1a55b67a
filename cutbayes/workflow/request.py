"""The validated arguments of `fit`, which a result keeps so that it can be repeated."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from cutbayes.analysts.priors import Priors
from cutbayes.analysts.specification import BORROWING, Options
from cutbayes.arguments import choice, flag, number, resolve_seed
from cutbayes.errors import InputError
from cutbayes.estimators.method import Primary
from cutbayes.estimators.noise import NoiseSd, check_noise_sd
from cutbayes.sampling.settings import Settings
from cutbayes.study.model import Study
from cutbayes.study.validation import require_study
from cutbayes.workflow.preparation import check_censoring, check_distortion, check_primary


@dataclass(frozen=True)
class Request:
    borrowing: str = "pooled"
    weights: str | None = None
    power_prior: float = 1.0
    shrinkage: bool = False
    primary: str | Primary = "stratified"
    priors: Priors = Priors()  # noqa: RUF009
    noise_sd: NoiseSd = "by_source"
    distortion: tuple[float, ...] | None = None
    censoring: str = "model"
    imputations: int = 20
    sampling: Settings = Settings()  # noqa: RUF009
    random_seed: int = 0

    @classmethod
    def checked(cls, study: Study, **arguments: Any) -> Self:
        """From the arguments of `fit`, or the `settings` of a result."""
        require_study(study)
        sampling = Settings(
            **{f.name: arguments.pop(f.name) for f in fields(Settings) if f.name in arguments}
        )
        given = vars(cls()) | arguments
        primary, priors = given["primary"], Priors() if given["priors"] is None else given["priors"]
        if not isinstance(priors, Priors):
            raise InputError(
                "priors must be a cb.Priors, such as Priors(effect=2) or Priors.vague()."
            )
        check_censoring(given["censoring"], given["imputations"], study, given["distortion"])
        request = cls(
            borrowing=choice("borrowing", given["borrowing"], BORROWING),
            weights=given["weights"],
            power_prior=number("power_prior", given["power_prior"], 0, 1),
            shrinkage=flag("shrinkage", given["shrinkage"]),
            primary=check_primary(primary, study),
            priors=priors,
            noise_sd=check_noise_sd(given["noise_sd"], study.outcome_family),
            distortion=check_distortion(given["distortion"], study),
            censoring=given["censoring"],
            imputations=int(given["imputations"]),
            sampling=sampling,
            random_seed=resolve_seed(given["random_seed"]),
        )
        if request.shrinkage and len(study.subgroups) < 2:
            raise InputError("shrinkage=True pools across subgroups, so it needs at least two.")
        _check_sources_vary(study, request)
        return request

    @property
    def options(self) -> Options:
        return Options(self.borrowing, self.shrinkage, self.noise_sd, self.priors)

    def as_settings(self) -> dict[str, Any]:
        settings = asdict(self)
        settings["distortion"] = self.distortion and list(self.distortion)
        return {**settings.pop("sampling"), **settings}


def arguments_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `fit` that `Request.as_settings` recorded."""
    names = {f.name for f in (*fields(Request), *fields(Settings))}
    arguments = {name: value for name, value in settings.items() if name in names}
    if isinstance(arguments["primary"], Mapping):
        arguments["primary"] = Primary(**arguments["primary"])
    return arguments | {"priors": Priors(**arguments["priors"])}


def _check_sources_vary(study: Study, request: Request) -> None:
    if study.outcome_family.noise_name != "noise_sd" or request.noise_sd != "by_source":
        return
    for code, name in enumerate(study.sources, 2):
        outcome = study.records.outcome[study.records.group == code]
        if outcome.min() == outcome.max():
            raise InputError(
                f"The outcome does not vary in {name!r}, so its residual sd would be 0. Check the "
                "column, or use noise_sd='common'."
            )
