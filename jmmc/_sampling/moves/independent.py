"""The macro move: an independent draw from the mixture, with a guard for long tails.

A Student t reaches far out in one coordinate only by reaching far out in all, which is never
accepted. Chains would then agree on a posterior without that tail. So some draws take one
coordinate from a wide distribution, and the others from a Gaussian's conditional given that one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc import mmc
from jmmc._sampling.moves.base import Candidate, over_components, pick
from jmmc._sampling.proposal import Geometry
from jmmc._sampling.proposal.mixture import BROADNESS, Mixture, most_df

_WIDTH = 4.0  # of a Student t with two degrees of freedom, in the coordinate's sds


def guard_share(dimension: int) -> float:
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


def locate(mixture: Mixture, x: Array) -> tuple[Array, Array, Array]:
    """The components' shares at `x`, the macro move's log density, and the squared distances."""
    mixture, d = jax.tree.map(jnp.asarray, mixture), len(x)

    def measure(k: Array, distances: Array) -> Array:
        z = mixture.inverse[k] @ (x - mixture.mean[k])
        return lax.dynamic_update_index_in_dim(distances, (z**2).sum(), k, 0)

    distances = over_components(mixture, measure, jnp.zeros_like(mixture.df))
    logs = mixture.log_height - (mixture.df + d) / 2 * jnp.log(1 + distances / mixture.df)
    top = logs.max()
    heights = jnp.exp(logs - top)
    total = heights.sum()
    if not (guard := guard_share(d)):
        return heights / total, top + jnp.log(total), distances
    guarded = jnp.exp(Tails.of(mixture).log_densities(x, distances[0]) - top).mean()
    return heights / total, top + jnp.log((1 - guard) * total + guard * guarded), distances


@dataclass(frozen=True, eq=False)
class Independent(mmc.Proposal):
    dimension: int

    @property
    def uniforms(self) -> int:
        return 2 + most_df(self.dimension) // 2

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Any, Any]:
        mixture = moments.mixture
        k, u = pick(jnp.exp(mixture.log_weight), noise.uniform[0]), noise.uniform[2:]
        half = mixture.df[k] / 2
        # Minus the log of a product of df/2 uniforms is half a chi-square with df degrees.
        stretch = lax.rsqrt(-jnp.log(jnp.where(jnp.arange(len(u)) < half, u, 1).prod()) / half)
        z = stretch * noise.normal
        if guard := guard_share(self.dimension):
            is_guard = noise.uniform[1] < guard
            z = jnp.where(is_guard, Tails.of(mixture).noise(noise.normal, u[0], u[1]), z)
            k = jnp.where(is_guard, 0, k)
        return Candidate(mixture.mean[k], k, z), None

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Geometry, note: Any
    ) -> Array:
        return current.extras.log_mixture - proposed.extras.log_mixture
