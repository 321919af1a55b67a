"""`load_study`: from a trial's files to a `Study`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from cutbayes.arguments import Array, choice, flag
from cutbayes.errors import InputError, listing, warn
from cutbayes.families import FAMILIES, Family
from cutbayes.io.table import as_values, text_of
from cutbayes.io.values import decimal_marks, holds_numbers, missing_values
from cutbayes.labels import label_of
from cutbayes.study import arms, cleaning, plausibility, validation
from cutbayes.study.cleaning import Roles
from cutbayes.study.factors import Subgroups, categorical_covariate, numeric_covariate
from cutbayes.study.model import TRIAL, Records, Study
from cutbayes.study.source import Sieve, Source, identifiers, open_source


def load_study(
    trial: Any,
    external: Any,
    *,
    outcome: str,
    family: str,
    arm: str,
    control: Any,
    subgroup: str | Sequence[str],
    treated: Any = None,
    covariates: str | Sequence[str] = (),
    categorical: str | Sequence[str] = (),
    event: Any = None,
    time: str | None = None,
    horizon: float | None = None,
    estimand: str | None = None,
    exposure: str | None = None,
    higher_is_better: bool | None = None,
    prevalence: Mapping[Any, float] | None = None,
    id: str | None = None,
    missing: str = "error",
) -> Study:
    """Read a randomized trial and its external controls.

    Parameters
    ----------
    trial : path, DataFrame or Source
    external : path, DataFrame or Source, or a dict of them by name
        If a source has the arm column, only its control rows are used.
    outcome, arm : str
        Column names. For survival, `outcome` is the status column.
    family : {"continuous", "binary", "count", "survival"}
    control, treated
        Arm labels. The control is never guessed. `treated` is needed with more than two arms.
    subgroup : str or list of str
        One column, or several to cross.
    covariates, categorical : list of str
        Baseline columns, and those among them whose numbers are category codes.
    event : value or list, optional
        What means an event. Required for survival, and for a binary outcome that is not coded
        0/1, true/false or yes/no.
    time, horizon, estimand
        Survival: the follow-up column, and the time at which "survival" (default) or "rmst" is
        compared.
    exposure : str, optional
        Counts: the person-time column.
    higher_is_better : bool, optional
        Labels plots and reports. An effect is always treated minus control.
    prevalence : dict, optional
        Subgroup label to share. The default is each subgroup's share of the trial.
    id : str, optional
        The patient identifier. A repeated one is refused.
    missing : {"error", "drop"}
        What to do with a patient who lacks a value that the analysis uses.

    Returns
    -------
    Study
        Print it to see the counts, and every row that was left out.
    """
    outcome_family, time_column = _family(family, time, exposure, horizon, estimand)
    roles = Roles(
        family=outcome_family,
        outcome=outcome,
        arm=arm,
        control=control,
        treated=treated,
        subgroup=_names(subgroup),
        covariates=_names(covariates),
        categorical=_names(categorical),
        event=event,
        time=time_column,
        id=id,
        missing=choice("missing", missing, ("error", "drop")),
    )
    _check_roles(roles)
    sources = _sources(trial, external)
    sieves = {name: open_source(s, name, roles.columns, id) for name, s in sources.items()}
    control, treated = arms.select_arms(sieves, sources, roles)
    numeric = _remove_incomplete(sieves, roles)
    subgroups = Subgroups(sieves[TRIAL].table, roles.subgroup)
    members = [subgroups.of_trial, *(_members(s, subgroups) for s in list(sieves.values())[1:])]
    records, notes = _records(sieves, sources, roles, numeric, members, treated)
    _check_identifiers(sieves, roles, records)
    arm_column = sieves[TRIAL].table.column(arm, "arm")
    study = Study(
        outcome_family=outcome_family,
        subgroups=subgroups.labels,
        sources=tuple(sieves)[1:],
        records=records,
        outcome=text_of(outcome),
        grouped_by=label_of(roles.subgroup),
        arms=(arms.arm_name(arm_column, control), arms.arm_name(arm_column, treated)),
        higher_is_better=None
        if higher_is_better is None
        else flag("higher_is_better", higher_is_better),
        target_prevalence=validation.target_prevalence(prevalence, subgroups.labels, records),
        removed=tuple(part for sieve in sieves.values() for part in sieve.left_out),
        notes=notes,
        tables={name: sieve.table for name, sieve in sieves.items() if name != TRIAL},
    )
    validation.validate(study)
    plausibility.look_for_copies(study)
    for name, sieve in sieves.items():
        plausibility.inspect_source(study, name, sieve.table, roles)
    return study


def _names(columns: Any) -> tuple[str, ...]:
    return () if columns is None else tuple(text_of(name) for name in as_values(columns))


def make_family(name: str, **options: Any) -> Family:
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
    name: str, time: str | None, exposure: str | None, horizon: float | None, estimand: str | None
) -> tuple[Family, str | None]:
    family = make_family(name, horizon=horizon, estimand=estimand)
    columns = {"time": time, "exposure": exposure}
    column = columns.pop(family.time_argument or "", None)
    if unused := [key for key, value in columns.items() if value is not None]:
        raise InputError(f"{unused[0]}= does not apply to family={name!r}.")
    if family.time_argument == "time" and column is None:
        raise InputError(f"family={name!r} needs time=, the column of follow-up times.")
    return family, column


def _check_roles(roles: Roles) -> None:
    if not roles.subgroup:
        raise InputError("subgroup must name at least one column.")
    for name in ("outcome", "arm"):
        if not isinstance(getattr(roles, name), str | int):
            raise InputError(f"{name} must name one column, not {getattr(roles, name)!r}.")
    keys = [text_of(name) for name in roles.columns]
    if repeated := [name for name in roles.columns if keys.count(text_of(name)) > 1]:
        raise InputError(
            f"The column {repeated[0]!r} is given twice. A column has one role, and the subgroup "
            "is already in the model."
        )
    if stray := [name for name in roles.categorical if name not in roles.covariates]:
        raise InputError(f"categorical names {listing(stray)}, which is not among the covariates.")


def _sources(trial: Any, external: Any) -> dict[str, Source]:
    if isinstance(external, list | tuple):
        raise InputError(
            "Name several external sources in a dict: {'registry': ..., 'phase2': ...}."
        )
    named = external if isinstance(external, Mapping) else {"external": external}
    names = (TRIAL, *validation.source_names(named))
    inputs = [
        data if isinstance(data, Source) else Source(data) for data in (trial, *named.values())
    ]
    seen: dict[Any, str] = {}
    for name, source in zip(names, inputs, strict=True):
        is_path = isinstance(source.data, str | os.PathLike)
        where = Path(os.path.abspath(source.data)) if is_path else id(source.data)
        key = (where, source.sheet, repr(source.where), repr(source.control))
        if seen.setdefault(key, name) != name:
            raise InputError(
                f"{seen[key]!r} and {name!r} are the same data, so its controls would count twice. "
                "If one file holds both, separate them with Source(..., where=)."
            )
    return dict(zip(names, inputs, strict=True))


def _remove_incomplete(sieves: Mapping[str, Sieve], roles: Roles) -> list[str]:
    """Apply the missing-data policy, and return the covariates that the trial shows are numeric."""
    numeric = [
        name
        for name in roles.covariates
        if name not in roles.categorical
        and holds_numbers(sieves[TRIAL].table.column(name, "covariate"))
    ]
    needs = {roles.outcome: "outcome"} | dict.fromkeys(roles.subgroup, "subgroup")
    needs |= dict.fromkeys(roles.covariates, "covariate")
    needs |= {roles.time: str(roles.family.time_argument)} if roles.time else {}
    for sieve in sieves.values():
        for name, role in needs.items():
            column = sieve.table.column(name, role)
            words = name in numeric or role not in ("subgroup", "covariate")
            cleaning.remove_missing(
                sieve, column, missing_values(column, words=words), roles.missing
            )
    return numeric


def _members(sieve: Sieve, subgroups: Subgroups) -> Array:
    subgroup, strays = subgroups.match(sieve.table)
    outside = subgroup < 0
    advice = " If the labels mean the same, match them with Source(..., recode=)."
    sieve.remove(outside, f"in no trial subgroup ({strays})", advice)
    if outside.any() and len(np.unique(subgroup[~outside])) < len(subgroups.labels):
        warn(
            f"{sieve.table.name}: {outside.sum()} patients are in no trial subgroup ({strays}), "
            f"while some subgroups have nobody from this source.{advice}"
        )
    return subgroup[~outside]


def _records(
    sieves: Mapping[str, Sieve],
    sources: Mapping[str, Source],
    roles: Roles,
    numeric: Sequence[str],
    members: Sequence[Array],
    treated: Any,
) -> tuple[Records, tuple[str, ...]]:
    tables = [sieve.table for sieve in sieves.values()]
    measured = [roles.outcome, *numeric, *([roles.time] if roles.time else [])]
    marks = [decimal_marks(table.column(name, "") for name in measured) for table in tables]
    outcomes, times, notes = [], [], []
    for (name, sieve), own in zip(sieves.items(), marks, strict=True):
        column = sieve.table.column(roles.outcome, "outcome")
        reference = None if name == TRIAL else tables[0].column(roles.outcome, "outcome")
        outcomes.append(cleaning.read_outcome(column, sources[name], roles, own, reference))
        times.append(cleaning.read_time(sieve, sources[name], roles, own))
        if sieve.table.find(roles.arm) is None:
            notes.append(f"In {name}, there is no arm column, so everyone is taken as a control.")
        if roles.family.outcome_kind == "event":
            yes, no = (column.shown(outcomes[-1] == code) or "nobody" for code in (1, 0))
            notes.append(f"In {name}, an event is {yes} and no event is {no}.")
    covariates = []
    for name in roles.covariates:
        columns = [table.column(name, "covariate") for table in tables]
        is_numeric = name in numeric
        covariates.append(
            numeric_covariate(name, columns, marks)
            if is_numeric
            else categorical_covariate(name, columns)
        )
    group = np.repeat(np.arange(len(tables)) + 1, [len(part) for part in members])
    group[: len(members[0])] = tables[0].column(roles.arm, "arm").matches(treated)
    position = np.concatenate([np.arange(len(part)) for part in members])
    subgroup, outcome, time = map(np.concatenate, (members, outcomes, times))
    return Records(group, subgroup, outcome, time, position, tuple(covariates)), tuple(notes)


def _check_identifiers(sieves: Mapping[str, Sieve], roles: Roles, records: Records) -> None:
    if roles.id is None:
        return
    sieves[TRIAL].table.column(roles.id, "id")
    values = [records.subgroup, records.outcome, *(c.values for c in records.covariates)]
    signature, source = np.column_stack(values), records.source
    ids, signatures = {}, {}
    for code, (name, sieve) in enumerate(sieves.items()):
        if (column := sieve.table.find(roles.id)) is not None:
            ids[name], signatures[name] = identifiers(column), signature[source == code]
    validation.check_shared_patients(ids, signatures)
