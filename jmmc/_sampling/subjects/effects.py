"""Climb to every subject's mode at once, with θ held, by Levenberg and Marquardt's method."""

import numpy as np

from jmmc._sampling.modes.gauss_newton import DAMPINGS, damped_steps
from jmmc._sampling.subjects.chains import Laws, PopulationChains
from jmmc._sampling.subjects.curvature import quadratic
from jmmc._sampling.target import Setting

_SCREENED = 4  # draws from the population for each start
_STEPS = 12  # from such a start, at most
_PROGRESS = 0.05  # in log density; the climbs end once no subject gains more


def stepped(
    chains: PopulationChains,
    setting: Setting,
    theta: np.ndarray,
    effects: np.ndarray,
    damping: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One step of each subject. Returns the effects, the next dampings and the gains."""
    local = quadratic(chains, setting, theta, effects)
    root = root_of(local.laws.precision)  # steps are measured in the population's sds
    curvatures, axes = np.linalg.eigh(root.mT @ local.curvature @ root)
    slope = ((local.slope + local.prior_slope)[..., None, :] @ root)[..., 0, :]
    tried = damping[..., None] * DAMPINGS
    steps = damped_steps(slope, 1 + curvatures.clip(0), axes, tried) @ root.mT
    points = effects + np.moveaxis(steps, 2, 0)
    levels = chains.look(setting, theta, points)[0].at(1.0)
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(levels.max(0) - local.terms.at(1.0)).clip(0)
    damping = np.where(gain > 0, picked(np.moveaxis(tried, 2, 0), levels), 1000 * damping)
    return (
        np.where(gain[..., None] > 0, picked(points, levels), effects),
        damping.clip(1, 1e9),
        gain,
    )


def climbed(
    chains: PopulationChains, setting: Setting, theta: np.ndarray, effects: np.ndarray
) -> np.ndarray:
    damping = np.full(effects.shape[:2], 10.0)
    for _ in range(_STEPS):
        effects, damping, gain = stepped(chains, setting, theta, effects, damping)
        if gain.max() < _PROGRESS:
            break
    return effects


def started(
    chains: PopulationChains, setting: Setting, theta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each θ and subject, the best of a few draws from the population."""
    effects = drawn(chains.laws(theta), _SCREENED, rng)
    return picked(effects, chains.look(setting, theta, effects)[0].at(1.0))


def drawn(laws: Laws, n: int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal((n, *laws.mean.shape, 1))
    return laws.mean + (root_of(laws.precision) @ noise)[..., 0]


def root_of(precision: np.ndarray) -> np.ndarray:
    """A square root of the inverse."""
    return np.linalg.inv(np.linalg.cholesky(precision)).mT


def picked(options: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Along the first axis, the option with the highest level, for each point and subject."""
    return options[levels.argmax(0), *np.indices(levels.shape[1:])]
