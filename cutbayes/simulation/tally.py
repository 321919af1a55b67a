"""Running sums over trials, from which operating characteristics follow in bounded memory."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, child_seed
from cutbayes.errors import muted
from cutbayes.frequentist.influence import with_average
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE
from cutbayes.simulation.methods import Evaluation, Resolved, Rule
from cutbayes.simulation.trials import Trials, TrialSource
from cutbayes.threads import one_blas_thread

# In the order of a checkpoint: trials, the error's first four powers, intervals, those that cover
# the truth and that exclude 0, the width and its square, and the true effect.
_SUMS = ("n", "e1", "e2", "e3", "e4", "intervals", "covered", "excluded", "w1", "w2", "truth")
# These follow, in a run with a rule. The last is about the trial, and is repeated in each row.
_OF_RULE = ("judged", "succeeded", "any_false")


@dataclass(frozen=True, eq=False)
class Tally:
    sums: Array  # (sum, method, subgroup + 1)
    tests: Array  # common_distortion checks that ran, and that warned
    estimates: Array  # (trial, method, subgroup + 1), empty unless they are kept
    error: str  # one example of a failure


def total(tallies: Iterable[Tally]) -> Tally:
    """Added in the order given, which fixes the rounding."""
    first, *rest = parts = list(tallies)
    return Tally(
        sum((part.sums for part in rest), first.sums),
        sum((part.tests for part in rest), first.tests),
        np.concatenate([part.estimates for part in parts]),
        next((part.error for part in parts if part.error), ""),
    )


def of_same_trials(one: Tally, other: Tally, unchanged: list[int]) -> bool:
    """Whether they agree in all that no release changes.

    That is the number of trials, their true effects, and the estimates of the `unchanged` methods.
    A release may refine some of their intervals, whereas another `ci_prob` changes them all.
    """
    if one.sums.shape != other.sums.shape or one.estimates.shape != other.estimates.shape:
        return False
    then, now = (dict(zip(_SUMS, tally.sums, strict=False)) for tally in (one, other))
    as_many = then["n"] == now["n"]
    # Another analysis may fail in other trials.
    return bool(
        (as_many.any() or one.error or other.error)
        and np.allclose(then["truth"][as_many], now["truth"][as_many])
        and np.allclose(then["e1"][unchanged], now["e1"][unchanged], atol=1e-6)
        and (not unchanged or np.isclose(then["w1"], now["w1"], rtol=0.03)[unchanged].any())
    )


def differing(one: Tally, other: Tally, methods: Sequence[str]) -> list[str]:
    """The methods, and the check, whose results for the same trials differ beyond rounding."""
    same = np.isclose(one.sums, other.sums, rtol=1e-6, atol=1e-9, equal_nan=True).all(axis=(0, 2))
    names = [name for name, is_same in zip(methods, same, strict=True) if not is_same]
    return names if np.array_equal(one.tests, other.tests) else [*names, "common_distortion"]


@dataclass(frozen=True, eq=False)
class Task:
    """Consecutive batches of one scenario. Its result depends on nothing else."""

    source: TrialSource
    methods: Mapping[str, Resolved]
    trials: range  # their numbers in the run, in steps of one batch
    seed: int
    ci_prob: float | None
    keep_estimates: bool
    rule: Rule | None

    @property
    def n_trials(self) -> int:
        return self.trials.stop - self.trials.start

    def run(self) -> Tally:
        # After freeing one large block, glibc keeps the memory of smaller ones instead of asking
        # the system again for every temporary array. That nearly halves the time.
        np.empty(30 * 2**20, dtype=np.uint8)
        with one_blas_thread(), muted(), np.errstate(all="ignore"):
            size, stop = self.trials.step, self.trials.stop
            return total(self._batch(at // size, min(size, stop - at)) for at in self.trials)

    def _batch(self, index: int, count: int) -> Tally:
        trials = self.source.trials(count, self.seed, index)
        evaluation = Evaluation(trials, self.ci_prob, self.rule, child_seed(self.seed, 2, index))
        effects = np.broadcast_to(trials.effect, (count, len(trials.effect)))
        truth = with_average(effects, trials.shares(evaluation.patients))[:, None]
        estimate, lower, upper, *of_rule = np.stack(
            [evaluation.intervals(m) for m in self.methods.values()], axis=2
        )
        error, width = estimate - truth, upper - lower
        usable = np.isfinite(error)
        covered, excluded = (lower <= truth) & (truth <= upper), (lower > 0) | (upper < 0)
        terms = [usable, error, error**2, error**3, error**4]
        terms += [np.isfinite(width), covered, excluded, width, width**2]
        terms.append(np.where(usable, truth, 0))
        if self.rule:
            terms += self._decisions(self.rule, np.array(of_rule), trials)
        p_value = evaluation.distortion_p_values(self.methods.values())
        tests = np.array([np.isfinite(p_value).sum(), (p_value < 0.05).sum()])
        kept = estimate if self.keep_estimates else estimate[:0].copy()
        return Tally(np.nansum(terms, axis=1), tests, kept, next(iter(evaluation.errors), ""))

    def _decisions(self, rule: Rule, ends: Array, trials: Trials) -> list[Array]:
        """The terms `_OF_RULE`, each (trial, method, subgroup + 1)."""
        measure, truth = rule.measure_in(trials.template), trials.effect
        if measure.needs == "curves":
            truth = measure.of(self.source.true_curves)
        elif rule.measure != DIFFERENCE:
            truth = measure.of(np.column_stack([trials.control_mean, trials.control_mean + truth]))
        beyond = rule.margin(ends).min(axis=0)
        false = ((beyond[..., :-1] > 0) & (rule.margin(truth) <= 0)).any(axis=-1, keepdims=True)
        return [~np.isnan(beyond), beyond > 0, np.broadcast_to(false, beyond.shape)]


def characteristics(
    tally: Tally, methods: Sequence[str], subgroups: Sequence[str], n_sim: int
) -> xr.Dataset:
    """One scenario's results, each with its Monte Carlo error."""
    sums = dict(zip((*_SUMS, *_OF_RULE), tally.sums, strict=False))
    with np.errstate(all="ignore"):
        n, intervals = sums["n"], sums["intervals"]
        bias, second, third, fourth = (sums[f"e{power}"] / n for power in (1, 2, 3, 4))
        variance = np.maximum(second - bias**2, 0)
        central = fourth - 4 * bias * third + 6 * bias**2 * second - 3 * bias**4
        sd, width = np.sqrt(variance * n / (n - 1)), sums["w1"] / intervals
        values = {
            "bias": (bias, sd / np.sqrt(n)),
            "sd": (sd, np.sqrt(np.maximum(central - variance**2, 0) / n) / (2 * sd)),
            "rmse": (np.sqrt(second), np.sqrt(np.maximum(fourth - second**2, 0) / n / second) / 2),
            "coverage": _share(sums["covered"], intervals),
            "width": (width, np.sqrt(np.maximum(sums["w2"] / intervals - width**2, 0) / intervals)),
            "power": _share(sums["excluded"], intervals),
        }
        if "judged" in sums:
            values["success"] = _share(sums["succeeded"], sums["judged"])
            values["any_false_success"] = _share(sums["any_false"][:, 0], sums["judged"][:, 0])
        detection, truth = _share(tally.tests[1], tally.tests[0]), sums["truth"] / n
    dims = ("analysis", "subgroup")
    data = xr.Dataset(coords={"analysis": list(methods), "subgroup": [*subgroups, OVERALL]})
    for name, (value, error) in values.items():
        along = dims[: value.ndim]
        data[name], data[f"mcse_{name}"] = (along, value), (along, error)
    data["truth"], data["failed"] = (dims, truth), (dims, (n_sim - n).astype(int))
    data["common_distortion_power"], data["mcse_common_distortion_power"] = detection
    if len(tally.estimates):
        data["estimate"] = (("trial", *dims), tally.estimates)
    return data


def _share(count: Array, total: Array) -> tuple[Array, Array]:
    share = count / total
    return share, np.sqrt(share * (1 - share) / total)
