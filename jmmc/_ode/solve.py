"""A whole solve: one scan over the stops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._ode import steady, tolerance
from jmmc._ode.events import Events
from jmmc._ode.restarts import restarted
from jmmc._ode.schedule import Stop, cross, field_of, reset, schedule
from jmmc._ode.stepping import Control, Method, Progress, advance, begin
from jmmc._ode.system import Parts, System


class Solution(NamedTuple):
    states: Any  # the state's pytree with a leading axis of time; NaN from a failure on
    steps: Array
    peak: Array  # the largest size of any state, as error control saw it before any failure


def solve(
    method: Method,
    system: System,
    y0: Any,
    params: Any,
    times: Array,
    origin: Array,
    events: Events,
    control: Control,
    act: Any = None,
) -> Solution:
    """`times` are sorted and count from `origin`, so a large origin costs them no precision.

    `act(number, t, y)` gives the state after one of the events' actions, and `y` for number 0.
    """
    events = events.with_breakpoints(control.switches, origin)
    stops, places = schedule(times, events)
    args, windowed = system.arguments(params), [state for state, _ in events.windows]
    first = steady.zeroed(system, system.pack(y0), windowed)

    def smoothly(progress: Progress, part: Stop) -> Progress:
        field = field_of(system, args, origin, False, part)
        return advance(method, system, field, progress, part.span, control)

    def to_next_stop(progress: Progress, stop: Stop) -> tuple[Progress, Parts]:
        if events.is_steady is not None:  # then stops may lie far beyond the last finite row
            reached = lax.stop_gradient(stop.start + stop.span)
            progress = progress._replace(duration=jnp.maximum(progress.duration, reached))
        progress = cross(method, system, args, origin, events, control, progress, stop)
        if stop.action is not None:
            after = act(stop.action, origin + stop.start + stop.span, system.unpack(progress.y))
            progress = progress._replace(y=system.pack(after))
        if stop.restart:
            progress = restarted(system, events, smoothly, first, control.rtol, progress, stop)
        y = steady.zeroed(system, reset(system, progress.y, stop), windowed)
        return progress._replace(y=y), progress.y

    end, at_stops = lax.scan(to_next_stop, begin(first, times[-1], control.first_step), stops)
    parts = tuple(part[places["rows"]] for part in at_stops) if places else at_stops
    for state, length in events.windows:
        gains = _sums(system.entry(at_stops, state), places[length], places["rows"])
        parts = system.change(parts, state, lambda _, gains=gains: gains)  # type: ignore[misc]
    if events.is_steady is not None:
        last = {i: (knots.value[-1], 0.0) for i, knots in events.inputs}
        rest = Stop(stops.start[-1] + stops.span[-1], jnp.zeros_like(origin), {}, {}, {}, last)  # type: ignore[arg-type]
        off = {state: (after[-1], after[-1]) for state, (_, after) in (stops.off or {}).items()}
        field = field_of(system, args, origin, False, rest._replace(off=off))
        forced = jnp.where(
            control.fewest_steps > 0, jnp.where(end.duration > 0, end.duration, 1), 0
        )
        is_wanted = events.is_steady.any()
        limit = steady.equilibrium(system, field, end.y, control.rtol, (), is_wanted, forced)
        parts = tuple(
            jnp.where(events.is_steady.reshape(-1, *[1] * y.ndim) > 0, y, part)
            for y, part in zip(limit, parts, strict=True)
        )
    states = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, jnp.nan), system.unpack(parts))
    return Solution(states, end.steps, tolerance.largest(end.peak))


def _sums(gains: Array, after: Array, until: Array) -> Array:
    """Of the gains at the stops beyond `after`, up to `until`.

    They are summed from whichever end has less, so that a dying epidemic is not lost in rounding.
    """
    early, late = jnp.cumsum(gains), jnp.append(lax.cumsum(gains, reverse=True)[1:], 0)
    is_late = abs(late[after]) < abs(early[until])
    return jnp.where(is_late, late[after] - late[until], early[until] - early[after])
