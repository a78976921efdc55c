"""A design, with values put into its observed columns."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.cells import Reading
from jmmc._data.table import Table


def with_values(table: Table, values: dict[str, np.ndarray], reading: Reading) -> pd.DataFrame:
    """`values` follow the table's rows. Rows that observe nothing, such as doses, get NaN."""
    cells, long = table.cells, reading.get("long")
    columns: dict[Any, Any] = {i: _typed(cells.columns[i]) for i in sorted(cells.columns)}
    names: dict[Any, str] = dict(enumerate(cells.header))
    made: dict[Any, np.ndarray] = {}
    for name, column in values.items():
        heading = long[1] if long else name
        for n, place in enumerate(table.columns[name] or [heading]):
            rows = table.slots[name] & (table.replicate == n)
            names.setdefault(place, heading)
            made.setdefault(place, np.full(len(cells.lines), np.nan))[table.row[rows]] = column[
                rows
            ]
    if flags := reading.get("censored"):  # what is simulated is known exactly
        place = cells.places.get(flags, flags)
        names.setdefault(place, flags)
        made[place] = np.zeros(len(cells.lines))
    frame = pd.DataFrame(columns | made)
    return frame.set_axis([names[place] for place in frame], axis=1)


def _typed(column: Any) -> pd.Series:
    """A file's cells as numbers, where all of them plainly are."""
    series = pd.Series(column)
    if isinstance(column, list) and all(isinstance(cell, str) for cell in column):
        with contextlib.suppress(ValueError):
            return series.where(series.str.strip() != "").astype(float)
    return series
