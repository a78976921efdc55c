"""Move peaks to where a hierarchy's scale has its mass, which is not where the density is highest.

In the non-centred form each effect that the data determine narrows as the scale grows.
So the peak lies at too large a scale, and the mass is at the peak of the density over the scale to
the power of the number of those effects. That is MacKay's (1992) update of a hyperparameter.
"""

import functools

import numpy as np

from jmmc._sampling.modes import gauss_newton
from jmmc._sampling.modes.gauss_newton import Climbs, Look
from jmmc._sampling.proposal.centring import Centring
from jmmc._sampling.target import Terms

_UPDATES, _STEPS = 3, 10
_MOST_PEAKS = 8


def at_the_mass(look: Look, peaks: Climbs, sd: np.ndarray, hierarchies: Centring) -> Climbs:
    """The heaviest of the peaks, moved. `sd` is the prior's."""
    moved = peaks.take(np.argsort(-peaks.log_mass)[:_MOST_PEAKS])
    for _ in range(_UPDATES):
        partly = hierarchies.partial(gauss_newton.laplace_roots(look, moved.x[:1], sd)[0])
        tilted = functools.partial(_tilted, look, partly)
        moved = gauss_newton.climb(tilted, Climbs.at(moved.x, moved.origin), sd, _STEPS)
    return moved._replace(log_density=moved.log_density + partly.log_jacobian(moved.x))


def _tilted(look: Look, partly: Centring, x: np.ndarray) -> tuple[Terms, np.ndarray]:
    terms, residuals = look(x)
    return terms._replace(base=terms.base - partly.log_jacobian(x)), residuals
