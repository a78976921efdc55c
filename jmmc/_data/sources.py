"""Open whatever was passed as `data`: a path, a DataFrame or a dict of columns."""

import io
import itertools
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data import cells
from jmmc._data.cells import Cells, Reading, check_size
from jmmc._data.names import Wanted
from jmmc._data.text import looks_like_data, read_text
from jmmc._errors import InputError, listed


def open_source(data: Any, wanted: Wanted, reading: Reading) -> Cells:
    if isinstance(data, str | os.PathLike):
        return _from_path(Path(data).expanduser(), wanted, reading)
    if isinstance(data, Mapping):
        data = _frame_of(data)
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, wanted)
    raise InputError(
        f"data is a {type(data).__name__}; pass a path, a DataFrame or a dict of columns."
    )


def _from_path(path: Path, wanted: Wanted, reading: Reading) -> Cells:
    source = str(path)
    try:
        check_size(source, "bytes", path.stat().st_size, cells.MOST_BYTES)
        with open(path, "rb") as file:  # a pipe has no size to look up
            content = file.read() if path.is_file() else file.read(cells.MOST_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the data file {source}: {error.strerror}. Check the path."
        ) from error
    check_size(source, "bytes", len(content), cells.MOST_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, source, wanted, reading.get("sheet"))
    return read_text(content, source, wanted, reading)


def _frame_of(columns: Mapping[Any, Any]) -> pd.DataFrame:
    arrays = {
        name: list(values) if isinstance(values, list | tuple) else np.asarray(values)
        for name, values in columns.items()
    }
    shapes = {name: np.asarray(values, object).shape for name, values in arrays.items()}
    if len(set(shapes.values()) - {()}) != 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise InputError(f"The data's columns have shapes {shapes}; give each one value a row.")
    return pd.DataFrame({name: v if shapes[name] else v[()] for name, v in arrays.items()})  # type: ignore[call-overload]


def _from_frame(frame: pd.DataFrame, wanted: Wanted) -> Cells:
    check_size("the data", "rows", len(frame), cells.MOST_ROWS)
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(name) for name in frame.columns]
    time, places = wanted.locate(header, "the data")
    columns = {place: _typed(frame.iloc[:, place]) for place in (time, *places.values())}
    lines = np.arange(1, len(frame) + 1)
    return Cells("the data", header, time, places, columns, lines, "row")


def _typed(column: pd.Series) -> Any:
    if column.dtype.kind in "iub" and not column.hasnans:
        return column.to_numpy(np.int64)
    if column.dtype.kind in "iufb":
        return column.to_numpy(float, na_value=np.nan)
    return column.astype(object).where(column.notna(), None).tolist()


def _from_workbook(content: bytes, source: str, wanted: Wanted, sheet: str | None) -> Cells:
    try:
        import openpyxl
    except ImportError as error:
        raise InputError(
            f"{source} is a workbook, which needs openpyxl. Install jmmc's excel extra "
            "(pip install openpyxl), or save the sheet as CSV."
        ) from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        check_size(source, "bytes when unpacked", unpacked, cells.MOST_BYTES)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        name = _choose_sheet(pages, source, wanted, sheet)
        return _from_sheet(pages[name], f"{source} (sheet {name!r})", wanted)
    except InputError:
        raise
    except Exception as error:  # a damaged archive surfaces as any of a dozen types
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _sheet_rows(page: Any) -> Iterator[tuple[Any, ...]]:
    page.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    return page.iter_rows(values_only=True)


def _sheet_header(page: Any, wanted: Wanted) -> tuple[int, list[str]]:
    best, found = -1, (0, [""])
    for at, row in enumerate(itertools.islice(_sheet_rows(page), cells.MOST_LINES_ABOVE)):
        if best >= wanted.count and looks_like_data(row):
            break
        names = ["" if cell is None else str(cell).lstrip("# ") for cell in row]
        if wanted.score(names) > best:
            best, found = wanted.score(names), (at, names)
    return found


def _choose_sheet(pages: dict[str, Any], source: str, wanted: Wanted, sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in pages:
            raise InputError(f"{source} has no sheet {sheet!r}; use one of {listed(pages)}.")
        return sheet
    scores = {name: wanted.score(_sheet_header(page, wanted)[1]) for name, page in pages.items()}
    complete = [name for name, score in scores.items() if score >= wanted.count]
    if len(complete) > 1:
        raise InputError(
            f"{source}: the sheets {listed(complete)} all have the model's columns. "
            "Name one with sheet= (--sheet)."
        )
    return max(scores, key=scores.__getitem__)


def _from_sheet(page: Any, source: str, wanted: Wanted) -> Cells:
    at, header = _sheet_header(page, wanted)
    time, places = wanted.locate(header, source)
    columns: dict[int, Any] = {place: [] for place in (time, *places.values())}
    lines = []
    for number, row in enumerate(itertools.islice(_sheet_rows(page), at + 1, None), at + 2):
        if any(cell is not None for cell in row):
            lines.append(number)
            for place, column in columns.items():
                column.append(row[place] if place < len(row) else None)
    remarks = [f"{at} row(s) above the header passed over"] if at else []
    return Cells(source, header, time, places, columns, np.array(lines), "row", None, remarks)
