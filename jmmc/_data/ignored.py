"""Columns that were not read, and warnings where heeding one would change the answer."""

import re

import numpy as np
import pandas as pd

from jmmc._data import times
from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.names import DOSE_COLUMNS, Wanted, plain, role_of
from jmmc._errors import listed

_UNSET = missing_marks({}) | {"0", "0.0", "n", "no", "f", "false", "-"}
_MOST_MARKS = 3  # distinct values of a flag; a column with more holds measurements
_AS_MEASUREMENTS = "tell kinds of row apart, but every row was read as a plain measurement"
_WARNINGS = {
    "dose": f"{_AS_MEASUREMENTS}. To use them, give doses=jmmc.DoseRows(state) in the Model.",
    "quantity": f"{_AS_MEASUREMENTS}. To use them, give long=(names, values) (--long).",
    "censoring": "mark values beyond a limit, but each value was read as exact. To use them, "
    "give censored= (--censored), or write such cells as in <0.05.",
    "limit": "give a limit that some values do not exceed, but each value was read as exact. "
    "Write such cells as in <0.05, or mark them in a column that censored= names (--censored).",
    "exclusion": "may mark rows to be left out, but every row was used. Remove such rows, or "
    "else the column.",
    "unit": "give several units, but no value was converted. Give each quantity one unit.",
    "dosing": "describe the doses, but were not read. Give an infusion in RATE or DUR, an interval "
    "in II and a compartment in CMT; for a lag or a fraction, make the column an input that "
    "DoseRows' lag= or fraction= reads.",
    "course": "divide an experiment into courses whose times overlap, but its rows were sorted and "
    "read as one course. Name the column of experiments with by= (--by) or that of occasions with "
    "occasion= (--occasion), or start each occasion with EVID 3 or 4.",
    "calendar": "do not agree with the time column, which alone was read, so the time may start "
    "again each day or period. Give one column with the whole time, or remove them.",
}


def ignored_places(cells: Cells, wanted: Wanted) -> list[int]:
    read = {cells.time, *cells.also_read}
    for key, place in cells.places.items():
        is_extra = isinstance(key, tuple) and key[0] is None
        if not is_extra or (wanted.dose_targets is not None and key[1] in DOSE_COLUMNS):
            read.add(place)
    return [i for i, name in enumerate(cells.header) if i not in read and name.strip()]


def remarks(cells: Cells, wanted: Wanted) -> list[str]:
    names = [cells.header[place].strip() for place in ignored_places(cells, wanted)]
    stems = {plain(re.sub(r"[._ ]?\d+$", "", name)) for name in names}
    repeats = [name for name in wanted.valued if plain(name) in stems]
    hint = f" (replicates of {listed(repeats)} need just that name)" * bool(repeats)
    return [f"ignored the column(s) {listed(names)}{hint}"] if names else []


def warnings(cells: Cells, wanted: Wanted, table: pd.DataFrame, reading: Reading) -> list[str]:
    """One for each role whose usual columns are there, were ignored, and matter.

    `table` has the columns row, experiment, time, kind, is_dose, is_sample and least (the row's
    smallest exact value), in the source's order.
    """
    roles = {place: role_of(cells.header[place]) for place in ignored_places(cells, wanted)}
    if wanted.dose_targets is not None:
        cmt = cells.places.get((None, "cmt"))
        if cmt is not None and not wanted.long and _is_only_for_doses(cells, cmt):
            roles[cmt] = "quantity"
        # An input may have the name of a dose column, and is then not read as one.
        roles |= {cells.places[k]: "dosing" for k in wanted.inputs if plain(k) in ("rate", "dur")}
    found: dict[str, list[str]] = {}
    for place, role in roles.items():
        if role and _matters(role, cells, place, wanted, table, reading):
            found.setdefault(role, []).append(cells.header[place].strip())
    return [f"The column(s) {listed(names)} {_WARNINGS[role]}" for role, names in found.items()]


def _is_only_for_doses(cells: Cells, place: int) -> bool:
    return list(cells.places.values()).count(place) == 1


def _matters(
    role: str, cells: Cells, place: int, wanted: Wanted, table: pd.DataFrame, reading: Reading
) -> bool:
    codes, uniques = pd.factorize(np.asarray(cells.columns[place], object)[table.row])
    texts = pd.Series([str(cell).strip().casefold() for cell in uniques] + [""])
    if plain(cells.header[place]) == "cmt":
        texts = texts.str.lstrip("-")
    text = pd.Series(texts.to_numpy()[codes])
    mark = text.where(~text.isin(_UNSET), "")
    given = text.where(~text.isin(missing_marks({})))
    if role == "dose":
        return mark.nunique() > 1
    if role == "dosing":
        return wanted.dose_targets is not None and bool((mark[table.is_dose] != "").any())
    if role == "exclusion":
        return 1 < mark.nunique() <= _MOST_MARKS and _are_marks(mark)
    if role == "course":
        return wanted.has_history and _overlap(table, given)
    if role == "calendar":
        return times.disagree(cells, place, table, given, reading)
    if not wanted.observed:  # the other roles are about the values
        return False
    if role == "quantity":
        return mark[table.is_sample].nunique() > 1
    if role == "unit":
        return bool((given[table.is_sample].groupby(table.kind).nunique() > 1).any())
    if role == "limit" and not _are_marks(mark):
        limits = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        return bool((table.least <= limits).any())
    is_set = (mark != "") & table.least.notna()
    return bool(is_set.any()) and (role == "censoring" or mark.nunique() > 1)


def _are_marks(mark: pd.Series) -> bool:
    """Whether a column holds words or small codes, and so no measurements."""
    numbers = pd.to_numeric(pd.Series(mark.unique()).str.replace(",", "."), errors="coerce")
    return bool(numbers.dropna().isin([-1, 1, 2]).all())


def _overlap(table: pd.DataFrame, group: pd.Series) -> bool:
    """Whether, in some experiment, one group starts before another has ended."""
    spans = table.time.groupby([table.experiment, group]).agg(["min", "max"])
    spans = spans.reset_index(level=0).sort_values(["experiment", "min", "max"])
    return bool((spans["min"] < spans["max"].groupby(spans.experiment.to_numpy()).shift()).any())


def repeated_doses(
    name: str, wanted: Wanted, values: np.ndarray, experiment: np.ndarray, times: np.ndarray
) -> list[str]:
    """A warning, if a constant input stands at some times of an experiment and not at others."""
    if plain(name) not in ("amt", "amount", "dose", "bolus") and not wanted.has_dose_function:
        return []
    given = pd.Series(np.where(np.isnan(values), np.nan, times)).groupby(experiment).nunique()
    is_sparse = np.bincount(experiment, np.isnan(values)) > 0
    warning = (
        f"The input {name!r} stands on several rows of an experiment, and is read as one constant. "
        "If each is a dose, name the column AMT and give doses=jmmc.DoseRows(state) in the Model."
    )
    return [warning] if ((given > 1) & is_sparse).any() else []
