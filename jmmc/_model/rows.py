"""A table as padded arrays, checked against the model that is to explain it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._data.table import Table
from jmmc._data.times import SECONDS
from jmmc._errors import InputError, fits_in_memory


class Rows(NamedTuple):
    """Leaves have the shape (experiments, longest experiment) or (experiments,)."""

    times: Any  # counted from the origin
    origin: Any
    values: dict[str, Any]  # a missing value is replaced by one that the noise law allows
    present: dict[str, Any]
    inputs: dict[str, Any]

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time that any experiment's solve sees."""
        return float(self.origin.min()), float((self.origin + self.times[:, -1]).max())


def padded(table: Table, column: np.ndarray, fill: Any = None) -> np.ndarray:
    """One row for each experiment. Padding is `fill`, or repeats the experiment's last value."""
    counts = np.bincount(table.experiment)
    remedy = "Split the longest experiment, or thin it."
    fits_in_memory("Padding the experiments", 64.0 * len(counts) * counts.max(), remedy)
    within = np.arange(counts.max())
    index = (np.cumsum(counts) - counts)[:, None] + np.minimum(within, counts[:, None] - 1)
    return (
        column[index] if fill is None else np.where(within < counts[:, None], column[index], fill)
    )


def rows_of(table: Table, t0: Any) -> Rows:
    times = padded(table, table.times)
    origin = times[:, 0] if t0 == "first" else np.full(len(times), _start_time(table, t0))
    for row in np.flatnonzero(table.times < origin[table.experiment])[:1]:
        raise InputError(
            f"{table.place(row, table.time_name)}: the time {table.times[row]:g} is before "
            f't0 = {origin[0]:g}. Set an earlier t0 in the Model, or t0="first".'
        )
    present = {name: padded(table, ~np.isnan(v), False) for name, v in table.values.items()}
    values = {
        name: np.where(present[name], padded(table, v), next(iter(v[~np.isnan(v)]), 1.0))
        for name, v in table.values.items()
    }
    return Rows(times - origin[:, None], origin, values, present, table.inputs)


def _start_time(table: Table, t0: Any) -> float:
    first, last = table.times.min(), table.times.max()
    if isinstance(t0, pd.Timestamp):
        if table.first_date is None:
            raise InputError(f"t0 is the date {t0}, but the times are numbers. Use a number.")
        return float((t0 - table.first_date).total_seconds() / SECONDS[table.time_unit])
    if t0 is not None:
        return float(t0)
    if table.first_date is not None:
        kind = "are dates"
    elif first >= 1500 and last <= 2200:
        kind = f"look like calendar years ({first:g} to {last:g})"
    elif first >= 1e9 or (first >= 2e4 and 0 < last - first < first / 4):
        kind = f"look like time stamps ({first:.12g} to {last:.12g})"
    else:
        return 0.0
    raise InputError(
        f"{table.source}: the times in column {table.time_name!r} {kind}, and the Model has no "
        't0. Say when the initial state holds: t0="first" for the earliest row, or a number, '
        "as in t0=0 (dates count from the earliest one)."
    )
