"""Carry a state across an interval with events, switches on the state, or delays.

One pass of the loop tries one step. It is not taken if its error is too large, if a gap leaves its
side within it, or if it is longer than a delay and does not yet agree with the try before.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._compile.reverse import reversible_while
from jmmc._compile.xla.hints import in_any_chain
from jmmc._ode import dense, history, locating, scipy_hybrid, stepping, tolerance, watching
from jmmc._ode.events import Delays
from jmmc._ode.history import Ring
from jmmc._ode.interval import Interval, Stop
from jmmc._ode.locating import Crossed, Equations, any_of
from jmmc._ode.stepping import Control, Method, Progress
from jmmc._ode.system import Parts, System

_REACH = 0.01  # of the step in which a root was found: how far Newton's method may go
# So many events in a row, each within this share of the solve after the last, have piled up.
_PILE, _CROWDED = 32, 1e-7
_AGREEMENT = 0.1  # of the tolerance, between two tries at a step that is longer than a delay
_MOST_TRIES = 6  # at such a step, which is then halved; a fixed step takes them all
_SPARE_STEPS = 100_000.0  # beyond the fixed ones


class Memory(NamedTuple):
    """What such a solve carries from one interval to the next."""

    sides: Parts  # of the events; 0 for one that takes its side without happening
    is_shaken: Parts
    ring: Any = None  # a `Ring` and its `Marks`, if there are delays
    marks: Any = None
    past: tuple[Parts, ...] = ()  # for each delay, at the end of the last interval
    metrics: Any = None  # of the watched function, if there is one


def remembering(system: System, start: Progress, sides: Any, delays: Delays | None) -> Progress:
    """`sides` are those that the events had before the start; None if they take their own."""
    if not (system.event_count or delays or system.watched):
        return start
    zero = jnp.zeros_like(start.steps)
    sides = (zero,) * system.event_count if sides is None else tuple(zero + x for x in sides)
    memory = Memory(sides, (zero + 1,) * system.event_count)
    memory = memory._replace(metrics=system.watched and watching.Metrics.none(zero))
    if delays:
        ring, marks = history.empty(start.y, len(delays.lengths))
        memory = memory._replace(ring=ring, marks=marks, past=(start.y,) * len(delays.lengths))
        memory = memory._replace(ring=None, marks=None) if system.is_plain else memory
    return start._replace(memory=memory)


def after(stop: Stop, progress: Progress) -> Progress:
    """Note that the state, or the equations, may have jumped at a stop."""
    if not (memory := progress.memory):
        return progress
    is_shaken = tuple(jnp.where(stop.is_smooth, x, 1) for x in memory.is_shaken)
    marks = memory.marks and memory.marks._replace(
        rank=jnp.where(stop.is_smooth, memory.marks.rank, 0)
    )
    sides = memory.sides
    if stop.restart:  # a return to the initial state is no rise through 0
        sides = tuple(jnp.where(stop.restart[0], 0, x) for x in sides)
    return progress._replace(memory=memory._replace(sides=sides, is_shaken=is_shaken, marks=marks))


def advance(
    method: Method, interval: Interval, start: Progress, span: Array, control: Control
) -> Progress:
    """Solve from the interval's start for `span`. A failure gives NaN."""
    system = interval.system
    if not (system.gap_count or interval.delays or interval.window):
        return stepping.advance(method, system, interval, start, span, control)
    if system.is_plain:
        return scipy_hybrid.advance(interval, start, span, control)
    return _Loop(method, interval, start, span, control).run()


class _State(NamedTuple):
    t: Array
    h: Array
    steps: Array
    y: Parts
    peak: Parts
    sides: Parts
    is_shaken: Parts
    root: Array  # the time that is being stepped to; infinite without one
    reach: Array
    turned: Array  # the time at which a side last did
    crowd: Array  # the turns in a row that have made no headway
    is_thawed: Array  # 1 while the switches are left free, as holding them gave no number
    marks: Any
    tries: Array  # at the present step, if it looks at itself
    tried: Parts  # where the last of those ended
    metrics: Any


class _Loop:
    def __init__(
        self, method: Method, interval: Interval, start: Progress, span: Array, control: Control
    ) -> None:
        self.method, self.interval, self.start, self.span = method, interval, start, span
        self.control, self.system, self.delays = control, interval.system, interval.delays
        self.is_fixed, self.most = method.kind == "fixed", control.max_steps
        self.longest = jnp.where(start.duration > 0, start.duration / control.fewest_steps, jnp.inf)
        if self.is_fixed:
            count = stepping.step_count(span, control.dt)
            self.longest = lax.stop_gradient(jnp.where(count > 0, span / count, control.dt))
            self.most = start.steps + _MOST_TRIES * count + _SPARE_STEPS
        # Times that are closer than this are the same.
        self.hair = lax.stop_gradient(8 * jnp.finfo(span.dtype).eps * (interval.stop.start + span))

    def run(self) -> Progress:
        start, memory = self.start, self.start.memory or Memory((), ())
        zero, is_alive = jnp.zeros_like(self.span), jnp.isfinite(tolerance.largest(start.y))
        sides = *memory.sides, *[zero] * (self.system.gap_count - self.system.event_count)
        is_shaken = tuple(jnp.where(is_alive, x, 0) for x in memory.is_shaken)
        state = _State(
            t=jnp.where(is_alive, zero, self.span),
            h=start.h,
            steps=start.steps,
            y=start.y,
            peak=start.peak,
            sides=sides,
            is_shaken=is_shaken,
            root=zero + jnp.inf,
            reach=zero,
            turned=zero - jnp.inf,
            crowd=zero,
            is_thawed=zero,
            marks=memory.marks,
            tries=zero,
            tried=start.y if self.delays else (),
            metrics=memory.metrics,
        )
        if self.delays:
            state, ring = lax.while_loop(self._any_unfinished, self._masked, (state, memory.ring))
            now = self.interval.stop.start + self.span
            past = history.before(ring, state.marks, self.delays, now, state.y, self.hair)
            memory = memory._replace(ring=ring, marks=state.marks, past=past)
        else:
            loop: Any = reversible_while if self.method.is_reversed else lax.while_loop
            state = loop(self._unfinished, lambda state: self._step(state, None)[0], state)
        memory = memory._replace(sides=state.sides[: len(memory.sides)], is_shaken=state.is_shaken)
        memory = memory._replace(metrics=state.metrics)
        is_done = (state.t >= self.span) & ~any_of(x > 0 for x in state.is_shaken)
        end = Progress(state.y, state.h, state.steps, state.peak, start.duration)
        return stepping.ended(end, is_done, self.control)._replace(memory=start.memory and memory)

    def _unfinished(self, state: _State) -> Array:
        has_more = (state.t < self.span) | any_of(x > 0 for x in state.is_shaken)
        return has_more & (state.steps < self.most)

    def _any_unfinished(self, both: tuple[_State, Ring]) -> Array:
        return in_any_chain(self._unfinished(both[0]))

    def _masked(self, both: tuple[_State, Ring]) -> Any:
        """A chain that has finished writes only a try to its ring, so the ring is never copied."""
        state, ring = self._step(*both)
        keep = functools.partial(jnp.where, self._unfinished(both[0]))
        return jax.tree.map(keep, state, both[0]), ring

    def _step(self, state: _State, ring: Any) -> tuple[_State, Any]:
        t, y, span = state.t, state.y, self.span
        state, until = self._next_stop(state, ring)
        h = jnp.minimum(state.h, self.longest) if not self.is_fixed else self.longest
        is_last = h * (1 + 1e-9) >= until - t
        # Where there is no way left to go, a step is tried all the same, and never taken.
        is_there = until - t <= 0
        dt = jnp.where(is_there, h + self.hair, jnp.where(is_last, until - t, h))
        equations = self._equations(state, ring, dt)
        state, has_jumped = self._with_sides(equations, state)
        is_free = state.is_thawed > 0
        events = self.system.event_count
        held = *state.sides[:events], *(jnp.where(is_free, 0, x) for x in state.sides[events:])
        state = state._replace(peak=stepping.peaks(state.peak, y))
        tried = stepping.densely(
            self.method,
            self.system,
            functools.partial(equations.slope, held),
            self.start._replace(peak=state.peak),
            *(span, self.control, t, dt, y),
        )
        points = [y, *tried.inside, tried.y]
        if self.interval.window:
            values = [
                self.interval.watched(time, point, equations.past(time))
                for time, point in zip((t + s * dt for s in dense.NODES), points, strict=True)
            ]
            is_watched = self.interval.stop.start >= self.interval.window[0] - self.hair
            error = watching.squared_error(values, state.metrics, self.control.rtol)
            if not self.is_fixed:
                tried = tried._replace(squared=jnp.maximum(tried.squared, is_watched * error))
        is_finite, is_idle = ~jnp.isnan(tried.squared), is_there | has_jumped
        shortest = stepping.shortest(t, span)
        is_good = is_finite & ((tried.squared <= 1) | (dt <= shortest)) & ~is_idle
        resized, price = stepping.resized(self.method, self.system, tried, dt, self.longest)
        h = jnp.where(is_last & is_good, jnp.maximum(h, resized), resized)
        h = jnp.where(is_idle, state.h, h)
        if self.delays:
            place = self.interval.stop.start + t, dt, state.marks.rank
            ring = ring.with_step(state.marks.taken, place, dense.through(points))
            state, is_good, h = self._iterated(state, tried.y, is_good, is_finite & ~is_idle, dt, h)
        is_landing = (is_last | is_there) & (state.root <= until) & ~has_jumped
        if self.system.gap_count:
            is_asked = is_good & ~is_landing
            share = locating.first_crossing(equations, held, t, dt, points, is_asked)
            is_found = jnp.isfinite(share)
            is_good &= ~is_found
            root, reach = lax.stop_gradient((jnp.minimum(t + share * dt, until), _REACH * dt))
            state = state._replace(
                root=jnp.where(is_found, root, state.root),
                reach=jnp.where(is_found, reach, state.reach),
            )
            h = jnp.where(is_found, jnp.maximum(h, dt), h)
        if self.interval.window:
            now, level = self.interval.stop.start + t, self.interval.window[1]
            both = watching.with_step(state.metrics, values, now, dt, level), state.metrics
            keep = functools.partial(jnp.where, is_good & is_watched)
            state = state._replace(metrics=jax.tree.map(keep, *both))
        thaws = ~is_finite & ~is_idle & ~is_free & (self.system.gap_count > events)
        is_dead = ~is_finite & ~is_idle & ~thaws & ((dt <= shortest) | self.is_fixed)
        state = state._replace(
            t=jnp.where(is_dead, span, jnp.where(is_good, jnp.where(is_last, until, t + dt), t)),
            h=lax.stop_gradient(jnp.maximum(jnp.where(thaws, state.h, h), shortest / 2)),
            steps=state.steps + jnp.where(is_idle, 0, price),
            y=tuple(
                jnp.where(is_good, new, jnp.where(is_dead, jnp.nan, old))
                for old, new in zip(y, tried.y, strict=True)
            ),
            sides=tuple(jnp.where(is_good, *pair) for pair in zip(held, state.sides, strict=True)),
            is_thawed=jnp.where(is_good, 0, jnp.where(thaws, 1, state.is_thawed)),
        )
        state = self._committed(state, is_good)
        if self.system.gap_count:
            state = self._turned(equations, state, is_landing & (is_good | is_there), has_jumped)
        return state, ring

    def _next_stop(self, state: _State, ring: Any) -> tuple[_State, Array]:
        """The end of the interval, a root, or a kink that a delay has sent forward."""
        until = jnp.where(state.root < self.span, state.root, self.span)
        if not (self.delays and state.marks):
            return state, until
        start = self.interval.stop.start
        marks, due = history.to_the_next_kink(
            ring, state.marks, self.delays, start + state.t, self.hair
        )
        steps = jnp.where(history.is_full(marks), self.most, state.steps)
        # What the past has sent forward may be a jump in an event's gap.
        is_shaken = tuple(jnp.where(marks.rank < state.marks.rank, 1, x) for x in state.is_shaken)
        state = state._replace(marks=marks, steps=steps, is_shaken=is_shaken)
        return state, jnp.where(due - start < until - self.hair, due - start, until)

    def _equations(self, state: _State, ring: Any, dt: Array) -> Equations:
        if not (self.delays and state.marks):
            return Equations(self.interval, lambda t: {})
        now, has_tried = self.interval.stop.start + state.t, state.tries > 0
        pasts = history.during(ring, state.marks, self.delays, now, dt, state.y, has_tried)

        def past(t: Array) -> Any:
            return self.system.as_past([dense.at(each, (t - state.t) / dt) for each in pasts])

        return Equations(self.interval, past)

    def _with_sides(self, equations: Equations, state: _State) -> tuple[_State, Array]:
        """Give each gap that has no side its own. Also tells whether an event's has jumped."""
        if not self.system.gap_count:
            return state, jnp.zeros((), bool)
        own = map(locating.side_of, equations.gaps(state.sides, state.t, state.y))
        pairs = [(jnp.where(a == 0, b, a), b) for a, b in zip(state.sides, own, strict=True)]
        each = zip(state.is_shaken, pairs, strict=False)
        is_shaken = tuple(jnp.where(held != actual, x, 0) for x, (held, actual) in each)
        state = state._replace(sides=tuple(held for held, _ in pairs), is_shaken=is_shaken)
        return state, any_of(x > 0 for x in is_shaken)

    def _iterated(
        self, state: _State, new: Parts, is_good: Array, is_usable: Array, dt: Array, h: Array
    ) -> tuple[_State, Array, Array]:
        """A step that looks at itself is tried again, until two tries agree."""
        assert self.delays
        looks_at_itself = dt > functools.reduce(jnp.minimum, self.delays.lengths) + self.hair
        is_spent = state.tries + 1 >= _MOST_TRIES
        floors = tolerance.floors(state.peak, self.control.rtol, self.control.atol)
        differs = any_of(
            (abs(a - b) > _AGREEMENT * (low + self.control.rtol * abs(a))).any()
            for a, b, low in zip(new, state.tried, floors, strict=True)
        )
        has_settled = is_spent if self.is_fixed else (state.tries > 0) & ~differs
        is_open = looks_at_itself & ~has_settled & is_usable
        again = is_open & ~is_spent & (is_good | (state.tries == 0))
        h = jnp.where(
            again, jnp.maximum(state.h, dt), jnp.where(is_open, jnp.minimum(h, dt / 2), h)
        )
        state = state._replace(tries=jnp.where(again, state.tries + 1, 0), tried=new)
        return state, is_good & ~is_open, h

    def _committed(self, state: _State, is_good: Array) -> _State:
        if not (marks := state.marks):
            return state
        rank = jnp.where(is_good, history.SMOOTH, marks.rank)
        return state._replace(marks=marks._replace(taken=marks.taken + is_good, rank=rank))

    def _turned(
        self, equations: Equations, state: _State, has_landed: Array, has_jumped: Array
    ) -> _State:
        zero = jnp.zeros_like(state.t)
        before = Crossed(state.t, state.y, state.sides, state.is_shaken, zero)
        reach = jnp.where(has_landed, state.reach, 0)
        t, y, sides, is_shaken, has_turned = lax.cond(
            has_landed | has_jumped,
            lambda: locating.crossed(equations, before, reach, self.span, self.hair),
            lambda: before,
        )
        turns, time = has_turned > 0, lax.stop_gradient(t)
        is_crowded = time - state.turned <= _CROWDED * self.start.duration
        crowd = jnp.where(turns, jnp.where(is_crowded, state.crowd + 1, 0), state.crowd)
        has_piled_up = crowd > _PILE + 2 * self.system.gap_count
        marks = state.marks and state.marks._replace(rank=jnp.where(turns, 0, state.marks.rank))
        return state._replace(
            t=jnp.where(has_piled_up, -1, t),
            # A root that was missed is looked for again, in a shorter step.
            h=jnp.where(has_landed & ~turns, state.reach, state.h),
            steps=jnp.where(has_piled_up, self.most, state.steps + has_turned),
            y=y,
            sides=sides,
            is_shaken=is_shaken,
            root=jnp.where(has_landed | has_jumped, jnp.inf, state.root),
            turned=jnp.where(turns, time, state.turned),
            crowd=crowd,
            marks=marks,
        )
