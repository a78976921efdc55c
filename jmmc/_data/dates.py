"""Dates, in the forms that people write them, with or without a time zone."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, shown

_ISO = re.compile(r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{4}-W?\d{2}$|(19|20)\d\d[01]\d[0-3]\d$)")
_NUMERIC = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d{2})\b")
_NAMED = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d\d", re.I)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?)$")
_YEAR_AND_NUMBER = re.compile(r"(\d{4})-(W?)(\d{2})$")


class Moment(NamedTuple):
    """A date and a time of day. One that was written without a zone is held as if it were UTC."""

    utc: pd.Timestamp
    offset: float | None  # of its zone, in seconds east of UTC; None if it has no zone

    @classmethod
    def of(cls, stamp: pd.Timestamp) -> "Moment":
        offset = stamp.utcoffset()
        return cls(
            pd.to_datetime(stamp, utc=True), None if offset is None else offset.total_seconds()
        )

    @property
    def local(self) -> pd.Timestamp:
        """As a clock in its zone shows it."""
        return self.utc + pd.Timedelta(seconds=self.offset or 0)

    def seconds_since(self, other: "Moment") -> float:
        """If only one of the two has a zone, the other is taken to be in that zone too."""
        seconds = (self.utc - other.utc).total_seconds()
        if self.borrows_zone(other):
            seconds += (self.offset or 0) - (other.offset or 0)
        return float(seconds)

    def borrows_zone(self, other: "Moment") -> bool:
        """Whether only one of the two has a zone, and it is not UTC."""
        return None in (self.offset, other.offset) and bool(self.offset or other.offset)


def could_be_date(text: str) -> bool:
    return any(pattern.search(text) for pattern in (_ISO, _NUMERIC, _NAMED))


def is_date(cell: Any, name: str) -> bool:
    """`name` is its column's: 20240131 is a date only under a name that says so."""
    text = str(cell).strip()
    if text.isdigit():
        return bool(_ISO.match(text) and re.search("da(te|y)", name, re.I))
    return bool(_ISO.match(text) or _NUMERIC.match(text) or _NAMED.search(text))


def read_dates(
    cells: Cells, place: int, texts: pd.Series, stated: str | None
) -> tuple[pd.Series, Moment]:
    """The column's dates in UTC, and the earliest. `stated` is the user's format."""
    first = texts.dropna().iloc[0]
    numbered = None if stated else _YEAR_AND_NUMBER.match(first)
    if numbered and (numbered[2] or names_weeks(cells.header[place])):
        cells.remarks.append(f"{shown(first)} and the like read as ISO weeks")
        dates = _weeks(cells, place, texts)
    else:
        dates = _parsed(cells, place, texts, stated)
    return dates, Moment(dates.min(), _offset(cells, place, texts, int(dates.idxmin())))


def names_weeks(name: str) -> bool:
    return bool(re.search(r"week|wk|woche|semaine|semana|\bkw\b", name, re.I))


def may_be_weeks(texts: pd.Series, name: str, unit: str | None) -> bool:
    """Whether cells such as 2024-02, which were read as months, may have been meant as weeks."""
    numbered = _YEAR_AND_NUMBER.match(texts.dropna().iloc[0])
    is_named = names_weeks(name) or re.search("month", name, re.I)
    return bool(numbered and not numbered[2] and not is_named and unit not in (None, "years"))


def _weeks(cells: Cells, place: int, texts: pd.Series) -> pd.Series:
    """Each week's Monday."""
    mondays = {}
    for text in texts.dropna().unique():
        try:
            year, week = map(int, text.replace("W", "").split("-"))
            mondays[text] = datetime.datetime.fromisocalendar(year, week, 1)
        except ValueError:
            problem = "{} is no ISO week, as the others are. Write each week's date as YYYY-MM-DD."
            cells.refuse(texts == text, place, problem)
    return pd.to_datetime(texts.map(mondays), utc=True)


def _offset(cells: Cells, place: int, texts: pd.Series, row: int) -> float | None:
    """Of the zone in one row. Either all rows have a zone, or none."""
    has_zone = texts.map(lambda text: bool(_ZONE.search(text)), na_action="ignore")
    problem = "{} and another row differ in that only one has a time zone. Give all or none one."
    cells.refuse(texts.notna() & (has_zone != has_zone[row]), place, problem)
    if not (zone := _ZONE.search(texts[row])):
        return None
    sign, hours, minutes = zone.groups("0")
    return (-60.0 if sign == "-" else 60.0) * (60 * int(hours) + int(minutes))


def _formats(first: str) -> list[str]:
    if numeric := _NUMERIC.match(first):
        year = "%Y" if len(numeric[2]) == 4 else "%y"
        # Dots are written only where the day comes first.
        orders = [("%d", "%m")] if numeric[1] == "." else [("%d", "%m"), ("%m", "%d")]
        return [numeric[1].join([*order, year]) for order in orders]
    return ["ISO8601" if _ISO.match(first) else "mixed"]


def _parsed(cells: Cells, place: int, texts: pd.Series, stated: str | None) -> pd.Series:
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
        raise cells.error(0, place, f"date_format={stated!r} fails: {error}.") from error
    for row in np.flatnonzero(readings[0].isna() & texts.notna())[:1]:
        problem = (
            f"{shown(texts[row])} is not a date like the others. Write it as YYYY-MM-DD, "
            'or give the form, as in date_format="%d/%m/%Y" (--date-format).'
        )
        raise cells.error(row, place, problem)
    if len(readings) == 2 and readings[1].count() == readings[0].count():
        for row in np.flatnonzero((readings[0] != readings[1]) & texts.notna())[:1]:
            problem = (
                f"{shown(texts[row])} is ambiguous: the day or the month may come first. Say "
                f'which with date_format="{forms[0]}" or "{forms[1]}" (--date-format).'
            )
            raise cells.error(row, place, problem)
    return readings[0]
