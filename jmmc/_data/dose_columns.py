"""A table's dose columns, as NONMEM's Users Guide (part VI, chapter V) defines them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.labels import positions
from jmmc._data.names import DOSE_COLUMNS, Wanted
from jmmc._data.numbers import numbers_of
from jmmc._errors import InputError, listed

# The codes in RATE by which a row leaves its infusion to the model, and DoseRows' arguments for it.
MODELLED = {-1: "rate", -2: "duration"}


class DoseCells(NamedTuple):
    """For each row of the source. An empty cell, or an absent column, counts as 0."""

    items: pd.DataFrame  # NONMEM's columns, and `target`, an index into the model's compartments
    is_dose: np.ndarray
    is_reset: np.ndarray
    is_unobserved: np.ndarray
    switch: np.ndarray  # -1 where the row turns its target off, 1 where it turns it on, or else 0


def read_doses(cells: Cells, wanted: Wanted, reading: Reading) -> DoseCells:
    places = {
        name: cells.places[None, name] for name in DOSE_COLUMNS if (None, name) in cells.places
    }
    if "amt" not in places:
        raise InputError(
            f"{cells.source} has no column 'AMT' for the model's DoseRows; its columns are "
            f"{listed(cells.header)}. Give the amounts that name."
        )
    given = {k: numbers_of(cells, place, reading) for k, place in places.items() if k != "cmt"}
    c = pd.DataFrame(given).reindex(columns=DOSE_COLUMNS).fillna(0.0)
    is_endless = (c.ss > 0) & (c.ii == 0) & (c.amt == 0)  # the steady state of a constant infusion
    is_implied = (c.amt != 0) | (is_endless & (c.rate != 0))
    c["evid"] = pd.Series(given.get("evid", np.nan), c.index).fillna(1.0 * is_implied)
    is_dose = c.evid.isin([1, 4])
    cells.refuse(
        is_dose & np.isnan(given["amt"]) & ~is_endless,
        places["amt"],
        "this dose has no amount. Fill it in.",
    )
    for name, rows, problem in _refusals(c, is_dose, is_endless):
        if name in places:
            cells.refuse(rows, places[name], problem)
    c["rate"] = c.rate.where(is_dose & ~((c.rate == -2) & (c.dur > 0)), c.rate.clip(lower=0))
    c["target"], switch = _targets(cells, places.get("cmt"), wanted.dose_targets, c.evid, reading)
    for code, name in MODELLED.items() if "rate" in places else ():
        problem = (
            f"RATE {{}} leaves the infusion's {name} to the model, which has none for this dose. "
            f"Give DoseRows a {name}=, or write the rate here."
        )
        is_known = c.target.isin(wanted.modelled[name])
        cells.refuse(is_dose & (c.rate == code) & ~is_known, places["rate"], problem)
    masks = is_dose, c.evid >= 3, (c.evid > 0) | (c.mdv == 1)
    return DoseCells(c, masks[0].to_numpy(), masks[1].to_numpy(), masks[2].to_numpy(), switch)


def _refusals(c: pd.DataFrame, is_dose: pd.Series, is_endless: pd.Series) -> list[Any]:
    """Each is a column, the rows that are at fault in it, and the message."""
    lasts = c.amt / c.rate.where(c.rate > 0)
    any_row = [
        ("evid", ~c.evid.isin(range(5)), "EVID {} is not supported. Use 0, 1, 2, 3 or 4."),
        ("mdv", ~c.mdv.isin([0, 1]), "MDV {} is not supported. Use 0 or 1."),
        ("amt", c.amt < 0, "the amount {} is negative. Correct it."),
        ("amt", ~is_dose & (c.amt > 0), "the amount {} is on a row that is no dose. Use EVID 1."),
    ]
    doses = [
        ("ss", ~c.ss.isin(range(4)), "SS {} is not supported. Use 0, 1, 2 or 3."),
        ("dur", c.dur < 0, "the duration {} is negative. Correct it."),
        ("rate", (c.rate < 0) & ~c.rate.isin(MODELLED), "RATE {} is no code. Use -1 or -2."),
        (
            "dur",
            (c.dur > 0) & (((lasts - c.dur).abs() > 1e-3 * c.dur) | (c.rate == -1)),
            "the duration {} contradicts AMT / RATE. Give only one of RATE and DUR.",
        ),
        ("addl", (c.addl < 0) | (c.addl % 1 > 0), "ADDL {} is no count. Correct it."),
        ("addl", (c.addl > 0) & (c.ii <= 0), "ADDL {} needs an interval. Give it in II."),
        (
            "ss",
            (c.ss > 0) & (c.ii <= 0) & ~is_endless,
            "SS {} needs an interval in II; or, for a constant infusion, a RATE and AMT 0.",
        ),
        (
            "ss",
            is_endless & ((c.rate == -2) | (c.dur > 0)),
            "SS {} with AMT 0 is a constant infusion, which has no duration. Give its RATE.",
        ),
    ]
    return any_row + [(name, rows & is_dose, problem) for name, rows, problem in doses]


def _targets(
    cells: Cells, place: int | None, targets: tuple[Any, ...], evid: pd.Series, reading: Reading
) -> tuple[Any, np.ndarray]:
    """The compartment that each row names, and how the row switches it."""
    is_dose = evid.isin([1, 4]).to_numpy()
    if place is None:
        if len(targets) > 1:
            raise InputError(
                f"{cells.source} has no column 'CMT' to choose among {listed(targets)}. "
                "Add it, or give DoseRows one state."
            )
        return 0, np.zeros(len(evid), int)
    column = cells.columns[place]
    names = unsigned(column)
    is_negative = (names != np.asarray(column, object)) & pd.notna(names)
    is_negative &= positions(column, [*targets, *missing_marks(reading)]) < 0
    turns_off = is_negative & evid.isin([0, 2]).to_numpy()
    names = np.where(turns_off, names, np.asarray(column, object))
    if targets:
        found = positions(names, targets)
        problem = f"the compartment {{}} is unknown. Use {listed(targets)}, or add it to DoseRows."
    else:
        found = positions(names, names[is_dose][:1])
        problem = "doses go to {} and to another. Give DoseRows a dict from CMT to the states."
    cells.refuse(is_dose & (found < 0), place, problem)
    problem = (
        "CMT {} empties a compartment that the model does not name. Give DoseRows a dict from "
        "CMT to the states, with that one in it."
    )
    cells.refuse(turns_off & (found < 0), place, problem)
    turns_on = (evid == 2).to_numpy() & (found >= 0) & np.isin(found, found[turns_off])
    return found, np.where(turns_off, -1, 1 * turns_on)


def unsigned(column: Any) -> np.ndarray:
    """The cells of CMT, without the minus sign that turns a compartment off."""
    cells = np.asarray(column, object)
    codes, uniques = pd.factorize(cells)
    texts = [str(cell).strip() for cell in uniques]
    is_signed = np.array([len(t) > 1 and t[0] in "-\u2212" for t in texts] + [False])
    return np.where(is_signed[codes], np.array([t[1:] for t in texts] + [""], object)[codes], cells)
