"""The area, the extremes and the time above a level of one function of the solution.

Each step that is taken adds what the quartic through the function's values at its nodes shows.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._ode import dense

_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_BEYOND_SIMPSON = _BOOLE - np.array([1, 4, 2, 4, 1]) / 12
_NEWTON_STEPS, _BISECTIONS = 5, 40


class Metrics(NamedTuple):
    area: Array
    peak: Array
    peak_time: Array  # since the origin
    trough: Array
    time_above: Array

    @classmethod
    def none(cls, zero: Array) -> "Metrics":
        return cls(zero, zero - jnp.inf, zero + jnp.nan, zero + jnp.inf, zero)


def squared_error(values: Sequence[Array], so_far: Metrics, rtol: Any) -> Array:
    """Of the step's area, in units of the tolerance. The function may vary where no state does."""
    sizes = [jnp.where(jnp.isfinite(x), abs(x), 0) for x in (*values, so_far.peak, so_far.trough)]
    error = _weighted(_BEYOND_SIMPSON, values)
    found = (error / (rtol * functools.reduce(jnp.maximum, sizes))) ** 2
    return jnp.where(jnp.isfinite(found), found, 0)


def with_step(
    so_far: Metrics, values: Sequence[Array], start: Array, dt: Array, level: Array
) -> Metrics:
    curve = [c for (c,) in dense.through([(x,) for x in values])]
    top, high = _highest(curve, values)
    bottom, low = _highest([-c for c in curve], [-x for x in values])
    # Between its extremes, a short step's curve rises or falls.
    edges = 0 * top, jnp.minimum(top, bottom), jnp.maximum(top, bottom), 0 * top + 1
    above = sum(_share_above(curve, level, *edges[i : i + 2]) for i in range(3))
    return Metrics(
        area=so_far.area + dt * _weighted(_BOOLE, values),
        peak=jnp.maximum(so_far.peak, high),
        peak_time=jnp.where(high > so_far.peak, start + top * dt, so_far.peak_time),
        trough=jnp.minimum(so_far.trough, -low),
        time_above=so_far.time_above + dt * above,
    )


def _weighted(weights: np.ndarray, values: Sequence[Array]) -> Any:
    return sum(float(w) * x for w, x in zip(weights, values, strict=True))


def _at(curve: Sequence[Array], share: Array) -> Array:
    return dense.at([(c,) for c in curve], share)[0]


def _derivative(curve: Sequence[Array]) -> list[Array]:
    return [k * c for k, c in enumerate(curve) if k]


def _highest(curve: Sequence[Array], values: Sequence[Array]) -> tuple[Array, Array]:
    """Where and how high, by Newton's method from the highest node."""
    node, best = 0 * values[0], values[0]
    for share, x in zip(dense.NODES[1:], values[1:], strict=True):
        node, best = jnp.where(x > best, share, node), jnp.maximum(x, best)
    slope, place = _derivative(curve), node
    for _ in range(_NEWTON_STEPS):
        bend = _at(_derivative(slope), place)
        place = jnp.clip(place - jnp.where(bend < 0, _at(slope, place) / bend, 0), 0, 1)
    height = _at(curve, place)
    return jnp.where(height > best, place, node), jnp.where(height > best, height, best)


def _share_above(curve: Sequence[Array], level: Array, first: Array, last: Array) -> Array:
    starts_above, ends_above = (_at(curve, share) > level for share in (first, last))

    def bisected(carry: Any) -> Any:
        count, low, width = carry
        is_alike = (_at(curve, low + width) > level) == starts_above
        return count - 1, jnp.where(is_alike, low + width, low), width / 2

    start = jnp.where(starts_above != ends_above, _BISECTIONS, 0), first, (last - first) / 2
    root = lax.while_loop(lambda carry: carry[0] > 0, bisected, start)[1]
    return starts_above * (root - first) + ends_above * (last - root)
