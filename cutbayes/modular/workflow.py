"""`modular.sample`: from a model to its cut or semi-modular posterior."""

from dataclasses import asdict, replace
from functools import cached_property

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, Seed, child_seed, number, resolve_seed
from cutbayes.checks.check import Check, as_table, not_run, raise_warnings
from cutbayes.compat import Model, inference_data
from cutbayes.errors import CutBayesError, InputError
from cutbayes.modular.first_stage import (
    FirstDraws,
    FirstStage,
    Upstream,
    as_first_stage,
    conflict,
    supplied,
)
from cutbayes.modular.joint import Joint
from cutbayes.modular.result import ModularFit
from cutbayes.modular.second_stage import SecondStage, not_sampled
from cutbayes.modular.split import Names, Split
from cutbayes.modular.stages import ETA, KEPT, cut_stage, second_stage, tempered_stage
from cutbayes.progress import Progress
from cutbayes.results.about import software_versions
from cutbayes.sampling.privacy import per_patient
from cutbayes.sampling.run import Settings

# Each step has its own stream, so none depends on which others ran.
CUT, TEMPERED, CONFLICT, SECOND, PREDICTION, REFIT, GAPS = range(7)


def sample(
    model: Model,
    suspect: Names,
    *,
    eta: float = 0,
    shared: Names | None = None,
    upstream: Upstream | None = None,
    draws: int = Settings.draws,
    tune: int = Settings.tune,
    chains: int = Settings.chains,
    cores: int | None = None,
    target_accept: float = Settings.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> ModularFit:
    """The posterior of a PyMC model, with the feedback from a suspect module cut or damped.

    docs/modular.md gives the density, the checks and the limits.

    Parameters
    ----------
    model : pm.Model
        It is left unchanged. Discrete free variables with few values are summed out.
    suspect : list of str
        The observed variables and potentials that must not feed back.
    eta : float
        From 0, the cut, to 1, ordinary Bayes.
    shared : list of str, optional
        The free variables to take from the first stage. By default they are those on which the
        other data depend. All the rest are drawn in the second stage. It is needed if the trusted
        data inform a variable only in part, or only through a potential.
    upstream : ModularFit, ArviZ object or dict of arrays, optional
        Draws of the shared variables, in place of the first stage. An array's first axis is the
        draw, or its first two the chain and the draw. At most `chains` × `draws` are used.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`. A first stage that diverges is repeated with a `target_accept` of 0.95.
        The second makes one draw for each of the first's, and lengthens its tuning up to `tune`
        until its checks pass.

    References
    ----------
    Plummer (2015). Cuts in Bayesian graphical models. Statistics and Computing 25, 37-43.

    Carmona and Nicholls (2020). Semi-modular inference: enhanced learning in multi-modular models
    by tempering the influence of components. AISTATS, PMLR 108, 4226-4235.
    """
    settings = Settings(draws, tune, chains, cores, target_accept, resolve_seed(random_seed))
    eta = number("eta", eta, 0, 1)
    if upstream is not None and eta:
        raise InputError(
            "upstream= replaces the first stage, which is where eta acts, so eta must be 0."
        )
    joint = Joint(model)
    given, stats = ({}, xr.Dataset()) if upstream is None else supplied(joint, upstream)
    split = Split(joint, suspect, shared, given)
    split.require_temperable(joint, [eta])
    first = as_first_stage(joint, split.shared, given, stats, settings) if given else None
    steps = 2 if given else 3
    with Progress(progressbar, steps=steps + 1 if 0 < eta < 1 else steps) as progress:
        modules = Modules(joint, split, settings, progress)
        result = modules.at(eta)[0] if first is None else modules.after(first)
    raise_warnings(result.checks())
    return result


class Modules:
    """A split model, with the runs that every η shares."""

    def __init__(self, joint: Joint, split: Split, settings: Settings, progress: Progress) -> None:
        settings.require_room(sum(joint.widths.values()))
        self.joint, self.split = joint, split
        self.settings, self.progress = settings, progress

    def at(self, eta: float) -> tuple[ModularFit, Array]:
        """The result, and the first stage's states."""
        # Built first, so that a refusal comes before any sampling.
        stage = self._second_stage if eta < 1 else None
        tempered = self._tempered if eta else None
        first = self._cut
        if tempered is not None:
            self.progress.step(f"sampling the first stage at η = {eta:g}")
            data, seed = {ETA: np.array(eta)}, self._seed(TEMPERED)
            first = tempered.draw(data, self._start, self.settings, seed, self.progress)
        whole = first.states, not_sampled("At η = 1 the first stage is the whole posterior.")
        states, checks = whole if stage is None else self._second(first)
        checks = [*first.checks(), *checks, self._conflict]
        return self._result(eta, first, states, checks), first.states

    def after(self, first: FirstDraws) -> ModularFit:
        """The cut, given upstream draws."""
        second, checks = self._second(first)
        no_conflict = not_run("conflict", "upstream= replaced the first stage.")
        result = self._result(0.0, first, second, [*first.checks("upstream"), *checks, no_conflict])
        distinct, repeats = np.unique(np.concatenate(first.states), axis=0, return_inverse=True)
        if len(distinct) == repeats.size or set(result.shared) <= set(self.joint.discrete):
            return result
        return replace(result, repeats=repeats.reshape(first.states.shape[:2]))

    def conditional(self, given: Array, keep: int) -> tuple[Array, list[Check]]:
        """Several draws of θ for each state."""
        seed = self._seed(PREDICTION)
        return self._second_stage.draw(given, self.settings, seed, self.progress, keep)

    def without(self, name: str, index: int, eta: float, start: Array) -> FirstDraws:
        """The first stage, with one value of an observed variable left out."""
        kept = np.ones(self.joint.term_shapes[name], bool)
        kept.flat[index] = False
        data = {KEPT + name: kept} | ({ETA: np.array(eta)} if eta else {})
        seed = self._seed(REFIT, list(self.joint.terms).index(name), index)
        stage = self._tempered if eta else self._trusted
        return stage.draw(data, start, self.settings, seed, self.progress)

    def _seed(self, *step: int) -> int:
        return child_seed(self.settings.random_seed, *step)

    @cached_property
    def _second_stage(self) -> SecondStage:
        return SecondStage(second_stage(self.joint, self.split))

    @cached_property
    def _tempered(self) -> FirstStage:
        return FirstStage(tempered_stage(self.joint, self.split))

    @cached_property
    def _trusted(self) -> FirstStage:
        return FirstStage(cut_stage(self.joint, self.split))

    @cached_property
    def _cut(self) -> FirstDraws:
        self.progress.step("sampling the trusted module")
        start = self.joint.density.start
        return self._trusted.draw({}, start, self.settings, self._seed(CUT), self.progress)

    @cached_property
    def _start(self) -> Array:
        """The middle of the cut, since chains from elsewhere can stick in a negligible mode."""
        middle = np.quantile(self._cut.states, 0.5, axis=(0, 1), method="lower")
        return self._tempered.completed(middle, self.joint.columns(self.split.unshared))

    @cached_property
    def _conflict(self) -> Check:
        self.progress.step("comparing the modules")
        full, seed = self.settings, self._seed(CONFLICT)
        # Enough to compare two means, which is all that the check asks of ordinary Bayes.
        brief = replace(full, draws=min(full.draws, 400), tune=min(full.tune, 300))
        try:
            bayes = self._tempered.draw({}, self._start, brief, seed, self.progress, thorough=False)
        except CutBayesError as error:
            return not_run("conflict", f"It needs ordinary Bayes, which could not be run. {error}")
        links = self.joint.columns(self.split.links)
        return conflict(self._cut.states[..., links], bayes.states[..., links])

    def _second(self, first: FirstDraws) -> tuple[Array, list[Check]]:
        self.progress.step("sampling the second stage")
        given = np.concatenate(first.states)
        return self._second_stage.draw(given, self.settings, self._seed(SECOND), self.progress)

    def _result(
        self, eta: float, first: FirstDraws, states: Array, found: list[Check]
    ) -> ModularFit:
        joint, states = self.joint, states.reshape(first.states.shape)
        posterior = joint.posterior(joint.with_predicted(states, self._seed(GAPS)))
        groups = {"posterior": posterior}
        if first.run is not None and first.run.sample_stats.data_vars:
            groups["sample_stats"] = first.run.sample_stats
        names = {"suspect": list(self.split.suspect), "shared": list(self.split.shared)}
        return ModularFit(
            idata=inference_data(groups),
            settings=asdict(self.settings) | names | {"eta": eta},
            versions=software_versions("pymc", "pytensor", "nutpie", "arviz"),
            findings=as_table(found),
            per_patient=per_patient(posterior, joint.data_lengths(posterior), joint.model),
        )
