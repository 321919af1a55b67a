"""Each patient has one row, in one source."""

import re
from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, warn
from cutbayes.io.table import Column, Table, text_of
from cutbayes.study.records import TRIAL, Records

_NUMBER = r"[ _.-]?(id|identifier|no|nr|num|number|(bar)?code|key)"
_PATIENT = r"(subj|subject|pat|patient|participant|person)"
# The surest name first.
_ID_NAMES = (
    re.compile(r"usubjid|unique subject identifier"),
    re.compile(rf"(\w+[ _.])?{_PATIENT}{_NUMBER}|(id[ _.]?)?{_PATIENT}|pt?{_NUMBER}|pidnum"),
    re.compile(rf"id|mrn|(record|case|study|rand|screening){_NUMBER}(?<!studyid)"),
)
_SITE_NAME = re.compile(rf"(site|centre|center|hospital|study)({_NUMBER})?")
_ONE_ROW = (
    "Each patient needs exactly one row. If the file has a row per endpoint or visit, keep one "
    "with Source(..., where=)."
)
_NO_REPEATS = "If nobody is repeated, pass id=False."
# Fewer identifiers than this can be shared, or be a column's only values, by chance.
FEWEST = 10
LEADING_COLUMNS = 10
COMPARED_COLUMNS = 20


def keys_of(column: Column) -> pd.Index:
    """Identifiers as whole numbers if all are, since spreadsheets turn 007 into 7. Else as text."""
    plain = column.plain
    if plain is not None and ((plain == np.rint(plain)) & (np.abs(plain) < 2**53)).all():
        return pd.Index(plain.astype(np.int64))
    if column.is_text and plain is None:
        return pd.Index(column.values.fillna("").str.strip())
    codes, uniques = column.distinct
    texts = [text_of(value) for value in uniques]
    return pd.Index([re.sub(r"^0+(?=\d+$)", "", text) for text in texts], dtype=object)[codes]


def positions(keys: pd.Index, among: pd.Index) -> Array:
    """Where each identifier is among those that do not repeat, or −1."""
    if keys.dtype != among.dtype:
        keys, among = keys.astype(str), among.astype(str)
    found = pc.index_in(pa.array(keys), value_set=pa.array(among))
    return found.fill_null(-1).to_numpy()


def identifiers(column: Column) -> pd.Index:
    """Patient identifiers, each present and used once."""
    ids = keys_of(column)
    if (blank := np.asarray(ids == "")).any():
        raise InputError(f"{column.where(blank)}: the patient identifier is missing.")
    if not ids.is_unique:
        repeated = ids.duplicated(keep=False)
        raise InputError(
            f"{column.where(repeated)}: the identifier {column.shown(repeated)} is repeated. "
            f"{_ONE_ROW}"
        )
    return ids


def _likely_identifiers(table: Table, stratum: Array | None) -> pd.Index | None:
    """Without id=, a column that seems to identify patients.

    `stratum` is each row's arm and subgroup, if the source is randomized.
    """
    named = (c for name in _ID_NAMES for c in table.stored if name.fullmatch(c.key))
    column = next(map(table.view, named), None)
    if column is None and stratum is not None:
        leading = map(table.view, table.stored[:LEADING_COLUMNS])
        column = next((c for c in leading if _repeats_patients(c, stratum)), None)
    if column is None:
        return None
    ids = keys_of(column)
    if ids.is_unique:
        return ids
    sites = [keys_of(table.view(c)) for c in table.stored if _SITE_NAME.fullmatch(c.key)]
    repeated = pd.MultiIndex.from_arrays([ids, *sites]).duplicated(keep=False)
    repeated &= ~ids.isin(["", "NA", "."])
    if repeated.any() and ids.nunique() >= FEWEST:
        raise InputError(
            f"{column.where(repeated)}: {len(ids):,} rows hold only {ids.nunique():,} different "
            f"identifiers, so patients would count more than once. {_ONE_ROW} If another column "
            f"identifies patients, name it with id=. {_NO_REPEATS}"
        )
    return None


def _repeats_patients(column: Column, stratum: Array) -> bool:
    """Whether many values recur, always in one arm and subgroup. Randomization would mix them."""
    try:
        codes = column.distinct[0]
    except InputError:
        return False
    sizes = np.bincount(codes)
    many = 2 * max(FEWEST, len(np.unique(stratum)))
    if len(sizes) <= many or (sizes > 1).sum() < 2 * FEWEST:
        return False
    return len(np.unique(codes * (stratum.max() + 1) + stratum)) == len(sizes)


def refuse_repeats(tables: Mapping[str, Table], records: Records, id: str | None) -> None:
    """Refuse a patient who has two rows, in one source or in two."""
    if id is not None:
        tables[TRIAL].column(id, "id")
    columns = (*records.factors, *records.covariates)
    values = np.nan_to_num([records.outcome, *(column.values for column in columns)])
    row = records.factors[0].indicators.argmax(axis=0)
    stratum = (row * (records.arm.max() + 1) + records.arm)[records.source == 0]
    ids, patients = {}, {}
    for code, (name, table) in enumerate(tables.items()):
        patients[name] = values[:, records.source == code]
        if id is not None and (column := table.find(id)):
            ids[name] = identifiers(column)
        else:
            guessed = _likely_identifiers(table, stratum if name == TRIAL else None)
            ids |= {name: guessed} if guessed is not None and id is None else {}
    for first, second in combinations(ids, 2):
        _refuse_shared_ids(first, second, ids, patients, declared=id is not None)
    analysed = np.vstack([values, records.time])
    controls = {
        name: analysed[:, (records.source == code) & (records.arm == 0)]
        for code, name in enumerate(tables)
    }
    for first, second in combinations(tables, 2):
        count = _copies(controls[first], controls[second])
        if count := count or _copies(*_shared_numbers(tables[first], tables[second])):
            raise InputError(
                f"{count:,} patients have the same values in both {first!r} and {second!r}, so "
                "they would count twice. If one file holds both, give each its own Source(..., "
                f"where=). {_NO_REPEATS}"
            )


def _refuse_shared_ids(
    first: str,
    second: str,
    ids: Mapping[str, pd.Index],
    patients: Mapping[str, Array],
    declared: bool,
) -> None:
    """Two plainly separate numberings may overlap."""
    found = positions(ids[second], ids[first])
    if not (shared := found >= 0).any():
        return
    same = (patients[first][:, found[shared]] == patients[second][:, shared]).all(axis=0)
    alike, many = same.mean() > 0.9, shared.sum() >= FEWEST
    problem = (
        f"The identifier {listing(map(str, ids[second][shared]), 3)} is in both {first!r} and "
        f"{second!r}."
    )
    if (alike or not many) if declared else (alike and (many or ids[first].dtype.kind != "i")):
        remedy = "If they are different people, make the identifiers distinct."
        raise InputError(
            f"{problem} A repeated patient would count twice. Remove them from one source. "
            f"{remedy if declared else _NO_REPEATS}"
        )
    if declared:
        warn(f"{problem} Their records differ, so they are taken to be different people.")


def _shared_numbers(first: Table, second: Table) -> tuple[Array, Array]:
    """(column, patient) in each table, for the numeric columns that both have.

    Columns that may number the rows of each file, or that tell the files apart, are passed over.
    """
    theirs = {column.key: column for column in second.stored}
    named = [c for c in first.stored if c.key and c.key in theirs][:COMPARED_COLUMNS]
    pairs = [(first.view(c).plain, second.view(theirs[c.key]).plain) for c in named]
    numeric = [
        (np.nan_to_num(left), np.nan_to_num(right))
        for left, right in pairs
        if left is not None and right is not None
    ]
    kept = [pair for pair in numeric if np.isin(*pair).any() and not (np.diff(pair[0]) > 0).all()]
    left, right = zip(*kept, strict=True) if kept else ([[0]], [[0]])
    return np.array(left), np.array(right)


def _copies(first: Array, second: Array) -> int:
    """How many patients of two (column, patient) arrays are the same, if far more than by chance.

    Two different patients agree across the sources no more often than the geometric mean of how
    often they agree within each.
    """
    if np.array_equal(first, second) and np.diff(first).any(axis=0).sum() >= 2 * FEWEST:
        return first.shape[1]
    counts = [
        pd.util.hash_pandas_object(pd.DataFrame(values.T + 0.0), index=False).value_counts()
        for values in (first, second)
    ]
    within = [(n * (n - 1.0)).sum() + 2 for n in counts]
    left, right = counts[0].align(counts[1], join="inner")
    expected = np.sqrt(within[0] * within[1])
    return int(np.minimum(left, right).sum()) * ((left * right).sum() >= 3 * expected + FEWEST)
