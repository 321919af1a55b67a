"""Sizes past which an input is far more likely a mistake than a study."""

from cutbayes.errors import InputError

MAX_ROWS = 2_000_000
MAX_SUBGROUPS = 100
MAX_LEVELS = 100
MAX_COVARIATE_TERMS = 300
MAX_SOURCES = 20


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{name} has more than {MAX_ROWS:,} rows, the limit. Keep one row per patient, and "
            "only the patients who could have entered the trial."
        )
