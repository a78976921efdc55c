"""Coordinates in which a curved ridge is straight. The mixture and its moves use these.

An ODE's data often fix a few combinations of the parameters tightly, and those bend as the loose
ones vary. So take out each coordinate's skew, and then subtract from the tight directions a
quadratic in the loose ones. That leaves the loose ones as they were, and so it has a plain inverse
and keeps volumes: only the skew has a Jacobian. At the posterior a flare may be evened out last.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._ensemble import columns, mixture
from jmmc._ensemble.flare import Flare, find_flare, no_flare
from jmmc._ensemble.skew import Skew, find_skew, no_skew

_MOST_LOOSE = 10
_REACH = 5.0  # in sds; a parabola says nothing of what lies beyond the points that it was fitted to
_LOPSIDED = 0.25  # a Gaussian has 0, and its square 0.77
_WORTHWHILE = 0.02  # the gain in log density for each point
_DECISIVE = 1.0


class Bend(NamedTuple):
    centre: Any
    loose: Any  # (k, d), takes a point to its loose coordinates, in sds
    curve: Any  # (d, k²), in the tight directions; zero where nothing is bent
    offset: Any
    skew: Any  # (3, d), the parts of a Skew
    flare: Any  # (3, d, d), the parts of a Flare
    middle: Any  # the flare's centre

    def straightened(self, x: Any) -> Any:
        even = Skew(*self.skew).evened(x)
        y = even - self._shift(even)
        return y + Flare(*self.flare).change(y - self.middle, -1)

    def restored(self, y: Any) -> Any:
        y = y + Flare(*self.flare).change(y - self.middle, 1)
        return Skew(*self.skew).restored(y + self._shift(y))

    def log_slope(self, x: Any, y: Any) -> Any:
        """The log Jacobian of `straightened`, which takes `x` to `y`."""
        return Skew(*self.skew).log_slope(x) + Flare(*self.flare).log_slope(y - self.middle)

    def _shift(self, x: Any) -> Any:
        z = ((x - self.centre) @ self.loose.T).clip(-_REACH, _REACH)
        return _products(z) @ self.curve.T - self.offset


def _products(z: Any) -> Any:
    return (z[..., None] * z[..., None, :]).reshape(*z.shape[:-1], z.shape[-1] ** 2)


def no_bend(d: int) -> Bend:
    k = min(d // 2, _MOST_LOOSE)
    quadratic = np.zeros(d), np.zeros((k, d)), np.zeros((d, k * k)), np.zeros(d)
    return Bend(*quadratic, np.array(no_skew(d)), np.array(no_flare(d)), np.zeros(d))


def enough_points(d: int) -> int:
    """To tell which shape a cloud has, though not to fit it finely."""
    return max(800, 60 * d)


def find_bend(points: np.ndarray, effective: float, is_intricate: bool = False) -> Bend:
    """The best of a few, since a skew would spoil a ridge that is a parabola as it stands.

    An intricate shape takes many components, and a change that does not straighten the whole of
    it only bends what each of them covers.
    """
    d = points.shape[1]
    few = points[: enough_points(d)]
    skew = no_skew(d) if is_intricate else find_skew(few, min(effective, len(few)))
    tries = [(skew, _principal)]
    if skew.reach.any():
        tries.append((no_skew(d), _principal))
    if _lopsidedness(few).max() > _LOPSIDED:
        tries.append((no_skew(d), _by_symmetry))
    least = _DECISIVE if is_intricate else _WORTHWHILE
    bends = [
        _quadratic(each.evened(points), effective, ordering, least)._replace(skew=np.array(each))
        for each, ordering in tries
    ]

    def fit(bend: Bend) -> float:
        y = bend.straightened(few)
        return float((mixture.single(y).log_density(y) + bend.log_slope(few, y)).mean())

    return max(bends, key=fit) if len(bends) > 1 else bends[0]


def with_flare(bend: Bend, points: np.ndarray, effective: float) -> Bend:
    y = bend.straightened(points)
    middle = columns.quantiles(y, [0.5])[0]
    return bend._replace(flare=np.array(find_flare(y - middle, effective)), middle=middle)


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


def _quadratic(points: np.ndarray, effective: float, ordering: Any, least_gain: float) -> Bend:
    """By least squares, for each tight direction that it predicts better than chance would."""
    d = points.shape[1]
    bend = no_bend(d)
    room = len(bend.loose)
    k = min(room, int((effective / 6) ** 0.5))
    if not k:
        return bend
    whole = mixture.single(points)
    if not np.linalg.cond(whole.root[0]) < 1e9:
        return bend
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
    if not gains[gains > 0].sum() > least_gain:
        return bend
    curve = directions[:, k:] @ (fit[1 + k :] * (gains > 0)).T
    bend.loose[:k], bend.curve[:, i * room + j] = inverse[:k], curve
    return bend._replace(centre=whole.mean[0], offset=curve @ design[:, 1 + k :].mean(0))
