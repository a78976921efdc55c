"""The log probability that a censored value has under its noise law, however far out it is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from numpyro import distributions as dist

from jmmc._model.laws import cdf, log_prob

_FAR = 1e-4  # below this probability a distribution function may have lost digits, or all of them
_TERMS = 128  # of a discrete tail; a geometric series stands for the rest
# Takahasi and Mori's double-exponential rule on (0, ∞), which takes power laws and Gaussians alike.
_STEP = 0.125
_GRID = _STEP * np.arange(-28, 29)
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_GRID) * _NODES)


def log_tail(law: Any, limit: Array, side: Array) -> Array:
    """Below `limit` for a positive `side`, else above. A side of ±2 includes the limit."""
    sign = jnp.where(side > 0, 1.0, -1.0)
    if type(law) in (dist.Normal, dist.LogNormal):
        value = jnp.log(limit) if type(law) is dist.LogNormal else limit
        return log_ndtr(sign * (value - law.loc) / law.scale)
    if law.is_discrete:  # the nearest whole number that belongs to the tail
        limit = sign * jnp.where(
            abs(side) == 2, jnp.floor(sign * limit), jnp.ceil(sign * limit) - 1
        )
    below = cdf(law, limit - (side <= 0) * law.is_discrete)
    share = jnp.where(side > 0, below, 1 - below)
    is_far = share < _FAR
    # Near the mode the far formula means nothing, and must not spoil the gradient.
    far_law = shielded(law, is_far)
    far = (_summed if law.is_discrete else _integrated)(far_law, limit, -sign)
    return jnp.where(is_far, far, jnp.log(jnp.where(is_far, 1, share)))


def shielded(tree: Any, is_used: Array) -> Any:
    """Where a result is not used its law may be singular, and 0 × inf would spoil the gradient."""
    return jax.tree.map(lambda x: jnp.where(is_used, x, jax.lax.stop_gradient(x)), tree)


def _integrated(law: Any, limit: Array, direction: Array) -> Array:
    """On the unconstrained scale, in units of the length over which the density falls."""
    transform = dist.biject_to(law.support)

    def log_density(u: Array) -> Array:
        x = transform(u)
        value = log_prob(law, x) + transform.log_abs_det_jacobian(u, x)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    first = transform.inv(limit)
    length = jax.lax.stop_gradient(
        1 / abs(jax.jvp(log_density, (first,), (jnp.ones_like(first),))[1])
    )
    # Nodes so far out that the density is undefined there count for nothing.
    nodes = first + direction * length * _NODES
    counts = jax.lax.stop_gradient(log_density(nodes) - log_density(first)) > -700
    logs = jnp.where(counts, log_density(jnp.where(counts, nodes, first)), -jnp.inf)
    return logsumexp(logs + _LOG_WEIGHTS) + jnp.log(length)


def _summed(law: Any, first: Array, direction: Array) -> Array:
    counts = first + direction * np.arange(_TERMS)
    is_possible = law.support(counts)
    logs = jnp.where(is_possible, log_prob(law, jnp.where(is_possible, counts, first)), -jnp.inf)
    ends = jnp.where(is_possible[-1], logs[-2:], jnp.array([0.0, -1.0]))
    ratio = jnp.minimum(ends[1] - ends[0], -1e-12)
    return logsumexp(logs.at[-1].add(-jnp.log(-jnp.expm1(ratio))))
