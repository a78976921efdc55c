"""Events on the state, and delays, as a model gives them."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._errors import InputError, listed, positive_number, suggestion
from jmmc._model.states import shaped_like
from jmmc._model.user import call


@dataclass(frozen=True)
class Event:
    """When `when(t, y, p)` rises through 0, the state becomes `then(t, y, p)`.

    It happens at every such rise, also where a dose or another event lifts `when` past 0.
    Events of one moment act in their order.
    """

    when: Any
    then: Any

    def __post_init__(self) -> None:
        for role in ("when", "then"):
            if not callable(given := getattr(self, role)):
                raise InputError(
                    f"An Event's {role} is {given!r}; give a function {role}(t, y, p)."
                )


class Triggers(NamedTuple):
    """All of a model's events, as the solver takes them."""

    gaps: Callable[..., Sequence[Array]]  # of (t, y, p): one for each event
    fire: Callable[..., Any]  # of (a truth value for each event, t, y, p): the new state
    sides: Any = None  # before the start: −1 for an event that happens then, if its gap is above 0


class Lagged(NamedTuple):
    """States with their pasts, by the delays' names, as a solve hands them to `observe`."""

    now: Any
    past: dict[str, Any]


def present(states: Any) -> Any:
    return states.now if isinstance(states, Lagged) else states


def triggers_of(events: Any) -> Triggers | None:
    events = [events] if isinstance(events, Event) else () if events is None else events
    if not isinstance(events, list | tuple) or not all(isinstance(x, Event) for x in events):
        raise InputError(f"events is {events!r}; give a list of jmmc.Event(when, then).")
    events = tuple(events)

    def gaps(t: Array, y: Any, p: Mapping[str, Any]) -> list[Array]:
        return [_gap(f"events[{i}].when", x.when, t, y, p) for i, x in enumerate(events)]

    def fire(which: Sequence[Array], t: Array, y: Any, p: Mapping[str, Any]) -> Any:
        for i, (event, happens) in enumerate(zip(events, which, strict=True)):
            role = f"events[{i}].then"
            new = shaped_like(role, call(role, event.then, t, y, p), y, "the whole new state")
            y = jax.tree.map(lambda a, b, happens=happens: jnp.where(happens, a, b), new, y)
        return y

    return Triggers(gaps, fire) if events else None


def _gap(role: str, when: Callable[..., Any], *args: Any) -> Array:
    found = call(role, when, *args)
    is_number = isinstance(found, int | float | np.generic | np.ndarray | Array)
    if not is_number or jnp.size(found) != 1 or jnp.result_type(found).kind not in "fi":
        kind = (
            f"{found.dtype} of the shape {found.shape}" if isinstance(found, Array) else repr(found)
        )
        raise InputError(
            f"{role} returned {kind}; return one number that rises through 0 at the event, as in "
            "y - threshold, and no comparison."
        )
    return jnp.asarray(found, float).reshape(())


def checked_delays(delays: Any, history: Any, names: Sequence[str]) -> dict[str, Any]:
    """Each as a function of p. `names` are those of the priors and the inputs."""
    if delays is not None and not isinstance(delays, Mapping):
        raise InputError(f'delays is {delays!r}; give a dict, as in {{"past": "tau"}}.')
    if history is not None and not delays:
        raise InputError("history is given, and delays is not. Add delays=, or leave history out.")
    for name, length in (delays or {}).items():
        if not isinstance(name, str) or name in names:
            raise InputError(
                f"delays has the key {name!r}. That is the past state's name in p, so use a text "
                "that no parameter or input has."
            )
        if isinstance(length, str) and length not in names:
            raise InputError(
                f"delays[{name!r}] is {length!r}, which has no prior; there are {listed(names)}."
                f"{suggestion(length, names)} Add it to priors."
            )
        if not (isinstance(length, str) or callable(length)):
            positive_number(f"delays[{name!r}]", length)
    return {name: _as_function(length) for name, length in (delays or {}).items()}


def _as_function(length: Any) -> Callable[..., Any]:
    if isinstance(length, str):
        return operator.itemgetter(length)
    return length if callable(length) else lambda p: length


def delay_lengths(delays: Mapping[str, Any], p: Mapping[str, Any]) -> dict[str, Array]:
    found = {}
    for name, given in sorted(delays.items()):
        length = call(f"delays[{name!r}]", given, p)
        if jnp.shape(length) != ():
            raise InputError(
                f"delays[{name!r}] has the shape {jnp.shape(length)}; give one number, and a "
                "further key for each further delay."
            )
        found[name] = jnp.asarray(length, float)
    return found
