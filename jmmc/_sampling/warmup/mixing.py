"""Tests of whether the chains have forgotten where they were."""

import numpy as np

from jmmc._sampling.proposal import columns
from jmmc._sampling.state import State


def snapshot(state: State) -> np.ndarray:
    return np.column_stack([state.ensemble.x, state.ensemble.terms.likelihood])


def correlation(start: np.ndarray, end: np.ndarray) -> float:
    """The largest rank correlation, over the columns, less what chance alone gives."""
    ranks = [columns.ranks(x) - (len(x) - 1) / 2 for x in (start, end)]
    varies = (start != start[0]).any(0)
    each = (ranks[0] * ranks[1]).sum(0) / (ranks[0] ** 2).sum(0)
    chance = np.sqrt(2 * np.log(start.shape[1]) / len(start))
    largest = each[varies].max() if varies.any() else 1.0
    return float(np.clip(largest - chance * (1 - largest), 0.01, 0.999))


def has_shifted(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a column's mean rank has moved: uncorrelated chains can still drift together."""
    ranks = columns.ranks(np.concatenate([before, after])) / (2 * len(before))
    change = (ranks[len(before) :] - ranks[: len(before)]).reshape(len(before), -1)
    changed = (before != after).reshape(change.shape).any(0)
    allowed = (2.5 + 0.3 * np.log(change.shape[1])) * np.sqrt(1 / 4 / len(before))
    return bool((changed & (np.abs(change.mean(0)) > allowed)).any())
