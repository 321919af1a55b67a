"""`Scenario`: a data-generating model for a trial and its external controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from cutbayes.arguments import Seed, resolve_seed
from cutbayes.errors import muted
from cutbayes.results.base import Result
from cutbayes.simulation.finished import scenario_arguments
from cutbayes.simulation.generating import Population
from cutbayes.study.model import Study


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """A model from which to simulate studies.

    Sizes, levels, effects and `distortion` take one value per subgroup, or one for all. For several
    sources, `n_external` is a dict by name, and `distortion`, `covariate_shift`, `noise_sd`,
    `dispersion` and `censoring_rate` may be too; the last three may also name "trial".

    Parameters
    ----------
    family : {"continuous", "binary", "count", "survival"}
    n_control, n_treated, n_external
        Patients in each subgroup. With ``n_external=0`` every method is the trial alone.
    effect
        The true effect, on the outcome's scale.
    baseline, distortion
        The trial controls' level, and what external controls add to it, on the link scale. For
        survival the baseline is the log of the mean hazard up to the horizon.
    control_mean, control_median
        In place of `baseline`: the controls' risk, rate, mean, survival at the horizon or
        restricted mean; or their median survival time.
    hazard_ratio
        Survival, in place of `effect`. With covariates, it compares patients who are alike.
    n_subgroups : int, optional
        Needed only if every other argument is one value for all.
    subgroups : list of str, optional
        Labels. The default is "1", "2", and so on.
    covariate_effect : list of float
        Link-scale slopes of independent covariates, standard normal in the trial.
    covariate_shift : float or list
        The covariates' means among external controls.
    fixed_covariates : bool
        Draw covariates once and keep them in all trials. `effect` is then exact for those patients.
    randomization : {"stratified", "simple"}
        Fixed cell counts, or fixed arm sizes with each patient's subgroup drawn at random.
    noise_sd, dispersion
        The residual sd (default 1), or φ in a count's variance m + φm² (default 0).
    exposure : float or (low, high)
        A count's person-time, fixed (default 1) or uniform.
    horizon, estimand
        As in `load_study`.
    censoring_rate : float
        The hazard of dropping out (default 0). Follow-up ends at 1.5 horizons.
    accrual, follow_up : float
        The trial's patients instead enter evenly over `accrual`, and follow-up ends for all of them
        `follow_up` after the last has entered.
    hazard_shape : float or (control, treated)
        Weibull shapes (default 1). Different ones make the hazards cross.

    Examples
    --------
    >>> scenario = Scenario(family="binary", n_control=30, n_treated=30, n_external=[50, 200])
    >>> scenario.draw(1).counts["external"].tolist()
    [50, 200]
    """

    family: str
    n_control: ArrayLike
    n_treated: ArrayLike
    n_external: ArrayLike | Mapping[str, ArrayLike] = 0
    effect: ArrayLike = 0.0
    baseline: ArrayLike = 0.0
    distortion: ArrayLike | Mapping[str, ArrayLike] = 0.0
    n_subgroups: int | None = None
    subgroups: Sequence[str] | None = None
    covariate_effect: ArrayLike = ()
    covariate_shift: ArrayLike | Mapping[str, ArrayLike] = 0.0
    fixed_covariates: bool = False
    randomization: str = "stratified"
    noise_sd: float | Mapping[str, float] | None = None
    dispersion: float | Mapping[str, float] | None = None
    exposure: float | Sequence[float] | None = None
    horizon: float | None = None
    estimand: str | None = None
    censoring_rate: float | Mapping[str, float] | None = None
    hazard_shape: float | Sequence[float] | None = None
    control_mean: ArrayLike | None = None
    control_median: ArrayLike | None = None
    hazard_ratio: ArrayLike | None = None
    accrual: float | None = None
    follow_up: float | None = None

    def __post_init__(self) -> None:
        Population.checked(self)

    @classmethod
    def from_fit(cls, fit: Result, *, factor: str | None = None, **changes: Any) -> Self:
        """A finished trial's mix, control levels, noise, censoring and sources, and its effects.

        The effects are the fit's estimates, which flatter a subgroup chosen for its result. Give
        `effect` or `hazard_ratio` among the `changes`, which replace any argument. Each source has
        one distortion. Covariates are left out, and the noise is what they left unexplained. Of
        several overlapping factors, name the `factor` whose levels become the subgroups: the others
        then count as covariates.
        """
        arguments: dict[str, Any] = scenario_arguments(fit, factor, changes)
        return cls(**arguments)

    def draw(self, random_seed: Seed = None) -> Study:
        """One synthetic study."""
        with muted():
            return Population.checked(self).trials(1, resolve_seed(random_seed), 0).study(0)
