"""Progress on standard error: a bar for someone watching, and a few plain lines for a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Timer
from time import monotonic
from typing import Self

from tqdm import tqdm

from cutbayes.arguments import flag

_TRIALS = "cutbayes {percentage:3.0f}%|{bar:20}| {n}/{total} trials [{elapsed}<{remaining}] {desc}"
_STEPS = "cutbayes {percentage:3.0f}%|{bar:20}| [{elapsed}] {desc}"
_LOG_PARTS = 4  # a log gets a line at each quarter of the work
PATIENCE = 2.0  # seconds, for work that is usually over sooner


class Progress:
    """Counts `total` trials through `advance`, or about `steps` calls of `step`.

    Nothing is shown for the first `delay` seconds.
    """

    def __init__(
        self, shown: bool, total: int | None = None, *, steps: int | None = None, delay: float = 0
    ) -> None:
        self._trials = total
        self._delay = delay
        self._total = total or steps or 1
        self._done = 0
        self._description = ""
        self._start = monotonic()
        self._next_part = 0
        # So that one long step, which calls nothing here, is still announced.
        self._alarm = Timer(delay, self._announce) if shown and delay else None
        shown = shown and sys.stderr is not None  # pythonw has none
        self._is_logged = shown and not _is_watched()
        self._bar = tqdm(
            total=self._total,
            disable=not shown or self._is_logged,
            file=sys.stderr,
            bar_format=_TRIALS if total else _STEPS,
            dynamic_ncols=True,
            delay=delay,
        )

    def step(self, description: str) -> None:
        """Finish the current step, and name the next."""
        if self._description and not self._trials:
            # `steps` is approximate, so only the end fills the bar.
            self._done = min(self._done + 1, self._total - 1)
            self._bar.update(self._done - self._bar.n)
        self._describe(description)
        self._log_if_due()

    def advance(self, units: int) -> None:
        self._done += units
        self._bar.update(units)
        self._log_if_due()

    def tick(self) -> None:
        """Show that a long step is still running."""
        if self._is_due:
            self._bar.refresh()

    def _announce(self) -> None:
        self.tick()
        self._log_if_due()

    def __enter__(self) -> Self:
        if self._alarm:
            self._alarm.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._alarm:
            self._alarm.cancel()
            self._alarm.join()
        if kind is None:
            self._bar.n = self._total
        self._describe("done" if kind is None else "stopped")
        self._bar.close()
        self._log()

    def _describe(self, description: str) -> None:
        self._description = description
        self._bar.set_description_str(description, refresh=self._is_due)

    @property
    def _is_due(self) -> bool:
        return not self._delay or monotonic() - self._start >= self._delay

    def _log_if_due(self) -> None:
        part = _LOG_PARTS * self._done // self._total
        if self._is_due and self._next_part <= part < _LOG_PARTS:
            self._next_part = part + 1
            self._log()

    def _log(self) -> None:
        if self._is_logged and self._is_due:
            elapsed = tqdm.format_interval(monotonic() - self._start)
            count = f"{self._done}/{self._trials} trials" if self._trials else ""
            state = ", ".join(filter(None, [count, self._description]))
            print(f"cutbayes [{elapsed}] {state}", file=sys.stderr, flush=True)


@contextmanager
def announced(shown: bool, description: str) -> Iterator[None]:
    """One step, which is shown only if it takes long."""
    with Progress(flag("progressbar", shown), steps=1, delay=PATIENCE) as progress:
        progress.step(description)
        yield


def _is_watched() -> bool:
    """On a terminal or in a notebook, where a line can be redrawn."""
    return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
