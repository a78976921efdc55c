"""The error that a step may make in each state, on that state's own scale."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._ode.solvers import Field
from jmmc._ode.system import Parts

_NEGLIGIBLE = 1e-12  # this far below its own peak, a state is held to an absolute tolerance
_EXCUSABLE = 1e-9  # of the largest state: the most that a state without a scale may be granted
_SMALLEST = {np.dtype(np.float64): 1e-50, np.dtype(np.float32): 1e-35}
_ROUNDING = 8  # units in the last place


def largest(y: Parts) -> Any:
    return functools.reduce(jnp.maximum, [jnp.abs(x).max() if x.ndim else jnp.abs(x) for x in y])


def floors(peak: Parts, rtol: Any, atol: Any) -> Parts:
    """The absolute tolerances: the user's `atol`, or else far below each state's peak so far."""
    return tuple(
        jnp.where(atol > 0, atol, rtol * _NEGLIGIBLE * top + _SMALLEST[top.dtype]) for top in peak
    )


def rounding(f: Field, t: Array, y: Parts) -> Parts:
    """How far rounding the states moves each slope. A difference of equal fluxes is all noise."""
    sizes = np.cumsum([x.size for x in y])
    # Irregular, so that they do not cancel in a difference.
    nudges = np.cos(2.4 * np.arange(sizes[-1])) * _ROUNDING * np.finfo(t.dtype).eps
    factors = np.split((1 + nudges).astype(t.dtype), sizes[:-1])
    nudged = tuple(x * factor.reshape(x.shape) for x, factor in zip(y, factors, strict=True))
    changes = (jnp.abs(a - b) for a, b in zip(f(t, nudged), f(t, y), strict=True))
    return tuple(jnp.where(change >= 0, change, 0) for change in changes)


def excused(wanted: Parts, peak: Parts, rtol: Any, atol: Any) -> Parts:
    """Further tolerance for states that have no scale: never more than the largest would grant."""
    most = jnp.where(atol > 0, 0, rtol * _EXCUSABLE * largest(peak))
    return tuple(jnp.minimum(x, most) for x in wanted)


def without_negative_noise(y: Parts, floor: Parts) -> Parts:
    """A state that has decayed to nothing jitters around 0, and a rate must not be negative."""
    return tuple(
        jnp.where((x < 0) & (x > -100 * low), 0, x) for x, low in zip(y, floor, strict=True)
    )
