"""`modular.sample`: from a model to its cut or semi-modular posterior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, Seed, child_seed, number, resolve_seed
from cutbayes.checks.check import Check, as_table, not_run, raise_warnings
from cutbayes.compat import Model, inference_data
from cutbayes.errors import CutBayesError, InputError
from cutbayes.modular import checks
from cutbayes.modular.copies import Copies, SecondDraws
from cutbayes.modular.first import FirstDraws, FirstStage
from cutbayes.modular.joint import Joint
from cutbayes.modular.result import ModularConfig, ModularFit
from cutbayes.modular.split import Names, Split
from cutbayes.modular.stages import ETA, KEPT, cut_stage, second_stage, tempered_stage
from cutbayes.modular.upstream import Upstream, as_first_stage, supplied
from cutbayes.progress import Progress
from cutbayes.results.base import software_versions
from cutbayes.results.saving import LONGEST_PARAMETER_AXIS

# Each step has its own stream, so none depends on which others ran.
CUT, TEMPERED, CONFLICT, SECOND, PREDICTION, REFIT = range(6)


def sample(
    model: Model,
    suspect: Names,
    *,
    eta: float = 0,
    shared: Names | None = None,
    upstream: Upstream | None = None,
    draws: int = ModularConfig.draws,
    tune: int = ModularConfig.tune,
    chains: int = ModularConfig.chains,
    cores: int | None = None,
    target_accept: float = ModularConfig.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> ModularFit:
    """The posterior of a PyMC model, with the feedback from a suspect module cut or damped.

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
        other data depend. All the rest are drawn in the second stage.
    upstream : ModularFit, ArviZ object or dict of arrays, optional
        Draws of the shared variables, in place of the first stage. An array's first axis is the
        draw, or its first two the chain and the draw. At most `chains` × `draws` are used.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`. A first stage that diverges is repeated with a `target_accept` of 0.95.
        The second makes one draw for each of the first's, and lengthens its tuning up to `tune`
        until its checks pass.

    Notes
    -----
    With trusted data Z, suspect data Y, shared variables φ and other variables θ::

        p_η(φ, θ) = p(θ | Y, φ) · ∫ p_η(φ, θ̃) dθ̃
        p_η(φ, θ̃) ∝ p(φ) p(Z | φ) · p(θ̃ | φ) p(Y | φ, θ̃)^η

    References
    ----------
    Plummer (2015). Cuts in Bayesian graphical models. Statistics and Computing 25, 37-43.

    Carmona and Nicholls (2020). Semi-modular inference: enhanced learning in multi-modular models
    by tempering the influence of components. AISTATS, PMLR 108, 4226-4235.
    """
    config = ModularConfig.of(locals())
    eta = number("eta", eta, 0, 1)
    if upstream is not None and eta:
        raise InputError(
            "upstream= replaces the first stage, which is where eta acts, so eta must be 0."
        )
    joint = Joint.of(model)
    given = None if upstream is None else supplied(joint, upstream)
    split = Split.of(joint, suspect, shared, None if given is None else given[0])
    first = None if given is None else as_first_stage(joint, split.shared, *given, config)
    with Progress(progressbar, steps=2 + (first is None) + (0 < eta < 1)) as progress:
        modules = Modules.of(joint, split, config, progress)
        result = modules.at(eta)[0] if first is None else modules.after(first)
    raise_warnings(result.checks())
    return result


@dataclass(frozen=True, eq=False)
class Modules:
    """A split model, with the runs that every η shares."""

    joint: Joint
    split: Split
    config: ModularConfig
    progress: Progress

    @classmethod
    def of(cls, joint: Joint, split: Split, config: ModularConfig, progress: Progress) -> "Modules":
        config.require_room(sum(joint.widths.values()))
        seed = resolve_seed(config.random_seed)
        config = replace(config, suspect=split.suspect, shared=split.shared, random_seed=seed)
        return cls(joint, split, config, progress)

    def at(self, eta: float) -> tuple[ModularFit, Array]:
        """The result, and the first stage's rows."""
        # Built first, so that a refusal comes before any sampling.
        copies = self._copies if eta < 1 else None
        tempered = self._tempered if eta else None
        first = self._cut
        if tempered is not None:
            self.progress.step(f"sampling the first stage at η = {eta:g}")
            data, seed = {ETA: np.array(eta)}, self._seed(TEMPERED)
            first = tempered.draw(data, self._start, self.config, seed, self.progress)
        found = [checks.convergence(first, "The first stage"), checks.modes(first)]
        if copies is None:
            reason = "At η = 1 the first stage is the whole posterior."
            second = SecondDraws(first.rows)
            found += [not_run(check.name, reason) for check in on_second(second)]
        else:
            second = self._second(first)
            found += on_second(second)
        return self._result(eta, first, second, [*found, self._conflict]), first.rows

    def after(self, first: FirstDraws) -> ModularFit:
        """The cut, given upstream draws."""
        second, reason = self._second(first), "upstream= replaced the first stage."
        found = [checks.convergence(first, "upstream"), not_run("modes", reason)]
        found += [*on_second(second), not_run("conflict", reason)]
        result = self._result(0.0, first, second, found)
        rows = first.rows.reshape(-1, first.rows.shape[-1])
        distinct, repeats = np.unique(rows, axis=0, return_inverse=True)
        is_discrete = all(not self.joint.values[n].dtype.startswith("float") for n in result.shared)
        if is_discrete or len(distinct) == len(rows):
            return result
        return replace(result, repeats=repeats.reshape(first.rows.shape[:2]))

    def conditional(self, given: Array, keep: int) -> SecondDraws:
        """Several draws of θ for each row."""
        return self._copies.draw(given, self.config, self._seed(PREDICTION), self.progress, keep)

    def without(self, name: str, index: int, eta: float, start: Array) -> FirstDraws:
        """The first stage, with one value of an observed variable left out."""
        kept = np.ones(self.joint.term_shapes[name], bool)
        kept.flat[index] = False
        data = {KEPT + name: kept} | ({ETA: np.array(eta)} if eta else {})
        seed = self._seed(REFIT, list(self.joint.terms).index(name), index)
        stage = self._tempered if eta else self._trusted
        return stage.draw(data, start, self.config, seed, self.progress)

    def _seed(self, *step: int) -> int:
        return child_seed(self.config.random_seed, *step)

    @cached_property
    def _copies(self) -> Copies:
        return Copies.of(second_stage(self.joint, self.split))

    @cached_property
    def _tempered(self) -> FirstStage:
        return FirstStage.of(tempered_stage(self.joint, self.split))

    @cached_property
    def _trusted(self) -> FirstStage:
        return FirstStage.of(cut_stage(self.joint, self.split))

    @cached_property
    def _cut(self) -> FirstDraws:
        self.progress.step("sampling the trusted module")
        start = self.joint.density.start
        return self._trusted.draw({}, start, self.config, self._seed(CUT), self.progress)

    @cached_property
    def _start(self) -> Array:
        """The middle of the cut, since chains from elsewhere can stick in a negligible mode."""
        middle = np.quantile(self._cut.rows, 0.5, axis=(0, 1), method="lower")
        return self._tempered.completed(middle, self.joint.columns(self.split.own))

    @cached_property
    def _conflict(self) -> Check:
        self.progress.step("comparing the modules")
        brief = replace(
            self.config, draws=min(self.config.draws, 400), tune=min(self.config.tune, 300)
        )
        try:
            bayes = self._tempered.draw(
                {}, self._start, brief, self._seed(CONFLICT), self.progress, thorough=False
            )
        except CutBayesError as error:
            return not_run("conflict", f"It needs ordinary Bayes, which could not be run. {error}")
        links = self.joint.columns(self.split.links(self.joint))
        return checks.conflict(self._cut.rows[..., links], bayes.rows[..., links])

    def _second(self, first: FirstDraws) -> SecondDraws:
        self.progress.step("sampling the second stage")
        given = first.rows.reshape(-1, first.rows.shape[-1])
        return self._copies.draw(given, self.config, self._seed(SECOND), self.progress)

    def _result(
        self, eta: float, first: FirstDraws, second: SecondDraws, found: list[Check]
    ) -> ModularFit:
        posterior = self.joint.posterior(second.rows.reshape(first.rows.shape))
        groups = {"posterior": posterior}
        if first.run is not None and first.run.sample_stats.data_vars:
            groups["sample_stats"] = first.run.sample_stats
        return ModularFit(
            idata=inference_data(groups),
            config=replace(self.config, eta=eta),
            versions=software_versions("pymc", "pytensor", "nutpie", "arviz"),
            findings=as_table(found),
            per_patient=self._per_patient(posterior),
        )

    def _per_patient(self, posterior: xr.Dataset) -> tuple[str, ...]:
        """Long deterministics, which may hold data, and free variables as long as the data."""
        joint, data = self.joint, (*self.split.trusted, *self.split.suspect)
        lengths = {length for name in data for length in joint.term_shapes[name]}
        return tuple(
            str(name)
            for name, values in posterior.items()
            if any(
                length > LONGEST_PARAMETER_AXIS and (length in lengths or name not in joint.values)
                for length in values.shape[2:]
            )
        )


def on_second(second: SecondDraws) -> list[Check]:
    return [checks.second_convergence(second), checks.second_start(second)]
