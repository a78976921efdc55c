"""The equations between two stops of a solve, under that stretch's infusions and inputs."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmmc._ode.events import Delays, Restarts
from jmmc._ode.system import Parts, System

Arguments = Mapping[int, Array]  # by their positions among the system's


class Stop(NamedTuple):
    """An interval, and what happens at its end. In a schedule each leaf has a leading axis."""

    start: Array
    span: Array
    rates: dict[int, Array]
    jumps: dict[int, Array]
    resets: dict[int, Array]
    inputs: dict[int, tuple[Array, Array]]  # the value at the start, and the slope
    restart: tuple[Array, Restarts] | None = None  # whether there is one, and which
    action: Array | None = None  # its number from 1, or 0 for none
    off: dict[int, tuple[Array, Array]] | None = None  # for a state: in the interval, and after it
    is_smooth: Any = True  # whether neither the state nor the equations can jump at its end


@dataclass(frozen=True, eq=False)
class Interval:
    """Called as the equations are, with the time since the interval's start.

    `more` replaces some of the arguments. A past state that it lacks is the present one.
    """

    system: System
    args: Parts
    origin: Array
    stop: Stop
    has_breakpoints: bool = False
    delays: Delays | None = None
    window: Any = None  # as `Events` has it
    holds_time: bool = False  # at the interval's start
    ignored: Sequence[int] = ()  # states that stand still
    offset: Any = None  # of the time that it is called with

    def __call__(self, elapsed: Array, y: Parts, more: Arguments | None = None) -> Parts:
        system, stop = self.system, self.stop
        t, args = self._at(elapsed, y, more or {})
        slope = system.field(self._inside(t), y, args)
        for state, rate in stop.rates.items():
            slope = system.change(slope, state, rate.__add__)
        for state in self.ignored:
            slope = system.change(slope, state, jnp.zeros_like)
        return cleared(system, slope, {state: off for state, (off, _) in (stop.off or {}).items()})

    def gaps(self, elapsed: Array, y: Parts, more: Arguments) -> Parts:
        t, args = self._at(elapsed, y, more)
        return self.system.gaps(t, y, args)

    def fired(self, which: Sequence[Array], elapsed: Array, y: Parts, more: Arguments) -> Parts:
        t, args = self._at(elapsed, y, more)
        return self.system.fired(which, t, y, args)

    def watched(self, elapsed: Array, y: Parts, more: Arguments) -> Array:
        t, args = self._at(elapsed, y, more)
        return self.system.watched(self._inside(t), y, args)[0]

    def _inside(self, t: Array) -> Array:
        """A stage at either end must see this interval's side of a jump."""
        if not self.has_breakpoints:
            return t
        first, span = self.origin + self.stop.start, self.stop.span
        margin = 4 * jnp.finfo(t.dtype).eps * (jnp.abs(self.origin) + self.stop.start + span)
        return jnp.clip(t, first + margin, first + span - margin)

    def _at(self, elapsed: Array, y: Parts, more: Arguments) -> tuple[Array, Parts]:
        elapsed = elapsed if self.offset is None else self.offset + elapsed
        first = self.origin + self.stop.start
        now = {i: value + slope * elapsed for i, (value, slope) in self.stop.inputs.items()}
        now |= self.system.as_past([y] * len(self.system.pasts)) | dict(more)
        args = tuple(now.get(i, x) for i, x in enumerate(self.system.completed(self.args)))
        return first if self.holds_time else first + elapsed, args


def cleared(system: System, y: Parts, conditions: dict[int, Array]) -> Parts:
    for state, condition in conditions.items():
        y = system.change(y, state, functools.partial(jnp.where, condition, 0))
    return y


def lasting(origin: Array) -> Stop:
    """From the origin on, with nothing to happen."""
    zero = jnp.zeros_like(origin)
    return Stop(zero, zero, {}, {}, {}, {})
