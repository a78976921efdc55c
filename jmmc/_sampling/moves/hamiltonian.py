"""The gradient move: Hamiltonian Monte Carlo (HMC), for a ridge that no fitted shape describes.

A leap is one step of the leapfrog integrator.

A walk crosses a ridge's length in the square of the steps that leaps need. How thin the ridge is
shows in the size of the gradient, so each chain sizes its leaps by that, and takes as many as
carry it a fixed way. The move is exact for any function in the gradient's place.

Chains that run side by side all wait for the one with the most leaps.
So they share the jitter of that way (Hoffman and others, 2021), and none takes far more than usual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmmc import mmc
from jmmc._sampling.moves.base import Candidate
from jmmc._sampling.proposal import Geometry
from jmmc._sampling.proposal.mixture import BROADNESS

_MOST = 48  # leaps
_WAY = 2.5  # in sds; a Gaussian's half period is π
_MOST_OVER_USUAL = 1.3  # leaps of one chain, over the mean of all
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill the unit interval evenly
_SCATTER = 0.3  # of the log of a leap's length, whose law is logistic
_DIVERGED = 20.0  # times the momentum's usual square, and some more


class Note(NamedTuple):
    log_correction: Any
    gradients: Any


class _Flight(NamedTuple):
    y: Array
    momentum: Array
    length: Array  # of a leap, as its logarithm
    note: Note
    is_over: Array


def _log_density(length: Array, usual: Array) -> Array:
    z = jnp.abs(length - usual) / _SCATTER
    return -z - 2 * jnp.log1p(jnp.exp(-z))


@dataclass(frozen=True, eq=False)
class Hamiltonian(mmc.Proposal):
    """`slope` gives the log density and its gradient. Nothing is done unless `is_turn`.

    `turn` counts the times that the move has been made, and sets the jitter.
    `usual_leaps` is what a chain has lately taken, on average.
    """

    slope: Callable[[Array], tuple[Array, Array]]
    scale: Array
    is_turn: Array
    turn: Array
    usual_leaps: Array

    @property
    def uniforms(self) -> int:
        return 1

    def _usual_length(self, force: Array) -> Array:
        """A Gaussian that the shape fits has a squared force of d, and thin directions add more."""
        d = len(force)
        excess = jnp.maximum((force**2).sum() - d, 0)
        return jnp.log(self.scale) - jnp.log(3 * d**0.5 + excess) / 2

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Any, Any]:
        root, (u,) = moments.mixture.root[0] / BROADNESS**0.5, noise.uniform
        jitter = 0.5 + (self.turn * _GOLDEN) % 1
        most = jnp.minimum(jnp.ceil(jitter * _MOST_OVER_USUAL * self.usual_leaps), _MOST)

        def leap(old: _Flight) -> _Flight:
            height, gradient = self.slope(old.y)
            force = jnp.where(jnp.isfinite(gradient), gradient, 0) @ root
            usual, done = self._usual_length(force), old.note.gradients
            length = jnp.where(done == 0, usual + _SCATTER * jnp.log(u / (1 - u)), old.length)
            step = jnp.exp(length)
            is_last = done >= jnp.clip(jnp.round(jitter * _WAY / step), 1, most)
            momentum = old.momentum + jnp.where(is_last | (done == 0), 0.5, 1) * step * force
            # The way back passes the same points, so it would be given up too.
            is_wild = ~((momentum**2).sum() < _DIVERGED * (len(force) + 10))
            is_lost = ~jnp.isfinite(height) | (is_wild & ~is_last)
            ends = _log_density(length, usual) * (1.0 * is_last - (done == 0))
            correction = jnp.where(is_lost, -jnp.inf, old.note.log_correction + ends)
            y = old.y + jnp.where(is_last | is_lost, 0, step) * (root @ momentum)
            return _Flight(y, momentum, length, Note(correction, done + 1), is_last | is_lost)

        zero = jnp.zeros((), current.x.dtype)
        start = _Flight(current.x, noise.normal, zero, Note(zero, zero), ~self.is_turn)
        end = lax.while_loop(lambda flight: ~flight.is_over, leap, start)
        energy = ((noise.normal**2).sum() - (end.momentum**2).sum()) / 2
        return Candidate.at(end.y), Note(end.note.log_correction + energy, end.note.gradients)

    def log_correction(self, current: Any, proposed: Any, moments: Any, note: Note) -> Array:
        return note.log_correction
