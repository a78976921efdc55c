"""Doses, written in the model or read from a table, as the solver's events."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._errors import InputError, listed
from jmmc._model.rows import Design, DoseTable
from jmmc._model.states import flat_indices
from jmmc._model.user import call
from jmmc._ode.events import LAST, Deliveries, Events, Restarts, nudged


@dataclass(frozen=True)
class Dose:
    """Add `amount` to `state`, a key or an index of y, evenly over `duration` from `time`.

    A duration of 0 is a bolus, which an observation at the same time sees. A tuple such as
    ("gut", 0) reaches into a nested state.
    """

    time: Any
    state: Any
    amount: Any
    duration: Any = 0


@dataclass(frozen=True, eq=False)
class DoseRows:
    """Doses are rows of the table, in NONMEM's columns.

    Those are AMT, and where present EVID, MDV, CMT, RATE, DUR, II, ADDL and SS. `state` is a key
    or an index of y, or a dict from CMT to those. `fraction` multiplies each amount, and `lag`
    delays each dose. Each is a number or a function of p, and may give a dict by CMT.
    """

    state: Any
    fraction: Any = None
    lag: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.state, Mapping) and not self.state:
            raise InputError("DoseRows has no state. Name one, or give a dict from CMT to states.")


def compartments(rows: DoseRows) -> tuple[Any, ...]:
    """The labels in CMT; none if all doses go to one state."""
    return tuple(rows.state) if isinstance(rows.state, Mapping) else ()


def dose_list(doses: Any, p: Mapping[str, Any]) -> list[Dose]:
    """Those that the model itself gives."""
    if isinstance(doses, DoseRows):
        return []
    doses = call("doses", doses, p) if callable(doses) else doses
    doses = [doses] if isinstance(doses, Dose) else doses
    if not isinstance(doses, list | tuple) or not all(isinstance(d, Dose) for d in doses):
        raise InputError(
            f"doses is {doses!r}; give a list of jmmc.Dose(time, state, amount), or one DoseRows."
        )
    for dose in doses:
        for field in ("time", "amount", "duration"):
            _check_dose(field, getattr(dose, field))
    return list(doses)


def dose_events(doses: Any, y: Any, p: Mapping[str, Any], origin: Any, design: Design) -> Events:
    if isinstance(doses, DoseRows):
        return _from_table(doses, y, p, design)
    if not (given := dose_list(doses, p)):
        return Events()
    targets, target = _targets(y, [dose.state for dose in given])
    time, amount, duration = (
        jnp.array(column, float)
        for column in zip(*((d.time - origin, d.amount, d.duration) for d in given), strict=True)
    )
    # An observation sees a bolus at its own time, even if rounding put it a hair earlier.
    deliveries = Deliveries(time, nudged(time, -1), -jnp.ones_like(time), target, amount, duration)
    lasts = any(isinstance(d.duration, jax.core.Tracer) or d.duration for d in given)
    return Events(deliveries, targets=targets, has_infusions=lasts)


def factors(rows: DoseRows, p: Mapping[str, Any]) -> Array:
    """The fraction and the lag, each for every compartment."""
    labels, found = compartments(rows) or (None,), []
    for role, given, usual in (("fraction", rows.fraction, 1.0), ("lag", rows.lag, 0.0)):
        given = call(role, given, p) if callable(given) else given
        each = given if isinstance(given, Mapping) else dict.fromkeys(labels, given)
        for label in each.keys() - set(labels):
            raise InputError(f"{role} names {label!r}; use a CMT of {listed(compartments(rows))}.")
        found.append([usual if each.get(label) is None else each[label] for label in labels])
        for value in found[-1]:
            _check_dose(role, value)
    return jnp.array(found, float)


def _targets(y: Any, names: list[Any]) -> tuple[tuple[int, ...], Array]:
    """The flat indices of the states that get doses, and which of them each name is."""
    states = [flat_indices("A dose", y, name) for name in names]
    for name, held in zip(names, states, strict=True):
        if len(held) != 1:
            raise InputError(
                f"A dose names {name!r}, which holds {len(held)} states. "
                f"Pick one, as in ({name!r}, 0)."
            )
    targets, target = np.unique(np.ravel(states), return_inverse=True)
    return tuple(targets.tolist()), jnp.asarray(target)


def _from_table(rows: DoseRows, y: Any, p: Mapping[str, Any], design: Design) -> Events:
    targets, target = _targets(y, list(rows.state.values()) if compartments(rows) else [rows.state])

    def applied(table: DoseTable) -> Restarts:
        """As NONMEM does, a fraction shortens an infusion of given rate, and slows any other."""
        cmt = table.target.astype(int)
        fraction, lag = jax.vmap(lambda i, own: factors(rows, {**p, **own})[:, i], out_axes=1)(
            cmt, table.inputs
        )
        amount = jnp.where((fraction >= 0) & (lag >= 0), table.amount * fraction, jnp.nan)
        duration = jnp.zeros_like(table.time)
        if table.rate is not None:
            has_rate = table.rate > 0
            duration = jnp.where(
                has_rate, amount / jnp.where(has_rate, table.rate, 1), table.duration
            )
        lag = jnp.zeros_like(table.time) if rows.lag is None else lag  # then chains share the stops
        return Restarts(table.time, table.rank, target[cmt], amount, duration, lag, table.interval)

    events = Events(targets=targets)
    if design.restarts:
        is_repeated = design.restarts.is_repeated is not None
        events = events._replace(restarts=applied(design.restarts), has_steady_doses=is_repeated)
    if not design.doses:
        return events
    parts = [_delivered(applied(design.doses), design.doses.until, design.doses.is_implied > 0)]
    if (again := events.restarts) and design.restarts and design.doses.rate is not None:
        # The last of a steady state's doses may still be running.
        over = again.lag + again.duration - again.interval
        left = jnp.where((again.interval > 0) & (over > 0), over, 0)
        amount = again.amount * left / jnp.where(left > 0, again.duration, 1)
        rest = again._replace(rank=again.rank + 0.25, amount=amount, duration=left, lag=0 * left)
        parts.append(_delivered(rest, design.restarts.until, False))
    deliveries = Deliveries(*map(jnp.concatenate, zip(*parts, strict=True)))
    return events._replace(deliveries=deliveries, has_infusions=design.doses.rate is not None)


def _delivered(doses: Restarts, until: Array, is_implied: Any) -> Deliveries:
    """A dose that is no row of its own follows the rows at its time. A restart ends it."""
    start, is_late = doses.time + doses.lag, is_implied | (doses.lag > 0)
    duration = jnp.clip(until - start, 0, doses.duration)
    is_cut = duration < doses.duration
    share = jnp.where(is_cut, duration / jnp.where(is_cut, doses.duration, 1), 1)
    amount = jnp.where(is_late & (start >= until), 0, share * doses.amount)
    key, rank = jnp.where(is_late, nudged(start, 1), start), jnp.where(is_late, LAST, doses.rank)
    return Deliveries(start, key, rank, doses.target, amount, duration)


def _check_dose(field: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        fine = value.shape == ()
    else:
        fine = isinstance(value, numbers.Real | np.ndarray | Array) and not getattr(
            value, "shape", ()
        )
        fine = (
            fine and bool(np.isfinite(value)) and (field in ("time", "amount") or float(value) >= 0)
        )
    if not fine:
        kind = "a finite number" if field in ("time", "amount") else "a number that is not negative"
        raise InputError(f"A dose's {field} is {value!r}; use {kind}, and one Dose for each dose.")
