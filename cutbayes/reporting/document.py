"""A report's parts, and how they become one web page or a Word file that can be edited."""

import base64
import io
import warnings
from collections.abc import Callable, Collection, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import docx
import jinja2
import matplotlib
import numpy as np
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.shared import Inches, Mm, Pt, RGBColor
from matplotlib.figure import Figure

from cutbayes.arguments import Array
from cutbayes.reporting.drawing import text_width
from cutbayes.results.words import printable

WIDTH, TALLEST = 6.9, 9.3  # inches, which fit both A4 and Letter paper
# In points: the room beside a cell's text, and the widths past which a label and a sentence wrap.
PADDING, LABEL, SENTENCE = 12, 150, 300
LINES_PER_PAGE = 45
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

    @property
    def fits_a_page(self) -> bool:
        """Then it is kept on one. A long label takes several lines."""
        return sum(1 + len(row[0]) // 35 for row in self.rows) <= LINES_PER_PAGE


class Picture(NamedTuple):
    draw: Callable[..., object]  # takes figure=
    description: str

    def rendered(self, **options: object) -> tuple[bytes, float]:
        """The file that `savefig` makes with these options, and its width in inches."""
        figure, stream = Figure(), io.BytesIO()
        self.draw(figure=figure)
        figure.savefig(stream, **options)  # type: ignore[arg-type]
        return stream.getvalue(), figure.get_figwidth()


Block = Heading | Paragraph | Grid | Picture


def as_html(title: str, blocks: Sequence[Block]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cutbayes.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    parts = [(type(block).__name__, block) for block in blocks]
    page = environment.get_template("report.html").render(title=title, parts=parts, image=_image)
    return printable(page).encode()


def _image(picture: Picture) -> str:
    """An SVG data URI. Its text stays text, so the browser's own fonts cover every script."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cutbayes"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        unsigned = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        content, _ = picture.rendered(format="svg", metadata=unsigned)
    return "data:image/svg+xml;base64," + base64.b64encode(content).decode()


def as_word(title: str, blocks: Sequence[Block]) -> bytes:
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
    content, width = picture.rendered(format="png", dpi=200)
    shape = document.add_picture(io.BytesIO(content))
    aspect = shape.height / shape.width
    width = min(width, WIDTH, TALLEST / aspect)
    shape.width, shape.height = Inches(width), Inches(width * aspect)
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
    rows = [table.header, *table.rows]
    shares, is_narrow = _widths(table)
    widths = [Inches(width) for width in WIDTH * shares]
    is_short = table.fits_a_page
    grid = document.add_table(0, len(widths), "Table Grid")
    grid.autofit, style = False, document.styles["Cell"].style_id
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for number, texts in enumerate(rows, -1):
        row, is_bold = grid.add_row(), number < 0 or number in table.bold
        # Word repeats the header on each page, and keeps a row on one.
        row._tr.get_or_add_trPr().append(
            OxmlElement("w:tblHeader" if number < 0 else "w:cantSplit")
        )
        for at, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style  # by name, each cell would search all the styles
            shown = text.replace(" (", "\n(") if is_narrow[at] else text
            paragraph.add_run(printable(shown)).bold = is_bold or None
            if (is_bold or is_short) and number < len(table.rows) - 1:
                paragraph.paragraph_format.keep_with_next = True
            if at >= table.text_columns:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    document.add_paragraph(style="Cell")
