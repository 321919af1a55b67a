"""Sizes past which a table is far more likely a mistake than data."""

from cutbayes.errors import InputError

MAX_ROWS = 2_000_000
MAX_UNPACKED_MB = 512


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{name} has more than {MAX_ROWS:,} rows, the limit. Keep one row per patient, and "
            "only the patients who could have entered the trial."
        )
