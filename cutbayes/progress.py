"""Progress on standard error."""

import sys
from typing import Self

from tqdm import tqdm


class Progress:
    """One line that names the current step and the time spent, or counts units of work."""

    def __init__(self, shown: bool, total: int | None = None) -> None:
        layout = None if total else "cutbayes [{elapsed}] {desc}"
        self._bar = tqdm(
            total=total, disable=not shown, file=sys.stderr, bar_format=layout, unit="trial"
        )

    def step(self, description: str) -> None:
        self._bar.set_description_str(description)

    def advance(self, units: int) -> None:
        self._bar.update(units)

    def tick(self) -> None:
        """Show that a long step is still running. A log file is spared the repetition."""
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._bar.refresh()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.step("done" if kind is None else "stopped")
        self._bar.close()
