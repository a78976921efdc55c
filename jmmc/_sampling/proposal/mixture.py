"""A mixture of Student t distributions, fitted on the host.

Inside, points are columns and components are a leading axis, so one NumPy call serves them all.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from jmmc._sampling.proposal.columns import quantiles, sd_between

NEGLIGIBLE = 12.0  # a log mass this far below the largest
_MOST_MODES, _MOST_NUMBERS = 48, 2**17  # of the mixture that a bridge starts from
_DEFENSIVE_WEIGHT = 0.03
BROADNESS = 2.0  # the first component's scale matrix, over that of the whole mixture
_ROUGH_DF = 8.0
# Two such components beat one by about this much a point even on a Gaussian, through the tails.
_TAIL_GAIN = 0.02
_WIDEN = 1.09  # a proposal should be a little wider than the fit
_LEAST_WEIGHT = 0.02  # a minor mode is proposed more often than its weight asks
_FEWEST = 6  # points in a component
_HOPELESS = 0.7  # a split that loses this share of a component's parameters ends the search


class Mixture(NamedTuple):
    """Leaves have a leading axis of components. Unused ones have a log weight of −inf."""

    log_weight: Any
    mean: Any
    root: Any  # the scale matrix's Cholesky factor
    inverse: Any
    df: Any
    log_height: Any  # the weight times the density at the mean

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return _shares(self, _distances(self, points.T))[1]

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Each component's responsibility for each point."""
        return _shares(self, _distances(self, points.T))[0]

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        weights = np.exp(self.log_weight)
        own = rng.choice(len(weights), n, p=weights / weights.sum())
        stretch = np.sqrt(self.df[own] / rng.chisquare(self.df[own]))
        x = rng.standard_normal((n, self.mean.shape[1])) * stretch[:, None]
        for k in range(len(weights)):
            x[own == k] = self.mean[k] + x[own == k] @ self.root[k].T
        return x

    def select(self, index: Any) -> "Mixture":
        return Mixture(*(leaf[index] for leaf in self))

    def reweighted(self, weights: Any) -> "Mixture":
        return _mixture(weights, self.mean, self.root, self.inverse, self.df)


def most_modes(dimension: int) -> int:
    return int(np.clip(_MOST_NUMBERS // dimension**2, 1, _MOST_MODES))


def most_df(dimension: int) -> int:
    """Tails that are much heavier than the target's cost more in many dimensions."""
    return 16 if dimension <= 12 else 48


def grown(points: np.ndarray, effective: float, most: int, polish: int = 2) -> Mixture:
    """A new mixture of at most `most` components, the first of which guards the tails.

    Components are split for as long as that is expected to predict better, by Akaike's count of
    parameters against `effective`, the number of independent points that `points` are worth.
    """
    x = np.ascontiguousarray(points.T)
    parts = _grow(x, single(points), effective / len(points), most - 1)
    return _guarded(_improve(parts, x, polish, _fewest(points, effective))[0])


def updated(mixture: Mixture, points: np.ndarray, effective: float, polish: int = 2) -> Mixture:
    """The same components, moved to fit `points`. Far cheaper than growing them again."""
    parts = mixture.select(slice(min(1, len(mixture.df) - 1), None))
    x = np.ascontiguousarray(points.T)
    return _guarded(_improve(parts, x, polish, _fewest(points, effective))[0])


def for_each(means: np.ndarray, scales: np.ndarray, capacity: int) -> Mixture:
    """Many mixtures along a first axis. Each has one component, after the one that guards it."""
    n, d = means.shape
    slot = np.minimum(np.arange(capacity), 1)
    scales = np.array([BROADNESS, _WIDEN**2])[slot, None, None] * scales[:, None]
    weight = np.array([_DEFENSIVE_WEIGHT, 1 - _DEFENSIVE_WEIGHT])[slot] * np.ones((n, 1))
    df = np.array([2.0, most_df(d)])[slot] * np.ones((n, 1))
    full = _from_moments(weight, means[:, None].repeat(capacity, 1), scales, df, np.inf * df)
    off = np.where(np.arange(capacity) < 2, 0, -np.inf)
    return full._replace(log_weight=full.log_weight + off, log_height=full.log_height + off)


def put(mixtures: Mixture, i: int, new: Mixture) -> None:
    """Replace one of the mixtures along a first axis, in place."""
    for whole, part in zip(mixtures, padded(new, mixtures.df.shape[1]), strict=True):
        whole[i] = part


def draw_each(mixtures: Mixture, rng: np.random.Generator, n: int) -> np.ndarray:
    """From mixtures along a first axis: (n, mixtures, dimensions)."""
    count, _, d = mixtures.mean.shape
    edges = np.cumsum(np.exp(mixtures.log_weight), 1)
    k = (edges[:, None] < rng.random((count, n, 1)) * edges[:, None, -1:]).sum(2)
    df = np.take_along_axis(mixtures.df, k, 1)
    noise = rng.standard_normal((count, n, d)) * np.sqrt(df / rng.chisquare(df))[..., None]
    x = np.empty_like(noise)
    for slot in np.unique(k):
        own = mixtures.mean[:, slot, None] + noise @ mixtures.root[:, slot].mT
        x = np.where((k == slot)[..., None], own, x)
    return x.swapaxes(0, 1)


def log_density_each(mixtures: Mixture, points: np.ndarray) -> np.ndarray:
    """At points such as `draw_each` gives."""
    used = mixtures.select(np.s_[:, : np.isfinite(mixtures.log_weight).sum(1).max()])
    return _shares(used, _distances(used, np.moveaxis(points, 0, -1)[:, None]))[1].T


def log_masses(parts: Mixture, points: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Roughly, of a density around each component. `points` are those that they were fitted to."""
    shares, logs = _shares(parts, _distances(parts, points.T))
    return parts.log_weight + shares @ (log_density - logs) / (shares.sum(1) + 1e-300)


def without_spikes(mixture: Mixture, points: np.ndarray, log_density: np.ndarray) -> Mixture:
    """Drop the components under which the target, whose density is normalised, has no mass.

    Those have wrapped themselves around the copies of one chain.
    Such a chain would accept any macro move, however poor, which inflates a leg's evidence.
    """
    is_known = np.isfinite(log_density)
    masses = log_masses(mixture.select(slice(1, None)), points[is_known], log_density[is_known])
    kept = mixture.select(np.append(True, masses >= min(masses.max(), 0) - NEGLIGIBLE))
    return kept.reweighted(softmax(kept.log_weight))


def _fewest(points: np.ndarray, effective: float) -> float:
    """A component on fewer points would wrap itself around the paths of a few chains."""
    return (points.shape[1] + 2) * len(points) / effective


def single(points: np.ndarray) -> Mixture:
    return _improve(plain(points), np.ascontiguousarray(points.T), 3)[0]


def plain(points: np.ndarray) -> Mixture:
    """One uncorrelated component at the points' median, which outliers do not disturb."""
    low, centre, high = quantiles(points, [0.1, 0.5, 0.9])
    sd = sd_between(low, high)
    return _mixture(
        np.ones(1), centre[None], np.diag(sd)[None], np.diag(1 / sd)[None], np.full(1, _ROUGH_DF)
    )


def none() -> Mixture:
    return Mixture(*np.zeros((len(Mixture._fields), 0)))


def of_roots(weights: np.ndarray, means: np.ndarray, roots: np.ndarray) -> Mixture:
    """From any square roots of the scale matrices, whose squares may be too ill-conditioned."""
    roots = np.linalg.qr(roots.mT).R.mT
    roots = roots * np.sign(np.diagonal(roots, 0, 1, 2))[:, None]
    df = np.full(len(means), most_df(means.shape[1]) / 2)
    return _mixture(weights, means, roots, np.linalg.inv(roots), df)


def joined(mixtures: list[Mixture]) -> Mixture:
    return Mixture(*map(np.concatenate, zip(*mixtures, strict=True)))


def padded(mixture: Mixture, capacity: int) -> Mixture:
    """A fixed number of components keeps one compiled program."""
    full = mixture.select(np.minimum(np.arange(capacity), len(mixture.df) - 1))
    off = np.where(np.arange(capacity) < len(mixture.df), 0, -np.inf)
    return full._replace(log_weight=full.log_weight + off, log_height=full.log_height + off)


def _mixture(weight: Any, mean: Any, root: Any, inverse: Any, df: Any) -> Mixture:
    d = mean.shape[-1]
    height = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * np.log(df * np.pi)
    height += np.log(weight) - np.log(np.diagonal(root, 0, -2, -1)).sum(-1)
    return Mixture(np.log(weight), mean, root, inverse, df, height)


def _from_moments(weight: Any, mean: np.ndarray, scale: np.ndarray, df: Any, count: Any) -> Mixture:
    d = mean.shape[-1]
    sd = np.maximum(np.sqrt(np.diagonal(scale, 0, -2, -1)), 1e-13 * np.abs(mean) + 1e-150)
    # Only a handful of points needs help; shrinking more would thicken a thin ridge.
    shrink = np.clip((d + 1) / count - 0.2, 1e-13 * d, 1)[..., None, None]
    correlation = (1 - shrink) * scale / sd[..., None] / sd[..., None, :]
    root = np.linalg.cholesky(np.where(np.eye(d, dtype=bool), 1.0, correlation))
    return _mixture(weight, mean, sd[..., None] * root, np.linalg.inv(root) / sd[..., None, :], df)


def _guarded(parts: Mixture) -> Mixture:
    """Widen a fit into a proposal: a chain sticks wherever the proposal is too thin."""
    weight = np.exp(parts.log_weight)
    mean = weight @ parts.mean
    gaps = parts.mean - mean
    scale = np.einsum("k,kij->ij", weight, parts.root @ parts.root.mT) + (gaps.T * weight) @ gaps
    broad = _from_moments(
        np.ones(1), mean[None], BROADNESS * scale[None], np.full(1, 2.0), np.full(1, np.inf)
    )
    widen = 1 + (_WIDEN - 1) * min(1.0, 8 / len(mean))
    parts = parts._replace(root=parts.root * widen, inverse=parts.inverse / widen)
    weight = np.maximum(weight, _LEAST_WEIGHT)
    weight *= (1 - _DEFENSIVE_WEIGHT) / weight.sum()
    return joined([broad, parts]).reweighted(np.append(_DEFENSIVE_WEIGHT, weight))


def _distances(parts: Mixture, x: np.ndarray) -> np.ndarray:
    z = parts.inverse @ (x - parts.mean[..., None])
    return np.minimum(np.einsum("...ij,...ij->...j", z, z), 1e300)


def _shares(parts: Mixture, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's share of each point, and the points' log densities."""
    df, d = parts.df[..., None], parts.mean.shape[-1]
    logs = parts.log_height[..., None] - (df + d) / 2 * np.log(1 + distances / df)
    top = logs.max(-2, keepdims=True)
    heights = np.exp(logs - top)
    total = heights.sum(-2, keepdims=True)
    return heights / total, (top + np.log(total))[..., 0, :]


def _fitted(x: np.ndarray, shares: np.ndarray, distances: np.ndarray, df: np.ndarray) -> Mixture:
    """Moments of the points, each counted by its share, and held in if it is far out."""
    shares = shares + 1e-12
    weights = shares / (df[..., None] + distances)
    weights /= weights.sum(-1, keepdims=True)
    mean = weights @ x.T
    centred = x - mean[..., None]
    scale = (centred * weights[..., None, :]) @ centred.mT
    return _from_moments(shares.mean(-1), mean, scale, df, shares.sum(-1))


def _improve(
    parts: Mixture, x: np.ndarray, rounds: int, fewest: float = 0
) -> tuple[Mixture, np.ndarray, np.ndarray]:
    """Expectation–maximisation. Also returns the last shares and log likelihood that it saw.

    With `fewest`, components with fewer points are dropped, and the tails are fitted too.
    """
    for done in range(rounds):
        distances = _distances(parts, x)
        shares, logs = _shares(parts, distances)
        df = parts.df
        if fewest:
            kept = shares.sum(1) >= min(fewest, shares.sum(1).max())
            shares, distances, df = shares[kept], distances[kept], df[kept]
            if done == rounds - 1:
                df, distances = _best_df(distances, shares, len(x))
        parts = _fitted(x, shares, distances, df)
    return parts, shares, logs.sum(-1)


def _best_df(distances: np.ndarray, shares: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest tails, and the distances under the scales that go with them."""
    options = np.array(sorted({2.0, 4.0, 8.0, 16.0, float(most_df(d))}))
    df, r, w = options[:, None, None], distances[:, :1200], shares[:, :1200] + 1e-12
    w, scale = w / w.sum(1, keepdims=True), np.ones((len(options), len(r), 1))
    for _ in range(2):
        pull = w / (df + r / scale)
        scale = np.maximum(
            (pull * r).sum(-1, keepdims=True) / pull.sum(-1, keepdims=True) / d, 1e-6
        )
    height = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * np.log(df * scale)
    fit = height - (df + d) / 2 * (w * np.log(1 + r / (scale * df))).sum(-1, keepdims=True)
    best = fit[..., 0].argmax(0)
    return options[best], distances / scale[best, np.arange(len(r))]


def _grow(x: np.ndarray, whole: Mixture, worth: float, most: int) -> Mixture:
    """Split the component that gains most, looking past a split that gains too little."""
    d = len(x)
    size = d * (d + 3) / 2 + 2

    def price(own: np.ndarray) -> float:
        count = worth * own.shape[1]
        return 1.5 * size * count / (count - d - 2) if count > d + 3 else np.inf

    def leaf(part: Mixture, own: np.ndarray, may_split: bool) -> Any:
        gain, children = _split(own, part) if may_split and price(own) < np.inf else (0.0, [])
        if not children:
            return part, own, -np.inf, []
        gain -= _TAIL_GAIN * own.shape[1]
        return part, own, worth * gain + price(own) - sum(price(c) for _, c in children), children

    leaves, best, score, best_score = [leaf(whole, x, True)], whole, 0.0, 0.0
    while len(leaves) < most and score > best_score - size:
        i = max(range(len(leaves)), key=lambda i: leaves[i][2])
        _, _, profit, children = leaves[i]
        if profit < -_HOPELESS * size:
            break
        score += profit
        leaves[i : i + 1] = [leaf(part, own, len(leaves) + 1 < most) for part, own in children]
        if score > best_score:
            weights = np.array([own.shape[1] / x.shape[1] for _, own, _, _ in leaves])
            best, best_score = joined([part for part, *_ in leaves]).reweighted(weights), score
    return best


def _split(x: np.ndarray, part: Mixture) -> tuple[float, list[tuple[Mixture, np.ndarray]]]:
    """The gain in log likelihood from the best of a few splits, and the two halves."""
    d, n = x.shape
    if n < _FEWEST * (d + 2):
        return -np.inf, []
    single = _improve(part.reweighted(np.ones(1)), x, 1)[0]
    few = np.ascontiguousarray(x[:, :: max(1, n // max(400, 30 * d))])
    distances = _distances(single, few)
    cuts = _cuts(few, single, distances[0])
    sides = np.stack([cuts, ~cuts], 1).astype(float)
    trials = _fitted(few, sides, distances, np.full(sides.shape[:2], _ROUGH_DF))
    trials, shares, fits = _improve(trials, few, 3)
    # A component on a few repeated points would fit them perfectly.
    fits = np.where(shares.sum(-1).min(-1) > min(d + 2, _FEWEST), fits, -np.inf)
    pair, shares, fit = _improve(trials.select(fits.argmax()), x, 3)
    owner = shares.argmax(0)
    if not np.isfinite(fits.max()) or np.bincount(owner, minlength=2).min() < _FEWEST:
        return -np.inf, []
    gain = float(fit - single.log_density(x.T).sum())
    return gain, [(pair.select([k]), np.ascontiguousarray(x[:, owner == k])) for k in (0, 1)]


def _cuts(x: np.ndarray, part: Mixture, distance: np.ndarray) -> np.ndarray:
    """Starts of a split: the clearest gap, the most skewed axis, and core against tail."""
    n, centred = x.shape[1], x - part.mean.T
    z = part.inverse[0] @ centred
    # A banana or a funnel shows as a third moment: some direction predicts the others' spread.
    held = z / np.sqrt(_ROUGH_DF + distance)
    skew = (held**2 - (held**2).mean(1, keepdims=True)) @ held.T @ held
    along = skew[(skew**2).sum(1).argmax()]
    axes = np.concatenate([centred, z])
    ordered = np.sort(axes, 1)
    below = np.cumsum(ordered - ordered.mean(1, keepdims=True), 1)[:, :-1]
    counts = np.arange(1, n)
    between = below**2 / (counts * (n - counts)) / (ordered.var(1, keepdims=True) + 1e-300)
    axis, place = np.unravel_index(between.argmax(), between.shape)
    gap = axes[axis] <= ordered[axis, place]
    return np.array([gap, along < np.median(along), distance < np.quantile(distance, 0.85)])
