"""The ensemble's moments κ: a mixture of Student t distributions, fitted on the host."""

import math
from typing import Any, NamedTuple

import numpy as np

_DEFENSIVE_WEIGHT = 0.03
_ROUGH_DF = 8


class Mixture(NamedTuple):
    """Leaves have a leading axis of components. Unused ones have a log weight of −inf."""

    log_weight: Any
    mean: Any
    root: Any  # a square root of the scale matrix
    inverse: Any
    df: Any
    log_height: Any  # the weight times the density at the mean

    def log_density(self, x: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(np.isfinite(self.log_weight))
        parts = [
            self.log_height[k] + _log_kernel(_distance(x, self.mean[k], self.inverse[k]), self.df[k], x.shape[1])
            for k in used
        ]
        return np.logaddexp.reduce(parts)


class _Part(NamedTuple):
    weight: float
    mean: np.ndarray
    root: np.ndarray
    inverse: np.ndarray
    df: int


def most_df(dimension: int) -> int:
    """Tails that are much heavier than the target's cost more in many dimensions."""
    return 16 if dimension <= 12 else 48


def fit_mixture(points: np.ndarray, effective: float, most: int, polish: int = 3) -> Mixture:
    """At most `most` components, one of which is broad and guards the tails.

    Components are split for as long as that is expected to predict better, by Akaike's count of
    parameters against `effective`, the number of independent points that `points` are worth.
    """
    n, d = points.shape
    whole = _refit(points, [_robust_start(points)], 3)[0][0]
    price = (d * (d + 3) / 2 + 2) * n / effective
    parts = _grow(points, whole, price, most - 1)
    parts = _refit(points, parts, polish, choose_df=True)[0]
    # A minor mode is proposed more often than its weight asks, or chains would stick in it.
    weights = np.array([max(part.weight, 0.02) for part in parts])
    weights *= (1 - _DEFENSIVE_WEIGHT) / weights.sum()
    broad = whole._replace(weight=_DEFENSIVE_WEIGHT, root=1.5 * whole.root, inverse=whole.inverse / 1.5, df=2)
    parts = [broad, *(part._replace(weight=w) for part, w in zip(parts, weights, strict=True))]
    return _stacked(parts)


def plain_mixture(points: np.ndarray) -> Mixture:
    """One uncorrelated component at the points' median, which outliers do not disturb."""
    return _stacked([_robust_start(points)])


def padded(mixture: Mixture, capacity: int) -> Mixture:
    """A fixed number of components keeps one compiled program."""
    index = np.minimum(np.arange(capacity), len(mixture.df) - 1)
    off = np.where(np.arange(capacity) < len(mixture.df), 0, -np.inf)
    full = Mixture(*(leaf[index] for leaf in mixture))
    return full._replace(log_weight=full.log_weight + off, log_height=full.log_height + off)


def robust_sd(points: np.ndarray) -> np.ndarray:
    low, high = np.quantile(points, [0.1, 0.9], axis=0)
    return np.maximum((high - low) / 2.56, 1e-13 * (np.abs(low) + np.abs(high)) + 1e-150)


def _stacked(parts: list[_Part]) -> Mixture:
    weight, mean, root, inverse, df = (np.array(leaf, float) for leaf in zip(*parts, strict=True))
    return Mixture(np.log(weight), mean, root, inverse, df, np.array([*map(_log_height, parts)]))


def _robust_start(points: np.ndarray, weight: float = 1.0) -> _Part:
    sd = robust_sd(points)
    return _Part(weight, np.median(points, 0), np.diag(sd), np.diag(1 / sd), _ROUGH_DF)


def _distance(points: np.ndarray, mean: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    z = (points - mean) @ inverse.T
    return np.minimum(np.einsum("ij,ij->i", z, z), 1e300)


def _log_kernel(distance: np.ndarray, df: float, d: int) -> np.ndarray:
    return -(df + d) / 2 * np.log1p(distance / df)


def _log_height(part: _Part) -> float:
    d = len(part.mean)
    constant = math.lgamma((part.df + d) / 2) - math.lgamma(part.df / 2)
    constant -= d / 2 * math.log(part.df * math.pi)
    return float(math.log(part.weight) + constant - np.log(np.diag(part.root)).sum())


def _part(points: np.ndarray, share: np.ndarray, pull: np.ndarray, df: int) -> _Part:
    """Moments of the points, each counted by `share` and held in by `pull`."""
    weights, d = share * pull, points.shape[1]
    mean = weights @ points / weights.sum()
    centred = points - mean
    scale = (centred.T * weights) @ centred / weights.sum()
    sd = np.maximum(np.sqrt(np.diag(scale)), 1e-13 * np.abs(mean) + 1e-150)
    # Only a handful of points needs help; shrinking more would thicken a thin ridge.
    shrink = min(1.0, max(1e-13 * d, (d + 1) / share.sum() - 0.2))
    correlation = (1 - shrink) * scale / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    root = np.linalg.cholesky(correlation)
    return _Part(share.mean(), mean, sd[:, None] * root, np.linalg.inv(root) / sd, df)


def _refit(
    points: np.ndarray, parts: list[_Part], rounds: int, choose_df: bool = False
) -> tuple[list[_Part], np.ndarray, float]:
    """Expectation–maximisation. Also returns each point's shares, and the log likelihood."""
    d = points.shape[1]
    for done in range(rounds + 1):
        distances = [_distance(points, part.mean, part.inverse) for part in parts]
        logs = np.array(
            [_log_height(p) + _log_kernel(r, p.df, d) for p, r in zip(parts, distances, strict=True)]
        )
        top = logs.max(0)
        shares = np.exp(logs - top)
        total = shares.sum(0)
        shares /= total
        if done == rounds:
            break
        updated = []
        for part, distance, share in zip(parts, distances, shares, strict=True):
            if share.sum() < min(4, shares.sum(1).max()):
                continue
            df = part.df
            if choose_df and done == 0:
                df, distance = _best_df(distance, share, d)
            updated.append(_part(points, share, (df + d) / (df + distance), df))
        parts = updated
    return parts, shares, float((top + np.log(total)).sum())


def _best_df(distance: np.ndarray, share: np.ndarray, d: int) -> tuple[int, np.ndarray]:
    """The likeliest tails, and the distances under the scale that goes with them."""
    near = np.flatnonzero(share > 0.02)[:2000]
    if not len(near):
        return _ROUGH_DF, distance
    r, w = distance[near], share[near] / share[near].sum()

    def fitted(df: int) -> tuple[float, int, float]:
        scale = 1.0
        for _ in range(3):
            pull = w / (df + r / scale)
            scale = max(pull @ r / pull.sum() / d, 1e-6)
        height = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * scale)
        return height + w @ _log_kernel(r / scale, df, d), df, scale

    _, df, scale = max(fitted(df) for df in {2, 4, 8, 16, most_df(d)})
    return df, distance / scale


def _grow(points: np.ndarray, whole: _Part, price: float, most: int) -> list[_Part]:
    """Split the component that gains most, looking past a split that gains too little."""
    leaves = [(whole, points, _split(points, whole))]
    best, score, best_score = [whole], 0.0, 0.0
    while len(leaves) < most and score > best_score - 1.5 * price:
        i = max(range(len(leaves)), key=lambda i: leaves[i][2][0])
        gain, children = leaves[i][2]
        if gain < 0.4 * price:
            break
        score += gain - price
        more = len(leaves) + 1 < most
        leaves[i : i + 1] = [
            (part, own, _split(own, part) if more else (0.0, [])) for part, own in children
        ]
        if score > best_score:
            best_score = score
            best = [part._replace(weight=len(own) / len(points)) for part, own, _ in leaves]
    return best


def _split(points: np.ndarray, part: _Part) -> tuple[float, list[tuple[_Part, np.ndarray]]]:
    n, d = points.shape
    if n < 6 * (d + 2):
        return -np.inf, []
    few = points[:: max(1, n // max(600, 40 * d))]
    (single,), _, before = _refit(few, [part._replace(weight=1.0)], 1)
    trials = [
        _refit(few, [_part(few, 1.0 * side, pull, _ROUGH_DF) for side in (cut, ~cut)], 3)
        for cut, pull in _cuts(few, single)
        if 2 < cut.sum() < len(few) - 2
    ]
    if not trials:
        return -np.inf, []
    pair = max(trials, key=lambda trial: trial[2])[0]
    pair, shares, after = _refit(points, pair, 2)
    owner = shares.argmax(0)
    if len(pair) < 2 or np.bincount(owner, minlength=2).min() < 4:
        return -np.inf, []
    before = _refit(points, [single], 1)[2] if len(few) < n else before
    return after - before, [(child, points[owner == k]) for k, child in enumerate(pair)]


def _cuts(points: np.ndarray, part: _Part) -> list[tuple[np.ndarray, np.ndarray]]:
    """Ways to start a split: at the clearest gap, along the most skewed axis, and core from tail."""
    n, d = points.shape
    z = (points - part.mean) @ part.inverse.T
    distance = np.einsum("ij,ij->i", z, z)
    pull = (_ROUGH_DF + d) / (_ROUGH_DF + distance)
    # A banana or a funnel shows as a third moment: some direction predicts the others' spread.
    held = z * np.sqrt(pull)[:, None]
    skew = held @ (held.T @ (held**2 - (held**2).mean(0)))
    axes = np.concatenate([points - part.mean, z], 1)
    ordered = np.sort(axes, 0)
    below = np.cumsum(ordered - ordered.mean(0), 0)[:-1]
    counts = np.arange(1, n)[:, None]
    between = below**2 / (counts * (n - counts)) / (ordered.var(0) + 1e-300)
    row, axis = np.unravel_index(between.argmax(), between.shape)
    along = skew[:, (skew**2).sum(0).argmax()]
    cuts = axes[:, axis] <= ordered[row, axis], along < np.median(along), distance < np.quantile(distance, 0.85)
    return [(cut, pull) for cut in cuts]
