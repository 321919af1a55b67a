"""How differently one subgroup's external controls must be distorted to change its conclusion."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.arguments import Array, choice
from cutbayes.errors import CutBayesError, InputError, rounded
from cutbayes.io.table import as_values
from cutbayes.labels import label_of
from cutbayes.model.measures import DIFFERENCE
from cutbayes.progress import PATIENCE, Progress
from cutbayes.results.base import Arms, Result
from cutbayes.results.estimate import Estimate
from cutbayes.sensitivity.counterpart import Response, posterior_skew
from cutbayes.sensitivity.question import Question, require_patients, warn_of_sampling
from cutbayes.sensitivity.zeros import FIRST, guided_zero, nearest_zero
from cutbayes.workflow.repeating import (
    as_estimate,
    can_estimate,
    needs_sampling,
    refittable,
    repeat,
)

# On a log scale the search stops here: odds or rates 150 times the others'.
WIDEST_LOG_DISTORTION = 5.0
# Where it looks, in standard errors from the distortion that the data show. A model that discounts
# outlying controls moves most near ±2, so the first four points, the outermost two and those, show
# whether a row can come near its threshold.
SCANNED = np.array([-1000, -2, 2, 1000, 0, -1, 1, -3.5, 3.5, -7, 7, -20, 20])
# By this many, such a model is back at the trial's own effect. Far beyond, fits sample poorly.
FURTHEST_DEPARTURE = 20
# A row is let go if its sketch, unshrunk, stays from the threshold by this multiple of its whole
# movement. On a dozen studies it fell short by 0.4 at worst, in a ratio, and mostly by under 0.1.
SKETCH_ERROR = 0.75
# How near the threshold an end is put, as a share of the interval's width.
EXACT, ROUGH = 1e-7, 2e-3
Ends = Callable[[float], Array]


class _Curves(NamedTuple):
    """One row's ends as its distortion changes, from the cheapest curve to the one that decides."""

    sketch: Ends
    guide: Ends
    truth: Ends


def tipping_point(
    result: Result,
    *,
    subgroups: object = None,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    threshold: float | None = None,
    ci_prob: float = 0.95,
    refit: bool = True,
    progressbar: bool = True,
) -> xr.Dataset:
    """The least distortion, in one subgroup alone, that puts an end of its interval at `threshold`.

    The default borrowing discounts controls that are far out of line, so many rows have none.

    Parameters
    ----------
    result : CutFit or Estimate
    subgroups : label or list, optional
        The default is all of them.
    refit : bool
        Confirm each point by refitting, about twice a subgroup. Otherwise the fit's interval is
        moved as that of `estimate` moves, with no sampling. "robust" and "commensurate" borrowing
        have no such counterpart, and take about 15 refits a subgroup. Without it an estimate's end
        is put within 0.2% of the interval's width from the threshold, and not exactly on it.

    Returns
    -------
    xarray.Dataset
        Over `subgroup`: the `tipping_point`, to pass as ``distortion={label: value}``, or NaN if
        no distortion gets there; the `end` that moves; the departure from the other subgroups that
        the data show, `observed`, with `observed_se`; and a sentence, `reading`.
    """
    question = Question(result, measure, treated, control, ci_prob, threshold)
    if not _varies_distortion(result):
        raise InputError(
            "tipping_point varies distortion=, so it needs fit or estimate, with external "
            "controls, the built-in model and censoring='model'. "
            "For your own models, use sensitivity.sweep."
        )
    if refit or not has_tipping_points(result, measure):
        require_patients(result, "tipping_point")
        borrowing = refittable(result).borrowing
        if not refit:
            raise InputError(
                f"Only sampling shows how borrowing={borrowing!r} responds to a distortion. Use "
                "refit=True."
            )
    wanted = result.subgroups if subgroups is None else map(label_of, as_values(subgroups))
    rows = [choice("subgroups", row, result.subgroups) for row in wanted]
    if not rows:
        raise InputError("subgroups must name at least one subgroup.")
    search, lines = _Search(question, refit), []
    with Progress(progressbar, steps=len(rows), delay=PATIENCE) as progress:
        for row in rows:
            progress.step(f"searching in {row}")
            lines += search.lines(row)
    warn_of_sampling(search.flagged)
    table = pd.DataFrame(lines)
    distances, gives_way = table.pop("extra").abs(), table.pop("gives_way").dropna()
    if distances.notna().any():
        reading = table["reading"][distances.idxmin()]
    else:
        all_give_way = gives_way.any() and gives_way.all()
        reading = search.never("one subgroup's", "its interval", all_give_way)
    variables = {name: np.reshape(table[name].tolist(), (len(rows), -1)).T for name in table}
    data = question.dataset(variables, {}, rows).assign_attrs(reading=str(reading))
    return data.assign_attrs(link_scale=result.about.link_scale, refit=int(refit))


def has_tipping_points(result: Result, measure: str = DIFFERENCE) -> bool:
    """Whether they can be had without refitting."""
    has_slopes = measure == DIFFERENCE and "distortion_slopes" in result.tables
    can_extrapolate = has_slopes and not needs_sampling(result)
    return _varies_distortion(result) and (can_estimate(result) or can_extrapolate)


def _varies_distortion(result: Result) -> bool:
    is_built_in = result.kind in ("fit", "estimate") or "borrowed" in result.tables
    is_modelled = result.model.censoring == "model" and not result.settings.get("estimator")
    has_sources = result.about.sources
    return bool((is_built_in or result.source_terms) and is_modelled and has_sources)


class _Search:
    """Distortions are `extra` to those that the result assumed. Ends are less the threshold.

    The ends have three approximations, each far dearer than the last: `_sketched` from the linear
    form of the model, `_approximated` from `estimate`, and `_refitted`.
    """

    def __init__(self, question: Question, refit: bool) -> None:
        self.question = question
        self.result = result = question.result
        self.is_estimate = isinstance(result, Estimate) and not result.method.is_resampled
        self.refit = refit
        self.known = pd.Series(result.model.distortion or 0.0, result.subgroups)
        self.start = self._ends_of(result)
        self.flagged: list[str] = []

    def _ends_of(self, result: Result) -> Array:
        """(end, comparison, row and overall)."""
        return self.question.margins(self.question.intervals(result))

    def _distortion(self, row: str, extra: float) -> dict[str, float]:
        return {**self.known.to_dict(), row: self.known[row] + extra}

    def _share_of(self, analysis: str) -> Array:
        """The share that the result makes of the movement of one of `estimate`'s analyses.

        A prior that shrinks a row toward the overall effect damps its movement as it does the
        variance of their difference.
        """

        def variance(each: Result, name: str) -> Array:
            measure, pairs = self.question.measure, self.question.pairs
            covs = [each.moments(name, measure, [pair])[1] for pair in pairs]
            return np.array([np.diag(cov) - 2 * cov[-1] + cov[-1, -1] for cov in covs])

        own = variance(self.result, self.result.analyses[0])
        other = np.maximum(variance(self._estimate, analysis), 1e-300)
        return np.nan_to_num(own / other, nan=1).clip(0, 1)

    @cached_property
    def _estimate(self) -> Estimate:
        return cast(Estimate, self.result) if self.is_estimate else as_estimate(self.result)

    def _like_result(self, estimate: Estimate) -> Array:
        skew = 0 if isinstance(self.result, Estimate) else posterior_skew(self.question, estimate)
        return self._ends_of(estimate) + skew

    @cached_property
    def _unmoved(self) -> tuple[Array, Array | float]:
        """The ends that `estimate` gives, and the share of their movement that the result makes."""
        estimate, result = self._estimate, self.result
        has_other_prior = result.kind == "cut_models" or (
            result.model.shrinkage != estimate.model.shrinkage
        )
        share = self._share_of(estimate.main) if has_other_prior else 1.0
        return self._like_result(estimate), share

    @cached_property
    def _response(self) -> tuple[Response, Array]:
        """With the share of it that the result makes."""
        share = np.ones(self.start.shape[1:])
        if self.result.model.shrinkage or self.result.kind == "cut_models":
            share = self._share_of(self._estimate.unshrunk)
        return Response(self.question), share

    def _sketched(self, row: str, extra: float) -> Array:
        response, share = self._response
        move, variance = share * response.change(self.result.subgroups.index(row), extra)
        z, half = self.question.z, (self.start[1] - self.start[0]) / 2
        widening = np.sqrt(np.maximum(half**2 + z**2 * variance, 0)) - half
        return self.start + move + np.array([-widening, widening])

    def _approximated(self, row: str, extra: float) -> Array:
        if not can_estimate(self.result):
            return self.start + extra * self.result.tables["distortion_slopes"].at[row, "slope"]
        unmoved, share = self._unmoved
        # Far out, a regression may not converge, or a mean may turn negative and have no ratio.
        with suppress(CutBayesError), np.errstate(invalid="ignore"):
            moved = as_estimate(self.result, distortion=self._distortion(row, extra))
            return self.start + share * (self._like_result(moved) - unmoved)
        return self.start * np.nan

    def _refitted(self, row: str, extra: float) -> Array:
        refit = repeat(self.result, data_checks=False, distortion=self._distortion(row, extra))
        self.flagged.append(refit.flagged)
        return self._ends_of(refit)

    @np.errstate(invalid="ignore")  # an interval of a ratio may have no ends
    def lines(self, row: str) -> list[dict[str, object]]:
        """One for each comparison."""
        curves = self._curves(row)
        observed, se = _observed(self.result, row)
        grid, lines = self._grid(row, observed, se), []
        for pair, arm in enumerate(self.question.arms):
            name = f"“{self.question.words(row)}”"
            if self.question.names:
                name += f" with {arm}"
            at = (slice(None), pair, self.result.subgroups.index(row))
            extra, ends, gives_way = math.nan, self.start[at], None
            if not np.isfinite(ends).all():
                reading = f"{name} has no finite interval, so it has no tipping point."
            elif np.isnan(grid).any() or not self.result.model.power_prior:
                reading = f"{name} borrows nothing that a distortion of its own could move."
            else:
                extra = self._solve(curves, at, grid)
                if math.isnan(extra):
                    # Has the interval moved less at the widest distortions than at moderate ones?
                    centres = (curves.sketch(x)[at].mean() for x in grid[FIRST])
                    far_below, below, above, far_above = centres
                    returns = abs(far_above - far_below) < abs(above - below)
                    gives_way = bool(returns and self.result.model.gives_way)
                    reading = self.never("its", f"the interval for {name}", gives_way)
                else:
                    ends, reading = curves.truth(extra)[at], self._sentence(name, extra)
            line = {
                "tipping_point": self.known[row] + extra,
                "end": ("lower", "upper")[np.abs(ends).argmin()],
                "observed": self.known[row] + observed,
                "observed_se": se,
            }
            lines.append(line | {"reading": reading, "extra": extra, "gives_way": gives_way})
        return lines

    def _grid(self, row: str, centre: float, se: float) -> Array:
        model, about = self.result.model, self.result.about
        if math.isnan(se) and model.is_papers:  # it alone borrows, and no shift absorbs it
            centre, se = 0.0, self.result.distortions()["se"].xs(row, level="subgroup").min()
        if about.is_known and not about.is_linear:
            return np.clip(centre + se * SCANNED, -WIDEST_LOG_DISTORTION, WIDEST_LOG_DISTORTION)
        widest = FURTHEST_DEPARTURE if model.gives_way else np.inf
        return centre + se * SCANNED.clip(-widest, widest)

    def _curves(self, row: str) -> _Curves:
        approximated = cache(partial(self._approximated, row))
        refitted = approximated if self.is_estimate else cache(partial(self._refitted, row))
        truth = refitted if self.refit else approximated
        if not can_estimate(self.result):
            return _Curves(truth, truth, truth)
        is_papers = self.result.model.is_papers
        sketched = approximated if is_papers else cache(partial(self._sketched, row))
        return _Curves(sketched, approximated if self.refit else sketched, truth)

    def _solve(self, curves: _Curves, at: tuple, grid: Array) -> float:
        lower, upper = start = self.start[at]

        def margin(ends_at: Ends, extra: float) -> float:
            """By how much the interval excludes the threshold, on the side where it does now."""
            ends = ends_at(extra)[at] if extra else start
            if lower > 0:
                return float(ends[0])
            return float(-ends[1] if upper < 0 else np.maximum(ends[0], -ends[1]))

        sketch, guide, truth = (partial(margin, curve) for curve in curves)
        if can_estimate(self.result) and self.result.model.gives_way:
            share = self._response[1][at[1:]]
            heights = np.sign(sketch(0.0)) * np.array([sketch(x) for x in (0.0, *grid)])
            if share * heights.min() > SKETCH_ERROR * np.ptp(heights):
                return math.nan
        tolerance = self._tolerance[at[1:]]
        if curves.truth is curves.guide:
            extra, tips = nearest_zero(truth, grid, tolerance)
        else:
            extra, tips = guided_zero(truth, guide, grid, tolerance)
        return extra if tips else math.nan

    @cached_property
    def _tolerance(self) -> Array:
        """Of an end, (comparison, row and overall): for a refit, its Monte Carlo error."""
        question, width = self.question, self.start[1] - self.start[0]
        if self.is_estimate or not self.refit:
            return width * (EXACT if self.refit else ROUGH)
        if isinstance(self.result, Estimate):  # a normal's 2.5% point has an error of 2.7 sd/√n
            return width * 0.7 / math.sqrt(self.result.method.n_bootstrap)
        table = self.result.summary(ci_prob=question.ci_prob, **question.options)
        unit = table["lower"] if question.scale.is_ratio else 1.0
        return (table["mcse_lower"] / unit).to_numpy().reshape(width.shape)

    def _sentence(self, name: str, extra: float) -> str:
        size = rounded(abs(extra), 2)
        if not (self.refit or self.is_estimate):
            size = f"about {size}"
        return (
            f"The interval for {name} ends at {self.question.threshold:g} if its external "
            f"controls are distorted by {size} {'more' if extra > 0 else 'less'} than the "
            f"others', on the {self.result.about.link_scale} scale."
        )

    def never(self, whose: str, interval: str, gives_way: bool) -> str:
        rest = f"of {whose} external controls brings an end of {interval} to"
        if not gives_way:
            return f"No plausible distortion {rest} {self.question.threshold:g}."
        return (
            f"No distortion {rest} {self.question.threshold:g}: the model gives way first, and "
            "borrows less from controls the further they are out of line."
        )


def _observed(result: Result, row: str) -> tuple[float, float]:
    """This subgroup's distortion minus the others', pooled over sources by precision."""
    differences = []
    table = result.distortions().dropna()
    factor = next(rows for rows in result.factors.values() if row in rows)
    for _, source in table[table.index.isin(factor, "subgroup")].groupby("source"):
        is_row = source.index.get_level_values("subgroup") == row
        if is_row.any() and not is_row.all():
            mine, others = _pooled(source[is_row]), _pooled(source[~is_row])
            differences.append((mine[0] - others[0], math.hypot(mine[1], others[1])))
    if not differences:
        return math.nan, math.nan
    return _pooled(pd.DataFrame(differences, columns=["estimate", "se"]))


def _pooled(rows: pd.DataFrame) -> tuple[float, float]:
    precision = rows["se"] ** -2
    return rows["estimate"] @ precision / precision.sum(), precision.sum() ** -0.5
