"""`load_study`: from a trial's files to a `Study`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from itertools import compress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from cutbayes.arguments import Array, choice, flag
from cutbayes.errors import InputError, listing, rounded, warn
from cutbayes.families import FAMILIES, Family
from cutbayes.families.survival import Survival
from cutbayes.io.readers import Data
from cutbayes.io.table import Table, as_values, text_of
from cutbayes.io.values import decimal_marks
from cutbayes.study import arms, cleaning, gaps, identifiers, plausibility, times, units, validation
from cutbayes.study.aggregates import Aggregates, with_published
from cutbayes.study.arguments import recorded
from cutbayes.study.codes import check_names
from cutbayes.study.entry import entry_column, read_entry
from cutbayes.study.factors import categorical_covariate, is_numeric, numeric_covariate
from cutbayes.study.grouping import (
    Cuts,
    Grouping,
    checked_cuts,
    partitions,
    refuse_measurements,
    row_labels,
    strata_of,
)
from cutbayes.study.model import TRIAL, Covariate, Lost, Records, Study
from cutbayes.study.outcomes import STATUS_ARGUMENTS, codes_of, read_outcome
from cutbayes.study.roles import Roles
from cutbayes.study.source import Sieve, Source, as_source, open_source
from cutbayes.study.splines import knots_of
from cutbayes.study.wording import resolved_labels

Input: TypeAlias = Data | Source
External: TypeAlias = Input | Aggregates | Mapping[str, Input | Aggregates] | None
Names = str | Sequence[str]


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
    categorical: Names = (),
    splines: Names = (),
    event: object = None,
    time: Names | None = None,
    entry: str | None = None,
    horizon: float | times.Duration | None = None,
    estimand: str | None = None,
    exposure: Names | None = None,
    higher_is_better: bool | None = None,
    prevalence: Mapping[str, float] | None = None,
    id: str | None = None,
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
    outcome, arm : str
        Column names. For survival, `outcome` is the status column.
    family : {"continuous", "binary", "count", "survival"}
    control, treated
        Arm labels. The control is never guessed. `treated` is one arm, a list of arms, or by
        default every other arm. An inner list, as in ``[["A", "B"]]``, is pooled into one arm.
    subgroup : str or list of str
        One column, or several to cross.
    factors : list of str
        In place of `subgroup`: columns whose levels are overlapping subgroups, such as "sex: F".
    cuts : dict, optional
        ``{"age": [50, 65]}`` groups a numeric subgroup or factor. As a covariate it stays a number.
    smooth : list of str
        Numeric factors that are not cut. Their rows overlap, and peak at quantiles of the trial.
    strata : list of str
        The columns by which randomization was stratified. Only the trial needs them.
    covariates, categorical : list of str
        Baseline columns, and those among them whose numbers are category codes.
    splines : list of str
        Numeric covariates that enter as natural cubic splines, with five knots at quantiles of
        the trial. They need not be repeated in `covariates`.
    event : value or list, optional
        What means an event. Required for survival, and for a binary outcome that is not coded
        0/1, true/false or yes/no.
    competing, no_event : value or list, optional
        The codes of competing events, and those that mean no event or censoring. A code that is
        not named is refused, unless it is plainly the opposite of the event.
    time, horizon, estimand
        Survival: the follow-up column, and the time at which "survival" (default) or "rmst" is
        compared. `time` may be two date columns, (start, end), and `horizon` a timedelta. Dates
        and timedeltas are counted in days. The default horizon is a round time at which every arm
        still has a tenth of its patients at risk.
    entry : str, optional
        Survival: the column of times from which patients were observed, for a registry that holds
        only those who lived to enter it. With two dates for `time` it may be a date. A source
        without the column enters at 0.
    exposure : str or (str, str), optional
        Counts: the person-time column, or two date columns.
    higher_is_better : bool, optional
        Labels plots and reports. An effect is always treated minus control.
    prevalence : dict, optional
        Subgroup label to share. The default is each subgroup's share of the trial.
    id : str, optional
        The patient identifier. A repeated one is refused.
    missing : {"error", "drop", "keep"}
        What to do with a patient who lacks a value that the analysis uses. "keep" keeps everyone
        who has an arm and an outcome: a missing covariate takes the trial's mean and an indicator
        per subgroup and source, and a missing subgroup is "Missing".
    labels : dict, optional
        Words for plots and reports, by column, source or "column: value".
    time_unit : str, optional
        The same for time, such as "years".

    Returns
    -------
    Study
        Print it to see the counts, and every row that was left out.
    """
    options = {name: value for name, value in locals().items() if name not in ("trial", "external")}
    if subgroup is not None and (factors is not None or _names(smooth)):
        raise InputError(
            "Give subgroup=, whose columns cross, or factors= and smooth=, which overlap; not both."
        )
    outcome_family, time_columns = _family(family, time, exposure, horizon, estimand, competing)
    overlapping = _names(factors) + tuple(n for n in _names(smooth) if n not in _names(factors))
    adjusted, curved = _names(covariates), _names(splines)
    roles = Roles(
        family=outcome_family,
        outcome=outcome,
        arm=arm,
        control=control,
        treated=treated,
        subgroup=_names(subgroup) + overlapping,
        covariates=(*adjusted, *(name for name in curved if name not in adjusted)),
        categorical=_names(categorical),
        event=event,
        time=time_columns,
        id=id,
        missing=choice("missing", missing, ("error", "drop", "keep")),
        splines=curved,
        entry=entry,
        as_factors=subgroup is None,
        cuts=checked_cuts(cuts),
        smooth=_names(smooth),
        strata=_names(strata),
        competing=competing,
        no_event=no_event,
    )
    inputs, published = _sources(trial, external)
    sources = {name: source for name, source in inputs.items() if name not in published}
    wanted = [*roles.columns, *roles.strata]
    sieves = {name: open_source(s, name, wanted, id) for name, s in sources.items()}
    compared = arms.select_arms(sieves, sources, roles)
    covariate_columns = {
        name: sieves[TRIAL].table.column(name, "covariate") for name in roles.covariates
    }
    numeric = [
        name
        for name, column in covariate_columns.items()
        if name not in roles.categorical and is_numeric(column)
    ]
    if stray := [name for name in curved if name not in numeric]:
        raise InputError(f"splines names {listing(stray)}, which is a category and not a number.")
    if entry is not None and not any(entry_column(s.table, roles) for s in sieves.values()):
        raise InputError(f"entry names {entry!r}, but no source has values in such a column.")
    lost = _remove_incomplete(sieves, sources, roles, numeric, compared)
    groupings = partitions(sieves[TRIAL].table, roles)
    rows = row_labels(groupings, roles.as_factors)
    members = [[grouping.of_trial for grouping in groupings.values()]]
    members += [_members(sieve, groupings) for sieve in list(sieves.values())[1:]]
    tables = {name: sieve.table for name, sieve in sieves.items()}
    by_factor = zip(groupings.items(), zip(*members, strict=True), strict=True)
    grouped = tuple(
        Covariate(name, np.concatenate(parts), grouping.levels, knots=grouping.knots)
        for (name, grouping), parts in by_factor
    )
    records, absent = _records(tables, sources, roles, numeric, grouped, compared)
    in_trial = records.source == 0
    refuse_measurements(tables[TRIAL], roles, records.arm[in_trial])
    notes = []
    if isinstance(outcome_family, Survival):
        if horizon is None:
            options["horizon"] = times.default_horizon(
                records.time[in_trial], records.arm[in_trial]
            )
            outcome_family = replace(outcome_family, horizon=options["horizon"])
            notes.append(
                f"The horizon, {outcome_family.horizon:g}, was chosen as a round time at which "
                "every arm still has a tenth of its patients at risk."
            )
        records = _rounded_to(outcome_family.horizon, records)
    indicators = gaps.indicators(records, absent, list(sieves), rows)
    _check_identifiers(tables, roles, records)
    notes += list(_notes(sieves, roles, records, absent))
    records = replace(records, covariates=records.covariates + indicators)
    arm_column = sieves[TRIAL].table.column(arm, "arm")
    study = Study(
        outcome_family=outcome_family,
        subgroups=rows,
        sources=tuple(sieves)[1:],
        records=records,
        outcome=text_of(outcome),
        grouped_by=", ".join(groupings),
        arms=tuple(arms.arm_name(arm_column, codes) for codes in compared),
        arm_labels=tuple(arms.arm_label(arm_column, codes) for codes in compared),
        strata=roles.strata,
        missing_rows=tuple(compress(rows, np.concatenate([g.missing for g in groupings.values()]))),
        higher_is_better=None
        if higher_is_better is None
        else flag("higher_is_better", higher_is_better),
        target_prevalence=validation.target_prevalence(prevalence, rows, records),
        removed=tuple(part for sieve in sieves.values() for part in sieve.left_out),
        notes=tuple(notes),
        tables={name: table for name, table in tables.items() if name != TRIAL},
        lost=lost,
        as_factors=roles.as_factors,
        time_unit=None if time_unit is None else str(time_unit),
        arguments=recorded(inputs, published, options),
    )
    study = with_published(study, {name: inputs[name] for name in published}, list(inputs)[1:])
    study = replace(study, labels=resolved_labels(labels, study, roles))
    if roles.time:
        units.check_time_units(tables, sources, roles, isinstance(horizon, times.Duration))
    measured = [outcome] * (outcome_family.outcome_kind != "event") + [
        *numeric,
        *roles.cuts,
        *roles.smooth,
    ]
    for name in dict.fromkeys(measured):
        units.check_units(tables, name)
    validation.validate(study)
    plausibility.look_for_copies(study)
    for name, table in tables.items():
        plausibility.inspect_source(study, name, table, roles, sources[name].time_scale or 1.0)
    return study


def _names(columns: object) -> tuple[str, ...]:
    return () if columns is None else tuple(text_of(name) for name in as_values(columns))


def make_family(name: str, **options: object) -> Family:
    """The family of that name. An option that it does not take is refused."""
    kind = FAMILIES[choice("family", name, FAMILIES)]
    given = {key: value for key, value in options.items() if value is not None}
    accepted = [field.name for field in fields(kind)]
    if unused := [key for key in given if key not in accepted]:
        raise InputError(f"{unused[0]}= does not apply to family={name!r}.")
    if "horizon" in accepted and "horizon" not in given:
        raise InputError(f"family={name!r} needs horizon=, the time at which to compare the arms.")
    return kind(**given)


def _family(
    name: str,
    time: Names | None,
    exposure: Names | None,
    horizon: object,
    estimand: str | None,
    competing: object,
) -> tuple[Family, tuple[str, ...]]:
    if isinstance(horizon, times.Duration):
        horizon = times.horizon_in_days(horizon)
    if name == Survival.name and horizon is None:
        horizon = 1.0  # until the times are read
    family = make_family(name, horizon=horizon, estimand=estimand)
    if competing is not None:
        if not isinstance(family, Survival):
            raise InputError(f"competing= does not apply to family={name!r}.")
        family = replace(family, causes=2)
    given = {"time": time, "exposure": exposure}
    columns = _names(given.pop(family.time_argument or "", None))
    if unused := [key for key, value in given.items() if value is not None]:
        raise InputError(f"{unused[0]}= does not apply to family={name!r}.")
    if family.time_argument == "time" and not columns:
        raise InputError(f"family={name!r} needs time=, the column of follow-up times.")
    if len(columns) > 2:
        raise InputError(
            f"{family.time_argument}= takes one column, or a start and an end date, not "
            f"{listing(columns)}."
        )
    return family, columns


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
    seen: dict[object, str] = {}
    for name, source in zip(names, inputs, strict=True):
        is_path = isinstance(source.data, str | os.PathLike)
        where = Path(os.path.abspath(source.data)) if is_path else id(source.data)
        key = (where, source.sheet, repr(source.where), repr(source.control))
        # One published table may hold several sources, each under its name.
        if name not in published and seen.setdefault(key, name) != name:
            raise InputError(
                f"{seen[key]!r} and {name!r} are the same data, so its controls would count twice. "
                "If one file holds both, separate them with Source(..., where=)."
            )
    return dict(zip(names, inputs, strict=True)), published


def _remove_incomplete(
    sieves: Mapping[str, Sieve],
    sources: Mapping[str, Source],
    roles: Roles,
    numeric: Sequence[str],
    compared: arms.Arms,
) -> tuple[Lost, ...]:
    """Apply the missing-data policy, and return the randomized patients who are not analysed."""
    trial = sieves[TRIAL]
    arm = trial.table.column(roles.arm, "arm")
    without_arm = (part for part in trial.left_out if part.reason == f"{arm.name} is missing")
    lost = [Lost(-1, np.nan) for part in without_arm for _ in part.rows]
    for name, sieve in sieves.items():
        removed, outcomes = cleaning.remove_incomplete(sieve, sources[name], roles, numeric)
        if name == TRIAL:
            lost += map(Lost, arms.arm_numbers(arm, compared)[removed].tolist(), outcomes.tolist())
    return (*lost, *arms.unjoined(trial, roles, compared))


def _members(sieve: Sieve, groupings: Mapping[str, Grouping]) -> list[Array]:
    """(factor, patient), of those who are in a trial subgroup of every factor."""
    advice = " If the labels mean the same, match them with Source(..., recode=)."
    members: list[Array] = []
    for grouping in groupings.values():
        subgroup, outside, strays = grouping.match(sieve.table)
        sieve.remove(outside, f"in no trial subgroup ({strays})", advice)
        if outside.any() and len(np.unique(subgroup[~outside])) < len(grouping.levels):
            warn(
                f"{sieve.table.name}: {outside.sum()} patients are in no trial subgroup "
                f"({strays}), while some subgroups have nobody from this source.{advice}"
            )
        members = [values[~outside] for values in (*members, subgroup)]
    return members


def _records(
    tables: Mapping[str, Table],
    sources: Mapping[str, Source],
    roles: Roles,
    numeric: Sequence[str],
    factors: tuple[Covariate, ...],
    compared: arms.Arms,
) -> tuple[Records, dict[str, Array]]:
    """The patients, and who lacks each covariate."""
    measured = [roles.outcome, *numeric, *roles.time]
    marks = [
        decimal_marks(filter(None, [*(t.column(n, "") for n in measured), entry_column(t, roles)]))
        for t in tables.values()
    ]
    columns = {name: table.column(roles.outcome, "outcome") for name, table in tables.items()}
    outcomes, follow_up, entries = [], [], []
    for (name, table), own in zip(tables.items(), marks, strict=True):
        reference = None if name == TRIAL else columns[TRIAL]
        outcomes.append(read_outcome(columns[name], sources[name], roles, own, reference))
        follow_up.append(times.read_time(table, sources[name], roles, own))
        entries.append(read_entry(table, sources[name], roles, own, follow_up[-1]))
    for argument in STATUS_ARGUMENTS:
        inheriting = []
        for name, column in columns.items():
            if getattr(sources[name], argument) is not None:
                check_names(f"{argument}=", getattr(sources[name], argument), [column])
            elif codes_of(argument, sources[name], roles):
                inheriting.append(column)
        if inheriting:
            check_names(f"{argument}=", getattr(roles, argument), inheriting)
    sizes = [len(table.rows) for table in tables.values()]
    covariates, absent = {}, {}
    for name in roles.covariates:
        parts = [table.column(name, "covariate") for table in tables.values()]
        covariates[name], absent[name] = (
            numeric_covariate(name, parts, marks)
            if name in numeric
            else categorical_covariate(name, parts)
        )
        if name in roles.splines:
            covariates[name] = _curved(covariates[name], absent[name], sizes[0])
    external, entry = (0, sum(sizes[1:])), np.concatenate(entries)
    records = Records(
        arm=np.pad(arms.arm_numbers(tables[TRIAL].column(roles.arm, "arm"), compared), external),
        source=np.repeat(np.arange(len(sizes)), sizes),
        outcome=np.concatenate(outcomes),
        time=np.concatenate(follow_up),
        position=np.concatenate([np.arange(size) for size in sizes]),
        factors=factors,
        covariates=tuple(covariates.values()),
        entry=entry if entry.any() else None,
        strata=np.pad(strata_of(tables[TRIAL], roles), external) if roles.strata else None,
    )
    return records, absent


def _rounded_to(horizon: float, records: Records) -> Records:
    """So that round-off moves no event across the horizon."""
    near = np.abs(records.time - horizon) <= times.ROUND_OFF * horizon
    time = np.where(near, horizon, records.time)
    entry = None if records.entry is None else np.minimum(records.entry, time)
    return replace(records, time=time, entry=entry)


def _curved(covariate: Covariate, absent: Array, n_trial: int) -> Covariate:
    known = covariate.values[:n_trial][~absent[:n_trial]]
    return replace(covariate, knots=knots_of(covariate.name, known))


def _notes(
    sieves: Mapping[str, Sieve], roles: Roles, records: Records, absent: Mapping[str, Array]
) -> Iterator[str]:
    """How each source was read, for the printout and the report."""
    for curved in (covariate for covariate in records.covariates if covariate.knots):
        knots = ", ".join(map(rounded, curved.knots))
        yield f"The covariate {curved.name} is a natural cubic spline, with knots at {knots}."
    for code, (name, sieve) in enumerate(sieves.items()):
        table, members = sieve.table, records.source == code
        if table.find(roles.arm) is None:
            yield f"In {name}, there is no arm column, so everyone is taken as a control."
        if roles.family.outcome_kind == "event":
            column, status = table.column(roles.outcome, "outcome"), records.outcome[members]
            no, yes, rival = (column.counted(status == code) or "nobody" for code in range(3))
            rivals = "" if roles.competing is None else f", a competing event is {rival},"
            yield f"In {name}, an event is {yes}{rivals} and no event is {no}."
        if times.is_in_days(table, roles):
            yield f"In {name}, dates and durations are counted in days."
        if records.entry is not None and (late := np.count_nonzero(records.entry[members])):
            yield f"In {name}, {late:,} patients enter late, and count from the next period on."
        elif roles.entry is not None:
            lack = "" if entry_column(table, roles) else f"there is no {roles.entry}, so "
            yield f"In {name}, {lack}everyone enters at 0."
        for covariate, rows in absent.items():
            if count := rows[members].sum():
                yield f"In {name}, {count:,} patients lack {covariate} and were kept."
        if spare := sieve.unjoined:
            shown = spare.column(str(roles.id), "id").shown()
            yield f"In {name}, {len(spare.rows):,} patients are only in {spare.name}: {shown}."


def _check_identifiers(tables: Mapping[str, Table], roles: Roles, records: Records) -> None:
    if roles.id is not None:
        tables[TRIAL].column(roles.id, "id")
    columns = (*records.factors, *records.covariates)
    values = [records.outcome, *(np.nan_to_num(c.values) for c in columns)]
    subgroup = records.factors[0].indicators.argmax(axis=0)
    ids, signatures, start = {}, {}, 0
    for name, table in tables.items():
        rows = slice(start, start := start + len(table.rows))
        column = None if roles.id is None else table.find(roles.id)
        stratum = arms.MOST_ARMS * subgroup[rows] + records.arm[rows] if name == TRIAL else None
        found = (
            identifiers.identifiers(column)
            if column
            else identifiers.likely_identifiers(table, stratum)
        )
        if found is not None and (column or roles.id is None):
            ids[name], signatures[name] = found, [own[rows] for own in values]
    identifiers.check_shared_patients(ids, signatures, declared=roles.id is not None)
