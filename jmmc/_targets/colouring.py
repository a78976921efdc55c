"""Nudge in one solve all the parameters that no measured value shares (Curtis and others, 1974).

A scale, an offset or a noise level bears on a few values, and a parameter of one experiment on that
experiment's. Which values those are is seen from large changes at a few draws from the priors.
A value that is overlooked there only makes a climb's slopes inexact, and no draw rests on those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmmc._targets.likelihood import Inspection

Inspect = Callable[[np.ndarray], Inspection]

_FEWEST = 12  # parameters; with fewer, the nudges are not most of a climb's work
_DRAWS = 4
_WORTHWHILE = 0.75  # the most colours for each parameter


class Colouring(NamedTuple):
    colours: np.ndarray  # of the coordinates; those of one colour are nudged together
    reach: np.ndarray  # (coordinates, residuals): whether each bears on each

    @property
    def solves(self) -> int:
        return int(self.colours.max()) + 1

    def changes(
        self,
        inspect: Inspect,
        log_prior: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        sizes: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the log density and the residuals, as each coordinate of each point is nudged."""
        (n, d), each = x.shape, np.arange(-1, self.solves)  # the first nudges nothing
        found = inspect((x[:, None] + sizes * (self.colours == each[:, None])).reshape(-1, d))
        priors = log_prior((x[:, None] + sizes * np.eye(d + 1, d, -1)).reshape(-1, d))
        priors = priors.reshape(n, d + 1)

        def by_colour(values: np.ndarray) -> np.ndarray:
            values = np.ascontiguousarray(values).reshape(n, len(each), -1)
            return values[:, 1:] - values[:, :1]

        with np.errstate(invalid="ignore"):
            rises = (by_colour(found.parts) @ self.reach.T)[:, self.colours, np.arange(d)]
            residuals = np.take(by_colour(found.residuals), self.colours, 1)
            residuals *= self.reach
            return priors[:, 1:] - priors[:, :1] + rises, residuals


def colouring_of(inspect: Inspect, x: np.ndarray) -> Colouring | None:
    """`x` are draws from the priors, the likeliest first. None if too few solves are spared."""
    d = x.shape[1]
    if d < _FEWEST or len(x) < 2 * _DRAWS:
        return None
    own, others = x[:_DRAWS, None], x[_DRAWS : 2 * _DRAWS, None]
    points = np.where(np.eye(d + 1, d, -1, dtype=bool), others, own)
    parts = inspect(points.reshape(-1, d)).parts
    if parts is None:
        return None
    parts = parts.reshape(_DRAWS, d + 1, -1)
    is_known = np.isfinite(parts[:, 1:] + parts[:, :1]).all(2, keepdims=True)
    reach = (is_known & (parts[:, 1:] != parts[:, :1])).any(0)
    reach |= ~reach.any(1, keepdims=True)  # of which nothing has been seen
    found = Colouring(_greedy(reach), reach)
    return found if found.solves <= _WORTHWHILE * d else None


def _greedy(reach: np.ndarray) -> np.ndarray:
    """Each coordinate, the widest first, takes the first colour whose values it does not share."""
    colours, taken = np.zeros(len(reach), int), np.zeros_like(reach)
    for i in np.argsort(-reach.sum(1), kind="stable"):
        colours[i] = np.argmin((taken & reach[i]).any(1))
        taken[colours[i]] |= reach[i]
    return colours
