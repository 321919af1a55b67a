"""`Scenario`, a model for a trial and its external controls, and the trials drawn from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cutbayes import arguments as check
from cutbayes.arguments import Array, Seed, child_seed, resolve_seed
from cutbayes.errors import InputError, listing, muted
from cutbayes.families import FAMILIES
from cutbayes.families.generator import Generator, Levels
from cutbayes.io.table import check_rows
from cutbayes.labels import by_source, by_subgroup, distinct_labels
from cutbayes.results.base import Result
from cutbayes.simulation.finished_trial import scenario_arguments
from cutbayes.simulation.trials import Trials, generator_of
from cutbayes.study.patients import Columns
from cutbayes.study.records import MAX_SUBGROUPS, TRIAL, Covariate, Records, Study
from cutbayes.study.roles import make_family
from cutbayes.study.validation import source_names

_SIZES = ("n_control", "n_treated", "n_external")
_CONTROL_LEVELS = ("baseline", "control_mean", "control_median")
_PER_SUBGROUP = (*_SIZES, *_CONTROL_LEVELS, "effect", "hazard_ratio", "distortion", "subgroups")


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
        then count as covariates. Patients whose outcome was lost are not counted.
        """
        return cls(**scenario_arguments(fit, factor, changes))

    def draw(self, random_seed: Seed = None) -> Study:
        """One synthetic study."""
        with muted():
            return Population.checked(self).trials(1, resolve_seed(random_seed), 0).study(0)


class Truth(NamedTuple):
    """By subgroup."""

    control_mean: Array
    treated_level: Array  # the linear predictor
    effect: Array


@dataclass(frozen=True, eq=False)
class Population:
    """A checked `Scenario`, as arrays. A patient's linear predictor is the level of their subgroup
    in their arm or source, plus their covariates' part. The family's `generator` does the rest.
    """

    template: Study
    generator: Generator
    counts: Array  # (group, subgroup), where the groups are the two arms and then the sources
    baseline: Array
    effect: Array
    distortion: Array  # (source, subgroup)
    slopes: Array
    covariate_means: Array  # (source, covariate), trial first
    simple_randomization: bool
    fixed_covariates: bool

    @classmethod
    def checked(cls, scenario: Scenario) -> Self:
        template = _template(scenario)
        labels, sources = template.subgroups, template.sources
        generator = _generator(scenario, template)
        effect = by_subgroup("effect", scenario.effect, labels)
        if generator.link_effect is not None and effect.any():
            raise InputError("Give effect or hazard_ratio, not both.")
        slopes = check.finite_array("covariate_effect", scenario.covariate_effect).ravel()
        distortions = by_source("distortion", scenario.distortion, sources, 0)
        kind = check.choice("randomization", scenario.randomization, ("stratified", "simple"))
        population = cls(
            template=template,
            generator=generator,
            counts=_counts(scenario, template),
            baseline=_baseline(scenario, labels, generator, float(np.linalg.norm(slopes))),
            effect=effect,
            distortion=_by_subgroup("distortion", distortions, labels),
            slopes=slopes,
            covariate_means=_covariate_means(scenario, sources, len(slopes)),
            simple_randomization=kind == "simple",
            fixed_covariates=check.flag("fixed_covariates", scenario.fixed_covariates),
        )
        return replace(population, effect=population.truth().effect)

    @property
    def sizes(self) -> Array:
        return self.counts.sum(axis=1)

    @property
    def patient_sd(self) -> float:
        """Of the linear predictor, among the patients of one subgroup and arm."""
        return float(np.linalg.norm(self.slopes))

    def description(self) -> dict[str, object]:
        """A new key must be left out while it has its default, or stored runs would not match."""
        study = self.template
        return {
            "outcome": [study.family, study.estimand, study.horizon],
            "labels": [study.subgroups, study.sources],
            "counts": self.counts,
            "baseline": self.baseline,
            "effect": self.effect,
            "distortion": self.distortion,
            "covariates": [self.slopes, self.covariate_means, self.fixed_covariates],
            "simple_randomization": self.simple_randomization,
            "higher_is_better": study.higher_is_better,
            # The format has these three for every family.
            "hazard_shape": [1, 1],
            "exposure": [1, 1],
            "censoring": [],
        } | self.generator.description()

    def truth(self, subgroup: Array | None = None, of_covariates: Array | None = None) -> Truth:
        """Over the population, or over trial patients with these subgroups and covariates."""
        generator = self.generator

        def mean(eta: Array, arm: int = 1) -> Array:
            if subgroup is None:
                return generator.mean(eta, arm, self.patient_sd)
            means = generator.patient_mean(eta[subgroup] + of_covariates, arm)
            return np.bincount(subgroup, means) / np.bincount(subgroup)

        control = mean(self.baseline, arm=0)
        if generator.link_effect is None:
            treated = generator.link_for(mean, control + self.effect, "effect")
            return Truth(control, treated, self.effect)
        treated = self.baseline + generator.link_effect
        return Truth(control, treated, mean(treated) - control)

    def levels(self, treated: Array | None = None) -> Levels:
        """Perhaps with other linear predictors for the treated."""
        treated = self.truth().treated_level if treated is None else treated
        return Levels(np.column_stack([self.baseline, treated]), self.patient_sd)

    def means(self, treated: Array) -> Array:
        """(subgroup, arm), at these linear predictors of the treated."""
        arms = enumerate((self.baseline, treated))
        return np.column_stack(
            [self.generator.mean(eta, arm, self.patient_sd) for arm, eta in arms]
        )

    def true_curves(self, treated: Array | None = None) -> Array:
        return self.generator.curves(self.levels(treated))

    def expected_events(self) -> Array | None:
        chances = self.generator.event_chances(self.levels())
        return None if chances is None else np.vecdot(chances, self.counts[:2].T)

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Each source has its own random stream, so the trial does not depend on the others."""
        cells = np.repeat(np.arange(self.counts.size), self.counts.ravel())
        source_starts = self.sizes.cumsum()[1:-1]
        parts = []
        for source, members in enumerate(np.split(cells, source_starts)):
            rng = np.random.default_rng(child_seed(seed, 0, index, source))
            group, subgroup = np.divmod(members[None], len(self.baseline))
            if self.simple_randomization and source == 0:
                shares = self.counts[:2].sum(axis=0) / len(members)
                subgroup = rng.choice(len(shares), (count, len(members)), p=shares)
            if self.fixed_covariates:
                fixed = np.random.default_rng(child_seed(seed, 1, source))
                covariates = self._covariates(source, 1, len(members), fixed)
            else:
                covariates = self._covariates(source, count, len(members), rng)
            of_covariates = self.slopes @ covariates
            if source == 0:
                is_fixed = self.fixed_covariates and not self.simple_randomization
                truth = self.truth(subgroup[0], of_covariates[0]) if is_fixed else self.truth()
            levels = np.vstack(
                [self.baseline, truth.treated_level, self.baseline + self.distortion]
            )
            eta = np.broadcast_to(levels[group, subgroup] + of_covariates, (count, len(members)))
            outcome, time = self.generator.draw(eta, (group[0] == 1).astype(int), source, rng)
            parts.append((subgroup, outcome, time, covariates))
        subgroup, outcome, time, covariates = map(_side_by_side, zip(*parts, strict=True))
        names = tuple(f"x{term + 1}" for term in range(len(self.slopes)))
        sd = covariates[..., : self.sizes[:2].sum()].std(axis=-1)
        patients = (subgroup, outcome, time, Columns(names, covariates, np.zeros(len(names)), sd))
        return Trials(self.template, self.sizes, *patients, truth.effect, truth.control_mean)

    def _covariates(self, source: int, trials: int, size: int, rng: np.random.Generator) -> Array:
        shape = (trials if len(self.slopes) else 1, len(self.slopes), size)
        return rng.standard_normal(shape) + self.covariate_means[source, :, None]


def _side_by_side(parts: Sequence[Array]) -> Array:
    batch = max(len(part) for part in parts)
    return np.concatenate(
        [np.broadcast_to(part, (batch, *part.shape[1:])) for part in parts], axis=-1
    )


def _template(scenario: Scenario) -> Study:
    """A study with the scenario's labels, and no patients."""
    family = make_family(scenario.family, scenario.horizon, scenario.estimand, None)
    lengths = set()
    for name in _PER_SUBGROUP:
        value = getattr(scenario, name)
        parts = value.values() if isinstance(value, Mapping) else [value]
        lengths |= {len(part) for part in parts if np.ndim(part) > 0}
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


def _generator(scenario: Scenario, template: Study) -> Generator:
    generator = generator_of(template)
    names = (name for family in FAMILIES.values() for name in family.generator.arguments)
    given = {name: getattr(scenario, name) for name in names}
    generator.refuse_others(given)
    return generator.configured(given, template.subgroups, (TRIAL, *template.sources))


def _by_subgroup(name: str, parts: Sequence[object], labels: Sequence[str]) -> Array:
    values = [by_subgroup(name, part, labels) for part in parts]
    return np.reshape(values, (len(parts), len(labels)))


def _counts(scenario: Scenario, template: Study) -> Array:
    external = by_source("n_external", scenario.n_external, template.sources, 0)
    sizes = [scenario.n_control, scenario.n_treated, *external]
    counts = _by_subgroup("A size", sizes, template.subgroups)
    is_empty = counts[:2].min() < 1 or not counts.any(axis=1).all()
    if is_empty or (counts % 1).any() or counts.min() < 0:
        raise InputError(
            "Sizes must be whole numbers, with a patient in each arm of every subgroup and at "
            "least one in each source."
        )
    check_rows("The scenario", int(counts.sum()))
    return counts.astype(int)


def _baseline(scenario: Scenario, labels: Sequence[str], generator: Generator, sd: float) -> Array:
    baseline, own = by_subgroup("baseline", scenario.baseline, labels), generator.baseline(sd)
    if sum([bool(baseline.any()), scenario.control_mean is not None, own is not None]) > 1:
        raise InputError("Give only one of baseline, control_mean and control_median.")
    if scenario.control_mean is None:
        return baseline if own is None else own
    target = by_subgroup("control_mean", scenario.control_mean, labels)
    return generator.link_for(partial(generator.mean, arm=0, sd=sd), target, "control_mean")


def _covariate_means(scenario: Scenario, sources: Sequence[str], count: int) -> Array:
    parts = by_source("covariate_shift", scenario.covariate_shift, sources, 0.0)
    means = [check.finite_array("covariate_shift", part) for part in [0.0, *parts]]
    if any(mean.shape not in ((), (count,)) or (count == 0 and mean.any()) for mean in means):
        raise InputError(
            "covariate_shift needs one value, or one for each entry of covariate_effect."
        )
    return np.array([np.broadcast_to(mean, count) for mean in means])
