"""The same study, saved in every format and in the ways that people save files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cutbayes as cb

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


def assert_study_or_refusal(trial, external):
    try:
        study = cb.load_study(trial, external, **ARGUMENTS, missing="drop")
    except cb.InputError as error:
        assert len(str(error)) > 20
    else:
        assert np.isfinite(study.data[["outcome"]]).all(axis=None)
        assert study.counts[["control", "treated"]].min(axis=None) > 0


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
