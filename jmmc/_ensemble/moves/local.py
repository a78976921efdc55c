"""The usual micro move: a random walk or a Langevin step, preconditioned by the mixture."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._ensemble.geometry import Geometry
from jmmc._ensemble.geometry.mixture import Mixture
from jmmc._ensemble.moves.base import Candidate, pick, times_root


def _whitened(point: mmc.Point, mixture: Mixture, k: Array) -> mmc.Point:
    """The point as the origin of coordinates in which component k is round."""
    gradient = None if point.gradient is None else times_root(mixture, k, point.gradient, True)
    return mmc.Point(jnp.zeros_like(point.x), point.log_density, gradient)


@dataclass(frozen=True, eq=False)
class Local(mmc.Proposal):
    """`kind`'s step, shaped by a component that covers the current point.

    The step's length is random too, so that a neck narrower than any component is entered.
    """

    kind: Any
    scale: Array

    @property
    def uniforms(self) -> int:
        return 2

    @property
    def needs_gradient(self) -> bool:
        return self.kind is mmc.Gradient

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Any, Any]:
        k, u = pick(current.extras.shares, noise.uniform[0]), noise.uniform[1]
        # A fifth of the steps are up to e⁴ times shorter; the rest are near the tuned length.
        length = self.scale * jnp.exp(jnp.where(u < 0.2, 20 * u - 4, 0.8 * u - 0.4))
        step, note = self.kind(length).draw(noise, _whitened(current, moments.mixture, k), None)
        return Candidate(current.x, k, step), (k, length, note)

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Geometry, note: Any
    ) -> Array:
        k, length, inner = note
        ends = (_whitened(point, moments.mixture, k) for point in (current, proposed))
        step = self.kind(length).log_correction(*ends, None, inner)
        return step + jnp.log(proposed.extras.shares[k] / current.extras.shares[k])
