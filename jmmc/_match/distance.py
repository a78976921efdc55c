"""A sliced energy distance between simulated rows and the data.

Along one direction the energy distance is 2 ∫ (F − G)². Histograms give F and G, so memory and
time grow with rows plus draws, not with their product. Rows are compared within bins of time.
Values are measured by asinh(value / unit), which is the logarithm far above the unit, so that data
which span decades count in each of them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_DIRECTIONS = 16
_QUANTILES = 32
_MOST_BINS = 16
_FEWEST_ROWS = 30
_BEYOND = np.array([0.1, 0.4, 1.5, 5.0, 15.0])  # edges past the data, in their sds


class Reference(NamedTuple):
    """The data's side. Both have the shape (bins, directions, edges)."""

    below: Any
    weight: Any


def distance(reference: Reference, cells: Array, weights: Array) -> Array:
    bins, directions, edges = reference.below.shape
    counts = (
        jnp.zeros(bins * directions * (edges + 1), weights.dtype).at[cells].add(weights[:, None])
    )
    below = jnp.cumsum(counts.reshape(bins, directions, -1), -1)
    return (
        reference.weight * (below[..., :-1] / (below[..., -1:] + 1e-12) - reference.below) ** 2
    ).sum()


class Slices:
    """Where to measure, as the data suggest. `values` is (rows, columns), with NaN if missing."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self._times, self._missing = times, np.isnan(values)
        self._bins = _bins_of(times)
        self._rows = [np.flatnonzero(self._bins == b) for b in range(self._bins.max() + 1)]
        self._units = np.array([[_unit_of(column) for column in values[r].T] for r in self._rows])
        table = np.ma.masked_invalid(self._table(np.arange(len(times)), values))
        floor = np.maximum(0.1 * table.std(0), 1e-2 * np.abs(table).mean(0) * (table.std(0) == 0))
        floor = np.ma.filled(floor, 1.0) + 1e-300
        floor[-1] = 1e-9 * np.abs(times).max() + 1e-300
        self._centre = np.array([table[rows].mean(0).filled(0) for rows in self._rows])
        self._scale = np.array([np.maximum(table[r].std(0).filled(0), floor) for r in self._rows])
        timed = any(np.ptp(times[rows]) > 0 for rows in self._rows)
        self._directions = _directions(values.shape[1], timed)
        every = np.arange(len(times))
        along = self._project(every, values)
        self._edges = np.array([_edges_of(along[rows]) for rows in self._rows])
        counts = np.bincount(
            self.cells(every, values).ravel(), minlength=self._edges.size + self._edges[..., 0].size
        )
        below = np.cumsum(counts.reshape(*self._edges.shape[:2], -1), -1)
        sizes = below[..., -1:]
        weight = 2 * np.gradient(self._edges, axis=-1) * sizes / len(times) / len(self._directions)
        self.reference = Reference(below[..., :-1] / sizes, weight)
        spread = weight * self.reference.below * (1 - self.reference.below)
        # What the data's own distribution would be expected to score against them.
        self.noise = float((spread / np.maximum(sizes - 1, 1)).sum())

    def _table(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scaled = np.arcsinh(values / self._units[self._bins[rows]])
        return np.column_stack([scaled, self._times[rows]])

    def _project(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        bins = self._bins[rows]
        z = (self._table(rows, values) - self._centre[bins]) / self._scale[bins]
        z[:, :-1][self._missing[rows]] = 0  # a simulated row lacks what its data row lacks
        return z @ self._directions.T

    def cells(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Histogram cells of `values`, simulated for those rows. A failure lies past every edge."""
        along, bins = self._project(rows, values), self._bins[rows]
        _, directions, edges = self._edges.shape
        cells = np.empty(along.shape, np.int32)
        for b, own in enumerate(np.flatnonzero(bins == b) for b in range(len(self._edges))):
            for d in range(directions):
                first = (b * directions + d) * (edges + 1)
                cells[own, d] = first + np.searchsorted(self._edges[b, d], along[own, d])
        return cells


def _unit_of(values: np.ndarray) -> float:
    """The size of the small values; but where values have both signs, that of the rarer sign."""
    given = values[np.isfinite(values) & (values != 0)]
    if not len(given):
        return 1.0
    return float(max(np.quantile(np.abs(given), 0.05), min(given.max(), -given.min())))


def _bins_of(times: np.ndarray) -> np.ndarray:
    """Runs of sorted times with about equally many rows. Equal times stay together."""
    least = max(
        _FEWEST_ROWS,
        len(times) // (2 * _MOST_BINS if len(set(times)) <= _MOST_BINS else _MOST_BINS),
    )
    bins, first = np.zeros(len(times), int), 0
    for start in (np.flatnonzero(np.diff(times)) + 1).tolist():
        if start - first >= least and len(times) - start >= least:
            bins[start], first = 1, start
    return np.cumsum(bins)


def _directions(columns: int, timed: bool) -> np.ndarray:
    """Each column alone, then mixtures, which see how the columns and the time go together."""
    axes = np.eye(columns, columns + 1)
    if columns == 1 and not timed:
        return axes
    mixed = np.random.default_rng(0).standard_normal(
        (max(_DIRECTIONS - columns, columns), columns + 1)
    )
    mixed[:, -1] *= timed
    return np.concatenate([axes, mixed / np.linalg.norm(mixed, axis=1, keepdims=True)])


def _edges_of(along: np.ndarray) -> np.ndarray:
    inner = np.quantile(along, np.linspace(0, 1, _QUANTILES), axis=0).T
    inner = inner + np.linspace(-0.02, 0.02, _QUANTILES)  # keeps the edges of tied values apart
    return np.concatenate([inner[:, :1] - _BEYOND[::-1], inner, inner[:, -1:] + _BEYOND], 1)
