"""A quadratic shear, which straightens a curved ridge.

An ODE's data often fix a few combinations of the parameters tightly, and those curve as the loose
ones vary. Subtracting from the tight directions a quadratic in the loose ones leaves the loose
ones as they were, so the map has a plain inverse and keeps volumes.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.proposal import columns, mixture
from jmmc._sampling.proposal.coordinates import Sample, few

_MOST_LOOSE = 10
_REACH = 5.0  # in sds; a parabola says nothing of what lies beyond the points that it was fitted to
_LOPSIDED = 0.25  # a Gaussian has 0, and its square 0.77
_WORTHWHILE = 0.02  # the gain in log density for each point
_SINGULAR = 1e9  # a condition number


class Shear(NamedTuple):
    centre: Any
    loose: Any  # (k, d), takes a point to its loose coordinates, in sds
    curve: Any  # (d, k²), in the tight directions
    offset: Any

    @classmethod
    def identity(cls, d: int) -> "Shear":
        k = min(d // 2, _MOST_LOOSE)
        return cls(np.zeros(d), np.zeros((k, d)), np.zeros((d, k * k)), np.zeros(d))

    @classmethod
    def candidates(cls, sample: Sample) -> list["Shear"]:
        points, orderings = sample.points, [_principal]
        if np.array_equal(points, sample.raw) and _lopsidedness(few(points)).max() > _LOPSIDED:
            orderings.append(_by_symmetry)
        return [_fitted(points, sample.effective, ordering) for ordering in orderings]

    def forward(self, x: Any) -> Any:
        return x - self._shift(x)

    def inverse(self, y: Any) -> Any:
        return y + self._shift(y)

    def log_jacobian(self, x: Any, y: Any) -> Any:
        return 0.0

    def _shift(self, x: Any) -> Any:
        z = ((x - self.centre) @ self.loose.T).clip(-_REACH, _REACH)
        products = (z[..., None] * z[..., None, :]).reshape(*z.shape[:-1], z.shape[-1] ** 2)
        return products @ self.curve.T - self.offset


def _lopsidedness(points: np.ndarray) -> np.ndarray:
    low, middle, high = columns.quantiles(points, [0.05, 0.5, 0.95])
    return np.abs(high + low - 2 * middle) / (high - low + 1e-300)


def _principal(root: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Directions as columns, each one sd long, the loosest first."""
    axes, sds, _ = np.linalg.svd(root)
    return axes * sds


def _by_symmetry(root: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A deep curve makes its tight direction look loose, but it makes it lopsided too."""
    order = np.argsort(_lopsidedness(points))
    return root @ np.linalg.qr(root[order].T)[0]


def _fitted(points: np.ndarray, effective: float, ordering: Any) -> Shear:
    """By least squares, for each tight direction that it predicts better than chance would."""
    d = points.shape[1]
    shear = Shear.identity(d)
    room = len(shear.loose)
    k = min(room, int((effective / 6) ** 0.5))
    if not k:
        return shear
    whole = mixture.single(points)
    if not np.linalg.cond(whole.root[0]) < _SINGULAR:
        return shear
    directions = ordering(whole.root[0], points)
    inverse = np.linalg.inv(directions)
    z = (points - whole.mean) @ inverse.T
    loose, tight = z[:, :k].clip(-_REACH, _REACH), z[:, k:]
    i, j = np.triu_indices(k)
    design = np.column_stack([np.ones(len(z)), loose, loose[:, i] * loose[:, j]])
    weighted = design.T / (8 + (z**2).sum(1))  # as a Student t would, so that outliers do not rule
    gram = weighted @ design
    fit = np.linalg.solve(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)), weighted @ tight)
    spreads = (np.abs(x).clip(0, _REACH).mean(0) + 1e-300 for x in (tight, tight - design @ fit))
    gains = np.log(np.divide(*spreads)) - 1.5 * len(i) / effective
    if not gains[gains > 0].sum() > _WORTHWHILE:
        return shear
    curve = directions[:, k:] @ (fit[1 + k :] * (gains > 0)).T
    shear.loose[:k], shear.curve[:, i * room + j] = inverse[:k], curve
    return shear._replace(centre=whole.mean[0], offset=curve @ design[:, 1 + k :].mean(0))
