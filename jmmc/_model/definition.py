"""What a `Model` holds, in the form that the rest of jmmc works with."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jmmc._data.cells import Reading
from jmmc._data.names import Wanted
from jmmc._data.table import Table, read_table
from jmmc._model.dynamics import Dynamics
from jmmc._model.priors import Space
from jmmc._model.rows import Rows, rows_of
from jmmc._model.solving import Options
from jmmc._model.traced import TracedModel, trace_model


@dataclass(frozen=True, eq=False)
class Definition:
    dynamics: Dynamics
    space: Space
    options: Options
    t0: Any
    inputs: tuple[str, ...]
    compiled: dict[Any, Any] = field(default_factory=dict)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the entries of `p`."""
        return self.space.shapes | dict.fromkeys(self.inputs, ())

    def trace(self, observed: bool = True) -> TracedModel:
        return trace_model(self.dynamics, self.shapes, observed, self.compiled)

    def read(self, data: Any, time: str | None, by: str | None, reading: Reading) -> "Problem":
        traced = self.trace()
        table = read_table(data, Wanted(tuple(traced.laws), self.inputs, time, by), reading)
        rows = rows_of(table, self.t0)
        traced.check_doses(rows.origin.max())
        return Problem(self, traced, table, rows)


class Problem(NamedTuple):
    """A model, as its functions are now, with the data that it is to explain."""

    model: Definition
    traced: TracedModel
    table: Table
    rows: Rows
