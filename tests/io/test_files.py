"""The same study, saved in every format and in the ways that people save files."""

import gzip
import sys
import tarfile
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.styles import PatternFill

import cutbayes as cb
from cutbayes.files import replacing

ARGUMENTS = {
    "outcome": "score",
    "family": "continuous",
    "arm": "arm",
    "control": "Placebo",
    "subgroup": "region",
    "covariates": ["age"],
}


def patients(seed, arms):
    rng, size = np.random.default_rng(seed), 60
    score = rng.normal(1000, 400, size).round(2)
    score[:3] = 0
    return pd.DataFrame(
        {
            "arm": np.resize(arms, size),
            "region": np.resize(["NA", "None", "Zürich"], size),
            "score": score,
            "age": rng.integers(30, 80, size).astype(float),
        }
    )


TRIAL, EXTERNAL = patients(0, ["Active", "Placebo"]), patients(1, ["Placebo"])
CLEAN = cb.load_study(TRIAL, EXTERNAL, **ARGUMENTS)
TEXT = TRIAL.to_csv(index=False, lineterminator="\n")
EUROPEAN = TRIAL.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


def assert_same(trial, external=EXTERNAL, **changes):
    study = cb.load_study(trial, external, **ARGUMENTS | changes)
    pd.testing.assert_frame_equal(study.data, CLEAN.data, check_exact=True)
    assert study.fingerprints == CLEAN.fingerprints


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_study(tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix.upper()}" for name in ("trial", "external")]
    for frame, path in zip((TRIAL, EXTERNAL), paths, strict=True):
        WRITERS[suffix](frame, path.with_suffix(f".{suffix}"))
        path.with_suffix(f".{suffix}").rename(path)
    assert_same(*paths)


def test_sas7bdat():
    """No Python library writes this format, so the file is TRIAL as converted by `readstat`."""
    assert_same(Path(__file__).with_name("synthetic.sas7bdat"))


@pytest.mark.parametrize(
    "content",
    [
        EUROPEAN.encode(),
        ("sep=;\n" + EUROPEAN).encode("cp1252"),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r").encode(),
        ("Trial 12, final\nExported by site\n\n" + TEXT).encode(),
        TEXT.replace("\n", "\r\n,,,\r\n\r\n").encode(),
        TEXT.replace(",", " , ").encode(),
        TEXT.replace("Placebo", "Ｐｌａｃｅｂｏ", 1).replace("0.0,", "０．０,").encode(),
        TEXT.replace("\n", ",,\n").encode(),
        TEXT.replace("score", "SCORE").replace("Placebo", "placebo").encode(),
        TRIAL.assign(score=TRIAL["score"].map("{:,.2f}".format), notes=[None, "two\nlines"] * 30)
        .to_csv()
        .encode(),
    ],
    ids=[
        "semicolons",
        "cp1252",
        "bom",
        "utf16",
        "no bom",
        "cr",
        "title",
        "empty rows",
        "spaces",
        "pasted",
        "trailing",
        "case",
        "thousands",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "trial.csv").write_bytes(content)
    assert_same(tmp_path / "trial.csv")


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_and_user_missing_values(tmp_path, suffix):
    coded = TRIAL.replace(
        {"arm": {"Active": 1, "Placebo": 2}, "region": {"NA": 1, "None": 2, "Zürich": 3}}
    ).astype({"arm": int, "region": int})
    labels = {"arm": {1: "Active", 2: "Placebo"}, "region": {1: "NA", 2: "None", 3: "Zürich"}}
    path, code = tmp_path / f"trial.{suffix}", -99.0 if suffix == "sav" else "a"
    coded = pd.concat([coded, coded[:1].assign(age=code)], ignore_index=True)
    missing = {"missing_ranges" if suffix == "sav" else "missing_user_values": {"age": [code]}}
    getattr(pyreadstat, f"write_{suffix}")(
        coded, str(path), variable_value_labels=labels, **missing
    )
    assert_same(path, missing="drop")
    assert_same(path, missing="drop", control=2)
    assert_same(path, EXTERNAL.assign(arm=2, region=coded["region"]), missing="drop")
    with pytest.raises(cb.InputError, match="'age', row 61: the value is missing"):
        cb.load_study(path, EXTERNAL, **ARGUMENTS)


def test_the_sheet_with_the_columns_is_found_unless_two_have_them(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["Synthetic"]}).to_excel(book, sheet_name="Notes")
        TRIAL.to_excel(book, sheet_name="Trial")
        EXTERNAL.to_excel(book, sheet_name="Registry")
    with pytest.raises(cb.InputError, match="several sheets: 'Trial', 'Registry'"):
        cb.load_study(tmp_path / "book.xlsx", EXTERNAL, **ARGUMENTS)
    assert_same(*(cb.Source(tmp_path / "book.xlsx", sheet=name) for name in ("Trial", "Registry")))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.xlsx", b"", "is empty"),
        ("a.csv", b"arm,region,score,age\n", "no rows"),
        ("a.csv", TEXT.replace("Active,", 'Active,"', 1).encode(), "quote that opens on line 2"),
        ("a.csv", TEXT.replace("0.0,", "0,5,", 1).encode(), "row 2, has 5 fields"),
        (
            "a.csv",
            TRIAL.assign(again=0).to_csv().replace("again", "score").encode(),
            "2 columns that could be 'score'",
        ),
        (
            "a.csv",
            TRIAL.assign(score="1,234", age=range(60)).to_csv().encode(),
            "decimal or a thousands",
        ),
        ("a.csv", b"\x89PNG\0\0\1\2" * 9, "not text"),
        *(
            (f"a.{suffix}", b"not really", "could not be read")
            for suffix in ("xlsx", "parquet", "xpt", "sas7bdat", "dta", "sav")
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_name_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(cb.InputError, match=message):
        cb.load_study(tmp_path / name, EXTERNAL, **ARGUMENTS)


def test_too_many_rows_are_refused_before_parsing(tmp_path):
    (tmp_path / "big.csv").write_bytes(b"\0\n" * 2_100_000)
    with pytest.raises(cb.InputError, match="2,000,000 rows"):
        cb.load_study(TRIAL, tmp_path / "big.csv", **ARGUMENTS)


@pytest.mark.parametrize(
    "text",
    [
        TRIAL.assign(note=[None, "a b"] * 30, last=1).to_csv(sep=" ", index=False),
        TRIAL.to_string(index=False),
        TRIAL.to_csv(sep="\t", index_label=False),
        TRIAL.to_csv(sep=" ", index_label=False, quoting=2),
        TEXT.replace("\n", ",\n").replace(",\n", "\n", 1),
        TRIAL.assign(note=[None, "x"] * 30).to_csv(index=False).replace(",\n", "\n"),
        TRIAL.assign(note=["x" * 200_000] + [""] * 59).to_csv(index=False),
        TRIAL.assign(note="a, b").to_csv(index=False, quoting=2).replace(',"', ', "'),
    ],
    ids=["spaces", "aligned", "row names", "R", "end comma", "short rows", "long cell", "quotes"],
)
def test_other_layouts(tmp_path, text):
    (tmp_path / "trial.txt").write_text(text, encoding="utf-8")
    assert_same(tmp_path / "trial.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("mark", ",\t|")
def test_mathematical_signs_survive_every_encoding(tmp_path, encoding, mark):
    labels = {"region": {"NA": "≤50", "None": "51–64 ±µ", "Zürich": "≥65"}}
    (tmp_path / "t.csv").write_bytes(TRIAL.replace(labels).to_csv(sep=mark).encode(encoding))
    study = cb.load_study(tmp_path / "t.csv", EXTERNAL.replace(labels), **ARGUMENTS)
    assert study.subgroups == ("≤50", "51–64 ±µ", "≥65")


def test_rows_are_line_numbers_despite_titles_blanks_and_long_cells(tmp_path):
    lines = TRIAL.assign(note="").to_csv(index=False).splitlines()
    lines[1] += '"two\nlines"'
    lines[2] = lines[2].rstrip(",")
    lines[3] = "Active,NA,high,50,"
    (tmp_path / "t.csv").write_text("\n".join(["Title", "", *lines[:3], "", *lines[3:]]), "utf-8")
    with pytest.raises(cb.InputError, match="row 8: 'high'"):
        cb.load_study(tmp_path / "t.csv", EXTERNAL, **ARGUMENTS)


def test_labels_under_the_header_are_left_out(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT.replace("\n", "\nGroup,Area,points,years\n", 1), "utf-8")
    with pytest.warns(cb.CutBayesWarning, match="row 2, holds labels or units"):
        assert_same(tmp_path / "t.csv")


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed_text(tmp_path, suffix):
    TRIAL.to_csv(tmp_path / f"trial.csv.{suffix}")
    assert_same(tmp_path / f"trial.csv.{suffix}")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "xpt", "dta", "sav"])
def test_any_format_may_be_compressed(tmp_path, suffix):
    WRITERS[suffix](TRIAL, path := tmp_path / f"trial.{suffix}")
    Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_same(f"{path}.gz")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xpt", b"**COMPRESSED** " * 6, "PROC CPORT.*CIMPORT"),
        ("a.por", b"anything", "portable file.*as .sav"),
        ("a.ods", b"PK\x03\x04", "OpenDocument.*xlsx"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "old or encrypted"),
        ("a.json", b"[{}]", "read_json"),
        ("a.csv", gzip.compress(TEXT.encode()), "is compressed"),
        ("a.csv.gz", gzip.compress(TEXT.encode())[:-40], "may be incomplete"),
        ("a.txt", b"arm region score age\nActive NA 1 50\nPlacebo 2 60\n", "row 3, has 3 fields"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(cb.InputError, match=message):
        cb.load_study(tmp_path / name, EXTERNAL, **ARGUMENTS)


@pytest.mark.parametrize("suffix", ["xpt", "dta", "sav"])
@pytest.mark.parametrize("lost", [83, 160, 401])
def test_a_truncated_file_never_loses_patients(tmp_path, suffix, lost):
    WRITERS[suffix](TRIAL, path := tmp_path / f"trial.{suffix}")
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(cb.InputError, match=r"truncated|incomplete"):
        cb.load_study(path, EXTERNAL, **ARGUMENTS, missing="drop")


def test_transport_files_with_two_data_sets_or_half_a_character(tmp_path):
    path = tmp_path / "trial.xpt"
    pyreadstat.write_xport(TRIAL.assign(note="café"), str(path), file_format_version=5)
    whole = path.read_bytes()
    path.write_bytes(whole.replace("café".encode(), "a thé".encode()[:5]))
    assert_same(path)
    path.write_bytes(whole.replace("Zürich".encode(), "Zürich ".encode("cp1252")))
    assert_same(path)
    path.write_bytes(whole + whole[240:])
    with pytest.raises(cb.InputError, match="holds 2 data sets"):
        cb.load_study(path, EXTERNAL, **ARGUMENTS)


def workbook(path, frame, edit):
    frame.to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    edit(book.active)
    book.save(path)
    return path


def test_a_fill_colour_in_the_last_cell_costs_nothing(tmp_path):
    def colour(page):
        page["XFD1048576"].fill = page["XFD1"].fill = PatternFill("solid", fgColor="FFFF00")

    path, start = workbook(tmp_path / "t.xlsx", TRIAL, colour), time.process_time()
    assert_same(path)
    assert time.process_time() - start < 10


def test_a_merged_cell_applies_to_all_its_rows(tmp_path):
    both = pd.concat([TRIAL.assign(cohort="a"), EXTERNAL.assign(cohort="b")])
    path = workbook(
        tmp_path / "t.xlsx", both, lambda page: [*map(page.merge_cells, ["E2:E61", "E62:E121"])]
    )
    assert_same(*(cb.Source(path, where={"cohort": name}) for name in "ab"))
    workbook(path, TRIAL, lambda page: page.merge_cells("C2:C3"))
    with pytest.raises(cb.InputError, match="one outcome spans several rows"):
        cb.load_study(path, EXTERNAL, **ARGUMENTS)


@pytest.mark.parametrize("column", "ABCD")
def test_an_error_cell_is_missing_in_every_role(tmp_path, column):
    path = workbook(
        tmp_path / "t.xlsx", TRIAL, lambda page: page.__setitem__(f"{column}5", "#REF!")
    )
    with pytest.raises(cb.InputError, match=r"row 5: the value is missing \('#REF!'\)"):
        cb.load_study(path, EXTERNAL, **ARGUMENTS)


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        EXTERNAL.drop(columns="arm").to_excel(writer, sheet_name="final")
        TRIAL.to_excel(writer, sheet_name="old")
        writer.book["old"].sheet_state = "hidden"
    assert_same(cb.Source(path, sheet="old"), path)


def test_parquet_keeps_numbered_categories(tmp_path):
    for name, frame in (("t", TRIAL), ("e", EXTERNAL)):
        frame.assign(age=pd.Categorical(frame.index // 20)).to_parquet(tmp_path / f"{name}.pq")
    study = cb.load_study(tmp_path / "t.pq", tmp_path / "e.pq", **ARGUMENTS)
    assert "age (category: '0', '1', '2')" in str(study)


@pytest.mark.parametrize("time", [("start", "end"), "weeks"])
def test_r_files_keep_factors_labels_dates_and_durations(time):
    """synthetic.R wrote the files."""
    rds, rda = (Path(__file__).with_name(f"synthetic.{suffix}") for suffix in ("rds", "rda"))
    roles = {"outcome": "status", "event": "Dead", "arm": "arm", "control": "Placebo"}
    roles |= {"family": "survival", "time": time, "horizon": 100, "subgroup": "age"}
    registry = cb.Source(rda, sheet="registry")
    study = cb.load_study(rds, registry, **roles, covariates="nodes", missing="drop")
    i = np.delete(np.arange(24), 5)
    assert study.subgroups == ("≥65", "<65")
    assert study.trial["time"].tolist() == (7 * (i + 1)).tolist()
    assert study.trial["outcome"].tolist() == (i % 3 > 0).tolist()
    assert study.trial["nodes"].tolist() == (i % 5).tolist()
    with pytest.raises(cb.InputError, match="several sheets: 'trial', 'registry', 'twice'"):
        cb.load_study(rda, registry, **roles)
    with pytest.raises(cb.InputError, match="2 columns that could be 'weeks'"):
        cb.load_study(cb.Source(rda, sheet="twice"), registry, **roles | {"time": "weeks"})


def assert_study_or_refusal(trial, external):
    try:
        study = cb.load_study(trial, external, **ARGUMENTS, missing="drop")
    except cb.InputError as error:
        assert len(str(error)) > 20
    else:
        assert np.isfinite(study.data[["outcome"]]).all(axis=None)
        assert study.counts[list(study.arm_keys)].sum().min() > 0


@pytest.mark.filterwarnings("ignore::cutbayes.errors.CutBayesWarning")
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(TEXT)),
            st.integers(0, 30),
            st.binary(max_size=4) | st.sampled_from([b'"', b",", b"\n", b";"]),
        ),
        max_size=4,
    )
)
def test_damaged_text_gives_a_study_or_an_input_error(tmp_path, edits):
    content = TEXT.encode()
    for start, length, new in edits:
        content = content[:start] + new + content[start + length :]
    (tmp_path / "trial.csv").write_bytes(content)
    assert_study_or_refusal(tmp_path / "trial.csv", EXTERNAL)


@given(st.sampled_from(["xlsx", "parquet", "xpt", "dta", "sav"]), st.floats(0, 1))
def test_truncated_files_give_a_study_or_an_input_error(tmp_path, suffix, kept):
    path = tmp_path / f"trial.{suffix}"
    WRITERS[suffix](TRIAL, path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert_study_or_refusal(path, EXTERNAL)


CELLS = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=5)
    | st.dates()
    | st.binary(max_size=3)
    | st.lists(st.integers(), max_size=1)
)


@pytest.mark.filterwarnings("ignore::cutbayes.errors.CutBayesWarning")
@given(
    st.lists(
        st.tuples(st.integers(0, 1), st.integers(0, 59), st.integers(0, 3), CELLS),
        min_size=1,
        max_size=3,
    )
)
def test_odd_cells_give_a_study_or_an_input_error(edits):
    frames = [TRIAL.astype(object), EXTERNAL.astype(object)]
    for which, row, column, value in edits:
        frames[which].iat[row, column] = value
    assert_study_or_refusal(*frames)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "sav"])
def test_an_archive_of_a_folder(tmp_path, suffix):
    (folder := tmp_path / "data").mkdir()
    path = folder / f"trial.{suffix}"
    TRIAL.to_csv(path) if suffix == "csv" else WRITERS[suffix](TRIAL, path)
    for name in (".DS_Store", "README.txt", f"._trial.{suffix}"):
        (folder / name).write_text("x")
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(folder, "./data")
    assert_same(tmp_path / "a.tar.gz")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for member in (folder, *folder.iterdir()):
            archive.write(member, member.relative_to(tmp_path))
    assert_same(tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("other.csv", TEXT)
    with pytest.raises(cb.InputError, match="2 files that could be the table"):
        assert_same(tmp_path / "a.zip")


def test_a_user_s_sas_format_is_no_date(tmp_path):
    plain = TRIAL.replace({"region": {"Zürich": "Z"}})
    pyreadstat.write_xport(plain, str(tmp_path / "t.xpt"), variable_format={"score": "DTHFL."})
    study = cb.load_study(tmp_path / "t.xpt", **ARGUMENTS)
    assert study.data["outcome"].to_numpy() == pytest.approx(TRIAL["score"])


def test_excel_s_escapes_are_characters(tmp_path):
    ending = np.resize(["", "", "_x000D_"], len(TRIAL))
    TRIAL.assign(region=TRIAL["region"] + ending).to_excel(tmp_path / "t.xlsx")
    assert_same(tmp_path / "t.xlsx")


def test_an_r_workspace_with_code_text_labels_and_local_dates():
    roles = {"outcome": "y", "arm": "arm", "control": "ctl", "subgroup": "sex"}
    path = Path(__file__).with_name("workspace.rda")
    study = cb.load_study(path, family="count", exposure=("start", "end"), **roles)
    assert study.subgroups == ("Female", "Male")
    assert study.data["exposure"].tolist() == list(range(1, 41))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    (path := tmp_path / "report.html").touch()
    path.chmod(mode)
    with replacing(path) as scratch:
        scratch.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)
