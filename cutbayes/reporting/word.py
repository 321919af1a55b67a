"""A report as a Word file, whose text and tables can be edited."""

import io
from collections.abc import Sequence
from datetime import UTC, datetime

import docx
import numpy as np
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.shared import Inches, Mm, Pt, RGBColor

from cutbayes.reporting.document import Block, Heading, Paragraph, Picture, Table
from cutbayes.reporting.text import printable

WIDTH, TALLEST = 6.9, 9.3  # inches, which fit both A4 and Letter paper
LETTERS_ACROSS = 110
# Size and colour, by the style's name.
_STYLES = {
    "Quiet": (8.5, "555555"),
    "Warn": (10, "7A5200"),
    "Fail": (10, "B00020"),
    "Cell": (8, "000000"),
}


def as_word(title: str, blocks: Sequence[Block]) -> bytes:
    document = _blank(printable(title))
    for block in blocks:
        match block:
            case Heading():
                document.add_heading(printable(block.text), 1)
            case Paragraph():
                paragraph = document.add_paragraph(style=block.kind.capitalize() or None)
                if block.lead:
                    paragraph.add_run(printable(block.lead) + " ").bold = True
                paragraph.add_run(printable(block.text))
            case Picture():
                _picture(document, block)
            case Table():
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
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style = document.styles["Normal"]
        style.font.size, style.font.color.rgb = Pt(size), RGBColor.from_string(colour)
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


def _table(document: Document, table: Table) -> None:
    rows = [table.header, *table.rows]
    longest = np.max([[len(cell) for cell in row] for row in table.rows or rows], axis=0)
    words = [1.3 * max(map(len, name.split()), default=0) for name in table.header]
    widths = np.maximum(longest, words).clip(max=70 if table.text_columns > 1 else 26) + 3.0
    widths[0] = min(widths[0], max(LETTERS_ACROSS - widths[1:].sum(), 16))
    widths = [Inches(width) for width in WIDTH * widths / widths.sum()]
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
            paragraph.add_run(printable(text)).bold = is_bold or None
            if is_bold and number < len(table.rows) - 1:
                paragraph.paragraph_format.keep_with_next = True
            if at >= table.text_columns:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    document.add_paragraph(style="Cell")
