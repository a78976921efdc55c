"""A population's evidence, by a bridge between the posterior of θ and a Gaussian.

Each subject's effects are integrated out by importance sampling. On the posterior's side the kept
effects are one of the points, which makes the bridge exact for any number of them.
"""

import numpy as np
from scipy.special import expit, logsumexp

from jmmc._sampling.proposal import mixture
from jmmc._sampling.state import State
from jmmc._sampling.subjects.chains import PIECE, PopulationChains, geometry_of
from jmmc._sampling.subjects.geometry import Geometry
from jmmc._sampling.target import Setting

POINTS = 8 * PIECE  # on each side
WEIGHING = 12  # times as many, where the evidence gives a mode its weight
_SUBJECTS_EACH, _INNER = 12, (4, 64)  # for an inner point, since every subject adds noise
_LARGEST_ERROR = 0.5  # beyond this the two sides hardly overlap, and the error is itself a guess


def evidence(
    chains: PopulationChains, state: State, u: np.ndarray, rng: np.random.Generator
) -> tuple[float, float] | None:
    """The logarithm and its standard error, or None if that is large. `u` is (chains, draws, ·)."""
    target, geometry, setting = chains.target, geometry_of(state), state.ensemble.setting
    mean, root, inverse_root, _ = geometry.common
    theta, effects = target.parts(np.concatenate(u))
    held = chains.framed(geometry, theta, effects).standardised
    theta = np.concatenate([theta, mean + rng.standard_normal(theta.shape) @ root.T])
    inner = int(
        np.clip(len(target.columns) // _SUBJECTS_EACH, *_INNER) * max(1, chains.strategy.effort)
    )
    likelihoods = subject_likelihoods(chains, geometry, setting, theta, held, inner, rng)
    xi = (theta - mean) @ inverse_root.T
    proposed = -(xi**2 + np.log(2 * np.pi)).sum(1) / 2 - np.linalg.slogdet(root)[1]
    ratios = chains.laws(theta).log_prior + likelihoods.sum(1) - proposed
    ratios = np.where(geometry.cell.holds(theta), ratios, -np.inf)
    posterior, drawn = np.split(np.nan_to_num(ratios, nan=-1e300, neginf=-1e300), 2)
    found = _bridge(posterior.reshape(u.shape[:2]), drawn)
    return found if found[1] < _LARGEST_ERROR else None


def subject_likelihoods(
    chains: PopulationChains,
    geometry: Geometry,
    setting: Setting,
    theta: np.ndarray,
    held: np.ndarray,
    inner: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each subject's log likelihood of each θ, from `inner` draws of the subject's mixture.

    For the first values of θ, the standardised effects that a chain `held` with it are one of them.
    That makes the inverse of the estimate unbiased, which is what weighs a posterior draw.
    """
    sums = np.full((len(theta), len(chains.target.columns)), -np.inf)
    for k in range(inner):
        log_weights = weighted(chains, geometry, setting, theta, rng, held if k == 0 else None)[2]
        sums = np.logaddexp(sums, log_weights)
    return sums - np.log(inner)


def weighted(
    chains: PopulationChains,
    geometry: Geometry,
    setting: Setting,
    theta: np.ndarray,
    rng: np.random.Generator,
    held: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each θ and subject: a draw of its mixture, the effects there, and their log weight."""
    z = mixture.draw_each(geometry.own.mixture, rng, len(theta))
    if held is not None:
        z[: len(held)] = held
    framed = chains.framed(geometry, theta, z)
    levels = chains.look(setting, theta, framed.effects)[0].at(1.0) + framed.log_volume
    log_weights = levels - mixture.log_density_each(geometry.own.mixture, z)
    return z, framed.effects, np.where(np.isfinite(log_weights), log_weights, -np.inf)


def _bridge(posterior: np.ndarray, proposed: np.ndarray) -> tuple[float, float]:
    """Meng and Wong's (1996) estimate from equally many log ratios on each side, and its error.

    The posterior's are by chain, and count for less if the chains' means scatter.
    """
    level = float(np.median(posterior))
    for _ in range(100):
        up, down = -np.logaddexp(0, level - proposed), -np.logaddexp(0, posterior - level)
        level += float(logsumexp(up) - logsumexp(down)) / 2
    sides = expit(proposed - level), expit(level - posterior)
    with np.errstate(all="ignore"):
        variances = [side.var(ddof=1) / side.size for side in sides]
        variances[1] = max(variances[1], sides[1].mean(1).var() / len(posterior))
        variance = sum(each / side.mean() ** 2 for each, side in zip(variances, sides, strict=True))
    return level, float(np.nan_to_num(np.sqrt(variance), nan=np.inf))
