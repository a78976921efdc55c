"""What all moves share: the point that a chain carries, and the candidate that a move returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc import mmc
from jmmc._sampling.proposal import Geometry
from jmmc._sampling.proposal.mixture import Mixture
from jmmc._sampling.target import Terms


class Extras(NamedTuple):
    """What a chain carries beside its position, so that nothing is evaluated twice."""

    x: Array  # the position in the chains' own coordinates
    log_jacobian: Array  # from those to the fitted ones
    terms: Terms
    values: Array  # the parameters on their own scales
    shares: Array  # each component's share of the mixture's density here
    log_mixture: Array
    log_weight: Array  # the log density less that
    distances: Array  # squared, from each component


class Candidate(NamedTuple):
    """The point `origin` + root[`component`] @ `z`. The masks choose before that is worked out."""

    origin: Array
    component: Array
    z: Array

    @classmethod
    def at(cls, y: Array) -> "Candidate":
        return cls(y, jnp.zeros((), int), jnp.zeros_like(y))


@dataclass(frozen=True, eq=False)
class SpecialMove(mmc.Proposal):
    """A micro move that only some posteriors need. Its fields are arrays of fixed shapes.

    `draw` returns a `Candidate`. Points are in the fitted coordinates, and `moments` is a
    `Geometry`. Register a subclass with `jax.tree_util.register_dataclass`.
    """

    share: Any  # of the micro moves; 0 while it is not in use

    @classmethod
    def idle(cls, d: int) -> Self:
        raise NotImplementedError

    @classmethod
    def fit(cls, rng: np.random.Generator, points: np.ndarray, effective: float) -> Self:
        """From positions, after any `Centring`, that are worth `effective` independent ones."""
        raise NotImplementedError


def pick(shares: Array, uniform: Array) -> Array:
    below = jnp.tril(jnp.ones((len(shares),) * 2, shares.dtype)) @ shares
    return (below[:-1] < uniform * below[-1]).sum()


def over_components(
    mixture: Mixture, update: Callable[[Array, Array], Array], start: Array
) -> Array:
    """Those in use come first, and are often few."""
    return lax.fori_loop(0, jnp.isfinite(mixture.log_weight).sum(), update, start)


def times_root(mixture: Mixture, k: Array, vector: Array) -> Array:
    """Component k's root times `vector`. A product with each beats a copy for every chain."""
    roots = jnp.asarray(mixture.root)
    return over_components(mixture, lambda j, x: jnp.where(j == k, roots[j] @ vector, x), vector)


@dataclass(frozen=True, eq=False)
class Opening(mmc.Proposal):
    """Proposes `inner`'s candidate, but the current point while `is_first`.

    That evaluates a new target with the loop's own copy of it, where a separate evaluation
    would double the time to compile.
    """

    inner: mmc.Proposal
    is_first: Array

    @property
    def uniforms(self) -> int:
        return self.inner.uniforms

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Array, Any]:
        (origin, k, z), note = self.inner.draw(noise, current, moments)
        x = origin + times_root(moments.mixture, k, z)
        return jnp.where(self.is_first, current.x, x), note

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Geometry, note: Any
    ) -> Array:
        correction = self.inner.log_correction(current, proposed, moments, note)
        return jnp.where(self.is_first, 0, correction)
