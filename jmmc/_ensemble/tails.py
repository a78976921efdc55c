"""The macro move's guard for a long tail of one parameter among many.

A Student t reaches far out in one coordinate only by reaching far out in all, which is never
accepted. Chains would then agree on a posterior without that tail. So some draws take one
coordinate from a wide distribution, and the others from a Gaussian's conditional given that one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmmc._ensemble.mixture import BROADNESS, Mixture

_WIDTH = 4.0  # of a Student t with two degrees of freedom, in the coordinate's sds


def share(dimension: int) -> float:
    """Of the macro moves. In few dimensions the mixture's broad component is guard enough."""
    return min(0.01 * dimension, 0.25) if dimension > 3 else 0.0


class Tails(NamedTuple):
    """The Gaussian has the whole mixture's moments, which its first component holds broadened."""

    mean: Array
    root: Array
    sd: Array

    @classmethod
    def of(cls, mixture: Mixture) -> "Tails":
        root = mixture.root[0] / BROADNESS**0.5
        return cls(mixture.mean[0], root, jnp.sqrt((root**2).sum(1)))

    def noise(self, normal: Array, which: Array, u: Array) -> Array:
        """Standard noise, changed so that the first component takes it to a draw."""
        axis = (self.root / self.sd[:, None])[(which * len(self.sd)).astype(jnp.int32)]
        far = _WIDTH * (2 * u - 1) / jnp.sqrt(2 * u * (1 - u))
        return (normal + axis * (far - (axis * normal).sum())) / BROADNESS**0.5

    def log_densities(self, x: Array, broad_distance: Array) -> Array:
        """For each choice of the coordinate. The distance is squared, from the first component."""
        squared = ((x - self.mean) / self.sd) ** 2
        height = -jnp.log(jnp.diagonal(self.root)).sum() - (len(x) - 1) / 2 * jnp.log(2 * jnp.pi)
        rest = jnp.maximum(BROADNESS * broad_distance - squared, 0)
        return height - rest / 2 - 1.5 * jnp.log(2 + squared / _WIDTH**2) - jnp.log(_WIDTH)
