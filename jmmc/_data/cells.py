"""What every reader delivers: the wanted columns as they stood, and where each row came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from jmmc._errors import InputError

MOST_BYTES = 2**30
MOST_ROWS = 10_000_000
MOST_COLUMNS = 20_000
MOST_LINES_ABOVE = 1000

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "nat", "null", "none"}


class Reading(TypedDict, total=False):
    """Keyword arguments that settle how data are read."""

    decimal: str | None
    date_format: str | None
    time_unit: str | None
    encoding: str | None
    sheet: str | None
    missing: Sequence[str] | None
    long: tuple[str, str] | None
    censored: str | None
    occasion: str | None


def missing_marks(reading: Reading) -> set[str]:
    extra: Iterable[Any] = reading.get("missing") or ()
    extra = [extra] if isinstance(extra, str | int | float) else extra
    return _MISSING | {str(mark).strip().casefold() for mark in extra}


@dataclass
class Cells:
    source: str
    header: list[str]
    time: int
    places: dict[Any, int]
    columns: dict[int, Any]  # by position in the header: a list of cells, or a typed array
    lines: np.ndarray
    line_word: str = "line"
    delimiter: str | None = None
    remarks: list[str] = field(default_factory=list)
    also_read: list[int] = field(default_factory=list)  # columns that complete the time column

    def place(self, row: int, column: int) -> str:
        name = self.header[column].strip()
        return f"{self.source}, {self.line_word} {self.lines[row]}, column {name!r}"

    def shown(self, row: int, column: int) -> str:
        return shown(self.columns[column][row])

    def error(self, row: int, column: int, problem: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {problem}")

    def refuse(self, rows: Any, column: int, problem: str) -> None:
        """Raise at the first of the masked `rows`. `problem` may hold {} for its cell."""
        for row in np.flatnonzero(rows)[:1]:
            raise self.error(row, column, problem.replace("{}", self.shown(row, column)))

    def blanked(self, column: int, rows: np.ndarray) -> "Cells":
        """With the masked `rows` of one column empty."""
        if not rows.any():
            return self
        cells = self.columns[column]
        if isinstance(cells, list):
            cells = ["" if is_blank else cell for cell, is_blank in zip(cells, rows, strict=True)]
        else:
            cells = np.where(rows, np.nan, cells)
        return replace(self, columns=self.columns | {column: cells})


def check_size(source: str, what: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{source} has more than {most:,} {what}, which is jmmc's limit. "
            "Thin the data, or keep only what the model uses."
        )


def shown(cell: Any) -> str:
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
