"""A move between a local step and an independent draw, by a share for each direction."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmmc import mmc

_DEGREES = 8  # or one more, to make them and the dimension even together


@dataclass(frozen=True, eq=False)
class CrankNicolson(mmc.Proposal):
    """Reversible for a Student t of the given `mean` and `root`, which a share of 1 draws from."""

    mean: Array
    root: Array
    inverse_root: Array
    share: Array

    @property
    def uniforms(self) -> int:
        return (_DEGREES + len(self.mean) + 1) // 2

    @property
    def _df(self) -> int:
        return 2 * self.uniforms - len(self.mean)

    def _standard(self, x: Array) -> Array:
        return (self.inverse_root * (x - self.mean)).sum(-1)

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        # The t is a mixture of Gaussians. Draw which, given the point, and step within that one.
        xi, kept = self._standard(current.x), 1 - self.share
        variance = (self._df + (xi**2).sum()) / (-2 * jnp.log(noise.uniform).sum())
        xi = kept * xi + jnp.sqrt((1 - kept**2) * variance) * noise.normal
        return self.mean + (self.root * xi).sum(-1), None

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        now, new = ((self._standard(point.x) ** 2).sum() for point in (current, proposed))
        return self.uniforms * jnp.log((self._df + new) / (self._df + now))
