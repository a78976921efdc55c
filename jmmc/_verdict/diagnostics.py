"""Convergence diagnostics. Cheap ones see every chain; those that rank see a subset."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jmmc._sampling.stopping import AIM
from jmmc._verdict.ranks import bulk_ess, ranked_r_hat

_RANKED = 40_000  # draws in the subset
_TAIL = 0.02
_MANY = 64  # chains, whose means say something by themselves
_DRIFT, _ERRORS = 0.025, 4.5  # in sds, and in standard errors


class Diagnostics(NamedTuple):
    """The arrays have one entry for each quantity."""

    ess: np.ndarray
    r_hat: np.ndarray
    nested_r_hat: np.ndarray
    mcse: np.ndarray
    drift: np.ndarray  # from the first half to the second, in sds; 0 where chance explains it
    frozen: float  # the share of chains that never moved
    distinct: int
    chains: int
    draws: int
    rank_ess: np.ndarray  # as `ess`, but where a far tail weighs by its ranks and not by its values
    # For a subject that mixes slowly, the share of its sd within which a quarter of chains stay.
    coverage: Any = None


def diagnose(draws: np.ndarray, groups: int) -> Diagnostics:
    """`draws` has the shape (chains, draws, quantities); chain i is in group i % `groups`."""
    chains, n, quantities = draws.shape
    subset = np.ascontiguousarray(np.moveaxis(draws[: max(2 * groups, _RANKED // n)], -1, 0))
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        rows = list(pool.map(_of_one, np.moveaxis(draws, -1, 0), subset, [groups] * quantities))
    still = np.flatnonzero((draws[:, 0] == draws[:, -1]).all(1))
    frozen = sum(bool((draws[i] == draws[i, 0]).all()) for i in still) / chains
    distinct = len(np.unique(draws[:, [n // 2, -1]].reshape(chains, -1), axis=0))
    ess, r_hat, nested, mcse, drift, rank_ess = np.array(rows).T
    return Diagnostics(ess, r_hat, nested, mcse, drift, frozen, distinct, chains, n, rank_ess)


def _of_one(x: np.ndarray, subset: np.ndarray, groups: int) -> tuple[float, ...]:
    chains, n = x.shape
    if n < 4:
        return 0.0, np.nan, np.nan, np.nan, 0.0, 0.0
    low, left, median, right, high = np.quantile(subset, [0.002, _TAIL, 0.5, 1 - _TAIL, 0.998])
    if low == high and x.min() == x.max():  # a constant, such as a correlation's diagonal
        return float(x.size), 1.0, 1.0, 0.0, 0.0, float(x.size)
    with np.errstate(all="ignore"):
        # Clipping does for heavy tails what ranks do, at a hundredth of the cost.
        clipped = x - median
        sd = np.sqrt(np.einsum("ij,ij", clipped, clipped) / x.size - clipped.mean() ** 2)
        if low < high:
            np.clip(clipped, low - median, high - median, out=clipped)
        views = _Halves.of(clipped), _Halves.of(np.abs(clipped, out=clipped))
        r_hat = np.max([view.r_hat() for view in views])
        ess = rank_ess = bulk_ess(subset) * chains / len(subset)
        # The chains' means show what autocorrelations miss: a stuck chain, or very short ones.
        if chains >= _MANY:
            ess = min(ess, views[0].ess(), x.size)
            is_in_doubt = ess < min(rank_ess, AIM)
            rank_ess = min(rank_ess, _scored(x, subset).ess(), x.size) if is_in_doubt else ess
        if 1 < chains == len(subset):
            r_hat = max(r_hat, ranked_r_hat(subset))
        ess, nested, mcse = float(np.nan_to_num(ess)), r_hat, sd / np.sqrt(ess)
        if chains >= 2 * groups:
            nested = np.max([view.nested_r_hat(groups) for view in views])
            # The groups were weighted apart, so their scatter includes the modes' weights' error.
            means = _by_group(x.mean(1), groups).mean(0)
            mcse = max(mcse, means.std(ddof=1) / groups**0.5)
        # A tail that is still filling hardly moves the mean or the spread.
        tails = [_Halves.of_events(beyond) for beyond in (x < left, x > right)] * (chains >= _MANY)
        drift = max(view.drift(ess) for view in (*views, *tails))
        return ess, r_hat, nested, mcse, drift, max(ess, float(np.nan_to_num(rank_ess)))


def _scored(x: np.ndarray, subset: np.ndarray) -> "_Halves":
    """Each value as a Gaussian's of the same rank."""
    scores = np.linspace(-3.5, 3.5, 71)
    return _Halves.of(np.interp(x, np.quantile(subset, ndtr(scores)), scores))


def _by_group(values: np.ndarray, groups: int) -> np.ndarray:
    return values[: len(values) // groups * groups].reshape(-1, groups)


class _Halves(NamedTuple):
    """Means and variances of each chain's two halves, from which the cheap checks all follow.

    arviz-stats has the same formulas, but passes over the draws anew for each.
    """

    means: np.ndarray  # (2, chains)
    variances: np.ndarray
    length: int

    @classmethod
    def of(cls, x: np.ndarray) -> "_Halves":
        n = x.shape[1] // 2
        halves = x[:, :n], x[:, -n:]
        means = np.array([half.mean(1) for half in halves])
        squares = np.array([np.einsum("ij,ij->i", half, half) for half in halves])
        return cls(means, np.maximum(squares - n * means**2, 0) / (n - 1), n)

    @classmethod
    def of_events(cls, happened: np.ndarray) -> "_Halves":
        n = happened.shape[1] // 2
        means = (
            np.array([half.sum(1, np.int32) for half in (happened[:, :n], happened[:, -n:])]) / n
        )
        return cls(means, means * (1 - means), n)

    def variance(self) -> float:
        return float(self.variances.mean() + self.means.var())

    def r_hat(self) -> float:
        return float(np.sqrt(1 - 1 / self.length + self.means.var(ddof=1) / self.variances.mean()))

    def nested_r_hat(self, groups: int) -> float:
        """Margossian and others' R-hat for many short chains, with each chain split."""
        means, variances = (np.concatenate([_by_group(h, groups) for h in x]) for x in self[:2])
        within = (variances.mean(0) + means.var(0, ddof=1)).mean()
        return float(np.sqrt(1 + means.mean(0).var(ddof=1) / within))

    def ess(self) -> float:
        return float(self.means.shape[1] * self.variance() / self.means.mean(0).var(ddof=1))

    def drift(self, ess: float) -> float:
        change, sd = self.means[1] - self.means[0], self.variance() ** 0.5
        chains, shift = len(change), abs(change.mean())
        error = change.std(ddof=1) / chains**0.5 if chains >= 16 else 2 * sd / max(ess, 100) ** 0.5
        return float(shift / sd) if shift > max(_ERRORS * error, _DRIFT * sd) else 0.0
