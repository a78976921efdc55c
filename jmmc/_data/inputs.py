"""Columns that a model takes as inputs: constant in an experiment, or changing with time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.labels import positions
from jmmc._data.numbers import numbers_of
from jmmc._errors import listed

KINDS = "constant", "row", "step", "linear", "next"


class Knots(NamedTuple):
    """A piecewise linear function of time for each experiment, sorted by both."""

    experiment: np.ndarray
    time: np.ndarray
    value: np.ndarray
    slope: np.ndarray  # up to the next knot

    def at(self, experiment: Any, time: Any) -> np.ndarray:
        """Before an experiment's first knot and after its last, the nearest holds."""
        # Complex numbers sort by their real part first.
        time = np.minimum(time, self.time.max())
        after = np.searchsorted(self.experiment + 1j * self.time, experiment + 1j * time, "right")
        i = np.maximum(after - 1, np.searchsorted(self.experiment, experiment))
        return self.value[i] + self.slope[i] * np.maximum(time - self.time[i], 0)


class BackwardKnots(Knots):
    """Of an input whose value at a knot is still that of the interval before it."""

    def at(self, experiment: Any, time: Any) -> np.ndarray:
        time = np.minimum(time, np.nextafter(self.time.max(), np.inf))
        after = np.searchsorted(self.experiment + 1j * self.time, experiment + 1j * time, "left")
        return self.value[np.maximum(after - 1, np.searchsorted(self.experiment, experiment))]


def values_of(cells: Cells, place: int, reading: Reading, categories: Any = None) -> np.ndarray:
    """A text stands for its place among the `categories`."""
    if categories:
        column = cells.columns[place]
        found = positions(column, categories)
        is_blank = pd.isna(np.asarray(column, object))
        is_blank |= positions(column, sorted(missing_marks(reading))) >= 0
        problem = f"{{}} is not among {listed(categories)}. Correct it, or add it in inputs."
        cells.refuse((found < 0) & ~is_blank, place, problem)
        return np.where(found < 0, np.nan, found)
    remedy = (
        'For a column of texts, list them in the Model, as in inputs={"sex": ("female", "male")}. '
        "If it changes, give each category a code. Empty a cell whose value is unknown."
    )
    return numbers_of(cells, place, reading, remedy=remedy)


def knots_of(values: np.ndarray, experiment: np.ndarray, times: np.ndarray, kind: str) -> Knots:
    """From rows sorted by experiment and time."""
    given = ~np.isnan(values) & np.isfinite(times)
    values, experiment, times = values[given], experiment[given], times[given]
    if kind == "next":  # a value holds from the time of the one before it
        times = np.where(np.diff(experiment, prepend=-1) == 0, np.roll(times, 1), times)
    joins = (np.diff(experiment, append=-1) == 0) & (np.diff(times, append=-np.inf) > 0)
    slopes = np.zeros(len(values))
    if kind == "linear":
        slopes[joins] = np.diff(values, append=0)[joins] / np.diff(times, append=0)[joins]
    # A value that only repeats a level is no knot.
    is_news = (np.diff(experiment, prepend=-1) != 0) | (np.diff(values, prepend=0) != 0)
    is_news |= slopes != 0
    knots = BackwardKnots if kind == "next" else Knots
    return knots(experiment[is_news], times[is_news], values[is_news], slopes[is_news])


def check_given(
    cells: Cells, place: int, rows: np.ndarray, experiment: np.ndarray, given: np.ndarray
) -> None:
    for row in rows[np.bincount(experiment, given)[experiment] == 0][:1]:
        raise cells.error(row, place, "this experiment has no value for the input. Add it.")


def constant(
    cells: Cells, place: int, rows: np.ndarray, experiment: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """An input's value in each experiment. It need be written on only one of the rows."""
    first = pd.Series(values).groupby(experiment).first().to_numpy(float)
    for i in np.flatnonzero(~np.isnan(values) & (values != first[experiment]))[:1]:
        is_first = (experiment == experiment[i]) & (values == first[experiment[i]])
        here, there = (cells.shown(rows[k], place).strip("'") for k in (i, is_first.argmax()))
        problem = (
            f"the input is {here} here and {there} elsewhere in the same "
            "experiment. Make it constant, or name the column of experiments with by= (--by). For "
            'one that changes, give inputs as a dict, with "row", "step", "next" or "linear" '
            "as its kind; for doses, use jmmc.DoseRows."
        )
        raise cells.error(rows[i], place, problem)
    return first
