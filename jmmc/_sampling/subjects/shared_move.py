"""The moves of θ: one for all its entries, and one for a single entry that is slow."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._sampling.moves.base import pick

_DEGREES = 8  # or one more, to make them and the dimension even together
_HUMP = 0.95  # where the two humps of a Bactrian law stand, in its sds


def bactrian(uniform: Array, normal: Array) -> Array:
    """A step with two humps (Yang and Rodríguez, 2013), so few solves are spent on tiny ones."""
    return jnp.where(uniform < 0.5, -_HUMP, _HUMP) + (1 - _HUMP**2) ** 0.5 * normal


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


@dataclass(frozen=True, eq=False)
class AlongAxis(mmc.Proposal):
    """A symmetric step along one row of `directions`, which is the note."""

    directions: Array
    weight: Array

    @property
    def uniforms(self) -> int:
        return 2

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        if not len(self.weight):
            return current.x, 0
        k = pick(self.weight, noise.uniform[0])
        return current.x + bactrian(noise.uniform[1], noise.normal[0]) * self.directions[k], k

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        return jnp.zeros_like(current.log_density)
