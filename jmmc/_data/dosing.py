"""Each experiment's history: its doses, its restarts, and the compartments that it empties."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells
from jmmc._data.dose_columns import DoseCells

_MOST_DOSES = 1_000_000
_HAIR = 1e-12  # times this close, relative to their size, are meant to be equal


class History(NamedTuple):
    """Frames sorted by experiment and time, in which `rank` orders what happens at one time.

    A row of the table has a whole rank, its place among the sorted rows. What the row causes
    just before or after its own moment has a fraction added.
    """

    doses: pd.DataFrame  # `until` is the time of the restart that cancels what is left of one
    restarts: pd.DataFrame  # resets, and doses at steady state
    switches: pd.DataFrame  # compartments that are emptied and turned off, or turned on again


def history_of(
    cells: Cells, doses: DoseCells, rows: np.ndarray, experiment: np.ndarray, times: np.ndarray
) -> tuple[History, list[str]]:
    """The history of `rows`, which are sorted by experiment and time, and warnings about it."""
    c = doses.items.iloc[rows].reset_index(drop=True)
    c = c.assign(experiment=experiment, time=times, rank=np.arange(len(c), dtype=float), row=rows)
    is_dose, is_reset, switch = doses.is_dose[rows], doses.is_reset[rows], doses.switch[rows]
    is_steady = is_dose & (c.ss > 0)
    for row in rows[(is_dose | is_reset | (switch != 0)) & np.isinf(times)][:1]:
        raise cells.error(row, cells.time, "a dose or a reset needs a finite time. Correct it.")
    forgets = is_reset | (is_steady & (c.ss != 2))
    until = c.time.where(forgets).groupby(experiment).shift(-1).groupby(experiment).bfill()
    c["until"], c["interval"] = until.fillna(np.inf), c.ii.where(is_steady, 0.0)
    restarts = c[is_reset | is_steady].assign(rank=lambda x: x["rank"] - 0.5, is_implied=False)
    switches, warnings = _switches(cells, c, switch, is_dose, is_reset)
    history = _with_additional_doses(cells, c, is_dose), restarts.reset_index(drop=True), switches
    return History(*history), warnings


def _with_additional_doses(cells: Cells, c: pd.DataFrame, is_dose: np.ndarray) -> pd.DataFrame:
    """The rows' own doses, and those of ADDL that come before the next restart or the last row."""
    until = c["until"] * (1 - _HAIR * np.sign(c["until"]))
    last = np.minimum(until, c.time.groupby(c.experiment).transform("max"))
    counts = np.fmin(c.addl, (last - c.time) // c.ii.where(c.ii > 0)).clip(lower=0)
    if counts[is_dose].sum() > _MOST_DOSES:
        problem = f"ADDL makes over {_MOST_DOSES:,} doses. Give fewer, or use SS."
        raise cells.error(
            c.row[counts.where(is_dose).idxmax()], cells.places[None, "addl"], problem
        )
    given = c.loc[c.index[is_dose].repeat(1 + counts[is_dose].astype(int))]
    number = given.groupby(level=0).cumcount().to_numpy()
    given = given.assign(time=given.time + number * given.ii, is_implied=number > 0)
    return given.reset_index(drop=True)


def _switches(
    cells: Cells, c: pd.DataFrame, switch: np.ndarray, is_dose: np.ndarray, is_reset: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """A sample is taken before its compartment is emptied, and any other row sees it empty.

    A compartment that gets no doses, and that an occasion first turns on, is off until then, as
    NONMEM's output compartment is.
    """
    c = c[["experiment", "time", "rank", "row", "target", "evid"]].assign(is_on=switch > 0)
    found = c[switch != 0].assign(rank=lambda x: x["rank"] + np.where(x.evid == 0, 0.25, -0.25))
    is_first = is_reset | (c.experiment.diff() != 0)
    start = pd.Series(c.index).where(is_first).ffill().astype(int)[switch != 0]
    firsts = found.assign(start=start).drop_duplicates(["start", "target"])
    late = firsts[firsts.is_on & ~firsts.target.isin(c.target[is_dose])]
    late = late[late.time.to_numpy() > c.time[late.start].to_numpy()]
    off = late.assign(time=c.time[late.start].to_numpy(), rank=late.start - 0.375, is_on=False)
    warnings = [
        f"{cells.place(row, cells.places[None, 'cmt'])}: this row turns on a compartment that no "
        "row has turned off, so it was taken to be off and empty until then, as NONMEM's output "
        "compartment is. To say so, turn it off in the first row; if it was on, remove this row."
        for row in late.row[:1]
    ]
    both = pd.concat([found, off.drop(columns="start")]).sort_values("rank")
    return both.drop(columns="evid").reset_index(drop=True), warnings
