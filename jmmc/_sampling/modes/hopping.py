"""Basin hopping (Wales and Doye, 1997), with kicks along the directions that the data leave open.

In a sloppy model most false peaks are plateaus, on which some process is switched off.
A climb finds no slope there, but a long step across the plateau may land where there is one.
So a kick is long where the Gauss–Newton curvature is small, and keeps the rest of the fit.
"""

import numpy as np

from jmmc._sampling.modes import gauss_newton
from jmmc._sampling.modes.gauss_newton import PEAK, Climbs
from jmmc._sampling.modes.surface import Surface

_STEPS = 12  # of the climb that follows a kick
_FEWEST_HOPPERS, _MOST_HOPS = 12, 8  # more climbs hop if more are affordable, to fill the cores
# The ranges of a kick's sd: in prior sds where the data say nothing, and else in posterior sds.
_REACH, _BOLDNESS = (0.3, 1.5), (1.0, 8.0)


def hopped(surface: Surface, climbs: Climbs, steps: float, rng: np.random.Generator) -> Climbs:
    """Each of the highest climbs hops by itself, and so stays independent.

    Together they take about so many steps.
    One that gains leaves its old peak behind, as that may be a mode that matters.
    """
    look, nudge, sd = surface
    n = max(_FEWEST_HOPPERS, int(steps / _STEPS / _MOST_HOPS))
    for _ in range(max(1, round(steps / _STEPS / n))):
        order = np.argsort(-climbs.log_density)
        rows = order[climbs.origin[order] != PEAK][:n]
        starts = Climbs.at(_kicked(surface, climbs.x[rows], rng), climbs.origin[rows])
        new = gauss_newton.climb(look, starts, sd, _STEPS, nudge)
        has_gained, origin = new.log_density > climbs.log_density[rows], climbs.origin.copy()
        origin[rows[has_gained]] = PEAK
        climbs = climbs._replace(origin=origin).ended(rows[has_gained])
        climbs = climbs.joined(new.take(has_gained))
    if climbs.is_active.any():  # a few steps seldom reach the very top
        climbs = gauss_newton.climb(look, climbs, sd, _STEPS, nudge)
    return climbs.ended()


def _kicked(surface: Surface, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    *_, curvatures, axes = gauss_newton.derivatives_at(*surface, x)[2]
    reach, boldness = (
        low * (high / low) ** rng.random((len(x), 1)) for low, high in (_REACH, _BOLDNESS)
    )
    widths = ((curvatures - 1) / boldness**2 + reach**-2) ** -0.5
    return x + surface.sd * np.matvec(axes, widths * rng.standard_normal(x.shape))
