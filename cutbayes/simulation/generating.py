"""Validate a scenario's numbers, and draw batches of trials from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from cutbayes import arguments as check
from cutbayes.arguments import Array, child_seed
from cutbayes.errors import InputError, listing
from cutbayes.io.limits import check_rows
from cutbayes.labels import by_subgroup, distinct_labels, label_of
from cutbayes.simulation.batch import Trials, empty_study
from cutbayes.simulation.identity import Description
from cutbayes.simulation.truth import population_mean, solve_link
from cutbayes.study.limits import MAX_SUBGROUPS
from cutbayes.study.loading import make_family
from cutbayes.study.model import TRIAL, Study
from cutbayes.study.validation import source_names

if TYPE_CHECKING:
    from cutbayes.simulation.scenario import Scenario

_PER_SUBGROUP = (
    "n_control",
    "n_treated",
    "n_external",
    "effect",
    "baseline",
    "distortion",
    "subgroups",
)
FOLLOW_UP_HORIZONS = 1.5


@dataclass(frozen=True, eq=False)
class Population:
    template: Study
    counts: Array  # (group, subgroup)
    baseline: Array
    effect: Array
    distortion: Array  # (source, subgroup)
    slopes: Array
    shifts: Array  # (source, term), trial first
    noise: Array  # (source,), trial first
    shapes: Array  # control, treated
    exposure: Array  # low, high
    censoring_rate: float
    simple: bool
    fixed_covariates: bool

    @classmethod
    def checked(cls, scenario: "Scenario") -> Self:
        template = _template(scenario)
        family, sources = template.outcome_family, template.sources
        takes = {family.noise_name, family.time_argument}
        takes |= {"censoring_rate", "hazard_shape"} if family.time_argument == "time" else set()
        for name in ("noise_sd", "dispersion", "exposure", "censoring_rate", "hazard_shape"):
            if getattr(scenario, name) is not None and name not in takes:
                raise InputError(f"{name}= does not apply to family={family.name!r}.")

        def rows(name: str, parts: Sequence[object]) -> Array:
            return np.array([by_subgroup(name, part, template.subgroups) for part in parts])

        counts = rows(
            "A size",
            [
                scenario.n_control,
                scenario.n_treated,
                *_by_source(scenario, "n_external", sources, 0),
            ],
        )
        if (
            (counts % 1).any()
            or counts.min() < 0
            or counts[:2].min() < 1
            or not counts.any(axis=1).all()
        ):
            raise InputError(
                "Sizes must be whole numbers, with a patient in each arm of every subgroup and at "
                "least one in each source."
            )
        check_rows("The scenario", int(counts.sum()))
        slopes = check.finite_array("covariate_effect", scenario.covariate_effect).ravel()
        population = cls(
            template=template,
            counts=counts.astype(int),
            baseline=rows("baseline", [scenario.baseline])[0],
            effect=rows("effect", [scenario.effect])[0],
            distortion=rows("distortion", _by_source(scenario, "distortion", sources, 0.0)),
            slopes=slopes,
            shifts=_shifts(_by_source(scenario, "covariate_shift", sources, 0.0), len(slopes)),
            noise=_noise(scenario, template),
            shapes=_pair(scenario, "hazard_shape"),
            exposure=np.sort(_pair(scenario, "exposure")),
            censoring_rate=check.number("censoring_rate", scenario.censoring_rate or 0, 0),
            simple=check.choice("randomization", scenario.randomization, ("stratified", "simple"))
            == "simple",
            fixed_covariates=check.flag("fixed_covariates", scenario.fixed_covariates),
        )
        population.treated_level()
        return population

    @property
    def n_trial(self) -> int:
        return int(self.counts[:2].sum())

    @property
    def n_patients(self) -> int:
        return int(self.counts.sum())

    def description(self) -> Description:
        return Description(
            "Population",
            study=self.template,
            counts=self.counts,
            baseline=self.baseline,
            effect=self.effect,
            distortion=self.distortion,
            covariate_effect=self.slopes,
            covariate_shift=self.shifts,
            noise=self.noise,
            hazard_shape=self.shapes,
            exposure=self.exposure,
            censoring_rate=self.censoring_rate,
            simple_randomization=self.simple,
            fixed_covariates=self.fixed_covariates,
        )

    def treated_level(
        self, subgroup: Array | None = None, linear: Array | None = None
    ) -> tuple[Array, Array]:
        """The control mean, and the treated linear predictor that adds `effect` to it.

        Means are over the population, or over the given trial patients.
        """
        family, spread = self.template.outcome_family, float(np.linalg.norm(self.slopes))

        def mean(eta: Array, shape: float) -> Array:
            if subgroup is None:
                return population_mean(family, eta, spread, shape)
            return np.bincount(
                subgroup, family.simulator.true_mean(eta[subgroup] + linear, shape)
            ) / np.bincount(subgroup)

        control = mean(self.baseline, self.shapes[0])
        return control, solve_link(
            lambda eta: mean(eta, self.shapes[1]), control + self.effect, family
        )

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Each source has its own random stream, so the trial does not depend on the others."""
        family, size = self.template.outcome_family, len(self.baseline)
        group, subgroup = np.divmod(
            np.repeat(np.arange(self.counts.size), self.counts.ravel()), size
        )
        sizes = (self.n_trial, *self.counts[2:].sum(axis=1).tolist())
        parts = []
        for source, members in enumerate(np.split(np.arange(len(group)), np.cumsum(sizes)[:-1])):
            rng = np.random.default_rng(child_seed(seed, 0, index, source))
            own = subgroup[None, members]
            if self.simple and source == 0:
                own = rng.choice(
                    size, (count, len(members)), p=self.counts[:2].sum(axis=0) / sizes[0]
                )
            stream = (
                np.random.default_rng(child_seed(seed, 1, source)) if self.fixed_covariates else rng
            )
            shape = (1 if self.fixed_covariates else count, len(self.slopes), len(members))
            terms = stream.standard_normal(shape if len(self.slopes) else (1, *shape[1:]))
            terms += self.shifts[source, :, None]
            linear = self.slopes @ terms
            if source == 0:
                exact = self.fixed_covariates and not self.simple
                control, treated = (
                    self.treated_level(own[0], linear[0]) if exact else self.treated_level()
                )
                levels = np.vstack([self.baseline, treated, self.baseline + self.distortion])
            eta = np.broadcast_to(levels[group[members], own] + linear, (count, len(members)))
            shapes = self.shapes[(group[members] == 1).astype(int)]
            outcome, time = family.simulator.simulate(
                eta, self._time(eta.shape, rng), self.noise[source], shapes, rng
            )
            parts.append((own, outcome, time, terms))
        subgroups, outcome, time, terms = (_side_by_side(part) for part in zip(*parts, strict=True))
        names = tuple(f"x{term + 1}" for term in range(len(self.slopes)))
        return Trials(
            self.template,
            sizes,
            group[None],
            subgroups,
            outcome,
            time,
            terms,
            names,
            self.effect[None],
            control[None],
        )

    def _time(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Each patient's censoring time, or exposure."""
        horizon = getattr(self.template.outcome_family, "horizon", None)
        if horizon is not None:
            dropout = rng.standard_exponential(shape) / max(self.censoring_rate, 1e-100)
            return np.minimum(dropout, FOLLOW_UP_HORIZONS * horizon)
        low, high = self.exposure
        return np.full((1, shape[1]), low) if low == high else rng.uniform(low, high, shape)


def _side_by_side(parts: Sequence[Array]) -> Array:
    batch = max(len(part) for part in parts)
    return np.concatenate(
        [np.broadcast_to(part, (batch, *part.shape[1:])) for part in parts], axis=-1
    )


def _template(scenario: "Scenario") -> Study:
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
    sources = scenario.n_external if isinstance(scenario.n_external, Mapping) else ["external"]
    return empty_study(family, labels, source_names(sources))


def _by_source(
    scenario: "Scenario", name: str, sources: Sequence[str], default: float
) -> list[object]:
    value = getattr(scenario, name)
    if not isinstance(value, Mapping):
        return [default if value is None else value] * len(sources)
    named = {label_of(key): part for key, part in value.items()}
    if unknown := [key for key in named if key not in sources]:
        raise InputError(
            f"{name} names {listing(unknown)}, but the sources are {listing(sources)}."
        )
    return [named.get(source, default) for source in sources]


def _shifts(parts: Sequence[object], count: int) -> Array:
    means = [check.finite_array("covariate_shift", part) for part in [0.0, *parts]]
    if any(mean.shape not in ((), (count,)) or (count == 0 and mean.any()) for mean in means):
        raise InputError(
            "covariate_shift needs one value, or one for each entry of covariate_effect."
        )
    return np.array([np.broadcast_to(mean, count) for mean in means])


def _noise(scenario: "Scenario", template: Study) -> Array:
    sources = (TRIAL, *template.sources)
    if template.outcome_family.noise_name == "noise_sd":
        return np.array(
            [
                check.positive("noise_sd", sd) ** 2
                for sd in _by_source(scenario, "noise_sd", sources, 1.0)
            ]
        )
    return np.array(
        [check.number("dispersion", d, 0) for d in _by_source(scenario, "dispersion", sources, 0.0)]
    )


def _pair(scenario: "Scenario", name: str) -> Array:
    pair = check.finite_array(
        name, 1.0 if getattr(scenario, name) is None else getattr(scenario, name)
    )
    if pair.shape not in ((), (2,)) or (pair <= 0).any():
        raise InputError(f"{name} must be one positive number, or two.")
    return np.broadcast_to(pair, 2)
