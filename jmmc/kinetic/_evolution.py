"""A density over time, and what follows from its operator."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jmmc._errors import InputError
from jmmc.kinetic._grid import Grid
from jmmc.kinetic._operators import Operator

_TINY = 1e-280


@dataclass(eq=False)
class Evolution:
    """`density` has the shape (times, *grid.shape); `mean` and `variance`, (times, dimensions).

    `parts` holds "micro" and "macro", or "running_mean". `closure_error` is the L1 distance, at
    each time, of a Gaussian closure from the undivided equation's solution.
    """

    grid: Grid
    times: np.ndarray
    density: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    parts: dict[str, "Evolution"] = field(default_factory=dict)
    closure_error: np.ndarray | None = None
    _target: Any = None
    _operator: Operator | None = None
    _particles: int = 0

    @functools.cached_property
    def steady_state(self) -> np.ndarray:
        """f∞. For particles, and with a running mean, the target stands in for it."""
        masses = self._target
        if masses is None:
            raise InputError("A part has no steady state of its own; ask the whole evolution.")
        if self._operator is not None and self.balance_residual > 1e-10:
            # Solve for f∞ / π, which stays of moderate size in the tails.
            cells = np.flatnonzero(masses > _TINY)
            scaled = sparse.diags(1 / masses[cells]) @ self._matrix[cells][:, cells]
            scaled = (scaled @ sparse.diags(masses[cells])).tolil()
            pivot, ratio = masses[cells].argmax(), np.zeros(len(masses))
            scaled[pivot] = np.arange(len(cells)) == pivot
            ratio[cells] = linalg.spsolve(scaled.tocsc(), 1.0 * (np.arange(len(cells)) == pivot))
            masses = np.maximum(ratio, 0) * masses / (np.maximum(ratio, 0) @ masses)
        return np.asarray(masses).reshape(self.grid.shape) / self.grid.volume

    @property
    def entropy(self) -> np.ndarray:
        """H = ∫ f² / f∞ at each time. It falls to 1."""
        f, n = self._masses, self._particles
        squared = f * (n * f - 1) / (n - 1) if n else f**2  # unbiased for a histogram
        return np.asarray(squared @ self._inverse)

    @property
    def entropy_rate(self) -> np.ndarray:
        """dH/ds at each time."""
        return np.asarray(2 * (self._masses * (self._matrix @ self._masses.T).T) @ self._inverse)

    @functools.cached_property
    def decay_rate(self) -> float:
        """λ such that H − 1 falls at least as fast as exp(−λ s): twice the spectral gap."""
        cells = np.flatnonzero(self._inverse)
        root = np.sqrt(self._inverse[cells])
        scaled = sparse.diags(root) @ self._matrix[cells][:, cells] @ sparse.diags(1 / root)
        values = linalg.eigsh((scaled + scaled.T).tocsc(), 2, sigma=1e-3, v0=np.cos(cells))[0]
        return float(-values.min())

    @functools.cached_property
    def balance_residual(self) -> float:
        """The net flow between cells under the target, as a share of all flow: 0 in balance."""
        flow = (self._matrix - sparse.diags(self._matrix.diagonal())) @ sparse.diags(self._target)
        return float(abs(flow - flow.T).sum() / (2 * flow.sum()))

    @property
    def _masses(self) -> np.ndarray:
        return self.density.reshape(len(self.times), -1) * self.grid.volume

    @property
    def _inverse(self) -> np.ndarray:
        steady = self.steady_state.ravel() * self.grid.volume
        return np.where(steady > _TINY, 1 / np.maximum(steady, _TINY), 0)

    @functools.cached_property
    def _matrix(self) -> Any:
        if self._operator is None:
            raise InputError("This needs one fixed operator: ask an equation with frozen moments.")
        rates, leaving, source, sink = self._operator
        if source is None:
            gains = sparse.csr_array(np.asarray(rates))
        else:
            gains = sparse.csr_array((rates, (sink, source)), shape=(len(leaving),) * 2)
        return (gains - sparse.diags(np.asarray(leaving))).tocsr()


def on_grid(grid: Grid, times: np.ndarray, masses: Any, **more: Any) -> Evolution:
    masses = np.asarray(masses)
    mean = masses @ grid._points
    density = masses.reshape(len(times), *grid.shape) / grid.volume
    return Evolution(grid, times, density, mean, masses @ grid._points**2 - mean**2, **more)
