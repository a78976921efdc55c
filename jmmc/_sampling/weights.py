"""Importance weights, the next temperature, and resampling."""

import numpy as np

GROUPS = 8  # chain i belongs to group i % GROUPS


def log_mean_exp(values: np.ndarray) -> float:
    top = values.max()
    return float(top + np.log(np.exp(values - top).mean())) if np.isfinite(top) else -np.inf


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1. A failed solve, which is NaN, has none."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights**2).sum())


def next_beta(likelihood: np.ndarray, beta: float, share: float) -> float:
    """The highest β at which reweighting keeps that share of the effective size."""
    values = likelihood[np.isfinite(likelihood)]

    def keeps(step: float) -> bool:
        return effective_size(normalised(step * values)) >= share * len(values)

    if keeps(1 - beta):
        return 1.0
    # Bisect the logarithm: under a wide prior the first step can be 1e-100.
    low, high = np.log(max(1e-300, 1e-3 * beta)), np.log(1 - beta)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps(np.exp(middle)) else (low, middle)
    return min(1.0, beta + float(np.exp(low)))


def resample(rng: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    """Systematic resampling, which adds less noise than independent picks."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges / edges[-1], (rng.random() + np.arange(n)) / n, side="right")


def resample_groups(rng: np.random.Generator, log_weights: np.ndarray, n: int) -> np.ndarray:
    """Each group resamples its own chains; one that has no weight left borrows from all."""
    parents = np.empty(n, int)
    for group in range(GROUPS):
        own = np.arange(group, len(log_weights), GROUPS)
        pool = own if np.isfinite(log_weights[own]).any() else np.arange(len(log_weights))
        parents[group::GROUPS] = pool[resample(rng, normalised(log_weights[pool]), n // GROUPS)]
    return parents
