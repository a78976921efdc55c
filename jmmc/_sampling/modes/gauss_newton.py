"""Climb a log density from many starts at once, by Levenberg and Marquardt's method.

The curvature is that of the residuals' squares, and of the prior's width.
The slopes are differences over a tiny step.
Such close solves take nearly the same steps, so the solver's error cancels.
Each step is tried again with its geodesic acceleration (Transtrum and Sethna, 2012), which bends
it along a curved valley.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmmc._compile.devices import cores, thread_pool
from jmmc._sampling.target import Nudge, Terms

Look = Callable[[np.ndarray], tuple[Terms, np.ndarray]]  # points → their terms and residuals

# Where a climb began. Only those from the prior, directly or by the witness, are independent.
# A climb that hops hands its origin on, and the place that it has left becomes a PEAK.
PRIOR, HINT, PEAK = range(3)
NUDGE = 1e-5  # in prior sds
# Steps that are tried side by side: the change of the damping, and the longest in prior sds.
DAMPINGS, _LONGEST = np.array([0.01, 0.1, 1, 10]), np.array([2, 1, 0.5, 0.1])
_PROGRESS, _PATIENCE = 0.01, 4  # a climb ends once so many steps in a row have gained less
_FOR_A_THREAD = 500  # slopes


class Climbs(NamedTuple):
    """Each field has an entry for each climb."""

    x: np.ndarray
    log_density: np.ndarray
    log_likelihood: np.ndarray
    log_volume: np.ndarray  # of Laplace's Gaussian
    damping: np.ndarray
    idle: np.ndarray  # the steps in a row that have gained little
    origin: np.ndarray
    is_covered: np.ndarray  # whether some leg has accounted for its peak

    @classmethod
    def at(cls, x: np.ndarray, origin: Any = PRIOR) -> "Climbs":
        n = len(x)
        unknown = (np.full(n, -np.inf) for _ in range(3))
        counts = np.zeros(n, int), np.full(n, origin, int), np.zeros(n, bool)
        return cls(x, *unknown, np.full(n, 10.0), *counts)  # type: ignore[call-arg]

    @classmethod
    def none(cls) -> "Climbs":
        return cls.at(np.zeros((0, 0)))

    @property
    def is_active(self) -> np.ndarray:
        return self.idle < _PATIENCE

    @property
    def log_mass(self) -> np.ndarray:
        """Laplace's estimate of the posterior's mass around each peak."""
        return self.log_density + self.log_volume

    def take(self, rows: Any) -> "Climbs":
        return Climbs(*(part[rows] for part in self))

    def joined(self, other: "Climbs") -> "Climbs":
        return Climbs(*map(np.concatenate, zip(self, other, strict=True))) if len(self.x) else other

    def ended(self, rows: Any = slice(None)) -> "Climbs":
        idle = self.idle.copy()
        idle[rows] = _PATIENCE
        return self._replace(idle=idle)


class Derivatives(NamedTuple):
    """At each of several points, in prior sds. The prior adds 1 to each curvature."""

    slope: np.ndarray
    jacobian: np.ndarray  # (points, coordinates, residuals)
    curvatures: np.ndarray
    axes: np.ndarray


class Tilt(NamedTuple):
    """A linear term that each climb adds to the log density, with a row for each climb."""

    of_coordinates: np.ndarray  # for each prior sd
    of_residuals: np.ndarray

    def take(self, rows: Any) -> "Tilt":
        return Tilt(*(part[rows] for part in self))

    def slope(self, jacobian: np.ndarray) -> np.ndarray:
        return self.of_coordinates + np.matvec(jacobian, self.of_residuals)

    def gains(self, steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Of several steps of each climb, which make these changes in the residuals."""
        with np.errstate(all="ignore"):
            found = np.matvec(steps, self.of_coordinates) + np.matvec(changes, self.of_residuals)
        return np.where(np.isfinite(found), found, -np.inf)


def solves_of_a_step(nudges: int) -> int:
    return nudges + 2 * len(DAMPINGS)


def climb(
    look: Look,
    climbs: Climbs,
    sd: np.ndarray,
    steps: int,
    nudge: Nudge | None = None,
    tilt: Tilt | None = None,
) -> Climbs:
    """Advance the active climbs by at most so many steps. `sd` is the prior's."""
    rows = np.flatnonzero(climbs.is_active)
    own, tilt = climbs.take(rows), tilt and tilt.take(rows)
    terms, residuals = look(own.x)
    own.log_density[:], own.log_likelihood[:] = terms.at(1.0), terms.likelihood
    own, residuals = own.ended(~np.isfinite(own.log_density)), np.array(residuals)
    for _ in range(steps):
        if own.is_active.any():
            _step(look, nudge, own, residuals, sd, tilt)
    climbs = Climbs(*(part.copy() for part in climbs))
    for whole, part in zip(climbs, own, strict=True):
        whole[rows] = part
    return climbs


def derivatives_at(
    look: Look, nudge: Nudge | None, sd: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Derivatives]:
    """The log density, the residuals and the derivatives at each point."""
    terms, residuals = look(x)
    return (
        terms.at(1.0),
        residuals,
        derivatives_beside(look, nudge, sd, x, terms.at(1.0), residuals),
    )


def derivatives_beside(
    look: Look,
    nudge: Nudge | None,
    sd: np.ndarray,
    x: np.ndarray,
    log_density: np.ndarray,
    residuals: np.ndarray,
) -> Derivatives:
    """At points that have been solved already."""
    nudge = nudge or functools.partial(_nudged, look, log_density, residuals)
    return _derivatives(*nudge(x, NUDGE * sd))


def laplace_roots(look: Look, x: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """For each point, a square root of the inverse of the Gauss–Newton curvature there."""
    *_, curvatures, axes = derivatives_at(look, None, sd, x)[2]
    return sd[:, None] * axes / np.sqrt(curvatures)[:, None]


def towards_residuals(
    look: Look, nudge: Nudge | None, sd: np.ndarray, x: np.ndarray, aim: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log density, the pull towards `aim`, and Laplace's covariance; those in prior sds."""
    level, residuals, (_, jacobian, curvatures, axes) = derivatives_at(look, nudge, sd, x)
    pull = np.matvec(jacobian, np.nan_to_num(aim - residuals, posinf=0, neginf=0))
    return level, pull, axes / curvatures[:, None] @ axes.mT


def damped_steps(
    slope: np.ndarray, curvatures: np.ndarray, axes: np.ndarray, tried: np.ndarray
) -> np.ndarray:
    """In prior sds, with an axis before the last for the dampings that are `tried`."""
    along = (slope[..., None, :] @ axes) / (curvatures[..., None, :] + tried[..., None])
    steps = along @ axes.mT
    longest = np.abs(steps).max(-1, initial=0)
    return np.nan_to_num(steps / np.maximum(1, longest / _LONGEST)[..., None])


def _step(
    look: Look,
    nudge: Nudge | None,
    climbs: Climbs,
    residuals: np.ndarray,
    sd: np.ndarray,
    tilt: Tilt | None,
) -> None:
    """Try several dampings for each active climb, and take the best. This works in place."""
    on, d = np.flatnonzero(climbs.is_active), len(sd)
    x, level = climbs.x[on], climbs.log_density[on]
    slope, jacobian, curvatures, axes = derivatives_beside(look, nudge, sd, x, level, residuals[on])
    if tilt := tilt and tilt.take(on):
        slope += tilt.slope(jacobian)
    tried = climbs.damping[on, None] * DAMPINGS
    steps = damped_steps(slope, curvatures, axes, tried)
    straight = (x[:, None] + steps * sd).reshape(-1, d)
    first = look(straight)
    with np.errstate(all="ignore"):
        surprise = first[1].reshape(*tried.shape, -1) - residuals[on, None] - steps @ jacobian
        pull = (surprise @ jacobian.mT @ axes) / (curvatures[:, None] + tried[..., None])
        bends = np.nan_to_num(pull @ axes.mT).clip(-_LONGEST[:, None], _LONGEST[:, None])
    bent = straight - (bends * sd).reshape(-1, d)
    second = look(bent)
    points, found = np.concatenate([straight, bent]), np.concatenate([first[1], second[1]])
    terms = Terms(*np.concatenate([first[0], second[0]], 1))
    levels, rows = terms.at(1.0), np.hstack([*np.arange(len(points)).reshape(2, *tried.shape)])
    gains = levels[rows] - level[:, None]
    if tilt:
        gains += tilt.gains((points[rows] - x[:, None]) / sd, found[rows] - residuals[on, None])
    best, gain = rows[np.arange(len(on)), gains.argmax(1)], gains.max(1)
    rose, to = on[gain > 0], best[gain > 0]
    climbs.x[rose], residuals[rose] = points[to], found[to]
    climbs.log_density[rose], climbs.log_likelihood[rose] = levels[to], terms.likelihood[to]
    damping = np.where(gain > 0, tried.ravel()[best % tried.size], 1000 * climbs.damping[on])
    climbs.damping[on] = damping.clip(1, 1e100)
    climbs.idle[on] = np.where(gain > _PROGRESS, 0, climbs.idle[on] + 1)
    climbs.log_volume[on] = np.log(sd * np.sqrt(2 * np.pi / curvatures)).sum(1)


def _nudged(
    look: Look, level: np.ndarray, residuals: np.ndarray, x: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A `Nudge` with a solve for each coordinate. `level` and `residuals` are those at `x`."""
    n, d = x.shape
    terms, near = look((x[:, None] + np.diag(sizes)).reshape(-1, d))
    with np.errstate(all="ignore"):
        rises = terms.at(1.0).reshape(n, d) - level[:, None]
        return rises, near.reshape(n, d, near.shape[1]) - residuals[:, None]


def _derivatives(rises: np.ndarray, changes: np.ndarray) -> Derivatives:
    """The eigenvalues can take as long as the solves, so the cores share many points."""
    if (pieces := min(cores(), rises.size // _FOR_A_THREAD)) < 2:
        return _derivatives_of_some(rises, changes)
    split = np.array_split(rises, pieces), np.array_split(changes, pieces)
    found = thread_pool().map(_derivatives_of_some, *split)
    return Derivatives(*map(np.concatenate, zip(*found, strict=True)))


def _derivatives_of_some(rises: np.ndarray, changes: np.ndarray) -> Derivatives:
    with np.errstate(all="ignore"):
        slope, jacobian = rises / NUDGE, changes / NUDGE
    for derivative in slope, jacobian:
        derivative[~(np.abs(derivative) < 1e100)] = 0
    products = jacobian @ jacobian.mT
    # The curvature has taken this much from a one-sided difference.
    slope += NUDGE / 2 * np.diagonal(products, 0, 1, 2)
    curvatures, axes = np.linalg.eigh(products)
    # Those far below the largest are lost in rounding.
    curvatures = 1 + np.maximum(curvatures, 1e-14 * curvatures[:, -1:])
    return Derivatives(slope, jacobian, curvatures, axes)
