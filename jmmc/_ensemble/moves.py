"""The proposals that a fit plugs into `jmmc.mmc`'s kernel, all built on the mixture."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc import mmc
from jmmc._ensemble import tails
from jmmc._ensemble.mixture import Mixture, most_df
from jmmc._ensemble.target import Terms


class Extras(NamedTuple):
    """What a chain carries beside its position, so that nothing is evaluated twice."""

    x: Array  # the position before it was straightened
    log_slope: Array  # the log Jacobian of that
    terms: Terms
    values: Array  # the parameters on their own scales
    shares: Array  # each component's share of the mixture's density here
    log_mixture: Array


class Candidate(NamedTuple):
    """The point `origin` + root[`component`] @ `z`. The masks choose before that is worked out."""

    origin: Array
    component: Array
    z: Array


def locate(mixture: Mixture, x: Array) -> tuple[Array, Array]:
    """The components' shares of the mixture at `x`, and the macro move's log density."""
    mixture, d = jax.tree.map(jnp.asarray, mixture), len(x)

    def measure(k: Array, distances: Array) -> Array:
        z = mixture.inverse[k] @ (x - mixture.mean[k])
        return lax.dynamic_update_index_in_dim(distances, (z**2).sum(), k, 0)

    distances = _over_components(mixture, measure, jnp.zeros_like(mixture.df))
    logs = mixture.log_height - (mixture.df + d) / 2 * jnp.log(1 + distances / mixture.df)
    top = logs.max()
    heights = jnp.exp(logs - top)
    total = heights.sum()
    if not (guard := tails.share(d)):
        return heights / total, top + jnp.log(total)
    guarded = jnp.exp(tails.Tails.of(mixture).log_densities(x, distances[0]) - top).mean()
    return heights / total, top + jnp.log((1 - guard) * total + guard * guarded)


def _pick(shares: Array, uniform: Array) -> Array:
    below = jnp.tril(jnp.ones((len(shares),) * 2, shares.dtype)) @ shares
    return (below[:-1] < uniform * below[-1]).sum()


def _over_components(
    mixture: Mixture, update: Callable[[Array, Array], Array], start: Array
) -> Array:
    """Those in use come first, and are often few."""
    return lax.fori_loop(0, jnp.isfinite(mixture.log_weight).sum(), update, start)


def _times(mixture: Mixture, k: Array, vector: Array, transposed: bool = False) -> Array:
    """Component k's root times `vector`. A product with each beats a copy for every chain."""
    roots = jnp.asarray(mixture.root).mT if transposed else jnp.asarray(mixture.root)
    return _over_components(mixture, lambda j, x: jnp.where(j == k, roots[j] @ vector, x), vector)


def _whitened(point: mmc.Point, mixture: Mixture, k: Array) -> mmc.Point:
    """The point as the origin of coordinates in which component k is round."""
    gradient = None if point.gradient is None else _times(mixture, k, point.gradient, True)
    return mmc.Point(jnp.zeros_like(point.x), point.log_density, gradient)


@dataclass(frozen=True, eq=False)
class Local(mmc.Proposal):
    """The micro move: `kind`'s step, shaped by a component that covers the current point.

    The step's length is random too, so that a neck narrower than any component is entered.
    """

    kind: Any
    scale: Array

    @property
    def uniforms(self) -> int:
        return 2

    @property
    def needs_gradient(self) -> bool:
        return self.kind is mmc.Gradient

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Any, Any]:
        k, u = _pick(current.extras.shares, noise.uniform[0]), noise.uniform[1]
        length = self.scale * jnp.exp(jnp.where(u < 0.2, 20 * u - 4, 0.8 * u - 0.4))
        step, note = self.kind(length).draw(noise, _whitened(current, moments, k), None)
        return Candidate(current.x, k, step), (k, length, note)

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        k, length, inner = note
        ends = (_whitened(point, moments, k) for point in (current, proposed))
        step = self.kind(length).log_correction(*ends, None, inner)
        return step + jnp.log(proposed.extras.shares[k] / current.extras.shares[k])


@dataclass(frozen=True, eq=False)
class Independent(mmc.Proposal):
    """The macro move: a draw from the mixture, or from the guard of its tails."""

    dimension: int

    @property
    def uniforms(self) -> int:
        return 2 + most_df(self.dimension) // 2

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Any, Any]:
        k, u = _pick(jnp.exp(moments.log_weight), noise.uniform[0]), noise.uniform[2:]
        half = moments.df[k] / 2
        # Minus the log of a product of df/2 uniforms is half a chi-square with df degrees.
        stretch = lax.rsqrt(-jnp.log(jnp.where(jnp.arange(len(u)) < half, u, 1).prod()) / half)
        z = stretch * noise.normal
        if guard := tails.share(self.dimension):
            is_guard = noise.uniform[1] < guard
            z = jnp.where(is_guard, tails.Tails.of(moments).noise(noise.normal, u[0], u[1]), z)
            k = jnp.where(is_guard, 0, k)
        return Candidate(moments.mean[k], k, z), None

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        return current.extras.log_mixture - proposed.extras.log_mixture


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

    @property
    def needs_gradient(self) -> bool:
        return self.inner.needs_gradient

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        (origin, k, z), note = self.inner.draw(noise, current, moments)
        x = origin + _times(moments, k, z)
        return jnp.where(self.is_first, current.x, x), note

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        correction = self.inner.log_correction(current, proposed, moments, note)
        return jnp.where(self.is_first, 0, correction)
