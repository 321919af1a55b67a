"""The report's tables of effects and of the patients, as text."""

from collections.abc import Iterator, Mapping

import pandas as pd

from cutbayes.labels import OVERALL
from cutbayes.reporting.document import Block, Grid, Heading, Paragraph
from cutbayes.reporting.effects import Columns, EffectTable
from cutbayes.results.base import Result
from cutbayes.results.notes import NOTE
from cutbayes.results.printing import figures
from cutbayes.results.words import Words, capitalized
from cutbayes.study.records import TRIAL

_NOT_PATIENTS = ("not selected by", "labels or units")


def effects(
    table: EffectTable, name: str = "", more: Columns | None = None, after: int = 0
) -> Grid:
    """`more` has further columns, which follow the analysis at the position `after`."""
    estimates = [(each.title, table.texts(each)) for each in table.analyses]
    if name and len(estimates) == 1:
        estimates = [(capitalized(table.analyses[0].estimand), estimates[0][1])]
    further = [(title, table.by_line(cells)) for title, cells in (more or {}).items()]
    estimates[after + 1 : after + 1] = further
    columns = {"Subgroup": [line.label for line in table.lines]}
    columns |= {title.replace("\n", " "): table.by_line(n) for title, n in table.counts.items()}
    columns |= dict(estimates)
    columns |= {title: table.by_heading(tests) for title, tests in table.tests.items()}
    bold = [at for at, line in enumerate(table.lines) if line.row in (None, OVERALL)]
    return Grid.of_columns(columns, bold, name)


def patients(result: Result) -> Iterator[Block]:
    yield Heading("Flow of patients")
    yield _flow(result)
    if result.about.visits:
        yield from _visits(result)
    if result.about.cluster:
        yield from _clusters(result, result.about.cluster)
    if result.has_table("baseline"):
        yield Heading("Baseline characteristics")
        yield _baseline(result)


def _flow(result: Result) -> Grid:
    """A file may have several rows for a patient, so those that a filter passed over are apart."""
    about, words, rows, bold = result.about, result.words, list[list[str]](), []
    sizes = result.counts().loc[list(next(iter(result.factors.values())))].sum()
    for source in (TRIAL, *about.sources):
        reasons = [(why, n) for of, why, n in about.left_out if of == source]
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
    control, *treated = zip(result.arms, result.words.arms, strict=True)
    return [*treated, control]


def _groups(result: Result) -> dict[tuple[str, str], str]:
    """By source and arm."""
    groups = {(TRIAL, arm): name for arm, name in _arms(result)}
    for source in result.about.sources:
        name = result.words(source)
        groups[source, "control"] = "External" if name == "external" else f"External: {name}"
    return groups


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


def _baseline(result: Result) -> Grid:
    table, words, rows, bold = result.baseline(), result.words, list[list[str]](), []
    groups, totals = _groups(result), _population(result)[OVERALL]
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


def _visits(result: Result) -> Iterator[Block]:
    table = result.visits().xs(OVERALL, level="subgroup")
    sizes = _population(result)[OVERALL][TRIAL]
    labels = (visit.replace("visit ", "Visit ") for visit in result.words.visits)
    columns = {"": ["At the start", *labels]}
    for arm, name in _arms(result):
        course = list(table.xs(arm).itertuples())
        followed = (f"{each.remaining:,.0f} ({each.remaining / sizes[arm]:.0%})" for each in course)
        means = (f"{figures(each.mean)} ({figures(each.sd)})" for each in course)
        columns[f"{name}: still followed"] = [f"{sizes[arm]:,.0f}", *followed]
        columns[f"{name}: seen"] = ["", *(f"{each.n:,.0f}" for each in course)]
        columns[f"{name}: mean (sd)"] = ["", *means]
    caption = "Who was left at each visit. Those still followed were seen then or later."
    yield Paragraph(caption, "caption")
    yield Grid.of_columns(columns, name="visits")


def _clusters(result: Result, column: str) -> Iterator[Block]:
    table, in_trial, rows = result.clusters(), result.about.clusters, []
    caption = f"Clusters of {result.words(column)}. The trial has {in_trial:,}"
    if not in_trial:
        caption = "No two of the trial's patients share a cluster"
    elif table.xs(TRIAL)["clusters"].sum() > in_trial:
        caption += ", and one that holds several arms counts in each"
    yield Paragraph(f"{caption}.", "caption")
    for group, name in _groups(result).items():
        count, patients, smallest, median, largest = table.loc[group]
        sizes = f"{median:g} ({smallest:,.0f} to {largest:,.0f})"
        rows.append([name, f"{count:,.0f}", f"{patients:,.0f}", sizes])
    header = ["", "Clusters", "Patients", "Patients in a cluster: median (range)"]
    yield Grid(header, rows, name="clusters")


def observed(result: Result) -> Iterator[Block]:
    until = f", up to {result.words.horizon}" if result.words.horizon else result.words.at_visit
    yield Paragraph(f"As observed{until}.", "caption")
    yield _levels(result) if result.about.levels else _outcomes(result)


def _levels(result: Result) -> Grid:
    """Of an ordered scale, overall."""
    table, words = result.observed().xs(OVERALL), result.words
    groups, rows = _groups(result), []
    for level, (_, counts) in zip(words.levels, table.filter(regex="^level ").items(), strict=True):
        shares = counts / table["n"].clip(lower=1)
        cells = (f"{counts[group]:,.0f} ({shares[group]:.0%})" for group in groups)
        rows.append([level, *cells])
    rows.append(["All with an outcome", *(f"{table['n'][group]:,.0f}" for group in groups)])
    return Grid(["Level", *groups.values()], rows, [len(rows) - 1], name="observed")


def _outcomes(result: Result) -> Grid:
    table, words = result.observed(), result.words
    groups, cells = _groups(result), table.to_dict("index")

    def text(cell: Mapping[str, float]) -> str:
        if not cell["n"]:
            return "No outcomes"
        if "mean" in cell and cell["n"] == 1:
            return f"{figures(cell['mean'])}, n = 1"
        if "mean" in cell:
            return f"{figures(cell['mean'])} ({figures(cell['sd'])}), n = {cell['n']:,.0f}"
        unit = result.about.time_unit or "units of exposure"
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
