"""A user's two models, compiled, and whether their cut depends on the mode at which it starts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import softmax

from cutbayes.arguments import Array, child_seed
from cutbayes.checks.check import Check, not_run, worst
from cutbayes.compat import Model
from cutbayes.cut.matching import Cut
from cutbayes.cut.precision import mean_error
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.model.analyst import Analyst
from cutbayes.progress import Progress
from cutbayes.sampling.inspection import require_readable
from cutbayes.sampling.modes import Peak, search
from cutbayes.sampling.run import Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.workflow.cutting import sample_cut

NAME = "modes"
STREAM = 101  # of random numbers, apart from those of the cut itself
SMALLEST_SHARE = 0.02  # of the mass, for which a mode is worth another run
MOST_RERUNS = 3
# In sds: a change in the result, and that change times the share of the mass that it stands for.
SMALLEST_CHANGE = 0.15
SMALLEST_HARM = 0.04


@dataclass(frozen=True, eq=False)
class ModelPair:
    models: tuple[Model, Model]
    samplers: tuple[Sampler, Sampler]
    sampling: Settings
    labels: tuple[str, ...]
    prevalence: Array
    built_in: tuple[Analyst, Analyst] | None = None  # if they came from `build_models`

    def with_data(self, changes: Mapping[str, object]) -> Self:
        """New values for `pm.Data`, in whichever models have them."""
        known = sorted({key for sampler in self.samplers for key in sampler.density.data})
        for name in changes:
            if not any(_is_called(key, name) for key in known):
                raise InputError(
                    f"Neither model has a pm.Data called {name!r}.{suggestion(name, known)} They "
                    f"have {listing(known) or 'none'}."
                )
        first, second = (_changed(sampler, changes) for sampler in self.samplers)
        return replace(self, samplers=(first, second))


def _is_called(key: str, name: str) -> bool:
    return name in (key, key.split("::")[-1])


def _changed(sampler: Sampler, changes: Mapping[str, object]) -> Sampler:
    """The same sampler if none of the names is its own."""
    data = {
        key: _like(name, value, original)
        for key, original in sampler.density.data.items()
        for name, value in changes.items()
        if _is_called(key, name)
    }
    if data:
        sampler = sampler.with_data(data)
        require_readable(sampler.density, f"With the new {listing(data)}, the model")
    return sampler


def _like(name: str, value: object, original: Array) -> Array:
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


def modes(pair: ModelPair, cut: Cut, progress: Progress) -> Check:
    again = replace(pair.sampling, random_seed=child_seed(pair.sampling.random_seed, STREAM))

    def overall(sampler: Sampler) -> Array:
        return sampler.run(again, again.random_seed, progress).values

    def effects(sampler: Sampler) -> Array:
        rows = (pair.prevalence, pair.labels)
        return sample_cut(cut.analyst1, sampler, *rows, again, Progress(False)).cut.values

    def shares_in_cut(peaks: list[Peak]) -> Array:
        return np.maximum(_shares(peaks), _shares_given(peaks, cut.prevalence, cut.target))

    first = _of_analyst(
        "Analyst 1", pair.models[0], pair.samplers[0], _shares, overall, cut.analyst1.values
    )
    second = partial(_of_analyst, "Analyst 2", pair.models[1], pair.samplers[1])
    if pair.built_in:  # its sampler reports the arms' overall expected outcome
        checks = [first, second(_shares, overall, cut.draws["analyst2_course"])]
    else:
        checks = [first, second(shares_in_cut, effects, cut.cut.values)]
    warned = worst(check for check in checks if check.status == "warn")
    message = " ".join(check.message for check in checks)
    if warned or all(check.status == "ok" for check in checks):
        return warned or Check(NAME, max(check.value for check in checks), "ok", message)
    return not_run(NAME, message)


def _of_analyst(
    role: str,
    model: Model,
    sampler: Sampler,
    shares_of: Callable[[list[Peak]], Array],
    sample: Callable[[Sampler], Array],
    reported: Array,
) -> Check:
    peaks, obstacle = search(model, sampler)
    if len(peaks) > 1:
        shares = shares_of(peaks)
        reruns = np.clip((shares > SMALLEST_SHARE).sum(), 1, MOST_RERUNS)
        for index in np.argsort(-shares)[:reruns]:
            density = replace(sampler.density, start=peaks[index].position)
            # Trusting this mode makes the chains start inside it, however narrow it is.
            moved = replace(sampler, density=density, trusted=True, blocks=())
            change = _change(sample(moved), reported)
            if change * max(shares[index], 1 - shares.max()) > SMALLEST_HARM:
                message = (
                    f"{role}'s posterior has {len(peaks)} or more modes, and the chains do not "
                    f"move between them. Started at one with roughly {shares[index]:.0%} of the "
                    f"mass, they give a result that differs by {change:.2f} sds. Use a prior with "
                    "one peak, or draws from a sampler made for several modes with cut_draws."
                )
                return Check(NAME, change, "warn", message)
    if obstacle:
        return not_run(NAME, f"{role} {obstacle}, so cutbayes cannot tell if it has several modes.")
    found = "one mode" if len(peaks) == 1 else f"{len(peaks)} modes, which change no result"
    return Check(NAME, 0.0, "ok", f"A search of {role} found {found}.")


def _shares(peaks: list[Peak]) -> Array:
    return softmax([peak.log_mass for peak in peaks])


def _shares_given(peaks: list[Peak], prevalence: Array, overall: Array) -> Array:
    """Each mode's share of the mass given π'θ, averaged over Analyst 1's draws of it."""
    mean = np.array([[prevalence @ peak.mean] for peak in peaks])
    sd = np.array([[np.linalg.norm(prevalence @ peak.root)] for peak in peaks]).clip(1e-100)
    heights = np.array([[peak.log_mass] for peak in peaks]) - np.log(sd)
    return softmax(heights - ((overall.ravel() - mean) / sd) ** 2 / 2, axis=0).mean(axis=1)


def _change(other: Array, reported: Array) -> float:
    """The largest change of a mean or an sd, in sds, among those beyond Monte Carlo error."""
    largest = 0.0
    pairs = (np.moveaxis(np.atleast_3d(draws), -1, 0) for draws in (other, reported))
    for new, old in zip(*pairs, strict=True):
        change = max(abs(new.mean() - old.mean()), abs(new.std() - old.std()))
        noise = 4.5 * np.hypot(mean_error(new), mean_error(old))  # wide, for many comparisons
        if change > max(noise, SMALLEST_CHANGE * old.std()):
            largest = max(largest, change / max(old.std(), 1e-100))
    return largest
