"""Quadratic models of the subjects' densities, by Gauss and Newton's method.

A subject's effects touch only its own likelihood.
So one nudge for each effect, in all subjects at once, gives every subject's Jacobian.
Arrays have the leading axes (points, subjects).
"""

from typing import NamedTuple

import numpy as np

from jmmc._sampling.subjects.chains import Laws, PopulationChains
from jmmc._sampling.target import Setting, Terms

_NUDGE = 3e-3  # in sds of the population; far above an adaptive solver's jitter
_HUGE = 1e50


class Quadratic(NamedTuple):
    """Around each subject's effects, with θ held."""

    laws: Laws
    terms: Terms
    residuals: np.ndarray
    jacobian: np.ndarray  # of the residuals: (..., effects, residuals)
    slope: np.ndarray  # of the log likelihood
    prior_slope: np.ndarray
    curvature: np.ndarray  # of the log likelihood, with the sign that makes it positive

    @property
    def precision(self) -> np.ndarray:
        """Of the effects, given θ and the subject's data."""
        total = self.curvature + self.laws.precision
        return total * (1 + 1e-12 * np.eye(total.shape[-1]))  # rounding must not make it singular

    def log_masses(self) -> np.ndarray:
        """Laplace's estimate of each subject's likelihood of θ, if its effects are at a mode."""
        return self.terms.at(1.0) - np.linalg.slogdet(self.precision / (2 * np.pi))[1] / 2


class Coupling(NamedTuple):
    """How a `Quadratic` changes with the entries of θ that a likelihood sees, on the third axis."""

    slope: np.ndarray  # of the log likelihood
    jacobian: np.ndarray  # of the residuals
    # These are 0 for an entry that the equations use, as the solver's jitter would swamp them.
    second: np.ndarray  # minus the log likelihood's second derivative
    narrowing: np.ndarray  # the derivative of the log determinant of the effects' precision


def quadratic(
    chains: PopulationChains, setting: Setting, theta: np.ndarray, effects: np.ndarray
) -> Quadratic:
    laws, d = chains.laws(theta, effects), effects.shape[2]
    nudges = _NUDGE / np.sqrt(_diagonal(laws.precision))
    moved = effects + np.eye(d + 1, d, -1)[:, None, None] * nudges
    terms, residuals = chains.look(setting, theta, moved)
    base, likelihood = (np.moveaxis(_differences(x), 0, -1) / nudges for x in terms)
    jacobian = np.moveaxis(_differences(residuals), 0, -2) / nudges[..., None]
    curvature = jacobian @ jacobian.mT
    # The curvature has taken this much from a one-sided difference.
    slope = likelihood + nudges / 2 * _diagonal(curvature)
    prior_slope = base + nudges / 2 * _diagonal(laws.precision)
    return Quadratic(laws, terms.take(0), residuals[0], jacobian, slope, prior_slope, curvature)


def coupling(
    chains: PopulationChains,
    setting: Setting,
    theta: np.ndarray,
    effects: np.ndarray,
    local: Quadratic,
    nudges: np.ndarray,
) -> Coupling:
    """`local` is the model at these points, and `nudges` has a step for each entry of θ."""
    target, seen = chains.target, chains.target.in_likelihood
    shape = (*effects.shape[:2], len(seen))
    blank = np.zeros((*shape, local.residuals.shape[-1]))
    found = Coupling(np.zeros(shape), blank, np.zeros(shape), np.zeros(shape))
    if not len(seen):
        return found
    steps = np.diag(nudges)[seen, None]
    terms, residuals = chains.look(setting, theta + np.stack([steps, -steps]), effects)
    up, down = terms.likelihood
    covariance = np.linalg.inv(local.precision)
    with np.errstate(all="ignore"):
        for i, (entry, nudge) in enumerate(zip(seen, nudges[seen], strict=True)):
            found.slope[:, :, i] = (up[i] - down[i]) / (2 * nudge)
            found.jacobian[:, :, i] = (residuals[0, i] - residuals[1, i]) / (2 * nudge)
            if entry not in target.in_equations:
                found.second[:, :, i] = (2 * local.terms.likelihood - up[i] - down[i]) / nudge**2
                near = quadratic(chains, setting, theta + steps[i], effects)
                change = (near.curvature - local.curvature) / nudge
                found.narrowing[:, :, i] = (covariance * change).sum((2, 3))
    return Coupling(*map(tamed, found))


def tamed(derivatives: np.ndarray) -> np.ndarray:
    """A derivative across a failed solve counts as 0."""
    return np.where(np.abs(derivatives) < _HUGE, derivatives, 0)


def solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _differences(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return tamed(values[1:] - values[0])


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, 0, -2, -1)
