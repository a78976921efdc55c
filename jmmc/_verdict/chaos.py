"""Whether the system is too sensitive for one solve to follow the data."""

from collections.abc import Iterator

import numpy as np

from jmmc._verdict import residuals
from jmmc._verdict.facts import Facts, Failure

_CHAOTIC, _SENSITIVE = 1e5, 1e3  # the growth of a small relative change in the parameters
_SOME, _MUCH = 0.1, 0.25  # shares of the draws


def work_share(prior_sensitivity: np.ndarray) -> float:
    """Of the cap. Where much of the prior is chaotic, more work would seldom cure a failure."""
    return 0.1 if (prior_sensitivity > _CHAOTIC).mean() > _MUCH else 1.0


def check(facts: Facts) -> Iterator[Failure]:
    if (found := facts.solves) is None:
        return
    if (found.sensitivity > _CHAOTIC).mean() > _SOME:
        sign = f"a small change in the fitted parameters grows over {_CHAOTIC:,.0f}-fold"
    elif any(residuals.check(facts)) and (found.prior_sensitivity > _SENSITIVE).mean() > _SOME:
        # The sampler may have taken refuge in a bad fit at tame parameters.
        sign = "the residuals contradict the fit, and much of the prior is extremely sensitive"
    else:
        return
    yield Failure(
        f"The system looks chaotic over the span of the data: {sign}. One solve from t0 cannot "
        'follow such data. Use likelihood="filter" (--likelihood filter).'
    )
