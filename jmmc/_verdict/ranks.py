"""Bulk ESS and rank-normalised R-hat (Vehtari and others, 2021), of (chains, draws).

The tests hold these to arviz-stats. That library is not used here, as it switches all warnings off
while it works, which threads can make permanent, and as it takes two seconds to import.
"""

import numpy as np
from scipy.special import ndtri


def bulk_ess(x: np.ndarray) -> float:
    from numpyro.diagnostics import effective_sample_size  # opening a result needs no JAX

    z = _scores(_split(x))
    ess = float(effective_sample_size(z))
    most = z.size * np.log10(z.size)  # Stan's cap, for estimates from very few draws
    return float(most if ess < 0 or ess > most else ess)


def ranked_r_hat(x: np.ndarray) -> float:
    from numpyro.diagnostics import gelman_rubin

    x = _split(x)
    return float(max(gelman_rubin(_scores(view)) for view in (x, np.abs(x - np.median(x)))))


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _scores(x: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks. Repeated draws share their mean rank."""
    _, place, counts = np.unique(x, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4))[place].reshape(x.shape)
