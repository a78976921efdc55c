"""The validated table, sorted by experiment and time."""

import hashlib
from dataclasses import dataclass

import numpy as np

from jmmc._data.cells import Cells
from jmmc._data.dates import Moment
from jmmc._data.dosing import History
from jmmc._data.inputs import Knots
from jmmc._errors import InputError


@dataclass(frozen=True)
class Table:
    """Its rows are the source's, less the dose rows, with one for each replicate."""

    times: np.ndarray
    values: dict[str, np.ndarray]  # NaN where missing
    censored: dict[str, np.ndarray]  # for columns that have censored values, their sides
    experiment: np.ndarray  # for each row, an index into `labels`
    labels: np.ndarray
    spellings: list[str]  # of the labels, as the source has them
    first_times: np.ndarray  # of each experiment, doses included
    inputs: dict[str, np.ndarray]  # one value for each experiment
    row_inputs: dict[str, np.ndarray]  # the others, at each row; NaN where missing
    knots: dict[str, Knots]
    history: History | None  # if the table has dose rows
    inputs_by_rank: dict[str, np.ndarray]  # those that change, at every row, the doses' included
    has_restarted_clock: bool  # whether the time was made to run on past a reset
    written_times: np.ndarray  # each row's, before that
    rank: np.ndarray  # orders a row among the doses at its time
    time_name: str
    first_date: Moment | None  # for dates, the moment at which the time is 0
    time_unit: str
    report: str
    warnings: list[str]
    cells: Cells  # with its columns only for a design
    row: np.ndarray  # in `cells`
    replicate: np.ndarray
    is_sample: np.ndarray  # False for the row that stands in where an experiment has none
    slots: dict[str, np.ndarray]  # for a design, the rows at which each column is to be filled
    columns: dict[str, list[int]]  # where each observed quantity and input stands in `cells`
    occasion_name: str | None
    occasions: list  # their sorted labels, if a column gives them
    covariates: dict[str, list]  # for a population, what unused columns say of each experiment

    def constants(self) -> dict[str, np.ndarray]:
        """For each row, all that says what its values mean."""
        given = {name: v[self.experiment] for name, v in self.inputs.items()} | self.row_inputs
        found = {"time": self.times.copy()} | {f"input {name}": v for name, v in given.items()}
        return found | {f"censored {name}": sides for name, sides in self.censored.items()}

    def fingerprint(self) -> str:
        names = [*self.values, *self.inputs, *self.row_inputs, *self.censored, self.labels.tolist()]
        columns = [self.times, self.experiment, *self.values.values(), *self.inputs.values()]
        columns += [*self.row_inputs.values(), *self.censored.values()]
        columns += [column for knots in self.knots.values() for column in knots]
        if self.history:
            columns += [self.rank, *(x.drop(columns="row").to_numpy(float) for x in self.history)]
        hasher = hashlib.sha256(repr(names).encode())
        for column in columns:
            hasher.update(np.where(np.isnan(column), np.inf, column).astype("<f8").tobytes())
        return hasher.hexdigest()

    def error(self, row: int, name: str | None, problem: str) -> InputError:
        """At a row's value of `name`, or at its time."""
        places = self.columns[name] if name else [self.cells.time]
        place = places[min(self.replicate[row], len(places) - 1)]
        return self.cells.error(self.row[row], place, problem)
