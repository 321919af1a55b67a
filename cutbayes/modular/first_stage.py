"""The first stage: draws of the shared variables, sampled here or supplied, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace
from scipy import linalg, stats
from scipy.special import softmax

from cutbayes.arguments import Array, child_seed, finite_array
from cutbayes.checks.check import Check, grade, not_run
from cutbayes.checks.sampling import mixing
from cutbayes.compat import InferenceData, groups_of, is_inference_data
from cutbayes.cut.precision import FEWEST_DRAWS, mean_error, rhat
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.modular.joint import Joint
from cutbayes.modular.result import ModularFit
from cutbayes.modular.stages import ETA, Stage
from cutbayes.progress import Progress
from cutbayes.sampling.modes import climb, jittered
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.whitening import laplace
from cutbayes.threads import one_blas_thread

POSITION = "position"
ACCEPTANCE_AFTER_DIVERGENCE = 0.95  # smaller steps, which is PyMC's own advice
CONFLICT_LEVEL = 0.01  # so that a sound model seldom gets a warning
# A shift is judged against at least this share of the cut's variance, so that one too small to
# matter is not called a conflict.
LEAST_VARIANCE = 0.1
Upstream: TypeAlias = ModularFit | InferenceData | xr.Dataset | pd.DataFrame | Mapping[str, object]


@dataclass(frozen=True, eq=False)
class FirstDraws:
    states: Array  # (chain, draw, column)
    run: Run | None  # if anything was sampled
    other_modes: float | None = None  # their share of the mass, if they were sought

    def checks(self, label: str = "The first stage") -> list[Check]:
        if self.run is None:
            reason = "There was no continuous variable to sample in this stage."
            return [not_run("convergence", reason), not_run("modes", reason)]
        return [mixing({label: self.run}), self._modes()]

    def _modes(self) -> Check:
        if (share := self.other_modes) is None:
            reason = "The first stage was supplied, is too large to search, or has no smooth mode."
            return not_run("modes", reason)
        if share < 0.01:
            message = "A search from several starts found no second mode that matters."
            return Check("modes", share, "ok", message)
        message = (
            f"The first stage has several modes. Its chains started in the heaviest, and may have "
            f"missed the others, which hold about {share:.0%} of the mass. Order or constrain the "
            "variables, or sample that stage by another method and pass it as upstream=."
        )
        return Check("modes", share, grade(True, share > 0.1), message)


class FirstStage:
    def __init__(self, stage: Stage) -> None:
        density = replace(
            stage.joint.density,
            position=stage.position,
            logp=stage.logp,
            variables={POSITION: stage.position},
            layout={POSITION: slice(0, len(stage.columns))},
            shapes={POSITION: stage.columns.shape},
            start=stage.joint.density.start[stage.columns],
            dims={POSITION: ()},
        )
        self.stage, self.sampler = stage, Sampler.of(density, POSITION)

    def completed(self, state: Array, free: Array) -> Array:
        """`state` with the columns `free` at their mode given the rest, if they have one."""
        columns, state = self.stage.columns, state.copy()
        if self.sampler.whitens and (moves := np.isin(columns, free)).any():
            gradient = self.sampler.gradient.bind(self.sampler.density.data)
            with one_blas_thread():
                normal = laplace(gradient, state[columns], np.eye(len(columns))[:, moves])
            if normal.converged:
                state[columns] = normal.mode
        return state

    def draw(
        self,
        data: Mapping[str, Array],
        start: Array,
        settings: Settings,
        seed: int,
        progress: Progress,
        thorough: bool = True,
    ) -> FirstDraws:
        """`start` is a state. If `thorough`, seek other modes, and repeat a run that diverges."""
        shape = (settings.chains, settings.draws)
        states = np.broadcast_to(start, (*shape, len(start)))
        if not len(self.stage.columns):
            return FirstDraws(self.stage.filled(states, np.empty((*shape, 0)), seed, data), None)
        sampler = self.sampler.with_data(data)
        origin, other_modes = start[self.stage.columns], None
        if thorough and sampler.whitens and (modes := _modes(sampler, origin)):
            shares = softmax([mass for _, mass in modes])
            origin, other_modes = modes[shares.argmax()][0], float(1 - shares.max())
        sampler = replace(sampler, density=replace(sampler.density, start=origin))
        run = sampler.run(settings, seed, progress)
        may_repeat = thorough and settings.target_accept < ACCEPTANCE_AFTER_DIVERGENCE
        if may_repeat and run.sample_stats["diverging"].any():
            settings = replace(settings, target_accept=ACCEPTANCE_AFTER_DIVERGENCE)
            run = sampler.run(settings, seed, progress)
        states = self.stage.filled(states, run.values, child_seed(seed, 0), data)
        return FirstDraws(states, run, other_modes)


def _modes(sampler: Sampler, start: Array) -> list[tuple[Array, float]]:
    """The modes that a search finds, and their log masses.

    A conflict between modules can make one mode in which the trusted data prevail and another in
    which the suspect data do, so one climb starts from where the suspect data would lead.
    """
    data = sampler.density.data
    gradient = sampler.gradient.bind(data)
    starts = [start, *jittered(sampler.density.start)]
    with one_blas_thread():
        if ETA in data:
            overruled = sampler.gradient.bind({**data, ETA: np.array(100.0)})
            starts.insert(1, laplace(overruled, start, np.eye(len(start))).mode)
        modes, most_arrived = climb(gradient, starts)
    return [(found.mode, found.log_mass(gradient)) for found in modes if most_arrived]


def conflict(cut: Array, bayes: Array) -> Check:
    """Do the suspect data move φ further than chance would? Both are (chain, draw, element).

    If the model is right, the difference of the two means has variance V_cut − V_Bayes, as in
    Hausman's (1978) test. It is taken along the axes on which both covariances are diagonal, or
    with few draws along the elements' own.
    """
    varies = np.ptp(cut, axis=(0, 1)) > 0
    if not varies.any():
        return not_run("conflict", "The shared variables do not vary under the cut.")
    cut, bayes = cut[..., varies], bayes[..., varies]
    size, centre, scale = cut.shape[-1], cut.mean(axis=(0, 1)), cut.std(axis=(0, 1))
    cut, bayes = (cut - centre) / scale, (bayes - centre) / scale
    some_elements = np.moveaxis(bayes, -1, 0)[:: size // 10 + 1]
    if any(rhat(element) > 1.1 for element in some_elements if np.ptp(element) > 0):
        return not_run("conflict", "It needs ordinary Bayes, whose chains did not converge.")
    moved = float(np.abs(bayes.mean(axis=(0, 1))).max())
    if cut[..., 0].size >= 20 * size:  # enough draws to estimate the covariances
        axes = linalg.eigh(_covariance(bayes), _covariance(cut) + 1e-10 * np.eye(size))[1]
        cut, bayes = cut @ axes, bayes @ axes
    noise = [mean_error(cut[..., k]) ** 2 + mean_error(bayes[..., k]) ** 2 for k in range(size)]
    variance = np.maximum(np.abs(1 - bayes.var(axis=(0, 1))), LEAST_VARIANCE) + noise
    scores = bayes.mean(axis=(0, 1)) ** 2 / variance
    p = stats.chi2.sf(scores.sum(), size)
    if size > 1:  # a conflict may lie along one axis, so the largest is tested too, by Bonferroni
        p = min(1.0, 2 * p, 2 * size * stats.chi2.sf(scores.max(), 1))
    message = (
        f"Ordinary Bayes moves a shared variable by up to {moved:.1f} of its sds under the cut "
        f"({'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})."
    )
    if p < CONFLICT_LEVEL:
        message += (
            " The modules disagree, so at least one is misspecified. The cut protects the shared "
            "variables, and the others still rest on the suspect module."
        )
    return Check("conflict", moved, grade(p < CONFLICT_LEVEL), message)


def _covariance(draws: Array) -> Array:
    return np.atleast_2d(np.cov(draws.reshape(-1, draws.shape[-1]), rowvar=False))


def supplied(joint: Joint, upstream: Upstream) -> tuple[dict[str, object], xr.Dataset]:
    """The draws of each free variable that has any, and the sampler's statistics."""
    source, stats = upstream.idata if isinstance(upstream, ModularFit) else upstream, xr.Dataset()
    if is_inference_data(source):
        if "posterior" not in (groups := groups_of(source)):
            raise InputError(f"upstream has no posterior group, only {listing(groups)}.")
        source, stats = groups["posterior"], groups.get("sample_stats", stats)
    if not isinstance(source, Mapping | pd.DataFrame):
        raise InputError(
            "upstream must be an ArviZ object, a result of modular.sample, or a dict of arrays by "
            f"variable name, not a {type(upstream).__name__}."
        )
    named = {str(name): values for name, values in source.items()}
    full = {name: joint.model.name_for(name) for name in named}
    found = {full[name]: named[name] for name in named if full[name] in joint.values}
    if not found:
        raise InputError(
            f"upstream has draws of {listing(full) or 'nothing'}, and none is a free variable of "
            f"the model, which has {listing(joint.values)}."
        )
    for name in full if isinstance(source, dict) else ():
        if full[name] not in joint.model.named_vars:
            hint = suggestion(name, joint.values)
            raise InputError(f"upstream has draws of {name!r}, which is not in the model.{hint}")
    return found, stats


def as_first_stage(
    joint: Joint,
    shared: tuple[str, ...],
    draws: Mapping[str, object],
    stats: xr.Dataset,
    settings: Settings,
) -> FirstDraws:
    """At most `chains` × `draws` of them, evenly spaced, in their own chains."""
    if absent := [name for name in shared if name not in draws]:
        raise InputError(f"upstream has no draws of the shared variable {listing(absent)}.")
    template = joint.posterior(joint.density.start[None, None])
    arrays = {name: _by_chain(name, draws[name], template[name]) for name in shared}
    if len(shapes := {values.shape[:2] for values in arrays.values()}) > 1:
        found = listing(f"{name}: {values.shape[:2]}" for name, values in arrays.items())
        raise InputError(f"upstream must have the same chains and draws of each variable: {found}.")
    ((chains, length),) = shapes
    if length < FEWEST_DRAWS:
        raise InputError(f"upstream needs {FEWEST_DRAWS} or more draws a chain, and has {length}.")
    most = max(FEWEST_DRAWS, settings.chains * settings.draws // chains)
    kept = np.linspace(0, length - 1, min(length, most)).astype(int)
    flat = np.dstack([values[:, kept].reshape(chains, len(kept), -1) for values in arrays.values()])
    constrained = {name: values.shape[2:] for name, values in arrays.items()}
    states = _as_states(joint, constrained, flat.reshape(-1, flat.shape[-1]))
    kept_stats = xr.Dataset()
    if "diverging" in stats and stats["diverging"].shape == (chains, length):
        kept_stats["diverging"] = ("chain", "draw"), stats["diverging"].values[:, kept]
    run = Run(xr.Dataset({Run.reported: (("chain", "draw", "element"), flat)}), kept_stats)
    return FirstDraws(states.reshape(chains, len(kept), -1), run)


def _by_chain(name: str, values: object, like: xr.DataArray) -> Array:
    """As (chain, draw, ...). Labelled draws are put in the model's order."""
    shape, dims = like.shape[2:], like.dims[2:]
    if isinstance(values, xr.DataArray):
        leading = [dim for dim in ("chain", "draw", "sample") if dim in values.dims]
        values = values.transpose(*leading, ..., *(dims if set(dims) <= set(values.dims) else ()))
        for dim, theirs in zip(dims[::-1], values.dims[::-1], strict=False):
            if dim in like.coords and theirs in values.coords:
                values = _aligned(name, values, str(theirs), like[dim])
    elif isinstance(values, pd.DataFrame) and len(dims) == 1 and dims[0] in like.coords:
        table = xr.DataArray(values, dims=("draw", "column"))
        values = _aligned(name, table, "column", like[dims[0]])
    array = finite_array(f"upstream's {name!r}", values)
    extra = array.ndim - len(shape)
    if extra not in (1, 2) or array.shape[extra:] != shape:
        raise InputError(
            f"upstream's {name!r} has shape {array.shape}. The variable's own is {shape}, and "
            "draws, or chains and draws, must come before it."
        )
    return array if extra == 2 else array[None]


def _aligned(name: str, values: xr.DataArray, dim: str, labels: xr.DataArray) -> xr.DataArray:
    ours, theirs = ([str(label) for label in axis.to_index()] for axis in (labels, values[dim]))
    if ours == theirs:
        return values
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return values.isel({dim: [theirs.index(label) for label in ours]})
    # ArviZ and pandas number an axis that has no labels.
    if dim != labels.name and theirs == [str(index) for index in range(len(theirs))]:
        return values
    raise InputError(
        f"upstream's {name!r} is labelled {listing(theirs)}, and the model's {listing(ours)}."
    )


def _as_states(joint: Joint, shapes: Mapping[str, tuple[int, ...]], flat: Array) -> Array:
    """Unconstrain the draws, and refuse any that the model's variables cannot take."""
    model, vector = joint.model, pt.dvector("constrained")
    parts, spans, end = {}, {}, 0
    for name, shape in shapes.items():
        spans[name] = slice(end, end := end + joint.widths[name])
        part = vector[spans[name]].reshape(shape).astype(model[name].dtype)
        parts[model[name]] = model[name].type.filter_variable(part)
    free = []
    for rv in parts:
        transform = model.rvs_to_transforms[rv]
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        free.append(pt.as_tensor(value, allow_xtensor_conversion=True).ravel())
    states = np.tile(joint.density.start, (len(flat), 1))
    unconstrained = joint.evaluated(graph_replace(free, parts), flat, state=vector)
    states[:, joint.columns(shapes)] = np.hstack(unconstrained)
    again = joint.evaluated(model.replace_rvs_by_values(list(parts)), states)
    for (name, span), values in zip(spans.items(), again, strict=True):
        given = flat[:, span]
        agrees = np.isclose(values.reshape(given.shape), given, 1e-5, 1e-5 * np.abs(given).max())
        if not agrees.all():
            raise InputError(
                f"{(~agrees.all(axis=1)).sum():,} of upstream's draws of {name!r} are outside the "
                "range or constraint that the model gives it. Check their scale."
            )
    return states
