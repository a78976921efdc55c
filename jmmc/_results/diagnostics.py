"""Convergence diagnostics. Cheap ones see every chain; those that rank see a subset."""

from typing import NamedTuple

import numpy as np

_RANKED = 24_000  # draws in the subset


class Diagnostics(NamedTuple):
    """The arrays have one entry for each quantity."""

    ess: np.ndarray
    r_hat: np.ndarray
    nested_r_hat: np.ndarray
    mcse: np.ndarray
    drift: np.ndarray  # from the first third to the last, in sds; 0 where chance explains it
    frozen: float  # the share of chains that never moved
    distinct: int
    chains: int
    draws: int


def diagnose(draws: np.ndarray, groups: int) -> Diagnostics:
    """`draws` has the shape (chains, draws, quantities); chain i is in group i % `groups`."""
    chains, n, quantities = draws.shape
    with np.errstate(all="ignore"):
        rows = [_of_one(np.ascontiguousarray(draws[..., i]), groups) for i in range(quantities)]
    still = np.flatnonzero((draws[:, 0] == draws[:, -1]).all(1))
    frozen = sum(bool((draws[i] == draws[i, 0]).all()) for i in still) / chains
    distinct = len(np.unique(draws[:, [n // 2, -1]].reshape(chains, -1), axis=0))
    ess, r_hat, nested, mcse, drift = np.array(rows).T
    return Diagnostics(ess, r_hat, nested, mcse, drift, frozen, distinct, chains, n)


def _of_one(x: np.ndarray, groups: int) -> tuple[float, ...]:
    from arviz_stats.base import array_stats

    chains, n = x.shape
    if n < 4:
        return 0.0, np.nan, np.nan, np.nan, 0.0
    subset = x[: max(groups, _RANKED // n)]
    low, median, high = np.quantile(subset, [0.002, 0.5, 0.998])
    if low == high and x.min() == x.max():  # a constant, such as a correlation's diagonal
        return float(x.size), 1.0, 1.0, 0.0, 0.0
    # Clipping does for heavy tails what ranks do, at a hundredth of the cost.
    clipped = np.clip(x, low, high) if low < high else x
    views = clipped, np.abs(clipped - median)
    halves = x.reshape(2, -1) if chains == 1 and n % 2 == 0 else x[:, : n // 2 * 2].reshape(2, -1)
    ranked = array_stats.rhat(subset if chains > 1 else halves)
    r_hat = max([ranked, *(array_stats.rhat(v, method="split") for v in views if chains > 1)])
    ess = array_stats.ess(subset) * chains / len(subset)
    nested, group_error = r_hat, 0.0
    if chains >= 2 * groups:
        whole = chains // groups * groups
        ids = np.arange(whole) % groups
        nested = max(array_stats.rhat_nested(v[:whole], ids, method="identity") for v in views)
        group_error = x[:whole].mean(1).reshape(-1, groups).mean(0).std(ddof=1) / groups**0.5
    if len(subset) < chains:  # a few stuck chains outside the subset show in the chains' means
        ess = min(ess, chains * clipped.var() / clipped.mean(1).var(ddof=1))
    ess = float(np.nan_to_num(ess))
    # The groups were weighted apart, so their scatter includes the error of the modes' weights.
    mcse = max(x.std() / np.sqrt(ess), group_error)
    return ess, r_hat, nested, mcse, max(_drift(view, ess) for view in views)


def _drift(x: np.ndarray, ess: float) -> float:
    chains, third, sd = len(x), x.shape[1] // 3, x[:256].std()
    change = x[:, -third:].mean(1) - x[:, :third].mean(1)
    error = change.std(ddof=1) / chains**0.5 if chains >= 16 else sd * np.sqrt(6 / max(ess, 100))
    shift = abs(change.mean())
    return float(shift / sd) if shift > max(4.5 * error, 0.03 * sd) else 0.0
