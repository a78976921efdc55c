"""A kernel's two limits, as rates of jumping between the cells of a grid.

What leaves one cell enters another, so both conserve mass by construction.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc import mmc
from jmmc._errors import InputError, fits_in_memory
from jmmc.kinetic._grid import Grid
from jmmc.mmc._proposals import _at


class Operator(NamedTuple):
    """`rates[i, j]` from cell j to cell i; or, for neighbours only, from `source` to `sink`."""

    rates: Array
    leaving: Array
    source: Any = None
    sink: Any = None

    def __call__(self, f: Array) -> Array:
        if self.source is None:
            return self.rates @ f - self.leaving * f
        return (-self.leaving * f).at[self.sink].add(self.rates * f[self.source])


def _acceptance(
    kernel: mmc.Kernel, moments: Any, current: Any, proposed: Any, correction: Any
) -> Array:
    frozen = dataclasses.replace(kernel, update=None)  # in the limit, one step leaves κ as it is
    return frozen._probability(frozen._move(current, proposed, correction, moments, jnp.int32(1)))


def _branches(proposal: mmc.Proposal, moments: Any) -> list[tuple[Any, mmc.Proposal]]:
    if not isinstance(proposal, mmc.MicroMacro):
        return [(1.0, proposal)]
    zeta = proposal.zeta(moments) if callable(proposal.zeta) else proposal.zeta
    parts = (zeta, proposal.micro), (1 - zeta, proposal.macro)
    return [(share * w, leaf) for share, part in parts for w, leaf in _branches(part, moments)]


def check_dense(grid: Grid, copies: int = 1) -> None:
    what = f"The Boltzmann kernel between {grid._size:,} cells"
    fits_in_memory(what, 64.0 * copies * grid._size**2, "Use fewer cells.")


def collisions(kernel: mmc.Kernel, grid: Grid, moments: Any) -> tuple[Operator, Array]:
    """K = α τ. Also returns the most probability that any cell's proposal sums to."""
    points = jax.vmap(kernel.init)(grid._points).point

    def pair(proposed: mmc.Point, current: mmc.Point) -> tuple[Array, Array]:
        rate, total = jnp.zeros(()), jnp.zeros(())
        for share, proposal in _branches(kernel.proposal, moments):
            tau = share * jnp.exp(proposal.log_density(proposed.x, current, moments)) * grid.volume
            correction = proposal.log_correction(current, proposed, moments, None)
            rate += tau * _acceptance(kernel, moments, current, proposed, correction)
            total += tau
        return rate, total

    rates, totals = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(points, points)
    return Operator(rates, rates.sum(0)), totals.sum(0).max()


def check_local(proposal: Any) -> None:
    if not isinstance(proposal, mmc.Gaussian | mmc.Gradient):
        raise InputError(
            f"The Fokker–Planck limit shrinks a local step, and a {type(proposal).__name__} has "
            "none. Use mmc.Gaussian or mmc.Gradient, or the Boltzmann regime."
        )


def diffusivity(variance: Array, rejection: Array) -> Array:
    """σ²(1 − β) / 2. The paper prints 1 + β, but a rejected move does not diffuse."""
    return variance * (1 - rejection) / 2


def _coefficients(kernel: mmc.Kernel, moments: Any, x: Array) -> tuple[Array, Array, Array]:
    """Drift and diffusivity without a Hastings term, and the log density."""
    proposal: Any = kernel.proposal
    point, sigma = kernel.init(x).point, _at(proposal.scale, x, moments)
    if sigma.ndim == 2:
        raise InputError("The Fokker–Planck grid needs a scale that is a number or a vector.")
    variance = jnp.broadcast_to(sigma**2, x.shape)
    if isinstance(proposal, mmc.Gradient):
        push = variance / 2 * point.gradient
    else:
        push = _at(0.0 if proposal.drift is None else proposal.drift, x, moments)

    def alpha(y: Array) -> Array:
        return _acceptance(kernel, moments, point, kernel.init(y).point, jnp.zeros(()))

    # A proposal falls on either side of Metropolis's kink equally often, so average the slopes.
    aside = 1e-7 * jnp.array([1.0, 0.618])[: len(x)]
    slope = (jax.grad(alpha)(x + aside) + jax.grad(alpha)(x - aside)) / 2
    return (
        alpha(x) * push + variance * slope,
        diffusivity(variance, 1 - alpha(x)),
        point.log_density,
    )


def is_corrected(proposal: Any) -> bool:
    symmetric = isinstance(proposal, mmc.Gaussian) and proposal.drift is None
    return bool(proposal.hastings) and not (symmetric and not callable(proposal.scale))


def check_balanced(kernel: mmc.Kernel, x: np.ndarray, moments: Any) -> None:
    point = kernel.init(x).point
    up, down = (
        float(_acceptance(kernel, moments, point, point, jnp.asarray(r))) for r in (0.5, -0.5)
    )
    if not np.isclose(up, np.exp(0.5) * down):
        raise InputError(
            "With a Hastings term the limit is known only for a rule in detailed balance, and "
            "this one is not. Use mmc.metropolis or mmc.barker, or hastings=False."
        )


def diffusion(kernel: mmc.Kernel, grid: Grid, moments: Any) -> tuple[Operator, Array]:
    """∂f/∂s = −div(b f) + Δ(D f), by Scharfetter and Gummel's fluxes, which keep f positive."""
    drift, spread, log_density = jax.vmap(lambda x: _coefficients(kernel, moments, x))(grid._points)
    index = np.arange(grid._size).reshape(grid.shape)
    sources, sinks, rates = list[Any](), list[Any](), list[Any]()
    for axis, width in enumerate(grid._width):
        left, right = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
        face = (spread[left, axis] + spread[right, axis]) / 2
        if is_corrected(kernel.proposal):  # then the equation is div(D π ∇(f / π))
            peclet = log_density[right] - log_density[left]
        else:
            velocity = (drift[left, axis] + drift[right, axis]) / 2
            peclet = (velocity * width - (spread[right, axis] - spread[left, axis])) / face
        is_open = jnp.isfinite(log_density[left] + log_density[right] + peclet)
        rates += [jnp.where(is_open, face / width**2 * _bernoulli(z), 0) for z in (-peclet, peclet)]
        sources, sinks = [*sources, left, right], [*sinks, right, left]
    rate, source, sink = (jnp.concatenate(parts) for parts in (rates, sources, sinks))
    return Operator(rate, jnp.zeros(grid._size).at[source].add(rate), source, sink), jnp.ones(())


def _bernoulli(z: Array) -> Array:
    return jnp.where(jnp.abs(z) < 1e-9, 1 - z / 2, z / jnp.expm1(z))


def transport(f: Array, grid: Grid, means: Grid) -> Array:
    """−∂/∂m of (x − m) f, for f of shape (means, cells), by third-order upwind fluxes."""
    faces = means.axes[0][:-1] + means.volume / 2
    speed, g = grid.axes[0] - faces[:, None], jnp.pad(f, ((1, 1), (0, 0)))
    from_below = (-g[:-3] + 5 * g[1:-2] + 2 * g[2:-1]) / 6
    from_above = (2 * g[1:-2] + 5 * g[2:-1] - g[3:]) / 6
    flux = jnp.pad(speed * jnp.where(speed > 0, from_below, from_above), ((1, 1), (0, 0)))
    return -jnp.diff(flux, axis=0) / means.volume
