"""Survival curves of a column of events: the data's, and those of simulated studies."""

import numpy as np

from jmmc._results.population import stored
from jmmc._results.record import Record

_TIMES = 200


def event_columns(record: Record) -> list[str]:
    return [name for name in record.observed if stored(record, "event times", name) is not None]


def kaplan_meier(times: np.ndarray, is_event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the share that survives each."""
    distinct, place, leaving = np.unique(times, return_inverse=True, return_counts=True)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    return distinct, np.cumprod(1 - np.bincount(place, is_event) / at_risk)


def survival_band(
    record: Record, name: str, rows: np.ndarray, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the 5%, 50% and 95% of the share of these rows that survives, over the studies."""
    made = stored(record, "event times", name)
    assert made is not None
    made, grid = made[:, rows], np.linspace(0, end, _TIMES)
    shares = [
        1 - np.searchsorted(np.sort(x), grid, "right") / len(x)
        for x in made[~np.isnan(made).any(1)]
    ]
    return grid, np.quantile(shares or [np.nan * grid], [0.05, 0.5, 0.95], axis=0)
