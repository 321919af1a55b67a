"""A regression with priors: where each prior lies in the stacked vector, and the model's data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.families import Family
from cutbayes.model import merging
from cutbayes.model.glm import Fit, Glm
from cutbayes.model.population import Population
from cutbayes.model.regression import Regression
from cutbayes.model.sandwich import inflation_at, widened
from cutbayes.model.terms import Part, Term
from cutbayes.study.patients import Patients

STACKED, COEFFICIENTS = "z", "coefficients"


@dataclass(frozen=True, eq=False)
class Analyst:
    """A model with priors. Its coefficients are (..., cause, coefficient)."""

    regression: Regression
    known_noise: float | None = None
    is_for_population: bool = False  # its draws count the sampling of the patients' covariates
    is_widened: bool = False  # its draws allow for a noise that differs from the model's
    threads: int = 1  # on which its draws are standardized

    @property
    def patients(self) -> Patients:
        return self.regression.patients

    @property
    def family(self) -> Family:
        return self.patients.family

    @cached_property
    def population(self) -> Population:
        return Population(self.regression, self.is_for_population, self.threads)

    @cached_property
    def merged(self) -> Patients:
        """Fewer patients, weighted to give the same likelihood."""
        return merging.merged(self.regression.with_columns)

    @property
    def with_outcomes(self) -> Patients:
        """The patients who have an outcome."""
        patients = self.regression.with_columns
        has_outcome = np.asarray(patients.layout.has_outcome)[: patients.cell.shape[1]]
        return patients if has_outcome.all() else patients.take(np.flatnonzero(has_outcome))

    @property
    def is_normal(self) -> bool:
        """Whether every prior is a fixed normal."""
        return all(part.kind == "normal" for _, part in self.parts)

    @cached_property
    def by_cause(self) -> list["Analyst"]:
        """Under fixed priors the causes of an event are independent, and sample faster apart."""
        if self.family.causes == 1 or not self.is_normal:
            return [self]
        patients = replace(self.patients, family=self.family.of_one_cause)
        analysts = []
        for cause in range(self.family.causes):
            terms = [term.of_cause(cause) for term in self.regression.terms]
            analysts.append(Analyst(Regression(patients.select(np.r_[cause]), terms)))
        return analysts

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

    def data(self, patients: Patients) -> dict[str, Array]:
        """What the likelihood reads. Each patient stands once for each cause of an event."""
        causes, cells, cell = self.family.causes, patients.n_cells, patients.cell[0].astype(int)
        outcomes = [
            self.family.data(response, size, cell // patients.n_subgroups)
            for response, size in zip(patients.response, patients.size, strict=True)
        ]
        design = self.regression.cell_columns()
        constant = slice(patients.n_columns - patients.n_trends)
        trends: dict[str, Array] = {}
        if self.family.has_periods:
            cell, trends = _hazard_classes(patients)
            cells = len(trends["class_trends"])
        data = {name: np.concatenate([each[name] for each in outcomes]) for name in outcomes[0]} | {
            "cell": (cell + cells * np.arange(causes)[:, None]).ravel(),
            "cell_columns": design.reshape(-1, design.shape[-1]),
            "x": np.ascontiguousarray(patients.covariates[0, constant].T),
            "known_distortion": np.tile(patients.offset[0], causes),
            "weight": np.tile(patients.weight[0], causes),
        }
        if self.family.noise_name:
            data["noise_columns"] = self.regression.cell_columns(on_noise=True)[:, 0]
            data["known_log_noise"] = np.array(np.log(self.known_noise or 1.0))
        return data | trends

    def stacked_data(self, patients: Patients) -> dict[str, Array]:
        mean, loadings = self.prior
        size = np.array(len(self.start))
        return self.data(patients) | {"prior_mean": mean, "prior_loadings": loadings, "size": size}

    def fit_at(self, point: Array, patients: Patients) -> tuple[Fit, Array]:
        """The likelihood at one draw of one cause, and each patient's sd or overdispersion."""
        design = self.regression.cell_columns()
        used = design.shape[-1] + patients.n_columns
        fit = Glm(patients, design, np.zeros((1, used))).at(point[None, :used])
        return fit, patients.cells.lookup(self.noise(point)[None, None])

    def widened(self, coefficients: Array) -> Array:
        """Draws, (chain, draw, cause, coefficient), that allow for the patients' real noise."""
        patients = self.regression.with_columns
        if not self.is_widened or (self.family.linear and not patients.n_columns):
            return coefficients
        draws = coefficients.reshape(-1, coefficients.shape[-1])
        fit, noise = self.fit_at(draws.mean(axis=0), patients)
        used = fit.coefficients.shape[1]
        wider = widened(draws[:, :used], fit, inflation_at(fit, noise))
        for term, part in self.parts:
            if part.kind == "spike":  # whose exact zeros say that a row does not depart
                span = self.regression.slices[term.name]
                wider[:, span] = draws[:, span]
        return np.hstack([wider, draws[:, used:]]).reshape(coefficients.shape)

    def stacked_coefficients(self, posterior: xr.Dataset) -> Array:
        """(chain, draw, cause, coefficient), from draws of the stacked model."""
        if COEFFICIENTS in posterior:
            flat = posterior[COEFFICIENTS].to_numpy()
        else:
            flat = self.prior[0] + posterior[STACKED].to_numpy() @ self.prior[1].T
        return flat.reshape(*flat.shape[:2], self.family.causes, -1)

    def log_likelihood(self, patients: Patients, coefficients: Array) -> float:
        """At one draw, for an outcome with one cause, and without its constant terms."""
        fit, noise = self.fit_at(coefficients, patients)
        pointwise = self.family.log_density(fit.eta, patients.response, patients.size, noise)
        return float((patients.weight * pointwise).sum())

    def noise(self, coefficients: Array) -> Array:
        """Each cell's residual sd or overdispersion, at one draw."""
        columns = self.regression.cell_columns(on_noise=True)[:, 0]
        logs = columns @ coefficients[len(coefficients) - columns.shape[1] :]
        return np.exp(logs) * (self.known_noise or 1)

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


def compressed(data: dict[str, Array]) -> dict[str, Array]:
    """A stacked model's data, with the same likelihood of z from fewer columns by patient.

    A factor's levels add up to 1, so many of their columns are redundant.
    """
    start, changed = data["cell_columns"].shape[1], {}
    bases = [np.eye(start)]
    for name in (name for name in ("x", "class_trends") if name in data):
        columns = data[name]
        lengths, axes = np.linalg.eigh(columns.T @ columns)
        bases.append(axes[:, lengths > 1e-13 * lengths.max(initial=0)])
        changed[name], start = columns @ bases[-1], start + columns.shape[1]
    basis = block_diag(*bases, np.eye(len(data["prior_mean"]) - start))
    prior = {name: basis.T @ data[name] for name in ("prior_mean", "prior_loadings")}
    return data | changed | prior


def _hazard_classes(patients: Patients) -> tuple[Array, dict[str, Array]]:
    """Each patient's class, and what gives each class its log hazard in each period.

    The patients of a class share a cell and their trends, so their hazards are proportional, and
    the likelihood need not visit each of a patient's periods.
    """
    periods = patients.family.periods
    trends = patients.covariates[0, patients.n_columns - patients.n_trends :]
    table = np.vstack([patients.cell, trends])
    _, first, of_patient = np.unique(table, axis=1, return_index=True, return_inverse=True)
    levels = periods * patients.cell[0, first, None].astype(int) + np.arange(periods)
    return of_patient.ravel(), {
        "class_trends": np.ascontiguousarray(trends[:, first].T),
        "class_levels": levels.ravel(),
        "class_of_level": np.repeat(np.arange(len(first)), periods),
        "class_positions": np.tile(patients.family.period_positions, len(first)),
    }
