"""The trial's distinct patients, over whom each posterior draw is standardized."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from cutbayes.arguments import Array
from cutbayes.families import Family
from cutbayes.model.regression import Regression
from cutbayes.model.standardizing import CellLookup, Profiles, averaged_to, standardized
from cutbayes.study.patients import Patients

AT_ONCE = 200_000  # draws times patients times periods, which keeps the work in the cache
# With more, curves take much of a fit's time. Single precision halves it, and errs by about 1e-7.
MANY_PATIENTS = 1000


@dataclass(frozen=True, eq=False)
class Population:
    regression: Regression
    is_sampled: bool  # whether the draws count the sampling of the patients' covariates
    threads: int = 1

    @property
    def patients(self) -> Patients:
        return self.regression.patients

    @property
    def family(self) -> Family:
        return self.patients.family

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """One of each kind of trial patient, and how many there are of that kind."""
        trial = self.patients.trial
        treated = self.regression.in_arm(trial.n_arms - 1).patients
        table = np.vstack([treated.cell, trial.overlap[0], treated.covariates[0]])
        if trial.is_clustered:
            table = np.vstack([table, trial.clusters.of_patient])
        return np.unique(table, axis=1, return_index=True, return_counts=True)[1:]

    @cached_property
    def profiles(self) -> list[Profiles]:
        """The trial's distinct patients, in each arm."""
        first, counts = self._distinct
        members = self.patients.trial.membership[..., first] * counts
        shares = members / members.sum(axis=-1, keepdims=True)
        return [
            Profiles(
                arm.covariates[..., first],
                CellLookup(arm.cell[0, first if arm.n_subgroups > 1 else first[:1]]),
                shares,
                event_timing,
                used,
                arm.n_trends,
            )
            for (arm, used), event_timing in zip(
                self.regression.counterfactuals(), self.patients.event_timing[0], strict=True
            )
        ]

    def frequencies(self, n_draws: int, seed: int) -> Array | None:
        """Rubin's Bayesian bootstrap, (draw, distinct patient). None if a row's are all alike."""
        (first, counts), trial = self._distinct, self.patients.trial
        if not (self.is_sampled and self.regression.with_columns.n_columns):
            return None
        counts, rng = counts.astype(np.float32), np.random.default_rng(seed)
        if trial.is_clustered:  # which are sampled whole
            of_clusters = rng.standard_exponential((n_draws, trial.clusters.count), np.float32)
            return of_clusters[:, trial.clusters.of_patient[0, first]]
        return rng.standard_gamma(counts, (n_draws, len(counts)), np.float32) / counts

    def expected(self, coefficients: Array, frequencies: Array | None = None) -> Array:
        """From (draw, cause, coefficient) to (draw, row, arm, cause and period)."""
        patients, design = self.patients, self.regression.cell_columns()
        design = design[: patients.trial.n_cells].transpose(2, 1, 0)
        levels = np.tensordot(coefficients[..., : len(design)], design, 1)
        slopes = coefficients[..., len(design) :][..., : self.regression.with_columns.n_columns]
        shares = self.profiles[0].shares
        # Reweighted patients change the levels' shares too, so the whole trial is one more row.
        with_overall = patients.overlaps and frequencies is not None
        if with_overall:
            shares = np.hstack([shares, patients.prevalence[:, None] @ shares])
        is_large = self.family.has_periods and shares.shape[-1] > MANY_PATIENTS
        dtype = np.float32 if is_large else float
        levels, slopes, shares = (each.astype(dtype) for each in (levels, slopes, shares))
        arms = [
            arm._replace(columns=arm.columns.astype(dtype), shares=shares) for arm in self.profiles
        ]
        step = max(AT_ONCE // (levels[0, ..., 0].size * shares.shape[-1]), 1)

        @np.errstate(over="ignore")
        def of_some(start: int) -> Array:
            part = slice(start, start + step)
            weights = None if frequencies is None else frequencies[part]
            return standardized(self.family, levels[part], slopes[part], arms, np, weights)

        with ThreadPoolExecutor(self.threads) as pool:
            parts = list(pool.map(of_some, range(0, len(levels), step)))
        expected = np.concatenate(parts, dtype=float)
        if not with_overall:
            return expected
        flat = expected.reshape(*expected.shape[:2], -1)
        return averaged_to(patients, flat[:, :-1], flat[:, -1]).reshape(expected[:, :-1].shape)

    def expected_at(self, levels: Array) -> Array:
        """Of a patient with these linear predictors, (draw, arm, cause and period)."""
        family, event_timing = self.family, self.patients.event_timing[0]
        levels = levels.reshape(*levels.shape[:2], family.causes, -1, 1)
        arms = [
            family.expected(levels[:, a], np.asarray, np.zeros(1), event_timing[a])
            for a in range(len(event_timing))
        ]
        return np.stack(arms, axis=1).reshape(*levels.shape[:2], -1)

    @cached_property
    def level_steps(self) -> Array:
        """(element of t, cause, coefficient): what adds 1 to one arm's level in one period."""
        patients, spans = self.patients, self.regression.slices
        design = self.regression.cell_columns()[: patients.trial.n_cells, :, : spans["effect"].stop]
        arms = patients.trial.cell_arm[:, None] == np.arange(patients.n_arms)
        wanted = np.kron(arms, np.eye(self.family.periods))
        found = np.linalg.lstsq(design.reshape(len(wanted), -1), wanted)[0].T
        size = sum(term.size for term in self.regression.terms)
        steps = np.zeros((patients.n_arms, self.family.periods, size))
        steps[..., : found.shape[1]] = found.reshape(*steps.shape[:2], -1)
        by_cause = np.array([block_diag(*[arm] * self.family.causes) for arm in steps])
        return by_cause.reshape(-1, self.family.causes, steps.shape[-1])
