"""What we import is declared, and the private parts that we use behave as we assume.

Those of numba's and PyTensor's cache are in sampling/test_cache.py. Every run of the sampler
exercises those of nutpie, numba and llvmlite, and sampling/test_nuts.py checks its answers.
"""

import ast
import gzip
import io
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import docx
import numba
import numpy as np
import openpyxl
import pytest
import rdata
from matplotlib.figure import Figure
from numba.core.registry import cpu_target
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from pandas.io.common import get_handle, infer_compression

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]
PRIVATE_PARTS = {
    "nutpie": "_lib, and CompiledModel._make_sampler",
    "numba": "its calling convention, its arrays' layout, its names for machine code and its cache",
    "llvmlite": "the code that numba's internals build with it",
    "pytensor": "the folder of its numba cache, and a function's vm.jit_fn",
    "pandas": "io.common",
    "openpyxl": "ReadOnlyWorksheet._get_source",
    "rdata": "SimpleConverter._convert_next",
    "python-docx": "the XML behind a picture, a row and a paragraph",
}


def imported():
    for path in (ROOT / "cutbayes").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def test_all_that_is_imported_is_declared():
    providers, declared = packages_distributions(), {canonicalize_name(r.name) for r in REQUIRED}
    for module in set(imported()) - sys.stdlib_module_names - {"cutbayes"}:
        assert declared & set(map(canonicalize_name, providers.get(module, [module]))), module


@pytest.mark.parametrize("library", PRIVATE_PARTS)
def test_a_library_whose_private_parts_we_use_is_bounded(library):
    (requirement,) = (each for each in REQUIRED if each.name == library)
    assert any(bound.operator == "<" for bound in requirement.specifier)


def test_numba_lays_out_an_array_as_the_sampler_passes_it():
    layout = cpu_target.target_context.data_model_manager[numba.typeof(np.zeros((2, 3)))]
    fields = ["meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"]
    assert [layout.get_field_position(name) for name in fields] == list(range(layout.field_count))


def test_pandas_names_and_opens_an_archive(tmp_path):
    names = ("a.csv", "a.csv.gz", "a.zip", "a.tar.gz")
    assert [infer_compression(name, "infer") for name in names] == [None, "gzip", "zip", "tar"]
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"a,b"))
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        assert file.handle.read() == b"a,b"


def test_openpyxl_gives_a_sheet_s_xml():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.merge_cells("A1:A3")
    book.save(content)
    with openpyxl.load_workbook(content, read_only=True).active._get_source() as xml:
        assert b'<mergeCell ref="A1:A3"' in xml.read()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rdata_converts_every_column_through_one_method():
    kinds = set()

    class Watched(rdata.conversion.SimpleConverter):
        def _convert_next(self, data):
            if isinstance(data, rdata.parser.RObject):
                kinds.add(data.info.type.name)
            return super()._convert_next(data)

    Watched().convert(rdata.parser.parse_file(ROOT / "tests/io/synthetic.rds"))
    assert {"STR", "REAL"} <= kinds


def test_python_docx_exposes_the_xml_that_a_report_sets():
    document, picture = docx.Document(), io.BytesIO()
    Figure((1, 1)).savefig(picture)
    assert document.add_picture(picture)._inline.docPr.tag.endswith("}docPr")
    (row,) = document.add_table(1, 1).rows
    assert row._tr.get_or_add_trPr().tag.endswith("}trPr")
    (paragraph,) = row.cells[0].paragraphs
    paragraph._p.style = document.styles["Caption"].style_id
    assert paragraph.style.name == "Caption"
