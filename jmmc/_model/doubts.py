"""Warnings where a sound table and a sound model may, together, not mean what was intended."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._compile.devices import ParallelMap
from jmmc._compile.indexing import indices_out_of_range
from jmmc._compile.tracing import dependencies, primitives, trace
from jmmc._compile.xla.hints import kept
from jmmc._data.dates import Moment
from jmmc._data.table import Table
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.priors import Space
from jmmc._model.traced import TracedModel

_PIECE = 1024  # rows whose indices are checked at once


def about_the_zone(t0: Any, table: Table) -> list[str]:
    if not (isinstance(t0, Moment) and table.first_date and t0.borrows_zone(table.first_date)):
        return []
    return [
        f"Either t0 ({t0.local:%Y-%m-%d %H:%M}) or the column {table.time_name!r} has a time zone, "
        "but not both, so they were taken to be in the same zone. Give both a zone, as in "
        '"2024-01-31 08:00-05:00", or neither.'
    ]


def about_doses(dynamics: Dynamics, p: Params, table: Table) -> list[str]:
    """Where the rules of dose rows assume something of the equations. `p` may hold only shapes."""
    if not table.history or not len(restarts := table.history.restarts):
        return []
    y, found = jax.eval_shape(dynamics.start, p), []
    steady = restarts[restarts.evid.isin([1, 4]) & (restarts.ss > 0)]
    timed = ["rhs"] * _uses_time(dynamics.slope, y, p)
    if timed and len(steady):
        found.append(
            "rhs depends on t, and the steady state of an SS row is found by repeating the one "
            "interval before it. That is right only if rhs repeats every II. If it does not, list "
            "the earlier doses with ADDL."
        )
    if (steady.ss == 2).any() and not _is_linear(dynamics, y, p):
        found.append(
            "SS 2 adds a steady state to the amounts that are there, which is right only for "
            "linear kinetics, and rhs is not linear. If that bears on the drug, list the earlier "
            "doses with ADDL."
        )
    if table.has_restarted_clock:
        timed += ["observe"] * (bool(table.values) and _uses_time(dynamics.observed, y, p))
        timed += ["breakpoints"] * bool(dynamics.breakpoints)
    if timed and table.has_restarted_clock:
        found.append(
            f"The table's clock starts again at a reset, but t, on which {' and '.join(timed)} "
            "depend(s), runs on from the row before. For the time within an occasion, copy the "
            'time column and read it from p, as an input of the kind "linear".'
        )
    return found


def _uses_time(function: Callable[..., Any], y: Any, p: Params) -> bool:
    program = trace(lambda *args: jax.tree.leaves(function(*args)), jnp.zeros(()), y, p)
    return any(0 in inputs for inputs in dependencies(program, into_calls=True))


def _is_linear(dynamics: Dynamics, y: Any, p: Params) -> bool:
    """Whether the Jacobian is the same at all states."""

    def derivative(y: Any, change: Any, t: Any, p: Params) -> Any:
        return jax.jvp(lambda y: dynamics.slope(t, y, p), (y,), (change,))[1]

    try:
        program = trace(derivative, y, y, jnp.zeros(()), p)
    except (TypeError, ValueError, NotImplementedError):  # it has no derivative, so is no line
        return False
    n = len(jax.tree.leaves(y))
    return all(min(x, default=n) >= n for x in dependencies(program, into_calls=True))


def about_indices(
    dynamics: Dynamics, space: Space, traced: TracedModel, p: Params, table: Table
) -> list[str]:
    """A warning, if a row's time or inputs make an index that is beyond the end of its array."""
    given = {name: column[table.experiment] for name, column in table.inputs.items()}
    given |= table.row_inputs
    key = "indices", *sorted(given), bool(table.values)
    look, causes = kept(traced.programs, key, lambda: _index_check(dynamics, space, p, *key[1:]))
    if not causes:
        return []
    # The last row's own time may start a period that the equations never enter.
    times = np.where(np.isfinite(table.times), table.times, table.first_times[table.experiment])
    before = np.maximum(times - 1e-6 * abs(times), table.first_times[table.experiment])
    with jax.core.eval_context():
        is_outside = look((before, times, {k: np.nan_to_num(v) for k, v in given.items()}), ())
    for row, which in np.argwhere(is_outside & table.is_sample[:, None])[:1]:
        values = given | {"t": table.times}
        at = ", ".join(f"{name} = {values[name][row]:g}" for name in causes[which])
        return [
            f"{table.cells.place(table.row[row], table.cells.time)}: an index in the model is out "
            f"of range{f' at {at}' if at else ''}, and JAX takes the nearest entry instead. "
            "Indices count from 0, so subtract 1 from a code that counts from 1."
        ]
    return []


def _index_check(dynamics: Dynamics, space: Space, p: Params, *key: Any) -> tuple[Any, Any]:
    """A program that checks each index which no parameter enters, and the names that do enter."""
    *inputs, is_observed = key
    names, t = ["t", "t", *sorted(p)], jnp.zeros(())

    def everything(before: Any, t: Any, p: Params) -> Any:
        laws = dynamics.observed(t, dynamics.start(p), p) if is_observed else {}
        priors = [space.prior_of(name, p) for name in space.local]
        return jax.tree.leaves((dynamics.motion(before, p), laws, priors))

    program = trace(everything, t, t, p)
    if not primitives(program) & {"dynamic_slice", "gather"}:
        return None, []
    flags = trace(lambda *args: indices_out_of_range(program, jax.tree.leaves(args)), t, t, p)
    causes = {
        i: sorted({names[k] for k in used})
        for i, used in enumerate(dependencies(flags, into_calls=True))
        if all(k < 2 or names[k] in inputs for k in used)
    }

    def check(row: Any, _: Any) -> Any:
        own = {name: jnp.ones(x.shape, x.dtype) for name, x in p.items()} | row[2]
        found = indices_out_of_range(program, jax.tree.leaves((*row[:2], own)))
        return jnp.stack([found[i] for i in causes])

    return ParallelMap(check, _PIECE, _PIECE, alone=True, use="once"), list(causes.values())
