"""Cells to numbers, refusing what could be read in two ways."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jmmc._data.cells import Cells, Reading, missing_marks, shown
from jmmc._data.names import role_of

_GROUPING_SPACE = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(\D|$))")
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?$") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$")
    for mark, other in (".,", ",.")
}
_ONLY_DIGITS = re.compile(r"[-+.eE0-9]*")
# What a cell says of the true value: 1 below its number, 2 at most that, and negative for above.
_SIDES = {"<=": 2, ">=": -2, "≤": 2, "≥": -2, "<": 1, ">": -1}
_INFINITY = {"inf", "+inf", "infinity", "∞"}
_OTHER = {".": ",", ",": "."}
_SKIP = "Write a number, empty the cell, or skip all such cells with missing=[{}] (--missing)."


def _tidy(cell: str) -> str:
    return _GROUPING_SPACE.sub("", cell.strip().replace("\u2212", "-"))


def _could_group(text: str, mark: str) -> bool:
    """Whether the one `mark` in the text could separate thousands as well as decimals."""
    return bool(_GROUPED[_OTHER[mark]].match(text) and _PLAIN[mark].match(text))


def _shows_decimal(column: Iterable[Any], mark: str) -> bool:
    texts = (_tidy(cell) for cell in column if isinstance(cell, str) and mark in cell)
    return any(
        (_PLAIN[mark].match(text) and not _could_group(text, mark)) or _GROUPED[mark].match(text)
        for text in texts
    )


def _decimal_mark(cells: Cells, place: int) -> str | None:
    """What the column shows, or failing that the table."""
    others = [column for i, column in cells.columns.items() if not role_of(cells.header[i])]
    for columns in ([cells.columns[place]], others, cells.columns.values()):
        texts = [column for column in columns if isinstance(column, list)]
        marks = [mark for mark in ".," if any(_shows_decimal(column, mark) for column in texts)]
        if marks:
            return marks[0]
    return None if cells.delimiter == ";" else "."


def numbers_of(
    cells: Cells, place: int, reading: Reading, is_time: bool = False, remedy: str = _SKIP
) -> np.ndarray:
    """One column as floats, with NaN where a value is missing. `remedy` is for a word."""
    column, marks = cells.columns[place], missing_marks(reading)
    if isinstance(column, list):
        values = _parse(cells, place, reading.get("decimal"), marks, remedy)
    else:
        values = column.astype(float)
    codes = [float(mark) for mark in marks if _PLAIN["."].match(mark)]
    values[np.isin(values, codes)] = np.nan
    for row in np.flatnonzero(np.isneginf(values) if is_time else np.isinf(values))[:1]:
        raise cells.error(row, place, f"{shown(column[row])} is not finite. Correct or empty it.")
    return values


def censored_numbers_of(
    cells: Cells, place: int, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """One column's numbers, and for cells such as <0.05 the side on which the true value lies."""
    column, marks = cells.columns[place], missing_marks(reading)
    sides = np.zeros(len(column), np.int8)
    texts = "".join(c for c in column if isinstance(c, str)) if isinstance(column, list) else ""
    if any(sign in texts for sign in _SIDES):
        column = list(column)
        for row, text in enumerate(str(cell).strip() for cell in column):
            sign = next((sign for sign in _SIDES if text.startswith(sign)), None)
            if sign and text.casefold() not in marks:
                sides[row], column[row] = _SIDES[sign], text[len(sign) :].strip()
        is_vague = (sides != 0) & np.array([not re.search(r"\d", str(cell)) for cell in column])
        cells.refuse(is_vague, place, "{} names no limit. Write its number, as in <0.05.")
    stripped = dataclasses.replace(cells, columns=cells.columns | {place: column})
    return numbers_of(stripped, place, reading), sides


def is_number(cell: Any) -> bool:
    text = _tidy(str(cell)).lstrip("".join(_SIDES) + " ")
    return text.casefold() in _INFINITY or any(_PLAIN[m].match(text) for m in ".,")


def _parse(
    cells: Cells, place: int, stated: str | None, marks: set[str], remedy: str
) -> np.ndarray:
    column = cells.columns[place]
    if stated == "." or (stated is None and cells.delimiter != ";"):
        with contextlib.suppress(TypeError, ValueError):  # the usual column, in one pass
            if _ONLY_DIGITS.fullmatch("".join(column)):
                return np.array([cell or "nan" for cell in column], float)
    mark = stated or _decimal_mark(cells, place)
    grouping = bool(stated)
    if mark and not stated:  # thousands are believed only where some cell leaves no doubt
        texts = (_tidy(c) for c in column if isinstance(c, str) and _OTHER[mark] in c)
        grouping = any(_GROUPED[mark].match(t) and not _could_group(t, _OTHER[mark]) for t in texts)
    plain = _PLAIN[mark or "."].match
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(column):
        if cell is None:
            continue
        if not isinstance(cell, str):
            try:
                values[row] = float(cell)
                continue
            except (TypeError, ValueError):
                cell = str(cell)
        text = cell if plain(cell) else _tidy(cell)
        if plain(text) and (mark or "." not in text):
            values[row] = float(text.replace(",", "."))
        elif text.casefold() in marks:
            continue
        elif text.casefold() in _INFINITY:
            values[row] = np.inf
        elif mark and grouping and _GROUPED[mark].match(text):
            values[row] = float(text.replace(_OTHER[mark], "").replace(",", "."))
        else:
            raise cells.error(row, place, _complaint(cell, text, mark, remedy))
    return values


def _complaint(cell: str, text: str, mark: str | None, remedy: str) -> str:
    if any(_GROUPED[m].match(text) for m in ".,"):
        return (
            f"{shown(cell)} is ambiguous: the mark may separate decimals or thousands. "
            'Name the decimal mark with decimal="." or decimal="," (--decimal).'
        )
    if any(_PLAIN[m].match(text) for m in ".,"):
        return f"{shown(cell)} does not use the decimal mark {mark!r}. Use one mark throughout."
    censored = " Only observed values may be censored." if text[:1] in "<>≤≥" else ""
    if text.casefold() in ("blq", "bql", "bloq", "lod", "loq", "nd", "bdl"):
        return f"{shown(cell)} names no limit. Write the limit of detection, as in <0.05."
    return f"{shown(cell)} is not a number.{censored} {remedy.replace('{}', shown(cell))}"
