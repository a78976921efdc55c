"""Trace curved ridges by continuation, as for a profile likelihood.

A profile starts at an anchor, and changes one parameter step by step.
Each step goes along the tangent, and then Newton's method moves the others back to the ridge.
With residuals, the ridge is where they are nearest to the anchor's.
Without them it is the crest of the density, whose Hessian is right only there.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.modes.gauss_newton import towards_residuals
from jmmc._sampling.modes.surface import Surface
from jmmc._sampling.target import Target

_PROBE, _STEP = 2.0, 0.6  # in sds along the tangent
_BENT = 30.0  # the fall in log density at a probe; a mixture can follow a milder bend
_FALL = 9.0  # of the log marginal density, at which a profile ends
_MOST_STEPS, _USUAL_STEPS = 20, 16  # to each side, and in all
_CORRECTIONS = 4, 2  # of a step, without residuals and with them
_NUDGE, _LONGEST = 1e-4, 2.0  # in prior sds: for second differences, and of a correction


class Profile(NamedTuple):
    """Points on a ridge, in the rising order of one coordinate, and the slopes there."""

    axis: int
    x: np.ndarray
    slopes: np.ndarray


class _Ends(NamedTuple):
    """The points that the profiles have reached. Steps and covariances are in prior sds."""

    x: np.ndarray
    aim: np.ndarray  # the anchor's residuals
    log_density: np.ndarray
    covariance: np.ndarray
    axis: np.ndarray
    side: np.ndarray  # −1 or 1; 0 for an anchor, which has no axis yet

    def take(self, rows: Any) -> "_Ends":
        return _Ends(*(part[rows] for part in self))

    def setting_out(self, anchor: np.ndarray, axis: np.ndarray) -> "_Ends":
        """For each of these anchors and axes, two ends in a row that go to either side."""
        sides = np.tile([-1, 1], len(axis))
        return self.take(anchor.repeat(2))._replace(axis=axis.repeat(2), side=sides)

    def own(self, vectors: np.ndarray) -> np.ndarray:
        """Each one's entry for its own axis."""
        return vectors[np.arange(len(vectors)), self.axis]

    @property
    def variance(self) -> np.ndarray:
        return self.own(self.own(self.covariance))

    @property
    def slopes(self) -> np.ndarray:
        return self.own(self.covariance) / self.variance[:, None]

    @property
    def tangent(self) -> np.ndarray:
        """One sd long."""
        return (self.side * np.sqrt(self.variance))[:, None] * self.slopes

    @property
    def log_marginal(self) -> np.ndarray:
        """By Laplace's method across the ridge, up to a constant."""
        across = np.linalg.slogdet(self.covariance)[1] - np.log(self.variance)
        return self.log_density + across / 2


def solves_needed(target: Target) -> tuple[int, int]:
    """For an anchor, and for a usual profile."""
    d = target.size
    each = target.nudges + 1 if target.has_residuals else d * d + d + 1
    step = each * _CORRECTIONS[target.has_residuals]
    return step + 2 * d, _USUAL_STEPS * step


def of_curved_ridges(surface: Surface, x: np.ndarray, most: int) -> list[Profile]:
    """At most so many, from the anchors `x`, for the parameters whose ridges bend most."""
    (n, d), (terms, residuals) = x.shape, surface.look(x)
    unknown = np.zeros((n, d, d)), np.zeros(n, int), np.zeros(n, int)
    with np.errstate(all="ignore"):
        anchors = _corrected(surface, _Ends(x, residuals, terms.at(1.0), *unknown))
        probes = anchors.setting_out(*np.divmod(np.arange(n * d), d))
        reached = surface.look(probes.x + _PROBE * probes.tangent * surface.sd)[0].at(1.0)
        falls = np.nan_to_num(probes.log_density - reached, posinf=0)
        # A ridge that bends anywhere is traced from every anchor, as they may be in other modes.
        bends = falls.reshape(n, d, 2).max((0, 2))
        axes = np.argsort(-bends)[: (bends > _BENT).sum()]
        anchor, axis = np.repeat(range(n), len(axes))[:most], np.tile(axes, n)[:most]
        return _traced(surface, anchors.setting_out(anchor, axis)) if len(axis) else []


def _traced(surface: Surface, ends: _Ends) -> list[Profile]:
    sd, axes, active, top = surface.sd, ends.axis[::2], np.arange(len(ends.x)), ends.log_marginal
    knots = [[each] for each in np.stack([ends.x, ends.slopes], 1)]
    for _ in range(_MOST_STEPS):
        new = _corrected(surface, ends._replace(x=ends.x + _STEP * ends.tangent * sd))
        top = np.fmax(top, new.log_marginal)
        goes_on = (new.log_marginal > top - _FALL) & (ends.side * ends.own(new.x - ends.x) > 0)
        ends, active, top = new.take(goes_on), active[goes_on], top[goes_on]
        for i, knot in zip(active, np.stack([ends.x, ends.slopes], 1), strict=True):
            knots[i].append(knot)
        if not len(active):
            break
    whole = (
        np.array([*low[:0:-1], *high]) for low, high in zip(knots[::2], knots[1::2], strict=True)
    )
    return [
        Profile(int(axis), each[:, 0], each[:, 1] * sd / sd[axis])
        for axis, each in zip(axes, whole, strict=True)
        if len(each) > 2 and np.isfinite(each).all()
    ]


def _corrected(surface: Surface, ends: _Ends) -> _Ends:
    """Take Newton's steps to the ridge, which leave each end's own coordinate as it is."""
    has_residuals = ends.aim.shape[1] > 0
    for _ in range(_CORRECTIONS[has_residuals]):
        level, pull, covariance = (
            towards_residuals(*surface, ends.x, ends.aim)
            if has_residuals
            else _towards_the_crest(surface, ends.x)
        )
        ends, step = ends._replace(covariance=covariance), np.matvec(covariance, pull)
        step -= (np.abs(ends.side) * ends.own(step))[:, None] * ends.slopes
        x = ends.x + np.nan_to_num(step).clip(-_LONGEST, _LONGEST) * surface.sd
        ends = ends._replace(x=x, log_density=level + np.vecdot(pull, step) / 2)
    return ends


def _towards_the_crest(
    surface: Surface, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log density, its gradient and Laplace's covariance, by central differences."""
    (n, d), (i, j) = x.shape, np.triu_indices(x.shape[1], 1)
    shifts = _NUDGE * surface.sd * np.concatenate([np.eye(d), np.eye(d)[i] + np.eye(d)[j]])
    points = x[:, None] + np.concatenate([np.zeros((1, d)), shifts, -shifts])
    levels = surface.look(points.reshape(-1, d))[0].at(1.0).reshape(n, -1)
    up, down = np.split(np.nan_to_num(levels[:, 1:] - levels[:, :1], posinf=0, neginf=0), 2, 1)
    second = (up + down) / _NUDGE**2
    hessian = second[:, :d, None] * np.eye(d)
    hessian[:, j, i] = (second[:, d:] - second[:, i] - second[:, j]) / 2
    curvatures, axes = np.linalg.eigh(hessian, "L")
    # No direction is looser than the prior, and those that curve upwards are held as firmly.
    covariance = axes / np.maximum(np.abs(curvatures), 1)[:, None] @ axes.mT
    return levels[:, 0], (up - down)[:, :d] / (2 * _NUDGE), covariance
