"""Randomise, then optimise (Bardsley, Solonen, Haario and Laine, 2014).

Each point climbs a posterior of its own, whose data have fresh noise and whose prior is shifted.
For a linear model with a Gaussian prior and noise, the peaks are exact draws.
Otherwise they are rough ones, but they reach the ends of a ridge in tens of steps, where a walk
takes thousands.
"""

from collections.abc import Callable

import numpy as np

from jmmc._sampling.modes import gauss_newton
from jmmc._sampling.modes.gauss_newton import NUDGE, Climbs, Tilt
from jmmc._sampling.modes.surface import Surface

STEPS = 20

LogPrior = Callable[[np.ndarray], np.ndarray]


def optimised(
    surface: Surface, x: np.ndarray, aims: np.ndarray, log_prior: LogPrior, rng: np.random.Generator
) -> np.ndarray:
    """Climb from `x`. Where the data say nothing, each point ends at its draw among `aims`.

    A point stays where it is if it would end far below the posterior.
    That can happen if the noise has long tails, which do not hold back a tilted climb.
    """
    (look, nudge, sd), (n, d) = surface, x.shape
    terms, residuals = look(x)
    near = log_prior((aims[:, None] + np.diag(NUDGE * sd)).reshape(-1, d)).reshape(n, d)
    with np.errstate(invalid="ignore"):
        pull = np.nan_to_num((log_prior(aims)[:, None] - near) / NUDGE, posinf=0, neginf=0)
    tilt = Tilt(pull, rng.standard_normal(residuals.shape))
    found = gauss_newton.climb(look, Climbs.at(x), sd, STEPS, nudge, tilt)
    return np.where((found.log_density > terms.at(1.0).min() - d)[:, None], found.x, x)
