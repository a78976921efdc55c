"""The usual micro move: a random walk or a Langevin step, preconditioned by the mixture."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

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

    def _choose(self, noise: mmc.Noise, current: mmc.Point) -> tuple[Array, Array]:
        k, u = pick(current.extras.shares, noise.uniform[0]), noise.uniform[1]
        # A fifth of the steps are up to e⁴ times shorter; the rest are near the tuned length.
        return k, self.scale * jnp.exp(jnp.where(u < 0.2, 20 * u - 4, 0.8 * u - 0.4))

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Any, Any]:
        k, length = self._choose(noise, current)
        step, note = self.kind(length).draw(noise, _whitened(current, moments.mixture, k), None)
        return Candidate(current.x, k, step), (k, length, note)

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Geometry, note: Any
    ) -> Array:
        k, length, inner = note
        ends = (_whitened(point, moments.mixture, k) for point in (current, proposed))
        step = self.kind(length).log_correction(*ends, None, inner)
        return step + jnp.log(proposed.extras.shares[k] / current.extras.shares[k])


@dataclass(frozen=True, eq=False)
class Pulled(Local):
    """A Crank–Nicolson step: a random walk that is drawn towards its component's mean.

    A walk must shorten as the dimension grows, even on a Gaussian. This step need only be as short
    as the component's misfit asks, and a long one is a fresh draw. Unless `is_pulled`, it walks.
    """

    is_pulled: Array

    def _kept(self, length: Array) -> Array:
        return lax.rsqrt(1 + self.is_pulled * length**2)

    def _spread(self, point: mmc.Point, mixture: Mixture, k: Array) -> tuple[Array, Array]:
        """The squared distance, and the variance of the Gaussians that make up the t there."""
        distance, df = (_entry(x, k) for x in (point.extras.distances, mixture.df))
        return distance, jnp.where(self.is_pulled, (df + distance) / (df + len(point.x)), 1)

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Any, Any]:
        k, length = self._choose(noise, current)
        kept, variance = self._kept(length), self._spread(current, moments.mixture, k)[1]
        origin = current.x + (1 - kept) * (jnp.asarray(moments.mixture.mean)[k] - current.x)
        step = kept * length * jnp.sqrt(variance) * noise.normal
        return Candidate(origin, k, step), (k, length, (noise.normal**2).sum())

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Geometry, note: Any
    ) -> Array:
        k, _, out = note
        (here, now), (there, then) = (
            self._spread(point, moments.mixture, k) for point in (current, proposed)
        )
        # The squared noise of the way back follows from the two distances.
        back = (now * out + jnp.where(self.is_pulled, here - there, 0)) / then
        shares = _entry(proposed.extras.shares, k) / _entry(current.extras.shares, k)
        return (out - back + len(current.x) * jnp.log(now / then)) / 2 + jnp.log(shares)


def _entry(vector: Array, k: Array) -> Array:
    return jnp.asarray(vector)[k]
