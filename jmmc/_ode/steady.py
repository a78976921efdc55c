"""Steady states: of the equations alone, and under a dose that is repeated for ever.

One that is not reached gives NaN, as a failed solve does.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._ode import hybrid, tolerance
from jmmc._ode.events import Restarts
from jmmc._ode.interval import Interval
from jmmc._ode.stepping import Control, Method, Progress, begin
from jmmc._ode.system import Parts, System

_STILL = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-4}  # a relative change
_FAINT = 1e-6  # of its peak, below which a state's change counts against that
_FIRST_SPAN, _ROUNDS = 1e-6, 30  # each lasts ten times as long, so no unit of time is assumed
_CALM_ROUNDS = 2  # in a row, as a slow process may hide behind a fast one
_MOST_STEPS = 10_000.0  # at a tight tolerance
_ROUGHEST = 1e-3
_WATCHED, _WATCHFUL_STEPS = 100.0, 128.0  # times the scale of a forcing, and the steps of a round
_MOST_CYCLES = 5000
_FILLING = 10  # times the tolerance: the change in a cycle by which a sink shows that it fills
_NEVER = 1e30  # a time after every switch


def equilibrium(
    field: Interval,
    y: Parts,
    rtol: Any,
    is_wanted: Any = True,
    forced: Any = 0.0,
    sides: Any = None,
) -> tuple[Parts, Any]:
    """Where y′ = `field` leads from `y`, by the implicit solver, and the events' sides there.

    If `field` may hold a pulse, `forced` is the scale of its times. The solve then goes far beyond
    that, and in short steps, before it believes that the state is at rest.
    """
    still = _STILL[y[0].dtype]
    # The way there need not be exact for its end to be.
    rtol = jnp.where(rtol > 0, jnp.clip(rtol, still, _ROUGHEST), _ROUGHEST / 10)
    most = _MOST_STEPS * jnp.minimum(1, 100 * still / rtol) ** 0.3
    control = Control(rtol=rtol, max_steps=most)

    def is_balanced(t: Array, y: Parts, scale: Parts) -> Array:
        """Whether each slope is tiny beside what a change of the states would make of it."""
        sizes = np.cumsum([x.size for x in y])
        signs = np.split(np.cos(2.4 * np.arange(sizes[-1])).astype(t.dtype), sizes[:-1])
        near = tuple(
            x + 1e-3 * s * w.reshape(x.shape) for x, s, w in zip(y, scale, signs, strict=True)
        )
        pairs = zip(field(t, y), field(t, near), strict=True)
        return _all(abs(a) <= 1e3 * still * abs(b - a) for a, b in pairs)

    def unfinished(carry: Any) -> Array:
        progress, elapsed, calm = carry
        is_alive = _all(map(jnp.isfinite, progress.y)) & (elapsed < _FIRST_SPAN * 10.0**_ROUNDS)
        return is_wanted & is_alive & (calm < _CALM_ROUNDS)

    def longer(carry: Any) -> Any:
        old, elapsed, calm = carry
        span = jnp.maximum(9 * elapsed, _FIRST_SPAN)
        is_watched = elapsed < _WATCHED * forced
        old = old._replace(duration=jnp.maximum(span, forced))
        watchful = control._replace(fewest_steps=jnp.where(is_watched, _WATCHFUL_STEPS, 0))
        later = dataclasses.replace(field, offset=elapsed)
        new = hybrid.advance(Method("stiff"), later, old, span, watchful)
        held, scale = lax.stop_gradient((new.y, _scale(new)))
        is_calm = tolerance.largest(_changes(old.y, new)) <= still
        is_calm &= is_balanced(elapsed + span, held, scale)
        is_calm &= is_balanced(jnp.full_like(span, _NEVER), held, scale)
        return new, elapsed + span, jnp.where(is_calm & ~is_watched, calm + 1, 0)

    zero = jnp.zeros((), y[0].dtype)
    start = hybrid.remembering(field.system, begin(y, zero + 1), sides, None)
    end, _, calm = lax.while_loop(unfinished, longer, (start, zero, zero))
    y = tuple(jnp.where(calm >= _CALM_ROUNDS, x, jnp.nan) for x in end.y)
    return y, end.memory and end.memory.sides


def trough(
    system: System,
    run: Callable[[Progress, Array, Array, dict[int, Array]], Progress],
    start: Progress,
    targets: Sequence[int],
    ignored: Sequence[int],
    rtol: Any,
    dose: Restarts,
) -> Progress:
    """The state at the end of an interval, once the dose has been repeated until that stays.

    `run(progress, time, span, rates)` solves a part of the interval, whose end is at time 0.
    A sink that keeps filling, such as the urine, has no steady state, and stays as in `start`.
    """
    least = _STILL[start.y[0].dtype]
    still = jnp.clip(rtol, least, 1e3 * least)
    parts = _parts_of_an_interval(dose)

    def part(progress: Progress, each: Any) -> tuple[Progress, None]:
        time, span, rate, jump = each
        rates = {state: jnp.where(dose.target == i, rate, 0) for i, state in enumerate(targets)}
        progress = run(progress, time, span, rates)
        y = progress.y
        for i, state in enumerate(targets):
            y = system.change(y, state, jnp.where(dose.target == i, jump, 0).__add__)
        return progress._replace(y=y), None

    def unfinished(carry: Any) -> Array:
        progress, _, _, count, is_done = carry
        return ~is_done & (count < _MOST_CYCLES) & _all(map(jnp.isfinite, progress.y))

    def cycle(carry: Any) -> Any:
        old, _, last_change, count, _ = carry
        # Each cycle starts alike, so that the solver's own error is the same in all.
        new = lax.scan(part, start._replace(y=old.y, peak=old.peak), parts)[0]
        new = new._replace(y=zeroed(system, new.y, ignored))
        changes = _changes(old.y, new)
        change = tolerance.largest(zeroed(system, changes, system.sinks))
        # The changes to come add up as a geometric series, until they are only noise.
        shrinks = jnp.where(change < last_change, 1 - change / last_change, 1)
        fills = [system.entry(changes, sink) > _FILLING * still for sink in system.sinks]
        return new, fills, change, count + 1, change <= still * shrinks

    zero = jnp.zeros_like(dose.interval)
    first = start, [zero > 0] * len(system.sinks), zero + 1, zero, dose.interval <= 0
    found, fills, _, _, is_done = lax.while_loop(unfinished, cycle, first)
    y = found.y
    for sink, is_filling in zip(system.sinks, fills, strict=True):
        y = system.change(
            y, sink, functools.partial(jnp.where, is_filling, system.entry(start.y, sink))
        )
        if sink in targets:  # the dose itself piles up
            is_done &= ~is_filling | (dose.target != targets.index(sink))
    return found._replace(y=tuple(jnp.where(is_done, x, jnp.nan) for x in y))


def _parts_of_an_interval(dose: Restarts) -> tuple[Array, ...]:
    """The start, the span, the rate of infusion and the closing bolus of each of four parts."""
    interval = jnp.where(dose.interval > 0, dose.interval, 1)
    lasts = dose.duration > 0
    rate = jnp.where(lasts, dose.amount / jnp.where(lasts, dose.duration, 1), 0)
    # Some infusions run throughout, and one more for a while, perhaps on into the next interval.
    throughout, while_more = in_intervals(dose.duration, interval)
    begins = in_intervals(dose.lag, interval)[1]
    ends = begins + while_more
    edges = jnp.stack(
        [0, jnp.maximum(ends - interval, 0), begins, jnp.minimum(ends, interval), interval]
    )
    rates = rate * (throughout + np.array([1, 0, 1, 0]))
    bolus = jnp.where(lasts, 0, dose.amount) * np.array([0, 1, 0, 0])
    return edges[:-1] - interval, jnp.diff(edges), rates, bolus


def in_intervals(time: Array, interval: Array) -> tuple[Array, Array]:
    """The whole intervals in `time`, and the rest."""
    whole = jnp.floor(time / interval)
    rest = time - whole * interval
    return whole, jnp.where(rest < 0, 0, jnp.where(rest > interval, interval, rest))


def zeroed(system: System, y: Parts, states: Sequence[int]) -> Parts:
    return functools.reduce(lambda y, state: system.change(y, state, jnp.zeros_like), states, y)


def _all(conditions: Any) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, conditions))


def _scale(progress: Progress) -> Parts:
    return tuple(abs(x) + _FAINT * top for x, top in zip(progress.y, progress.peak, strict=True))


def _changes(old: Parts, new: Progress) -> Parts:
    """Relative to each state's scale."""
    each = zip(old, new.y, _scale(new), strict=True)
    return lax.stop_gradient(tuple(jnp.where(a == b, 0, abs(a - b) / x) for a, b, x in each))
