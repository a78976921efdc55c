"""The time column: numbers as they are, and dates as the time since the earliest."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._data import dates
from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.dates import Moment
from jmmc._data.names import Wanted, plain, role_of
from jmmc._data.numbers import numbers_of
from jmmc._errors import InputError

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
SECONDS["years"] = 36525 * 864

_DURATION = re.compile(r"(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?")
_DAY = SECONDS["days"]


class Times(NamedTuple):
    values: np.ndarray  # NaN where missing
    first_date: Moment | None  # for dates, the moment at which the time is 0
    warnings: list[str]


def read_times(cells: Cells, wanted: Wanted, reading: Reading) -> Times:
    """Dates count from `wanted.epoch`, if there is one."""
    found = _as_written(cells, wanted, reading)
    if wanted.epoch is None or found.first_date is None:
        return found._replace(first_date=wanted.epoch or found.first_date)
    lead = found.first_date.seconds_since(wanted.epoch) / _unit(reading)
    warning = (
        f"{cells.source}: either these dates or the fitted ones have a time zone, but not both, so "
        "they were taken to be in the same zone. Write the dates as the fitted ones were."
    )
    warnings = found.warnings + [warning] * found.first_date.borrows_zone(wanted.epoch)
    return Times(found.values + lead, wanted.epoch, warnings)


def is_time(cell: Any) -> bool:
    """Whether a cell that is not a number could be a date or a duration."""
    text = str(cell).strip()
    return not isinstance(cell, str) or dates.could_be_date(text) or bool(_DURATION.search(text))


def _as_written(cells: Cells, wanted: Wanted, reading: Reading) -> Times:
    column, name = cells.columns[cells.time], cells.header[cells.time]
    first, stated = _first(column, reading), reading.get("date_format")
    if isinstance(first, datetime.timedelta):
        seconds = pd.to_timedelta(pd.Series(column), errors="coerce").dt.total_seconds()
        return Times(seconds.to_numpy(float) / _unit(reading), None, [])
    if _DURATION.fullmatch(str(first).strip()) and not (stated and "%M" in stated):
        return _from_clock(cells, wanted, reading)
    if first is None or not (stated or dates.is_date(first, name)):
        values = numbers_of(cells, cells.time, reading, is_time=True)
        return Times(
            values, None, _packed_dates(cells, values) + _serial_days(cells, values, reading)
        )
    texts = _texts(column, reading)
    stated = None if isinstance(first, datetime.date) else stated
    found, earliest = dates.read_dates(cells, cells.time, texts, stated)
    warning = (
        f"{cells.place(0, cells.time)}: {texts.dropna().iloc[0]!r} was read as a month. If it is a "
        'week, name the column "week"; if it is a month, name the column "month".'
    )
    is_doubtful = not stated and dates.may_be_weeks(texts, name, reading.get("time_unit"))
    seconds = (found - earliest.utc).dt.total_seconds().to_numpy(float)
    return Times(seconds / _unit(reading), earliest, [warning] * is_doubtful)


def _unit(reading: Reading) -> float:
    return SECONDS[reading.get("time_unit") or "days"]


def _first(column: Any, reading: Reading) -> Any:
    marks = missing_marks(reading)
    return next(
        (c for c in column if c is not None and str(c).strip().casefold() not in marks), None
    )


def _texts(column: Any, reading: Reading) -> pd.Series:
    """None where a cell is missing."""
    marks, texts = missing_marks(reading), (str(cell).strip() for cell in column)
    return pd.Series([None if text.casefold() in marks else text for text in texts])


def _packed_dates(cells: Cells, values: np.ndarray) -> list[str]:
    """A warning, if numbers such as 202452 and 202501 may be weeks, months or days in turn."""
    given = values[np.isfinite(values)]
    for digits, most in ((100, 53), (10_000, 1231)):
        year, within = np.divmod(given, digits)
        is_packed = (year >= 1900) & (year < 2100) & (within % 100 >= 1) & (within <= most)
        if (is_packed & (given % 1 == 0)).all() and len(np.unique(given // 100)) > 1:
            return [
                f"{cells.place(0, cells.time)}: times such as {given[0]:.0f} were read as plain "
                "numbers, with a jump at the end of each year or month. If they are dates or "
                "weeks, write them as 2024-01-31 or 2024-W05."
            ]
    return []


def _serial_days(cells: Cells, values: np.ndarray, reading: Reading) -> list[str]:
    """A warning, if a spreadsheet's numbers of days were read in another unit."""
    given = values[np.isfinite(values)]
    are_dates = "date" in plain(cells.header[cells.time]) and ((given > 2e4) & (given < 8e4)).all()
    if not (are_dates and len(given) and _unit(reading) != _DAY):
        return []
    return [
        f"{cells.place(0, cells.time)}: times such as {given[0]:g} were read as they stand, in "
        f"{reading['time_unit']}. If they are a spreadsheet's days, save them as dates."
    ]


def _from_clock(cells: Cells, wanted: Wanted, reading: Reading) -> Times:
    """Hours and minutes: a time of day where a column of dates says which day, or else a span."""
    texts, unit = _texts(cells.columns[cells.time], reading), reading.get("time_unit")
    if unit is None:
        problem = (
            "{} is in hours and minutes, and the model's unit of time is unknown. "
            'Name it, as in time_unit="hours" (--time-unit).'
        )
        cells.refuse(texts.notna(), cells.time, problem)
    parts = texts.str.extract(f"^{_DURATION.pattern}$")
    problem = "{} is not hours:minutes, as the first time is. Write all times alike."
    cells.refuse(texts.notna() & parts[1].isna(), cells.time, problem)
    hours, minutes, rest = (parts[i].astype(float) for i in (1, 2, 3))
    seconds = (3600 * hours + 60 * minutes + rest.fillna(0)) * np.where(parts[0] == "-", -1, 1)
    labels = cells.columns[cells.places[wanted.by]] if wanted.by else np.zeros(len(texts))
    experiment = pd.factorize(np.asarray(labels, object))[0]
    is_clock = seconds.dropna().between(0, _DAY, inclusive="left").all()
    falls = np.flatnonzero(seconds.groupby(experiment).diff() < 0)
    place = _date_column(cells, wanted, experiment, reading) if is_clock else None
    if place is not None:
        return _on_dates(cells, place, seconds, reading, is_plain=len(falls) > 0)
    warnings = [
        f"{cells.place(row, cells.time)}: the clock goes back, and all rows were read as one "
        "day's. If it passes midnight, add a column DATE, or count on, as in 25:30."
        for row in falls[: int(is_clock and (seconds[falls[:1] - 1] >= _DAY / 2).all())]
    ]
    if unit in ("seconds", "minutes") and rest.isna().all():
        warnings.append(
            f"{cells.place(0, cells.time)}: times such as {texts.dropna().iloc[-1]!r} were read as "
            "hours:minutes. If they are minutes:seconds, or to say so, write them as h:mm:ss."
        )
    return Times(seconds.to_numpy(float) / _unit(reading), None, warnings)


def _date_column(
    cells: Cells, wanted: Wanted, experiment: np.ndarray, reading: Reading
) -> int | None:
    """The column of dates beside a clock, if some experiment lasts for more than one of them."""
    for place, column in cells.columns.items():
        name, first = cells.header[place], _first(column, reading)
        is_other = place != cells.time and role_of(name) == "calendar" and first is not None
        if is_other and dates.is_date(first, name):
            counts = _texts(column, reading).groupby(experiment).nunique()
            if wanted.epoch is not None or counts.max() > 1:
                return place
    return None


def _on_dates(
    cells: Cells, place: int, seconds: pd.Series, reading: Reading, is_plain: bool
) -> Times:
    """`is_plain` says that the clock goes back somewhere, and so is no span since the start."""
    texts = _texts(cells.columns[place], reading)
    cells.refuse(texts.isna() & seconds.notna(), place, "the date is missing. Fill it in.")
    is_typed = isinstance(_first(cells.columns[place], reading), datetime.date)
    stated = None if is_typed else reading.get("date_format")
    days, earliest = dates.read_dates(cells, place, texts, stated)
    shift = pd.Timedelta(seconds=earliest.offset or 0)
    moments = (days + shift).dt.normalize() - shift + pd.to_timedelta(seconds, unit="s")
    name = cells.header[place].strip()
    cells.also_read.append(place)
    cells.remarks.append(f"dates taken from the column {name!r}")
    warning = (
        f"{cells.place(0, cells.time)}: the times were read as times of day, on the dates in "
        f"{name!r}. If they count from the start, remove that column; if not, join the two."
    )
    elapsed = (moments - moments.min()).dt.total_seconds().to_numpy(float)
    is_doubtful = not is_plain and days.nunique() > 1
    first = Moment(moments.min(), earliest.offset)
    return Times(elapsed / _unit(reading), first, [warning] * is_doubtful)


def disagree(
    cells: Cells, place: int, table: pd.DataFrame, given: pd.Series, reading: Reading
) -> bool:
    """Whether another column of dates or times says what the time column does not.

    `table` has the columns experiment and time, and `given` the other column's texts.
    """
    if given.groupby(table.experiment).nunique().max() < 2:
        return False
    if (given.groupby([table.experiment, table.time]).nunique() > 1).any():
        return True
    if dates.is_date(_first(cells.columns[cells.time], reading), cells.header[cells.time]):
        are_whole_days = (table.time * _unit(reading) % _DAY == 0).all()
        return bool(are_whole_days and _DURATION.fullmatch(given.dropna().iloc[0]))
    other = _as_numbers(cells, place, table, given, reading)
    both = table.assign(other=other)[np.isfinite(table.time) & other.notna()]
    is_in_order = (both.other.groupby(both.experiment).diff().fillna(0) >= 0).all()
    if not is_in_order and (both.time.groupby(both.experiment).diff().fillna(0) >= 0).all():
        return False  # it repeats while the time runs on, as a weekday does
    both = both.sort_values(["experiment", "other", "time"])
    steps = both[["other", "time"]].groupby(both.experiment).diff()
    if (steps.time < 0).any():
        return True
    counts_days = plain(cells.header[place]).startswith("da")
    if not (counts_days and both.time.between(0, 24, inclusive="left").all()):
        return False
    # The time may be a clock, unless it keeps up with the days as days, weeks, months or years do.
    gaps = {n: (steps.time * n - steps.other).abs().max() for n in (1, 7, 30.4, 365.25)}
    return all(gap >= n for n, gap in gaps.items())


def _as_numbers(
    cells: Cells, place: int, table: pd.DataFrame, given: pd.Series, reading: Reading
) -> pd.Series:
    """Dates count in days. Words count in the order in which they come."""
    if dates.is_date(given.dropna().iloc[0], cells.header[place]):
        texts = _texts(cells.columns[place], reading)
        try:
            found, earliest = dates.read_dates(cells, place, texts, None)
        except InputError:
            return pd.Series(pd.factorize(given)[0]).where(given.notna())
        return pd.Series(((found - earliest.utc).dt.total_seconds() / _DAY).to_numpy()[table.row])
    numbers = pd.to_numeric(given.str.replace(",", "."), errors="coerce")
    return (
        numbers if numbers.notna().any() else pd.Series(pd.factorize(given)[0]).where(given.notna())
    )
