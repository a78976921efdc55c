"""Estimates of the expected gain in information, from draws and the studies that they simulate."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import rankdata

_FEWEST_WEIGHTS = 10  # effective ones, that show a spread
_AT_ONCE = 64  # studies
_DRAWS_EACH = 40  # for each feature of a regression


class Gain(NamedTuple):
    gain: float
    error: float
    sds: np.ndarray  # that each quantity is expected to have afterwards
    gap: float = 0.0  # between an upper and a lower bound of the gain


def nested(quantities: np.ndarray, log_likelihoods: np.ndarray) -> Gain:
    """By nested Monte Carlo. Study i, a row of `log_likelihoods`, was simulated from draw i.

    A study's evidence is too high if its own draw counts, and its logarithm too low if not.
    So the two bound the gain (Foster and others, 2020), and half their gap joins the error.
    """
    studies, draws = log_likelihoods.shape
    centred = np.nan_to_num(quantities - np.nanmean(quantities, 0))
    lower, upper, sds = [], [], []
    for first in range(0, studies, _AT_ONCE):
        own = np.arange(first, min(first + _AT_ONCE, studies))
        logs = np.nan_to_num(log_likelihoods[own].astype(float), nan=-1e30, neginf=-1e30)
        truth = logs[own - first, own]
        # A chain that stood still has left copies of the draw, and those are no rivals.
        is_copy = (quantities[own, None, 0] == quantities[:, 0]) & (logs == truth[:, None])
        is_copy[own - first, own] = True
        logs[is_copy] = -1e30
        others, count = logsumexp(logs, 1), np.maximum(draws - is_copy.sum(1), 1)
        lower.append(truth - np.logaddexp(others, truth) + np.log(count + 1))
        upper.append(np.minimum(truth - others + np.log(count), 1e3))
        sds.append(_spreads(centred, np.exp(logs - others[:, None]), own))
    low, high = np.concatenate(lower), np.concatenate(upper)
    gap = float(high.mean() - low.mean())
    error = np.hypot((low + high).std() / 2 / studies**0.5, gap / 2)
    return Gain(float(low.mean() + gap / 2), float(error), np.concatenate(sds).mean(0), gap)


def _spreads(x: np.ndarray, weights: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Each study's posterior sds. Where few weights count, the error of its means stands in."""
    mean, crowding = weights @ x, (weights**2).sum(1, keepdims=True)
    variance = np.maximum(weights @ x**2 - mean**2, 0) / np.maximum(1 - crowding, 0.5)
    missed = abs(mean - x[own]) * np.sqrt(np.pi / 2)
    return np.where(crowding < 1 / _FEWEST_WEIGHTS, np.sqrt(variance), missed)


def by_regression(quantities: np.ndarray, is_parameter: np.ndarray, measured: np.ndarray) -> Gain:
    """A lower bound (Barber and Agakov, 2003), where a study's likelihood is too costly to know.

    The parameters' normal scores are regressed on the principal components of the study's, and on
    their squares, which show a population's spread. Each half of the draws is judged by the other.
    """
    features, quantities = _features(measured), np.nan_to_num(quantities)
    scores = _normal_scores(quantities[:, is_parameter])
    both = np.hstack([scores, quantities - quantities.mean(0)])
    residuals, halves = np.empty_like(both), np.arange(len(both)) % 2 == 0
    for half in (halves, ~halves):
        residuals[half] = both[half] - features[half] @ _shrunk_fit(features[~half], both[~half])
    left, sds = residuals[:, : len(scores.T)], residuals[:, len(scores.T) :].std(0)
    gains = _log_densities(left) - _log_densities(scores)
    return Gain(max(float(gains.mean()), 0.0), float(gains.std() / len(gains) ** 0.5), sds)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(x, axis=0) - 0.5) / len(x))


def _features(measured: np.ndarray) -> np.ndarray:
    scores = _normal_scores(measured[:, np.isfinite(measured).all(0)])
    variances, axes = np.linalg.eigh(scores.T @ scores / len(scores))
    kept = np.flatnonzero(variances > 1e-9)[-(len(scores) // _DRAWS_EACH) :]
    z = scores @ axes[:, kept] / np.sqrt(variances[kept])
    return np.hstack([z, (z**2 - 1) / np.sqrt(2)])


def _shrunk_fit(features: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Least squares, with each column's slopes shrunk by the share that chance explains."""
    slopes = np.linalg.lstsq(features, x)[0]
    explained = (features @ slopes).var(0) + 1e-300
    chance = (x - features @ slopes).var(0) * features.shape[1] / len(x)
    return slopes * np.maximum(1 - chance / explained, 0)


def _log_densities(x: np.ndarray) -> np.ndarray:
    """Of each point, under the Gaussian with the points' second moments, up to a constant."""
    root = np.linalg.cholesky(x.T @ x / len(x) + 1e-9 * np.eye(len(x.T)))
    return -(np.linalg.solve(root, x.T) ** 2).sum(0) / 2 - np.log(np.diag(root)).sum()
