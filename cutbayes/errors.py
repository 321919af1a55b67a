"""What cutbayes raises and warns."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_muted: ContextVar[bool] = ContextVar("cutbayes_muted", default=False)


class CutBayesError(Exception):
    """Base class of every refusal."""


class InputError(CutBayesError, ValueError):
    """The data or an argument cannot be used. The message names the cause."""


class CutBayesWarning(UserWarning):
    """A result needs attention before it is relied on."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package.

    Python shows a repeated warning once per line by default. A second fit with the same problem
    must not look clean, so no registry of earlier warnings is passed.
    """
    if _muted.get():
        return
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("cutbayes."):
        frame = frame.f_back
    module = frame.f_globals.get("__name__", "")
    warnings.warn_explicit(
        message, CutBayesWarning, frame.f_code.co_filename, frame.f_lineno, module=module
    )


@contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` in this thread, for repeated analyses that report their checks in bulk."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    shown = [repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(word: object, options: Iterable[object]) -> str:
    """A "Did you mean" sentence, or nothing if no option is close."""
    by_key = {str(option).casefold(): str(option) for option in options}
    close = get_close_matches(str(word).casefold(), by_key, n=1)
    return f" Did you mean {by_key[close[0]]!r}?" if close else ""


def rounded(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, as 1550 and not 1.55e+03."""
    return f"{float(f'{value:.{digits}g}'):g}"
