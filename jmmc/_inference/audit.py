"""What a solver's error does to the posterior, at the draws and beyond them.

Chains cannot enter where a solve fails or a fixed step is unstable, so the draws alone would pass
a solver that cuts off a tail. Probes therefore go outwards from each parameter's extreme draws.
"""

from typing import NamedTuple

import numpy as np

from jmmc._ensemble.target import Evaluate, Setting, Terms
from jmmc._inference.accuracy import Ladder, Reference

POSTERIOR_ERROR = 0.01  # mean error of the log density; a mean then moves by about as many sds
_PUSHES = np.array([1.0, 2.0, 4.0, 8.0])  # in sds
_WIDTHS = np.array([1.0, 1.5, 3.0, 6.0])  # of the stretch that each stands for
_NEIGHBOURS = 6  # their spacing gives the density at an extreme draw
_NEGLIGIBLE = POSTERIOR_ERROR / 5


class Audit(NamedTuple):
    """`x` holds the draws, and then the probes."""

    x: np.ndarray
    reference: Reference
    terms: Terms  # of the setting in use
    stakes: np.ndarray  # a row for each line of probes: the shares of a variance that lie there

    def error(self, terms: Terms) -> float:
        """The mean error of the log density, or the share of a variance that errors move."""
        exact, found = self.reference.terms.at(1.0), terms.at(1.0)
        with np.errstate(invalid="ignore"):
            gaps = np.where(exact == found, 0, np.minimum(np.abs(exact - found), 1))
        # What the reference could not solve is unchecked, and counts as wrong.
        gaps = np.where(self.reference.known, gaps, np.isfinite(found))
        draws, probes = np.split(gaps, [-self.stakes.size])
        return float(
            max(draws.mean(), (self.stakes * probes.reshape(self.stakes.shape)).sum(1).max())
        )

    def relevant(self) -> np.ndarray:
        solved = np.isfinite(self.reference.terms.at(1.0))
        solved[-self.stakes.size :] &= self.stakes.ravel() > _NEGLIGIBLE
        return solved


def audit(ladder: Ladder, setting: Setting, x: np.ndarray, evaluate: Evaluate) -> Audit:
    n, d = x.shape

    # A failure a small step away replaces the draw.
    near = x + 0.1 * (np.roll(x, 1, 0) - np.roll(x, 2, 0))
    terms = evaluate(setting, near)
    failed = np.isnan(terms.likelihood) & np.isfinite(terms.base)
    probes = _probes(x)
    points = np.concatenate([np.where(failed[:, None], near, x), probes.x.reshape(-1, d)])
    reference = ladder.reference(points, 1e-8)
    exact = reference.terms.at(1.0)
    with np.errstate(invalid="ignore"):
        drops = exact[n:].reshape(probes.x.shape[:-1]) - exact[probes.ends][..., None]
    stakes = np.minimum(np.nan_to_num(np.exp(np.minimum(drops, 0))) * probes.stakes, 1)
    return Audit(points, reference, evaluate(setting, points), stakes.reshape(2 * d, -1))


class _Probes(NamedTuple):
    """The axes are the direction, the parameter, the side and the push; the first may be absent."""

    ends: np.ndarray  # the extreme draws
    x: np.ndarray
    stakes: np.ndarray  # if the density stayed as it is at the extreme draw


def _probes(x: np.ndarray) -> _Probes:
    n, sd = len(x), x.std(0) + 1e-300
    z = ((x - x.mean(0)) / sd).T
    order, pushes = z.argsort(1), np.outer([-1, 1], _PUSHES)
    ends, inner = order[:, [0, -1]], order[:, [_NEIGHBOURS, -1 - _NEIGHBOURS]]
    outermost, within = (np.take_along_axis(z, picks, 1)[..., None] for picks in (ends, inner))
    density = _NEIGHBOURS / n / np.maximum(np.abs(outermost - within), 0.2)
    # The other parameters stay as they are, or follow as a regression on this one says.
    axes = np.stack([np.eye(len(z)), z @ z.T / n]) * sd
    probes = x[ends][:, :, None] + pushes[..., None] * axes[:, :, None, None]
    return _Probes(ends, probes, density * _WIDTHS * (outermost + pushes) ** 2)
