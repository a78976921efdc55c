"""The stops of a solve: observation times and events, merged, with what happens at each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._ode import hybrid
from jmmc._ode.events import LAST, Deliveries, Events, Knots, nudged
from jmmc._ode.interval import Interval, Stop, cleared
from jmmc._ode.stepping import Control, Method, Progress
from jmmc._ode.system import Parts, System


def schedule(times: Array, events: Events) -> tuple[Stop, dict[Any, Array]]:
    """Stops for sorted `times`, and which of them each kind of moment is.

    The kinds are "rows" and each window's length. There are none if the stops are just the times.
    """
    # Repeated times see the same count, so only the last of them resets it.
    closes = jnp.append(times[1:] > times[:-1], True)
    moments = _moments(times, events)
    if len(moments) == 1:
        starts = jnp.append(0, times[:-1])
        stop = Stop(starts, times - starts, {}, {}, dict.fromkeys(events.resets, closes), {})
        return stop._replace(is_smooth=jnp.ones(len(times), bool)), {}
    time, key, rank = (
        jnp.concatenate([jnp.broadcast_to(kind[i], kind[0].shape) for kind in moments.values()])
        for i in range(3)
    )
    order = jnp.lexsort((rank, key))
    sizes = [len(kind[0]) for kind in moments.values()]
    places = dict(zip(moments, jnp.split(jnp.argsort(order), np.cumsum(sizes)[:-1]), strict=True))

    def placed(kind: Any, values: Any) -> Array:
        """`values` at the stops of one kind, and 0 at the others."""
        parts = [
            jnp.full((n, *jnp.shape(values)[1:]), values if name == kind else 0, times.dtype)
            for name, n in zip(moments, sizes, strict=True)
        ]
        return jnp.concatenate(parts)[order]

    ends = jnp.clip(time, 0, times[-1] if events.is_steady is None else None)[order]
    starts = jnp.append(0, ends[:-1])
    stop = Stop(
        start=starts,
        span=jnp.where(ends < starts, 0, ends - starts),
        rates=_rates(events, placed),
        jumps=_jumps(events, placed),
        resets=dict.fromkeys(events.resets, placed("rows", closes) > 0),
        inputs={
            i: _input(knots, _before(placed(("knots", i), 1)), starts) for i, knots in events.inputs
        },
    )
    seen = ["rows", *{length for _, length in events.windows}]
    stop = stop._replace(is_smooth=sum(placed(kind, 1) for kind in seen) > 0)
    if len(events.actions):
        stop = stop._replace(action=placed("actions", 1 + np.arange(len(events.actions))))
    if events.restarts:
        each = jax.tree.map(lambda x: placed("restarts", x), events.restarts)
        stop = stop._replace(restart=(placed("restarts", events.restarts.interval >= 0) > 0, each))
    if events.switches:
        stop = stop._replace(off=_off(events, placed))
    return stop, places


def _moments(times: Array, events: Events) -> dict[Any, tuple[Array, Array, Any]]:
    """Of each kind: the times, and the keys and ranks by which they are sorted."""

    def early(time: Any) -> tuple[Array, Array, Any]:
        time = jnp.asarray(time, times.dtype)
        return time, nudged(time, -1), -1.0

    moments: dict[Any, Any] = {}
    if len(events.breakpoints):
        moments["breakpoints"] = early(events.breakpoints)
    if len(events.actions):
        moments["actions"] = early(events.actions)
    moments |= {("knots", i): early(knots.time) for i, knots in events.inputs}
    moments |= {length: (times - length, times - length, LAST) for _, length in events.windows}
    if doses := events.deliveries:
        moments["doses"] = doses.time, doses.key, doses.rank
    if doses and events.has_infusions:
        moments["ends"] = doses.time + doses.duration, doses.key + doses.duration, LAST
    if events.restarts:
        moments["restarts"] = events.restarts.time, events.restarts.time, events.restarts.rank
    if events.switches:
        moments["switches"] = events.switches.time, events.switches.time, events.switches.rank
    return moments | {"rows": (times, times, events.rank)}


def _before(values: Array) -> Array:
    """At each stop, the sum over the earlier ones."""
    return jnp.append(0, jnp.cumsum(values)[:-1])


def _jumps(events: Events, placed: Any) -> dict[int, Array]:
    if not (doses := events.deliveries):
        return {}
    jump = jnp.where(doses.duration == 0, doses.amount, 0)
    jump = jnp.where((doses.time >= 0) & (doses.duration >= 0), jump, jnp.nan)
    return {
        state: placed("doses", jnp.where(doses.target == i, jump, 0))
        for i, state in enumerate(events.targets)
    }


def _rates(events: Events, placed: Any) -> dict[int, Array]:
    def running(doses: Deliveries, mine: Array) -> Array:
        rate = jnp.where(mine, doses.amount / jnp.where(mine, doses.duration, 1), 0)
        total, count = (_before(placed("doses", x) - placed("ends", x)) for x in (rate, mine))
        return jnp.where(count > 0, total, 0)  # no rounding error outlasts the infusions

    if not (doses := events.deliveries) or not events.has_infusions:
        return {}
    lasting = doses.duration > 0
    return {s: running(doses, lasting & (doses.target == i)) for i, s in enumerate(events.targets)}


def _off(events: Events, placed: Any) -> dict[int, tuple[Array, Array]]:
    """For each target, whether it is off on the way to each stop, and after it."""
    switches, doses, restarts = events.switches, events.deliveries, events.restarts
    assert switches

    def latest(happens: Array) -> Array:
        return jax.lax.cummax(happens * jnp.arange(1, len(happens) + 1))

    found = {}
    for i, state in enumerate(events.targets):
        off, on = (
            placed("switches", (switches.target == i) & (switches.is_on == x)) for x in (0, 1)
        )
        if doses:
            on += placed("doses", (doses.target == i) & (doses.amount != 0))
        if restarts:
            is_dosed = (restarts.target == i) & (restarts.interval > 0)
            on += placed("restarts", (restarts.is_reset > 0) | is_dosed)
        is_off = latest(off) > latest(on)
        found[state] = jnp.append(False, is_off[:-1]), is_off
    return found


def _input(knots: Knots, passed: Array, starts: Array) -> tuple[Array, Array]:
    time, value, slope = (x[jnp.maximum(passed - 1, 0).astype(int)] for x in knots)
    slope = jnp.where(passed > 0, slope, 0)
    return value + slope * (starts - time), slope


def cross(
    method: Method,
    system: System,
    args: Parts,
    origin: Array,
    events: Events,
    control: Control,
    progress: Progress,
    stop: Stop,
) -> Progress:
    """Solve up to one stop and deliver its boluses."""
    has_breakpoints = len(events.breakpoints) > 0
    interval = Interval(system, args, origin, stop, has_breakpoints, events.delays, events.window)
    progress = hybrid.advance(method, interval, progress, stop.span, control)
    y = progress.y
    for state, jump in stop.jumps.items():
        y = system.change(y, state, jump.__add__)
    return progress._replace(y=emptied(system, y, stop))


def emptied(system: System, y: Parts, stop: Stop) -> Parts:
    return cleared(system, y, {state: after for state, (_, after) in (stop.off or {}).items()})


def reset(system: System, y: Parts, stop: Stop) -> Parts:
    return cleared(system, y, stop.resets)
