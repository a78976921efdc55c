"""Other `Rows` from given ones: some of the experiments, other times, and two sets in one."""

from typing import Any

import jax
import numpy as np

from jmmc._data.inputs import Knots
from jmmc._data.table import Table
from jmmc._model.rows import Design, Rows
from jmmc._ode.events import LAST


def places_of(experiment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row of a table lies in the padded arrays."""
    return experiment, np.arange(len(experiment)) - np.searchsorted(experiment, experiment)


def lengths_of(table: Table) -> dict[Any, np.ndarray]:
    """How many rows, doses, restarts, switches and knots of each input every experiment has."""
    owners: dict[Any, Any] = {"rows": table.experiment}
    if table.history:
        owners |= {kind: frame["experiment"] for kind, frame in table.history._asdict().items()}
    owners |= {("knots", name): knots[0] for name, knots in table.knots.items()}
    n = len(table.labels)
    return {kind: np.bincount(np.asarray(x, int), minlength=n) for kind, x in owners.items()}


def some_of(rows: Rows, lengths: dict[Any, np.ndarray], experiments: np.ndarray) -> Rows:
    """Those experiments, in the shape of their indices, and padded only to their own longest."""

    def cut(kind: Any, tree: Any) -> Any:
        longest = lengths[kind][experiments].max(initial=1) if kind in lengths else None
        return jax.tree.map(lambda x: (x if x.ndim < 2 else x[:, :longest])[experiments], tree)

    design = rows.design
    return cut("rows", rows._replace(design=Design()))._replace(
        design=Design(
            rank=cut("rows", design.rank),
            is_steady=cut("rows", design.is_steady),
            doses=cut("doses", design.doses),
            restarts=cut("restarts", design.restarts),
            switches=cut("switches", design.switches),
            knots={name: cut(("knots", name), each) for name, each in design.knots.items()},
        )
    )


def at_times(rows: Rows, times: np.ndarray) -> Rows:
    """The same experiments at other times since their origins, with nothing observed."""

    def first(column: np.ndarray) -> np.ndarray:
        return np.repeat(column[:, :1], times.shape[1], 1)

    inputs = jax.tree.map(first, rows.row_inputs)
    for name, knots in rows.design.knots.items():
        experiment = np.repeat(np.arange(len(times)), knots.time.shape[1])
        whole = Knots(experiment, *map(np.ravel, knots))
        inputs[name] = whole.at(np.indices(times.shape)[0], times)
    never, design = np.zeros(times.shape, bool), rows.design
    return rows._replace(
        times=times,
        values=jax.tree.map(first, rows.values),
        present=dict.fromkeys(rows.values, never),
        row_inputs=inputs,
        censored=dict.fromkeys(rows.censored, 0 * times),
        design=design._replace(
            rank=None if design.rank is None else np.full(times.shape, LAST),
            is_steady=None if design.is_steady is None else never,
        ),
    )


def unobserved(rows: Rows, step: int) -> Rows:
    """Every so-manyth row once more, with nothing observed."""
    some = by_row(lambda x: x[:, ::step], rows)
    return some._replace(present=dict.fromkeys(rows.values, some.times < 0))


def merged(first: Rows, second: Rows) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Both sets of rows under the design of `first`, and where each one's rows now lie."""
    both = by_row(lambda *parts: np.concatenate(parts, 1), first, second)
    rank = np.zeros_like(both.times) if both.design.rank is None else both.design.rank
    order = np.lexsort([rank, both.times])
    places, n = np.argsort(order), first.times.shape[1]
    return by_row(lambda x: np.take_along_axis(x, order, 1), both), places[:, :n], places[:, n:]


def by_row(function: Any, *each: Rows) -> Rows:
    """Apply `function` to all that has an entry for each row."""
    names = "times", "values", "present", "row_inputs", "censored"
    own = {k: jax.tree.map(function, *(getattr(x, k) for x in each)) for k in names}
    rank, is_steady = jax.tree.map(function, *((x.design.rank, x.design.is_steady) for x in each))
    return each[0]._replace(**own, design=each[0].design._replace(rank=rank, is_steady=is_steady))
