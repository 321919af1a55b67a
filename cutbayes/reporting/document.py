"""A report's parts, in no format yet."""

import io
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    kind: str = ""  # or "quiet", "warn" or "fail"
    lead: str = ""  # in bold, before the text


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    bold: Collection[int] = ()  # the rows that are headings or totals
    text_columns: int = 1  # the rest are numbers
    name: str = ""


class Picture(NamedTuple):
    draw: Callable[..., object]  # takes figure=
    description: str

    def rendered(self, **options: object) -> tuple[bytes, float]:
        """The file that `savefig` makes with these options, and its width in inches."""
        figure, stream = Figure(), io.BytesIO()
        self.draw(figure=figure)
        figure.savefig(stream, **options)  # type: ignore[arg-type]
        return stream.getvalue(), figure.get_figwidth()


Block = Heading | Paragraph | Table | Picture
