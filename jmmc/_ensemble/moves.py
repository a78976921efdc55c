"""The proposals that a fit plugs into `jmmc.mmc`'s kernel, all built on the mixture."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._ensemble import tails
from jmmc._ensemble.mixture import Mixture, most_df
from jmmc._ensemble.target import Terms


class Extras(NamedTuple):
    """What a chain carries beside its position, so that nothing is evaluated twice."""

    x: Array  # the position before it was straightened
    terms: Terms
    values: Array  # the parameters on their own scales
    shares: Array  # each component's share of the mixture's density here
    log_mixture: Array


def locate(mixture: Mixture, x: Array) -> tuple[Array, Array]:
    """The components' shares of the mixture at `x`, and the macro move's log density."""
    (k, d), centre = mixture.mean.shape, mixture.mean[0]
    offsets = (mixture.inverse * (mixture.mean - centre)[:, None]).sum(-1)
    z = (mixture.inverse.reshape(k * d, d) @ (x - centre)).reshape(k, d) - offsets
    distances = (z**2).sum(-1)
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


def _times(matrices: Array, k: Array, vector: Array) -> Array:
    """`matrices[k] @ vector`. For large ones, a product with all beats a copy for each chain."""
    d = len(vector)
    if d <= 12:
        return (matrices[k] * vector).sum(-1)
    return (matrices.reshape(-1, d) @ vector).reshape(-1, d)[k]


def _whitened(point: mmc.Point, mixture: Mixture, k: Array) -> mmc.Point:
    """The point as the origin of coordinates in which component k is round."""
    gradient = None if point.gradient is None else _times(mixture.root.mT, k, point.gradient)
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

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        k, u = _pick(current.extras.shares, noise.uniform[0]), noise.uniform[1]
        length = self.scale * jnp.exp(jnp.where(u < 0.2, 20 * u - 4, 0.8 * u - 0.4))
        step, note = self.kind(length).draw(noise, _whitened(current, moments, k), None)
        return current.x + _times(moments.root, k, step), (k, length, note)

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

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        k, u = _pick(jnp.exp(moments.log_weight), noise.uniform[0]), noise.uniform[2:]
        half = moments.df[k] / 2
        # Minus the log of a product of df/2 uniforms is half a chi-square with df degrees.
        stretch = jax.lax.rsqrt(-jnp.log(jnp.where(jnp.arange(len(u)) < half, u, 1).prod()) / half)
        z = stretch * noise.normal
        if guard := tails.share(self.dimension):
            is_guard = noise.uniform[1] < guard
            z = jnp.where(is_guard, tails.Tails.of(moments).noise(noise.normal, u[0], u[1]), z)
            k = jnp.where(is_guard, 0, k)
        return moments.mean[k] + _times(moments.root, k, z), None

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        return current.extras.log_mixture - proposed.extras.log_mixture


@dataclass(frozen=True, eq=False)
class Opening(mmc.Proposal):
    """Proposes the current point while `is_first`.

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
        x, note = self.inner.draw(noise, current, moments)
        return jnp.where(self.is_first, current.x, x), note

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        correction = self.inner.log_correction(current, proposed, moments, note)
        return jnp.where(self.is_first, 0, correction)
