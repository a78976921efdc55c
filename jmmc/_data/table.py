"""The validated table, sorted by experiment and time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.names import Wanted
from jmmc._data.numbers import numbers_of
from jmmc._data.sources import open_source
from jmmc._data.times import SECONDS, times_of
from jmmc._errors import InputError, listed, one_of, suggestion


@dataclass(frozen=True)
class Table:
    times: np.ndarray
    values: dict[str, np.ndarray]  # NaN where missing
    experiment: np.ndarray  # for each row, an index into `labels`
    labels: np.ndarray
    inputs: dict[str, np.ndarray]  # one value for each experiment
    time_name: str
    first_date: pd.Timestamp | None  # for dates, the moment at which the time is 0
    time_unit: str
    report: str
    source: str
    line_word: str
    lines: np.ndarray

    def place(self, row: int, column: str) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}, column {column!r}"


def read_table(data: Any, wanted: Wanted, reading: Reading) -> Table:
    _check_options(wanted, reading)
    cells = open_source(data, wanted, reading)
    times, first_date = times_of(cells, reading)
    values = {name: numbers_of(cells, cells.places[name], reading) for name in wanted.observed}
    has_value = np.any([~np.isnan(column) for column in values.values()], axis=0)
    _check_complete(cells, times, values, has_value)
    rows = np.flatnonzero(~np.isnan(times))
    if wanted.by is None:
        labels, experiment = np.zeros(1, int), np.zeros(len(rows), int)
    else:
        labels, experiment = _experiments(cells, cells.places[wanted.by], rows, reading)
    # Sorting by the values too makes the result independent of the order of the file's rows.
    order = np.lexsort([*(column[rows] for column in values.values()), times[rows], experiment])
    rows, experiment = rows[order], experiment[order]
    inputs = {
        name: _constant(cells, cells.places[name], rows, experiment, reading)
        for name in wanted.inputs
    }
    values = {name: column[rows] for name, column in values.items()}
    time_name, unit = cells.header[cells.time].strip(), reading.get("time_unit") or "days"
    clock = f" ({unit} since {first_date:%Y-%m-%d %H:%M})" if first_date is not None else ""
    parts = [
        f"{len(rows):,} rows" + (f" in {len(labels)} experiments" if wanted.by else ""),
        f"time column {time_name!r}{clock}",
        f"observed {listed(values)}",
        f"{np.isnan(list(values.values())).sum()} missing value(s) skipped",
        *([f"{len(times) - len(rows)} empty row(s) passed over"] if len(rows) < len(times) else []),
        *cells.remarks,
    ]
    report = f"Read {cells.source}: {'; '.join(parts)}."
    return Table(
        *(times[rows], values, experiment, labels, inputs, time_name, first_date, unit, report),
        *(cells.source, cells.line_word, cells.lines[rows]),
    )


def _check_options(wanted: Wanted, reading: Reading) -> None:
    known = Reading.__annotations__
    for name in set(reading) - set(known):
        raise InputError(f"There is no argument {name}=.{suggestion(name, known)} Remove it.")
    for name, value in (("time", wanted.time), ("by", wanted.by)):
        if not isinstance(value, str | None):
            raise InputError(f"{name} is {value!r}; give the name of one column.")
    if reading.get("decimal") is not None:
        one_of("decimal", reading["decimal"], ".,")
    if reading.get("time_unit") is not None:
        one_of("time_unit", reading["time_unit"], SECONDS)


def _check_complete(
    cells: Cells, times: np.ndarray, values: dict[str, np.ndarray], has_value: np.ndarray
) -> None:
    if not len(times):
        raise InputError(f"{cells.source} has a header but no rows. Add the measurements.")
    if not has_value.any():
        raise InputError(
            f"{cells.source}: every value of {listed(values)} is missing, so there is nothing "
            "to fit. Check that the measurements are in these columns."
        )
    for row in np.flatnonzero(np.isnan(times) & has_value)[:1]:
        raise cells.error(row, cells.time, "the time is missing. Fill it in or remove the row.")


def _experiments(
    cells: Cells, place: int, rows: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted labels, as numbers where all of them are, and each row's index among them."""
    codes, uniques = pd.factorize(np.asarray(cells.columns[place], object)[rows])
    texts = pd.Series([str(label).strip() for label in uniques], dtype=object)
    blank = {"", "#n/a", "nan"} | (missing_marks(reading) - missing_marks({}))
    absent = np.append(texts.str.casefold().isin(blank) | texts.isin(["NA", "."]), True)
    for row in rows[absent[codes]][:1]:
        raise cells.error(row, place, "the experiment's label is missing. Fill it in on every row.")
    labels = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    if not np.isfinite(labels).all() or len(set(labels)) != texts.nunique():
        labels = texts.to_numpy(str)
    elif (labels == np.round(labels)).all() and np.abs(labels).max() < 2**53:
        labels = labels.astype(np.int64)
    labels, index = np.unique(labels, return_inverse=True)
    return labels, index[codes]


def _constant(
    cells: Cells, place: int, rows: np.ndarray, experiment: np.ndarray, reading: Reading
) -> np.ndarray:
    """An input's value in each experiment. It need be written on only one of the rows."""
    column = numbers_of(cells, place, reading)[rows]
    first = pd.Series(column).groupby(experiment).first().to_numpy(float)
    for i in np.flatnonzero(np.isnan(first[experiment]))[:1]:
        raise cells.error(rows[i], place, "this experiment has no value for the input. Add it.")
    for i in np.flatnonzero(~np.isnan(column) & (column != first[experiment]))[:1]:
        problem = (
            f"the input is {column[i]:g} here and {first[experiment[i]]:g} elsewhere in the same "
            "experiment. Make it constant, or name the column of experiments with by= (--by)."
        )
        raise cells.error(rows[i], place, problem)
    return first
