"""`cut_models`: the cut for a user's two PyMC models, or for built-in ones with other priors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from cutbayes.arguments import Array, Seed, child_seed, resolve_seed
from cutbayes.checks.borrowing import borrowing_tables
from cutbayes.checks.check import Evidence, raise_warnings
from cutbayes.checks.checklist import CHECKS, checked
from cutbayes.compat import Model
from cutbayes.cut.matching import Cut, name_in_cut
from cutbayes.cut.steering import Runner
from cutbayes.errors import InputError
from cutbayes.labels import BySubgroup
from cutbayes.model.analyst import Analyst
from cutbayes.model.graph import OVERALL_EXPECTED
from cutbayes.model.specification import Borrowing, Specification, as_settings
from cutbayes.model.terms import DEPARTURE
from cutbayes.progress import Progress
from cutbayes.results.posterior import CutFit
from cutbayes.sampling import inspection
from cutbayes.sampling.density import Density, tiltable
from cutbayes.sampling.privacy import per_patient
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.study.records import Study
from cutbayes.workflow import cutting
from cutbayes.workflow.analysts import Analysts
from cutbayes.workflow.custom_draws import labels_and_shares, resembled
from cutbayes.workflow.cutting import ANALYST1, ANALYST2, Draws
from cutbayes.workflow.model_pair import ModelPair, modes


def cut_models(
    analyst1: Model,
    analyst2: Model,
    prevalence: BySubgroup,
    *,
    overall_var: str = "theta",
    effects_var: str = "theta",
    study: Study | None = None,
    borrowing: Borrowing = "pooled",
    draws: int = Settings.draws,
    tune: int = Settings.tune,
    chains: int = Settings.chains,
    cores: int | None = None,
    target_accept: float = Settings.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> CutFit:
    """The cut distribution of two PyMC models. Both are left unchanged.

    The cut is on the overall effect. Models from `build_models` are known for what they are, also
    after ``pm.do`` has changed a prior, and keep the cut, the measures and the study of `fit`.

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
    borrowing : {"pooled", "shared_shift", "adaptive", "commensurate", "robust"}
        Which built-in model Analyst 2 resembles. Only those checks use it.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`.
    """
    sampling = Settings(draws, tune, chains, cores, target_accept, resolve_seed(random_seed))
    models = (analyst1, analyst2)
    inspection.require_model(analyst1, "Analyst 1")
    inspection.require_model(analyst2, "Analyst 2")
    overall = inspection.variable_name(analyst1, overall_var, "Analyst 1", "overall_var")
    effects = inspection.variable_name(analyst2, effects_var, "Analyst 2", "effects_var")
    built, analysts = _built_in(models, (overall, effects), study) or (None, None)
    shape = inspection.shape_of(analyst2, effects)
    if not built:
        if (scalar := inspection.shape_of(analyst1, overall)) not in ((), (1,)):
            raise InputError(f"Analyst 1's {overall!r} must be a scalar, but has shape {scalar}.")
        if len(shape) != 1:
            raise InputError(
                f"Analyst 2's {effects!r} must be a vector of subgroup effects, but has shape "
                f"{shape}."
            )
    inspection.require_continuous(analyst2, effects)
    study = built.study if built else study
    coords = built.study.subgroups if built else inspection.labels_of(analyst2, effects)
    labels, weights = labels_and_shares(prevalence, coords, shape[-1], study)
    model = built.model if built else resembled(borrowing, study)
    settings = as_settings(model) if built else {"borrowing": borrowing}
    settings |= as_settings(sampling) | {"overall_var": overall, "effects_var": effects}
    first, second = map(Density.of, models)
    inspection.require_readable(first, "Analyst 1")
    inspection.require_readable(second, "Analyst 2")
    with Progress(progressbar, steps=5) as progress:
        progress.step("compiling the models")
        name, size = (
            (OVERALL_EXPECTED, len(built.second.population.level_steps))
            if built
            else (effects, len(labels))
        )
        samplers = Sampler.of(first, overall), Sampler.of(tiltable(second, name, size), name)
        pair = ModelPair(models, samplers, sampling, labels, weights, analysts)
        result = cut_pair(pair, model, settings, study, progress)
    raise_warnings(result.checks())
    return replace(result, tables={**result.tables, "priors": inspection.prior_table(models)})


def _built_in(
    models: tuple[Model, Model], names: tuple[str, str], study: Study | None
) -> tuple[Analysts, tuple[Analyst, Analyst]] | None:
    """What both were built from, if their effects still follow from their terms.

    A tag says so, since nothing else of ours survives ``pm.do``.
    """
    first, second = (
        getattr(model["observed"].tag, "built_as", None) if "observed" in model else None
        for model in models
    )
    if not (first and second and names == ("theta", "theta")):
        return None
    analysts, prints = second[0], second[0].study.fingerprints
    if study is not None and study.fingerprints != prints:
        raise InputError("These models were built from another study than study=.")
    is_whole = all(model["baseline"] in ancestors([model["theta"]]) for model in models)
    is_paired = first[1] is first[0].first and second[1] is analysts.second
    is_same = first[0].study.fingerprints["trial"] == prints["trial"]
    cuts_arms = analysts.model.cuts_each_arm(bool(analysts.study.sources))
    if is_whole and is_paired and is_same and cuts_arms:
        return analysts, (first[1], second[1])
    return None


def cut_pair(
    pair: ModelPair,
    model: Specification,
    settings: Mapping[str, Any],
    study: Study | None,
    progress: Progress,
    analyst1: Run | None = None,
) -> CutFit:
    """`analyst1` is an earlier run, if its model has not changed."""
    sampling, (first, second) = pair.sampling, pair.samplers
    if analyst1 is None:
        progress.step("sampling Analyst 1")
        analyst1 = first.run(sampling, child_seed(sampling.random_seed, ANALYST1), progress)
    if pair.built_in:
        cut = _cut_on_arms(pair, analyst1, progress)
    else:
        cut = cutting.sample_cut(analyst1, second, pair.prevalence, pair.labels, sampling, progress)
    result = cutting.as_fit(cut, "cut_models", model, settings, study)
    evidence = Evidence(result, cuts=[cut])
    progress.step("looking for other modes")
    result = checked(result, evidence, (*CHECKS, lambda _: modes(pair, cut, progress)))
    if pair.built_in:
        tables = {**result.tables, **borrowing_tables(evidence)}
        terms = evidence.design.source_terms
        return replace(result, tables=tables, source_terms=terms, models=pair)
    observed = set().union(*map(inspection.observed_lengths, pair.models))
    of_first, of_second = (
        per_patient(run.posterior, observed, its_model, len(pair.labels))
        for run, its_model in zip((cut.analyst1, cut.analyst2), pair.models, strict=True)
    )
    private = {
        "analyst1": tuple(name for name in of_first if name != first.reported),
        "analyst2": of_second,
        "idata": tuple(map(name_in_cut, of_second)),
    }
    return replace(result, per_patient=private, models=pair)


def cut_again(fit: CutFit, pair: ModelPair, model: Specification | None = None) -> CutFit:
    """Quietly, with other data in its models. Analyst 1's draws are kept if it is unchanged."""
    earlier = None
    if pair.samplers[0] is fit.models.samplers[0]:
        earlier = Run.of_arviz(fit.analyst1, fit.settings["overall_var"])
    settings = fit.settings | (as_settings(model) if model else {})
    return cut_pair(pair, model or fit.model, settings, fit.study, Progress(False), earlier)


def _cut_on_arms(pair: ModelPair, analyst1: Run, progress: Progress) -> Cut:
    sampling = pair.sampling

    def draws(index: int, run: Run) -> Draws:
        assert pair.built_in is not None
        analyst, fixed = pair.built_in[index], pair.samplers[index].density.data
        posterior = run.posterior.drop_vars([OVERALL_EXPECTED, "subgroup_theta"], errors="ignore")
        coefficients = analyst.coefficients(posterior, fixed)
        seed = child_seed(sampling.random_seed, (ANALYST1, ANALYST2)[index])
        return Draws.sampled(analyst, replace(run, posterior=posterior), coefficients, seed)

    def tilted(weights: Array, search: Callable[[Runner], Run]) -> Draws:
        return draws(1, search(cutting.runner_of(pair.samplers[1], weights, sampling, progress)))

    progress.step("sampling Analyst 2")
    seed = child_seed(sampling.random_seed, ANALYST2)
    first, second = draws(0, analyst1), draws(1, pair.samplers[1].run(sampling, seed, progress))
    cut = cutting.cut_on_arms(first.as_first(), first.overall, second, tilted)
    of_first = first.readings("analyst1", first.overall[:, :, None])
    return replace(cut, derived={**cut.derived, **of_first})


def with_distortion(fit: CutFit, distortion: Mapping[str, float]) -> CutFit:
    """Repeat `cut_models` on built-in models, with another known `distortion`."""
    assert fit.study is not None
    model = replace(fit.model, distortion=tuple(distortion[row] for row in fit.subgroups))
    analyst, (first, second) = Analysts(fit.study, model).second, fit.models.samplers
    data = {"known_distortion": analyst.data(analyst.with_outcomes)["known_distortion"]}
    for term, part in analyst.parts:
        if part.name == DEPARTURE:
            data[f"{DEPARTURE}_sd"] = np.asarray(analyst.sd(part, term))
    return cut_again(fit, replace(fit.models, samplers=(first, second.with_data(data))), model)
