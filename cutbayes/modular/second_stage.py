"""Sample the second stage: a converged draw of θ for each draw of φ.

One NUTS chain carries a batch of independent copies of the second module, each with its own φ,
which never changes. A pilot finds coordinates in which the copies are close to standard normals, so
that a short chain will do. If they are very close, split Hamiltonian Monte Carlo replaces NUTS.
Copies that have not mixed are run again in a longer chain.

A copy's chain is short, so it is judged alone only on a gross failure. Subtler ones are found by
pooling the copies, which are independent. The tests are cutbayes's own.
"""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed
from cutbayes.checks.check import Check, grade, not_run
from cutbayes.errors import CutBayesError
from cutbayes.modular.chains import (
    centres_of,
    finite_near,
    is_nearly_normal,
    nuts_chain,
    rotating_chain,
)
from cutbayes.modular.joint import BATCH_VALUES, batched
from cutbayes.modular.stages import Stage
from cutbayes.progress import Progress
from cutbayes.sampling.compilation import Bound, Function
from cutbayes.sampling.run import Settings
from cutbayes.sampling.sampler import LARGEST_WHITENED, WORST_MISFIT
from cutbayes.sampling.whitening import CENTRE, ROOT, laplace
from cutbayes.threads import one_blas_thread

CONVERGENCE, START = "second_stage_convergence", "second_stage_start"

# A mixed copy's gradient averages 0. This many of its own sds away, the copy has not mixed.
LARGEST_GRADIENT = 2.5
FEWEST_EFFECTIVE = 6.0  # draws in a copy's chain, so that its last has forgotten its start
FALSE_ALARMS = 0.001  # of the test for recalling a start, over all coordinates
# Running only the copies that failed selects on their draws, which is harmless if they are few.
MOST_SELECTED = 0.01
GIVEN = "cutbayes__given"
# More copies in a chain share its overhead, but need shorter steps.
COORDINATES_PER_CHAIN = 256
PILOT_COPIES, PILOT_CHAINS, PILOT_DRAWS = 4, 4, 150
NORMAL_DRAWS = 40  # in the pilot of a module that looks normal
LEAST_DATA = 5000  # numbers. With fewer, NUTS is quicker than proposals that may be refused
SAME_MODE = 0.1  # sds
SHORTEST = 20  # tuning steps, and draws, in the first round
# Longer chains are slow, so they are tried on this many copies before the rest.
PROBED = 200
# A pilot chain whose log mass falls this far short of another's sits in a negligible mode.
NEGLIGIBLE = 15.0
PILOT, BATCHES, DISCRETE = range(3)  # random streams


class Mixing:
    """Statistics of the latest chain of each copy, which `record` fills in."""

    def __init__(self, copies: int, size: int) -> None:
        self.unmixed = np.zeros(copies, bool)
        self.side = np.zeros((copies, size))  # ±1: after tuning, is it on its starting side?
        self.drift = np.zeros((copies, size + 1))  # second half minus first, in sds, and of logp
        self.effective = np.zeros((copies, size))  # draws, from the lag-one autocorrelation
        self.divergences = np.zeros(copies)  # expected in one step, if it ran alone

    def record(self, copies: Array, centres: Array, trace: Mapping[str, Array]) -> None:
        z, gradient = trace["z"], trace["gradient"]
        ratio = np.abs(gradient.mean(axis=1)) / gradient.std(axis=1)
        self.unmixed[copies] = ((ratio > LARGEST_GRADIENT) | (np.ptp(z, axis=1) == 0)).any(axis=1)
        self.unmixed[copies] |= trace.get("refused", False)
        self.side[copies] = trace["side"] * np.sign(z[:, 0] - centres)
        series = np.concatenate([z, trace["logp"][..., None]], axis=-1)
        early, late = (half.mean(axis=1) for half in np.array_split(series, 2, axis=1))
        self.drift[copies] = np.nan_to_num((late - early) / series.std(axis=1), posinf=0, neginf=0)
        # 1 − ρ is half the mean squared jump, in variances.
        jump = np.nan_to_num((np.diff(z, axis=1) ** 2).mean(axis=1) / z.var(axis=1) / 2)
        self.effective[copies] = z.shape[1] * np.minimum(jump, 1) / (2 - np.minimum(jump, 1))
        # Any copy can stop a whole chain.
        self.divergences[copies] = -np.log1p(-min(trace["diverging"].mean(), 0.999)) / len(copies)

    @property
    def fewest_effective(self) -> float:
        """In the slowest coordinate, of a typical copy."""
        return float(np.median(self.effective, axis=0).min())

    def is_hopeless(self, copies: Array) -> bool:
        """Clearly more of these copies are unmixed or divergent than the checks allow."""
        return bool((self.unmixed + self.divergences)[copies].mean() > 2 * MOST_SELECTED)

    @property
    def start_score(self) -> float:
        """The largest z-score for staying on the starting side, or for drifting. Both are
        symmetric about 0 once the chain is stationary, whatever the module.
        """
        scores = np.hstack([self.side, self.drift])
        spread = np.sqrt((scores**2).sum(axis=0))
        return float((np.abs(scores.sum(axis=0)) / np.where(spread > 0, spread, 1)).max())

    @property
    def start_limit(self) -> float:
        return float(-ndtri(FALSE_ALARMS / 2 / (self.side.shape[1] + self.drift.shape[1])))

    def checks(self, pilot_rhat: float, abandoned: bool) -> list[Check]:
        return [_convergence(self, pilot_rhat, abandoned), _start(self)]

    def to_repeat(self) -> Array:
        """The copies that need a longer chain."""
        all_are_suspect = (
            self.unmixed.mean() > MOST_SELECTED
            or self.fewest_effective < FEWEST_EFFECTIVE
            or self.start_score > self.start_limit
            or self.divergences.sum() >= 1
        )
        return np.arange(len(self.unmixed)) if all_are_suspect else np.flatnonzero(self.unmixed)


def _gelman_rubin(chains: Array) -> float:
    """R-hat, in the worst coordinate of (chain, draw, coordinate)."""
    if len(chains) < 2:
        return 1.0
    between, within = chains.mean(axis=1).var(axis=0, ddof=1), chains.var(axis=1).mean(axis=0)
    return float(np.sqrt(1 + np.nan_to_num(between / within, nan=np.inf).max()))


def not_sampled(reason: str) -> list[Check]:
    return [not_run(CONVERGENCE, reason), not_run(START, reason)]


def _convergence(copies: Mixing, pilot_rhat: float, abandoned: bool) -> Check:
    count, unmixed = len(copies.unmixed), int(copies.unmixed.sum())
    size, divergences = copies.fewest_effective, copies.divergences.sum()
    findings = {
        f"{unmixed:,} of its {count:,} copies did not mix": unmixed > 0,
        f"a typical copy made only {size:.1f} effective draws": size < FEWEST_EFFECTIVE,
        f"about {divergences:.0f} draws diverged": divergences >= 1,
        f"chains from different starts disagree (R-hat {pilot_rhat:.2f}), as with several modes": (
            pilot_rhat > 1.2
        ),
        "the longest chains were abandoned, since too many of the first failed": abandoned,
    }
    if not (found := [finding for finding, present in findings.items() if present]):
        message = f"All {count:,} copies mixed, and chains from different starts agree."
        return Check(CONVERGENCE, pilot_rhat, "ok", message)
    fails = max(unmixed, divergences) > MOST_SELECTED * count or size < 3 or pilot_rhat > 2
    message = (
        f"In the second stage, {'; '.join(found)}. Reparameterize the suspect module, as by "
        "non-centring a hierarchy, or raise tune, which limits the length of its chains."
    )
    return Check(CONVERGENCE, pilot_rhat, grade(True, fails or abandoned), message)


def _start(copies: Mixing) -> Check:
    score, limit = copies.start_score, copies.start_limit
    if score <= limit:
        return Check(START, score, "ok", "The copies neither recall their starts nor drift.")
    message = (
        f"The second stage's copies recall their starts or still drift (z = {score:.1f}), so the "
        "suspect module's variables may be wrong. Raise tune, or reparameterize that module."
    )
    return Check(START, score, grade(True, score > 2 * limit), message)


class Whitening(NamedTuple):
    """``position = centre + z · root``. A large module's `root` is a vector of scales."""

    centre: Array
    root: Array

    def position(self, z: Array) -> Array:
        return self.centre + (z @ self.root if self.root.ndim == 2 else z * self.root)

    def whitened(self, position: Array) -> Array:
        offset = position - self.centre
        return offset @ np.linalg.inv(self.root) if self.root.ndim == 2 else offset / self.root


class Pilot(NamedTuple):
    whitening: Whitening
    centres: Array  # of its copies, whitened
    rhat: float  # between chains with different starts
    is_normal: bool = False


class SecondStage:
    def __init__(self, stage: Stage) -> None:
        self.stage, size = stage, len(stage.columns)
        root = np.eye(size) if size <= LARGEST_WHITENED else np.ones(size)
        self.unit = Whitening(np.zeros(size), root)
        if not size:
            return
        z, given = pt.dvector("z"), pytensor.shared(stage.joint.density.start[None], GIVEN)
        whitening = Whitening(pytensor.shared(np.zeros(size), CENTRE), pytensor.shared(root, ROOT))
        positions = whitening.position(z.reshape((-1, size)))
        try:
            logp = batched([stage.logp], {stage.position: positions, stage.given: given})
            self.gradient = Function(z, logp, True, True)  # of each copy's log density
        except (NotImplementedError, TypeError) as error:
            raise CutBayesError(
                f"The suspect module could not be compiled with gradients: {error}."
            ) from error

    def draw(
        self, given: Array, settings: Settings, seed: int, progress: Progress, keep: int = 1
    ) -> tuple[Array, list[Check]]:
        """The last `keep` draws for each state of `given`, as (copy, draw, column), and checks."""
        positions = np.empty((len(given), keep, len(self.stage.columns)))
        checks = not_sampled("There was no continuous variable to sample in this stage.")
        if len(self.stage.columns):
            # Neither context is safe to enter first from a worker thread.
            with one_blas_thread(), warnings.catch_warnings(), np.errstate(all="ignore"):
                pilot = self._pilot(given, settings, child_seed(seed, PILOT), progress)
                checks = self._until_mixed(given, positions, pilot, settings, seed, progress)
        states = np.broadcast_to(given[:, None], (len(given), keep, given.shape[1]))
        return self.stage.filled(states, positions, child_seed(seed, DISCRETE), {}), checks

    def _bound(self, given: Array, whitening: Whitening) -> Bound:
        return self.gradient.bind({GIVEN: given, CENTRE: whitening.centre, ROOT: whitening.root})

    def _pilot(self, given: Array, settings: Settings, seed: int, progress: Progress) -> Pilot:
        """A few copies, each in several ordinary chains from scattered starts."""
        given = given[np.linspace(0, len(given) - 1, PILOT_COPIES).astype(int)]
        origins = np.tile(self.stage.joint.density.start[self.stage.columns], (len(given), 1))
        whitening, rng = self.unit, np.random.default_rng(seed)
        gradient = self._bound(given, whitening)
        starts = np.array([finite_near(origins, gradient, rng, 2) for _ in range(PILOT_CHAINS)])
        if whitening.root.ndim == 2:
            singles = [self._bound(state[None], whitening) for state in given]
            whitening, starts = _at_modes(singles, starts, whitening)
        gradient, starts = self._bound(given, whitening), whitening.whitened(starts)

        def chains(tune: int, draws: int, brief: bool) -> list[Array]:
            """The positions, (chain, copy, draw, coordinate), and their log densities."""
            each = replace(settings, chains=1, draws=draws, tune=tune)
            runs = [
                nuts_chain(gradient, start, each, child_seed(seed, chain), progress, brief)
                for chain, start in enumerate(starts)
            ]
            return [np.array([run[part] for run in runs]) for part in ("z", "logp")]

        # If every start leads to one mode, short chains show whether the module is normal there.
        is_costly = sum(data.size for data in gradient.arguments) >= LEAST_DATA
        has_one_mode = whitening is not self.unit and np.ptp(starts, axis=0).max() < SAME_MODE
        if is_costly and has_one_mode:
            z, logp = chains(SHORTEST, NORMAL_DRAWS, brief=True)
            rhat = max(_gelman_rubin(z[:, copy]) for copy in range(PILOT_COPIES))
            around_modes = np.concatenate(z, axis=1) - starts[0, :, None]
            if rhat < 1.2 and is_nearly_normal(around_modes, np.concatenate(logp, axis=1)).all():
                return Pilot(whitening, starts[0], rhat, is_normal=True)
        z, logp = chains(max(SHORTEST, settings.tune // 2), PILOT_DRAWS, brief=False)
        mass = logp.mean(axis=2) + np.log(z.std(axis=2)).sum(axis=-1)
        matters = mass >= mass.max(axis=0) - NEGLIGIBLE - np.sqrt(z.shape[-1])
        draws = whitening.position(z)
        whitening = _whitening_of(draws[matters], self.unit)
        centres = draws.mean(axis=2)[mass.argmax(axis=0), range(PILOT_COPIES)]
        rhat = max(_gelman_rubin(z[matters[:, copy], copy]) for copy in range(PILOT_COPIES))
        return Pilot(whitening, whitening.whitened(centres), rhat)

    def _until_mixed(
        self,
        given: Array,
        positions: Array,
        pilot: Pilot,
        settings: Settings,
        seed: int,
        progress: Progress,
    ) -> list[Check]:
        """Fill in `positions`. Each round is five times as long, up to the user's `tune`."""
        keep, size = positions.shape[1:]
        mixing, pending = Mixing(len(given), size), np.arange(len(given))
        per_chain = min(COORDINATES_PER_CHAIN // size, BATCH_VALUES // self.stage.joint.width)
        chain = replace(settings, chains=1, tune=SHORTEST, draws=SHORTEST)
        cores = settings.cores if self._bound(given[:1], self.unit).thread_safe else 1

        def run(batch: Array) -> None:
            batch_seed = child_seed(seed, BATCHES, chain.tune, int(batch[0]))
            gradient = self._bound(given[batch], pilot.whitening)
            lengths = replace(chain, draws=max(chain.draws, keep))
            brief = chain.tune == SHORTEST
            with np.errstate(all="ignore"):
                centres = centres_of(gradient, pilot.centres, len(batch))
                if brief and pilot.is_normal:
                    trace = rotating_chain(gradient, centres, lengths.draws, batch_seed)
                    progress.tick()
                else:
                    trace = nuts_chain(gradient, centres, lengths, batch_seed, progress, brief)
                mixing.record(batch, centres, trace)
            positions[batch] = pilot.whitening.position(trace["z"][:, -keep:])

        while True:
            probed, rest = np.split(pending, [len(pending) if chain.tune == SHORTEST else PROBED])
            _in_threads(run, probed, per_chain, cores)
            abandoned = len(rest) > 0 and mixing.is_hopeless(probed)
            if not abandoned:
                _in_threads(run, rest, per_chain, cores)
                pending = mixing.to_repeat()
            # Longer chains do not bring copies out of separate modes.
            if not len(pending) or chain.tune >= settings.tune or pilot.rhat > 2:
                return mixing.checks(pilot.rhat, abandoned)
            tune, per_chain = min(5 * chain.tune, settings.tune), per_chain // 2
            accept = (1 + chain.target_accept) / 2
            chain = replace(chain, tune=tune, draws=max(SHORTEST, tune // 2), target_accept=accept)


def _in_threads(
    run: Callable[[Array], None], copies: Array, per_chain: int, cores: int | None
) -> None:
    count = math.ceil(len(copies) / max(1, per_chain))
    with ThreadPoolExecutor(cores or os.cpu_count()) as pool:  # an error cancels what is waiting
        list(pool.map(run, np.array_split(copies, count) if count else []))


def _at_modes(singles: list[Bound], starts: Array, unit: Whitening) -> tuple[Whitening, Array]:
    """If the module is close to normal, its curvature, and the mode that each start leads to."""

    def total(single: Bound) -> Callable[[Array], tuple[Array, Array]]:
        def at(point: Array) -> tuple[Array, Array]:
            (value,), slope = single(point)
            return value, slope

        return at

    normal = laplace(total(singles[0]), starts[0, 0], unit.root)
    if not (normal.converged and normal.misfit(total(singles[0])) < WORST_MISFIT):
        return unit, starts
    for chain, copy in np.ndindex(starts.shape[:2]):
        if (found := laplace(total(singles[copy]), starts[chain, copy], normal.root)).converged:
            starts[chain, copy] = found.mode
    return Whitening(normal.mode, normal.root.T), starts


def _whitening_of(draws: Array, unit: Whitening) -> Whitening:
    """From the covariance within each of (copy, draw, coordinate)."""
    within = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, draws.shape[-1])
    centre, sd = draws.mean(axis=(0, 1)), within.std(axis=0)
    scale = np.where(sd > 0, sd, 1)
    if unit.root.ndim == 1:
        return Whitening(centre, scale)
    values, vectors = np.linalg.eigh((within / scale).T @ (within / scale) / len(within))
    # The symmetric root keeps the model's own axes, along which the sampler tunes each copy.
    return Whitening(centre, vectors * np.sqrt(np.maximum(values, 1e-12)) @ vectors.T * scale)
