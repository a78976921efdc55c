"""A table's dose rows as the solver's events, once the parameters are known."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jmmc._model.doses import DoseRows, compartments, factors, targets_of
from jmmc._model.rows import Design, DoseTable
from jmmc._ode.events import LAST, Deliveries, Events, Restarts, Switches, nudged
from jmmc._ode.steady import in_intervals

# The intervals that a function of p may add to the lag and the duration of a dose at steady state.
SPARE_INTERVALS = 8


class _Doses(NamedTuple):
    """Rows of a table under the model's fraction, lag, rate and duration. NaN if one is invalid."""

    target: Array
    amount: Array
    duration: Array
    lag: Array


def row_events(rows: DoseRows, y: Any, p: Mapping[str, Any], design: Design) -> Events:
    states = list(rows.state.values()) if compartments(rows) else [rows.state]
    targets, target = targets_of(y, states)
    events, parts = Events(targets=targets), []
    if switches := design.switches:
        events = events._replace(
            switches=switches._replace(target=target[switches.target.astype(int)])
        )
    if table := design.doses:
        doses = _applied(rows, p, target, table)
        parts += [_delivered(doses, table.time, table.rank, table.until, table.is_implied > 0)]
    if table := design.restarts:
        doses = _applied(rows, p, target, table)
        if table.earlier is not None:
            doses, pending = _with_earlier_doses(doses, table)
            parts += [pending] if table.earlier.size else []
        restarts = Restarts(
            table.time, table.rank, *doses, table.interval, table.is_reset, table.adds, table.inputs
        )
        events = events._replace(restarts=restarts, has_steady_doses=table.earlier is not None)
    if not design.doses:
        return events
    deliveries = Deliveries(*map(jnp.concatenate, zip(*parts, strict=True)))
    has_infusions = design.doses.rate is not None
    if events.switches and has_infusions:
        deliveries = _ended_by(events.switches, deliveries)
    return events._replace(deliveries=deliveries, has_infusions=has_infusions)


def resets(table: DoseTable) -> Restarts:
    """Of a table without doses, whose occasions start the clock again."""
    nothing = jnp.zeros_like(table.time)
    own = table.interval, table.is_reset, table.adds, table.inputs
    return Restarts(table.time, table.rank, nothing, nothing, nothing, nothing, *own)


def earlier_doses(rows: DoseRows, restarts: pd.DataFrame) -> int:
    """How many of the doses before a row at steady state may still have to arrive, or to end."""
    steady = restarts[restarts["interval"] > 0]
    if not len(steady):
        return 0

    def numbers(given: Any) -> list[float]:
        return [] if callable(given) else [float(x) for x in jax.tree.leaves(given) if x]

    amount = steady.amt * max([1.0, *numbers(rows.fraction)])
    rate = steady.rate.replace(-1, min([np.inf, *numbers(rows.rate)]))
    duration = steady.dur + (steady.rate == -2) * max([0.0, *numbers(rows.duration)])
    duration = duration.where(rate <= 0, amount / rate)
    intervals = (max([0.0, *numbers(rows.lag)]) + duration) / steady["interval"]
    # A function of p may lengthen the lag of any dose, and the duration of an infusion.
    lengthening = [rows.lag, *[rows.fraction, rows.rate, rows.duration] * int(rate.any())]
    return int(intervals.max() * (1 + 1e-6)) + SPARE_INTERVALS * any(map(callable, lengthening))


def _applied(rows: DoseRows, p: Mapping[str, Any], target: Array, table: DoseTable) -> _Doses:
    """As NONMEM does, a fraction shortens an infusion of given rate, and slows any other."""
    cmt = table.target.astype(int)
    fraction, lag, *modelled = jax.vmap(
        lambda i, own: factors(rows, {**p, **own})[:, i], out_axes=1
    )(cmt, table.inputs)
    amount, is_valid = table.amount * fraction, (fraction >= 0) & (lag >= 0)
    duration = jnp.zeros_like(table.time)
    if table.rate is not None:
        rate, duration = table.rate, table.duration
        if modelled:
            is_valid &= ((rate != -1) | (modelled[0] > 0)) & ((rate != -2) | (modelled[1] >= 0))
            duration = jnp.where(rate == -2, modelled[1], duration)
            rate = jnp.where(rate == -1, modelled[0], rate)
        duration = jnp.where(rate > 0, amount / jnp.where(rate > 0, rate, 1), duration)
        if table.is_endless is not None:  # it fills each interval, and has no fraction and no lag
            is_endless = table.is_endless > 0
            amount = jnp.where(is_endless, rate * table.interval, amount)
            duration, lag = jnp.where(is_endless, table.interval, duration), lag * ~is_endless
    lag = jnp.zeros_like(table.time) if rows.lag is None else lag  # then chains share the stops
    # Padding and resets give nothing, whatever the model makes of their rows.
    is_dose = (table.amount != 0) | (table.is_endless is not None and table.is_endless > 0)
    amount = jnp.where(is_valid, amount, jnp.nan)
    amount, duration, lag = (jnp.where(is_dose, x, 0) for x in (amount, duration, lag))
    return _Doses(target[cmt], amount, duration, lag)


def _with_earlier_doses(doses: _Doses, table: DoseTable) -> tuple[_Doses, Deliveries]:
    """What is still to come of the doses before each steady state.

    A steady state with more such doses than the table has room for becomes NaN.
    """
    is_steady = table.interval > 0
    interval = jnp.where(is_steady, table.interval, 1)
    has_room = doses.lag + doses.duration < (table.earlier.shape[-1] + 1) * interval
    if table.is_endless is not None:  # it stops at its row
        is_steady &= table.is_endless == 0
    checked = doses._replace(amount=jnp.where(has_room | ~is_steady, doses.amount, jnp.nan))
    whole, rest = in_intervals(doses.lag, interval)
    ahead = whole[:, None] - table.earlier  # the intervals from the row to each one's start

    def each(x: Array) -> Array:
        return jnp.broadcast_to(x[:, None], table.earlier.shape).ravel()

    ahead, (target, amount, duration, _) = ahead.ravel(), map(each, doses)
    lag = ahead * each(interval) + each(rest)
    left = jnp.where(ahead >= 0, duration, jnp.maximum(duration + lag, 0)) * each(is_steady)
    share = jnp.where(duration > 0, left / jnp.where(duration > 0, duration, 1), ahead >= 0)
    pending = _Doses(target, amount * share * each(is_steady), left, jnp.where(ahead >= 0, lag, 0))
    time, rank, until = map(each, (table.time, table.rank + 0.25, table.until))
    return checked, _delivered(pending, time, rank, until, False)


def _delivered(
    doses: _Doses, time: Array, rank: Array, until: Array, is_implied: Any
) -> Deliveries:
    """Place each dose among the rows at its time, and let the restart at `until` end it.

    A dose comes at its own row's rank. After a lag it comes before all rows at its new time, and
    an additional dose without a lag comes after them.
    """
    start, is_lagged = time + doses.lag, doses.lag > 0
    key = jnp.maximum(nudged(start, -1), time)
    rank = jnp.where(key > time, -1, rank)
    is_last = is_implied & ~is_lagged
    key, rank = jnp.where(is_last, nudged(start, 1), key), jnp.where(is_last, LAST, rank)
    amount = jnp.where((is_lagged | is_implied) & (key >= until), 0, doses.amount)
    return _cut(Deliveries(start, key, rank, doses.target, amount, doses.duration), until)


def _ended_by(switches: Switches, doses: Deliveries) -> Deliveries:
    """An infusion stops where its compartment is turned off."""
    key, rank = doses.key[:, None], doses.rank[:, None]
    is_later = (switches.time > key) | ((switches.time == key) & (switches.rank > rank))
    ends = is_later & (switches.is_on == 0) & (switches.target == doses.target[:, None])
    return _cut(doses, jnp.where(ends, switches.time, jnp.inf).min(1))


def _cut(doses: Deliveries, until: Array) -> Deliveries:
    """Infusions that stop at `until`, and keep their rates."""
    duration = jnp.clip(until - doses.time, 0, doses.duration)
    is_cut = duration < doses.duration
    share = jnp.where(is_cut, duration / jnp.where(is_cut, doses.duration, 1), 1)
    return doses._replace(amount=share * doses.amount, duration=duration)
