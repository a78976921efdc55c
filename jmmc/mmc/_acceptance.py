"""Acceptance rules: functions from a `Move` to a probability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmmc.mmc._proposals import Point


class Move(NamedTuple):
    """All that an acceptance rule may use."""

    log_ratio: Array  # log π(proposed) − log π(current), plus the Hastings correction
    current: Point
    proposed: Point
    moments_if_rejected: Any
    moments_if_accepted: Any
    n: Array


def metropolis(move: Move) -> Array:
    """min(1, ratio)."""
    return jnp.exp(jnp.minimum(move.log_ratio, 0.0))


def barker(move: Move) -> Array:
    """The paper's Lp / (Lp + Ln)."""
    return jax.nn.sigmoid(move.log_ratio)
