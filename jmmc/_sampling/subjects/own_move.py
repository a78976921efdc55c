"""One step of one subject, by the moves that a plain fit makes, under the subject's own mixture."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._sampling.moves.base import Opening
from jmmc._sampling.moves.crank_nicolson import PreconditionedCrankNicolson
from jmmc._sampling.moves.independent import Independent, locate
from jmmc._sampling.subjects.geometry import Own


class Located(NamedTuple):
    """What those moves read of a point, beside what the sweep keeps."""

    shares: Array
    log_mixture: Array
    distances: Array
    kept: Any
    log_weight: float = 0.0  # so that no step is shortened for a surprise


def step(
    key: Array, target: Callable[[Array], tuple[Array, Any]], own: Own, before: mmc.Point
) -> tuple[mmc.Point, mmc.Info]:
    def located(z: Array) -> tuple[Array, Located]:
        value, kept = target(z)
        return value, Located(*locate(own.mixture, z), kept)

    micro = PreconditionedCrankNicolson(own.scale, jnp.array(True), jnp.zeros(()))
    mask = mmc.MicroMacro(micro, Independent(len(before.x)), own.zeta)
    start = before._replace(extras=Located(*locate(own.mixture, before.x), before.extras))
    kernel = mmc.Kernel(located, Opening(mask, jnp.array(False)))
    state, info = kernel.step(key, mmc.State(start, own, jnp.int32(0)))
    return state.point._replace(extras=state.point.extras.kept), info
