"""Whether an importance sample is as good as a fit."""

from collections.abc import Iterator

import numpy as np

from jmmc._sampling.weights import effective_size, normalised
from jmmc._verdict.facts import Failure, Finding

_HEAVIEST_TAIL = 0.5  # Pareto's k, beyond which the weights have no variance
_EVEN = 10.0  # times the mean; where no weight is larger, the shape of their tail says nothing
FIT = "Use fit (leave --approximate out) for exact draws."


def check(log_weights: np.ndarray, needed: int) -> Iterator[Finding]:
    weights = normalised(log_weights)
    if (size := effective_size(weights)) < needed:
        yield Failure(
            f"The approximation is rough: the weights of its {len(weights):,} draws are worth "
            f"{size:,.0f}, and {needed:,} are needed. {FIT}"
        )
    elif weights.max() * len(weights) > _EVEN and pareto_k(weights) > _HEAVIEST_TAIL:
        yield Failure(
            f"The approximation's tails are too thin: Pareto's k of its weights is "
            f"{pareto_k(weights):.2f}, not under {_HEAVIEST_TAIL}. {FIT}"
        )
    yield Finding(
        f"These draws are resampled from an importance sample that is worth {size:,.0f}, around "
        "the best fits. No chains came from the priors, so a broad mode may have been missed."
    )


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the largest weights' tail (Vehtari and others, 2024), by maximum likelihood."""
    from scipy import stats  # it takes a while to import

    ordered = np.sort(weights)[-int(3 * len(weights) ** 0.5) :]
    excesses = ordered[1:] - ordered[0]
    return float(stats.genpareto.fit(excesses / excesses.mean(), floc=0)[0])
