"""The report's tables, as text."""

import json
from collections.abc import Mapping, Sequence

import pandas as pd

from cutbayes.labels import OVERALL
from cutbayes.reporting.document import Table
from cutbayes.reporting.effects import EffectTable
from cutbayes.reporting.narrative import plain
from cutbayes.reporting.text import capitalized, figures
from cutbayes.results.base import About, Result
from cutbayes.results.words import Words
from cutbayes.study.model import TRIAL

_STATUSES = {"ok": "ok", "warn": "caution", "fail": "failed", "not_run": "not run"}
_MODELS = {"1": "overall", "2": "subgroup"}


def effects(table: EffectTable, name: str = "", counts: bool = True) -> Table:
    columns = table.counts if counts else {}
    header = ["Subgroup", *(title.replace("\n", " ") for title in columns), *table.tables]
    rows = [
        [
            line.label,
            *(cells.get(line.row or "", "") for cells in columns.values()),
            *(table.text(title, line.row) for title in table.tables),
        ]
        for line in table.lines
    ]
    if table.p_values:
        header.append("p for interaction")
        for row, line in zip(rows, table.lines, strict=True):
            row.append("" if line.row else table.p_values[line.factor])
    headings = [at for at, line in enumerate(table.lines) if line.row is None]
    return Table(header, rows, {*headings, len(rows) - 1}, name=name)


def flow(result: Result, about: About) -> Table:
    words, rows, bold = Words(about), list[list[str]](), []
    sizes = result.counts().loc[list(next(iter(result.factors.values())))].sum()
    for source in (TRIAL, *about["sources"]):
        lost = {f"Left out: {why}": int(n) for own, why, n in about["left_out"] if own == source}
        kept = {"Analysed, as external controls": sizes.get(source)}
        if source == TRIAL:
            arms = zip(words.arms[::-1], sizes[["treated", "control"]], strict=True)
            kept = {f"Analysed, in the arm {arm}": n for arm, n in arms}
        bold.append(len(rows))
        name = "The trial" if source == TRIAL else f"External source: {words(source)}"
        parts = {name: sum((lost | kept).values()), **lost, **kept}
        rows += [[label, f"{n:,}"] for label, n in parts.items()]
    return Table(["Patients", "Number"], rows, bold, name="flow")


def _groups(words: Words, cells: pd.Index) -> dict[tuple[str, str], str]:
    """The treated arm first, as in the forest plot."""
    sources = {(own, "control"): words(own) for own in cells.unique("source") if own != TRIAL}
    return {(TRIAL, "treated"): words.arms[1], (TRIAL, "control"): words.arms[0]} | {
        group: "External" if name == "external" else f"External: {name}"
        for group, name in sources.items()
    }


def _described(cell: Mapping[str, float]) -> str:
    if pd.isna(cell["mean"]):
        return "–"
    if cell["is_number"]:
        return f"{figures(cell['mean'])} ({figures(cell['sd'])})"
    return f"{cell['n']:,} ({cell['mean']:.0%})"


def baseline(result: Result) -> Table:
    table, words, rows, bold = result.baseline(), Words(result.about), list[list[str]](), []
    groups, totals = _groups(words, table.index), result.observed()["n"][OVERALL]
    cells = table.assign(is_number=table.index.get_level_values("level") == "").to_dict("index")
    for variable, part in table.groupby("variable", sort=False):
        bold.append(len(rows))
        rows.append([words(variable), *[""] * len(groups)])
        for level in part.index.unique("level"):
            own = [cells[variable, level, *group] for group in groups]
            rows.append([words.level(variable, level) or "Mean (sd)", *map(_described, own)])
            gaps = [totals[group] - cell["n"] for group, cell in zip(groups, own, strict=True)]
            if not level and any(gaps):
                rows.append(["Value not known", *(f"{n:,}" for n in gaps)])
    header = ["", *(f"{name} (n = {totals[group]:,})" for group, name in groups.items())]
    return Table(header, rows, bold, name="baseline")


def outcomes(result: Result) -> Table:
    table, words = result.observed(), Words(result.about)
    groups, cells = _groups(words, table.index), table.to_dict("index")

    def text(cell: Mapping[str, float]) -> str:
        if "mean" in cell:
            return f"{figures(cell['mean'])} ({figures(cell['sd'])}), n = {cell['n']:,}"
        unit = words.time_unit or "units of exposure"
        time = f" in {figures(cell['exposure'])} {unit}" if "exposure" in cell else ""
        return f"{cell['events']:,}/{cell['n']:,}{time}"

    rows = [
        [words(row), *(text(cells[row, *group]) for group in groups)]
        for row in table.index.unique("subgroup")
    ]
    corner = "Mean (sd)" if "mean" in table else "Events/patients"
    return Table([corner, *groups.values()], rows, [len(rows) - 1], name="observed")


def numbers(table: pd.DataFrame, columns: Mapping[str, str], words: Words) -> Table:
    """Any of a result's tables, with the index as text."""
    flat, index = table.reset_index(), list(map(str, table.index.names))
    texts = [flat[name].map(words) for name in index]
    for name in columns:
        is_count = name in ("external", "weighted", "effective", "borrowed") and "borrowed" in flat
        texts.append(flat[name].map("{:,.0f}".format if is_count else figures))
    rows = list(zip(*texts, strict=True))
    return Table([*map(capitalized, index), *columns.values()], rows, text_columns=len(index))


def checks(result: Result) -> Table:
    words = Words(result.about)
    rows = [
        [name.replace("_", " "), _STATUSES[check["status"]], plain(check["message"], words)]
        for name, check in result.checks().iterrows()
    ]
    return Table(["Check", "Status", "Finding"], rows, text_columns=3, name="checks")


def priors(result: Result) -> Table:
    """A row for each distinct prior, with the models that have it."""
    table = result.tables["priors"].reset_index()
    table["model"] = table["analyst"].astype(str).map(_MODELS)
    models = table.groupby(["variable", "meaning", "prior"], sort=False)["model"].agg(", ".join)
    rows = [
        [f"{meaning} ({variable})" if meaning else variable, prior, own]
        for (variable, meaning, prior), own in models.items()
    ]
    return Table(["Variable", "Prior", "Model"], rows, text_columns=3, name="priors")


def provenance(result: Result) -> Table:
    given = {name: value for name, value in result.settings.items() if value is not None}
    settings = (f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in given.items())
    prints = result.about["fingerprints"] if result.about else {}
    rows: list[Sequence[str]] = [
        ["Seed", str(given.get("random_seed", "none: no step here was random"))],
        ["Settings", ", ".join(settings)],
        ["Versions", ", ".join(f"{name} {version}" for name, version in result.versions.items())],
        *([f"Fingerprint of {name}", digest] for name, digest in prints.items()),
    ]
    return Table(["Item", "Value"], rows, text_columns=2)
