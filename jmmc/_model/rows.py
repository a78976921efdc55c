"""A table as padded arrays, checked against the model that is to explain it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jmmc._data.dates import Moment
from jmmc._data.table import Table
from jmmc._data.times import SECONDS
from jmmc._errors import InputError, fits_in_memory
from jmmc._ode.events import LAST, Knots, Switches


class DoseTable(NamedTuple):
    """The doses or the restarts of a `History`. What no row uses is None."""

    time: Any
    rank: Any
    target: Any
    amount: Any
    until: Any
    is_implied: Any
    rate: Any
    duration: Any
    inputs: dict[str, Any]  # those that change, as each one's own row gives them
    # The rest is for restarts alone.
    interval: Any = None
    is_reset: Any = None
    adds: Any = None  # its steady state to the state, as SS 2 does
    is_endless: Any = None  # the steady state of a constant infusion
    earlier: Any = (
        None  # for steady states, the numbers 1, 2, … of the doses before, on a last axis
    )


class Design(NamedTuple):
    """What a table says of a solve, besides the times that are asked for."""

    rank: Any = None
    is_steady: Any = None
    doses: DoseTable | None = None
    restarts: DoseTable | None = None
    knots: Any = None
    switches: Switches | None = None


class Rows(NamedTuple):
    """Leaves have a leading axis of experiments, which are padded to the longest."""

    times: Any  # counted from the origin; a steady state has the last finite one
    origin: Any
    values: dict[str, Any]  # a missing value is replaced by one that the noise law allows
    present: dict[str, Any]
    inputs: dict[str, Any]  # at the origin
    row_inputs: dict[str, Any]
    censored: dict[str, Any]
    design: Design

    @property
    def clock(self) -> Any:
        """The times as `observe` sees them."""
        times = self.origin[..., None] + self.times
        is_steady = self.design.is_steady
        return times if is_steady is None else jnp.where(is_steady, jnp.inf, times)

    @property
    def span(self) -> tuple[float, float, bool]:
        """The first and the last finite time of any experiment, and whether a row is at inf."""
        last = float((self.origin + self.times[:, -1]).max())
        return float(self.origin.min()), last, self.design.is_steady is not None

    @property
    def moments(self) -> np.ndarray:
        """The times of each experiment's rows, doses and knots."""
        design = self.design
        timed = design.doses, design.restarts, design.switches, *(design.knots or {}).values()
        return np.concatenate([self.times, *(each.time for each in timed if each)], 1)


def padded(experiment: Any, n: int, column: Any, fill: Any = None) -> np.ndarray:
    """One row for each of `n` experiments. Padding is `fill`, or repeats the last value."""
    counts = np.bincount(experiment, minlength=n)
    remedy = "Split the longest experiment, or thin it."
    fits_in_memory("Padding the experiments", 64.0 * n * counts.max(), remedy)
    within = np.arange(counts.max())
    index = (np.cumsum(counts) - counts)[:, None] + np.minimum(within, counts[:, None] - 1)
    found = np.asarray(column)[index]
    return found if fill is None else np.where(within < counts[:, None], found, fill)


def rows_of(table: Table, t0: Any, earlier_doses: int = 0) -> Rows:
    """`t0` is the model's, or a function of the table that gives each experiment's.

    `earlier_doses` is the room for doses that come before a steady state and arrive after it.
    """
    n = len(table.labels)
    pad = functools.partial(padded, table.experiment, n)
    if callable(t0):
        origin = t0(table)
    else:
        origin = table.first_times if t0 == "first" else np.full(n, _start_time(table, t0))
    origin = np.where(np.isfinite(origin), origin, 0.0)
    _check_start(table, origin)
    is_steady = np.isinf(pad(table.times))
    times = np.where(is_steady, 0, pad(table.times) - origin[:, None]).clip(0)
    times = np.maximum.accumulate(times, 1)
    present = {name: pad(~np.isnan(v), False) for name, v in table.values.items()}
    values, row_inputs = (
        {
            name: pad(np.where(np.isnan(v), next(iter(v[~np.isnan(v)]), 1.0), v))
            for name, v in each.items()
        }
        for each in (table.values, table.row_inputs)
    )
    inputs = table.inputs | {name: column[:, 0] for name, column in row_inputs.items()}
    inputs |= {name: knots.at(np.arange(n), origin) for name, knots in table.knots.items()}
    knots = {
        name: Knots(*(padded(e, n, x) for x in (time - origin[e], value, slope)))
        for name, (e, time, value, slope) in table.knots.items()
    }
    design = Design(is_steady=is_steady if is_steady.any() else None, knots=knots)
    if history := table.history:
        design = design._replace(
            rank=pad(table.rank),
            doses=_dose_table(table, history.doses, origin, times),
            restarts=_restart_table(table, history.restarts, origin, times, earlier_doses),
            switches=_switches(history.switches, origin, times),
        )
    censored = {name: pad(sides, 0) for name, sides in table.censored.items()}
    return Rows(times, origin, values, present, inputs, row_inputs, censored, design)


def _dose_table(
    table: Table, doses: pd.DataFrame, origin: np.ndarray, times: np.ndarray
) -> DoseTable | None:
    """Padding is a dose of nothing, after the experiment's last row."""
    if not len(doses) or not table.history:
        return None
    experiment, own_row = doses["experiment"].to_numpy(), np.ceil(doses["rank"]).to_numpy(int)
    pad = functools.partial(padded, experiment, len(origin))
    lasts = bool((table.history.doses[["rate", "dur"]] != 0).any(axis=None))
    is_dose = doses["evid"].isin([1, 4])
    return DoseTable(
        time=pad(doses["time"] - origin[experiment], times[:, -1:]),
        rank=pad(doses["rank"], LAST),
        target=pad(doses["target"].clip(lower=0), 0),
        amount=pad(doses["amt"], 0.0),
        until=pad(doses["until"] - origin[experiment], np.inf),
        is_implied=pad(doses["is_implied"], False),
        rate=pad(doses["rate"] * is_dose, 0.0) if lasts else None,
        duration=pad(doses["dur"] * is_dose, 0.0) if lasts else None,
        inputs={name: pad(column[own_row]) for name, column in table.inputs_by_rank.items()},
    )


def _restart_table(
    table: Table, restarts: pd.DataFrame, origin: np.ndarray, times: np.ndarray, earlier_doses: int
) -> DoseTable | None:
    if not (found := _dose_table(table, restarts, origin, times)):
        return None
    experiment = restarts["experiment"].to_numpy()
    pad = functools.partial(padded, experiment, len(origin))
    is_steady = restarts["evid"].isin([1, 4]) & (restarts["ss"] > 0)
    adds = (restarts["evid"] == 1) & (restarts["ss"] == 2)
    # A constant infusion repeats at any interval, and the solve's length is one of the right scale.
    is_endless, length = is_steady & (restarts["interval"] == 0), times.max() or 1.0
    numbers = np.arange(1.0, earlier_doses + 1)
    return found._replace(
        interval=pad(restarts["interval"].where(~is_endless, length), -1.0),
        is_reset=pad(restarts["evid"] >= 3, False),
        adds=pad(adds, False) if adds.any() else None,
        is_endless=pad(is_endless, False) if is_endless.any() else None,
        earlier=np.tile(numbers, (*found.time.shape, 1)) if is_steady.any() else None,
    )


def _switches(switches: pd.DataFrame, origin: np.ndarray, times: np.ndarray) -> Switches | None:
    """Padding turns a compartment on, after the experiment's last row."""
    if not len(switches):
        return None
    experiment = switches["experiment"].to_numpy()
    pad = functools.partial(padded, experiment, len(origin))
    time = pad(switches["time"] - origin[experiment], times[:, -1:])
    return Switches(
        time, pad(switches["rank"], LAST), pad(switches["target"], 0), pad(switches["is_on"], True)
    )


def _check_start(table: Table, origin: np.ndarray) -> None:
    """A row may precede t0 only to give an input that changes."""
    remedy = 'Set an earlier t0 in the Model, or t0="first".'
    is_early = table.times < origin[table.experiment]
    if table.knots and table.values and not table.slots:
        is_early &= ~np.isnan(list(table.values.values())).all(0)
    for row in np.flatnonzero(is_early)[:1]:
        start = origin[table.experiment[row]]
        problem = f"the time {table.times[row]:g} is before t0 = {start:g}. {remedy}"
        raise table.error(row, None, problem)
    for doses in table.history[:2] if table.history else ():
        for dose in doses[doses["time"] < origin[doses["experiment"]]][:1].itertuples():
            start = origin[dose.experiment]
            problem = f"this dose, at {dose.time:g}, is before t0 = {start:g}. {remedy}"
            raise table.cells.error(dose.row, table.cells.time, problem)


def _start_time(table: Table, t0: Any) -> float:
    finite = table.times[np.isfinite(table.times)]
    first, last = table.first_times.min(), finite.max(initial=table.first_times.min())
    if isinstance(t0, Moment):
        if table.first_date is None:
            raise InputError(
                f"t0 is the date {t0.local:%Y-%m-%d}, but the times are numbers. Use a number."
            )
        return t0.seconds_since(table.first_date) / SECONDS[table.time_unit]
    if t0 is not None:
        return float(t0)
    if table.first_date is not None:
        kind = "are dates"
    elif first >= 1500 and last <= 2200:
        kind = f"look like calendar years ({first:g} to {last:g})"
    elif 1e9 <= first < np.inf or (first >= 2e4 and 0 < last - first < first / 4):
        kind = f"look like time stamps ({first:.12g} to {last:.12g})"
    else:
        return 0.0
    raise InputError(
        f"{table.cells.source}: the times in column {table.time_name!r} {kind}, and the Model "
        'has no t0. Say when the initial state holds: t0="first" for the earliest row, or a '
        "number, as in t0=0 (dates count from the earliest one)."
    )
