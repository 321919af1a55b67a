"""`Scenario`, a model for a trial and its external controls, and the trials drawn from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cutbayes import arguments as check
from cutbayes.arguments import Array, Seed, child_seed, resolve_seed
from cutbayes.errors import InputError, listing, muted
from cutbayes.families import Survival
from cutbayes.io.table import check_rows
from cutbayes.labels import by_subgroup, distinct_labels, label_of
from cutbayes.results.base import Result
from cutbayes.simulation.finished_trial import scenario_arguments
from cutbayes.simulation.trials import (
    Censoring,
    Trials,
    fine_grid,
    population_mean,
    solve_link,
)
from cutbayes.study.records import MAX_SUBGROUPS, TRIAL, Covariate, Records, Study
from cutbayes.study.roles import make_family
from cutbayes.study.validation import source_names

_SIZES = ("n_control", "n_treated", "n_external")
_CONTROL_LEVELS = ("baseline", "control_mean", "control_median")
_PER_SUBGROUP = (*_SIZES, *_CONTROL_LEVELS, "effect", "hazard_ratio", "distortion", "subgroups")
_FOLLOW_UP = ("censoring_rate", "accrual", "follow_up")
_OF_SURVIVAL = (*_FOLLOW_UP, "hazard_shape", "control_median", "hazard_ratio")


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """A model from which to simulate studies, of two arms and with no competing event.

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
    higher_is_better : bool, optional
        As in `load_study`. It sets the default direction of a `Rule`.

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
    higher_is_better: bool | None = None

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
        return cls(**scenario_arguments(fit, factor, changes))

    def draw(self, random_seed: Seed = None) -> Study:
        """One synthetic study."""
        with muted():
            return Population.checked(self).trials(1, resolve_seed(random_seed), 0).study(0)


@dataclass(frozen=True, eq=False)
class Population:
    """A checked `Scenario`, as arrays."""

    template: Study
    counts: Array  # (group, subgroup)
    baseline: Array
    effect: Array
    log_ratio: Array | None  # the log hazard ratio, if that defines the effect
    distortion: Array  # (source, subgroup)
    slopes: Array
    shifts: Array  # (source, term), trial first
    noise: Array  # (source,), trial first
    shapes: Array  # control, treated
    exposure: Array  # low, high
    censoring: tuple[Censoring, ...]  # survival: by source, trial first
    simple: bool
    fixed_covariates: bool

    @classmethod
    def checked(cls, scenario: Scenario) -> Self:
        template = _template(scenario)
        family, sources = template.outcome_family, template.sources
        takes = {family.noise_name, family.time_argument}
        takes |= set(_OF_SURVIVAL) if isinstance(family, Survival) else set()
        for name in ("noise_sd", "dispersion", "exposure", *_OF_SURVIVAL):
            if getattr(scenario, name) is not None and name not in takes:
                raise InputError(f"{name}= does not apply to family={family.name!r}.")

        def rows(name: str, parts: Sequence[object]) -> Array:
            values = [by_subgroup(name, part, template.subgroups) for part in parts]
            return np.reshape(values, (len(parts), len(template.subgroups)))

        external = by_source("n_external", scenario.n_external, sources, 0)
        counts = rows("A size", [scenario.n_control, scenario.n_treated, *external])
        is_empty = counts[:2].min() < 1 or not counts.any(axis=1).all()
        if is_empty or (counts % 1).any() or counts.min() < 0:
            raise InputError(
                "Sizes must be whole numbers, with a patient in each arm of every subgroup and at "
                "least one in each source."
            )
        kind = check.choice("randomization", scenario.randomization, ("stratified", "simple"))
        check_rows("The scenario", int(counts.sum()))
        slopes = check.finite_array("covariate_effect", scenario.covariate_effect).ravel()
        shapes, spread = _pair(scenario, "hazard_shape"), float(np.linalg.norm(slopes))
        population = cls(
            template=template,
            counts=counts.astype(int),
            baseline=_baseline(scenario, template, spread, shapes[0]),
            effect=rows("effect", [scenario.effect])[0],
            log_ratio=_log_ratio(scenario, template, shapes),
            distortion=rows("distortion", by_source("distortion", scenario.distortion, sources, 0)),
            slopes=slopes,
            shifts=_shifts(scenario, sources, len(slopes)),
            noise=_noise(scenario, template),
            shapes=shapes,
            exposure=np.sort(_pair(scenario, "exposure")),
            censoring=_censoring(scenario, template),
            simple=kind == "simple",
            fixed_covariates=check.flag("fixed_covariates", scenario.fixed_covariates),
        )
        return replace(population, effect=population.arms()[2])

    @property
    def sizes(self) -> Array:
        return self.counts.sum(axis=1)

    @property
    def spread(self) -> float:
        """The sd of what the covariates add to the linear predictor."""
        return float(np.linalg.norm(self.slopes))

    def description(self) -> dict[str, object]:
        study = self.template
        horizon = getattr(study.outcome_family, "horizon", None)
        return {
            "outcome": [study.family, study.estimand, horizon],
            "labels": [study.subgroups, study.sources],
            "counts": self.counts,
            "baseline": self.baseline,
            "effect": self.effect,
            "log_ratio": self.log_ratio,
            "distortion": self.distortion,
            "covariates": [self.slopes, self.shifts, self.fixed_covariates],
            "noise": self.noise,
            "hazard_shape": self.shapes,
            "exposure": self.exposure,
            "censoring": [(each.rate, each.accrual, each.follow_up) for each in self.censoring],
            "simple_randomization": self.simple,
            "higher_is_better": study.higher_is_better,
        }

    def arms(self, subgroup: Array | None = None, linear: Array | None = None) -> tuple[Array, ...]:
        """The controls' mean, the treated arm's linear predictor, and the effect.

        Means are over the population, or over the given trial patients.
        """
        family = self.template.outcome_family

        def mean(eta: Array, shape: float = self.shapes[1]) -> Array:
            if subgroup is None:
                return population_mean(family, eta, self.spread, shape)
            means = family.true_mean(eta[subgroup] + linear, shape)
            return np.bincount(subgroup, means) / np.bincount(subgroup)

        control = mean(self.baseline, self.shapes[0])
        if self.log_ratio is None:
            return control, solve_link(mean, control + self.effect, family, "effect"), self.effect
        treated = self.baseline + self.log_ratio
        return control, treated, mean(treated) - control

    def means(self, treated: Array) -> Array:
        """(subgroup, arm), at these linear predictors of the treated."""
        family = self.template.outcome_family
        arms = zip((self.baseline, treated), self.shapes, strict=True)
        return np.column_stack([population_mean(family, eta, self.spread, s) for eta, s in arms])

    def curves(self, times: Array, treated: Array | None = None) -> Array:
        """Survival, (subgroup, arm, time), perhaps at other linear predictors of the treated."""
        family = self.template.outcome_family
        assert isinstance(family, Survival)
        levels = np.column_stack([self.baseline, self.arms()[1] if treated is None else treated])
        eta = levels[..., None] + self.shapes[:, None] * np.log(times / family.horizon)
        return population_mean(Survival(family.horizon), eta, self.spread, 1.0)

    def true_curves(self, treated: Array | None = None) -> Array:
        return self.curves(fine_grid(self.template.outcome_family), treated)

    def expected_events(self) -> Array | None:
        if not isinstance(family := self.template.outcome_family, Survival):
            return None
        followed = self.censoring[0].followed(family.midpoints)
        chances = -np.diff(self.true_curves(), prepend=1) @ followed
        return np.vecdot(chances, self.counts[:2].T)

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Each source has its own random stream, so the trial does not depend on the others."""
        family, size = self.template.outcome_family, len(self.baseline)
        cells = np.repeat(np.arange(self.counts.size), self.counts.ravel())
        group, subgroup = np.divmod(cells, size)
        parts, ends = [], self.sizes.cumsum()[1:-1]
        for source, members in enumerate(np.split(np.arange(len(group)), ends)):
            rng = np.random.default_rng(child_seed(seed, 0, index, source))
            rows = subgroup[None, members]
            if self.simple and source == 0:
                shares = self.counts[:2].sum(axis=0) / len(members)
                rows = rng.choice(size, (count, len(members)), p=shares)
            fixed = np.random.default_rng(child_seed(seed, 1, source))
            stream = fixed if self.fixed_covariates else rng
            shape = (1 if self.fixed_covariates else count, len(self.slopes), len(members))
            terms = stream.standard_normal(shape if len(self.slopes) else (1, *shape[1:]))
            terms += self.shifts[source, :, None]
            linear = self.slopes @ terms
            if source == 0:
                exact = self.fixed_covariates and not self.simple
                control, treated, effect = self.arms(rows[0], linear[0]) if exact else self.arms()
                levels = np.vstack([self.baseline, treated, self.baseline + self.distortion])
            eta = np.broadcast_to(levels[group[members], rows] + linear, (count, len(members)))
            shapes = self.shapes[(group[members] == 1).astype(int)]
            outcome, time = family.simulate(
                eta, self._time(source, eta.shape, rng), self.noise[source], shapes, rng
            )
            parts.append((rows, outcome, time, terms))
        subgroup, outcome, time, terms = map(_side_by_side, zip(*parts, strict=True))
        names = tuple(f"x{term + 1}" for term in range(len(self.slopes)))
        return Trials(
            self.template, self.sizes, subgroup, outcome, time, terms, names, effect, control
        )

    def _time(self, source: int, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Each patient's censoring time, or exposure."""
        if self.censoring:
            return self.censoring[source].draw(shape, rng)
        low, high = self.exposure
        return np.full((1, shape[1]), low) if low == high else rng.uniform(low, high, shape)


def _side_by_side(parts: Sequence[Array]) -> Array:
    batch = max(len(part) for part in parts)
    return np.concatenate(
        [np.broadcast_to(part, (batch, *part.shape[1:])) for part in parts], axis=-1
    )


def _template(scenario: Scenario) -> Study:
    """A study with the scenario's labels, and no patients."""
    family = make_family(scenario.family, horizon=scenario.horizon, estimand=scenario.estimand)
    values = [getattr(scenario, name) for name in _PER_SUBGROUP]
    parts = [
        part
        for value in values
        for part in (value.values() if isinstance(value, Mapping) else [value])
    ]
    lengths = {len(part) for part in parts if np.ndim(part) > 0}
    if scenario.n_subgroups is not None:
        lengths.add(check.whole("n_subgroups", scenario.n_subgroups, 1))
    size = max(lengths, default=1)
    if len(lengths) > 1 or not 1 <= size <= MAX_SUBGROUPS:
        raise InputError(
            f"The arguments describe {listing(sorted(lengths))} subgroups. They must agree on one "
            f"number, from 1 to {MAX_SUBGROUPS}."
        )
    labels = distinct_labels(
        range(1, size + 1) if scenario.subgroups is None else scenario.subgroups
    )
    if isinstance(scenario.n_external, Mapping):
        sources = source_names(scenario.n_external)
    else:
        borrows = by_subgroup("n_external", scenario.n_external, labels).any()
        sources = ("external",) if borrows else ()
    if (better := scenario.higher_is_better) is not None:
        better = check.flag("higher_is_better", better)
    nobody, notes = np.zeros(0, dtype=int), ("These data are synthetic.",)
    factors = (Covariate("subgroup", nobody, labels),)
    records = Records(nobody, nobody, nobody, nobody, nobody, factors)
    return Study(family, labels, sources, records, higher_is_better=better, notes=notes)


def _baseline(scenario: Scenario, template: Study, spread: float, shape: float) -> Array:
    family, labels = template.outcome_family, template.subgroups
    baseline = by_subgroup("baseline", scenario.baseline, labels)
    given = [n for n in _CONTROL_LEVELS[1:] if getattr(scenario, n) is not None]
    if len(given) + baseline.any() > 1:
        raise InputError("Give only one of baseline, control_mean and control_median.")
    if not given:
        return baseline
    target = by_subgroup(given[0], getattr(scenario, given[0]), labels)
    if scenario.control_median is None:
        mean = partial(population_mean, family, spread=spread, shape=shape)
        return solve_link(mean, target, family, given[0])
    if (target <= 0).any():
        raise InputError("control_median must be greater than 0.")
    assert isinstance(family, Survival)
    # The log cumulative hazard at which half survive, carried from the median to the horizon.
    mean = partial(population_mean, Survival(1), spread=spread, shape=1)
    at_median = solve_link(mean, np.full(len(labels), 0.5), family, given[0])
    return at_median + shape * np.log(family.horizon / target) - np.log(family.horizon)


def _log_ratio(scenario: Scenario, template: Study, shapes: Array) -> Array | None:
    if scenario.hazard_ratio is None:
        return None
    ratio = by_subgroup("hazard_ratio", scenario.hazard_ratio, template.subgroups)
    if by_subgroup("effect", scenario.effect, template.subgroups).any():
        raise InputError("Give effect or hazard_ratio, not both.")
    if (ratio <= 0).any():
        raise InputError("hazard_ratio must be greater than 0.")
    if shapes[0] != shapes[1]:
        raise InputError(
            "With two hazard_shape values the hazard ratio changes over time. Give effect instead."
        )
    return np.log(ratio)


def _censoring(scenario: Scenario, template: Study) -> tuple[Censoring, ...]:
    """The trial's calendar does not bind the external sources."""
    if not isinstance(family := template.outcome_family, Survival):
        return ()
    sources = (TRIAL, *template.sources)
    of_trial, *others = by_source("censoring_rate", scenario.censoring_rate, sources, 0.0)
    return (
        Censoring.checked(family.horizon, of_trial, scenario.accrual, scenario.follow_up),
        *(Censoring.checked(family.horizon, rate, None, None) for rate in others),
    )


def by_source(name: str, value: object, sources: Sequence[str], default: object) -> list[object]:
    """From a dict by name, or one value for all."""
    if not isinstance(value, Mapping):
        return [default if value is None else value] * len(sources)
    named = {label_of(key): part for key, part in value.items()}
    if unknown := [key for key in named if key not in sources]:
        raise InputError(
            f"{name} names {listing(unknown)}, but the sources are {listing(sources)}."
        )
    return [named.get(source, default) for source in sources]


def _shifts(scenario: Scenario, sources: Sequence[str], count: int) -> Array:
    parts = by_source("covariate_shift", scenario.covariate_shift, sources, 0.0)
    means = [check.finite_array("covariate_shift", part) for part in [0.0, *parts]]
    if any(mean.shape not in ((), (count,)) or (count == 0 and mean.any()) for mean in means):
        raise InputError(
            "covariate_shift needs one value, or one for each entry of covariate_effect."
        )
    return np.array([np.broadcast_to(mean, count) for mean in means])


def _noise(scenario: Scenario, template: Study) -> Array:
    sources = (TRIAL, *template.sources)
    if template.outcome_family.noise_name == "noise_sd":
        sds = by_source("noise_sd", scenario.noise_sd, sources, 1.0)
        return np.array([check.positive("noise_sd", sd) ** 2 for sd in sds])
    dispersions = by_source("dispersion", scenario.dispersion, sources, 0.0)
    return np.array([check.number("dispersion", value, 0) for value in dispersions])


def _pair(scenario: Scenario, name: str) -> Array:
    value = getattr(scenario, name)
    pair = check.finite_array(name, 1.0 if value is None else value)
    if pair.shape not in ((), (2,)) or (pair <= 0).any():
        raise InputError(f"{name} must be one positive number, or two.")
    return np.broadcast_to(pair, 2)
