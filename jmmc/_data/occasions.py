"""A column of occasions. One whose clock starts again gets a row that resets the state."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmmc._data import labels
from jmmc._data.cells import Cells, Reading
from jmmc._data.dose_columns import DoseCells
from jmmc._data.names import DOSE_COLUMNS, Wanted

INDEX = "occasion index"  # the input that holds a row's place among the labels
RUNS_ON = (
    "Here its times follow those before, so the state was carried on. If it starts again here too, "
    "add a row at its start, with no value."
)
_SPARE = 2  # times the occasions of any one experiment, that the whole table may have


class Occasions(NamedTuple):
    """The source's rows, and after them the added ones. Each of those copies a row's inputs."""

    labels: list
    codes: np.ndarray  # for each row, its place among those; NaN if it is passed over
    copied: np.ndarray  # for each added row, the first row of its occasion
    starts: np.ndarray  # and its time
    rows: np.ndarray  # in the order in which they happen
    experiment: np.ndarray
    warnings: list[str]


def read_occasions(
    cells: Cells,
    wanted: Wanted,
    reading: Reading,
    rows: np.ndarray,
    experiment: np.ndarray,
    times: np.ndarray,
    is_reset: np.ndarray,
) -> Occasions:
    """`experiment` is that of each of the `rows`. The other arrays are for all of the source's."""
    place = cells.places[wanted.occasion]
    names, _, code = labels.experiments(cells, place, rows, reading, "occasion")
    table = pd.DataFrame({"row": rows, "experiment": experiment, "code": code, "time": times[rows]})
    most = table.code.groupby(experiment).nunique().max()
    for row in rows[code >= _SPARE * most + 2][:1]:
        problem = (
            f"the table has {len(names)} labels of occasions, and no experiment has over {most}. "
            "Number each experiment's own as 1, 2 and so on."
        )
        raise cells.error(row, place, problem)
    index = np.full(len(times), np.nan)
    index[rows] = code
    spans = _spans(cells, place, table)
    again = spans[spans.starts_again]
    if not len(again):
        return Occasions(names.tolist(), index, rows[:0], times[:0], rows, experiment, [])
    starts = again.start.to_numpy() if wanted.start is None else np.full(len(again), wanted.start)
    for row in again.row[again.start < starts][:1]:
        problem = f"this occasion starts before t0 = {wanted.start:g}. Set an earlier t0."
        raise cells.error(row, cells.time, problem)
    added = again[["experiment", "code"]].assign(row=len(times) + np.arange(len(again)))
    # An occasion's rows keep their order only if it has resets of its own, which then need it.
    keeps_order = pd.Series(is_reset[rows]).groupby([experiment, code]).transform("any")
    is_sorted = table.experiment.isin(again.experiment)
    table = table.assign(code=code * is_sorted, time=table.time.where(is_sorted & ~keeps_order, 0))
    both = pd.concat([added.assign(time=-np.inf), table])
    both = both.sort_values(["experiment", "code", "time"], kind="stable")
    return Occasions(
        names.tolist(),
        np.append(index, again.code),
        again.row.to_numpy(),
        starts,
        both.row.to_numpy(),
        both.experiment.to_numpy(),
        _unlike_the_others(cells, place, spans, is_reset),
    )


def _spans(cells: Cells, place: int, table: pd.DataFrame) -> pd.DataFrame:
    """For each occasion of each experiment: its first row, and whether its clock starts again."""
    groups = table.sort_values("time", kind="stable").groupby(["experiment", "code"])
    spans = groups.agg(start=("time", "min"), end=("time", "max"), row=("row", "first"))
    spans = spans.reset_index()
    in_time = spans.sort_values(["experiment", "start", "end"])
    overlaps = in_time.start < in_time.end.groupby(in_time.experiment).shift()
    repeats = spans.duplicated(["experiment", "start", "end"])  # as with one trough in each
    has_overlap = (overlaps | repeats).groupby(spans.experiment).any()
    never_falls = ~(table.time.groupby(table.experiment).diff() < 0).groupby(table.experiment).any()
    for row in in_time.row[overlaps & never_falls[in_time.experiment].to_numpy()][:1]:
        problem = (
            "this occasion's rows lie among those of another, in the order of time. If its clock "
            "starts again, keep each occasion's rows together. If not, give each its own label."
        )
        raise cells.error(row, place, problem)
    falls = repeats | (spans.start < spans.end.groupby(spans.experiment).shift())
    return spans.assign(starts_again=falls & has_overlap[spans.experiment].to_numpy())


def _unlike_the_others(
    cells: Cells, place: int, spans: pd.DataFrame, is_reset: np.ndarray
) -> list[str]:
    """With few rows an occasion's times may follow the last one's, though its clock began anew."""
    is_later = spans.experiment.duplicated() & ~is_reset[spans.row]
    is_doubtful = is_later & ~spans.starts_again & spans.code.isin(spans.code[spans.starts_again])
    problem = f"in other experiments this occasion starts the clock again. {RUNS_ON}"
    return [str(cells.error(row, place, problem)) for row in spans.row[is_doubtful][:1]]


def with_resets(doses: DoseCells | None, rows: int, added: int) -> DoseCells:
    """The dose columns of the source's `rows`, if it has any, and of the added ones."""
    blank = pd.DataFrame(0.0, range(rows + added), [*DOSE_COLUMNS, "target"])
    is_added = np.arange(rows + added) >= rows
    items = pd.concat([doses.items, blank[rows:]]) if doses else blank
    old = (np.pad(x, (0, added)) for x in doses[1:]) if doses else iter([is_added & False] * 4)
    return DoseCells(
        items.assign(evid=items.evid.mask(is_added, 3.0), target=items.target.astype(int)),
        is_dose=next(old),
        is_reset=next(old) | is_added,
        is_unobserved=next(old) | is_added,
        switch=next(old).astype(int),
    )


def with_copies(cells: Cells, copied: np.ndarray) -> Cells:
    rows = np.append(np.arange(len(cells.lines)), copied)
    columns = {
        place: [column[i] for i in rows] if isinstance(column, list) else np.asarray(column)[rows]
        for place, column in cells.columns.items()
    }
    return dataclasses.replace(cells, columns=columns, lines=cells.lines[rows])
