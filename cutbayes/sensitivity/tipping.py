"""How differently one subgroup's external controls must be distorted to change its conclusion."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq, minimize_scalar

from cutbayes.arguments import Array, choice
from cutbayes.errors import CutBayesError, InputError, muted, rounded
from cutbayes.frequentist.method import Method
from cutbayes.io.table import as_values
from cutbayes.labels import label_of
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.model.specification import VARYING, Primary
from cutbayes.progress import Progress
from cutbayes.results.base import Arms, Result
from cutbayes.results.estimate import Estimate
from cutbayes.sensitivity.question import Question, require_patients, warn_of_sampling
from cutbayes.workflow.estimation import estimate_with
from cutbayes.workflow.repeating import refittable, repeat

# On a log scale the search stops here: odds or rates 150 times the others'.
WIDEST_LOG_DISTORTION = 5.0
# Where it looks, in standard errors from the distortion that the data show. A model that discounts
# outlying controls moves most near ±2, so the first four points, the outermost two and those, show
# whether a row can come near its threshold.
SCANNED = np.array([-1000, -2, 2, 1000, 0, -1, 1, -3.5, 3.5, -7, 7, -20, 20])
FIRST = slice(4)
# By this many, such a model is back at the trial's own effect. Far beyond, fits sample poorly.
FURTHEST_DEPARTURE = 20
MOST_REFITS = 8  # for one tipping point. About two are usual
Curve = Callable[[float], float]
Ends = Callable[[float], Array]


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
        have no such counterpart, and take about 15 refits a subgroup.

    Returns
    -------
    xarray.Dataset
        Over `subgroup`: the `tipping_point`, to pass as ``distortion={label: value}``, or NaN if
        no distortion gets there; the `end` that moves; the departure from the other subgroups that
        the data show, `observed`, with `observed_se`; and a sentence, `reading`.
    """
    question = Question.of(result, measure, treated, control, ci_prob, threshold)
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
    assert result.about is not None
    wanted = result.subgroups if subgroups is None else map(label_of, as_values(subgroups))
    rows = [choice("subgroups", row, result.subgroups) for row in wanted]
    if not rows:
        raise InputError("subgroups must name at least one subgroup.")
    search, lines = _Search(question, refit), []
    shown = progressbar and refit and not isinstance(result, Estimate)
    with Progress(shown, steps=len(rows)) as progress:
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
    return data.assign_attrs(link_scale=result.about["link_scale"], refit=int(refit))


def has_tipping_points(result: Result, measure: str = DIFFERENCE) -> bool:
    """Whether they can be had without refitting."""
    has_slopes = measure == DIFFERENCE and "distortion_slopes" in result.tables
    can_extrapolate = has_slopes and not _needs_sampling(result)
    return _varies_distortion(result) and (_can_estimate(result) or can_extrapolate)


def _needs_sampling(result: Result) -> bool:
    return result.model.borrowing in ("robust", "commensurate")


def _can_estimate(result: Result) -> bool:
    return not (result.study is None or getattr(result, "retired", None) or _needs_sampling(result))


def _varies_distortion(result: Result) -> bool:
    is_built_in = result.kind in ("fit", "estimate") or "borrowed" in result.tables
    is_modelled = result.model.censoring == "model" and not result.settings.get("estimator")
    has_sources = result.about and result.about["sources"]
    return bool((is_built_in or result.source_terms) and is_modelled and has_sources)


def _as_estimate(result: Result, **changes: Any) -> Estimate:
    """The same model in `estimate`, with an interval that needs no resampling."""
    model = replace(result.model, **changes)
    if isinstance(result, Estimate):
        method = result.method
        if method.is_resampled:
            method = replace(method, interval="sandwich")
    else:
        method = Method("variance", interval="cut") if model.is_papers else Method()
    if isinstance(model.primary, Primary) and not model.is_papers:
        model = replace(model, primary="stratified")
    if model.is_papers:
        model = replace(model, shrinkage=False)
    if model.noise_sd == VARYING:
        model = replace(model, noise_sd="by_source")
    assert result.study is not None
    with muted():
        return estimate_with(result.study, model, method, data_checks=False)


class _Search:
    """Distortions are `extra` to those that the result assumed. Ends are less the threshold."""

    def __init__(self, question: Question, refit: bool) -> None:
        self.question = question
        self.result = result = question.result
        self.is_exact = isinstance(result, Estimate) and not result.method.is_resampled
        self.refit = refit and not self.is_exact
        self.known = pd.Series(result.model.distortion or 0.0, result.subgroups)
        self.start = self._ends_of(result)
        self.flagged: list[str] = []

    def _ends_of(self, result: Result) -> Array:
        """(end, comparison, row and overall)."""
        threshold = MEASURES[self.question.measure].scaled(np.array(self.question.threshold))
        return self.question.intervals(result)[1:] - threshold

    def _distortion(self, row: str, extra: float) -> dict[str, float]:
        return {**self.known.to_dict(), row: self.known[row] + extra}

    @cached_property
    def _unmoved(self) -> tuple[Array, Array | float]:
        """The ends that `estimate` gives, and the share of their movement that the result makes.

        A prior that shrinks a row toward the overall effect damps its movement as it does the
        variance of their difference.
        """
        estimate, result = _as_estimate(self.result), self.result
        if not (result.model.shrinkage or result.kind == "cut_models"):
            return self._ends_of(estimate), 1.0

        def variance(each: Result) -> Array:
            measure, pairs = self.question.measure, self.question.comparisons.pairs
            covs = [each.moments(each.analyses[0], measure, [pair])[1] for pair in pairs]
            return np.array([np.diag(cov) - 2 * cov[-1] + cov[-1, -1] for cov in covs])

        share = variance(result) / np.maximum(variance(estimate), 1e-300)
        return self._ends_of(estimate), share.clip(0, 1)

    def _approximated(self, row: str, extra: float) -> Array:
        if not _can_estimate(self.result):
            return self.start + extra * self.result.tables["distortion_slopes"].at[row, "slope"]
        unmoved, share = self._unmoved
        # Far out, a regression may not converge, or a mean may turn negative and have no ratio.
        with suppress(CutBayesError), np.errstate(invalid="ignore"):
            moved = _as_estimate(self.result, distortion=self._distortion(row, extra))
            return self.start + share * (self._ends_of(moved) - unmoved)
        return self.start * np.nan

    def _refitted(self, row: str, extra: float) -> Array:
        refit = repeat(self.result, data_checks=False, distortion=self._distortion(row, extra))
        self.flagged.append(refit.flagged)
        return self._ends_of(refit)

    @np.errstate(invalid="ignore")  # an interval of a ratio may have no ends
    def lines(self, row: str) -> list[dict[str, object]]:
        """One for each comparison."""
        approximated = cache(partial(self._approximated, row))
        refitted = cache(partial(self._refitted, row))
        if self.refit and not _can_estimate(self.result):
            approximated = refitted
        observed, se = _observed(self.result, row)
        grid, lines = self._grid(row, observed, se), []
        for pair, arm in enumerate(self.question.arms):
            name = f"“{self.question.words(row)}”"
            if self.question.comparisons.names:
                name += f" with {arm}"
            at = (slice(None), pair, self.result.subgroups.index(row))
            extra, ends, gives_way = math.nan, self.start[at], None
            if not np.isfinite(ends).all():
                reading = f"{name} has no finite interval, so it has no tipping point."
            elif np.isnan(grid).any() or not self.result.model.power_prior:
                reading = f"{name} borrows nothing that a distortion of its own could move."
            else:
                extra = self._solve(approximated, refitted, at, grid)
                if math.isnan(extra):
                    # Has the interval moved less at the widest distortions than at moderate ones?
                    centres = (approximated(x)[at].mean() for x in grid[FIRST])
                    far_below, below, above, far_above = centres
                    returns = abs(far_above - far_below) < abs(above - below)
                    gives_way = bool(returns and self.result.model.gives_way)
                    reading = self.never("its", f"the interval for {name}", gives_way)
                else:
                    ends, reading = approximated(extra)[at], self._sentence(name, extra)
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
        if about and not about["is_linear"]:
            return np.clip(centre + se * SCANNED, -WIDEST_LOG_DISTORTION, WIDEST_LOG_DISTORTION)
        widest = FURTHEST_DEPARTURE if model.gives_way else np.inf
        return centre + se * SCANNED.clip(-widest, widest)

    def _solve(self, approximated: Ends, refitted: Ends, at: tuple, grid: Array) -> float:
        lower, upper = start = self.start[at]

        def margin(ends_at: Ends, extra: float) -> float:
            """By how much the interval excludes the threshold, on the side where it does now."""
            ends = ends_at(extra)[at] if extra else start
            if lower > 0:
                return float(ends[0])
            return float(-ends[1] if upper < 0 else np.maximum(ends[0], -ends[1]))

        guide, truth = partial(margin, approximated), partial(margin, refitted)
        if not self.refit:
            tolerance = (upper - lower) * (1e-7 if self.is_exact else 1e-3)
            extra, tips = _nearest_zero(guide, grid, tolerance)
        elif approximated is refitted:
            extra, tips = _nearest_zero(truth, grid, self._noise[at[1:]])
        else:
            extra, tips = _guided_zero(truth, guide, grid, self._noise[at[1:]])
        return extra if tips else math.nan

    @cached_property
    def _noise(self) -> Array:
        """The Monte Carlo error of an end, (comparison, row and overall)."""
        question, width = self.question, self.start[1] - self.start[0]
        if isinstance(self.result, Estimate):  # a normal's 2.5% point has an error of 2.7 sd/√n
            return width * 0.7 / math.sqrt(self.result.method.n_bootstrap)
        table = self.result.summary(self.result.analyses[0], **question.options)
        unit = table["lower"] if MEASURES[question.measure].is_ratio else 1.0
        return (table["mcse_lower"] / unit).to_numpy().reshape(width.shape)

    def _sentence(self, name: str, extra: float) -> str:
        assert self.result.about is not None
        size = rounded(abs(extra), 2)
        if not (self.refit or self.is_exact):
            size = f"about {size}"
        return (
            f"The interval for {name} ends at {self.question.threshold:g} if its external "
            f"controls are distorted by {size} {'more' if extra > 0 else 'less'} than the "
            f"others', on the {self.result.about['link_scale']} scale."
        )

    def never(self, whose: str, interval: str, gives_way: bool) -> str:
        rest = f"of {whose} external controls brings an end of {interval} to"
        if not gives_way:
            return f"No plausible distortion {rest} {self.question.threshold:g}."
        return (
            f"No distortion {rest} {self.question.threshold:g}: the model gives way first, and "
            "borrows less from controls the further they are out of line."
        )


def _nearest_zero(curve: Curve, grid: Array, tolerance: float) -> tuple[float, bool]:
    """The zero nearest to 0, and True. Or else where the curve comes closest to one, and False.

    The curve may turn back, so the grid is scanned outward on both sides.
    """
    sign = math.copysign(1, curve(0.0))
    seen = {0.0: sign * curve(0.0)}

    def height(x: float) -> float:
        if x not in seen:
            seen[x] = np.nan_to_num(sign * curve(x), nan=seen[0.0])
        return seen[x] if abs(seen[x]) > tolerance else 0.0

    def zero_before(x: float) -> float:
        inner = max((p for p in seen if 0 <= p / x < 1), key=abs)
        return float(brentq(height, inner, x, xtol=tolerance / seen[0.0] * abs(x) / 10))

    if not height(0.0):
        return 0.0, True
    first = [height(x) for x in (0.0, *grid[FIRST])]
    if min(first) > np.ptp(first) / 2:  # it moves too little to get there
        return min(seen, key=seen.__getitem__), False
    beyond = next((x for x in sorted(grid.tolist(), key=abs) if height(x) <= 0), None)
    if beyond is None:  # it may dip to 0 between two points
        points = sorted(seen)
        lowest = int(np.argmin([seen[x] for x in points]))
        around = points[max(lowest - 1, 0) : lowest + 2]
        if len(around) == 3 and seen[points[lowest]] < np.ptp([seen[x] for x in around]) / 2:
            minimize_scalar(height, bounds=around[::2], options={"maxiter": 6})
        beyond = min(seen, key=seen.__getitem__)
        if height(beyond) > 0:
            return beyond, False
        beyond = min((x for x in seen if height(x) <= 0), key=abs)
    zero = zero_before(beyond)
    if height(-zero) < 0:  # the other side has a nearer one
        zero = zero_before(-zero)
    return zero, True


def _guided_zero(curve: Curve, guide: Curve, grid: Array, tolerance: float) -> tuple[float, bool]:
    """The same for a costly curve. A cheap one, bent through its known points, guides it."""
    gaps = {0.0: 0.0}

    def bent(x: float) -> float:
        return guide(x) + float(np.interp(x, *np.transpose(sorted(gaps.items()))))

    for _ in range(MOST_REFITS):
        x, is_zero = _nearest_zero(bent, np.append(grid, list(gaps)), tolerance / 10)
        if abs(curve(x) - bent(x)) <= tolerance or (not is_zero and curve(x) * curve(0.0) > 0):
            break
        gaps[x] = curve(x) - guide(x)
    return x, is_zero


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
