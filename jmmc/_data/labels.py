"""Columns of names: experiments, observed quantities and compartments."""

import string
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.names import plain
from jmmc._errors import listed


def experiments(
    cells: Cells, place: int, rows: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted labels, as numbers where all of them are, and each row's index among them."""
    codes, uniques = pd.factorize(np.asarray(cells.columns[place], object)[rows])
    texts = pd.Series([_text(label) for label in uniques], dtype=object)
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


def look_alikes(labels: np.ndarray) -> list[str]:
    """A warning, if labels differ only in letter case or in punctuation at their end."""
    groups: dict[str, list[str]] = {}
    for label in labels.tolist() if labels.dtype.kind == "U" else ():
        key = " ".join(label.casefold().split()).rstrip(".,;:" + string.whitespace)
        groups.setdefault(key, []).append(label)
    alike = [label for group in groups.values() if len(group) > 1 for label in group]
    warning = (
        f"The labels {listed(alike)} look alike, and were read as different experiments. "
        "If some are the same experiment, spell them alike."
    )
    return [warning] if alike else []


def positions(column: Any, names: Any) -> np.ndarray:
    """Which of `names` each cell is, or −1. An exact match wins; 2.0 is 2, and Conc is conc."""
    codes, uniques = pd.factorize(np.asarray(column, object))
    exact = {_text(name): i for i, name in enumerate(names)}
    loose = {_loose(name): i for i, name in enumerate(names)}
    found = [exact.get(_text(cell), loose.get(_loose(cell), -1)) for cell in uniques]
    return np.array([*found, -1])[codes]


def _text(label: Any) -> str:
    return unicodedata.normalize("NFC", str(label).strip())


def _loose(label: Any) -> Any:
    try:
        return float(str(label).replace(",", "."))
    except ValueError:
        return plain(str(label))
