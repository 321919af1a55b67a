"""Patient identifiers: each is used once, and in one source."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, warn
from cutbayes.io.table import Column, Table, text_of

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
# Fewer identifiers than this can be shared, or be a column's only values, by chance.
FEWEST = 10
LEADING_COLUMNS = 10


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


def likely_identifiers(table: Table, stratum: Array | None) -> pd.Index | None:
    """Without id=, a column that seems to identify patients. As it is a guess, a repeat warns.

    `stratum` is each row's arm and subgroup, if the source is randomized.
    """
    named = (own for name in _ID_NAMES for own in table.stored if name.fullmatch(own.key))
    column = next(map(table.view, named), None)
    if column is None and stratum is not None:
        leading = map(table.view, table.stored[:LEADING_COLUMNS])
        column = next((own for own in leading if _repeats_patients(own, stratum)), None)
    if column is None:
        return None
    ids = keys_of(column)
    if ids.is_unique:
        return ids
    sites = [keys_of(table.view(own)) for own in table.stored if _SITE_NAME.fullmatch(own.key)]
    repeated = pd.MultiIndex.from_arrays([ids, *sites]).duplicated(keep=False)
    repeated &= ~ids.isin(["", "NA", "."])
    if repeated.any() and ids.nunique() >= FEWEST:
        warn(
            f"{column.where(repeated)}: {len(ids):,} rows hold only {ids.nunique():,} different "
            f"identifiers, so patients count more than once and intervals are too narrow. "
            f"{_ONE_ROW} If another column identifies patients, name it with id=."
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


def check_shared_patients(
    ids: Mapping[str, pd.Index], signatures: Mapping[str, Sequence[Array]], declared: bool
) -> None:
    """Refuse a patient who is in two sources. Two plainly separate numberings only warn.

    If the identifiers were not `declared`, only many equal records are reported.
    """
    for first, second in combinations(ids, 2):
        found = positions(ids[second], ids[first])
        if not (shared := found >= 0).any():
            continue
        pairs = zip(signatures[first], signatures[second], strict=True)
        same = np.all([one[found[shared]] == other[shared] for one, other in pairs], axis=0)
        problem = (
            f"The identifier {listing(map(str, ids[second][shared]), 3)} is in both {first!r} and "
            f"{second!r}."
        )
        remedy = (
            "A repeated patient would count twice. Remove them from one source, or make the "
            "identifiers distinct if they are different people."
        )
        if not declared:
            if same.mean() > 0.9 and (shared.sum() >= FEWEST or ids[first].dtype.kind != "i"):
                warn(f"{problem} Their records are the same. {remedy}")
        elif shared.sum() < FEWEST or same.mean() > 0.9:
            raise InputError(f"{problem} {remedy}")
        else:
            warn(f"{problem} Their records differ, so they are taken to be different people.")
