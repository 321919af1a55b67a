"""What a reader sees of a report or a plot."""

import base64
import html
import re
from xml.etree import ElementTree

import docx

import cutbayes as cb

OF_BORROWING = r"(?i)borrow|external|\bcut\b|analyst \d|analysts|harmoniz|not run"


def readable(page):
    """Its prose, its tables and the text of its pictures."""
    prose = html.unescape(re.sub("<[^>]*>", " ", page.split("</style>")[1]))
    return " ".join(" ".join([prose, *svg_texts(page)]).split())


def svg_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [
        " ".join(
            node.text or ""
            for node in ElementTree.fromstring(base64.b64decode(image)).iter()
            if node.tag.endswith("text")
        )
        for image in images
    ]


def word_texts(path):
    document = docx.Document(path)
    tables = [[[cell.text for cell in row.cells] for row in t.rows] for t in document.tables]
    return "\n".join(paragraph.text for paragraph in document.paragraphs), tables


def report_of(result, folder, **options):
    cb.write_report(
        result, folder / "r.html", **{"sensitivity": [], "progressbar": False} | options
    )
    return readable((folder / "r.html").read_text(encoding="utf-8"))


def texts(ax):
    return [text.get_text().replace("\n", " ") for text in ax.texts]
