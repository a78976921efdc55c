"""Whether modes that were sampled apart are weighed well enough."""

from collections.abc import Iterator

import numpy as np

from jmmc._sampling.stopping import FEWEST
from jmmc._verdict.facts import Failure


def check(weights: np.ndarray, errors: np.ndarray) -> Iterator[Failure]:
    """`errors` are those of the log evidences. Each share must be known as from `FEWEST` draws."""
    with np.errstate(all="ignore"):
        changes = weights[:, None] * (np.eye(len(weights)) - weights) * errors
        is_known = (changes**2).sum(1) * FEWEST <= weights * (1 - weights) + 1e-12
    if not is_known.all():
        yield Failure(
            "The shared parameters have separate modes, whose shares of about "
            f"{', '.join(f'{weight:.0%}' for weight in weights)} are not known well enough. "
            "Raise effort= (--effort), or choose one of them by the priors."
        )
