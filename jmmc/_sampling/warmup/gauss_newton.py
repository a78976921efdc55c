"""Climb a log density from many starts at once, by Levenberg and Marquardt's method.

The curvature is that of the residuals' squares, and of the prior's width. The slopes are
differences over a tiny step. Their solves share their step sizes, so the solver's error cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Look = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # points → log densities, residuals

TYPICAL_STEPS = 20  # of a climb
_NUDGE = 1e-5  # in prior sds
# Steps that are tried side by side: the change of the damping, and the longest in prior sds.
_DAMPINGS, _LONGEST = np.array([0.01, 0.1, 1, 10]), np.array([2, 1, 0.5, 0.1])
# For a usual climb and a thorough one: the most steps, and a gain that so many in a row may miss.
_MOST_STEPS, _PROGRESS, _PATIENCE = (50, 150), (0.02, 0.002), (3, 6)
_SHRINKINGS = 0.5, 0.15, 0.04, 0.01, 0.001  # of a Gaussian that is wider than the peak


class Peaks(NamedTuple):
    x: np.ndarray
    height: np.ndarray
    log_volume: np.ndarray  # of Laplace's Gaussian

    def take(self, rows: np.ndarray) -> "Peaks":
        return Peaks(*(part[rows] for part in self))


def solves_of_a_climb(d: int) -> int:
    return TYPICAL_STEPS * (d + len(_DAMPINGS))


def climb(look: Look, starts: np.ndarray, sd: np.ndarray, is_thorough: bool = False) -> Peaks:
    """`sd` is the prior's."""
    progress, patience = _PROGRESS[is_thorough], _PATIENCE[is_thorough]
    x, (n, d) = starts.copy(), starts.shape
    height, residuals = look(x)
    damping, volume = np.full(n, 10.0), np.full(n, np.log(sd).sum() + d / 2 * np.log(2 * np.pi))
    idle, narrowing = np.where(np.isfinite(height), 0, patience), np.zeros(n)
    for _ in range(_MOST_STEPS[is_thorough]):
        if not len(on := np.flatnonzero(idle < patience)):
            break
        slope, curvatures, axes = _shape(look, x[on], height[on], residuals[on], sd)
        tried = damping[on, None] * _DAMPINGS
        steps = ((slope[:, None] @ axes) / (curvatures[:, None] + tried[..., None])) @ axes.mT
        steps /= np.maximum(1, np.abs(steps).max(2) / _LONGEST)[..., None]
        points = (x[on, None] + np.nan_to_num(steps) * sd).reshape(-1, d)
        heights, found = look(points)
        best = heights.reshape(tried.shape).argmax(1) + len(_DAMPINGS) * np.arange(len(on))
        gain = heights[best] - height[on]
        rose, to = on[gain > 0], best[gain > 0]
        x[rose], height[rose], residuals[rose] = points[to], heights[to], found[to]
        damping[on] = np.where(gain > 0, tried.ravel()[best], 1000 * damping[on]).clip(1, 1e100)
        idle[on] = np.where(gain > progress, 0, idle[on] + 1)
        narrowing[on] = np.log(curvatures).sum(1) / 2
    return Peaks(x, height, volume - narrowing)


def scatter(
    look: Look, centres: np.ndarray, sd: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """`n` points around the centres in turn, in the shape that the density has at each."""
    height, residuals = look(centres)
    _, curvatures, axes = _shape(look, centres, height, residuals, sd)
    own, d = np.arange(n) % len(centres), len(sd)
    noise = rng.standard_normal((n, d)) / np.sqrt(curvatures[own])
    x, steps, left = centres[own], np.einsum("nij,nj->ni", axes[own], noise) * sd, np.arange(n)
    for factor in _SHRINKINGS:
        points = x[left] + factor * steps[left]
        is_near = look(points)[0] > height[own[left]] - d
        x[left[is_near]] = points[is_near]
        if not len(left := left[~is_near]):
            break
    return x


def _shape(
    look: Look, x: np.ndarray, height: np.ndarray, residuals: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slope, and the curvatures along their axes, in prior sds."""
    n, d = x.shape
    heights, near = look((x[:, None] + _NUDGE * np.diag(sd)).reshape(-1, d))
    with np.errstate(all="ignore"):
        changes = (
            heights.reshape(n, d) - height[:, None],
            near.reshape(n, d, -1) - residuals[:, None],
        )
        slope, jacobian = (np.where(np.abs(c) < 1e100, c, 0) / _NUDGE for c in changes)
    slope += (
        _NUDGE / 2 * (jacobian**2).sum(2)
    )  # what the curvature took from a one-sided difference
    curvatures, axes = np.linalg.eigh(jacobian @ jacobian.mT)
    # Those far below the largest are lost in rounding.
    return slope, 1 + np.maximum(curvatures, 1e-14 * curvatures[:, -1:]), axes
