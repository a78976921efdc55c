"""A population's visual predictive check: the data's percentiles beside those of new subjects."""

import warnings

import numpy as np

from jmmc._errors import InputError
from jmmc._results.population import stored
from jmmc._results.record import Record

PERCENTILES = (10, 50, 90)
_MOST_BINS, _ROWS_EACH = 10, 15


def visual_check(
    record: Record, name: str, times: np.ndarray, is_shown: np.ndarray, corrected: bool
) -> np.ndarray:
    """(bins, percentiles, [time, data, and the 5%, 50% and 95% of new studies]) of one column.

    A censored value stands at its limit on both sides.
    A `corrected` value is scaled to its bin's median prediction (Bergstrand and others, 2011).
    """
    values, made = record.observed[name], stored(record, "new subjects", name)
    assert made is not None
    sides = record.constants.get(f"censored {name}", np.zeros(len(values)))
    made = made.clip(values[sides > 0].min() if (sides > 0).any() else -np.inf, None)
    made = made.clip(None, values[sides < 0].max() if (sides < 0).any() else np.inf)
    rows = np.flatnonzero(is_shown & ~np.isnan(values) & np.isfinite(times))
    typical = _typical(record, name) if corrected else np.ones(len(values))
    # Nothing can be scaled from a prediction of 0, as before a dose.
    if not len(rows := rows[typical[rows] > 0]):
        return np.zeros((0, len(PERCENTILES), 5))
    levels = np.linspace(0, 1, np.clip(len(rows) // _ROWS_EACH, 1, _MOST_BINS) + 1)[1:-1]
    bins, found = np.searchsorted(np.quantile(times[rows], levels), times[rows]), []
    for own in (rows[bins == b] for b in np.unique(bins)):
        scale = np.median(typical[own]) / typical[own]
        with warnings.catch_warnings(action="ignore"):  # a study whose solve failed is left out
            studies = np.percentile(made[:, own] * scale, PERCENTILES, axis=1)
            bounds = np.nanpercentile(studies, (5, 50, 95), axis=1)
        time = np.full(len(PERCENTILES), np.median(times[own]))
        seen = np.percentile(values[own] * scale, PERCENTILES)
        found.append(np.column_stack([time, seen, *bounds]))
    return np.array(found)


def can_correct(record: Record, name: str) -> bool:
    """Whether the column has predictions, of which none is below 0 by more than rounding."""
    if (predictions := stored(record, "predictions", name)) is None:
        return False
    typical = np.nan_to_num(predictions[0, ~np.isnan(record.observed[name])])
    return bool(typical.min(initial=0) > -1e-6 * typical.max(initial=0))


def _typical(record: Record, name: str) -> np.ndarray:
    predictions = stored(record, "predictions", name)
    if predictions is None or not can_correct(record, name):
        raise InputError(
            f"corrected scales each value by its prediction, and those of {name!r} are not all "
            "positive. Leave it out, or name other columns."
        )
    return predictions[0]
