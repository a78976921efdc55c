"""Whether a known point stands higher than any posterior like that of these draws could."""

from collections.abc import Iterator

import numpy as np

from jmmc._sampling.modes.multistart import LIGHT
from jmmc._verdict.facts import MORE_WORK, Facts, Failure

_MARGIN = 5.0  # in log density, beyond a peak's expected height
_STRAYS = 0.01  # a share of the draws; a mode that is not light holds several times as many
_ENOUGH = 50_000  # draws for a quantile; an odd stride meets every chain


def check(facts: Facts) -> Iterator[Failure]:
    draws = facts.log_density
    if not draws.size:
        return
    # A Gaussian's peak stands above its mean log density by half its dimension, which is also the
    # variance of that.
    rise = max(len(facts.names) / 2, draws.var())
    expected = draws.mean() + rise + np.sqrt(rise)
    if (excess := facts.hints.max(initial=-np.inf) - max(draws.max(), expected)) > _MARGIN:
        yield Failure(
            f"The log density at hints[{facts.hints.argmax()}] is {excess:,.0f} above the chains' "
            "peak, so they have missed a better mode. Narrow the priors around the hint."
        )
    elif facts.state and facts.evidence and facts.is_own is None:  # else they are of θ alone
        climbs = facts.state.search.climbs
        heavy = climbs.log_density[climbs.log_mass > facts.evidence[0] - LIGHT]
        some = draws.ravel("K")[:: max(1, draws.size // _ENOUGH) | 1]
        # A few chains that have strayed into a heavy mode have not given it its weight.
        reached = min(draws.max(), np.quantile(some, 1 - _STRAYS) + len(facts.names) / 2)
        if (excess := heavy.max(initial=-np.inf) - max(reached, expected)) > _MARGIN:
            yield Failure(
                f"A climb reached a log density {excess:,.0f} above the chains' peak, so they have "
                f"missed a better mode. {MORE_WORK}"
            )
