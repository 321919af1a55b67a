"""`run_plan`: check all that can be checked without sampling, then run each step."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from cutbayes.arguments import choice, probability
from cutbayes.errors import InputError, listing, warn
from cutbayes.files import RESULT_FILES, PathLike, free_folder, rewriting
from cutbayes.io.table import as_values
from cutbayes.labels import label_of
from cutbayes.model.measures import DIFFERENCE
from cutbayes.plans.endpoints import ROLES, named, without
from cutbayes.plans.inputs import Arguments, check_options, keywords, table_of
from cutbayes.plans.reading import METHODS, SENSITIVITY, Plan, Sources, Step, read_plan, within
from cutbayes.reporting.folder import write_results, write_table
from cutbayes.reporting.forest import checked_xlim
from cutbayes.reporting.report import on_scale, write_report
from cutbayes.results.about import describe
from cutbayes.results.comparison import compare
from cutbayes.results.summaries import View
from cutbayes.simulation.sizing import sample_size
from cutbayes.study.loading import load_study
from cutbayes.study.records import Study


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
        Each analysis, sensitivity analysis and sample size, by its name in the plan.
    """
    return carry_out(path, out, overwrite, progressbar)[0]


def carry_out(
    path: PathLike, out: PathLike | None, overwrite: bool, progressbar: bool
) -> tuple[dict[str, Any], dict[str, View]]:
    """`run_plan`'s results, and how each analysis is shown."""
    plan = read_plan(path)
    report = dict(plan.report)
    files, reported = report.pop("files", []), report.pop("analysis", [])
    folder = Path(path).expanduser().parent if out is None else Path(out)
    kept = [f"{name}/{file}" for name in plan.analyses for file in RESULT_FILES]
    kept += [f"{name}.csv" for name in (*plan.sensitivity, *plan.sizes)]
    written = files if out is None else files + kept
    if written:
        folder = free_folder(folder, written, overwrite)
    studies = _checked_studies(plan)
    with within("the plan's 'report'"):
        views = _views(plan, studies, reported, report)
    with rewriting(folder, written):
        saved_in = None if out is None else folder
        results = _results(plan, studies, views, saved_in, progressbar)
        shown, options = _contents_of_report(plan, results, reported, views)
        options |= {"analyses": report.pop("show", None), "progressbar": progressbar}
        for file in files:
            write_report(shown, folder / file, **report | options)
    return results, views


def _results(
    plan: Plan,
    studies: Mapping[str, Study],
    views: Mapping[str, View],
    folder: Path | None,
    progressbar: bool,
) -> dict[str, Any]:
    """Each is written to any `folder` as soon as it is ready."""
    results: dict[str, Any] = {}
    for name, step in plan.analyses.items():
        results[name] = _call(name, step, progressbar, studies[name])
        if folder is not None:
            write_results(results[name], folder / name, (), views[name])
    for name, step in plan.sensitivity.items():
        read = {analysis: results[analysis] for analysis in step.of}
        subject = read if step.method == "compare" else read[step.of[0]]
        found = results[name] = _call(name, step, progressbar, subject)
        if folder is not None:
            table = found.to_dataframe() if isinstance(found, xr.Dataset) else found
            measure = found.attrs.get("measure", DIFFERENCE)
            write_table(table.assign(measure=measure), folder / f"{name}.csv")
    for name, step in plan.sizes.items():
        sizes = results[name] = _call(name, step, progressbar)
        if folder is not None:
            table = sizes.drop_dims(sizes.dims).to_pandas().to_frame("value")
            write_table(table, folder / f"{name}.csv")
    return results


def _contents_of_report(
    plan: Plan, results: Mapping[str, Any], reported: list[str], views: Mapping[str, View]
) -> tuple[Any, Arguments]:
    """What `write_report` shows, with its measures, margins and sensitivity analyses."""
    further: dict[str, list[Any]] = {}
    for name, step in plan.sensitivity.items():
        owners = [each for each in reported if each in step.of]
        if step.method == "compare":  # which is shown even if none of its analyses is
            owners += reported
        if owners:
            further.setdefault(owners[0], []).append(results[name])
    shown = {name: results[name] for name in (*reported, *plan.sizes)}
    options: dict[str, Any] = {
        "measure": {name: views[name].measure for name in reported},
        "threshold": {name: views[name].threshold for name in reported},
        "sensitivity": further,
    }
    if isinstance(xlim := plan.report.get("xlim"), dict):
        options["xlim"] = xlim
    if len(shown) != 1:
        return shown, options
    (only,) = shown  # whose name in the plan would be a needless heading
    return shown[only], {key: by_name.get(only) for key, by_name in options.items()}


def _call(name: str, step: Step, progressbar: bool, *subject: object) -> Any:
    functions = {**METHODS, **SENSITIVITY, "compare": compare, "sample_size": sample_size}
    function = functions[step.method]
    shown = {"progressbar": progressbar} if "progressbar" in keywords(function) else {}
    with within(f"the plan's {name!r}"):
        return function(*subject, **shown | step.arguments)


def _checked_studies(plan: Plan) -> dict[str, Study]:
    """Each analysis's study, once all that can be refused without sampling has been."""

    def load(options: Arguments, sources: Sources | None = None) -> Study:
        """A label may be for a column that only another analysis uses."""
        others = used - named(options, *ROLES)
        stale = {key for key in named(options, "labels") if key.split(": ")[0] in others}
        trial, external = sources or plan.sources
        options = without(options, "labels", stale)
        return load_study(trial, external or None, **options)

    tables = [plan.study, *(step.study for step in plan.analyses.values() if step.study)]
    used = {name for table in tables for name in named(table, *ROLES)}
    study, studies, notes = load(plan.study), {}, []
    if changed := [n for n, was in plan.fingerprints.items() if was != study.fingerprints[n]]:
        notes.append(
            f"The data of {listing(changed)} are not those that the plan's fingerprints record."
        )
        warn(notes[0])
    for name, step in plan.analyses.items():
        with within(f"the plan's {name!r}"):
            loaded = study
            if step.study or step.sources:
                loaded = load(step.study or plan.study, step.sources)
            studies[name] = replace(loaded, notes=(*notes, *loaded.notes))
            check_options(step.method, step.arguments, loaded, [])
    for name, step in plan.sensitivity.items():
        with within(f"the plan's {name!r}"):
            probability("ci_prob", step.arguments.get("ci_prob", 0.95))
            for each in step.of:
                method, options, *_ = plan.analyses[each]
                measure = step.arguments.get("measure", DIFFERENCE)
                check_options(method, options, studies[each], [measure])
                _check_arms(step.arguments, studies[each])
            _check_applies(step, plan.analyses[step.of[0]].method, studies[step.of[0]])
    return studies


def _views(
    plan: Plan, studies: Mapping[str, Study], reported: list[str], report: Arguments
) -> dict[str, View]:
    """Of every analysis. One that is not reported is shown by its difference."""
    ci_prob = probability("ci_prob", report.get("ci_prob", 0.95))
    measures = _reported_measures(plan, studies, reported, report.get("measure", DIFFERENCE))
    for name in reported:
        _check_arms(report, studies[name])
    scales = {name: (describe(studies[name]), measure) for name, measure in measures.items()}
    margins = on_scale("threshold", report.get("threshold"), scales)
    for name, ends in on_scale("xlim", report.get("xlim"), scales).items():
        checked_xlim(ends, measures[name])
    views = dict.fromkeys(plan.analyses, View(ci_prob=ci_prob))
    for name, measure in measures.items():
        views[name] = View(measure, margins.get(name), ci_prob).checked(scales[name][0])
    return views


def _reported_measures(
    plan: Plan, studies: Mapping[str, Study], reported: list[str], given: Any
) -> dict[str, str]:
    """As in `write_report`, an analysis that lacks a measure which others have keeps its own."""
    measures, refusals = {}, []
    is_table = isinstance(given, dict)
    wanted = table_of("measure", given, reported) if is_table else dict.fromkeys(reported, given)
    for name, measure in wanted.items():
        method, options, *_ = plan.analyses[name]
        try:
            check_options(method, options, studies[name], [measure])
            measures[name] = measure
        except InputError as error:
            refusals.append(error)
    if refusals and (is_table or not measures):
        raise refusals[0]
    return dict.fromkeys(reported, DIFFERENCE) | measures


def _check_arms(options: Arguments, study: Study) -> None:
    known = dict.fromkeys((*study.arm_labels, *study.arm_keys, *study.arms))
    for role in ("treated", "control"):
        for arm in as_values(options.get(role, [])):
            choice(role, label_of(arm), known)


def _check_applies(step: Step, analysis: str, study: Study) -> None:
    if (method := step.method) not in SENSITIVITY:
        return
    if "fit" in inspect.signature(SENSITIVITY[method]).parameters and analysis != "fit":
        raise InputError(f"{method} refits, so its analysis needs method = 'fit'.")
    if method == "censoring_path" and study.horizon is None:
        raise InputError("censoring_path needs family = 'survival'.")
    if method == "missing_path" and study.records.has_outcome.all():
        raise InputError("missing_path needs lost outcomes: visits, or missing = 'keep'.")
    if method in ("borrowing_path", "leave_one_source_out", "tipping_point") and not study.sources:
        raise InputError(f"{method} concerns external controls, and this study has none.")
    for label in as_values(step.arguments.get("subgroups", [])):
        choice("subgroups", label_of(label), study.subgroups)
