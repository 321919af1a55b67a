"""`load_study`: from a trial's files to a `Study`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, compress
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from cutbayes.arguments import Array, choice, flag
from cutbayes.errors import InputError, listing, rounded
from cutbayes.families import CompetingRisks, Family
from cutbayes.families.survival import Survival
from cutbayes.io.readers import Data
from cutbayes.io.table import as_values, text_of
from cutbayes.io.values import decimal_marks, levels
from cutbayes.study import arms, times, validation
from cutbayes.study.aggregates import Aggregates, with_published
from cutbayes.study.covariates import categorical_covariate, is_numeric, knots_of, numeric_covariate
from cutbayes.study.factors import (
    Grouping,
    external_members,
    groupings_of,
    refuse_measurements,
    row_labels,
    strata_of,
    with_order,
)
from cutbayes.study.identifiers import refuse_repeats
from cutbayes.study.missing import gap_indicators, remove_incomplete
from cutbayes.study.outcomes import read_outcome
from cutbayes.study.plausibility import inspect_sources
from cutbayes.study.records import TRIAL, Covariate, Lost, Records, Study
from cutbayes.study.roles import Cuts, Roles, checked_cuts, make_family, recorded, resolved_labels
from cutbayes.study.source import Cohort, Source, as_source, check_names, open_source

Input: TypeAlias = Data | Source
External: TypeAlias = Input | Aggregates | Mapping[str, Input | Aggregates] | None
Names = str | Sequence[str]
Cohorts = Mapping[str, Cohort]  # the trial first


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
    horizon: float | times.Duration | None = None,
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
) -> Study:
    """Read a randomized trial and its external controls.

    Parameters
    ----------
    trial : path, DataFrame or Source
    external : path, DataFrame, Source or Aggregates, or a dict of them by name
        If a source has the arm column, only its control rows are used. None is the trial alone.
    outcome : str
        The column of outcomes. For survival, the status column.
    family : {"continuous", "binary", "count", "survival"}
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
        Limits that group a numeric subgroup or factor, as in ``{"age": [50, 65]}``. As a covariate
        it stays a number.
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
        Numeric covariates that enter as natural cubic splines. They have five knots, at quantiles
        of the trial, and need not be repeated in `covariates`.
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
        Survival: the time at which the arms are compared. The default is a round time at which
        every arm still has a tenth of its patients at risk.
    estimand : {"survival", "rmst"}, optional
        Survival: what is compared at the horizon, by default the chance of survival.
    entry : str, optional
        Survival: the column of times from which patients were observed. It is for a registry that
        holds only those who lived to enter it. With two dates for `time` it may be a date.
    exposure : str or (str, str), optional
        Counts: the person-time column, or a start and an end date.
    higher_is_better : bool, optional
        Which direction is a benefit. An effect is always treated minus control.
    prevalence : dict, optional
        Each subgroup's share of the target population, by default its share of the trial.
    id : str or False, optional
        The patient identifier. A repeated patient is refused, and is looked for even without it.
        False declares that nobody is repeated.
    missing : {"error", "drop", "keep"}
        What to do with a patient who lacks a value that the analysis uses. "keep" keeps everyone
        who has an arm and an outcome: a missing covariate takes the trial's mean and an indicator
        per subgroup and source, and a missing subgroup is "Missing".
    labels : dict, optional
        Words for plots and reports, by column, source or "column: value".
    time_unit : str, optional
        The word for the unit of time, such as "years".

    Returns
    -------
    Study
        Print it to see the counts, and every row that was left out.
    """
    options = {name: value for name, value in locals().items() if name not in ("trial", "external")}
    roles = _roles(options)
    inputs, published = _sources(trial, external)
    cohorts = {name: _open(name, inputs[name], roles) for name in inputs if name not in published}
    randomized = cohorts[TRIAL]
    if isinstance(categorical, Mapping):
        for name, order in categorical.items():
            randomized.table = with_order(randomized.table, name, as_values(order))
    compared = arms.select_arms(cohorts, roles)
    _refuse_shared_rows(cohorts)
    numeric = _numeric_covariates(randomized, roles)
    times.check_entry_columns(list(cohorts.values()), roles)
    lost = _remove_incomplete(cohorts, roles, numeric, compared)
    groupings = groupings_of(randomized.table, roles)
    rows = row_labels(groupings, roles.as_factors)
    records, absent = _records(cohorts, roles, numeric, _factors(cohorts, groupings), compared)
    tables = {name: cohort.table for name, cohort in cohorts.items()}
    refuse_measurements(randomized.table, roles, records.arm[records.source == 0])
    if id is not False:
        refuse_repeats(tables, records, id)
    notes = list(_notes(cohorts, roles, records, absent))
    outcome_family = roles.family
    if isinstance(outcome_family, Survival):
        if horizon is None:
            options["horizon"] = times.default_horizon(records)
            outcome_family = replace(outcome_family, horizon=options["horizon"])
            notes.append(
                f"The horizon, {outcome_family.horizon:g}, was chosen as a round time at which "
                "every arm still has a tenth of its patients at risk."
            )
        elif isinstance(horizon, times.Duration):
            options["horizon"] = {"days": outcome_family.horizon}
        records = times.rounded_to(outcome_family.horizon, records)
    gaps = gap_indicators(records, absent, list(cohorts), rows)
    arm_column = randomized.table.column(arm, "arm")
    is_missing = np.concatenate([grouping.missing for grouping in groupings.values()])
    study = Study(
        outcome_family=outcome_family,
        subgroups=rows,
        sources=tuple(cohorts)[1:],
        records=replace(records, covariates=records.covariates + gaps),
        outcome=text_of(outcome),
        grouped_by=", ".join(groupings),
        arms=tuple(arms.arm_name(arm_column, codes) for codes in compared),
        arm_labels=tuple(arms.arm_label(arm_column, codes) for codes in compared),
        strata=roles.strata,
        missing_rows=tuple(compress(rows, is_missing)),
        higher_is_better=None
        if higher_is_better is None
        else flag("higher_is_better", higher_is_better),
        target_prevalence=validation.target_prevalence(prevalence, rows, records),
        removed=tuple(part for cohort in cohorts.values() for part in cohort.left_out),
        notes=tuple(notes),
        private_notes=tuple(_private_notes(cohorts, roles, records)),
        tables={name: table for name, table in tables.items() if name != TRIAL},
        lost=lost,
        as_factors=roles.as_factors,
        time_unit=None if time_unit is None else str(time_unit),
        arguments=recorded(inputs, published, options | _implied(randomized, roles, compared)),
    )
    study = with_published(study, {name: inputs[name] for name in published}, list(inputs)[1:])
    study = replace(study, labels=resolved_labels(labels, study, roles))
    inspect_sources(study, cohorts, roles, isinstance(horizon, times.Duration))
    return validation.validate(study)


def _roles(options: Mapping[str, Any]) -> Roles:
    crossed, smooth, splines = (_names(options[key]) for key in ("subgroup", "smooth", "splines"))
    factors = _joined(_names(options["factors"]), smooth)
    if crossed and factors:
        raise InputError(
            "Give subgroup=, whose columns cross, or factors= and smooth=, which overlap; not both."
        )
    family = _family(options)
    as_given = ("outcome", "arm", "control", "treated", "event", "competing", "no_event", "entry")
    return Roles(
        family=family,
        subgroup=crossed or factors,
        as_factors=not crossed,
        smooth=smooth,
        cuts=checked_cuts(options["cuts"]),
        strata=_names(options["strata"]),
        covariates=_joined(_names(options["covariates"]), splines),
        categorical=_names(options["categorical"]),
        splines=splines,
        time=_time_columns(family, options),
        id=None if options["id"] is False else options["id"],
        missing=choice("missing", options["missing"], ("error", "drop", "keep")),
        **{key: options[key] for key in as_given},
    )


def _joined(names: tuple[str, ...], more: tuple[str, ...]) -> tuple[str, ...]:
    return names + tuple(name for name in more if name not in names)


def _names(columns: object) -> tuple[str, ...]:
    return () if columns is None else tuple(text_of(name) for name in as_values(columns))


def _family(options: Mapping[str, Any]) -> Family:
    name, horizon = options["family"], options["horizon"]
    if isinstance(horizon, times.Duration):
        horizon = times.horizon_in_days(horizon)
    if name == Survival.name and horizon is None:
        horizon = 1.0  # until the times are read
    family = make_family(name, horizon=horizon, estimand=options["estimand"])
    if options["competing"] is None or not as_values(options["competing"]):
        return family
    if not isinstance(family, Survival):
        raise InputError(f"competing= does not apply to family={name!r}.")
    return CompetingRisks(family.horizon, family.estimand)


def _time_columns(family: Family, options: Mapping[str, Any]) -> tuple[str, ...]:
    given = {key: options[key] for key in ("time", "exposure")}
    columns = _names(given.pop(family.time_argument or "", None))
    if unused := [key for key, value in given.items() if value is not None]:
        raise InputError(f"{unused[0]}= does not apply to family={family.name!r}.")
    if family.time_argument == "time" and not columns:
        raise InputError(f"family={family.name!r} needs time=, the column of follow-up times.")
    if len(columns) > 2:
        raise InputError(
            f"{family.time_argument}= takes one column, or a start and an end date, not "
            f"{listing(columns)}."
        )
    return columns


def _sources(trial: Input, external: External) -> tuple[dict[str, Source], list[str]]:
    """Every input by name, and the names of the published ones."""
    if isinstance(trial, Aggregates):
        raise InputError("For a trial that is known only from a table, use study_from_summary.")
    if isinstance(external, list | tuple):
        raise InputError(
            "Name several external sources in a dict: {'registry': ..., 'phase2': ...}."
        )
    if external is None:
        return {TRIAL: as_source(trial)}, []
    named = external if isinstance(external, Mapping) else {"external": external}
    names = (TRIAL, *validation.source_names(named))
    given = dict(zip(names, (trial, *named.values()), strict=True))
    published = [name for name, data in given.items() if isinstance(data, Aggregates)]
    inputs = [as_source(d.table if isinstance(d, Aggregates) else d) for d in given.values()]
    return dict(zip(names, inputs, strict=True)), published


def _open(name: str, source: Source, roles: Roles) -> Cohort:
    entry = [source.entry] if isinstance(source.entry, str) else []
    return open_source(source, name, [*roles.columns, *roles.strata, *entry], roles.id)


def _refuse_shared_rows(cohorts: Cohorts) -> None:
    """Two sources that take the same rows of one file or data frame."""
    for first, second in combinations(cohorts.values(), 2):
        if _origin(first.source) == _origin(second.source):
            shared = np.intersect1d(first.table.positions, second.table.positions)
            if len(shared):
                raise InputError(
                    f"{first.name!r} and {second.name!r} both take {len(shared):,} of the same "
                    f"rows of {first.table.name}, so those patients would count twice. Give each "
                    "its own Source(..., where=)."
                )


def _origin(source: Source) -> tuple[object, str | None]:
    is_path = isinstance(source.data, str | os.PathLike)
    return Path(source.data).expanduser().resolve() if is_path else id(source.data), source.sheet


def _numeric_covariates(trial: Cohort, roles: Roles) -> list[str]:
    columns = {name: trial.table.column(name, "covariate") for name in roles.covariates}
    numeric = [
        n for n, column in columns.items() if n not in roles.categorical and is_numeric(column)
    ]
    if stray := [name for name in roles.splines if name not in numeric]:
        raise InputError(f"splines names {listing(stray)}, which is a category and not a number.")
    return numeric


def _remove_incomplete(
    cohorts: Cohorts, roles: Roles, numeric: Sequence[str], compared: arms.Arms
) -> tuple[Lost, ...]:
    """Apply the missing-data policy, and return the randomized patients who are not analysed."""
    trial, *external = cohorts.values()
    column = trial.table.column(roles.arm, "arm")
    without_arm = (part for part in trial.left_out if part.reason == f"{column.name} is missing")
    lost = [Lost(-1, np.nan) for part in without_arm for _ in part.rows]
    removed, outcomes = remove_incomplete(trial, roles, numeric)
    lost += map(Lost, arms.arm_numbers(column, compared)[removed].tolist(), outcomes.tolist())
    for cohort in external:
        remove_incomplete(cohort, roles, numeric)
    return (*lost, *arms.unjoined(trial, roles, compared))


def _factors(cohorts: Cohorts, groupings: Mapping[str, Grouping]) -> tuple[Covariate, ...]:
    members = [[grouping.of_trial for grouping in groupings.values()]]
    members += [external_members(cohort, groupings) for cohort in list(cohorts.values())[1:]]
    by_factor = zip(groupings.items(), zip(*members, strict=True), strict=True)
    return tuple(
        Covariate(name, np.concatenate(parts), grouping.levels, knots=grouping.knots)
        for (name, grouping), parts in by_factor
    )


def _records(
    cohorts: Cohorts,
    roles: Roles,
    numeric: Sequence[str],
    factors: tuple[Covariate, ...],
    compared: arms.Arms,
) -> tuple[Records, dict[str, Array]]:
    """The patients, and who lacks each covariate."""
    trial = cohorts[TRIAL].table
    marks, outcomes, follow_up, entries, inheriting = [], [], [], [], []
    for cohort in cohorts.values():
        measured = [
            cohort.table.column(name, "") for name in (roles.outcome, *numeric, *roles.time)
        ]
        marks.append(decimal_marks(filter(None, [*measured, times.entry_column(cohort, roles)])))
        reference = None if cohort.name == TRIAL else trial.column(roles.outcome, "outcome")
        outcomes.append(read_outcome(measured[0], cohort.source, roles, marks[-1], reference))
        follow_up.append(times.read_time(cohort, roles, marks[-1]))
        entries.append(times.read_entry(cohort, roles, marks[-1], follow_up[-1]))
        if cohort.source.event is None:
            inheriting.append(measured[0])
        else:
            check_names("event=", cohort.source.event, measured[:1])
    if roles.event is not None and inheriting:
        check_names("event=", roles.event, inheriting)
    sizes = [len(outcome) for outcome in outcomes]
    covariates, absent = {}, {}
    for name in roles.covariates:
        parts = [cohort.table.column(name, "covariate") for cohort in cohorts.values()]
        covariates[name], absent[name] = (
            numeric_covariate(name, parts, marks)
            if name in numeric
            else categorical_covariate(name, parts)
        )
        if name in roles.splines:
            known = covariates[name].values[: sizes[0]][~absent[name][: sizes[0]]]
            covariates[name] = replace(covariates[name], knots=knots_of(name, known))
    padding = (0, sum(sizes[1:]))
    entry = np.concatenate(entries)
    records = Records(
        arm=np.pad(arms.arm_numbers(trial.column(roles.arm, "arm"), compared), padding),
        source=np.repeat(np.arange(len(sizes)), sizes),
        outcome=np.concatenate(outcomes),
        time=np.concatenate(follow_up),
        position=np.concatenate([np.arange(size) for size in sizes]),
        factors=factors,
        covariates=tuple(covariates.values()),
        entry=entry if entry.any() else None,
        strata=np.pad(strata_of(trial, roles), padding) if roles.strata else None,
    )
    return records, absent


def _implied(trial: Cohort, roles: Roles, compared: arms.Arms) -> dict[str, object]:
    """What a data frame's types said, as the arguments that say it of a text file."""
    names = [n for n in (*roles.subgroup, *roles.covariates) if n not in roles.measured_factors]
    columns = {name: trial.table.column(name, "") for name in names}
    implied: dict[str, object] = {}
    if any(column.is_categorical for column in columns.values()):
        implied["categorical"] = {
            name: levels(column)[1] if column.is_categorical else []
            for name, column in columns.items()
            if column.is_categorical or name in roles.categorical
        }
    if roles.treated is None and len(compared) > 2:
        implied["treated"] = [label for (label,) in compared[1:]]
    return implied


def _notes(
    cohorts: Cohorts, roles: Roles, records: Records, absent: Mapping[str, Array]
) -> Iterator[str]:
    """How each source was read, for the printout and the report."""
    for curved in (covariate for covariate in records.covariates if covariate.knots):
        knots = ", ".join(map(rounded, curved.knots))
        yield f"The covariate {curved.name} is a natural cubic spline, with knots at {knots}."
    for code, (name, cohort) in enumerate(cohorts.items()):
        members = records.source == code
        if cohort.table.find(roles.arm) is None:
            yield f"In {name}, there is no arm column, so everyone is taken as a control."
        if times.is_in_days(cohort.table, roles):
            yield f"In {name}, dates and durations are counted in days."
        if records.entry is not None and (late := np.count_nonzero(records.entry[members])):
            yield f"In {name}, {late:,} patients enter late, and count from the next period on."
        elif roles.entry is not None:
            lack = "" if times.entry_column(cohort, roles) else f"there is no {roles.entry}, so "
            yield f"In {name}, {lack}everyone enters at 0."
        for covariate, rows in absent.items():
            if count := rows[members].sum():
                yield f"In {name}, {count:,} patients lack {covariate} and were kept."
        if spare := cohort.unjoined:
            yield f"In {name}, {len(spare.rows):,} patients are only in the joined table."


def _private_notes(cohorts: Cohorts, roles: Roles, records: Records) -> Iterator[str]:
    """Those that quote the data."""
    for code, (name, cohort) in enumerate(cohorts.items()):
        if roles.family.outcome_kind == "event":
            column = cohort.table.column(roles.outcome, "outcome")
            status = records.outcome[records.source == code]
            no, yes, rival = (column.counted(status == kind) or "nobody" for kind in range(3))
            rivals = "" if roles.competing is None else f", a competing event is {rival},"
            yield f"In {name}, an event is {yes}{rivals} and no event is {no}."
        if spare := cohort.unjoined:
            yield f"Only in {spare.name}: {spare.column(str(roles.id), 'id').shown()}."
