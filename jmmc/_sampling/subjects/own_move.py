"""One step of one subject: a plain fit's moves under its own mixture, or a walk of one effect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._sampling.moves.base import Candidate, Opening, pick
from jmmc._sampling.moves.crank_nicolson import PreconditionedCrankNicolson
from jmmc._sampling.moves.independent import Independent, locate
from jmmc._sampling.subjects.geometry import Own
from jmmc._sampling.subjects.shared_move import bactrian

_ONE_EFFECT = 0.4  # of the micro moves
_LENGTH = 0.8  # of its step, in the inverse hyperbolic sine of a residual


class Located(NamedTuple):
    """What those moves read of a point, beside what the sweep keeps."""

    shares: Array
    log_mixture: Array
    distances: Array
    kept: Any
    log_weight: float = 0.0  # so that no step is shortened for a surprise


@dataclass(frozen=True, eq=False)
class OneEffect(mmc.Proposal):
    """A walk of one effect with the others held, as in SAEM (Kuhn and Lavielle, 2004).

    Where the data bound an effect on one side only, the posterior has a long arm along it.
    The mixture misses the arm's end, and a chain that is there would stay for long.
    So an effect that lies far from its conditional mean is chosen more often, and steps further.
    """

    directions: Array  # a unit vector for each effect, among the standardised ones

    @property
    def uniforms(self) -> int:
        return 2

    def _residuals(self, point: mmc.Point, own: Own) -> tuple[Array, Array]:
        """From each effect's conditional mean, in its sds, and the chance that it is chosen."""
        residuals = (self.directions * (point.x - own.mixture.mean[0])).sum(1)
        return residuals, (1 + residuals**2) / (1 + residuals**2).sum()

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Own) -> tuple[Any, Any]:
        residuals, chances = self._residuals(current, moments)
        k = pick(chances, noise.uniform[0])
        r, growth = residuals[k], jnp.exp(_LENGTH * bactrian(noise.uniform[1], noise.normal[0]))
        # This is sinh(arsinh r + step).
        new = (r * (growth + 1 / growth) + jnp.sqrt(1 + r**2) * (growth - 1 / growth)) / 2
        return Candidate.at(current.x + (new - r) * self.directions[k]), k

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Own, note: Any
    ) -> Array:
        (r, chances), (new, back) = (self._residuals(x, moments) for x in (current, proposed))
        jacobian = jnp.sqrt((1 + new[note] ** 2) / (1 + r[note] ** 2))
        return jnp.log(jacobian * back[note] / chances[note])


def step(
    key: Array,
    target: Callable[[Array], tuple[Array, Any]],
    own: Own,
    directions: Array,
    before: mmc.Point,
) -> tuple[mmc.Point, mmc.Info]:
    """The note says whether the move was micro, and within micro's whether of one effect."""

    def located(z: Array) -> tuple[Array, Located]:
        value, kept = target(z)
        return value, Located(*locate(own.mixture, z), kept)

    every_effect = PreconditionedCrankNicolson(own.scale, jnp.array(True), jnp.zeros(()))
    micro = mmc.MicroMacro(OneEffect(directions), every_effect, _ONE_EFFECT)
    mask = mmc.MicroMacro(micro, Independent(len(before.x)), own.zeta)
    start = before._replace(extras=Located(*locate(own.mixture, before.x), before.extras))
    kernel = mmc.Kernel(located, Opening(mask, jnp.array(False)))
    state, info = kernel.step(key, mmc.State(start, own, jnp.int32(0)))
    return state.point._replace(extras=state.point.extras.kept), info
