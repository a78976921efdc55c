"""A walk of one entry with all others held, as in SAEM (Kuhn and Lavielle, 2004).

Where the data bound a parameter on one side only, or it nears a bound of its prior, the posterior
has a long arm along that entry. Fitted proposals miss the arm's end, and a chain that is there
would stay for long. So an entry far from its conditional mean is chosen more often, and steps far.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._sampling.moves.base import pick
from jmmc._sampling.subjects.shared_move import bactrian

_LENGTH = 1.0  # of a step, in the inverse hyperbolic sine of the residual
_SHORTEST = 4.0  # a few steps are up to e to this power times shorter, for a funnel's neck


@dataclass(frozen=True, eq=False)
class OneEntry(mmc.Proposal):
    """Each entry's residual, in its conditional sds, is a row of `readings` @ (x − `centre`).

    That row of `steps` raises the residual by 1.
    """

    centre: Array
    readings: Array
    steps: Array

    @property
    def uniforms(self) -> int:
        return 3

    def _residuals(self, point: mmc.Point) -> tuple[Array, Array]:
        """Also returns each entry's chance to be chosen."""
        residuals = (self.readings * (point.x - self.centre)).sum(1)
        return residuals, (1 + residuals**2) / (1 + residuals**2).sum()

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Any, Any]:
        residuals, chances = self._residuals(current)
        k, length = pick(chances, noise.uniform[0]), jnp.exp(-_SHORTEST * noise.uniform[2] ** 4)
        growth = jnp.exp(_LENGTH * length * bactrian(noise.uniform[1], noise.normal[0]))
        r = residuals[k]
        # This is sinh(arsinh r + step).
        new = (r * (growth + 1 / growth) + jnp.sqrt(1 + r**2) * (growth - 1 / growth)) / 2
        return current.x + (new - r) * self.steps[k], k

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        (r, chances), (new, back) = self._residuals(current), self._residuals(proposed)
        jacobian = jnp.sqrt((1 + new[note] ** 2) / (1 + r[note] ** 2))
        return jnp.log(jacobian * back[note] / chances[note])
