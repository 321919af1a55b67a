"""`load_study`: from a trial's files to a `Study`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from cutbayes.errors import InputError, listing, rounded
from cutbayes.io.readers import Data
from cutbayes.io.table import as_values, text_of
from cutbayes.io.values import levels as levels_of
from cutbayes.study import clusters, outcomes, selection, validation, visits
from cutbayes.study.aggregates import with_published
from cutbayes.study.covariates import (
    categorical_covariate,
    gap_indicators,
    is_numeric,
    numeric_covariate,
)
from cutbayes.study.factors import read_factors, refuse_measurements, strata_of, with_order
from cutbayes.study.identifiers import refuse_repeats
from cutbayes.study.plausibility import inspect_sources
from cutbayes.study.records import TRIAL, Covariate, Records, Study
from cutbayes.study.roles import Cuts, Duration, Names, Roles, recorded, resolved_labels
from cutbayes.study.scale import with_scale
from cutbayes.study.source import Aggregates, Cohort, Source, as_source, open_source

Input: TypeAlias = Data | Source
External: TypeAlias = Input | Aggregates | Mapping[str, Input | Aggregates] | None
Cohorts = Sequence[Cohort]  # the trial first


def load_study(
    trial: Input,
    external: External = None,
    *,
    outcome: str,
    family: str,
    arm: str,
    control: object,
    subgroup: Names | None = None,
    factors: Names | None = None,
    cuts: Cuts | None = None,
    treated: object = None,
    covariates: Names = (),
    categorical: Names | Mapping[str, Sequence[object]] = (),
    splines: Names = (),
    event: object = None,
    time: Names | None = None,
    entry: str | None = None,
    horizon: float | Duration | None = None,
    estimand: str | None = None,
    exposure: Names | None = None,
    higher_is_better: bool | None = None,
    prevalence: Mapping[str, float] | None = None,
    id: str | Literal[False] | None = None,
    missing: str = "error",
    labels: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    smooth: Names = (),
    strata: Names = (),
    competing: object = None,
    no_event: object = None,
    visit: str | None = None,
    at: str | float | None = None,
    earlier: Names = (),
    cluster: str | Literal[False] | None = None,
    levels: Sequence[object] | None = None,
) -> Study:
    """Read a randomized trial and its external controls. Print the `Study` to see who was left out.

    Parameters
    ----------
    trial : path, DataFrame or Source
    external : path, DataFrame, Source or Aggregates, or a dict of them by name
        If a source has the arm column, only its control rows are used. None is the trial alone.
    outcome : str
        The column of outcomes. For survival, the status column.
    family : {"continuous", "binary", "count", "survival", "ordinal"}
    arm : str
        The column of treatment arms.
    control : value or list
        The control arm's label. It is never guessed.
    treated : value or list, optional
        The arms to compare with it, by default all. An inner list, as in ``[["A", "B"]]``, is
        pooled into one arm.
    subgroup : str or list of str
        One column, or several to cross.
    factors : list of str
        Columns whose levels are overlapping subgroups, in place of `subgroup`.
    cuts : dict, optional
        Limits that group a numeric subgroup, factor or stratum, as in ``{"age": [50, 65]}``. As a
        covariate it stays a number.
    smooth : list of str
        Numeric factors that are not cut. Their rows overlap, and peak at quantiles of the trial.
    strata : list of str
        The columns by which randomization was stratified. Only the trial needs them.
    covariates : list of str
        Baseline columns to adjust for.
    categorical : list of str, or dict
        Covariates and factors whose numbers are category codes. A dict also gives the order of
        each one's levels.
    splines : list of str
        Numeric covariates that enter as natural cubic splines. `covariates` need not repeat them.
    event : value or list, optional
        What means an event. Required for survival, and for a binary outcome that is not coded
        0/1, true/false or yes/no.
    competing : value or list, optional
        Survival: the codes of competing events. Each arm's outcome is then the event's cumulative
        incidence.
    no_event : value or list, optional
        The codes that mean no event, or censoring. A code that is named nowhere is refused, unless
        it is plainly the opposite of the event.
    time : str or (str, str), optional
        Survival: the follow-up column, or a start and an end date. Dates and timedeltas are
        counted in days.
    horizon : float or timedelta, optional
        Survival: the time at which the arms are compared. The default is the last time at which
        every arm still has a tenth of its patients at risk.
    estimand : {"survival", "rmst"}, optional
        Survival: what is compared at the horizon, by default the chance of survival.
    entry : str, optional
        Survival: the column of times from which patients were observed. It is for a registry that
        holds only those who lived to enter it. With two dates for `time` it may be a date.
    exposure : str or (str, str), optional
        Counts: the person-time column, or a start and an end date.
    levels : list, optional
        Ordinal: the scale, lowest first. Numbers and ordered categoricals do not need it.
    visit : str, optional
        Continuous: the column of visits, in a file with a row for each patient and visit. It needs
        `id`. Every randomized patient counts, and earlier visits inform a missed one.
    at : value, optional
        The visit at which the arms are compared, by default the last.
    earlier : list of str
        The same for a file with a row for each patient: the columns of the visits before
        `outcome`, in order.
    cluster : str or False, optional
        The column of practices, families or pairs of eyes whose outcomes go together, in the trial
        or a source. False declares that a column only looks like one.
    higher_is_better : bool, optional
        Which direction is a benefit. An effect is always treated minus control.
    prevalence : dict, optional
        Each subgroup's share of the target population, by default its share of the trial.
    id : str or False, optional
        The patient identifier. A repeated patient is refused, and is looked for even without it.
        False declares that nobody is repeated.
    missing : {"error", "drop", "keep"}
        What to do with a patient who lacks a value that the analysis uses. "keep" keeps everyone
        who was randomized, with an outcome or not, as docs/input.md describes.
    labels : dict, optional
        Words for plots and reports, by column, source or "column: value".
    time_unit : str, optional
        The word for the unit of time, such as "years".
    """
    given = {
        "outcome": outcome,
        "family": family,
        "arm": arm,
        "control": control,
        "subgroup": subgroup,
        "factors": factors,
        "cuts": cuts,
        "treated": treated,
        "covariates": covariates,
        "categorical": categorical,
        "splines": splines,
        "event": event,
        "time": time,
        "entry": entry,
        "horizon": horizon,
        "estimand": estimand,
        "exposure": exposure,
        "higher_is_better": higher_is_better,
        "prevalence": prevalence,
        "id": id,
        "missing": missing,
        "labels": labels,
        "time_unit": time_unit,
        "smooth": smooth,
        "strata": strata,
        "competing": competing,
        "no_event": no_event,
        "visit": visit,
        "at": at,
        "earlier": earlier,
        "cluster": cluster,
        "levels": levels,
    }
    return _study(_inputs(trial, external), Roles(given))


def _study(inputs: Mapping[str, Input | Aggregates], roles: Roles) -> Study:
    given, chosen = roles.given, dict[str, object]()  # the second is what the data decide
    cohorts = [
        _open(name, as_source(data), roles)
        for name, data in inputs.items()
        if not isinstance(data, Aggregates)
    ]
    trial = cohorts[0]
    if isinstance(given["categorical"], Mapping):
        for name, order in given["categorical"].items():
            trial.table = with_order(trial.table, name, as_values(order))
    visit_labels = visits.by_patient(cohorts, roles)
    if roles.visit is not None:
        chosen["at"] = visit_labels[-1]

    # Who is analysed.
    compared = selection.select_arms(cohorts, roles)
    _refuse_shared_rows(cohorts)
    numeric = _numeric_covariates(trial, roles)
    outcomes.check_entry_columns(cohorts, roles)
    if hasattr(roles.family, "levels") and given["levels"] is None:
        columns = [cohort.table.column(roles.outcome, "outcome") for cohort in cohorts]
        roles.family = with_scale(roles.family, columns)
        chosen["levels"] = roles.family.levels if columns[0].is_categorical else None
    everyone = trial.table
    lost = selection.apply_missing_policy(cohorts, roles, numeric, compared)
    factors, rows = read_factors(cohorts, roles)

    # Their values.
    records = _records(cohorts, roles, numeric, factors, compared)
    records = replace(records, earlier=visits.read_earlier(trial, visit_labels, records.arm))
    tables = {cohort.name: cohort.table for cohort in cohorts}
    refuse_measurements(trial.table, roles, records.of_source(0).arm)
    if given["id"] is not False:
        refuse_repeats(tables, records, given["id"], given["cluster"])
    if given["cluster"] is None:
        clusters.refuse_undeclared(trial.table, records.of_source(0), roles)
    notes = list(_notes(cohorts, roles, records))
    family: Any = roles.family
    if family.is_censored:
        if given["horizon"] is None:
            chosen["horizon"] = outcomes.default_horizon(records.of_source(0).with_outcomes)
            family = replace(family, horizon=chosen["horizon"])
            notes.append(
                "The horizon was chosen as the last time at which every arm still has a tenth of "
                f"its patients at risk, which is about {rounded(family.horizon)}."
            )
        elif isinstance(given["horizon"], Duration):
            chosen["horizon"] = {"days": family.horizon}
        records = outcomes.rounded_to(family.horizon, records)
    gaps = gap_indicators(records, list(tables), roles.as_factors)
    arm_column = tables.pop(TRIAL).column(roles.arm)
    study = Study(
        outcome_family=family,
        subgroups=tuple(rows),
        sources=tuple(tables),
        records=replace(records, covariates=records.covariates + gaps),
        outcome=text_of(roles.outcome),
        grouped_by=", ".join(factor.name for factor in records.factors),
        arms=tuple(selection.arm_name(arm_column, codes) for codes in compared),
        arm_labels=tuple(" + ".join(map(arm_column.label, codes)) for codes in compared),
        strata=roles.strata,
        missing_rows=tuple(filter(rows.get, rows)),
        removed=tuple(part for cohort in cohorts for part in cohort.left_out),
        notes=tuple(notes),
        private_notes=tuple(_private_notes(cohorts, roles, records)),
        tables=tables,
        lost=lost,
        lost_differ_in=selection.differing_columns(everyone, trial.table, roles, numeric),
        as_factors=roles.as_factors,
        time_unit=None if given["time_unit"] is None else str(given["time_unit"]),
        arguments=recorded(inputs, {**given, **chosen, **_implied(trial, roles, compared)}),
        cluster=None if roles.cluster is None else text_of(roles.cluster),
        visits=visit_labels if records.earlier is not None else (),
    )
    for code, (name, data) in enumerate(inputs.items()):
        if isinstance(data, Aggregates):
            study = with_published(study, name, as_source(data.table), code)
    study = replace(study, labels=resolved_labels(given["labels"], study, roles))
    study = validation.with_target(study, given["prevalence"], given["higher_is_better"])
    inspect_sources(study, cohorts, roles)
    clusters.require_enough_clusters(study)
    return validation.validate(study)


def _inputs(trial: Input, external: External) -> dict[str, Input | Aggregates]:
    if isinstance(trial, Aggregates):
        raise InputError("For a trial that is known only from a table, use study_from_summary.")
    if isinstance(external, list | tuple):
        raise InputError(
            "Name several external sources in a dict: {'registry': ..., 'phase2': ...}."
        )
    if external is None:
        return {TRIAL: trial}
    named = external if isinstance(external, Mapping) else {"external": external}
    return {TRIAL: trial, **dict(zip(validation.source_names(named), named.values(), strict=True))}


def _open(name: str, source: Source, roles: Roles) -> Cohort:
    entry = [source.entry] if isinstance(source.entry, str) else []
    return open_source(source, name, [*roles.columns, *roles.strata, *entry], roles.id)


def _refuse_shared_rows(cohorts: Cohorts) -> None:
    """Two sources that take the same rows of one file or data frame."""
    for first, second in combinations(cohorts, 2):
        if _origin(first.source) != _origin(second.source):
            continue
        if shared := len(np.intersect1d(first.table.positions, second.table.positions)):
            raise InputError(
                f"{first.name!r} and {second.name!r} both take {shared:,} of the same rows of "
                f"{first.table.name}, so those patients would count twice. Give each its own "
                "Source(..., where=)."
            )


def _origin(source: Source) -> tuple[object, str | None]:
    is_path = isinstance(source.data, str | os.PathLike)
    return Path(source.data).expanduser().resolve() if is_path else id(source.data), source.sheet


def _numeric_covariates(trial: Cohort, roles: Roles) -> list[str]:
    undeclared = (name for name in roles.covariates if name not in roles.categorical)
    numeric = [name for name in undeclared if is_numeric(trial.table.column(name, "covariate"))]
    if stray := [name for name in roles.splines if name not in numeric]:
        raise InputError(f"splines names {listing(stray)}, which is a category and not a number.")
    return numeric


def _records(
    cohorts: Cohorts,
    roles: Roles,
    numeric: Sequence[str],
    factors: tuple[Covariate, ...],
    compared: selection.Arms,
) -> Records:
    trial, *others = cohorts
    has_outcome = outcomes.has_outcome(trial, roles)
    followed = [replace(trial, table=trial.table.keep(has_outcome)), *others]
    marks, read = outcomes.read_outcomes(followed, roles, numeric)
    sizes = [len(cohort.table.rows) for cohort in cohorts]
    covariates = []
    for name in roles.covariates:
        parts = [cohort.table.column(name, "covariate") for cohort in cohorts]
        if name in numeric:
            is_spline = name in roles.splines
            covariates.append(numeric_covariate(name, parts, marks, is_spline, has_outcome))
        else:
            covariates.append(categorical_covariate(name, parts))
    padding = (0, sum(sizes[1:]))
    is_read = np.pad(has_outcome, padding, constant_values=True)
    outcome, time, entries = np.full(len(is_read), np.nan), *np.zeros((2, len(is_read)))
    outcome[is_read], time[is_read], entries[is_read] = read
    return Records(
        arm=np.pad(selection.arm_numbers(trial.table.column(roles.arm), compared), padding),
        source=np.repeat(np.arange(len(sizes)), sizes),
        outcome=outcome,
        time=time,
        position=np.concatenate([np.arange(size) for size in sizes]),
        factors=factors,
        covariates=tuple(covariates),
        entry=entries if entries.any() else None,
        strata=np.pad(strata_of(trial.table, roles), padding) if roles.strata else None,
        cluster=clusters.read_clusters(cohorts, roles),
    )


def _implied(trial: Cohort, roles: Roles, compared: selection.Arms) -> dict[str, object]:
    """What a data frame's types said, as the arguments that say it of a text file."""
    names = [n for n in (*roles.subgroup, *roles.covariates) if n not in roles.measured_factors]
    columns = {name: trial.table.column(name) for name in names}
    implied: dict[str, object] = {}
    orders = {name: levels_of(c)[1] for name, c in columns.items() if c.is_categorical}
    if roles.visit is not None and visits.has_stated_order(trial.table.column(roles.visit)):
        orders[roles.visit] = list(trial.table.column(roles.visit).values.cat.categories)
    if orders:
        coded = [name for name in columns if name in orders or name in roles.categorical]
        implied["categorical"] = {name: [] for name in coded} | orders
    if roles.treated is None and len(compared) > 2:
        implied["treated"] = [label for (label,) in compared[1:]]
    return implied


def _notes(cohorts: Cohorts, roles: Roles, records: Records) -> Iterator[str]:
    """How each source was read, for the printout and the report."""
    for curved in (covariate for covariate in records.covariates if covariate.knots):
        knots = ", ".join(map(rounded, curved.knots))
        yield f"The covariate {curved.name} is a natural cubic spline, with knots at {knots}."
    for code, cohort in enumerate(cohorts):
        name, part = cohort.in_prose, records.of_source(code)
        yield from cohort.notes
        if cohort.table.find(roles.arm) is None:
            yield f"In {name}, there is no arm column, so everyone is taken as a control."
        if outcomes.is_in_days(cohort.table, roles):
            yield f"In {name}, dates and durations are counted in days."
        if part.entry is not None and (late := np.count_nonzero(part.entry)):
            yield f"In {name}, {_patients(late)} entered late, counting from the next period on."
        elif roles.entry is not None:
            lack = "" if outcomes.entry_column(cohort, roles) else f"there is no {roles.entry}, so "
            yield f"In {name}, {lack}everyone enters at 0."
        if lost := np.count_nonzero(~part.has_outcome):
            alike = "baseline values" if part.earlier is None else "baseline and earlier visits"
            yield (
                f"In {name}, {_patients(lost)} had no outcome. Such patients stay in the "
                "population, and are taken to fare like others of their arm who have the same "
                f"{alike}."
            )
        for covariate in part.covariates:
            if covariate.known is not None and (count := (~covariate.known).sum()):
                yield f"In {name}, {_patients(count)} lacked {covariate.name}, and stayed in."
        if spare := cohort.unjoined:
            yield f"In {name}, {_patients(len(spare.rows))} appeared only in the joined table."


def _patients(count: int | np.integer) -> str:
    return "1 patient" if count == 1 else f"{count:,} patients"


def _private_notes(cohorts: Cohorts, roles: Roles, records: Records) -> Iterator[str]:
    """Those that quote the data."""
    for code, cohort in enumerate(cohorts):
        if roles.family.outcome_kind == "event":
            column = cohort.table.column(roles.outcome, "outcome")
            status = records.of_source(code).outcome
            no, yes, rival = (column.counted(status == kind) or "nobody" for kind in range(3))
            rivals = f", a competing event is {rival}," if roles.family.causes > 1 else ""
            yield f"In {cohort.in_prose}, an event is {yes}{rivals} and no event is {no}."
        if spare := cohort.unjoined:
            yield f"Only in {spare.name}: {spare.column(str(roles.id), 'id').shown()}."
