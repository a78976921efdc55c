"""What the order of a table's rows says, before they are sorted by time.

Rows may come in any order. But a time that goes back may also be the start of another occasion or
of another subject, and sorting would then merge two courses into one.
"""

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells
from jmmc._data.dose_columns import DoseCells

_FEWEST_IN_A_BLOCK = 2  # rows on average, below which a table is not arranged by experiment
_OCCASIONS = (
    "If another occasion starts there, name the column of occasions with occasion= (--occasion), "
    "or give its first row EVID 4 (or 3, if it is no dose). If "
    "another experiment does, give it a label of its own, in the column that by= names (--by). "
    "If the rows are one course, sort them by time."
)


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


def merged_courses(
    cells: Cells,
    by: int | None,
    table: pd.DataFrame,
    doses: DoseCells | None,
    changing: dict[str, np.ndarray],
) -> list[str]:
    """Refuse a table that plainly holds several courses in one experiment, and warn if it may.

    `table` has the columns row, experiment, time and kind, in the source's order. Rows that hold
    different things differ in their kind. `changing` has the inputs that change with time.
    """
    falls = table.time.groupby(table.experiment).diff() < 0
    # A run is a stretch of an experiment's rows in which time does not go back.
    table = table.assign(run=falls.groupby(table.experiment).cumsum())
    returning = _returning_labels(cells, by, table, doses is not None)
    if returning or not falls.any():
        return returning
    found = _dosed_twice(cells, table, doses) if doses else []
    for name, column in changing.items():
        found += _input_given_twice(cells, table, name, column)
    return found


def _returning_labels(
    cells: Cells, by: int | None, table: pd.DataFrame, has_doses: bool
) -> list[str]:
    """NONMEM starts a new subject wherever the label changes, even to one that it has seen.

    A table that is shuffled, sorted by time, or arranged by the kind of row means no such thing.
    Without doses, neither does a block that only continues its experiment.
    """
    block = (table.experiment.diff() != 0).cumsum()
    is_arranged = block.max() * _FEWEST_IN_A_BLOCK <= len(table)
    if by is None or not is_arranged or table.time.is_monotonic_increasing:
        return []
    if (table.time.groupby(block).diff() < 0).any():
        return []
    kinds = table.assign(block=block).drop_duplicates(["block", "kind"])
    again = kinds[kinds.duplicated(["experiment", "kind"])]
    again = again if has_doses else again[again.run.groupby(again.experiment).transform("max") > 0]
    return [
        f"{cells.place(row, by)}: the label {cells.shown(row, by)} comes back after other "
        "experiments, and all its rows were read as one experiment. NONMEM would start a new "
        "subject there. If it is one, give it a label of its own; if not, keep its rows together."
        for row in again.row[:1]
    ]


def _dosed_twice(cells: Cells, table: pd.DataFrame, doses: DoseCells) -> list[str]:
    """Two runs that each follow a dose with samples may be two occasions.

    Shuffling makes such runs too, but also others. So there is no doubt where every run is such a
    course and two give a dose at the same time; and none, the other way, where neither holds.
    """
    table = table.assign(target=doses.items.target.to_numpy()[table.row])
    is_dose, runs = pd.Series(doses.is_dose[table.row]), [table.experiment, table.run]
    follows_dose = is_dose.groupby(runs).cummax() & ~is_dose
    is_course = follows_dose.groupby(runs).transform("any")
    all_are_courses = is_course.groupby(table.experiment).transform("all")
    given = table[is_dose & is_course].drop_duplicates(["experiment", "run", "time", "target"])
    is_twice = given.duplicated(["experiment", "time", "target"])
    problem = "the time starts again, and this dose would be added to an earlier row's. "
    for row in given.row[is_twice & all_are_courses[given.index]][:1]:
        raise cells.error(row, cells.time, problem + _OCCASIONS)
    doubtful = given[is_twice | (all_are_courses[given.index] & (given.run > 0))]
    return [
        f"{cells.place(row, cells.time)}: the time starts again, with a dose and samples after it. "
        f"The rows were sorted, and read as one course with all the doses. {_OCCASIONS}"
        for row in doubtful.row[:1]
    ]


def _input_given_twice(
    cells: Cells, table: pd.DataFrame, name: str, column: np.ndarray
) -> list[str]:
    """Two rows in turn may give an input a jump, but two runs that differ are two courses."""
    given = table.assign(value=column[table.row]).dropna(subset="value")
    moments = given.groupby(["experiment", "time"])
    differs = given.value != moments.value.transform("first")
    return [
        f"{cells.place(row, cells.places[name])}: the time starts again, and an earlier row gives "
        "this input another value at the same time. The rows were sorted, and read as one course. "
        "If they are several, name the column that tells them apart with by= (--by)."
        for row in given.row[differs & (given.run != moments.run.transform("first"))][:1]
    ]
