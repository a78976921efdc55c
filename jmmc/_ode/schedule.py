"""The stops of a solve: observation times and events, merged, with what happens at each."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmmc._ode.solvers import Field
from jmmc._ode.stepping import Control, Method, Progress, advance
from jmmc._ode.system import Parts, System


class Delivery(NamedTuple):
    """An amount added to the state with flat index `state`. Its time counts from the origin."""

    time: Any
    state: int
    amount: Any
    duration: Any


class Events(NamedTuple):
    deliveries: tuple[Delivery, ...] = ()
    breakpoints: Any = ()  # a sequence or an array
    resets: tuple[int, ...] = ()

    def with_switches(self, switches: Any, origin: Any) -> "Events":
        if not len(switches):
            return self
        return self._replace(breakpoints=jnp.append(jnp.array(self.breakpoints), switches - origin))


class Stop(NamedTuple):
    """An interval, and what happens at its end. In a schedule each leaf has a leading axis."""

    start: Array
    span: Array
    rates: dict[int, Array]
    jumps: dict[int, Array]
    resets: dict[int, Array]


def schedule(times: Array, events: Events) -> tuple[Stop, Array | None]:
    """Stops for sorted `times`, and which stop each time is (None where they are the same)."""
    # Repeated times see the same count, so only the last of them resets it.
    closes = jnp.append(times[1:] > times[:-1], True)
    if not events.deliveries and not len(events.breakpoints):
        starts = jnp.append(0, times[:-1])
        return Stop(starts, times - starts, {}, {}, dict.fromkeys(events.resets, closes)), None

    time, amount, duration = (
        jnp.array([getattr(d, field) for d in events.deliveries], times.dtype)
        for field in ("time", "amount", "duration")
    )
    moments = jnp.concatenate([time, time + duration, jnp.array(events.breakpoints, times.dtype)])
    # An observation sees a bolus at its own time, even if rounding put it a hair earlier.
    early = moments - 4 * jnp.finfo(times.dtype).eps * jnp.abs(moments)
    order = jnp.argsort(jnp.concatenate([early, times]), stable=True)
    ends = jnp.concatenate([jnp.clip(moments, 0, times[-1]), times])[order]
    starts = jnp.append(0, ends[:-1])
    place = jnp.argsort(order)
    stops, n = jnp.arange(len(order))[:, None], len(time)
    running = (stops > place[:n]) & (stops <= place[n : 2 * n]) & (duration > 0)
    rate = jnp.where(running, amount / jnp.where(duration > 0, duration, 1), 0)
    jump = jnp.where((stops == place[:n]) & (duration == 0), amount, 0)
    jump = jnp.where((time >= 0) & (duration >= 0), jump, jnp.nan)
    rates, jumps = {}, {}
    for state in {d.state for d in events.deliveries}:
        mine = jnp.array([d.state == state for d in events.deliveries])
        rates[state], jumps[state] = (jnp.where(mine, x, 0).sum(1) for x in (rate, jump))
    closes = jnp.concatenate([jnp.zeros(len(moments), bool), closes])[order]
    spans = jnp.where(ends >= starts, ends - starts, 0)
    stop = Stop(starts, spans, rates, jumps, dict.fromkeys(events.resets, closes))
    return stop, place[len(moments) :]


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
    field = _field(system, args, origin, len(events.breakpoints) > 0, stop)
    progress = advance(method, system, field, progress, stop.span, control)
    y = progress.y
    for state, jump in stop.jumps.items():
        y = system.change(y, state, jump.__add__)
    return progress._replace(y=y)


def reset(system: System, y: Parts, stop: Stop) -> Parts:
    for state, closes in stop.resets.items():
        y = system.change(y, state, lambda x, closes=closes: jnp.where(closes, 0, x))  # type: ignore[misc]
    return y


def _field(system: System, args: Parts, origin: Array, has_breakpoints: bool, stop: Stop) -> Field:
    first = origin + stop.start
    last = first + stop.span
    margin = 4 * jnp.finfo(first.dtype).eps * (jnp.abs(origin) + stop.start + stop.span)

    def field(elapsed: Array, y: Parts) -> Parts:
        t = first + elapsed
        if has_breakpoints:  # a stage at either end must see this interval's side of the jump
            t = jnp.clip(t, first + margin, last - margin)
        slope = system.field(t, y, args)
        for state, rate in stop.rates.items():
            slope = system.change(slope, state, rate.__add__)
        return slope

    return field
