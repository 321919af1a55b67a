"""Everything that a user reads and runs."""

import io
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import cutbayes as cb
from models.exposure_response import CLEARANCE

pytestmark = pytest.mark.example
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_in_the_docs_run(page, tmp_path):
    """A page's Python blocks run in order, then its `sh` blocks, in the files that they made."""
    script = "\n".join(blocks(page, "python"))
    exec(compile(script, page.name, "exec"), {"__name__": "__main__"})
    for commands in blocks(page, "sh"):
        assert subprocess.run(["bash", "-ec", commands], capture_output=True, check=True).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*cb.__all__, *cb.sensitivity.__all__, *cb.theory.__all__, *cb.modular.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_are_stored_executed(path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    monkeypatch.setenv("CUTBAYES_QUICK", "1")
    NotebookClient(notebook, timeout=900).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


def printed_by(name):
    command = [sys.executable, ROOT / "models" / f"{name}.py"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return pd.read_csv(io.StringIO(printed), index_col=0)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("conjugate_normal", [0, 0.5, 1, 0.5]),
        ("beta_binomial", [0.0777, 0.1938, 0.0931, 0.1226, 0.1441]),
        ("heavy_tails", [0, 0.5, 1, 0.5]),
        ("hierarchical", [0.5] * 9),
        ("causal_forest", [0, 0.5, 1, 0.5]),
    ],
)
def test_model_scripts_recover_their_truth(name, truth):
    table = printed_by(name)
    assert (np.abs(table["mean"] - truth) < 3.5 * table["sd"]).all()
    assert table["sd"].max() < 0.4


@pytest.mark.parametrize(
    ("name", "row", "truth"),
    [("hpv", "theta[1]", 13.71), ("exposure_response", "clearance[1]", CLEARANCE[0])],
)
def test_modular_scripts_run(name, row, truth):
    found = printed_by(name).loc[row]
    assert found["lower"] < truth < found["upper"]


def test_the_wheel_holds_the_whole_package(tmp_path):
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT], check=True)
    (wheel,) = tmp_path.glob("cutbayes-*.whl")
    sources = (path for path in (ROOT / "cutbayes").rglob("*.*") if "__pycache__" not in path.parts)
    assert {path.relative_to(ROOT).as_posix() for path in sources} <= set(
        zipfile.ZipFile(wheel).namelist()
    )
