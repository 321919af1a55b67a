"""`cut_models`: the cut for a user's two PyMC models."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cutbayes.arguments import Array, Seed, child_seed, resolve_seed
from cutbayes.compat import InferenceData
from cutbayes.diagnostics.check import raise_warnings
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.progress import Progress
from cutbayes.results.posterior import CutFit
from cutbayes.sampling import inspection
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler, compile_model
from cutbayes.sampling.settings import Settings
from cutbayes.study.model import Study
from cutbayes.workflow.cutting import ANALYST1, as_fit, sample_cut
from cutbayes.workflow.own_inputs import labels_and_shares, per_patient, study_findings


def cut_models(
    analyst1: Any,
    analyst2: Any,
    prevalence: Any,
    *,
    overall_var: str = "theta",
    effects_var: str = "theta",
    study: Study | None = None,
    borrowing: str = "pooled",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.8,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> CutFit:
    """The cut distribution of two PyMC models. Both are left unchanged.

    Parameters
    ----------
    analyst1, analyst2 : pm.Model
        The trial-only model and the borrowing model. Their free variables must be continuous.
    prevalence : sequence, dict or Series
        Labels are aligned to the coordinates of `effects_var`. If it has none, the study's order
        is taken, or failing that the labels' own, with the labels 0, 1, ... as positions.
    overall_var, effects_var : str
        A scalar in the first model and a vector in the second, free or deterministic.
    study : Study, optional
        Enables the checks that need the data.
    borrowing : {"pooled", "shared_shift", "commensurate"}
        Which built-in model Analyst 2 resembles. Only those checks use it.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`.
    """
    settings, seed = Settings(draws, tune, chains, cores, target_accept), resolve_seed(random_seed)
    inspection.require_model(analyst1, "Analyst 1")
    inspection.require_model(analyst2, "Analyst 2")
    overall = inspection.variable_name(analyst1, overall_var, "Analyst 1", "overall_var")
    effects = inspection.variable_name(analyst2, effects_var, "Analyst 2", "effects_var")
    if (shape := inspection.shape_of(analyst1, overall)) not in ((), (1,)):
        raise InputError(f"Analyst 1's {overall!r} must be a scalar, but has shape {shape}.")
    if len(shape := inspection.shape_of(analyst2, effects)) != 1:
        raise InputError(
            f"Analyst 2's {effects!r} must be a vector of subgroup effects, but has shape {shape}."
        )
    inspection.require_continuous(analyst2, effects)
    coords = inspection.labels_of(analyst2, effects)
    labels, weights = labels_and_shares(prevalence, coords, shape[0], study, borrowing)
    with Progress(progressbar) as progress:
        progress.step("compiling Analyst 1")
        first = compile_model(analyst1)
        progress.step("compiling Analyst 2")
        pair = ModelPair(
            samplers=(first, compile_model(analyst2, effects, len(labels))),
            data=(inspection.data_of(analyst1), inspection.data_of(analyst2)),
            observed=inspection.observed_lengths(analyst1) | inspection.observed_lengths(analyst2),
            names=(overall, effects),
            labels=labels,
            prevalence=weights,
            settings=settings,
            seed=seed,
            study=study,
            borrowing=borrowing,
        )
        result = pair.cut(progress)
    raise_warnings(result.checks())
    return result


@dataclass(frozen=True, eq=False)
class ModelPair:
    """Two compiled models and how they were cut, kept so that a sweep need not compile."""

    samplers: tuple[Sampler, Sampler]
    data: tuple[Mapping[str, Array], Mapping[str, Array]]
    observed: set[int]
    names: tuple[str, str]
    labels: tuple[str, ...]
    prevalence: Array
    settings: Settings
    seed: int
    study: Study | None
    borrowing: str

    def cut(self, progress: Progress, earlier: InferenceData = None) -> CutFit:
        """`earlier` is Analyst 1's draws, if its model has not changed."""
        if earlier is not None:
            analyst1 = Run.of_arviz(earlier)
        else:
            progress.step("sampling Analyst 1")
            analyst1 = self.samplers[0].run(
                self.settings, child_seed(self.seed, ANALYST1), progress
            )
        cut = sample_cut(
            analyst1,
            self.samplers[1],
            self.prevalence,
            self.labels,
            self.settings,
            self.seed,
            progress,
            names=self.names,
        )
        checks, tables = study_findings(self.study, self.borrowing, cut.draws["cut"], self.labels)
        settings = asdict(self.settings) | {
            "random_seed": self.seed,
            "overall_var": self.names[0],
            "effects_var": self.names[1],
            "borrowing": self.borrowing,
        }
        runs = {"idata": cut.cut, "analyst1": cut.analyst1, "analyst2": cut.analyst2}
        private = {
            key: per_patient(run.posterior, len(self.labels), self.observed)
            for key, run in runs.items()
        }
        return as_fit(
            cut,
            self.prevalence,
            settings,
            self.study,
            checks,
            tables,
            _per_patient=private,
            _models=self,
        )

    def with_data(self, changes: Mapping[str, Any]) -> "ModelPair":
        """New values for `pm.Data`, in whichever models have them."""
        updates: tuple[dict[str, Array], ...] = ({}, {})
        for name, value in changes.items():
            found = [
                (i, key)
                for i, own in enumerate(self.data)
                for key in own
                if name in (key, key.split("::")[-1])
            ]
            if not found:
                known = sorted({*self.data[0], *self.data[1]})
                raise InputError(
                    f"Neither model has a pm.Data called {name!r}.{suggestion(name, known)} They "
                    f"have {listing(known) or 'none'}."
                )
            for index, key in found:
                updates[index][key] = _like(name, value, self.data[index][key])
        for sampler, own in zip(self.samplers, updates, strict=True):
            inspection.check_indices(sampler.model, own)
        first, second = (
            sampler.with_data(own) for sampler, own in zip(self.samplers, updates, strict=True)
        )
        return replace(self, samplers=(first if updates[0] else self.samplers[0], second))


def _like(name: str, value: Any, original: Array) -> Array:
    """The compiled model casts silently and checks no bounds, so both are checked here."""
    original = np.asarray(original)
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), original.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"Values of {name!r} must be numeric and keep its shape, {original.shape}."
        ) from None
    if original.dtype.kind != "f" and (values != values.astype(original.dtype)).any():
        raise InputError(
            f"{name!r} holds whole numbers, so {value!r} would be truncated. Declare it as a "
            f"float, such as pm.Data({name!r}, 1.0)."
        )
    return values
