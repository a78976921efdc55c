"""A whole solve: one scan over the stops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._ode import hybrid, steady, tolerance
from jmmc._ode.events import Events
from jmmc._ode.interval import Interval, Stop
from jmmc._ode.restarts import restarted
from jmmc._ode.schedule import cross, reset, schedule
from jmmc._ode.stepping import Control, Method, Progress, begin
from jmmc._ode.system import System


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
) -> tuple[Solution, dict[str, Any], Any]:
    """`times` are sorted and count from `origin`, so a large origin costs them no precision.

    The past states at those times come too, by the delays' names, and any window's metrics.
    `act(number, t, y)` gives the state after one of the events' actions, and `y` for number 0.
    """
    events = events.with_breakpoints(control.switches, origin)
    stops, places = schedule(times, events)
    args, windowed = system.arguments(params), [state for state, _ in events.windows]
    first = steady.zeroed(system, system.pack(y0), windowed)

    def smoothly(progress: Progress, part: Stop) -> Progress:
        interval = Interval(system, args, origin, part)
        end = hybrid.advance(method, interval, progress, part.span, control)
        return hybrid.after(part._replace(is_smooth=False), end)

    def to_next_stop(progress: Progress, stop: Stop) -> tuple[Progress, Any]:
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
        past = progress.memory.past if events.delays else ()
        return hybrid.after(stop, progress._replace(y=y)), (progress.y, past)

    start = begin(first, times[-1], control.first_step)
    start = hybrid.remembering(system, start, events.sides, events.delays)
    end, (at_stops, pasts) = lax.scan(to_next_stop, start, stops)
    pasts = jax.tree.map(lambda x: x[places["rows"]], pasts) if places else pasts
    parts = tuple(part[places["rows"]] for part in at_stops) if places else at_stops
    for state, length in events.windows:
        gains = _sums(system.entry(at_stops, state), places[length], places["rows"])
        parts = system.change(parts, state, lambda _, gains=gains: gains)  # type: ignore[misc]
    if events.is_steady is not None:
        last = {i: (knots.value[-1], 0.0) for i, knots in events.inputs}
        rest = Stop(stops.start[-1] + stops.span[-1], jnp.zeros_like(origin), {}, {}, {}, last)  # type: ignore[arg-type]
        off = {state: (after[-1], after[-1]) for state, (_, after) in (stops.off or {}).items()}
        field = Interval(system, args, origin, rest._replace(off=off))
        forced = jnp.where(
            control.fewest_steps > 0, jnp.where(end.duration > 0, end.duration, 1), 0
        )
        is_wanted = events.is_steady.any()
        sides = end.memory and end.memory.sides
        limit = steady.equilibrium(field, end.y, control.rtol, is_wanted, forced, sides)[0]
        parts = tuple(
            jnp.where(events.is_steady.reshape(-1, *[1] * y.ndim) > 0, y, part)
            for y, part in zip(limit, parts, strict=True)
        )
    states = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, jnp.nan), system.unpack(parts))
    found = Solution(states, end.steps, tolerance.largest(end.peak))
    pasts = dict(zip(system.pasts, map(system.unpack, pasts), strict=True))
    return found, pasts, end.memory and end.memory.metrics


def _sums(gains: Array, after: Array, until: Array) -> Array:
    """Of the gains at the stops beyond `after`, up to `until`.

    They are summed from whichever end has less, so that a dying epidemic is not lost in rounding.
    """
    early, late = jnp.cumsum(gains), jnp.append(lax.cumsum(gains, reverse=True)[1:], 0)
    is_late = abs(late[after]) < abs(early[until])
    return jnp.where(is_late, late[after] - late[until], early[until] - early[after])
