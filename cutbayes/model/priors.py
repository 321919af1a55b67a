"""The scales of the built-in priors."""

from dataclasses import dataclass, fields, replace
from typing import Self

from cutbayes.arguments import flag, number, positive

SCALES = ("baseline", "effect", "covariates", "distortion", "spread", "departure", "noise")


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
        distortions under "commensurate" borrowing.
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
