"""The model as a list of named terms. A term has its columns and its prior.

For a patient of arm a or source s, in period j, the linear predictor is the sum of

    baseline[k, j] + effect[a, k, j]                     k is their subgroup
    Σ (level_baseline[m] + level_effect[a, m]) · w[m]    if the rows m overlap; w is membership
    x'beta + x'effect_beta[a]
    (Σ level_trend[a, m] · w[m] + x'beta_trend[a]) · t[j]      t runs from −1 to 1
    Σ score_slope[a, m] · w[m] · h                       h is their prognostic score
    stratum_level[r]                                     r is their stratum of randomization
    distortion[s] + distortion_by_period[s, j] + x'source_beta[s] + Σ departure[s, m] · w[m]

The last line is the sources' terms. The trial alone is the same list without them. The paper's
model has no effect_beta, no trends, no score_slope and no stratum_level.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.extrapolation import TIE_SD, runs_out
from cutbayes.model.specification import HORSESHOE, VARYING, NoiseSd, Priors, Specification
from cutbayes.study.patients import Patients

# How far a log hazard may depart from its level in one period, relative to the level's prior sd.
PERIOD_SHARE = 0.3
# Prior sds of the parts of a cell's log noise: its group's, its subgroup's, its subgroup's
# within the source, and its own.
NOISE_PARTS = (0.35, 0.35, 0.3, 0.2)
# The prior sd of a level's trend in the log hazard. Simulated benefits that wane are then followed
# to within a tenth of an sd, and rows whose hazards are proportional lose 3% of their precision.
TREND_SD = 0.5
# The prior sd of how far the covariates, all together, modify the effect. It is in the outcome's
# unit, so a trial of a few hundred overrules it, and a small one is not unsettled.
MODIFICATION_SD = 0.7
DEPARTURE = "source_departure"


class Part(NamedTuple):
    """Independent draws, one for each combination of `dims`, of which a coefficient is the sum.

    They are normal with this `sd`. Or a "spread" or a "horseshoe" learns their sd, with this scale.
    Or under a "spike" each is 0 with probability 1/2. The regression of `estimate` takes a wide
    prior for flat, and a narrow one as a `penalty`: its precision, times the outcome's dispersion.
    """

    name: str
    meaning: str
    dims: tuple[str, ...]
    sd: Array | float
    kind: Literal["normal", "spread", "horseshoe", "spike"] = "normal"
    penalty: Array | None = None  # (batch, *dims)


@dataclass(frozen=True, eq=False)
class Term:
    """`columns` are (*dims, cell, period), or if there are `groups`, (batch, *dims, patient).

    `groups`, (*dims, group), then says which arms and sources have each column.
    """

    name: str
    dims: tuple[str, ...]
    columns: Array
    groups: Array | None = None
    prior: tuple[Part, ...] = ()
    mean: Array | float = 0.0
    scale: Array | None = None  # of the columns, so that a start near 0 is sane in any units
    on_noise: bool = False  # it adds to the log of the noise, and not to the linear predictor
    is_trend: bool = False  # its columns are multiplied by the position of the period
    ties_rows: bool = False  # a row that runs out of patients follows the others: see `row_ties`
    words: str = ""  # for a report's methods
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of dims of its own

    @property
    def shape(self) -> tuple[int, ...]:
        if self.groups is None:
            return self.columns.shape[:-2]
        return np.broadcast_shapes(self.columns.shape[1:-1], self.groups.shape[:-1])

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def penalty(self) -> Array:
        """(batch, coefficient)."""
        penalty = self.prior[-1].penalty if self.prior else None
        if penalty is None:
            return np.zeros((1, self.size))
        return np.broadcast_to(penalty, (len(penalty), *self.shape)).reshape(-1, self.size)

    def of_cause(self, cause: int) -> "Term":
        """Under competing risks, a prior's mean and sd may have a first axis for the two causes."""

        def chosen(values: Array | float) -> Array | float:
            return np.broadcast_to(values, (2, *self.shape))[cause] if np.ndim(values) else values

        prior = tuple(part._replace(sd=chosen(part.sd)) for part in self.prior)
        return replace(self, mean=chosen(self.mean), prior=prior)


def terms_of(patients: Patients, model: Specification) -> list[Term]:
    """A departure that adapts to the data has no prior yet: `of_everybody` gives it one."""
    priors, unit = model.priors, prior_unit(patients, model.priors)
    terms = [*_levels_and_effects(patients, model, unit), *_slopes(patients, priors, unit)]
    if not model.is_papers:
        terms[0] = replace(terms[0], ties_rows=True)
        terms += [*_slopes_by_arm(patients), *_level_trends_of(patients, model)]
        if patients.n_sources:
            terms.append(shift(patients, priors.distortion * unit))
    if patients.n_sources:
        if model.shift_over_time:
            terms.append(shift_over_time(patients, priors))
        if model.slopes == "by_source":
            terms += source_slopes(patients, priors)
        if model.lets_rows_depart:
            terms.append(_departure(patients, model, unit))
    return terms


def prior_unit(patients: Patients, priors: Priors) -> float:
    """On the link scale. Like every scale and centre, it comes from the trial alone."""
    return 1.0 if priors.raw_units else patients.family.link_unit(patients.trial.outcomes)


def _normal(name: str, meaning: str, dims: tuple[str, ...], sd: Array | float) -> tuple[Part]:
    return (Part(name, meaning, dims, sd),)


def narrow(
    name: str, meaning: str, dims: tuple[str, ...], sd: Array | float, dispersion: Array | float = 1
) -> tuple[Part]:
    """A normal prior that both `fit` and `estimate` use. An array's first axis is the batch."""
    penalty = np.asarray(dispersion / sd**2)
    return (Part(name, meaning, dims, sd, penalty=penalty if penalty.ndim else penalty[None]),)


def centred_levels(patients: Patients) -> Array:
    """(batch, row, patient): the memberships of overlapping rows, less their means in the trial."""
    return patients.overlap - patients.n_factors * patients.prevalence[..., None]


def _by_cell(patients: Patients, groups: Array, subgroups: Array, periods: Array) -> Array:
    """The product of patterns, (..., group), (..., subgroup) and (..., period), as columns."""
    cells = groups[..., :, None, None] * subgroups[..., None, :, None]
    product = cells * periods[..., None, None, :]
    shape = (patients.n_groups, patients.n_subgroups, patients.family.periods)
    product = np.broadcast_to(product, (*product.shape[:-3], *shape))
    return product.reshape(*product.shape[:-3], patients.n_cells, shape[-1])


def _sources(patients: Patients) -> Array:
    """(source, group)."""
    return np.eye(patients.n_groups)[patients.n_arms :]


def _period_sd(scale: float) -> float:
    return PERIOD_SHARE * min(scale, Priors.effect)


def _cell_prior(
    patients: Patients, model: Specification, name: str, arm: tuple[str, ...]
) -> tuple[Part, ...]:
    """Of "baseline" or "effect": what the subgroups share and what each adds, in all periods and
    in each. The priors' `correlation` is the share of the first.
    """
    priors, unit = model.priors, prior_unit(patients, model.priors)
    what = "Control level" if name == "baseline" else "Treatment effect"
    cell = "population" if patients.overlaps else "subgroup"
    is_shrunk = name == "effect" and bool(model.shrinkage) and not patients.overlaps
    shared = 0.0 if patients.overlaps else priors.correlation
    if is_shrunk:
        shared = 1.0
    has_periods, scale = patients.family.has_periods, getattr(priors, name)
    level, by_period = unit * scale, unit * _period_sd(scale) if has_periods else 0.0
    together, apart = shared**0.5, (1 - shared) ** 0.5
    dims, of_period = (*arm, cell, "period"), "What a period adds to that"
    parts = [
        Part(f"typical_{name}", f"{what} that the subgroups share", arm, level * together),
        Part(f"typical_{name}_by_period", of_period, (*arm, "period"), by_period * together),
    ]
    if is_shrunk:
        parts.append(shrunken_part(model, (*arm, cell), unit))
        if has_periods:
            sd = shrunken_period_sd(priors)
            parts.append(Part(name, f"{what} in a subgroup and period", dims, sd))
    elif has_periods:
        sd = by_period * apart
        if model.is_corrected and runs_out(patients).any():  # a treated cell adds up both terms
            sd = min(sd, TIE_SD / 2**0.5)
        over_all = f"{what} over all periods"
        parts.append(Part(f"{name}_by_{cell}", over_all, (*arm, cell), level * apart))
        parts.append(Part(name, f"{what} in a period", dims, sd))
    else:
        where = "" if patients.overlaps else " in a subgroup"
        parts.append(Part(name, what + where, dims, level * apart))
    return tuple(part for part in parts if part.sd > 0)


def _levels_and_effects(patients: Patients, model: Specification, unit: float) -> list[Term]:
    priors, size = model.priors, patients.n_subgroups
    cell = "population" if patients.overlaps else "subgroup"
    treated = np.eye(patients.n_groups)[1 : patients.n_arms]
    donors, each_period = _effect_donors(patients), np.eye(patients.family.periods)
    subgroups = np.ones((1, 1, 1)) if patients.overlaps else donors.mT
    terms = [
        Term(
            "baseline",
            (cell, "period"),
            _by_cell(patients, np.ones(1), np.eye(size)[:, None], each_period),
            prior=_cell_prior(patients, model, "baseline", ()),
            mean=_typical_level(patients, priors)[:, None],
        ),
        Term(
            "effect",
            ("treated", cell, "period"),
            _by_cell(patients, treated[:, None, None], subgroups[:, :, None], each_period),
            prior=_cell_prior(patients, model, "effect", ("treated",)),
        ),
    ]
    if not patients.overlaps:
        return terms
    centred = centred_levels(patients)
    modifiers = centred[:, None]
    if patients.layout.lacking.any():
        modifiers = donors.mT @ modifiers
        modifiers[np.abs(modifiers) < 1e-12] = 0  # or round-off would pass for a column
    apart, dims = unit * np.sqrt(1 - priors.correlation), ("treated", "subgroup")
    adds = "What a factor's level adds to the"
    of_baseline = _normal(
        "level_baseline", f"{adds} control level", ("subgroup",), priors.baseline * apart
    )
    of_effect = _normal("level_effect", f"{adds} treatment effect", dims, priors.effect * apart)
    if model.shrinkage:
        of_effect = (shrunken_part(model, dims, unit),)
    return [
        *terms,
        Term("level_baseline", ("subgroup",), centred, np.ones((1, 1)), of_baseline),
        Term("level_effect", dims, modifiers, treated[:, None], of_effect),
    ]


def _effect_donors(patients: Patients) -> Array:
    """(treated arm, row, row): a row that lacks an arm takes the mean effect of its factor's rest.

    Its patients still count in the other rows, so they need an effect, but its own is not reported.
    """
    layout = patients.layout
    lacking = layout.lacking[1:] | layout.lacking[0]
    others = (layout.factor[:, None] == layout.factor) * ~lacking[:, None] * patients.prevalence[0]
    others /= np.maximum(others.sum(axis=-1, keepdims=True), 1e-300)
    return np.where(lacking[..., None], others, np.eye(patients.n_rows))


def shrunken_period_sd(priors: Priors) -> float:
    """Under shrinkage, how far a row's effect may differ from the others' in one period."""
    return _period_sd(priors.spread)


def shrunken_part(model: Specification, dims: tuple[str, ...], unit: float) -> Part:
    meaning, scale = "A subgroup's departure from the shared effect", model.priors.spread * unit
    kind: Literal["horseshoe", "spread"] = "horseshoe" if model.shrinkage == HORSESHOE else "spread"
    return Part("effect", meaning, dims, scale, kind)


def _typical_level(patients: Patients, priors: Priors) -> Array:
    """(cause, period): the trial's mean on the link scale, shrunk toward that of all periods."""
    trial, causes = patients.trial, slice(patients.family.causes)
    events = (trial.mass[causes] * trial.response[causes]).sum(axis=-1)
    mass = trial.mass[causes].sum(axis=-1)
    extra = mass.mean(axis=-1, keepdims=True) / 20
    overall = events.sum(axis=-1, keepdims=True) / mass.sum(axis=-1, keepdims=True)
    level = trial.family.link((events + extra * overall) / (mass + extra))
    return np.zeros_like(level) if priors.raw_units else level


def _standardized(patients: Patients, priors: Priors) -> tuple[Array, Array, Array]:
    """The covariates per trial sd, those sds, and the prior sd of a slope in that unit."""
    columns, used = patients.layout.covariates, slice(patients.n_columns)
    values, scale = patients.covariates, columns.scale[used]
    if priors.raw_units:
        values = values + columns.centre[used, None]
    sd = priors.covariates * (scale if priors.raw_units else np.ones(len(scale)))
    return values / scale[:, None], scale, sd


def _slopes(patients: Patients, priors: Priors, unit: float) -> list[Term]:
    if not patients.n_columns:
        return []
    values, scale, sd = _standardized(patients, priors)
    meaning = "Covariate slope, per trial sd or per category"
    prior = _normal("beta_scaled", meaning, ("covariate",), sd * unit)
    return [Term("beta", ("covariate",), values, np.ones((1, 1)), prior, scale=scale)]


def _slopes_by_arm(patients: Patients) -> list[Term]:
    """How the covariates' slopes differ in each treated arm, and over time in each arm.

    Without them an arm's outcome would be biased, unless all its patients were followed alike.
    """
    if not patients.n_columns:
        return []
    values, scale, _ = _standardized(patients, Priors())
    n_varying = int(np.count_nonzero(np.ptp(patients.trial.covariates[0], axis=-1)))
    each, unit = 1 / np.sqrt(max(n_varying, 1)), prior_unit(patients, Priors())
    arms = np.eye(patients.n_groups)[: patients.n_arms, None]
    dims, meaning = ("treated", "covariate"), "How a covariate's slope differs in a treated arm"
    prior = narrow("effect_beta_scaled", meaning, dims, MODIFICATION_SD * each * unit, unit**2)
    terms = [Term("effect_beta", dims, values[:, None], arms[1:], prior, scale=scale)]
    if not patients.family.has_periods:
        return terms
    dims, meaning = ("arm", "covariate"), "The trend of a covariate's slope over the periods"
    prior = narrow("beta_trend", meaning, dims, TREND_SD * each)
    labels = {"arm": patients.layout.arms}
    trends = Term("beta_trend", dims, values[:, None], arms, prior, is_trend=True, labels=labels)
    return [*terms, trends]


def level_trends(patients: Patients, sd: Array | float = TREND_SD) -> list[Term]:
    """Subgroups that do not overlap need none, since each has its own level in every period."""
    if not (patients.family.has_periods and patients.overlaps):
        return []
    dims, meaning = ("arm", "level"), "A level's trend over the periods, in one arm"
    return [
        Term(
            "level_trend",
            dims,
            centred_levels(patients)[:, None],
            patients.arm_of_groups[:, None],
            narrow("level_trend", meaning, dims, sd),
            is_trend=True,
            labels={"arm": patients.layout.arms, "level": patients.layout.rows},
        )
    ]


def _level_trends_of(patients: Patients, model: Specification) -> list[Term]:
    """A trend that differs by arm is an effect that changes, so shrinkage draws those together."""
    terms = level_trends(patients)
    if not (terms and model.shrinkage):
        return terms
    (own,) = terms[0].prior
    shared = narrow("typical_level_trend", "A level's trend in all arms", own.dims[1:], TREND_SD)
    by_arm = narrow(own.name, own.meaning, own.dims, shrunken_period_sd(model.priors) / 2**0.5)
    return [replace(terms[0], prior=(*shared, *by_arm))]


def source_slopes(patients: Patients, priors: Priors) -> list[Term]:
    """Source × covariate, for each covariate that varies in both the trial and that source."""
    varies = np.array(
        [np.ptp(patients.covariates[..., rows], axis=-1).any(0) for rows in patients.source_slices]
    )
    varies[list(patients.layout.published)] = False
    varies[:, list(patients.layout.covariates.gaps)] = False
    if not (varies := varies[1:] & varies[0]).any():
        return []
    (values, scale, sd), dims = _standardized(patients, priors), ("source", "covariate")
    meaning = "How a covariate's slope differs in a source"
    return [
        Term(
            "source_beta",
            dims,
            values[:, None],
            _sources(patients)[:, None] * varies[..., None],
            _normal("source_beta_scaled", meaning, dims, sd * prior_unit(patients, priors)),
            scale=scale,
            words="its own slopes for the covariates",
        )
    ]


def shift(patients: Patients, sd: float = np.inf) -> Term:
    return Term(
        "distortion",
        ("source",),
        _by_cell(patients, _sources(patients), np.ones(1), np.ones(1)),
        prior=_normal("distortion", "Shift of a source", ("source",), sd),
        words="its own overall level",
    )


def shift_over_time(patients: Patients, priors: Priors) -> Term:
    """Centred, so that a source's shift is the mean of its periods', weighted by its events."""
    events = (patients.mass * patients.response).sum(axis=0)
    totals = np.array([events[:, rows].sum(axis=1) for rows in patients.source_slices[1:]])
    totals[:, 0] += totals.sum(axis=1) == 0
    shares = totals / totals.sum(axis=1, keepdims=True)
    periods = np.eye(patients.family.periods) - shares[..., None]
    name, dims = "distortion_by_period", ("source", "period")
    meaning = "A source's shift in one period, less its mean over periods"
    return Term(
        name,
        dims,
        _by_cell(patients, _sources(patients)[:, None], np.ones(1), periods),
        prior=_normal(name, meaning, dims, _period_sd(priors.distortion)),
        words=f"its own {patients.family.shape_words}",
    )


def departures(patients: Patients) -> Term:
    """A source's own shift in each row."""
    dims, sources = ("source", "subgroup"), _sources(patients)[:, None]
    if patients.overlaps:
        return Term(DEPARTURE, dims, patients.overlap[:, None], sources)
    columns = _by_cell(patients, sources, np.eye(patients.n_rows), np.ones(1))
    return Term(DEPARTURE, dims, columns)


def _departure(patients: Patients, model: Specification, unit: float) -> Term:
    term, meaning = departures(patients), "A subgroup's departure from its source's shift"
    if model.borrowing == "commensurate":
        part = Part("distortion", meaning, term.dims, model.priors.spread * unit, "spread")
        return replace(term, prior=(part,), words="a departure in each subgroup, of learned size")
    if model.borrowing == "robust":
        part = Part("departure", meaning, term.dims, model.priors.departure * unit, "spike")
        words = "a departure in each subgroup, which had a prior probability of one half"
        return replace(term, name="departure", prior=(part,), words=words)
    words = (
        "a departure in each subgroup, with a prior as wide as the data suggested, so that a "
        "subgroup whose external controls were out of line borrowed little"
    )
    return replace(term, prior=_normal(DEPARTURE, meaning, term.dims, np.nan), words=words)


def noise_terms(patients: Patients, noise_sd: NoiseSd, priors: Priors) -> list[Term]:
    """``log noise[cell] = log_noise[source] + noise_departure[cell]``, unless it is known."""
    family, source = patients.family, patients.cell_source
    if family.noise_name is None or not isinstance(noise_sd, str):
        return []
    mean, sd = family.noise_prior(prior_unit(patients, priors), priors.noise)
    name, what = f"log_{family.noise_name}", "residual sd" if family.linear else "overdispersion"
    is_common = noise_sd == "common"
    dims = () if is_common else ("noise_source",)
    columns = np.ones(len(source)) if is_common else np.eye(1 + patients.n_sources)[:, source]
    prior = _normal(name, f"Log of the {what}", dims, sd)
    terms = [Term(name, dims, columns[..., None], prior=prior, mean=mean, on_noise=True)]
    if noise_sd != VARYING:
        return terms
    cell = np.arange(patients.n_cells)
    subgroup = cell % patients.n_subgroups
    keys = (patients.cell_group, subgroup, source * patients.n_subgroups + subgroup, cell)
    cov = sum(sd**2 * (key[:, None] == key) for sd, key in zip(NOISE_PARTS, keys, strict=True))
    # The departures average 0 over a source's patients.
    members = (source[:, None] == source) * np.bincount(patients.cell[0], minlength=len(source))
    centring = np.eye(len(source)) - members / members.sum(axis=1, keepdims=True)
    loadings = min(priors.noise / Priors.noise, 1) * centring @ np.linalg.cholesky(cov)
    meaning = "How the log noise of an arm and subgroup departs from its source's, standardized"
    prior = _normal("noise_z", meaning, ("cells",), 1.0)
    return [*terms, Term("noise_z", ("cells",), loadings.T[..., None], prior=prior, on_noise=True)]
