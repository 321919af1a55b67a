"""A report's parts, and how they become one web page or a Word file that can be edited."""

import base64
import io
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

import docx
import jinja2
import matplotlib
import numpy as np
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.oxml import parse_xml
from docx.shared import Inches, Mm, Pt, RGBColor
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cutbayes.arguments import Array
from cutbayes.reporting.drawing import text_width
from cutbayes.results.words import printable

WIDTH, TALLEST = 6.9, 9.3  # inches, which fit both A4 and Letter paper
# In points: the room beside a cell's text, and the widths past which a label and a sentence wrap.
PADDING, LABEL, SENTENCE = 12, 150, 300
LINES_PER_PAGE = 45
DPI = 200  # of a picture as it is printed
# Size and colour, by the style's name.
_STYLES = {
    "Quiet": (8.5, "555555"),
    "Caption": (9, "000000"),
    "Warn": (10, "7A5200"),
    "Fail": (10, "B00020"),
    "Cell": (8, "000000"),
}


class Heading(NamedTuple):
    text: str
    level: int = 1


class Paragraph(NamedTuple):
    text: str
    kind: str = ""  # or "quiet", "warn", "fail", or the "caption" of what follows
    lead: str = ""  # in bold, before the text


class Grid(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    bold: Collection[int] = ()  # the rows that are headings or totals
    text_columns: int = 1  # the rest are numbers
    name: str = ""

    @staticmethod
    def of_columns(
        columns: Mapping[str, Iterable[str]], bold: Collection[int] = (), name: str = ""
    ) -> "Grid":
        return Grid(list(columns), list(zip(*columns.values(), strict=True)), bold, name=name)

    @property
    def fits_a_page(self) -> bool:
        """Then it is kept on one. A long label takes several lines."""
        return sum(1 + len(row[0]) // 35 for row in self.rows) <= LINES_PER_PAGE


class Picture(NamedTuple):
    draw: Callable[..., object]  # takes figure=
    description: str

    def drawn(self) -> Figure:
        self.draw(figure=(figure := Figure()))
        return figure


Block = Heading | Paragraph | Grid | Picture


def as_html(title: str, blocks: Iterable[Block]) -> bytes:
    parts = ((type(block).__name__, block) for block in blocks)
    return _filled("report.html", title=title, parts=parts, image=_image).encode()


def _filled(template: str, **values: object) -> str:
    return printable(_templates().get_template(template).render(**values))


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("cutbayes.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _image(picture: Picture) -> str:
    """An SVG data URI. Its text stays text, so the browser's own fonts cover every script."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cutbayes"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        unsigned = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        picture.drawn().savefig(stream := io.BytesIO(), format="svg", metadata=unsigned)
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def as_word(title: str, blocks: Iterable[Block]) -> bytes:
    document = _blank(printable(title))
    for block in blocks:
        match block:
            case Heading():
                document.add_heading(printable(block.text), block.level)
            case Paragraph():
                paragraph = document.add_paragraph(style=block.kind.capitalize() or None)
                if block.lead:
                    paragraph.add_run(printable(block.lead) + " ").bold = True
                paragraph.add_run(printable(block.text))
            case Picture():
                _picture(document, block)
            case Grid():
                _table(document, block)
    document.save(stream := io.BytesIO())
    return stream.getvalue()


def _blank(title: str) -> Document:
    document = docx.Document()
    page, facts = document.sections[0], document.core_properties
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(17)
    facts.title, facts.author, facts.comments = title[:255], "", ""
    facts.created = facts.modified = datetime.now(UTC)
    text = document.styles["Normal"].font
    text.name, text.size = "Arial", Pt(10)
    for name, (size, colour) in _STYLES.items():
        if name in document.styles:
            document.styles[name].delete()
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style = document.styles["Normal"]
        style.font.size, style.font.color.rgb = Pt(size), RGBColor.from_string(colour)
    document.styles["Caption"].paragraph_format.keep_with_next = True
    cell = document.styles["Cell"].paragraph_format
    cell.space_before, cell.space_after, cell.line_spacing = Pt(1), Pt(1), 1
    document.add_heading(title, 0)
    return document


def _picture(document: Document, picture: Picture) -> None:
    figure, stream = picture.drawn(), io.BytesIO()
    width, height = figure.get_size_inches()
    scale = min(1, WIDTH / width, TALLEST / height)
    figure.set_dpi(DPI * scale)
    # Directly, since savefig would draw a figure that has a layout twice.
    FigureCanvasAgg(figure).print_png(stream, pil_kwargs={"compress_level": 2})
    shape = document.add_picture(stream, Inches(width * scale), Inches(height * scale))
    shape._inline.docPr.set("descr", printable(picture.description))  # for screen readers


def _widths(table: Grid) -> tuple[Array, Array]:
    """Shares of the page, and which columns must put an interval under its estimate."""

    def widest(rows: Sequence[Sequence[str]], breaks: str) -> Array:
        cells = [[text_width(cell.replace(breaks, "\n"), 7.2) for cell in row] for row in rows]
        return np.max(cells, axis=0) + PADDING

    is_text = np.arange(len(table.header)) < table.text_columns
    body, header = table.rows or [table.header], widest([table.header], " ")
    whole = np.maximum(widest(body, "\n").clip(max=SENTENCE), header)
    least = np.maximum(np.where(is_text, whole.clip(max=LABEL), widest(body, " (") + 4), header)
    wanted = np.maximum(whole - least, 0) + 1e-6
    widths = least + wanted * np.clip((72 * WIDTH - least.sum()) / wanted.sum(), 0, 1)
    return widths / widths.sum(), ~is_text & (widths < whole - 1)


def _table(document: Document, table: Grid) -> None:
    """From a template, since python-docx takes a millisecond for each cell."""
    shares, is_narrow = _widths(table)
    rows = [
        [
            (text.replace(" (", "\n(") if is_narrow[at] else text).split("\n")
            for at, text in enumerate(row)
        ]
        for row in (table.header, *table.rows)
    ]
    widths = [Inches(width).twips for width in WIDTH * shares]
    xml = _filled("table.xml", table=table, rows=rows, widths=widths, is_short=table.fits_a_page)
    document.add_paragraph(style="Cell")
    document.element.body.p_lst[-1].addprevious(parse_xml(xml))
