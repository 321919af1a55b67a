"""A report as one self-contained web page."""

import base64
import warnings
from collections.abc import Sequence

import jinja2
import matplotlib

from cutbayes.reporting.document import Block, Picture
from cutbayes.reporting.text import printable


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
