"""From Analyst 1's draws and Analyst 2's sampler to a `CutFit`."""

from collections.abc import Mapping

import pandas as pd

from cutbayes.arguments import Array, child_seed
from cutbayes.configs import CutConfig, FitConfig, ModelsConfig
from cutbayes.cut.runner import Runner
from cutbayes.cut.runs import Cut, require_spread
from cutbayes.cut.steering import steer
from cutbayes.progress import Progress
from cutbayes.results.base import describe, software_versions
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler
from cutbayes.study.model import Study
from cutbayes.study.tables import descriptive

# Each step has its own stream, so none depends on which others ran.
ANALYST1, ANALYST2, TILTED, TRIAL_ONLY, IMPUTATION = range(5)


def sample_cut(
    analyst1: Run,
    sampler: Sampler,
    prevalence: Array,
    labels: tuple[str, ...],
    config: FitConfig | ModelsConfig,
    progress: Progress,
) -> Cut:
    """Run Analyst 2 as it is, then tilted toward Analyst 1, and match the draws."""
    target = analyst1.values.reshape(len(analyst1.values), -1)
    require_spread("Analyst 1's overall effect", target)
    progress.step("sampling Analyst 2")
    analyst2 = sampler.run(config, child_seed(config.random_seed, ANALYST2), progress)
    untilted = analyst2.values @ prevalence
    require_spread("Analyst 2's average effect", untilted)
    progress.step("conditioning Analyst 2 on Analyst 1")
    runner = Runner(sampler, prevalence, config, child_seed(config.random_seed, TILTED), progress)
    return Cut.matched(analyst1, analyst2, steer(runner, target, untilted), prevalence, labels)


def as_fit(
    cut: Cut, config: CutConfig, study: Study | None, tables: Mapping[str, pd.DataFrame]
) -> CutFit:
    described = {name: make(study) for name, make in descriptive(study).items()} if study else {}
    return CutFit(
        subgroups=tuple(cut.cut.posterior["subgroup"].to_numpy().tolist()),
        config=config,
        versions=software_versions("pymc", "pytensor", "nutpie", "arviz"),
        study=study,
        about=None if study is None else describe(study),
        shares=tuple(cut.prevalence.tolist()),
        tables=described | dict(tables),
        idata=cut.cut.to_arviz(),
        analyst1=cut.analyst1.to_arviz(),
        analyst2=cut.analyst2.to_arviz(),
        draws=cut.draws,
    )
