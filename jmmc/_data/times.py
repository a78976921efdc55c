"""The time column: numbers as they are, and dates as the time since the earliest."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks, shown
from jmmc._data.numbers import numbers_of

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
SECONDS["years"] = 36525 * 864

_ISO = re.compile(r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{4}-\d{2}$|(19|20)\d\d[01]\d[0-3]\d$)")
_NUMERIC = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d{2})\b")
_NAMED = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d\d", re.I)
_DURATION = re.compile(r"(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def times_of(cells: Cells, reading: Reading) -> tuple[np.ndarray, pd.Timestamp | None]:
    """The times, NaN where missing, and for dates the moment that they count from."""
    column, marks = cells.columns[cells.time], missing_marks(reading)
    unit = pd.Timedelta(seconds=SECONDS[reading.get("time_unit") or "days"])

    def present(cell: Any) -> bool:
        return cell is not None and str(cell).strip().casefold() not in marks

    first = next(filter(present, column), None)
    if isinstance(first, datetime.timedelta):
        return (pd.to_timedelta(pd.Series(column), errors="coerce") / unit).to_numpy(float), None
    if _DURATION.fullmatch(str(first).strip()) and not reading.get("date_format"):
        texts = pd.Series([str(cell).strip() if present(cell) else None for cell in column])
        return _durations(cells, texts, reading.get("time_unit")), None
    if not (reading.get("date_format") or _is_date(first, cells)):
        return numbers_of(cells, cells.time, reading, is_time=True), None
    texts = pd.Series([str(cell).strip() if present(cell) else None for cell in column])
    stated = None if isinstance(first, datetime.date) else reading.get("date_format")
    dates = _dates(cells, texts, stated)
    return ((dates - dates.min()) / unit).to_numpy(float), dates.min()


def _durations(cells: Cells, texts: pd.Series, unit: str | None) -> np.ndarray:
    if unit is None:
        problem = (
            "{} is in hours and minutes, and the model's unit of time is unknown. "
            'Name it, as in time_unit="hours" (--time-unit).'
        )
        cells.refuse(texts.notna(), cells.time, problem)
    parts = texts.str.extract(f"^{_DURATION.pattern}$")
    problem = "{} is not hours:minutes, as the first time is. Write all times alike."
    cells.refuse(texts.notna() & parts[1].isna(), cells.time, problem)
    hours, minutes, seconds = (parts[i].astype(float) for i in (1, 2, 3))
    total = (3600 * hours + 60 * minutes + seconds.fillna(0)) * np.where(parts[0] == "-", -1, 1)
    return (total / SECONDS[str(unit)]).to_numpy(float)


def is_time(cell: Any) -> bool:
    """Whether a cell that is not a number could be a date or a duration."""
    text = str(cell).strip()
    return not isinstance(cell, str) or any(
        p.search(text) for p in (_ISO, _NUMERIC, _NAMED, _DURATION)
    )


def _is_date(cell: Any, cells: Cells) -> bool:
    text = str(cell).strip()
    if text.isdigit():  # 20240131 is a date only under a name that says so
        return bool(_ISO.match(text)) and bool(
            re.search("da(te|y)", cells.header[cells.time], re.I)
        )
    return bool(_ISO.match(text) or _NUMERIC.match(text) or _NAMED.search(text))


def _formats(first: str) -> list[str]:
    if numeric := _NUMERIC.match(first):
        year = "%Y" if len(numeric[2]) == 4 else "%y"
        # Dots are written only where the day comes first.
        orders = [("%d", "%m")] if numeric[1] == "." else [("%d", "%m"), ("%m", "%d")]
        return [numeric[1].join([*order, year]) for order in orders]
    return ["ISO8601" if _ISO.match(first) else "mixed"]


def _dates(cells: Cells, texts: pd.Series, stated: str | None) -> pd.Series:
    def parse(form: str) -> pd.Series:
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        for clock in _CLOCKS[1:] if "%" in form and not stated else ():
            left = texts[dates.isna() & texts.notna()]
            later = pd.to_datetime(left, format=form + clock, errors="coerce", utc=True)
            dates = dates.fillna(later) if len(left) else dates
        if form == "mixed":  # its parser invents a year where a cell has none
            dates = dates.where(texts.str.count(r"\d+").ge(2) | texts.str.contains(r"\d{4}"))
        return dates

    forms = [stated] if stated else _formats(texts.dropna().iloc[0])
    try:
        readings = sorted(map(parse, forms), key=lambda dates: int(dates.isna().sum()))
    except ValueError as error:
        raise cells.error(0, cells.time, f"date_format={stated!r} fails: {error}.") from error
    for row in np.flatnonzero(readings[0].isna() & texts.notna())[:1]:
        problem = (
            f"{shown(texts[row])} is not a date like the others. Write it as YYYY-MM-DD, "
            'or give the form, as in date_format="%d/%m/%Y" (--date-format).'
        )
        raise cells.error(row, cells.time, problem)
    if len(readings) == 2 and readings[1].count() == readings[0].count():
        for row in np.flatnonzero((readings[0] != readings[1]) & texts.notna())[:1]:
            problem = (
                f"{shown(texts[row])} is ambiguous: the day or the month may come first. Say "
                f'which with date_format="{forms[0]}" or "{forms[1]}" (--date-format).'
            )
            raise cells.error(row, cells.time, problem)
    return readings[0]
