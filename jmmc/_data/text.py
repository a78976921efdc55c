"""Delimited text: its encoding, its delimiter, its header and its rows."""

import codecs
import csv
import io
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jmmc._data import cells
from jmmc._data.cells import Cells, Reading, check_size
from jmmc._data.names import Wanted
from jmmc._errors import InputError, listed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)[#%/]*\s*")
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,:/eET+\- ]*$")
_SEP = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)


def read_text(content: bytes, source: str, wanted: Wanted, reading: Reading) -> Cells:
    text, remarks = _decode(content, source, reading.get("encoding"))
    stream = io.StringIO(text.rstrip("\x1a\x00"), newline=None)
    top = list(itertools.islice(stream, cells.MOST_LINES_ABOVE))
    if not text.strip():
        raise InputError(f"{source} is empty. It needs a header, and a row for each time.")
    try:
        at, delimiter, header = _find_header(top, wanted)
        check_size(source, "columns", len(header), cells.MOST_COLUMNS)
        time, places = wanted.locate(header, source)
        found = Cells(source, header, time, places, {}, np.zeros(0), "line", delimiter, remarks)
        if above := sum(bool(line.strip()) for line in top[:at]):
            remarks.append(f"{above} line(s) above the header passed over")
        _fill(found, itertools.chain(top[at + 1 :], stream), at + 1)
    except csv.Error as error:
        raise InputError(f"{source} is not a table ({error}). Save it as CSV again.") from error
    return found


def _decode(content: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:400]
    if marked is None and start.count(0) > len(start) / 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    remarks = []
    try:
        text = content.decode(encoding or marked or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding or marked:
            raise InputError(
                f"{source} cannot be read as {encoding or marked!r} ({error}). "
                "Save it as UTF-8, or name its encoding with encoding= (--encoding)."
            ) from error
        text = content.decode("cp1252", errors="replace")
        remarks.append("not UTF-8, so read as Windows-1252 (encoding= names another)")
    if "\x00" in text.rstrip("\x00"):
        raise InputError(f"{source} is not a text file. Save the table as CSV or as xlsx.")
    return text.lstrip("\ufeff"), remarks


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _names(line: str, delimiter: str) -> list[str]:
    if comment := _COMMENT.match(line):
        line = line[comment.end() :]
    names: list[str] = next(_rows([line[:1_000_000]], delimiter), [])
    if delimiter != " ":
        return list(names)
    joined: list[str] = []
    for name in names:  # between spaces, a unit in brackets belongs to the name before it
        if joined and (name[:1] in "([" or re.search(r"[(\[][^)\]]*$", joined[-1])):
            joined[-1] += " " + name
        else:
            joined.append(name)
    return joined


def looks_like_data(row: Iterable[object]) -> bool:
    return any(_NUMBER.match(str(cell)) for cell in row if cell is not None)


def _find_header(top: list[str], wanted: Wanted) -> tuple[int, str, list[str]]:
    """The line that names most of the wanted columns; of equals, the last before the data."""
    declared = _SEP.match(top[0].rstrip("\n"))
    best, found = (-1, False), (0, ",", [""])
    for at, line in enumerate(top):
        if not line.strip() or (declared and at == 0):
            continue
        is_comment = bool(_COMMENT.match(line))
        if best[0] >= wanted.count and not is_comment and looks_like_data(_names(line, found[1])):
            break
        options = [(d, _names(line, d)) for d in ([declared[1]] if declared else _DELIMITERS)]
        delimiter, names = max(
            options, key=lambda o: (wanted.score(o[1]), o[0] != " " and len(o[1]) > 1)
        )
        rank = (wanted.score(names), not is_comment)
        if rank > best or (rank == best and rank[0] >= wanted.count):
            best, found = rank, (at, delimiter, names)
    return found


def _fill(found: Cells, lines: Iterable[str], offset: int) -> None:
    comments: list[int] = []
    delimiter = found.delimiter or ","

    def uncommented() -> Iterator[str]:
        for number, line in enumerate(lines, offset + 1):
            if line[:1] in "#%/ \t" and _COMMENT.match(line):
                comments.append(number)
                line = "\n"
            yield line

    found.columns = {place: [] for place in (found.time, *found.places.values())}
    columns, width = list(found.columns.items()), len(found.header)
    numbers, reader = array("q"), _rows(uncommented(), delimiter)
    indexed, previous = False, 0
    for row in reader:
        number, previous = offset + previous + 1, reader.line_num
        if not any(row):
            continue
        if offset + previous > number and any(_swallowed(cell, delimiter) for cell in row):
            raise InputError(
                f"{found.source}, line {number}: a quote is opened and not closed on that line, "
                "so it swallows the rows below. Close or remove it."
            )
        if not numbers:  # R and pandas write row numbers that have no name in the header
            indexed = delimiter in " \t" and len(row) == width + 1 and row[0] in ("0", "1")
            indexed = indexed and row[-1] != ""
        if indexed and row[0].isdigit():
            row = row[1:]
        if len(row) != width and not _fits(row, found):
            if not "".join(row).strip():
                continue
            raise InputError(
                f"{found.source}, line {number}: {len(row)} cell(s) where the header has {width}: "
                f"{cells.shown(delimiter.join(row))}. Give each column one cell (NA if missing), "
                "quote a cell that holds the delimiter, or start a remark with #."
            )
        numbers.append(number)
        for place, column in columns:
            column.append(row[place])
        if len(numbers) > cells.MOST_ROWS:
            check_size(found.source, "rows", len(numbers), cells.MOST_ROWS)
    found.lines = np.asarray(numbers)
    if indexed:
        found.remarks.append("the unnamed first column taken for row numbers")
    if comments:
        found.remarks.append(f"comments passed over on line(s) {listed(comments, 5)}")


def _swallowed(cell: str, delimiter: str) -> bool:
    below = cell.split("\n")[1:]
    return any(delimiter in line and looks_like_data(line.split(delimiter)) for line in below)


def _fits(row: list[str], found: Cells) -> bool:
    """Whether a row of another length than the header still leaves no doubt."""
    if len(row) > len(found.header):
        return not "".join(row[len(found.header) :]).strip()
    return found.delimiter != " " and not "".join(found.header[len(row) :]).strip()
