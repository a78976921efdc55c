"""Whether a point that the user gave stands higher than any posterior like these draws' could."""

from collections.abc import Iterator

import numpy as np

from jmmc._verdict.facts import Facts, Failure

_MARGIN = 5.0  # in log density, beyond a peak's expected height


def check(facts: Facts) -> Iterator[Failure]:
    if facts.heights is None:
        return
    hints, draws = facts.heights
    # A Gaussian's peak stands above its mean log density by half its dimension, which is also the
    # variance of that.
    rise = max(len(facts.names) / 2, draws.var())
    peak = max(draws.max(), draws.mean() + rise + np.sqrt(rise))
    if (excess := hints.max() - peak) > _MARGIN:
        yield Failure(
            f"The log density at hints[{hints.argmax()}] is {excess:,.0f} above the chains' peak, "
            "so they have missed a better mode. Narrow the priors around the hint."
        )
