"""`Scenario`, a model for a trial and its external controls, and the checks of its arguments."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cutbayes import arguments as check
from cutbayes.arguments import Array, Seed, resolve_seed
from cutbayes.errors import InputError, listing, muted
from cutbayes.families import FAMILIES
from cutbayes.families.generator import Generator, Given
from cutbayes.io.table import check_rows
from cutbayes.labels import by_source, by_subgroup, distinct_labels, positions_of
from cutbayes.results.base import Result
from cutbayes.simulation.dependence import Clusters, Visits
from cutbayes.simulation.finished_trial import scenario_arguments
from cutbayes.simulation.population import Population
from cutbayes.simulation.profiles import Factors, Profiles
from cutbayes.simulation.trials import generator_of
from cutbayes.study.records import MAX_SUBGROUPS, SYNTHETIC, TRIAL, Covariate, Records, Study
from cutbayes.study.roles import make_family
from cutbayes.study.validation import source_names, with_target

ByLevel = ArrayLike | Mapping[str, float]
_SIZES = ("n_control", "n_treated", "n_external")
_RATIOS = ("hazard_ratio", "odds_ratio")
_PER_KIND = ("baseline", "control_mean", "control_median", "effect", *_RATIOS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """A model from which to simulate studies, of two arms and with no competing event.

    Sizes, levels, effects and `distortion` take one value per subgroup, or one for all. For several
    sources, `n_external` is a dict by name, and `distortion`, `covariate_shift`, `noise_sd`,
    `dispersion` and `censoring_rate` may be too; the last three may also name "trial".

    Parameters
    ----------
    family : {"continuous", "binary", "count", "survival", "ordinal"}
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
    control_shares, levels, odds_ratio
        Ordinal: the controls' share at each level, lowest first; the levels' labels, by default 1,
        2 and so on; and in place of `effect`, the odds ratio of lying above any level.
    factors : dict or DataFrame, optional
        Overlapping factors, whose levels are the rows: ``{"sex": {"F": 0.4, "M": 0.6}, ...}`` for
        independent ones, or a table of patients to draw from. Sizes are then totals. A level, an
        effect or a distortion is one value, or a dict of what "all" have and what some levels add:
        ``{"all": 0.2, "sex: F": 0.1}``. Ratios and medians multiply. With a table it may also be a
        value for each of its patients.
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
    cluster_size, cluster_cv, icc : float
        The trial randomizes clusters of this mean size, whose sizes have this coefficient of
        variation (default 0). `icc` is the correlation of two like controls' outcomes in a cluster.
    visits, visit_correlation, dropout
        Continuous: the number of visits, of which the last is analysed; the correlation between
        neighbouring ones; and the share who have left by the last, or (control, treated).
    eligible : float
        The share of screened patients whom the trial enrols, for `sample_size`.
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
    effect: ByLevel = 0.0
    baseline: ByLevel = 0.0
    distortion: ArrayLike | Mapping[str, ByLevel] = 0.0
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
    control_mean: ByLevel | None = None
    control_median: ByLevel | None = None
    hazard_ratio: ByLevel | None = None
    accrual: float | None = None
    follow_up: float | None = None
    higher_is_better: bool | None = None
    factors: Factors | None = None
    levels: Sequence[object] | None = None
    control_shares: ArrayLike | None = None
    odds_ratio: ByLevel | None = None
    cluster_size: float | None = None
    cluster_cv: float | None = None
    icc: float | None = None
    visits: int | None = None
    visit_correlation: float | None = None
    dropout: float | Sequence[float] | None = None
    eligible: float = 1.0

    def __post_init__(self) -> None:
        population_of(self)

    @classmethod
    def from_fit(
        cls,
        fit: Result,
        *,
        factor: str | None = None,
        enrol: str | Iterable[object] | None = None,
        shrinkage: bool | str | None = None,
        **changes: Any,
    ) -> Self:
        """A finished trial's mix, control levels, noise, follow-up and sources, and its effects.

        Each source has one distortion. Covariates are left out, and the noise is what they left
        unexplained. Clusters, and visits with their dropout, are as they were. Otherwise patients
        whose outcome was lost are not counted.

        Parameters
        ----------
        fit : CutFit or Estimate
        factor : str, optional
            Of several factors, the one whose levels become the subgroups. The others then count as
            covariates. By default all are kept but the smooth ones.
        enrol : label or list, optional
            The levels of one factor that the new trial enrols.
        shrinkage : bool or "horseshoe", optional
            As in `next_trial`: by default the effects are shrunken.
        **changes
            They replace any argument. Give the smallest `effect` or ratio that is worth finding.
        """
        return cls(**scenario_arguments(fit, factor, enrol, shrinkage, changes))

    def draw(self, random_seed: Seed = None) -> Study:
        """One synthetic study."""
        with muted():
            return population_of(self).trials(1, resolve_seed(random_seed), 0).study(0)


def population_of(scenario: Scenario) -> Population:
    """Checked, and as arrays."""
    profiles = None if scenario.factors is None else Profiles.checked(scenario.factors)
    template = _template(scenario, profiles)
    given = _by_kind(scenario, profiles, template.sources)
    labels = positions_of(profiles.shares.tolist()) if profiles else template.subgroups
    slopes = check.finite_array("covariate_effect", scenario.covariate_effect).ravel()
    sd = float(np.linalg.norm(slopes))
    own = {name: given[name] for each in FAMILIES.values() for name in each.generator.arguments}
    generator = generator_of(template)
    generator.refuse_others(own)
    generator = generator.configured(own | {"patient_sd": sd}, labels, (TRIAL, *template.sources))
    effect = by_subgroup("effect", given["effect"], labels)
    if generator.link_effect is not None and effect.any():
        ratio = next(name for name in _RATIOS if given[name] is not None)
        raise InputError(f"Give effect or {ratio}, not both.")
    kind = check.choice("randomization", scenario.randomization, ("stratified", "simple"))
    population = Population(
        template=template,
        generator=generator,
        counts=_counts(scenario, template),
        baseline=_baseline(given, labels, generator, sd),
        effect=effect,
        distortion=_by_subgroup("distortion", given["distortion"], labels),
        slopes=slopes,
        covariate_means=_covariate_means(scenario, template.sources, len(slopes)),
        simple_randomization=kind == "simple" or bool(profiles),
        fixed_covariates=check.flag("fixed_covariates", scenario.fixed_covariates),
        profiles=profiles,
    )
    check.number("eligible", scenario.eligible, 1e-6, 1)
    return _with_dependence(replace(population, effect=population.truth.effect), scenario)


def _with_dependence(population: Population, scenario: Scenario) -> Population:
    """The template shows its clusters and visits, so that a method can refuse them."""
    study, generator, clusters, visits = population.template, population.generator, None, None
    of_clusters = (scenario.cluster_size, scenario.cluster_cv, scenario.icc)
    if any(value is not None for value in of_clusters):
        typical = np.average(population.baseline, weights=population.mix[0])
        clusters = Clusters.checked(*of_clusters, generator, typical)
        study = replace(study.with_records(cluster=study.records.arm), cluster="cluster")
    of_visits = (scenario.visits, scenario.visit_correlation, scenario.dropout)
    if any(value is not None for value in of_visits):
        visits = Visits.checked(*of_visits, generator)
        study = study.with_records(earlier=np.zeros((0, visits.count - 1)))
        study = replace(study, visits=tuple(f"visit {k + 1}" for k in range(visits.count)))
    return replace(population, template=study, clusters=clusters, visits=visits)


def _template(scenario: Scenario, profiles: Profiles | None) -> Study:
    """A study with the scenario's labels, and no patients."""
    shares = scenario.control_shares
    numbered = {} if shares is None else {"levels": range(1, np.size(shares) + 1)}
    family = make_family(vars(scenario), numbered)
    nobody = np.zeros(0, dtype=int)
    if profiles:
        labels, factors = profiles.rows, tuple(f.take(nobody) for f in profiles.factors)
    else:
        labels = _subgroups(scenario)
        factors = (Covariate("subgroup", nobody, labels),)
    if isinstance(scenario.n_external, Mapping):
        sources = source_names(scenario.n_external)
    else:
        borrows = by_subgroup("n_external", scenario.n_external, labels).any()
        sources = ("external",) if borrows else ()
    records = Records(nobody, nobody, nobody, nobody, nobody, factors)
    study = Study(family, labels, sources, records, notes=(SYNTHETIC,), as_factors=bool(profiles))
    return with_target(study, None, scenario.higher_is_better)


def _subgroups(scenario: Scenario) -> tuple[str, ...]:
    lengths = set()
    for name in (*_SIZES, *_PER_KIND, "distortion", "subgroups"):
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
    return distinct_labels(range(1, size + 1) if scenario.subgroups is None else scenario.subgroups)


def _by_kind(scenario: Scenario, profiles: Profiles | None, sources: Sequence[str]) -> Given:
    """The arguments, with a `distortion` for each source, and what levels add summed by profile."""
    given, distortion = dict(vars(scenario)), scenario.distortion
    if profiles is None:
        return given | {"distortion": by_source("distortion", distortion, sources, 0)}
    if scenario.subgroups is not None or scenario.n_subgroups is not None:
        raise InputError("The levels of factors are the subgroups, so leave out their labels.")
    for name in _PER_KIND:
        given[name] = profiles.values(name, given[name], name in (*_RATIOS, "control_median"))
    distortions: list[object] = [distortion] * len(sources)
    if isinstance(distortion, Mapping) and distortion.keys() & set(sources):
        distortions = by_source("distortion", distortion, sources, 0)
    return given | {"distortion": [profiles.values("distortion", each) for each in distortions]}


def _by_subgroup(name: str, parts: Sequence[object], labels: Sequence[str]) -> Array:
    values = [by_subgroup(name, part, labels) for part in parts]
    return np.reshape(values, (len(parts), len(labels)))


def _counts(scenario: Scenario, template: Study) -> Array:
    external = by_source("n_external", scenario.n_external, template.sources, 0)
    sizes = [scenario.n_control, scenario.n_treated, *external]
    if template.as_factors and not all(map(np.isscalar, sizes)):
        raise InputError("With factors, each arm and each source takes one size, its total.")
    counts = _by_subgroup("A size", sizes, ["all"] if template.as_factors else template.subgroups)
    is_empty = counts[:2].min() < 1 or not counts.any(axis=1).all()
    if is_empty or (counts % 1).any() or counts.min() < 0:
        raise InputError(
            "Sizes must be whole numbers, with a patient in each arm of every subgroup and at "
            "least one in each source."
        )
    check_rows("The scenario", int(counts.sum()))
    return counts.astype(int)


def _baseline(given: Given, labels: Sequence[str], generator: Generator, sd: float) -> Array:
    baseline, own = by_subgroup("baseline", given["baseline"], labels), generator.baseline(sd)
    if sum([bool(baseline.any()), given["control_mean"] is not None, own is not None]) > 1:
        raise InputError("Give only one of baseline, control_mean and control_median.")
    if given["control_mean"] is None:
        return baseline if own is None else own
    target = by_subgroup("control_mean", given["control_mean"], labels)
    return generator.link_for(partial(generator.mean, arm=0, sd=sd), target, "control_mean")


def _covariate_means(scenario: Scenario, sources: Sequence[str], count: int) -> Array:
    parts = by_source("covariate_shift", scenario.covariate_shift, sources, 0.0)
    means = [check.finite_array("covariate_shift", part) for part in [0.0, *parts]]
    if any(mean.shape not in ((), (count,)) or (count == 0 and mean.any()) for mean in means):
        raise InputError(
            "covariate_shift needs one value, or one for each entry of covariate_effect."
        )
    return np.array([np.broadcast_to(mean, count) for mean in means])
