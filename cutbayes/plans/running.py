"""`run_plan`."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from cutbayes.arguments import choice, probability
from cutbayes.errors import InputError, listing, warn
from cutbayes.files import RESULT_FILES, PathLike, free_folder
from cutbayes.io.table import as_values
from cutbayes.labels import label_of
from cutbayes.model.measures import DIFFERENCE
from cutbayes.plans.inputs import Arguments, check_options
from cutbayes.plans.reading import GROUPINGS, METHODS, SENSITIVITY, Plan, Step, read_plan
from cutbayes.reporting.export import write_results, write_table
from cutbayes.reporting.report import write_report
from cutbayes.results.comparison import compare
from cutbayes.study.loading import load_study
from cutbayes.study.model import Study


def run_plan(
    path: PathLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    progressbar: bool = True,
) -> dict[str, Any]:
    """Carry out a prespecified analysis. Its keys, data and options are checked before sampling.

    Parameters
    ----------
    path : path
        A TOML file, laid out as docs/plans.md says. ``result.plan()`` writes one.
    out : path, optional
        A folder for the report, and for each result as soon as it is ready. Without it, only the
        plan's report is written, beside the plan.
    overwrite : bool
        Replace the files of an earlier run.
    progressbar : bool

    Returns
    -------
    dict
        Each analysis and sensitivity analysis, by its name in the plan.
    """
    plan = read_plan(path)
    report = dict(plan.report or {})
    files, reported = report.pop("files", []), report.pop("analysis", next(iter(plan.analyses)))
    folder = Path(path).expanduser().parent if out is None else Path(out)
    kept = [f"{name}/{file}" for name in plan.analyses for file in RESULT_FILES]
    kept += [f"{name}.csv" for name in plan.sensitivity]
    if out is not None or files:
        folder = free_folder(folder, files + kept * (out is not None), overwrite)
    studies, results = _checked_studies(plan), dict[str, Any]()
    for name, step in plan.analyses.items():
        results[name] = _call(name, step, progressbar, studies[name])
        if out is not None:
            measure = report.get("measure", DIFFERENCE) if name == reported else DIFFERENCE
            write_results(results[name], folder / name, (), measure, report.get("ci_prob", 0.95))
    for name, step in plan.sensitivity.items():
        read = {analysis: results[analysis] for analysis in step.of}
        subject = read if step.method == "compare" else read[step.of[0]]
        found = results[name] = _call(name, step, progressbar, subject)
        if out is not None:
            table = found.to_dataframe() if isinstance(found, xr.Dataset) else found
            write_table(table, folder / f"{name}.csv")
    shown = [
        results[name]
        for name, step in plan.sensitivity.items()
        if reported in step.of or step.method == "compare"
    ]
    for file in files:
        write_report(results[reported], folder / file, sensitivity=shown or None, **report)
    return results


@contextmanager
def _within(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In the plan's {name!r}: {error}") from error


def _call(name: str, step: Step, progressbar: bool, subject: object) -> Any:
    function = {**METHODS, **SENSITIVITY, "compare": compare}[step.method]
    shows = "progressbar" in inspect.signature(function).parameters
    with _within(name):
        return function(subject, **({"progressbar": progressbar} if shows else {}) | step.arguments)


def _checked_studies(plan: Plan) -> dict[str, Study]:
    """Each analysis's study, once all that can be refused without sampling has been."""

    def load(options: Arguments) -> Study:
        return load_study(plan.trial, plan.external or None, **options)

    study, studies, notes = load(plan.study), {}, []
    if changed := [
        name for name, was in plan.fingerprints.items() if was != study.fingerprints[name]
    ]:
        notes.append(
            f"The data of {listing(changed)} are not those that the plan's fingerprints record."
        )
        warn(notes[0])
    for name, step in plan.analyses.items():
        with _within(name):
            loaded = load(_changed(plan.study, step.study)) if step.study else study
            studies[name] = replace(loaded, notes=(*notes, *loaded.notes))
            check_options(step.method, step.arguments, loaded, [])
    wanted = [(name, step.of, step.arguments) for name, step in plan.sensitivity.items()]
    wanted += [("report", [plan.report["analysis"]], plan.report)] if plan.report else []
    for name, analyses, options in wanted:
        with _within(name):
            probability("ci_prob", options.get("ci_prob", 0.95))
            for analysis in analyses if "measure" in options else ():
                step = plan.analyses[analysis]
                check_options(step.method, step.arguments, studies[analysis], [options["measure"]])
    for name, step in plan.sensitivity.items():
        with _within(name):
            _check_applies(step, plan.analyses[step.of[0]].method, studies[step.of[0]])
    return studies


def _changed(shared: Arguments, changes: Arguments) -> Arguments:
    """An analysis's study. What [study] says of a column lapses when the analysis drops it."""

    def named(options: Arguments, *keys: str) -> set[str]:
        return {label_of(name) for key in keys for name in as_values(options.get(key, []))}

    regroups = changes.keys() & GROUPINGS
    options = {k: v for k, v in shared.items() if not (regroups and k in GROUPINGS)} | changes
    unsmoothed = named(changes, "cuts")
    if regroups:
        unsmoothed |= named(shared, "smooth") - named(changes, "factors")
    roles = ("outcome", "arm", "time", "exposure", "covariates", "strata", "smooth", *GROUPINGS)
    options |= _without(shared, changes, "smooth", unsmoothed)
    dropped = named(shared, *roles) - named(options, *roles)
    uncut = named(shared, "cuts") - named(options, *GROUPINGS) | named(changes, "smooth")
    unused = named(shared, "categorical") - named(options, "covariates", *GROUPINGS)
    options |= _without(shared, changes, "cuts", uncut)
    options |= _without(shared, changes, "categorical", unused)
    options |= _without(shared, changes, "splines", dropped)
    stale = {key for key in named(shared, "labels") if key.split(": ")[0] in dropped}
    return options | _without(shared, changes, "labels", stale)


def _without(shared: Arguments, changes: Arguments, key: str, names: set[str]) -> Arguments:
    """An inherited list or table, less some names."""
    if key in changes or key not in shared:
        return {}
    kept = [name for name in as_values(shared[key]) if label_of(name) not in names]
    is_table = isinstance(shared[key], dict)
    return {key: {name: shared[key][name] for name in kept} if is_table else kept}


def _check_applies(step: Step, analysis: str, study: Study) -> None:
    if (method := step.method) not in SENSITIVITY:
        return
    if "fit" in inspect.signature(SENSITIVITY[method]).parameters and analysis != "fit":
        raise InputError(f"{method} refits, so its analysis needs method = 'fit'.")
    if method == "censoring_path" and study.family != "survival":
        raise InputError("censoring_path needs family = 'survival'.")
    if method in ("borrowing_path", "leave_one_source_out", "tipping_point") and not study.sources:
        raise InputError(f"{method} concerns external controls, and this study has none.")
    for label in as_values(step.arguments.get("subgroups", [])):
        choice("subgroups", label_of(label), study.subgroups)
