"""The separate modes of a posterior, from its draws alone.

Two groups of draws are separate if, along some direction, the density between them falls to a tenth
of that within either. The draws are cut at the deepest trough, and each part is searched again.
A ridge has no such trough, however it curves.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmmc._results.record import Record

BEST_FITS = "best fits"  # in a record's extras: rows of a log likelihood and the parameters
_DRAWS = 4096  # that the cuts are chosen on
_FEWEST = 12  # of those in a mode
# The draws that a trough spans, and how many times as dense both sides must be. Few are noisy.
_TROUGHS = {24: 10.0, 4: 25.0}
_MOST_MODES = 32


class Cut(NamedTuple):
    """The draws of `mode` whose projection on `direction` is above `place` make a new mode."""

    mode: int
    direction: np.ndarray
    place: float


class Modes:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._is_parameter = np.isin(record.owners(), list(record.parameter_shapes()))
        self._columns = [c for c, k in zip(record.columns(), self._is_parameter, strict=True) if k]
        self._log_density = record.stats.get("lp", np.zeros(self._columns[0].shape))
        self._shared = np.flatnonzero(~record.is_own()[self._is_parameter])
        size = self._columns[0].size
        rows = np.random.default_rng(0).choice(size, min(size, _DRAWS), replace=False)
        some = self.values_at(rows)
        self._is_positive = (some[:, self._shared] > 0).all(0)
        self._cuts = _cuts(np.unique(self._scaled(some), axis=0)) if len(self._shared) else []
        self._order = np.arange(len(self._cuts) + 1)
        self.labels = np.zeros(size, int)  # for each draw, its mode; the heaviest is 0
        if self._cuts:
            self.labels = self.mode_of(self.values_at(np.arange(size)))
            self._order = np.argsort(np.argsort(-np.bincount(self.labels), kind="stable"))
            self.labels = self._order[self.labels]
        self.shares = np.bincount(self.labels) / size

    def values_at(self, rows: np.ndarray) -> np.ndarray:
        """The parameters at some draws, which are counted chain by chain."""
        places = np.unravel_index(rows, self._columns[0].shape)
        return np.column_stack([column[places] for column in self._columns])

    def mode_of(self, values: np.ndarray) -> np.ndarray:
        x, labels = self._scaled(values), np.zeros(len(values), int)
        for new, cut in enumerate(self._cuts, 1):
            labels[(labels == cut.mode) & (x @ cut.direction > cut.place)] = new
        return self._order[labels]

    def highest_draws(self, each: int) -> np.ndarray:
        """The rows of the draws of highest density in each mode."""
        levels, found = self._log_density, []
        for mode, share in enumerate(self.shares):
            is_own = self.labels.reshape(levels.shape) == mode
            # In the order in which a run stores them, which spares a slow copy.
            own = np.ravel(np.where(is_own, levels, -np.inf) if self._cuts else levels, "F")
            count = min(each, round(share * own.size))
            places = np.unravel_index(np.argpartition(own, -count)[-count:], levels.shape, "F")
            found.append(np.ravel_multi_index(places, levels.shape))
        return np.concatenate(found)

    def log_density_at(self, rows: np.ndarray) -> np.ndarray:
        return self._log_density[np.unravel_index(rows, self._log_density.shape)]

    def best_of(self, fits: np.ndarray) -> np.ndarray:
        """Of rows of a log likelihood and the parameters, the highest in each mode."""
        drawn = self.values_at(self.highest_draws(1))
        best = np.column_stack([np.full(len(drawn), np.nan), drawn])
        fits = fits[np.isfinite(fits).all(1)]
        fits = fits[np.argsort(fits[:, 0], kind="stable")]
        for mode, fit in zip(self.mode_of(fits[:, 1:]), fits, strict=True):
            best[mode] = fit
        return best

    def table(self) -> pd.DataFrame:
        """A result of an earlier release has no best fits, and so no log likelihood here."""
        fits = self._record.extras.get(BEST_FITS, np.zeros((0, len(self._columns) + 1)))
        names = np.array(self._record.names())[self._is_parameter].tolist()
        names = [f"{name}_" if name in ("share", "log_likelihood") else name for name in names]
        rows = np.column_stack([self.shares, self.best_of(fits)])
        index = pd.RangeIndex(len(rows), name="mode")
        return pd.DataFrame(rows, index, ["share", "log_likelihood", *names])

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        x = values[:, self._shared]
        return np.where(self._is_positive, np.log(np.maximum(x, 1e-300)), x).clip(-1e100, 1e100)


def _cuts(x: np.ndarray) -> list[Cut]:
    parts, cuts, mode = [x], list[Cut](), 0
    while mode < len(parts) < _MOST_MODES:
        if not (found := _deepest_cut(parts[mode])):
            mode += 1
            continue
        cuts.append(Cut(mode, *found))
        is_above = parts[mode] @ found[0] > found[1]
        parts[mode], new = parts[mode][~is_above], parts[mode][is_above]
        parts.append(new)
    return cuts


def _deepest_cut(x: np.ndarray) -> tuple[np.ndarray, float] | None:
    if len(x) < 4 * _FEWEST:
        return None
    directions = _directions(x)
    ordered, deepest, found = np.sort(directions @ x.T, 1), 1.0, None
    for window, needed in _TROUGHS.items():
        if not len(first := np.arange(_FEWEST, len(x) - window - _FEWEST)):
            continue
        last = first + window
        with np.errstate(over="ignore"):
            sides = np.minimum(
                _density(ordered, 0 * first, first), _density(ordered, last, len(x) - 1)
            )
            depths = sides * (ordered[:, last] - ordered[:, first]) / window / needed
        k, i = np.unravel_index(depths.argmax(), depths.shape)
        if depths[k, i] > deepest:
            within = ordered[k, first[i] : last[i] + 1]
            widest, deepest = np.diff(within).argmax(), depths[k, i]
            found = directions[k], float(within[widest : widest + 2].mean())
    return found


def _density(ordered: np.ndarray, low: np.ndarray, high: Any) -> np.ndarray:
    """In each row, the draws for each unit of length in the densest half between two places."""
    half = (high - low) // 2
    starts = low, low + half // 2, high - half
    return half / (np.min([ordered[:, i + half] - ordered[:, i] for i in starts], 0) + 1e-300)


def _directions(x: np.ndarray) -> np.ndarray:
    """The axes, and the directions of extreme kurtosis, which point across separate clusters."""
    sd = x.std(0) + 1e-300
    z = (x - x.mean(0)) / sd
    variances, axes = np.linalg.eigh(z.T @ z / len(z))
    kept = variances > 1e-10
    whitening = axes[:, kept] / np.sqrt(variances[kept])
    z = z @ whitening
    fourth = (z.T * (z**2).sum(1)) @ z
    oblique = (whitening @ np.linalg.eigh(fourth)[1]).T / sd
    return np.concatenate([np.eye(len(sd)), oblique])
