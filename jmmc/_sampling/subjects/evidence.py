"""A population's evidence, by a bridge between the posterior of θ and a Gaussian.

Each subject's effects are integrated out by importance sampling. On the posterior's side the kept
effects are one of the points, which makes the bridge exact for any number of them.
"""

import numpy as np
from scipy.special import expit, gammaln, logsumexp

from jmmc._sampling.state import State
from jmmc._sampling.subjects.chains import PIECE, PopulationChains, geometry_of

POINTS = 8 * PIECE  # on each side
_SUBJECTS_EACH, _INNER = 12, (4, 64)  # for an inner point, since every subject adds noise
_DEGREES = 8  # of the Student t that they come from
_LARGEST_ERROR = 0.5  # beyond this the two sides hardly overlap, and the error is itself a guess


def evidence(
    chains: PopulationChains, state: State, u: np.ndarray, rng: np.random.Generator
) -> tuple[float, float] | None:
    """The logarithm and its standard error, from independent draws `u`; None if that is large."""
    target, geometry, setting = chains.target, geometry_of(state), state.ensemble.setting
    (mean, root, inverse_root, _), own, n = geometry.common, geometry.own, len(u)
    theta, effects = target.parts(u)
    held = chains.framed(geometry, 1.0, theta, effects).standardised
    theta = np.concatenate([theta, mean + rng.standard_normal(theta.shape) @ root.T])
    subjects, d = effects.shape[1:]
    inner = int(np.clip(subjects // _SUBJECTS_EACH, *_INNER))
    sd, sums = np.sqrt(own.variance), np.full((2 * n, subjects), -np.inf)
    peak = gammaln((_DEGREES + d) / 2) - gammaln(_DEGREES / 2) - d / 2 * np.log(_DEGREES * np.pi)
    peak -= np.log(sd).sum(1)
    for k in range(inner):
        noise = rng.standard_normal((2 * n, subjects, d))
        noise /= np.sqrt(rng.chisquare(_DEGREES, (2 * n, subjects, 1)) / _DEGREES)
        if k == 0:
            noise[:n] = (held - own.mean) / sd
        framed = chains.framed(geometry, 1.0, theta, own.mean + sd * noise)
        levels = target.subject_terms(setting, theta, framed.effects).at(1.0) + framed.log_volume
        proposed = peak - (_DEGREES + d) / 2 * np.log1p((noise**2).sum(-1) / _DEGREES)
        sums = np.logaddexp(sums, np.nan_to_num(levels - proposed, nan=-np.inf))
    xi = (theta - mean) @ inverse_root.T
    proposed = -(xi**2 + np.log(2 * np.pi)).sum(1) / 2 - np.linalg.slogdet(root)[1]
    ratios = framed.log_prior + (sums - np.log(inner)).sum(1) - proposed
    found = _bridge(*np.split(np.nan_to_num(ratios, nan=-1e300, neginf=-1e300), 2))
    return found if found[1] < _LARGEST_ERROR else None


def _bridge(posterior: np.ndarray, proposed: np.ndarray) -> tuple[float, float]:
    """Meng and Wong's (1996) estimate from equally many log ratios on each side, and its error."""
    level = float(np.median(posterior))
    for _ in range(100):
        up, down = -np.logaddexp(0, level - proposed), -np.logaddexp(0, posterior - level)
        level += float(logsumexp(up) - logsumexp(down)) / 2
    sides = expit(proposed - level), expit(level - posterior)
    with np.errstate(all="ignore"):
        variance = sum(side.var(ddof=1) / side.mean() ** 2 / len(side) for side in sides)
    return level, float(np.nan_to_num(np.sqrt(variance), nan=np.inf))
