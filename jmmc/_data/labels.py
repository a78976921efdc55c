"""Columns of names: experiments, observed quantities and compartments."""

import re
import unicodedata
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.names import plain
from jmmc._errors import listed

# Colour codes, HTML and Markdown, and what follows a tab or a line break.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?\w+>|&nbsp;|\*\*|[\t\n].*", re.DOTALL)
# Dashes, and Cyrillic and Greek letters, that look like a hyphen or a Latin letter.
_DOUBLES = str.maketrans(
    "‐‑‒–—−АВЕКМНОРСТХаеорсхΑΒΕΗΙΚΜΝΟΡΤΧο", "------ABEKMHOPCTXaeopcxABEHIKMNOPTXo"
)


def experiments(
    cells: Cells, place: int, rows: np.ndarray, reading: Reading, what: str = "experiment"
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The sorted labels, how each is spelled, and each row's index among them.

    The labels are numbers where all of them are.
    """
    codes, uniques = pd.factorize(np.asarray(cells.columns[place], object)[rows])
    texts = pd.Series([_text(label) for label in uniques], dtype=object)
    blank = {"", "#n/a", "nan"} | (missing_marks(reading) - missing_marks({}))
    absent = np.append(texts.str.casefold().isin(blank) | texts.isin(["NA", "."]), True)
    for row in rows[absent[codes]][:1]:
        raise cells.error(row, place, f"the {what}'s label is missing. Fill it in on every row.")
    labels = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    if not np.isfinite(labels).all() or len(set(labels)) != texts.nunique():
        labels = texts.to_numpy(str)
    elif (labels == np.round(labels)).all() and np.abs(labels).max() < 2**53:
        labels = labels.astype(np.int64)
    labels, first, index = np.unique(labels, return_index=True, return_inverse=True)
    return labels, texts[first].tolist(), index[codes]


def among(spellings: list[str], known: list[Any]) -> np.ndarray:
    """For each label of one table, its index among another table's labels, or −1.

    Each table gives its labels their own type, so 007 may be a text in one and a number in the
    other. The same spelling wins, and after it the only label with the same number.
    """
    exact = {str(label): i for i, label in enumerate(known)}
    found = [exact.get(text, -1) for text in spellings]
    numbers: dict[Any, list[int]] = {}
    for i in set(range(len(known))) - set(found):
        numbers.setdefault(_number(known[i]), []).append(i)
    for i, text in enumerate(spellings):
        same = numbers.get(_number(text), [])
        if found[i] < 0 and _number(text) is not None and len(same) == 1:
            found[i] = same.pop()
    return np.array(found, int)


def appearance(label: Any) -> Any:
    """Equal for labels that differ only in case, width, spaces, leading zeros, marks or markup."""
    text = unicodedata.normalize("NFKC", _MARKUP.sub("", str(label))).translate(_DOUBLES).casefold()
    text = "".join(c for c in text if unicodedata.category(c) != "Cf" and not c.isspace())
    text = text.rstrip(".,;:").strip("'\"")
    return text if _number(text) is None else _number(text)


def look_alikes(labels: np.ndarray) -> list[str]:
    """A warning, if different labels have the same appearance."""
    groups: dict[Any, list[str]] = {}
    for label in labels.tolist() if labels.dtype.kind == "U" else ():
        groups.setdefault(appearance(label), []).append(label)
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
    return plain(str(label)) if _number(label) is None else _number(label)


def _number(label: Any) -> Decimal | None:
    """Exact, as long labels may differ only in their last digits."""
    try:
        number = Decimal(str(label).replace(",", "."))
    except InvalidOperation:
        return None
    return number if number.is_finite() and "_" not in str(label) else None
