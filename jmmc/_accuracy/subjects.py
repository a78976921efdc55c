"""What a solver's error does to a population's answer.

It can move one subject's moments, as `audit` has it. And the subjects' errors add up in the
density of the shared parameters, so their sum at whole draws is held to the same bound.
"""

from collections.abc import Callable

import numpy as np

from jmmc._accuracy.audit import FAINT, STEP, Audit, subsample
from jmmc._accuracy.solvers import Reference
from jmmc._sampling.target import Terms

_CASES, _DRAWS = 4096, (32, 128)  # whole draws are audited, as many as give so many cases
_PUSHES = np.array([0.0, 1.0, 2.0, 4.0])  # of the probes, in sds beyond an extreme
_WIDTHS = np.array([1.0, 3.0, 5.0, 8.0])  # the draws that each stands for, at an even density


def cases_of(theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Point by point, and within that subject by subject. θ may differ between subjects."""
    shape = effects.shape[:2]
    theta = np.broadcast_to(theta[:, None] if theta.ndim == 2 else theta, (*shape, theta.shape[-1]))
    return np.concatenate([theta, effects, np.indices(shape)[1, ..., None]], -1).reshape(
        shape[0] * shape[1], -1
    )


class PopulationAudit(Audit):
    """Its points are cases, in the order of `cases_of`, and `draws` counts cases too."""

    __slots__ = ()

    @property
    def _subjects(self) -> int:
        return int(self.x[-1, -1]) + 1

    def error(self, terms: Terms) -> float:
        n, exact = self._subjects, self.reference.terms
        moved = np.abs(self.weights(terms) - self.weights(exact))[:, None] * self.influence
        draws, near, probes = np.split(moved, [self.draws, 2 * self.draws])
        sums = [part.reshape(-1, n, moved.shape[1]).sum(0).max() for part in (draws, near)]
        lines = probes.reshape(-1, len(_PUSHES), n, moved.shape[1]).sum(1)
        with np.errstate(all="ignore"):
            gaps = (terms.at(1.0) - exact.at(1.0))[: self.draws].reshape(-1, n).sum(1)
        whole = self.shares[: self.draws : n] @ np.fmin(np.abs(gaps), 1)
        return float(max(*sums, lines.max(), whole))

    def failed_nearby(self) -> float:
        terms, near = self.reference.terms, slice(self.draws, 2 * self.draws)
        failed = self.shares * (np.isnan(terms.likelihood) & np.isfinite(terms.base))
        return float(failed[near].reshape(-1, self._subjects).sum(0).max())


def audit(
    u: np.ndarray,
    columns: np.ndarray,
    fast: Callable[[np.ndarray], Terms],
    exact: Callable[[np.ndarray, np.ndarray], Reference],
) -> Audit:
    """Of some whole draws, their neighbours, and probes beyond each subject's own extremes."""
    (subjects, d), q = columns.shape, u.shape[1] - columns.size
    picks, shares = subsample(u[:, :q], int(np.clip(_CASES // subjects, *_DRAWS)))
    x, some = u[picks], u[:: max(1, len(u) // 1024)][:, columns]
    mean, sd = some.mean(0), some.std(0) + 1e-300
    near = x + STEP * (np.roll(x, 1, 0) - np.roll(x, 2, 0))
    parts = [cases_of(points[:, :q], points[:, columns]) for points in (x, near)]
    for side, extremes in ((-1, u.argmin(0)), (1, u.argmax(0))):
        for k, rows in enumerate(extremes[columns].T):
            effects = u[rows[:, None], columns] + side * np.multiply.outer(
                _PUSHES, sd * np.eye(d)[k]
            )
            parts.append(cases_of(u[rows, :q][None], effects))
    cases, n = np.concatenate(parts), len(parts[0])
    first = np.arange(2 * n, len(cases)).reshape(2 * d, len(_PUSHES), subjects)[:, :1]
    anchors = np.concatenate([*[np.arange(n)] * 2, first.repeat(len(_PUSHES), 1).ravel()])
    shares = np.concatenate([shares, shares, np.tile(_WIDTHS / len(u), 2 * d)]).repeat(subjects)
    terms = fast(cases)
    found = terms.at(1.0)
    reference = exact(cases, found > found[anchors] - FAINT)
    level = np.maximum(found[anchors], np.minimum(found, reference.terms.at(1.0)))
    z = (np.abs(cases[:, q:-1].reshape(-1, subjects, d) - mean) / sd).reshape(-1, d).clip(0, 1e50)
    influence = np.column_stack([np.ones(len(z)), z, z**2 / 2])
    level = np.where(np.isfinite(level), level, np.inf)
    return PopulationAudit(cases, reference, terms, shares, level, influence, n)
