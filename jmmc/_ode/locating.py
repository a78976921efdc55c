"""Find where a gap changes its side within a step, and carry the state across that moment.

The gaps are the events' `when`, and then the differences that the equations compare with 0.
Each has a side, which is 1 above 0 and −1 otherwise. An event happens when its side turns to 1.

Bisection on the step's interpolant gives a time, to which the solver steps again.
One step of Newton's method then reaches the root, and gives the derivative of its time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._ode import dense
from jmmc._ode.interval import Arguments, Interval
from jmmc._ode.solvers import plus
from jmmc._ode.system import Parts

_BISECTIONS = 20
_TOGETHER = 1e-6  # of the reach of Newton's step: roots that are so close are one moment
_LOOK_AHEAD = 1e3  # hairs


class Equations(NamedTuple):
    """An interval's, with the past states that hold during one step."""

    interval: Interval
    past: Callable[[Array], Arguments]

    def slope(self, sides: Parts, t: Array, y: Parts) -> Parts:
        return self.interval(t, y, self._more(sides, t))

    def gaps(self, sides: Parts, t: Array, y: Parts) -> Parts:
        return self.interval.gaps(t, y, self._more(sides, t))

    def fired(self, which: Sequence[Array], t: Array, y: Parts) -> Parts:
        return self.interval.fired(which, t, y, self.past(t)) if which else y

    def rates(self, sides: Parts, t: Array, y: Parts) -> tuple[Parts, Parts, Parts]:
        """The slope, the gaps, and the rates at which those change along the solution."""
        slope, gaps = self.slope(sides, t, y), functools.partial(self.gaps, sides)
        values, rates = jax.jvp(gaps, (t, y), (jnp.ones_like(t), slope))
        return slope, values, rates

    def _more(self, sides: Parts, t: Array) -> Arguments:
        system = self.interval.system
        return {**self.past(t), **system.as_sides(sides[system.event_count :])}


def side_of(gap: Array) -> Array:
    return jnp.where(gap > 0, 1, -1).astype(gap.dtype)


def any_of(conditions: Any) -> Array:
    return functools.reduce(jnp.logical_or, conditions, jnp.zeros((), bool))


def first_crossing(
    equations: Equations,
    sides: Parts,
    t: Array,
    dt: Array,
    points: Sequence[Parts],
    is_asked: Array,
) -> Array:
    """The share of a step at which a gap first leaves its side; infinite if none does.

    `points` are the states at the interpolant's nodes.
    Rounding may have left a gap just on the wrong side, so it must also have moved further.
    """
    t, dt, points = lax.stop_gradient((t, dt, points))

    def strayed(share: Any, y: Parts) -> list[Array]:
        gaps = lax.stop_gradient(equations.gaps(sides, t + share * dt, y))
        return [-side * gap for side, gap in zip(sides, gaps, strict=True)]

    levels = [jnp.maximum(x, 0) for x in strayed(0.0, points[0])]

    def has_crossed(share: Any, y: Parts) -> Array:
        return any_of(x > level for x, level in zip(strayed(share, y), levels, strict=True))

    high = jnp.full_like(dt, jnp.inf)
    for share, y in reversed(list(zip(dense.NODES, points, strict=True))[1:]):
        high = jnp.where(is_asked & has_crossed(share, y), share, high)

    def bisected(carry: Any) -> Any:
        count, high, width = carry
        is_past = has_crossed(middle := high - width, dense.at(dense.through(points), middle))
        return count - 1, jnp.where(is_past, middle, high), width / 2

    count = jnp.where(jnp.isfinite(high), _BISECTIONS, 0).astype(dt.dtype)
    first = count, high, jnp.full_like(dt, dense.NODES[1] / 2)
    return lax.while_loop(lambda carry: carry[0] > 0, bisected, first)[1]


class Crossed(NamedTuple):
    t: Array
    y: Parts
    sides: Parts
    is_shaken: Parts  # for each event, 1 if its gap may have jumped
    has_turned: Array  # 1 if any side has


def crossed(
    equations: Equations, before: Crossed, reach: Array, span: Array, hair: Array
) -> Crossed:
    """Turn the gaps that have a root within `reach` of this time, and let their events happen.

    With a reach of 0, turn instead the events whose gaps have jumped to the other side.
    """
    t, y, sides, is_shaken, _ = before
    events, has_landed = len(is_shaken), reach > 0
    slope, gaps, rates = equations.rates(sides, t, y)
    strays = [-side * gap for side, gap in zip(sides, gaps, strict=True)]
    speeds = [-side * rate for side, rate in zip(sides, lax.stop_gradient(rates), strict=True)]
    waits = [_wait(*pair, reach) for pair in zip(strays, speeds, strict=True)]
    soonest = functools.reduce(lambda a, b: jnp.where(b < a, b, a), waits)
    turns = [
        jnp.isfinite(x) & (x <= soonest + _TOGETHER * reach + hair) & has_landed for x in waits
    ]
    for i, shaken in enumerate(is_shaken):
        has_jumped = strays[i] + _LOOK_AHEAD * hair * _finite(speeds[i]) > 0
        turns[i] |= ~has_landed & (shaken > 0) & has_jumped
    wait = jnp.where(has_landed & jnp.isfinite(soonest), soonest, 0)
    wait += lax.stop_gradient(jnp.clip(wait, -t, span - t) - wait)
    t, y = t + wait, plus(y, wait, tuple(map(_finite, slope)))
    turned = tuple(jnp.where(x, -side, side) for x, side in zip(turns, sides, strict=True))
    fires = [x & (side > 0) for x, side in zip(turns[:events], turned, strict=False)]
    new = equations.fired(fires, t, y)
    # A gap is touched if this moment changes it. Beside the root that shows despite rounding.
    beside = lax.stop_gradient(plus(y, reach + _LOOK_AHEAD * hair, tuple(map(_finite, slope))))
    pairs = (
        equations.gaps(sides, t, beside),
        equations.gaps(turned, t, equations.fired(fires, t, beside)),
    )
    is_touched = [a != b for a, b in zip(*pairs, strict=True)]
    _, gaps, rates = equations.rates(turned, t, new)
    after = list(turned)
    for i, gap in enumerate(gaps):
        if i < events:  # one that leaves its gap at the root may have turned it back
            turns_back = _is_near(strays[i], speeds[i], reach) & (rates[i] < 0)
            after[i] = jnp.where(fires[i] & turns_back, -1, after[i])
        is_lost = is_touched[i] & fires[i] if i < events else is_touched[i]
        after[i] = jnp.where(is_lost, side_of(gap), after[i])
    is_shaken = tuple((a & ~b).astype(t.dtype) for a, b in zip(is_touched, fires, strict=False))
    return Crossed(t, new, tuple(after), is_shaken, any_of(turns).astype(t.dtype))


def _is_near(stray: Array, speed: Array, reach: Array) -> Array:
    """Whether a gap passes through 0 within the reach."""
    return (speed > 0) & jnp.isfinite(speed) & (abs(stray) <= speed * reach)


def _wait(stray: Array, speed: Array, reach: Array) -> Array:
    """The time to a gap's root; 0 if it has jumped past that, and infinite if it is not near."""
    is_smooth = _is_near(stray, speed, reach)
    newton = -jnp.where(is_smooth, stray, 0) / jnp.where(is_smooth, speed, 1)
    return jnp.where(is_smooth, newton, jnp.where((stray > 0) & ~(speed < 0), 0, jnp.inf))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
