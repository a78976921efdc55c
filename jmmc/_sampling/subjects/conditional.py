"""The effects of subjects that a fit has not seen, by adaptive importance sampling.

The values of θ are given. Each subject's climbs give its site and its first mixture.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jmmc._sampling.proposal import mixture
from jmmc._sampling.subjects import effects as own
from jmmc._sampling.subjects.chains import PopulationChains
from jmmc._sampling.subjects.evidence import weighted
from jmmc._sampling.subjects.fitting import with_sites
from jmmc._sampling.subjects.geometry import SLOTS, Geometry, uninformed
from jmmc._sampling.target import Setting
from jmmc._sampling.weights import effective_size, next_beta, normalised, resample

_CLIMBS = 32
_ROUNDS, _POINTS = 8, 4096  # of adaptation, at most, and in each
_GOOD, _FLATTENED = 0.3, 0.1  # effective shares: that needs no more adaptation, and that one uses
_INNER = 16  # draws of a subject for each θ


class Conditioned(NamedTuple):
    effects: np.ndarray  # (θ, subjects, effects)
    log_likelihood: np.ndarray  # of each θ, for each subject
    effective: np.ndarray  # for each subject, the draws that its weights are worth


def conditioned(
    chains: PopulationChains, theta: np.ndarray, rng: np.random.Generator
) -> Conditioned:
    target, some = chains.target, theta[np.arange(_CLIMBS) % len(theta)]
    drawn = own.drawn(chains.laws(some), 1, rng)[0]
    setting = target.for_climbing(target.whole(some, drawn))
    modes = own.climbed(chains, setting, some, own.started(chains, setting, some, rng))
    setting = target.for_conditioning(target.whole(some, modes))
    geometry = _at_the_modes(chains, setting, some, modes, theta.std(0))
    for _ in range(_ROUNDS):
        z, _, log_weights = weighted(
            chains, geometry, setting, theta[rng.integers(len(theta), size=_POINTS)], rng
        )
        if not (
            poor := [i for i, x in enumerate(log_weights.T) if 0 < _worth(x) < _GOOD * _POINTS]
        ):
            break
        for i in poor:
            _adapt(geometry.own.mixture, i, z[:, i], log_weights[:, i], rng)
    _, effects, log_weights = map(
        np.stack,
        zip(*(weighted(chains, geometry, setting, theta, rng) for _ in range(_INNER)), strict=True),
    )
    kept = own.picked(effects, log_weights + rng.gumbel(size=log_weights.shape))
    effective = np.array([_worth(x.ravel()) for x in np.moveaxis(log_weights, 2, 0)])
    return Conditioned(kept, logsumexp(log_weights, 0) - np.log(_INNER), effective)


def _at_the_modes(
    chains: PopulationChains, setting: Setting, theta: np.ndarray, modes: np.ndarray, sd: np.ndarray
) -> Geometry:
    """Each subject's first mixture spans all the modes that its climbs have found."""
    target, (subjects, d) = chains.target, modes.shape[1:]
    geometry = uninformed(subjects, d, target.shared_size, len(target.in_likelihood))
    geometry = with_sites(chains, setting, geometry, theta, modes, np.maximum(sd, 1e-6))
    z = np.nan_to_num(chains.framed(geometry, theta, modes).standardised).swapaxes(0, 1)
    away = z - z.mean(1, keepdims=True)
    mixtures = mixture.for_each(z.mean(1), away.mT @ away / len(theta) + np.eye(d), SLOTS)
    return geometry._replace(own=geometry.own._replace(mixture=mixtures))


def _adapt(
    mixtures: mixture.Mixture,
    i: int,
    z: np.ndarray,
    log_weights: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Flattened weights move a poor mixture part of the way. This works in place."""
    power = next_beta(log_weights, 0.0, _FLATTENED)
    weights = normalised(power * log_weights)
    points = z[resample(rng, weights, len(z) // 2)]
    mixture.put(mixtures, i, mixture.grown(points, effective_size(weights), SLOTS))


def _worth(log_weights: np.ndarray) -> float:
    return effective_size(normalised(log_weights)) if np.isfinite(log_weights).any() else 0.0
