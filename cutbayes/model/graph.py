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
        return tuple(dim for dim in ("cause", *of.dims) if dim in self.patients.coords)

    def shape(self, of: Term | Part) -> tuple[int, ...]:
        return tuple(len(self.patients.coords[dim]) for dim in self.dims(of))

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
            log_sd = np.log(self.patients.trial.response.std())
            start[self.spans[name]] = (log_sd - term.mean) / term.prior[0].sd
        return start

    def data(self, rows: Patients) -> dict[str, Array]:
        """What the likelihood reads. Each patient stands once for each cause of an event."""
        causes, strata, stratum = self.family.causes, rows.n_strata, rows.stratum[0].astype(int)
        outcomes = [
            self.family.data(response, size, stratum // rows.n_subgroups)
            for response, size in zip(rows.response, rows.size, strict=True)
        ]
        design = self.regression.by_stratum()
        data = {name: np.concatenate([each[name] for each in outcomes]) for name in outcomes[0]} | {
            "stratum": (stratum + strata * np.arange(causes)[:, None]).ravel(),
            "stratum_columns": design.reshape(-1, design.shape[-1]),
            "x": np.ascontiguousarray(rows.covariates[0].T),
            "known_distortion": np.tile(rows.offset[0], causes),
            "weight": np.tile(rows.weight[0], causes),
        }
        if self.family.noise_name:
            data["noise_columns"] = self.regression.by_stratum(on_noise=True)[:, 0]
            data["known_log_noise"] = np.array(np.log(self.known_noise or 1.0))
        return data

    def stacked_data(self, rows: Patients) -> dict[str, Array]:
        mean, loadings = self.prior
        size = np.array(len(self.start))
        return self.data(rows) | {"prior_mean": mean, "prior_loadings": loadings, "size": size}

    @cached_property
    def profiles(self) -> list[tuple[Array, Array, Array]]:
        """For each arm: the columns, strata and shares of the trial's distinct patients."""
        trial = self.patients.trial
        subgroup = trial.stratum % trial.n_subgroups
        table = np.vstack([subgroup, trial.overlap[0], trial.covariates[0]])
        _, first, counts = np.unique(table, axis=1, return_index=True, return_counts=True)
        members = trial.membership[..., first] * counts
        shares = members / members.sum(axis=-1, keepdims=True)
        arms = self.regression.counterfactuals
        return [(arm.covariates[..., first], arm.stratum[0, first], shares) for arm in arms]

    def course(self, coefficients: Array) -> Array:
        """From (draw, cause, coefficient) to (draw, row, arm, cause and period)."""
        patients, design = self.patients, self.regression.by_stratum()
        design = design[: patients.trial.n_strata].transpose(2, 1, 0)
        levels = np.tensordot(coefficients[..., : len(design)], design, 1)
        slopes = coefficients[..., len(design) :][..., : self.regression.rows.n_columns]
        arms = [
            Profiles(columns, _lookup(strata, patients.n_subgroups), shares, timing)
            for (columns, strata, shares), timing in zip(
                self.profiles, patients.timing[0], strict=True
            )
        ]
        step = max(AT_ONCE // (levels[0, ..., 0].size * arms[0].shares.shape[-1]), 1)
        parts = (slice(start, start + step) for start in range(0, len(levels), step))
        with np.errstate(over="ignore"):
            courses = [standardized(self.family, levels[p], slopes[p], arms) for p in parts]
            return np.concatenate(courses)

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
        labels = self.patients.coords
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


def _lookup(strata: Tensor, n_subgroups: int) -> Callable[[Tensor], Tensor]:
    """Where an arm is one stratum, its level is broadcast and not copied."""
    index = strata if n_subgroups > 1 else strata[:1]
    return lambda values: values[..., index]


def named_model(analyst: Analyst, overall: bool = False) -> Model:
    """`theta` is each row's difference from the control arm, or with `overall` their average."""
    patients = analyst.patients
    with pm.Model(coords=patients.coords, model=None) as model:
        terms = [_term(analyst, term) for term in analyst.regression.ordered]
        by_cause = [t.reshape((analyst.family.causes, -1)) for t in terms]
        coefficients = pt.concatenate(by_cause, axis=1)
        data = _add_data(analyst.data(analyst.regression.rows))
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
    coords = analyst.patients.coords if learned else None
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
    by_patient = {n for n, values in arrays.items() if values.ndim == 1 and n != "prior_mean"}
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


def _split(coefficients: Tensor, data: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Those by stratum, by patient and on the noise."""
    first = data["stratum_columns"].shape[1]
    second = first + data["x"].shape[1]
    return coefficients[..., :first], coefficients[..., first:second], coefficients[..., second:]


def _observe(family: Family, coefficients: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    by_cause = [_split(coefficients[cause], data) for cause in range(family.causes)]
    levels = pt.concatenate([data["stratum_columns"] @ parts[0] for parts in by_cause])
    linear = pt.concatenate([data["x"] @ parts[1] for parts in by_cause]) + data["known_distortion"]
    noise = None
    if family.noise_name:
        noise = pt.exp(data["known_log_noise"] + data["noise_columns"] @ by_cause[0][2])
    return family.observe(levels, linear, noise, data)


def _course(analyst: Analyst, coefficients: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    """(row, arm, cause and period). The profiles are data, but no variables of the model."""
    family, patients = analyst.family, analyst.patients
    of_strata, slopes, _ = _split(coefficients, data)
    levels = (of_strata @ data["stratum_columns"].T).reshape((family.causes, -1, family.periods))
    arms = []
    for arm, arrays in enumerate(analyst.profiles):
        columns, strata, shares, timing = (  # nutpie wants a name of its own for each
            pytensor.shared(np.array(values), f"arm_{arm}_{name}")
            for name, values in zip(
                Profiles._fields, (*arrays, patients.timing[0, arm]), strict=True
            )
        )
        arms.append(Profiles(columns[0], _lookup(strata, 2), shares[0], timing))
    return standardized(family, levels.swapaxes(1, 2)[None], slopes[None], arms, pt)[0]


def _overall(analyst: Analyst, course: Tensor) -> Tensor:
    """t, on which the cut conditions: each arm's course in the whole trial, as one vector."""
    prevalence = pytensor.shared(analyst.patients.prevalence[0].copy(), "row_shares")
    return prevalence @ course.reshape((course.shape[0], -1))
