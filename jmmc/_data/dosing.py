"""Dose rows, with the meaning that NONMEM's Users Guide (part VI, chapter V) gives its columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading
from jmmc._data.labels import positions
from jmmc._data.names import DOSE_COLUMNS
from jmmc._data.numbers import numbers_of
from jmmc._errors import InputError, listed

_MOST_DOSES = 1_000_000
_HAIR = 1e-12  # times this close, relative to their size, are meant to be equal


class DoseCells(NamedTuple):
    """For each row of the source. An empty cell, or an absent column, counts as 0."""

    items: pd.DataFrame  # NONMEM's columns, and `target`
    is_dose: np.ndarray
    is_reset: np.ndarray
    is_unobserved: np.ndarray


def read_doses(cells: Cells, targets: tuple[Any, ...], reading: Reading) -> DoseCells:
    places = {
        name: cells.places[None, name] for name in DOSE_COLUMNS if (None, name) in cells.places
    }
    if "amt" not in places:
        raise InputError(
            f"{cells.source} has no column 'AMT' for the model's DoseRows; its columns are "
            f"{listed(cells.header)}. Give the amounts that name, and leave it out of inputs."
        )
    given = {k: numbers_of(cells, place, reading) for k, place in places.items() if k != "cmt"}
    c = pd.DataFrame(given).reindex(columns=DOSE_COLUMNS).fillna(0.0)
    c["evid"] = pd.Series(given.get("evid", np.nan), c.index).fillna(1.0 * (c.amt != 0))
    is_dose, is_steady, lasts = c.evid.isin([1, 4]), c.ss == 1, c.amt / c.rate.where(c.rate > 0)
    refusals = [
        ("evid", ~c.evid.isin(range(5)), "EVID {} is not supported. Use 0, 1, 2, 3 or 4."),
        ("mdv", ~c.mdv.isin([0, 1]), "MDV {} is not supported. Use 0 or 1."),
        ("amt", c.amt < 0, "the amount {} is negative. Correct it."),
        ("amt", is_dose & np.isnan(given["amt"]), "this dose has no amount. Fill it in."),
        ("amt", ~is_dose & (c.amt > 0), "the amount {} is on a row that is no dose. Use EVID 1."),
        ("ss", is_dose & ~c.ss.isin([0, 1]), "SS {} is not supported. Use 0 or 1."),
        ("dur", is_dose & (c.dur < 0), "the duration {} is negative. Correct it."),
        (
            "rate",
            is_dose & (c.rate < 0) & ~((c.rate == -2) & (c.dur > 0)),
            "RATE {}, which leaves the infusion to the model, is not supported. Give the rate, "
            "or the duration in DUR; or use jmmc.Dose, whose duration may be a parameter.",
        ),
        (
            "dur",
            is_dose & (c.dur > 0) & ((lasts - c.dur).abs() > 1e-3 * c.dur),
            "the duration {} contradicts AMT / RATE. Give only one of RATE and DUR.",
        ),
        ("addl", is_dose & ((c.addl < 0) | (c.addl % 1 > 0)), "ADDL {} is no count. Correct it."),
        ("addl", is_dose & (c.addl > 0) & (c.ii <= 0), "ADDL {} needs an interval. Give it in II."),
        (
            "ss",
            is_dose & is_steady & (c.ii <= 0),
            "SS 1 without an interval, a constant infusion, is not supported. Give AMT and II.",
        ),
        (
            "ss",
            is_dose & is_steady & (np.fmax(lasts, c.dur) > c.ii * (1 + _HAIR)),
            "SS 1 with an infusion longer than II is not supported. List the doses with ADDL.",
        ),
    ]
    for name, rows, problem in refusals:
        if name in places:
            cells.refuse(rows, places[name], problem)
    c["target"] = _targets(cells, places.get("cmt"), targets, is_dose.to_numpy())
    masks = is_dose, c.evid >= 3, (c.evid > 0) | (c.mdv == 1)
    return DoseCells(c, *(mask.to_numpy() for mask in masks))


def _targets(cells: Cells, place: int | None, targets: tuple[Any, ...], is_dose: np.ndarray) -> Any:
    if place is None:
        if len(targets) > 1:
            raise InputError(
                f"{cells.source} has no column 'CMT' to choose among {listed(targets)}. "
                "Add it, or give DoseRows one state."
            )
        return 0
    column = cells.columns[place]
    if targets:
        found = positions(column, targets)
        problem = f"the compartment {{}} is unknown. Use {listed(targets)}, or add it to DoseRows."
    else:
        codes = pd.factorize(np.asarray(column, object))[0]
        found = np.where(codes == codes[is_dose.argmax()], 0, -1)
        problem = "doses go to {} and to another. Give DoseRows a dict from CMT to the states."
    cells.refuse(is_dose & (found < 0), place, problem)
    return found


def continued(
    cells: Cells, doses: DoseCells, rows: np.ndarray, experiment: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The times of `rows`, in the source's order, running on where a reset starts them again."""
    before = pd.Series(times).groupby(experiment).shift().to_numpy()
    falls = times < before
    restarts = falls & doses.is_reset[rows]
    # Doses that are listed below all samples start nothing again.
    observed = pd.Series(~doses.is_dose[rows] & ~doses.is_reset[rows])[::-1]
    restarts &= observed.groupby(experiment[::-1]).cummax()[::-1].to_numpy()
    for row in rows[falls & ~restarts & (np.bincount(experiment, restarts) > 0)[experiment]][:1]:
        problem = (
            "the time goes back, in an experiment whose clock starts again at a reset. "
            "Keep each occasion's rows together, in the order of time."
        )
        raise cells.error(row, cells.time, problem)
    shifts = pd.Series(np.where(restarts, before - times, 0)).groupby(experiment).cumsum()
    if restarts.any():
        cells.remarks.append(f"time runs on past {restarts.sum()} reset(s) that start it again")
    # Rounding must not put a reset before the row that it follows.
    shifted = pd.Series(times + shifts.to_numpy())
    return np.where(shifts > 0, shifted.groupby(experiment).cummax(), times)


def histories(
    cells: Cells, doses: DoseCells, rows: np.ndarray, experiment: np.ndarray, times: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every dose and every restart of the system, from `rows` sorted by experiment and time.

    `rank` orders what happens at one time. A restart is a reset or a steady state, and cancels
    what earlier rows still had to give.
    """
    c = doses.items.iloc[rows].reset_index(drop=True)
    c = c.assign(experiment=experiment, time=times, rank=np.arange(len(c), dtype=float), row=rows)
    is_dose = doses.is_dose[rows]
    restarts = doses.is_reset[rows] | (is_dose & (c.ss == 1))
    for row in rows[(is_dose | restarts) & np.isinf(times)][:1]:
        raise cells.error(row, cells.time, "a dose or a reset needs a finite time. Correct it.")
    c["until"] = c.time.where(restarts).groupby(experiment).shift(-1).groupby(experiment).bfill()
    c["until"], c["rate"] = c["until"].fillna(np.inf), c.rate.clip(lower=0)
    c["interval"] = c.ii.where(is_dose & (c.ss == 1), 0.0)
    last = np.minimum(
        c["until"] * (1 - _HAIR * np.sign(c["until"])), c.time.groupby(experiment).transform("max")
    )
    counts = np.fmin(c.addl, (last - c.time) // c.ii.where(c.ii > 0)).clip(lower=0)
    if counts[is_dose].sum() > _MOST_DOSES:
        problem = f"ADDL makes over {_MOST_DOSES:,} doses. Give fewer, or use SS."
        raise cells.error(rows[counts.where(is_dose).idxmax()], cells.places[None, "addl"], problem)
    given = c.loc[c.index[is_dose].repeat(1 + counts[is_dose].astype(int))]
    number = given.groupby(level=0).cumcount().to_numpy()
    given = given.assign(time=given.time + number * given.ii, is_implied=number > 0)
    again = c[restarts].assign(rank=c["rank"][restarts] - 0.5, is_implied=False)
    return given.reset_index(drop=True), again.reset_index(drop=True)
