"""`cut_models`: the cut for a user's two PyMC models."""

from dataclasses import replace

from cutbayes.arguments import Array, Seed, child_seed, resolve_seed
from cutbayes.checks.check import raise_warnings
from cutbayes.checks.checklist import CHECKS
from cutbayes.compat import Model
from cutbayes.configs import ModelsConfig
from cutbayes.cut.pair import ModelPair
from cutbayes.errors import InputError
from cutbayes.labels import BySubgroup
from cutbayes.progress import Progress
from cutbayes.results.posterior import CutFit
from cutbayes.sampling import inspection
from cutbayes.sampling.density import Density
from cutbayes.sampling.description import prior_table
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.tilt import tiltable
from cutbayes.study.model import Study
from cutbayes.workflow.cutting import ANALYST1, as_fit, sample_cut
from cutbayes.workflow.own_inputs import labels_and_shares, own_findings, per_patient
from cutbayes.workflow.own_modes import modes


def cut_models(
    analyst1: Model,
    analyst2: Model,
    prevalence: BySubgroup,
    *,
    overall_var: str = ModelsConfig.overall_var,
    effects_var: str = ModelsConfig.effects_var,
    study: Study | None = None,
    borrowing: str = ModelsConfig.borrowing,
    draws: int = ModelsConfig.draws,
    tune: int = ModelsConfig.tune,
    chains: int = ModelsConfig.chains,
    cores: int | None = None,
    target_accept: float = ModelsConfig.target_accept,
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
    borrowing : {"pooled", "shared_shift", "commensurate", "robust"}
        Which built-in model Analyst 2 resembles. Only those checks use it.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`.
    """
    config = ModelsConfig.of(locals())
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
    config = replace(
        config, overall_var=overall, effects_var=effects, random_seed=resolve_seed(random_seed)
    )
    models = (analyst1, analyst2)
    first, second = map(Density.of, models)
    inspection.require_readable(first, "Analyst 1")
    inspection.require_readable(second, "Analyst 2")
    with Progress(progressbar, steps=5) as progress:
        progress.step("compiling the models")
        pair = ModelPair(
            models,
            (
                Sampler.of(first, overall),
                Sampler.of(tiltable(second, effects, len(labels)), effects),
            ),
            inspection.observed_lengths(analyst1) | inspection.observed_lengths(analyst2),
        )
        result = cut_pair(pair, config, weights, labels, study, progress)
    raise_warnings(result.checks())
    return replace(result, tables={**result.tables, "priors": prior_table(models, {})})


def cut_pair(
    pair: ModelPair,
    config: ModelsConfig,
    prevalence: Array,
    labels: tuple[str, ...],
    study: Study | None,
    progress: Progress,
    analyst1: Run | None = None,
) -> CutFit:
    """`analyst1` is an earlier run, if its model has not changed."""
    if analyst1 is None:
        progress.step("sampling Analyst 1")
        analyst1 = pair.samplers[0].run(config, child_seed(config.random_seed, ANALYST1), progress)
    cut = sample_cut(analyst1, pair.samplers[1], prevalence, labels, config, progress)
    runs = {"idata": cut.cut, "analyst1": cut.analyst1, "analyst2": cut.analyst2}
    private = {
        key: per_patient(run.posterior, len(labels), pair.observed) for key, run in runs.items()
    }
    progress.step("looking for other modes")
    checklist = (*CHECKS, lambda _: modes(pair, cut, config, progress))
    result = as_fit(cut, config, study, own_findings(config, cut, study, checklist))
    return replace(result, per_patient=private, models=pair)
