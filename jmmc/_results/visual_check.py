"""A population's visual predictive check: the data's percentiles beside those of new subjects."""

import warnings

import numpy as np

from jmmc._results.record import Arrays, Record

PERCENTILES = (10, 50, 90)
_MOST_BINS, _ROWS_EACH = 10, 15


def visual_check(record: Record, new: Arrays) -> Arrays:
    """For each column: (bins, percentiles, [time, data, and the 5%, 50% and 95% of new studies]).

    Time counts from each subject's origin. A censored value stands at its limit on both sides.
    """
    found, experiment = {}, record.constants["experiment"]
    elapsed = record.constants["time"] - record.extras["origin"][experiment]
    for i, (name, values) in enumerate(record.observed.items()):
        sides, made = record.constants.get(f"censored {name}", 0 * elapsed), new[name]
        made = made.clip(values[sides > 0].min() if (sides > 0).any() else -np.inf, None)
        made = made.clip(None, values[sides < 0].max() if (sides < 0).any() else np.inf)
        rows = np.flatnonzero(~np.isnan(values) & np.isfinite(elapsed))
        if not len(rows):
            continue
        levels = np.linspace(0, 1, np.clip(len(rows) // _ROWS_EACH, 1, _MOST_BINS) + 1)[1:-1]
        bins = np.searchsorted(np.quantile(elapsed[rows], levels), elapsed[rows])
        each = []
        for own in (rows[bins == b] for b in np.unique(bins)):
            with warnings.catch_warnings(action="ignore"):  # a study whose solve failed is left out
                studies = np.percentile(made[:, own], PERCENTILES, axis=1)
                bounds = np.nanpercentile(studies, (5, 50, 95), axis=1)
            time = np.full(len(PERCENTILES), np.median(elapsed[own]))
            each.append(np.column_stack([time, np.percentile(values[own], PERCENTILES), *bounds]))
        found[f"visual check {i}"] = np.array(each)
    return found
