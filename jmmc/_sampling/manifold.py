"""The manifold move: a Langevin step that follows the model's own surface.

As the parameters vary, the residuals trace a surface, whose metric is the Gauss–Newton curvature.
A ridge that is thin and bent in the parameters is broad and nearly flat on that surface.
So a step is drawn in the tangent plane, and the point of the surface that lies over its end is
found by iteration (Zappa, Holmes-Cerfon and Goodman, 2018; Au, Graham and Thiery, 2023).
The step is refused unless the same iteration leads back, which makes the move reversible.

Where the data say nothing, the surface has no extent.
So the parameters themselves count as further residuals, in units of the `reach`.
That is about how far a step goes in such a direction.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.modes.gauss_newton import derivatives_beside
from jmmc._sampling.modes.surface import Surface

_LENGTH = 0.65  # the sd of a step, in the metric's units
_ITERATIONS, _TOLERANCE = 6, 0.1  # of Broyden's method; the second in the metric's units
_ASTRAY, _SAME_POINT = 8.0, 0.2  # in reaches
_STEEPEST = 4.0  # slope, in the metric's units, that the drift follows
_HOPELESS = 25.0  # a fall in log density that no Hastings term will make up for


class _Points(NamedTuple):
    x: np.ndarray
    log_density: np.ndarray
    residuals: np.ndarray

    def take(self, rows: Any) -> "_Points":
        return _Points(*(part[rows] for part in self))


class Walkers(NamedTuple):
    """Chains, with the surface where each stands. Derivatives are in prior sds."""

    x: np.ndarray
    log_density: np.ndarray
    residuals: np.ndarray
    slope: np.ndarray
    jacobian: np.ndarray
    curvatures: np.ndarray
    axes: np.ndarray

    @classmethod
    def at(cls, surface: Surface, x: np.ndarray) -> "Walkers":
        terms, residuals = surface.look(x)
        return cls.of(surface, _Points(x, terms.at(1.0), residuals))

    @classmethod
    def of(cls, surface: Surface, points: _Points) -> "Walkers":
        parts = *points, *derivatives_beside(*surface, *points)
        return cls(*(np.array(part, order="C") for part in parts))


class _Planes(NamedTuple):
    """The tangent plane at each walker, in coordinates in which the metric is the identity."""

    x: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    frame: np.ndarray  # from the plane's coordinates to the parameters, in prior sds
    reach: np.ndarray  # in prior sds
    drift: np.ndarray
    log_volume: np.ndarray  # of the frame

    @classmethod
    def at(cls, walkers: Walkers, reach: np.ndarray) -> "_Planes":
        widths = (walkers.curvatures - 1 + reach[:, None] ** -2) ** -0.5
        frame = walkers.axes * widths[:, None]
        slope = np.vecmat(walkers.slope, frame)
        steepness = np.sqrt((slope**2).mean(1, keepdims=True))
        drift = _LENGTH**2 / 2 * slope / np.maximum(1, steepness / _STEEPEST)
        surface = walkers.x, walkers.residuals, walkers.jacobian
        return cls(*surface, frame, reach, drift, np.log(widths).sum(1))

    def projected(self, x: np.ndarray, residuals: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The place in each plane over which a point of the surface lies."""
        along = np.matvec(self.jacobian, residuals - self.residuals)
        return np.vecmat(along + (x - self.x) / sd / self.reach[:, None] ** 2, self.frame)

    def log_proposal(self, aim: np.ndarray) -> np.ndarray:
        """The log density of a step to `aim`, but for a term that the step back shares."""
        return self.log_volume - (((aim - self.drift) / _LENGTH) ** 2).sum(1) / 2

    def take(self, rows: Any) -> "_Planes":
        return _Planes(*(part[rows] for part in self))


def solves(nudges: int) -> int:
    """What a step typically takes, if the slopes at one point take so many."""
    return nudges + _ITERATIONS


def step(
    surface: Surface, walkers: Walkers, reach: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One Metropolis–Hastings step of each walker, in place. Returns the rows that have moved."""
    threshold = np.log(rng.random(len(reach)))
    with np.errstate(all="ignore"):
        here = _Planes.at(walkers, reach)
        aim = here.drift + _LENGTH * rng.standard_normal(walkers.x.shape)
        landed = _retracted(surface, here, aim)
        rise = landed.log_density - walkers.log_density
        if not len(rows := np.flatnonzero(rise > -_HOPELESS)):
            return rows
        new, here = Walkers.of(surface, landed.take(rows)), here.take(rows)
        there = _Planes.at(new, here.reach)
        forth = here.projected(there.x, there.residuals, surface.sd)
        back = there.projected(here.x, here.residuals, surface.sd)
        passes = threshold[rows] < rise[rows] + there.log_proposal(back) - here.log_proposal(forth)
        if passes.any():
            passes[passes] = _leads_back(surface, there.take(passes), back[passes], here.x[passes])
    for whole, part in zip(walkers, new, strict=True):
        whole[rows[passes]] = part[passes]
    return rows[passes]


def _leads_back(surface: Surface, there: _Planes, aim: np.ndarray, start: np.ndarray) -> np.ndarray:
    x, log_density, _ = _retracted(surface, there, aim)
    distance = np.linalg.norm((x - start) / surface.sd, axis=1)
    return np.isfinite(log_density) & (distance < _SAME_POINT * there.reach)


def _retracted(surface: Surface, planes: _Planes, aim: np.ndarray) -> _Points:
    """The points that lie over `aim`. The log density is −∞ where none is found.

    Broyden's method takes one solve for each iteration, where Newton's would take a Jacobian.
    """
    x, log_density, found = planes.x.copy(), np.full(len(aim), -np.inf), planes.residuals.copy()
    rows, miss, inverse = np.arange(len(aim)), -aim, planes.frame
    for _ in range(_ITERATIONS):
        change = -np.matvec(inverse, miss)
        x[rows] += change * surface.sd
        terms, residuals = surface.look(x[rows])
        found[rows] = residuals
        before, miss = miss, planes.projected(x[rows], residuals, surface.sd) - aim[rows]
        error = np.linalg.norm(miss, axis=1)
        log_density[rows] = np.where(error < _TOLERANCE, terms.at(1.0), -np.inf)
        is_near = (np.abs(x[rows] - planes.x) / surface.sd).max(1) < _ASTRAY * planes.reach
        if not (goes_on := (error >= _TOLERANCE) & np.isfinite(error) & is_near).any():
            break
        parts = rows, miss, before, change, inverse
        rows, miss, before, change, inverse = (part[goes_on] for part in parts)
        planes, expected = planes.take(goes_on), np.matvec(inverse, miss - before)
        update = np.nan_to_num((change - expected) / np.vecdot(change, expected)[:, None])
        inverse += update[:, :, None] * np.vecmat(change, inverse)[:, None]
    return _Points(x, log_density, found)
