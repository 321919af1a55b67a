"""What the plots share: colours, axes, and showing users' text as it is."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.text import Text
from matplotlib.transforms import Transform, offset_copy

from cutbayes.results.words import printable

# Okabe and Ito's palette, with markers so that series also differ in black and white.
COLOURS = ("#0072B2", "#555555", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
ALERT = "#B00020"
FONT = 9  # the largest, in points


def style(index: int, size: float = 4) -> dict[str, Any]:
    index %= len(COLOURS)
    return {"color": COLOURS[index], "marker": MARKERS[index], "markersize": size}


def new_figure(figure: Figure | None, width: float, height: float) -> Figure:
    """A pyplot figure, which a notebook shows, unless the caller brings an empty one to size."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def panels(
    figure: Figure | None, count: int, columns: int = 3, sharey: bool = False, below: float = 0
) -> list[Axes]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(figure, max(3.1 * columns + 0.4, 5.5), (2.4 + below) * rows + 1.0)
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    for spare in axes[count:]:
        spare.remove()
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=FONT, labelbottom=True)
    return axes[:count]


def reference(ax: Axes, value: float, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(value, color="0.3", linewidth=0.8, linestyle=":")


def moved(ax: Axes, transform: Transform, right: float, up: float) -> Transform:
    """By so many points."""
    return offset_copy(transform, ax.figure.figure, right, up, "points")


def log_axis(ax: Axes, axis: str, low: float, high: float) -> None:
    """Ticks at 1, and then at the roundest numbers that have room, between these logs."""
    leading = (1, 2, 5, 3, 1.5, 7, 1.2, 8, 1.1, 9, 1.05, 9.5, 1.02, 9.8, 1.01, 9.9)
    ticks = [1.0]  # which keeps the others at a distance, even if it is off the axis
    for tick in (first * 10.0**power for first in leading for power in range(-4, 5)):
        room = np.abs(np.log(np.divide(tick, ticks))).min()
        if low - 1e-9 < np.log(tick) < high + 1e-9 and room > (high - low) / 7:
            ticks.append(tick)
    ax.set(**{f"{axis}scale": "log"})
    getattr(ax, f"{axis}axis").set_ticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
    ax.set(**{f"{axis}lim": np.exp([low, high])})
    ax.minorticks_off()


def wrapped(label: object, width: int = 30, lines: int = 4) -> str:
    """Long labels lose their middle, since crossed subgroups differ at the end."""
    text = printable(str(label))
    if any(unicodedata.east_asian_width(character) == "W" for character in text):
        width = width * 3 // 5
    parts = textwrap.wrap(text, width) or [""]
    return "\n".join(parts if len(parts) <= lines else [*parts[: lines - 2], "…", parts[-1]])


def text_width(text: str, size: float) -> float:
    """In points, with a little room for bold type."""
    return 1.04 * size * max(sum(map(_advance, line)) for line in text.split("\n"))


@cache
def _advance(letter: str) -> float:
    """In ems. A letter from another font is taken to be square."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    if not font.get_char_index(ord(letter)):
        return 1.0
    font.set_size(100, 72)
    return font.load_char(ord(letter)).linearHoriAdvance / 65536 / 100


def label_rows(ax: Axes, labels: Sequence[str]) -> Axes:
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax


def rows_height(labels: Sequence[str], least: float = 0.3) -> float:
    """In inches."""
    return len(labels) * max(least, 0.1 + 0.16 * max(label.count("\n") + 1 for label in labels))


def rows(figure: Figure | None, labels: Sequence[str]) -> Axes:
    """One panel, with a row for each label."""
    return label_rows(new_figure(figure, 7.5, 1.4 + rows_height(labels)).subplots(), labels)


def title(ax: Axes, text: object, second_line: str = "") -> None:
    ax.set_title(f"{wrapped(text, 34, 3)}\n{second_line}".strip())


def add_key(figure: Figure | SubFigure, key: Sequence[tuple[Any, str]], place: Any) -> float:
    """In as many columns as fit. Returns the height that it needs, in points."""
    handles, labels = [handle for handle, _ in key], [wrapped(text, 36, 2) for _, text in key]
    widest = text_width("\n".join(labels), FONT) + 5 * FONT  # with its symbol and the gaps
    columns = max(int(72 * figure.bbox.width / figure.figure.dpi / widest), 1)
    figure.legend(handles, labels, loc=place, ncols=columns, frameon=False, fontsize=FONT)
    lines = math.ceil(len(key) / columns) + sum(label.count("\n") for label in labels)
    return FONT * (1 + 1.5 * lines)


def finish(axes: list[Axes], key: Sequence[tuple[Any, str]] = ()) -> list[Axes]:
    """Put any key of (artist, label) above the panels, and give all text its size and fonts."""
    figure = axes[0].figure
    if key:
        add_key(figure, key, "outside upper center")
    for text in figure.findobj(Text):
        text.set_fontsize(min(float(text.get_fontsize()), FONT))
    keep_text_literal(figure)
    return axes


def keep_text_literal(figure: Artist) -> None:
    """Dollar signs do not start mathematics, and other scripts get a font that has them."""
    for text in figure.findobj(Text):
        if content := text.get_text():
            if "\\mathdefault" not in content:
                text.set_parse_math(False)
                text.set_usetex(False)
            if fallbacks := {font for letter in set(content) if (font := _font_for(letter))}:
                text.set_fontfamily([*rcParams["font.family"], *sorted(fallbacks)])


@cache
def _font_for(letter: str) -> str | None:
    if ord(letter) < 0x250 or _has(font_manager.findfont("DejaVu Sans"), letter):
        return None
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda f: ("Sans" not in f.name, f.name))
    usable = (font for font in fonts if "Last Resort" not in font.name)
    return next((font.name for font in usable if _has(font.fname, letter)), None)


def _has(path: str, letter: str) -> bool:
    try:
        return font_manager.get_font(path).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):
        return False
