"""The usual micro move: a step without a gradient, shaped by the mixture."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jmmc import mmc
from jmmc._sampling.moves.base import Candidate, pick
from jmmc._sampling.proposal import Geometry
from jmmc._sampling.proposal.mixture import Mixture

_CAUTION, _MOST_SURPRISE = 0.35, 5.0  # the log of a step's length falls by the first for each unit


@dataclass(frozen=True, eq=False)
class PreconditionedCrankNicolson(mmc.Proposal):
    """A pCN step (Cotter and others, 2013): a random walk drawn towards its component's mean.

    A walk must shorten as the dimension grows, even on a Gaussian. This step need only be as short
    as the component's misfit asks. Unless `is_pulled`, it walks. It is shorter where the target
    stands above the mixture by more than `usual`, as the mixture's shape is wrong there too.
    """

    scale: Array
    is_pulled: Array
    usual: Array

    @property
    def uniforms(self) -> int:
        return 2

    def _choose(self, noise: mmc.Noise, current: mmc.Point) -> tuple[Array, Array]:
        """A component that covers the point, and a length: random, to enter a narrow neck."""
        k, u = pick(current.extras.shares, noise.uniform[0]), noise.uniform[1]
        # A fifth of the steps are up to e⁴ times shorter; the rest are near the tuned length.
        return k, self.scale * jnp.exp(jnp.where(u < 0.2, 20 * u - 4, 0.8 * u - 0.4))

    def _step(self, point: mmc.Point, mixture: Mixture, k: Array, length: Array) -> Any:
        """The squared distance from the mean, the share of it that is kept, and the noise's sd."""
        distance, df = point.extras.distances[k], jnp.asarray(mixture.df)[k]
        surprise = point.extras.log_weight - self.usual
        length *= jnp.exp(-_CAUTION * jnp.fmin(jnp.fmax(surprise, 0), _MOST_SURPRISE))
        kept = lax.rsqrt(1 + self.is_pulled * length**2)
        # That of the Gaussians which make up the t there.
        variance = jnp.where(self.is_pulled, (df + distance) / (df + len(point.x)), 1)
        return distance, kept, kept * length * jnp.sqrt(variance)

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Any, Any]:
        k, length = self._choose(noise, current)
        _, kept, sd = self._step(current, moments.mixture, k, length)
        origin = current.x + (1 - kept) * (jnp.asarray(moments.mixture.mean)[k] - current.x)
        return Candidate(origin, k, sd * noise.normal), (k, length, (noise.normal**2).sum())

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Geometry, note: Any
    ) -> Array:
        k, length, out = note
        (here, kept, sd), (there, kept_back, sd_back) = (
            self._step(point, moments.mixture, k, length) for point in (current, proposed)
        )
        # The squared noise of the way back follows from the two distances.
        lost, along = 1 - kept * kept_back, (there - kept**2 * here - sd**2 * out) / kept
        pull = jnp.where(self.is_pulled, lost * (lost * here - kept_back * along), 0)
        back = (pull + (kept_back * sd) ** 2 * out) / sd_back**2
        shares = proposed.extras.shares[k] / current.extras.shares[k]
        return (out - back) / 2 + len(current.x) * jnp.log(sd / sd_back) + jnp.log(shares)
