"""A list of terms as a PyMC model.

`named_model` gives each term a variable of its own, for a person to read and change.
`stacked_model` is the same model with the normal priors as one standard normal vector, and all else
as data, so that one compiled graph serves every study of a family.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy.linalg import block_diag

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.errors import rounded
from cutbayes.families import CompetingRisks, Family, Survival
from cutbayes.families.base import OUTCOME
from cutbayes.model.glm import Glm
from cutbayes.model.merging import merged
from cutbayes.model.regression import Profiles, Regression, standardized
from cutbayes.model.sandwich import widened
from cutbayes.model.specification import Primary
from cutbayes.model.terms import Part, Term
from cutbayes.sampling.inspection import span_of
from cutbayes.sampling.spike import spike_and_slab
from cutbayes.study.patients import Patients

# The horseshoe's global scale, and its widest departure's sd, in units of `Priors.spread`.
# The first is Piironen and Vehtari's, if one row in eleven departs and each has an error of 0.25.
GLOBAL_SHARE, SLAB_MULTIPLE = 0.05, 4.0
AT_ONCE = 100_000  # draws times patients times periods, which keeps the work in the cache
STACKED, COEFFICIENTS, COURSE = "z", "coefficients", "overall_course"


@dataclass(frozen=True, eq=False)
class Analyst:
    """A model with priors. Its coefficients are (..., cause, coefficient)."""

    regression: Regression
    known_noise: float | None = None
    is_for_population: bool = False  # its draws count the sampling of the patients' covariates
    is_widened: bool = False  # its draws allow for a noise that differs from the model's

    @property
    def patients(self) -> Patients:
        return self.regression.patients

    @property
    def family(self) -> Family:
        return self.patients.family

    @cached_property
    def rows(self) -> Patients:
        """Fewer rows, with the same likelihood."""
        return merged(self.regression.rows)

    @property
    def observed_rows(self) -> Patients:
        """The patients who have an outcome."""
        rows = self.regression.rows
        has_outcome = np.asarray(rows.layout.has_outcome)[: rows.stratum.shape[1]]
        return rows if has_outcome.all() else rows.take(np.flatnonzero(has_outcome))

    @property
    def is_normal(self) -> bool:
        """Whether every prior is a fixed normal."""
        return all(part.kind == "normal" for _, part in self.parts)

    @cached_property
    def by_cause(self) -> list["Analyst"]:
        """Under fixed priors the causes of an event are independent, and sample faster apart."""
        if not (isinstance(self.family, CompetingRisks) and self.is_normal):
            return [self]
        patients = replace(self.patients, family=Survival(self.family.horizon))
        return [
            Analyst(
                Regression(
                    patients.select(np.r_[c]), [t.of_cause(c) for t in self.regression.terms]
                )
            )
            for c in range(self.family.causes)
        ]

    def dims(self, of: Term | Part) -> tuple[str, ...]:
        return tuple(dim for dim in ("cause", *of.dims) if dim in self.regression.coords)

    def shape(self, of: Term | Part) -> tuple[int, ...]:
        return tuple(len(self.regression.coords[dim]) for dim in self.dims(of))

    def laid_out(self, values: Array | float, term: Term) -> Array:
        """Values that broadcast to (cause, *term.shape), in the shape of the term's variable."""
        return np.broadcast_to(values, (self.family.causes, *term.shape)).reshape(self.shape(term))

    def spread_over(self, values: Tensor, part: Part, term: Term) -> Tensor:
        """A part's values, with an axis of length 1 for each of the term's that it lacks."""
        return values[tuple(slice(None) if d in self.dims(part) else None for d in self.dims(term))]

    def sd(self, part: Part, term: Term) -> Array | float:
        return self.laid_out(part.sd, term) if np.ndim(part.sd) else part.sd

    @cached_property
    def parts(self) -> list[tuple[Term, Part]]:
        """The normal ones first."""
        parts = [(term, part) for term in self.regression.ordered for part in term.prior]
        return sorted(parts, key=lambda pair: pair[1].kind != "normal")

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each normal part lies in the stacked vector."""
        names = [part.name for _, part in self.parts if part.kind == "normal"]
        ends = np.cumsum([0, *(np.prod(self.shape(part), dtype=int) for _, part in self.parts)])
        return {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(names)}

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """``coefficients = mean + loadings · parts``, flattened, with the normal parts standard."""
        causes, size = self.family.causes, sum(term.size for term in self.regression.terms)
        mean, blocks = np.zeros((causes, size)), []
        for term, part in self.parts:
            span, shape = self.regression.slices[term.name], self.shape(part)
            mean[:, span] = self.laid_out(term.mean, term).reshape(causes, -1)
            count = np.prod(shape, dtype=int)
            element = self.spread_over(np.arange(count).reshape(shape), part, term)
            element = np.broadcast_to(element, self.shape(term)).reshape(causes, -1)
            sd = self.laid_out(part.sd if part.kind == "normal" else 1, term)
            blocks.append(np.zeros((causes, size, count)))
            blocks[-1][:, span] = np.eye(count)[element] * sd.reshape(causes, -1, 1)
        return mean.ravel(), np.concatenate(blocks, axis=-1).reshape(causes * size, -1)

    @property
    def start(self) -> Array:
        """The stacked vector at the priors' means, but with the trial's own residual sd."""
        start, name = np.zeros(max(span.stop for span in self.spans.values())), "log_noise_sd"
        for term in (term for term in self.regression.terms if term.name == name):
            log_sd = np.log(self.patients.trial.outcomes.std())
            start[self.spans[name]] = (log_sd - term.mean) / term.prior[0].sd
        return start

    def data(self, rows: Patients) -> dict[str, Array]:
        """What the likelihood reads. Each patient stands once for each cause of an event."""
        causes, strata, stratum = self.family.causes, rows.n_strata, rows.stratum[0].astype(int)
        outcomes = [
            self.family.data(response, size, stratum // rows.n_subgroups)
            for response, size in zip(rows.response, rows.size, strict=True)
        ]
        design, constant = self.regression.by_stratum(), rows.column_blocks[0][0]
        trends: dict[str, Array] = {}
        if self.family.periods > 1:
            stratum, trends = _hazard_classes(rows)
            strata = len(trends["class_trends"])
        data = {name: np.concatenate([each[name] for each in outcomes]) for name in outcomes[0]} | {
            "stratum": (stratum + strata * np.arange(causes)[:, None]).ravel(),
            "stratum_columns": design.reshape(-1, design.shape[-1]),
            "x": np.ascontiguousarray(rows.covariates[0, constant].T),
            "known_distortion": np.tile(rows.offset[0], causes),
            "weight": np.tile(rows.weight[0], causes),
        }
        if self.family.noise_name:
            data["noise_columns"] = self.regression.by_stratum(on_noise=True)[:, 0]
            data["known_log_noise"] = np.array(np.log(self.known_noise or 1.0))
        return data | trends

    def stacked_data(self, rows: Patients) -> dict[str, Array]:
        mean, loadings = self.prior
        size = np.array(len(self.start))
        return self.data(rows) | {"prior_mean": mean, "prior_loadings": loadings, "size": size}

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """One of each kind of trial patient, and how many there are of that kind."""
        trial, treated = self.patients.trial, self.regression.counterfactuals[-1]
        table = np.vstack([treated.stratum, trial.overlap[0], treated.covariates[0]])
        return np.unique(table, axis=1, return_index=True, return_counts=True)[1:]

    @cached_property
    def profiles(self) -> list[tuple[Array, Array, Array]]:
        """For each arm: the columns, strata and shares of the trial's distinct patients."""
        first, counts = self._distinct
        members = self.patients.trial.membership[..., first] * counts
        shares = members / members.sum(axis=-1, keepdims=True)
        arms = self.regression.counterfactuals
        return [(arm.covariates[..., first], arm.stratum[0, first], shares) for arm in arms]

    def frequencies(self, n_draws: int, seed: int) -> Array | None:
        """Rubin's Bayesian bootstrap, (draw, distinct patient). None if a row's are all alike."""
        counts = self._distinct[1]
        if not (self.is_for_population and self.regression.rows.n_columns):
            return None
        counts, rng = counts.astype(np.float32), np.random.default_rng(seed)
        return rng.standard_gamma(counts, (n_draws, len(counts)), np.float32) / counts

    def course(self, coefficients: Array, frequencies: Array | None = None) -> Array:
        """From (draw, cause, coefficient) to (draw, row, arm, cause and period)."""
        patients, design = self.patients, self.regression.by_stratum()
        design = design[: patients.trial.n_strata].transpose(2, 1, 0)
        levels = np.tensordot(coefficients[..., : len(design)], design, 1)
        slopes = coefficients[..., len(design) :][..., : self.regression.rows.n_columns]
        shares = self.profiles[0][2]
        # Reweighted patients change the levels' shares too, so the whole trial is one more row.
        with_overall = patients.overlaps and frequencies is not None
        if with_overall:
            shares = np.hstack([shares, patients.prevalence[:, None] @ shares])
        arms = [
            Profiles(
                columns,
                _lookup(strata, patients.n_subgroups),
                shares,
                timing,
                self.regression.n_trends,
            )
            for (columns, strata, _), timing in zip(self.profiles, patients.timing[0], strict=True)
        ]
        step, courses = max(AT_ONCE // (levels[0, ..., 0].size * shares.shape[-1]), 1), []
        for part in (slice(start, start + step) for start in range(0, len(levels), step)):
            weights = None if frequencies is None else frequencies[part]
            with np.errstate(over="ignore"):
                courses.append(
                    standardized(self.family, levels[part], slopes[part], arms, np, weights)
                )
        course = np.concatenate(courses)
        if not with_overall:
            return course
        flat = course.reshape(*course.shape[:2], -1)
        return patients.averaged_to(flat[:, :-1], flat[:, -1]).reshape(course[:, :-1].shape)

    def widened(self, coefficients: Array) -> Array:
        """Draws, (chain, draw, cause, coefficient), that allow for the patients' real noise."""
        rows, design = self.regression.rows, self.regression.by_stratum()
        if not self.is_widened or (self.family.linear and not rows.n_columns):
            return coefficients
        draws, used = coefficients.reshape(-1, coefficients.shape[-1]), design.shape[-1]
        used += rows.n_columns
        noise = rows.by_patient(self.noise(draws.mean(axis=0))[None, None])
        glm = Glm(rows, design, np.zeros((1, used)))
        wider = widened(draws[:, :used], glm, noise**2 if self.family.linear else noise)
        return np.hstack([wider, draws[:, used:]]).reshape(coefficients.shape)

    def course_at(self, levels: Array) -> Array:
        """Of a patient with these linear predictors, (draw, arm, cause and period)."""
        family, timing = self.family, self.patients.timing[0]
        levels = levels.reshape(*levels.shape[:2], family.causes, -1, 1)
        arms = [
            family.course(levels[:, a], np.asarray, np.zeros(1), timing[a])
            for a in range(len(timing))
        ]
        return np.stack(arms, axis=1).reshape(*levels.shape[:2], -1)

    def stacked_coefficients(self, posterior: xr.Dataset) -> Array:
        """(chain, draw, cause, coefficient), from draws of the stacked model."""
        if COEFFICIENTS in posterior:
            flat = posterior[COEFFICIENTS].to_numpy()
        else:
            flat = self.prior[0] + posterior[STACKED].to_numpy() @ self.prior[1].T
        return flat.reshape(*flat.shape[:2], self.family.causes, -1)

    def log_likelihood(self, rows: Patients, coefficients: Array) -> float:
        """At one draw, for an outcome with one cause, and without its constant terms."""
        design = self.regression.by_stratum()
        used = design.shape[-1] + rows.n_columns
        eta = Glm(rows, design, np.zeros((1, used))).at(coefficients[None, :used]).eta
        noise = rows.by_patient(self.noise(coefficients))
        pointwise = self.family.log_density(eta, rows.response, rows.size, noise)
        return float((rows.weight * pointwise).sum())

    def noise(self, coefficients: Array) -> Array:
        """Each stratum's residual sd or overdispersion, at one draw."""
        columns = self.regression.by_stratum(on_noise=True)[:, 0]
        logs = columns @ coefficients[len(coefficients) - columns.shape[1] :]
        return np.exp(logs) * (self.known_noise or 1)

    @cached_property
    def level_steps(self) -> Array:
        """(arm and course, cause, coefficient): what adds 1 to one arm's level in one period."""
        patients, spans = self.patients, self.regression.slices
        design = self.regression.by_stratum()[: patients.trial.n_strata, :, : spans["effect"].stop]
        arms = patients.trial.stratum_arm[:, None] == np.arange(patients.n_arms)
        wanted = np.kron(arms, np.eye(self.family.periods))
        found = np.linalg.lstsq(design.reshape(len(wanted), -1), wanted)[0].T
        size = len(self.prior[0]) // self.family.causes
        steps = np.zeros((patients.n_arms, self.family.periods, size))
        steps[..., : found.shape[1]] = found.reshape(*steps.shape[:2], -1)
        by_cause = np.array([block_diag(*[arm] * self.family.causes) for arm in steps])
        return by_cause.reshape(-1, self.family.causes, steps.shape[-1])

    def named(self, coefficients: Array) -> xr.Dataset:
        """Each term's draws, from (chain, draw, cause, coefficient)."""
        variables = {}
        for term in self.regression.terms:
            values = coefficients[..., self.regression.slices[term.name]]
            values = values.reshape(*values.shape[:2], *self.shape(term))
            dims = ("chain", "draw", *self.dims(term))
            if term.scale is not None:
                variables[term.prior[0].name] = (dims, values)
            variables[term.name] = (dims, values if term.scale is None else values / term.scale)
            if term.name == f"log_{self.family.noise_name}":
                variables[str(self.family.noise_name)] = (dims, np.exp(values))
        return self.labelled(variables)

    def labelled(self, variables: Mapping[str, tuple[tuple[str, ...], Array]]) -> xr.Dataset:
        sizes = {
            d: n
            for dims, values in variables.values()
            for d, n in zip(dims, values.shape, strict=True)
        }
        labels = self.regression.coords
        coords = {d: np.array(labels.get(d, np.arange(n))) for d, n in sizes.items()}
        return xr.Dataset(variables, coords)

    def coefficients(self, posterior: xr.Dataset, fixed: Mapping[str, Array]) -> Array:
        """The reverse of `named`. A term that was set to a constant is among the `fixed`."""
        shape, blocks = (posterior.sizes["chain"], posterior.sizes["draw"]), []
        for term in self.regression.ordered:
            values = posterior[term.name].to_numpy() if term.name in posterior else fixed[term.name]
            values = values * (1 if term.scale is None else term.scale)
            values = np.broadcast_to(values, (*shape, *self.shape(term)))
            blocks.append(values.reshape(*shape, self.family.causes, -1))
        return np.concatenate(blocks, axis=-1)


def _hazard_classes(rows: Patients) -> tuple[Array, dict[str, Array]]:
    """Each patient's class, and what gives each class its log hazard in each period.

    The patients of a class share a stratum and their trends, so their hazards are proportional, and
    the likelihood need not visit each of a patient's periods.
    """
    periods, trends = rows.family.periods, rows.covariates[0, rows.n_columns - rows.n_trends :]
    table = np.vstack([rows.stratum, trends])
    _, first, of_patient = np.unique(table, axis=1, return_index=True, return_inverse=True)
    levels = periods * rows.stratum[0, first, None].astype(int) + np.arange(periods)
    return of_patient.ravel(), {
        "class_trends": np.ascontiguousarray(trends[:, first].T),
        "class_levels": levels.ravel(),
        "class_of_level": np.repeat(np.arange(len(first)), periods),
        "class_positions": np.tile(rows.family.period_positions, len(first)),
    }


def _lookup(strata: Tensor, n_subgroups: int) -> Callable[[Tensor], Tensor]:
    """Where an arm is one stratum, its level is broadcast and not copied."""
    index = strata if n_subgroups > 1 else strata[:1]
    return lambda values: values[..., index]


def named_model(analyst: Analyst, overall: bool = False) -> Model:
    """`theta` is each row's difference from the control arm, or with `overall` their average."""
    patients = analyst.patients
    with pm.Model(coords=analyst.regression.coords, model=None) as model:
        terms = [_term(analyst, term) for term in analyst.regression.ordered]
        by_cause = [t.reshape((analyst.family.causes, -1)) for t in terms]
        coefficients = pt.concatenate(by_cause, axis=1)
        data = _add_data(analyst.data(analyst.observed_rows))
        outcome = _observe(analyst.family, coefficients, data)
        if (patients.weight != 1).any():
            log_density = pm.logp(outcome, data["observed"])
            pm.Potential("weighting", (data["weight"] - 1) * log_density, dims="patient")
        course = _course(analyst, coefficients, data)
        arms = analyst.family.outcome(course, pt.as_tensor(patients.timing[0]))
        effects = (arms[:, 1:] - arms[:, :1]).T if patients.n_arms > 2 else arms[:, 1] - arms[:, 0]
        dims = ("treated", "subgroup")[patients.n_arms == 2 :]
        effects = pm.Deterministic("subgroup_theta" if overall else "theta", effects, dims=dims)
        pm.Deterministic(COURSE, _overall(analyst, course))
        if overall:
            prevalence = pm.Data("prevalence", patients.prevalence[0], dims="subgroup")
            pm.Deterministic("theta", effects @ prevalence, dims=dims[:-1])
    return model


def protocol_model(primary: Primary) -> Model:
    """``theta ~ Normal(estimate, se)``."""
    with pm.Model(model=None) as model:
        pm.Normal("theta", primary.estimate, primary.se)
    return model


def stacked_model(analyst: Analyst, rows: Patients, tilted: bool) -> Model:
    """Only a model that is to be `tilted` computes the overall course, which is slow."""
    learned = [part for _, part in analyst.parts if part.kind != "normal"]
    coords = analyst.regression.coords if learned else None
    with pm.Model(coords=coords, model=None, check_bounds=False) as model:
        data = _add_data(analyst.stacked_data(rows))
        parts = [pm.Normal(STACKED, shape=(data["size"],))]
        parts += [_learned(part, analyst.dims(part)).ravel() for part in learned]
        flat = data["prior_mean"] + data["prior_loadings"] @ pt.concatenate(parts)
        coefficients = flat[None] if analyst.family.causes == 1 else flat.reshape((2, -1))
        _observe(analyst.family, coefficients, data)
        if learned or tilted:
            pm.Deterministic(COEFFICIENTS, flat)
        if tilted:
            pm.Deterministic(COURSE, _overall(analyst, _course(analyst, coefficients, data)))
    return model


def weighted_logp(model: Model) -> Tensor:
    """Of a stacked model, in which each row counts as often as its weight says."""
    *priors, pointwise = model.logp([*model.free_RVs, model[OUTCOME]], sum=False)
    return sum(prior.sum() for prior in priors) + (model["weight"] * pointwise).sum()


def _add_data(arrays: Mapping[str, Array]) -> dict[str, Tensor]:
    vectors = (name for name, values in arrays.items() if values.ndim == 1)
    by_patient = {name for name in vectors if not name.startswith(("prior_", "class_"))}
    return {
        n: pm.Data(n, v, dims="patient" if n in by_patient else None) for n, v in arrays.items()
    }


def _term(analyst: Analyst, term: Term) -> Tensor:
    """The term's last normal part is centred on the sum of the others, which samples best."""
    mean = analyst.laid_out(term.mean, term)
    total = pm.Data(f"{term.name}_mean", mean, dims=analyst.dims(term)) if mean.any() else 0
    for part in term.prior:
        dims = analyst.dims(part)
        if part.kind != "normal":
            total = total + analyst.spread_over(_learned(part, dims), part, term)
            continue
        sd = pm.Data(f"{part.name}_sd", np.array(analyst.sd(part, term), float))
        if part is term.prior[-1]:
            total = pm.Normal(part.name, total, sd, dims=dims)
        else:
            total = total + analyst.spread_over(pm.Normal(part.name, 0, sd, dims=dims), part, term)
    if term.scale is not None:
        return pm.Deterministic(term.name, total / term.scale, dims=analyst.dims(term)) * term.scale
    if term.name == f"log_{analyst.family.noise_name}":
        pm.Deterministic(analyst.family.noise_name, pt.exp(total), dims=analyst.dims(term))
    if term.name in pm.modelcontext(None).named_vars:
        return pm.modelcontext(None)[term.name]
    return pm.Deterministic(term.name, total + 0 * mean, dims=analyst.dims(term))


def _learned(part: Part, dims: tuple[str, ...]) -> Tensor:
    """``spread · z``, a spike and slab, or the regularized horseshoe's ``τλz/√(1 + (τλ/slab)²)``.

    Piironen and Vehtari (2017), Electronic Journal of Statistics 11, 5018–5051.
    """
    name = part.name
    if part.kind == "spike":
        values = pm.Data(f"{name}_sd", part.sd) * spike_and_slab(name, 0.5, dims)
        return pm.Deterministic(name, values, dims=dims)
    share = GLOBAL_SHARE if part.kind == "horseshoe" else 1.0
    spread = pm.HalfNormal(f"{name}_spread", pm.Data(f"{name}_spread_scale", share * part.sd))
    if part.kind == "horseshoe":
        local = spread * pm.HalfCauchy(f"{name}_local", 1, dims=dims)
        slab = pm.Data(f"{name}_slab", SLAB_MULTIPLE * part.sd)
        spread = pm.Deterministic(
            f"{name}_scale", local / pt.sqrt(1 + (local / slab) ** 2), dims=dims
        )
    return spread * pm.Normal(f"{name}_z", dims=dims)


def described(analyst: Analyst) -> Iterator[tuple[str, str, str]]:
    """The name, meaning and prior of each free variable of the named model."""
    for term in analyst.regression.terms:
        around = [part.name for part in term.prior[:-1]]
        for part in term.prior:
            name, standard = part.name, normal(0, 1)
            if part.kind == "normal":
                is_last = part is term.prior[-1]
                yield name, part.meaning, normal(term.mean * is_last, part.sd, around * is_last)
            elif part.kind == "spike":
                slab = f"{normal(0, part.sd)}, a tenth of it five times as wide"
                yield f"{name}_latent", part.meaning, f"0 with probability 1/2, otherwise {slab}"
            else:
                share = GLOBAL_SHARE if part.kind == "horseshoe" else 1.0
                scale = f"HalfNormal(scale {rounded(share * float(part.sd))})"
                yield f"{name}_spread", f"Spread of the {name}s among subgroups", scale
                if part.kind == "horseshoe":
                    yield f"{name}_local", "A subgroup's multiple of the spread", "HalfCauchy(0, 1)"
                yield f"{name}_z", f"{part.meaning}, in spreads", standard


def normal(mean: Array | float, sd: Array | float, around: Sequence[str] = ()) -> str:
    centre = [span_of(mean)] if np.any(mean) or not around else []
    return f"Normal(mean {' + '.join([*centre, *around])}, sd {span_of(sd)})"


def _predictor(
    family: Family, coefficients: Tensor, data: Mapping[str, Tensor]
) -> tuple[Tensor, ...]:
    """Of one cause: the levels, what each patient adds to theirs, and the other coefficients."""
    first = data["stratum_columns"].shape[1]
    second = first + data["x"].shape[1]
    levels = data["stratum_columns"] @ coefficients[:first]
    linear, rest = data["x"] @ coefficients[first:second], coefficients[second:]
    if family.periods > 1:
        trends = (data["class_trends"] @ rest)[data["class_of_level"]]
        levels = levels[data["class_levels"]] + trends * data["class_positions"]
    return levels, linear, rest


def _observe(family: Family, coefficients: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    by_cause = (_predictor(family, coefficients[cause], data) for cause in range(family.causes))
    levels, linear, rest = (pt.concatenate(parts) for parts in zip(*by_cause, strict=True))
    noise = None
    if family.noise_name:
        noise = pt.exp(data["known_log_noise"] + data["noise_columns"] @ rest)
    return family.observe(levels, linear + data["known_distortion"], noise, data)


def _course(analyst: Analyst, coefficients: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    """(row, arm, cause and period). The profiles are data, but no variables of the model."""
    family, patients = analyst.family, analyst.patients
    first = data["stratum_columns"].shape[1]
    levels = coefficients[..., :first] @ data["stratum_columns"].T
    levels = levels.reshape((family.causes, -1, family.periods)).swapaxes(1, 2)
    arms = []
    for arm, arrays in enumerate(analyst.profiles):
        names = ("columns", "strata", "shares", "timing")
        columns, strata, shares, timing = (  # nutpie wants a name of its own for each
            pytensor.shared(np.array(values), f"arm_{arm}_{name}")
            for name, values in zip(names, (*arrays, patients.timing[0, arm]), strict=True)
        )
        lookup, n_trends = _lookup(strata, 2), analyst.regression.n_trends
        arms.append(Profiles(columns[0], lookup, shares[0], timing, n_trends))
    slopes = coefficients[..., first : first + columns.shape[1]]
    return standardized(family, levels[None], slopes[None], arms, pt)[0]


def _overall(analyst: Analyst, course: Tensor) -> Tensor:
    """t, on which the cut conditions: each arm's course in the whole trial, as one vector."""
    prevalence = pytensor.shared(analyst.patients.prevalence[0].copy(), "row_shares")
    return prevalence @ course.reshape((course.shape[0], -1))
