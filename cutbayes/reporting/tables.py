"""The report's tables, as text."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from cutbayes.labels import OVERALL
from cutbayes.reporting.document import Grid
from cutbayes.reporting.effects import EffectTable
from cutbayes.results.about import About
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.notes import NOTE
from cutbayes.results.summaries import View
from cutbayes.results.words import Words, capitalized, figures
from cutbayes.study.records import TRIAL

_STATUSES = {
    "ok": "ok",
    "info": "for information",
    "warn": "caution",
    "fail": "failed",
    "not_run": "not run",
}
_NOT_PATIENTS = ("not selected by", "labels or units")
_MODELS = {"1": "overall", "2": "subgroup"}
# Settings that act only with external controls, and the study's that quote values of the data.
_OF_BORROWING = ("borrowing", "slopes", "shift_over_time", "power_prior", "weights_fingerprint")
_QUOTING = ("event", "no_event", "competing", "labels")


def effects(
    table: EffectTable,
    name: str = "",
    more: Mapping[str, Mapping[str, str]] | None = None,
    after: int = 0,
) -> Grid:
    """`more` has further columns, by row. They follow the analysis at the position `after`."""
    rows, estimates = [line.row for line in table.lines], list[tuple[str, Mapping[str, str]]]()
    for title in table.tables:
        estimand = table.estimands[title]
        heading = title if len(table.tables) > 1 or not name else capitalized(estimand)
        estimates.append((heading, {row: table.text(title, row) for row in rows if row}))
    estimates[after + 1 : after + 1] = (more or {}).items()
    columns = {"Subgroup": [line.label for line in table.lines]}
    for title, cells in (*table.counts.items(), *estimates):
        columns[title.replace("\n", " ")] = [cells.get(row or "", "") for row in rows]
    for title, tests in table.tests.items():
        columns[title] = ["" if line.row else tests[line.factor] for line in table.lines]
    bold = [at for at, row in enumerate(rows) if row in (None, OVERALL)]
    return Grid(list(columns), list(zip(*columns.values(), strict=True)), bold, name=name)


def flow(result: Result, about: About) -> Grid:
    """A file may have several rows for a patient, so those that a filter passed over are apart."""
    words, rows, bold = Words(about), list[list[str]](), []
    sizes = result.counts().loc[list(next(iter(result.factors.values())))].sum()
    for source in (TRIAL, *about["sources"]):
        reasons = [(str(why), int(n)) for of, why, n in about["left_out"] if of == source]
        others = [(why, n) for why, n in reasons if why.startswith(_NOT_PATIENTS)]
        parts = [(f"Left out: {why}", n) for why, n in reasons if (why, n) not in others]
        if source == TRIAL:
            parts += [(f"Analysed, in the arm {name}", sizes[arm]) for arm, name in _arms(result)]
        else:
            parts.append(("Analysed, as external controls", sizes[source]))
        bold.append(len(rows))
        name = "The trial" if source == TRIAL else f"External source: {words(source)}"
        parts.insert(0, (name, sum(n for _, n in parts)))
        if source == TRIAL and result.is_described:
            lost = (_population(result) - result.observed()["n"])[OVERALL][TRIAL]
            label = f"Of those analysed, with no outcome{words.at_visit} in the arm"
            parts += [(f"{label} {name}", lost[arm]) for arm, name in _arms(result) if lost[arm]]
        parts += [(f"Rows of the file that are not counted above: {why}", n) for why, n in others]
        rows += [[label, f"{n:,.0f}"] for label, n in parts]
    return Grid(["Patients", "Number"], rows, bold, name="flow")


def _arms(result: Result) -> list[tuple[str, str]]:
    """Keys and names, with the control last, as in the forest plot."""
    control, *treated = zip(result.arms, Words(result.about).arms, strict=True)
    return [*treated, control]


def _groups(result: Result, cells: pd.Index) -> dict[tuple[str, str], str]:
    sources = {key: Words(result.about)(key) for key in cells.unique("source") if key != TRIAL}
    return {(TRIAL, arm): name for arm, name in _arms(result)} | {
        (key, "control"): "External" if name == "external" else f"External: {name}"
        for key, name in sources.items()
    }


def _described(cell: Mapping[str, float]) -> str:
    if pd.isna(cell["mean"]):
        return "No values"
    if cell["is_number"] and cell["n"] == 1:
        return f"{figures(cell['mean'])} (one patient)"
    if cell["is_number"]:
        return f"{figures(cell['mean'])} ({figures(cell['sd'])})"
    return f"{cell['n']:,.0f} ({cell['mean']:.0%})"


def _population(result: Result) -> pd.Series:
    """Everyone, with an outcome or not, by subgroup, source and arm."""
    observed = result.observed()
    return observed.get("randomized", observed["n"])


def baseline(result: Result) -> Grid:
    table, words, rows, bold = result.baseline(), Words(result.about), list[list[str]](), []
    groups, totals = _groups(result, table.index), _population(result)[OVERALL]
    cells = table.assign(is_number=table.index.get_level_values("level") == "").to_dict("index")
    for variable, part in table.groupby("variable", sort=False):
        bold.append(len(rows))
        rows.append([words(variable), *[""] * len(groups)])
        for level in part.index.unique("level"):
            line = [cells[variable, level, *group] for group in groups]
            rows.append([words.level(variable, level) or "Mean (sd)", *map(_described, line)])
            gaps = [totals[group] - cell["n"] for group, cell in zip(groups, line, strict=True)]
            if not level and any(gaps):
                rows.append(["Value not known", *(f"{n:,.0f}" for n in gaps)])
    header = ["", *(f"{name} (n = {totals[group]:,.0f})" for group, name in groups.items())]
    return Grid(header, rows, bold, name="baseline")


def visits(result: Result) -> Grid:
    table, words, columns = result.visits().xs(OVERALL, level="subgroup"), Words(result.about), {}
    sizes = _population(result)[OVERALL][TRIAL]
    for arm, name in _arms(result):
        course = list(table.xs(arm).itertuples())
        columns[f"{name}: still followed"] = [f"{sizes[arm]:,.0f}"] + [
            f"{each.remaining:,.0f} ({each.remaining / sizes[arm]:.0%})" for each in course
        ]
        columns[f"{name}: seen"] = ["", *(f"{each.n:,.0f}" for each in course)]
        means = (f"{figures(each.mean)} ({figures(each.sd)})" for each in course)
        columns[f"{name}: mean (sd)"] = ["", *means]
    labels = ["At the start", *(visit.replace("visit ", "Visit ") for visit in words.visits)]
    return Grid(["", *columns], list(zip(labels, *columns.values(), strict=True)), name="visits")


def clusters(result: Result) -> Grid:
    table = result.clusters()
    rows = []
    for group, name in _groups(result, table.index).items():
        count, patients, smallest, median, largest = table.loc[group]
        sizes = f"{median:g} ({smallest:,.0f} to {largest:,.0f})"
        rows.append([name, f"{count:,.0f}", f"{patients:,.0f}", sizes])
    header = ["", "Clusters", "Patients", "Patients in a cluster: median (range)"]
    return Grid(header, rows, name="clusters")


def levels(result: Result) -> Grid:
    """Of an ordinal outcome, overall."""
    table, words = result.observed().xs(OVERALL), Words(result.about)
    groups, rows = _groups(result, table.index), []
    for level, (_, counts) in zip(words.levels, table.filter(regex="^level ").items(), strict=True):
        shares = counts / table["n"].clip(lower=1)
        cells = (f"{counts[group]:,.0f} ({shares[group]:.0%})" for group in groups)
        rows.append([level, *cells])
    rows.append(["All with an outcome", *(f"{table['n'][group]:,.0f}" for group in groups)])
    return Grid(["Level", *groups.values()], rows, [len(rows) - 1], name="observed")


def outcomes(result: Result) -> Grid:
    table, words = result.observed(), Words(result.about)
    groups, cells = _groups(result, table.index), table.to_dict("index")

    def text(cell: Mapping[str, float]) -> str:
        if not cell["n"]:
            return "No outcomes"
        if "mean" in cell and cell["n"] == 1:
            return f"{figures(cell['mean'])}, n = 1"
        if "mean" in cell:
            return f"{figures(cell['mean'])} ({figures(cell['sd'])}), n = {cell['n']:,.0f}"
        unit = words.time_unit or "units of exposure"
        time = f" in {figures(cell['exposure'])} {unit}" if "exposure" in cell else ""
        competing = f" ({cell['competing']:,.0f})" if "competing" in cell else ""
        return f"{cell['events']:,.0f}/{cell['n']:,.0f}{time}{competing}"

    rows = [
        [words(row), *(text(cells[row, *group]) for group in groups)]
        for row in table.index.unique("subgroup")
    ]
    corner = "Mean (sd)" if "mean" in table else "Events/patients"
    if "competing" in table:
        corner += " (competing events)"
    return Grid([corner, *groups.values()], rows, [len(rows) - 1], name="observed")


def numbers(table: pd.DataFrame, columns: Mapping[str, str], words: Words) -> Grid:
    """Any of a result's tables, with the index as text."""
    flat, index = table.reset_index(), list(map(str, table.index.names))
    texts = [flat[name].map(words) for name in index]
    for name in columns:
        is_count = name in ("external", "weighted", "effective", "borrowed") and "borrowed" in flat
        shown = flat[name].map("{:,.0f}".format if is_count else figures)
        texts.append(shown.where(flat[name].notna(), "–"))
    header = [*map(capitalized, index), *columns.values()]
    if (lacks_one := flat[list(columns)].isna().any(axis=1)).any():
        header.append("Why a figure is missing")
        texts.append(flat[NOTE].where(lacks_one, ""))
    return Grid(header, list(zip(*texts, strict=True)), text_columns=len(index))


def sizes(data: xr.Dataset) -> Grid:
    """Of the trial that `sample_size` found."""
    names = {"n_treated": "Treated", "n_control": "Control", "expected_events": "Expected events"}
    table = pd.DataFrame({names[name]: data[name].to_series() for name in names if name in data})
    table.loc[OVERALL] = table.sum() / data.attrs["n_factors"]
    rows = [[str(row), *map("{:,.0f}".format, values)] for row, values in table.iterrows()]
    return Grid(["Subgroup", *table], rows, [len(rows) - 1], name="sizes")


def _plain(message: str, words: Words) -> str:
    """With the report's names for the models, the rows and the columns."""
    message = re.sub(r"Analyst ([12])", lambda found: f"the {_MODELS[found[1]]} model", message)
    message = re.sub(r"(^|\. )the ", r"\1The ", message)
    quoted = r"(?<![\w=\[])'([^']+?)( \((?:control|treated)\))?'"
    return re.sub(quoted, lambda found: f"'{words(found[1])}{found[2] or ''}'", message)


def checks(result: Result) -> Grid:
    words = Words(result.about)
    rows = [
        [name.replace("_", " "), _STATUSES[check["status"]], _plain(check["message"], words)]
        for name, check in result.reported_checks.iterrows()
    ]
    return Grid(["Check", "Status", "Finding"], rows, text_columns=3, name="checks")


def priors(result: Result) -> Grid:
    """A row for each distinct prior, with the models that have it."""
    table = result.tables["priors"].reset_index()
    table["model"] = table["analyst"].astype(str).map(_MODELS)
    models = table.groupby(["variable", "meaning", "prior"], sort=False)["model"].agg(", ".join)
    rows = [
        [f"{meaning} ({variable})" if meaning else variable, prior, which]
        for (variable, meaning, prior), which in models.items()
    ]
    return Grid(["Variable", "Prior", "Model"], rows, text_columns=3, name="priors")


def runs(result: Result) -> Grid:
    rows = [
        [capitalized(str(name)), f"{run['tune']:,.0f}", f"{run['target_accept']:g}"]
        for name, run in result.tables["runs"].iterrows()
    ]
    return Grid(["Sampled model", "Tuning steps", "Target acceptance"], rows, name="runs")


def _used_settings(result: Result) -> dict[str, Any]:
    """Without those that did nothing in this analysis."""
    settings, about = result.settings, result.about
    unused = {"cores", "random_seed"}
    if about and not about["sources"]:
        unused |= set(_OF_BORROWING) - ({"borrowing"} if result.model.is_papers else set())
    if about and not about["noise"]:
        unused.add("noise_sd")
    if result.model.censoring != "impute":
        unused |= {"censoring", "imputations"}
    if isinstance(result, Estimate) and not result.method.is_resampled:
        unused.add("n_bootstrap")
    if not result.model.is_papers:
        unused.add("lam")
    if "runs" in result.tables:  # which has the values that each model took
        unused |= {"tune", "target_accept"}
    return {name: value for name, value in settings.items() if name not in unused}


def _as_arguments(values: Mapping[str, Any]) -> str:
    given = {name: value for name, value in values.items() if value is not None}
    return ", ".join(f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in given.items())


def provenance(result: Result, view: View) -> Grid:
    about, seed = result.about, result.settings.get("random_seed")
    rows: list[Sequence[str]] = []
    if about and about["arguments"]:
        study: Any = about["arguments"]["study"]
        rows.append(["Study", _as_arguments({k: study[k] for k in study if k not in _QUOTING})])
    rows += [
        [f"Settings of {result.kind}", _as_arguments(_used_settings(result))],
        ["Settings of the report", _as_arguments(view._asdict())],
        ["Seed", "none: no step here was random" if seed is None else str(seed)],
        ["Versions", ", ".join(f"{name} {version}" for name, version in result.versions.items())],
    ]
    if about:
        rows += [[f"Fingerprint of {name}", each] for name, each in about["fingerprints"].items()]
    return Grid(["Item", "Value"], rows, text_columns=2)
