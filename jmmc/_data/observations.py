"""The observed values: wide or long, with replicates, and censored."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.dose_columns import unsigned
from jmmc._data.labels import appearance, positions
from jmmc._data.names import Wanted
from jmmc._data.numbers import censored_numbers_of, is_number, numbers_of
from jmmc._errors import InputError, listed, suggestion


class Observations(NamedTuple):
    """Arrays of the shape (replicates, rows of the source)."""

    values: dict[str, np.ndarray]
    sides: dict[str, np.ndarray]  # positive if the true value is below; ±2 if it may be equal
    has_value: np.ndarray  # for a design, where one is to come
    owners: np.ndarray | None  # in long format, the number of each row's quantity, or −1

    def with_blank_rows(self, count: int) -> "Observations":
        def longer(array: np.ndarray, fill: Any) -> np.ndarray:
            return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count)], constant_values=fill)

        return Observations(
            {name: longer(x, np.nan) for name, x in self.values.items()},
            {name: longer(x, 0) for name, x in self.sides.items()},
            longer(self.has_value, False),
            None if self.owners is None else longer(self.owners, -1),
        )


def places_of(cells: Cells, name: str) -> list[int]:
    """Of a column's replicates."""
    return [place for key, place in cells.places.items() if name in (key, _name(key))]


def _name(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) else None


def read_observations(
    cells: Cells, wanted: Wanted, skipped: np.ndarray, reading: Reading
) -> Observations:
    """The cells of `skipped` rows are not looked at."""
    owners = _owners(cells, wanted, skipped) if wanted.long else None
    skipped = skipped if owners is None else skipped | (owners < 0)
    places = {name: places_of(cells, name) for name in wanted.valued}
    shape = max([1, *map(len, places.values())]), len(skipped)
    values = {name: np.full(shape, np.nan) for name in places}
    sides = {name: np.zeros(shape, np.int8) for name in places}
    for name in () if wanted.is_design else places:
        for n, place in enumerate(places[name]):
            values[name][n], sides[name][n] = censored_numbers_of(
                cells.blanked(place, skipped), place, reading
            )
    if wanted.censored and not wanted.is_design:
        sides = _flagged(cells, cells.places[wanted.censored], values, sides, skipped, reading)
    has_value = np.zeros(shape, bool) | (wanted.is_design & ~skipped)
    for value in values.values():
        has_value |= ~np.isnan(value)
    if owners is None:
        return Observations(values, sides, has_value, None)
    (value,), (side,), names = values.values(), sides.values(), list(enumerate(wanted.observed))
    values = {name: np.where(owners == i, value, np.nan) for i, name in names}
    return Observations(
        values, {name: side * (owners == i) for i, name in names}, has_value, owners
    )


def _owners(cells: Cells, wanted: Wanted, skipped: np.ndarray) -> np.ndarray:
    column = cells.columns[cells.places[wanted.long[0]]]
    owners = positions(column, wanted.observed)
    if cells.places.get((None, "cmt")) == cells.places[wanted.long[0]]:
        owners = np.where(owners < 0, positions(unsigned(column), wanted.observed), owners)
    others = [str(column[row]).strip() for row in np.flatnonzero((owners < 0) & ~skipped)]
    names = sorted(set(others))
    for i, name in enumerate(wanted.observed):
        if not (wanted.is_design or (owners == i).any()):
            raise InputError(
                f"{cells.source}: no row of the column {wanted.long[0]!r} names {name!r}; others "
                f"name {listed(names)}.{suggestion(name, names)} Use those as the keys of observe."
            )
    if others:
        cells.remarks.append(f"{len(others):,} row(s) of {listed(names)} not observed by the model")
    return owners


def near_misses(
    cells: Cells, wanted: Wanted, found: Observations, skipped: np.ndarray
) -> list[str]:
    """A warning, if a long table's row was passed over, and may be of an observed quantity."""
    if found.owners is None:
        return []
    names, values = cells.places[wanted.long[0]], cells.places.get(wanted.long[1])
    meant = {appearance(name) for name in wanted.observed} | missing_marks({})
    others = np.flatnonzero((found.owners < 0) & ~skipped)
    texts = pd.Series([str(cells.columns[names][row]) for row in others], others, object)
    doubtful = [text for text in texts.unique() if appearance(text) in meant]
    return [
        f"{cells.place(row, names)}: {cells.shown(row, names)} is not an observed name, so the "
        f"row was passed over. If it is one of {listed(wanted.observed)}, spell it alike."
        for row in others[texts.isin(doubtful)]
        if values is not None and is_number(cells.columns[values][row])
    ][:1]


def _flagged(
    cells: Cells, place: int, values: Any, sides: Any, skipped: np.ndarray, reading: Reading
) -> dict[str, np.ndarray]:
    flags = np.nan_to_num(numbers_of(cells.blanked(place, skipped), place, reading))
    count = sum((~np.isnan(value)).sum(0) for value in values.values())
    contradicts = sum((side * flags < 0).sum(0) for side in sides.values()) > 0
    for rows, problem in [
        (~np.isin(flags, [-1, 0, 1]), "{} is no code. Use 1 for below, -1 for above, or 0."),
        (
            (flags != 0) & (count == 0),
            "this censored row has no value. Give the limit as its value.",
        ),
        ((flags != 0) & (count > 1), "the row has several values. Mark the cells, as in <0.05."),
        (contradicts, "{} contradicts the sign in the value's cell. Correct one of them."),
    ]:
        cells.refuse(rows, place, problem)
    return {
        name: np.where(side != 0, side, flags * ~np.isnan(values[name])).astype(np.int8)
        for name, side in sides.items()
    }
