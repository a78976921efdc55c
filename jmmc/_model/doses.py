"""How a model says what its doses are: a list of them, or the rows of its table."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._errors import InputError, listed
from jmmc._model.states import flat_indices
from jmmc._model.user import call
from jmmc._ode.events import Deliveries, Events, nudged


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
    delays each dose. `rate` and `duration` are those of an infusion whose RATE is −1 and −2.
    Each of the four is a number or a function of p, and may give a dict by CMT. In p, the inputs
    are those of the dose's own row.
    """

    state: Any
    fraction: Any = None
    lag: Any = None
    rate: Any = None
    duration: Any = None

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


def listed_events(doses: Any, y: Any, p: Mapping[str, Any], origin: Any) -> Events:
    """Of the doses that the model itself gives."""
    if not (given := dose_list(doses, p)):
        return Events()
    targets, target = targets_of(y, [dose.state for dose in given])
    time, amount, duration = (
        jnp.array(column, float)
        for column in zip(*((d.time - origin, d.amount, d.duration) for d in given), strict=True)
    )
    # An observation sees a bolus at its own time, even if rounding put it a hair earlier.
    deliveries = Deliveries(time, nudged(time, -1), -jnp.ones_like(time), target, amount, duration)
    lasts = any(isinstance(d.duration, jax.core.Tracer) or d.duration for d in given)
    return Events(deliveries, targets=targets, has_infusions=lasts)


def factors(rows: DoseRows, p: Mapping[str, Any]) -> Array:
    """A row for each of the fraction and the lag, and a column for each compartment.

    If the model has rates or durations, two more rows hold those, with 0 where it has none.
    """
    labels, found = compartments(rows) or (None,), []
    has_infusions = rows.rate is not None or rows.duration is not None
    for role in ("fraction", "lag", "rate", "duration")[: 4 if has_infusions else 2]:
        each = _by_compartment(rows, role, p)
        found.append([each.get(label, float(role == "fraction")) for label in labels])
        for value in found[-1]:
            _check_dose(role, value)
    return jnp.array(found, float)


def modelled(rows: DoseRows, p: Mapping[str, Any]) -> dict[str, list[int]]:
    """The compartments for which the model has a rate, and a duration. `p` may hold only shapes."""
    labels, found = compartments(rows) or (None,), {}

    def look(p: Mapping[str, Any]) -> None:
        for role in ("rate", "duration"):
            given = _by_compartment(rows, role, p)
            found[role] = [i for i, label in enumerate(labels) if label in given]

    jax.eval_shape(look, p)
    return found


def _by_compartment(rows: DoseRows, role: str, p: Mapping[str, Any]) -> dict[Any, Any]:
    labels, given = compartments(rows) or (None,), getattr(rows, role)
    given = call(role, given, p) if callable(given) else given
    each = given if isinstance(given, Mapping) else dict.fromkeys(labels, given)
    for label in each.keys() - set(labels):
        raise InputError(f"{role} names {label!r}; use a CMT of {listed(compartments(rows))}.")
    return {label: value for label, value in each.items() if value is not None}


def targets_of(y: Any, names: list[Any]) -> tuple[tuple[int, ...], Array]:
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
