"""Each patient has one row, in one source."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain, combinations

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
    "Each patient needs exactly one row. If the file has a row per endpoint, keep one with "
    "Source(..., where=). If it has a row per visit, pass id= and visit=. If the rows that share "
    "a value are a cluster, such as a patient's eyes, name the column in cluster=."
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
    texts = column.each(lambda value: re.sub(r"^0+(?=\d+$)", "", text_of(value)), object)
    return pd.Index(texts, dtype=object)


def positions(keys: pd.Index, among: pd.Index) -> Array:
    """Where each identifier is among those that do not repeat, or −1."""
    if keys.dtype != among.dtype:
        keys, among = keys.astype(str), among.astype(str)
    found = pc.index_in(pa.array(keys), value_set=pa.array(among))
    return found.fill_null(-1).to_numpy()


def n_distinct(*columns: Array) -> int:
    """The combinations of their values that occur."""
    combined = 0
    for values in columns:
        codes, uniques = pd.factorize(values, use_na_sentinel=False)
        combined = combined * len(uniques) + codes
    return len(np.unique(combined))


def is_named_as_identifier(column: Column) -> bool:
    return any(name.fullmatch(column.key) for name in _ID_NAMES)


def present_keys(column: Column) -> pd.Index:
    ids = keys_of(column)
    if (blank := np.asarray(ids == "")).any():
        raise InputError(f"{column.where(blank)}: the patient identifier is missing.")
    return ids


def identifiers(column: Column) -> pd.Index:
    """Patient identifiers, each present and used once."""
    ids = present_keys(column)
    if not ids.is_unique:
        column.refuse(ids.duplicated(keep=False), f"is repeated. {_ONE_ROW}")
    return ids


def _likely_identifiers(table: Table, cell: Array | None, cluster: Array | None) -> pd.Index | None:
    """Without id=, a column that seems to identify patients, and not their clusters.

    `cell` is each row's arm and subgroup, if the source is randomized.
    """
    named = (table.view(c) for name in _ID_NAMES for c in table.stored if name.fullmatch(c.key))
    leading = map(table.view, table.stored[:LEADING_COLUMNS])
    repeating = () if cell is None else (c for c in leading if _repeats_patients(c, cell))
    column = next((c for c in chain(named, repeating) if not _names_clusters(c, cluster)), None)
    if column is None:
        return None
    ids = keys_of(column)
    if ids.is_unique:
        return ids
    sites = [keys_of(table.view(c)) for c in table.stored if _SITE_NAME.fullmatch(c.key)]
    if cluster is not None and cluster.max() - cluster.min() + 1 < len(cluster):
        sites.append(pd.Index(cluster))  # each may number its own patients
    repeated = pd.MultiIndex.from_arrays([ids, *sites]).duplicated(keep=False)
    repeated &= ~ids.isin(["", "NA", "."])
    if repeated.any() and ids.nunique() >= FEWEST:
        raise InputError(
            f"{column.where(repeated)}: {len(ids):,} rows hold only {ids.nunique():,} different "
            f"identifiers, so patients would count more than once. {_ONE_ROW} If another column "
            f"identifies patients, name it with id=. {_NO_REPEATS}"
        )
    return None


def _names_clusters(column: Column, cluster: Array | None) -> bool:
    """Whether there are clusters, and the column is constant within each."""
    if cluster is None:
        return False
    return n_distinct(cluster, column.distinct[0]) == n_distinct(cluster) < len(cluster)


def _repeats_patients(column: Column, cell: Array) -> bool:
    """Whether many values recur, always in one arm and subgroup. Randomization would mix them."""
    try:
        codes = column.distinct[0]
    except InputError:
        return False
    sizes = np.bincount(codes)
    are_many = len(sizes) > 2 * max(FEWEST, n_distinct(cell)) and (sizes > 1).sum() >= 2 * FEWEST
    return bool(are_many and n_distinct(codes, cell) == len(sizes))


def refuse_repeats(
    tables: Mapping[str, Table], records: Records, id: str | None, cluster: object
) -> None:
    """Refuse a patient who has two rows, in one source or in two. The arguments are the user's."""
    if id == cluster:  # a patient's rows are a cluster, as their eyes are
        id = None
    if id is not None:
        tables[TRIAL].column(id, "id")
    trial = records.of_source(0)
    cell = trial.factors[0].indicators.argmax(axis=0) * (trial.arm.max() + 1) + trial.arm
    ids, patients, controls = {}, {}, {}
    for code, (name, table) in enumerate(tables.items()):
        part = records.of_source(code)
        columns = [column.values for column in (*part.factors, *part.covariates)]
        patients[name] = _signatures([part.outcome, *columns])
        controls[name] = (patients[name] + part.time)[part.arm == 0]
        if id is not None and (column := table.find(id)):
            ids[name] = identifiers(column)
        else:
            is_randomized = name == TRIAL and cluster is not False
            guessed = _likely_identifiers(table, cell if is_randomized else None, part.cluster)
            ids |= {name: guessed} if guessed is not None and id is None else {}
    for first, second in combinations(ids, 2):
        _refuse_shared_ids(first, second, ids, patients, declared=id is not None)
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
    same = patients[first][found[shared]] == patients[second][shared]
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


def _signatures(columns: Sequence[Array]) -> Array:
    """A number for each patient, which two share only if all their values agree."""
    rng, total = np.random.default_rng(0), np.zeros(len(columns[0]) if columns else 1)
    for values in columns:
        np.add(total, rng.uniform(1, 2) * values, out=total, where=np.isfinite(values))
    return total


def _shared_numbers(first: Table, second: Table) -> tuple[Array, Array]:
    """Each table's signatures, from the numeric columns that both have.

    Columns that may number the rows of each file, or that tell the files apart, are passed over.
    """
    theirs = {column.key: column for column in second.stored}
    left, right = [], []
    for column in [c for c in first.stored if c.key and c.key in theirs][:COMPARED_COLUMNS]:
        ours = first.view(column).plain
        if ours is None or (np.diff(ours) > 0).all():
            continue
        if (other := second.view(theirs[column.key]).plain) is None:
            continue
        parts = (other[:1000], other)  # most share a value at once
        if any(pc.any(pc.is_in(part, pa.array(ours))).as_py() for part in parts):
            left.append(ours)
            right.append(other)
    return _signatures(left), _signatures(right)


def _copies(first: Array, second: Array) -> int:
    """How many signatures two sources share, if far more than by chance.

    Two different patients agree across the sources no more often than the geometric mean of how
    often they agree within each.
    """
    if np.array_equal(first, second) and np.count_nonzero(np.diff(first)) >= 2 * FEWEST:
        return len(first)
    (ours, m), (theirs, n) = (np.unique(part, return_counts=True) for part in (first, second))
    expected = np.sqrt((m @ (m - 1) + 2.0) * (n @ (n - 1) + 2.0))
    _, left, right = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
    if m[left] @ n[right] < 3 * expected + FEWEST:
        return 0
    return int(np.minimum(m[left], n[right]).sum())
