"""Climb Laplace's approximation to the posterior of θ, as FOCE does.

Each step moves the subjects towards their modes, and then θ by damped Fisher scoring.
"""

from typing import NamedTuple

import numpy as np

from jmmc._sampling.modes.gauss_newton import DAMPINGS, Climbs, damped_steps
from jmmc._sampling.subjects import effects as own
from jmmc._sampling.subjects.chains import PopulationChains
from jmmc._sampling.subjects.curvature import Quadratic, coupling, quadratic, solved, tamed
from jmmc._sampling.target import Setting

_NUDGE = 1e-3  # in the prior's sds
_PROGRESS = 0.05  # in log density


class Marginal(NamedTuple):
    """A quadratic model of the log density of θ, in the prior's sds."""

    local: Quadratic
    slope: np.ndarray
    curvatures: np.ndarray
    axes: np.ndarray
    pull: np.ndarray  # of each entry of θ on each subject's slope: (points, subjects, θ, effects)


def log_density(local: Quadratic) -> np.ndarray:
    total = local.laws.log_prior + local.log_masses().sum(1)
    return np.where(np.isfinite(total), total, -np.inf)


def marginal(chains: PopulationChains, setting: Setting, u: np.ndarray, sd: np.ndarray) -> Marginal:
    """At points whose subjects are at their modes, where their own movement changes nothing."""
    (theta, effects), seen = chains.target.parts(u), chains.target.in_likelihood
    local, (n, q) = quadratic(chains, setting, theta, effects), theta.shape
    data = coupling(chains, setting, theta, effects, local, _NUDGE * sd)
    near = chains.laws(theta + _NUDGE * np.diag(sd)[:, None], effects)
    with np.errstate(all="ignore"):
        changes = [tamed((a - b) / _NUDGE) for a, b in zip(near, local.laws, strict=True)]
    log_prior, base, mean, precision = changes
    covariance, prior = np.linalg.inv(local.precision), local.laws.precision

    # First the part of the population's law, with its mean and its spread.
    slope = (log_prior + base.sum(2) - (covariance * precision).sum((2, 3, 4)) / 2).T
    mean = np.moveaxis(mean, 0, 2)
    spread = local.curvature @ covariance @ precision @ np.linalg.inv(prior)
    left, right = (np.moveaxis(x, 0, 1).reshape(n, q, prior[0].size) for x in (spread, spread.mT))
    information = left @ right.mT / 2 + (mean @ prior @ mean.mT).sum(1)
    slope += _NUDGE / 2 * np.diagonal(information, 0, 1, 2)  # a one-sided difference lost this

    # Then the part of the likelihoods.
    jacobian, pull = data.jacobian * sd[seen, None], np.zeros_like(mean)
    products = (jacobian @ jacobian.mT).sum(1)
    excess = data.second.sum(1) * sd[seen] ** 2 - np.diagonal(products, 0, 1, 2)
    information[:, seen[:, None], seen] += products + excess.clip(0)[..., None] * np.eye(len(seen))
    slope[:, seen] += (data.slope - data.narrowing / 2).sum(1) * sd[seen]
    pull[:, :, seen] = -jacobian @ local.jacobian.mT

    # What the subjects' effects can take up is no information on θ.
    both = pull + mean @ prior
    curvatures, axes = np.linalg.eigh(tamed(information - (both @ covariance @ both.mT).sum(1)))
    return Marginal(local, slope, 1 + curvatures.clip(0), axes, pull)


def carried(
    chains: PopulationChains, found: Marginal, u: np.ndarray, steps: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ after `steps` of (tries, points, θ), the modes that are expected there, and precisions."""
    (theta, effects), local = chains.target.parts(u), found.local
    theta = theta + steps * sd
    laws = chains.laws(theta, effects)
    slope = local.slope + (steps[:, :, None, None] @ found.pull)[..., 0, :]
    # Only the change of the prior's slope is taken from its Gaussian.
    new, old = (x.precision @ (x.mean - effects)[..., None] for x in (laws, local.laws))
    slope += local.prior_slope + (new - old)[..., 0]
    precision = local._replace(laws=laws).precision
    return theta, effects + solved(precision, slope), precision


def climb(
    chains: PopulationChains, setting: Setting, climbs: Climbs, sd: np.ndarray, steps: int
) -> Climbs:
    """Advance the active climbs by at most so many steps. `sd` is the prior's."""
    target, climbs = chains.target, Climbs(*(part.copy() for part in climbs))
    damping = np.full((len(climbs.x), len(target.columns)), 10.0)
    for _ in range(steps):
        if len(on := np.flatnonzero(climbs.is_active)):
            theta, effects = target.parts(climbs.x[on])
            effects, damping[on], _ = own.stepped(chains, setting, theta, effects, damping[on])
            climbs.x[on] = target.whole(theta, effects)
            _step(chains, setting, climbs, on, sd)
    return climbs


def _step(
    chains: PopulationChains, setting: Setting, climbs: Climbs, on: np.ndarray, sd: np.ndarray
) -> None:
    """Try several dampings for each of the climbs `on`, and take the best. This works in place."""
    target, u = chains.target, climbs.x[on]
    found, tried = marginal(chains, setting, u, sd), climbs.damping[on, None] * DAMPINGS
    steps = damped_steps(found.slope, found.curvatures, found.axes, tried).swapaxes(0, 1)
    theta, moved, _ = carried(chains, found, u, steps, sd)
    options = np.stack(np.broadcast_arrays(moved, target.parts(u)[1]))
    effects = own.picked(options, chains.look(setting, theta, options)[0].at(1.0))
    theta, effects = np.concatenate(theta), np.concatenate(effects)
    there = quadratic(chains, setting, theta, effects)
    levels = np.append(log_density(found.local), log_density(there))
    choice = levels.reshape(-1, len(on)).argmax(0)  # the first is to stay
    best = choice * len(on) + np.arange(len(on))
    likelihoods = np.concatenate([found.local.terms.likelihood, there.terms.likelihood]).sum(1)
    has_risen = levels[best] > climbs.log_density[on] + _PROGRESS
    damping = np.where(choice, tried[np.arange(len(on)), choice - 1], 100 * climbs.damping[on])
    climbs.x[on] = np.concatenate([u, target.whole(theta, effects)])[best]
    climbs.log_density[on], climbs.log_likelihood[on] = levels[best], likelihoods[best]
    climbs.damping[on] = damping.clip(1, 1e100)
    climbs.idle[on] = np.where(has_risen, 0, climbs.idle[on] + 1)
    climbs.log_volume[on] = np.log(sd * np.sqrt(2 * np.pi / found.curvatures)).sum(1)
