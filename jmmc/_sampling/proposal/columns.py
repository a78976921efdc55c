"""Order statistics of each column of a sample, which warm-up needs very often."""

import numpy as np


def quantiles(points: np.ndarray, levels: list[float]) -> np.ndarray:
    """Of each column. One vectorised sort takes a tenth of the time of `np.quantile`."""
    ordered, places = np.array(points.T, order="C"), np.multiply(levels, len(points) - 1)
    ordered.sort()
    below, above = (ordered[:, f(places).astype(int)] for f in (np.floor, np.ceil))
    return (below + places % 1 * (above - below)).T


def ranks(points: np.ndarray) -> np.ndarray:
    """Within each column, from 0."""
    order = np.argsort(np.ascontiguousarray(points.T))
    found = np.empty_like(order)
    np.put_along_axis(found, order, np.arange(len(points)), -1)
    return found.T


def robust_sd(points: np.ndarray) -> np.ndarray:
    return sd_between(*quantiles(points, [0.1, 0.9]))


def sd_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """That of a Gaussian with these 10% and 90% quantiles."""
    return np.maximum((high - low) / 2.56, 1e-13 * (np.abs(low) + np.abs(high)) + 1e-150)
