"""One step of one subject: a plain fit's moves under its own mixture, or a walk of one effect."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._sampling.moves.base import Candidate, Opening
from jmmc._sampling.moves.crank_nicolson import PreconditionedCrankNicolson
from jmmc._sampling.moves.independent import Independent, locate
from jmmc._sampling.subjects.geometry import Own
from jmmc._sampling.subjects.one_entry import OneEntry

_ONE_EFFECT = 0.4  # of the micro moves


class Located(NamedTuple):
    """What those moves read of a point, beside what the sweep keeps."""

    shares: Array
    log_mixture: Array
    distances: Array
    kept: Any
    log_weight: float = 0.0  # so that no step is shortened for a surprise


class _OneEffect(OneEntry):
    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Any, Any]:
        x, note = super().draw(noise, current, moments)
        return Candidate.at(x), note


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
    one_effect = _OneEffect(own.mixture.mean[0], directions, directions)
    micro = mmc.MicroMacro(one_effect, every_effect, _ONE_EFFECT)
    mask = mmc.MicroMacro(micro, Independent(len(before.x)), own.zeta)
    start = before._replace(extras=Located(*locate(own.mixture, before.x), before.extras))
    kernel = mmc.Kernel(located, Opening(mask, jnp.array(False)))
    state, info = kernel.step(key, mmc.State(start, own, jnp.int32(0)))
    return state.point._replace(extras=state.point.extras.kept), info
