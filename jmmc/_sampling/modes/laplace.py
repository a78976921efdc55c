"""Stage 2: a Student t at each peak, corrected and weighed by adaptive importance sampling."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jmmc._sampling.modes.gauss_newton import Climbs, Look, laplace_roots
from jmmc._sampling.proposal import mixture
from jmmc._sampling.proposal.mixture import NEGLIGIBLE, Mixture
from jmmc._sampling.target import Terms
from jmmc._sampling.weights import effective_size, next_beta, normalised

_SAME = 2.0  # in sds, the distance within which two climbs have found one peak
_SHRINKINGS, _TRIALS = 0.25 ** np.arange(10), 3
_ROUNDS = 4
_GOOD = 0.3  # the effective share of a component's draws, at which it needs no correction
_HOPELESS = 0.02  # the power at which its weights are even; below it, only a bridge will help
_POINTS_EACH = 12  # for each dimension, that a correction needs
_EVEN = 0.2  # the share of the draws that all components have alike


class Approximation(NamedTuple):
    """An importance sample, and the mixture that it was drawn from."""

    mixture: Mixture
    x: np.ndarray
    terms: Terms

    @property
    def log_weights(self) -> np.ndarray:
        return self.terms.at(1.0) - self.mixture.log_density(self.x)

    @property
    def effective_size(self) -> float:
        is_alive = np.isfinite(self.terms.at(1.0)).any()
        return effective_size(normalised(self.log_weights)) if is_alive else 0.0


def approximate(
    look: Look,
    peaks: Climbs,
    sd: np.ndarray,
    n: int,
    rng: np.random.Generator,
    is_tight: bool = False,
) -> Approximation:
    """Correct Laplace's approximation in rounds of `n` draws. `sd` is the prior's.

    If `is_tight`, each component is first shrunk until it lies within its peak.
    """
    first = _at_peaks(look, peaks, sd)
    found = sampled(look, _shrunk(look, first, rng) if is_tight else first, n, rng)
    for _ in range(_ROUNDS):
        if found.effective_size > _GOOD * n or not (better := _corrected(found)):
            break
        found = sampled(look, better, n, rng)
    return found


def sampled(look: Look, proposal: Mixture, n: int, rng: np.random.Generator) -> Approximation:
    x = proposal.draw(rng, n)
    return Approximation(proposal, x, look(x)[0])


def tight_at(look: Look, x: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> Mixture:
    """An equal component at each point, with the shape that the density has there."""
    weights = np.full(len(x), 1 / len(x))
    return _shrunk(look, mixture.of_roots(weights, x, laplace_roots(look, x, sd)), rng)


def _at_peaks(look: Look, peaks: Climbs, sd: np.ndarray) -> Mixture:
    """One component for each of the heaviest distinct peaks."""
    order = np.argsort(-peaks.log_mass, kind="stable")
    peaks = peaks.take(order[peaks.log_mass[order] >= peaks.log_mass.max() - NEGLIGIBLE])
    d, rows, roots = len(sd), np.arange(len(peaks.x)), list[np.ndarray]()
    kept = list[int]()
    while len(rows) and len(kept) < mixture.most_modes(d):
        root = laplace_roots(look, peaks.x[rows[:1]], sd)[0]
        # A climb without residuals knows only its volume.
        log_volume = np.linalg.slogdet(root)[1] + d / 2 * np.log(2 * np.pi)
        root *= np.exp(min(peaks.log_volume[rows[0]] - log_volume, 0) / d)
        distances = np.linalg.norm(
            np.linalg.solve(root, (peaks.x[rows] - peaks.x[rows[0]]).T), 2, 0
        )
        kept, roots = [*kept, rows[0]], [*roots, root]
        rows = rows[distances > _SAME]
    return mixture.of_roots(_shares(peaks.log_mass[kept]), peaks.x[kept], np.array(roots))


def _shrunk(look: Look, wide: Mixture, rng: np.random.Generator) -> Mixture:
    """The curvature at a flat top, or on a curved ridge, makes a peak seem far too wide."""
    count, d = wide.mean.shape
    steps = rng.standard_normal((count, _TRIALS, d)) @ wide.root.mT
    x = wide.mean[:, None] + np.multiply.outer(_SHRINKINGS, steps)
    levels = look(x.reshape(-1, d))[0].at(1.0).reshape(x.shape[:-1])
    fits = np.median(levels, 2) > look(wide.mean)[0].at(1.0) - 2 * d
    fits[-1] = True
    roots = _SHRINKINGS[fits.argmax(0), None, None] * wide.root
    return mixture.of_roots(np.exp(wide.log_weight), wide.mean, roots)


def _corrected(found: Approximation) -> Mixture | None:
    """Match each component's moments to its weighted draws. None if there is nothing to learn."""
    old, x, log_weights = found.mixture, found.x, found.log_weights
    shares, d = old.shares(x), x.shape[1]
    means, roots, is_changed = old.mean.copy(), old.root.copy(), False
    for k in range(len(means)):
        own = (shares.argmax(0) == k) & np.isfinite(log_weights)
        if own.sum() < _POINTS_EACH * d:
            continue
        # Flattened weights move a poor component part of the way, from enough points.
        if (power := next_beta(log_weights[own], 0.0, _GOOD)) < _HOPELESS:
            continue
        weights, is_changed = normalised(power * log_weights[own]), True
        means[k] = weights @ x[own]
        roots[k] = np.linalg.qr(np.sqrt(weights)[:, None] * (x[own] - means[k])).R.T
    if not is_changed:
        return None
    masses = logsumexp(log_weights + np.log(shares + 1e-300), 1)
    return mixture.of_roots(_shares(masses), means, roots)


def _shares(log_masses: np.ndarray) -> np.ndarray:
    return (1 - _EVEN) * softmax(log_masses) + _EVEN / len(log_masses)
