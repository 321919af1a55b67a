"""Which format a file is in, and how to convert one that is not read."""

from pathlib import Path

from cutbayes.errors import InputError

_AS_XLSX = "Open it and save it as plain .xlsx"
_AS_CSV = "Export the table from it as CSV"
_UNPACK = "Unpack it, or name it for its compression: .gz, .bz2, .xz or .zip"
# Each format's extensions, and its first bytes.
_FORMATS: dict[str, tuple[str, tuple[bytes, ...]]] = {
    "excel": (".xlsx .xlsm", (b"PK\x03\x04",)),
    "parquet": (".parquet .pq", (b"PAR1",)),
    "xport": (".xpt", (b"HEADER RECORD*",)),
    "sas7bdat": (".sas7bdat", (bytes(12) + b"\xc2\xea\x81\x60",)),
    "dta": (".dta", (b"<stata_dta>",)),
    "sav": (".sav .zsav", (b"$FL2", b"$FL3")),
    "R": (".rds .rda .rdata", (b"RDX2\n", b"RDX3\n", b"X\n\0")),
}
_REFUSED: dict[tuple[str, str], tuple[str, tuple[bytes, ...]]] = {
    ("an old or encrypted workbook", _AS_XLSX): ("", (b"\xd0\xcf\x11\xe0",)),
    ("an OpenDocument, Numbers or binary workbook", _AS_XLSX): (".ods .numbers .xlsb", ()),
    ("PROC CPORT output", "Restore it with PROC CIMPORT, to .sas7bdat"): ("", (b"**COMPRESSED**",)),
    ("a SAS format catalog", "Give the .sas7bdat file beside it"): (".sas7bcat", ()),
    ("an SPSS portable file", "Save it from SPSS or PSPP as .sav"): (".por", ()),
    ("a Feather file", "Pass pandas.read_feather(path)"): (".feather .arrow", (b"ARROW1",)),
    ("a pickle", "If you trust it, pass pandas.read_pickle(path)"): (".pkl .pickle", ()),
    ("JSON", "Pass pandas.read_json(path)"): (".json .jsonl .ndjson", ()),
    ("HTML or XML", _AS_CSV): (".html .htm .xml", (b"<?xml", b"<html", b"<!DOCTYPE")),
    ("a PDF or Word document", _AS_CSV): (".docx .rtf", (b"%PDF",)),
    ("an SQLite, Access or dBase database", _AS_CSV): (".mdb .accdb .dbf", (b"SQLite format",)),
    ("an HDF5, MATLAB or JMP file", _AS_CSV): (".mat .jmp", (b"\x89HDF",)),
    ("an fst or qs file", "Save it from R with saveRDS"): (".fst .qs .qs2", ()),
    ("compressed", _UNPACK): (".7z .rar .zst .lz4", ()),
}


def format_of(name: str, path: Path, content: bytes) -> str:
    suffixes = [suffix.lower() for suffix in path.suffixes]
    suffix = next((s for s in reversed(suffixes) if s not in (".gz", ".bz2", ".xz", ".zip")), "")
    for (what, remedy), (extensions, marks) in _REFUSED.items():
        if suffix in extensions.split() or content.startswith(marks):
            raise InputError(f"{name} is {what}, which is not read. {remedy}.")
    kinds = [kind for kind, (extensions, _) in _FORMATS.items() if suffix in extensions.split()]
    kinds += [kind for kind, (_, marks) in _FORMATS.items() if content.startswith(marks)]
    if not kinds and content.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")):
        raise InputError(f"{name} is compressed. {_UNPACK}.")
    return kinds[0] if kinds else "text"
