"""Coordinates in which a curved ridge is straight. The mixture and its moves use these.

An ODE's data often fix a few combinations of the parameters tightly, and those bend as the loose
ones vary. So take out each coordinate's skew, and then subtract from the tight directions a
quadratic in the loose ones. That leaves the loose ones as they were, and so it has a plain inverse
and keeps volumes: only the skew has a Jacobian.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._ensemble import mixture
from jmmc._ensemble.skew import Skew, find_skew, no_skew

_MOST_LOOSE = 10
_REACH = 5.0  # in sds; a parabola says nothing of what lies beyond the points that it was fitted to
_WORTHWHILE = 0.02  # the gain in log density for each point


class Bend(NamedTuple):
    centre: Any
    loose: Any  # (k, d), takes a point to its loose coordinates, in sds
    curve: Any  # (d, k²), in the tight directions; zero where nothing is bent
    offset: Any
    skew: Any  # (3, d), the parts of a Skew

    def straightened(self, x: Any) -> Any:
        even = Skew(*self.skew).evened(x)
        return even - self._shift(even)

    def restored(self, y: Any) -> Any:
        return Skew(*self.skew).restored(y + self._shift(y))

    def log_slope(self, x: Any) -> Any:
        """The log Jacobian of `straightened`."""
        return Skew(*self.skew).log_slope(x)

    def _shift(self, x: Any) -> Any:
        z = ((x - self.centre) @ self.loose.T).clip(-_REACH, _REACH)
        return _products(z) @ self.curve.T - self.offset


def _products(z: Any) -> Any:
    return (z[..., None] * z[..., None, :]).reshape(*z.shape[:-1], z.shape[-1] ** 2)


def no_bend(d: int) -> Bend:
    k = min(d // 2, _MOST_LOOSE)
    return Bend(
        np.zeros(d), np.zeros((k, d)), np.zeros((d, k * k)), np.zeros(d), np.array(no_skew(d))
    )


def find_bend(points: np.ndarray, effective: float) -> Bend:
    few = points[: max(800, 60 * points.shape[1])]
    skew = find_skew(few, min(effective, len(few)))
    return _quadratic(skew.evened(points), effective)._replace(skew=np.array(skew))


def _quadratic(points: np.ndarray, effective: float) -> Bend:
    """By least squares, for each tight direction that it predicts better than chance would."""
    d = points.shape[1]
    bend = no_bend(d)
    room = len(bend.loose)
    k = min(room, int((effective / 6) ** 0.5))
    if not k:
        return bend
    whole = mixture.single(points)
    axes, sds, _ = np.linalg.svd(whole.root[0])
    if not sds[-1] > 1e-9 * sds[0]:
        return bend
    z = (points - whole.mean) @ (axes / sds)
    loose, tight = z[:, :k].clip(-_REACH, _REACH), z[:, k:]
    i, j = np.triu_indices(k)
    design = np.column_stack([np.ones(len(z)), loose, loose[:, i] * loose[:, j]])
    weighted = design.T / (8 + (z**2).sum(1))  # as a Student t would, so that outliers do not rule
    gram = weighted @ design
    fit = np.linalg.solve(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)), weighted @ tight)
    spreads = (np.abs(x).clip(0, _REACH).mean(0) + 1e-300 for x in (tight, tight - design @ fit))
    gains = np.log(np.divide(*spreads)) - 1.5 * len(i) / effective
    if not gains[gains > 0].sum() > _WORTHWHILE:
        return bend
    curve = (axes * sds)[:, k:] @ (fit[1 + k :] * (gains > 0)).T
    bend.loose[:k], bend.curve[:, i * room + j] = (axes / sds).T[:k], curve
    return bend._replace(centre=whole.mean[0], offset=curve @ design[:, 1 + k :].mean(0))
