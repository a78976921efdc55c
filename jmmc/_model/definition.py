"""What a `Model` holds, in the form that the rest of jmmc works with."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._compile.xla.hints import kept
from jmmc._data.cells import Reading
from jmmc._data.names import Wanted
from jmmc._data.occasions import INDEX
from jmmc._data.reading import read_table
from jmmc._data.table import Table
from jmmc._errors import InputError
from jmmc._model import doubts, occasions
from jmmc._model.dose_rows import earlier_doses
from jmmc._model.doses import DoseRows, compartments, modelled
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
    inputs: dict[str, str]  # each one's kind
    derived: Any = None
    by: str | None = None  # the column of experiments, where the model came with its table
    categories: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # of the inputs of text
    occasion_start: float | None = 0.0  # on a clock that starts again; None for its first row
    per_occasion: tuple[str, ...] = ()  # parameters that `for_occasions` has made vectors
    walk_start: float | None = None  # where a result has fixed the time of the walks' first knot
    seeing_ids: Any = None  # of an SBML model: calls a function of (t, y, p) with every id in y
    compiled: dict[Any, Any] = field(default_factory=dict)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the entries of `p`."""
        fixed = {name: value.shape for name, value in self.space.fixed.items()}
        return self.space.shapes | fixed | dict.fromkeys(self.inputs, ())

    @property
    def _has_history(self) -> bool:
        """Whether it matters to a row which other rows are of its experiment."""
        changes = bool({*self.inputs.values()} - {"constant", "row"})
        is_dosed = isinstance(self.dynamics.doses, DoseRows)
        counts = None in self.dynamics.accumulators.values()
        return changes or is_dosed or counts or bool(self.space.local)

    def example(self) -> dict[str, Any]:
        """A stand-in for `p`, to trace with."""
        return {k: jax.ShapeDtypeStruct(v, jnp.result_type(float)) for k, v in self.shapes.items()}

    def trace(self, observed: bool = True) -> TracedModel:
        return trace_model(self.dynamics, self.shapes, observed, self.compiled)

    def for_occasions(self, count: int) -> "Definition":
        """With an input for the occasion, and a vector for each PerOccasion parameter."""
        names, inputs = occasions.per_occasion(self.space), self.inputs | {INDEX: "step"}

        def build() -> Any:
            constants = {name: 1.0 for name, kind in inputs.items() if kind == "constant"}
            space = occasions.with_vectors(self.space, count, constants)
            return space, {}

        space, compiled = kept(self.compiled, ("occasions", count), build)
        dynamics = occasions.picking(self.dynamics, names)
        changes = {"inputs": inputs, "per_occasion": tuple(names), "compiled": compiled}
        return replace(self, dynamics=dynamics, space=space, **changes)

    def with_outputs(self, outputs: Any) -> "Definition":
        outputs = functools.partial(self.seeing_ids, outputs) if self.seeing_ids else outputs
        return replace(self, dynamics=replace(self.dynamics, outputs=outputs))

    def covering(self, first: float, last: float, least: Mapping[str, int] = {}) -> "Definition":
        """With knots for each RandomWalk between these times, and `least` so many by its name."""
        walks = {k: x.covering(first, last, least.get(k, 1)) for k, x in self.space.walks.items()}
        if walks == self.space.walks:
            return self

        def build() -> Any:
            constants = {name: 1.0 for name, kind in self.inputs.items() if kind == "constant"}
            space = Space(self.space.priors | walks | self.space.fixed, inputs=constants)
            return space, {}

        key = "walks", first, *(each.count for each in walks.values())
        space, compiled = kept(self.compiled, key, build)
        dynamics = replace(self.dynamics, walks=tuple(walks.values()))
        return replace(self, dynamics=dynamics, space=space, compiled=compiled)

    def read(
        self,
        data: Any,
        time: str | None,
        by: str | None,
        reading: Reading,
        purpose: str = "fit",
        epoch: Any = None,
    ) -> "Problem":
        """To "fit" needs the observed columns, to "simulate" fills them, and "solve" has none.

        Times count from the date `epoch`, if one is given.
        """
        traced, doses = self.trace(observed=purpose != "solve"), self.dynamics.doses
        by_row = [name for name, kind in self.inputs.items() if kind == "row"]
        for name in set(by_row) & set(self.dynamics.driving(self.example()) if by_row else ()):
            raise InputError(
                f'The input {name!r} is of the kind "row", which only observe may use. '
                'For the equations or the doses, make it "step", "next" or "linear".'
            )
        wanted = Wanted(
            observed=tuple(traced.laws),
            inputs=tuple(k for k in self.inputs if purpose != "solve" or k not in by_row),
            time=time,
            by=by or self.by,
            kinds={name: kind for name, kind in self.inputs.items() if kind != "constant"},
            dose_targets=compartments(doses) if isinstance(doses, DoseRows) else None,
            modelled=modelled(doses, self.example()) if isinstance(doses, DoseRows) else None,
            has_dose_function=callable(doses),
            has_history=self._has_history,
            is_design=purpose != "fit",
            epoch=epoch,
            start=self.occasion_start,
            categories=self.categories,
            has_subjects=bool(self.space.local),
        )
        table = read_table(data, wanted, reading)
        model = self.for_occasions(len(table.occasions)) if table.occasions else self
        earlier = earlier_doses(doses, table.history.restarts) if table.history else 0
        rows = rows_of(table, self.t0, earlier)
        first, last, _ = rows.span
        first = first if self.walk_start is None else self.walk_start
        model = model.covering(first, last, {k: x.count for k, x in self.space.walks.items()})
        traced = traced if model is self else model.trace(purpose != "solve")
        return model._with(table, traced, rows)

    def _with(self, table: Table, traced: TracedModel, rows: Rows) -> "Problem":
        doses = self.dynamics.doses
        if table.history and not isinstance(doses, DoseRows) and traced.dose_count:
            raise InputError(
                f"{table.cells.source}: the clock starts again at an occasion, and the model's "
                "list of doses would be given only in the first. Give each dose a row of the "
                "table, with doses=jmmc.DoseRows(state)."
            )
        for row in np.flatnonzero(np.isinf(table.times) & bool(self.dynamics.accumulators))[:1]:
            raise table.error(row, None, "accumulators have no steady state. Remove this row.")
        if self.dynamics.delays and (rows.design.restarts or rows.design.is_steady is not None):
            raise InputError(
                f"{table.cells.source} has a reset, a dose at steady state or a row at time inf, "
                "which delays cannot take: they leave no past to look at. List the doses with "
                "ADDL, and give each stretch after a reset a label of its own."
            )
        traced.check_doses(rows.origin.max())
        warnings = table.warnings + doubts.about_the_zone(self.t0, table)
        warnings += doubts.about_doses(self.dynamics, self.example(), table)
        if self.dynamics.actions is None:  # an imported model makes its own indices
            warnings += doubts.about_indices(
                self.dynamics, self.space, traced, self.example(), table
            )
        return Problem(self, traced, replace(table, warnings=warnings), rows)


class Problem(NamedTuple):
    """A model, as its functions are now, with the data that it is to explain."""

    model: Definition
    traced: TracedModel
    table: Table
    rows: Rows
