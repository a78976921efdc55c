"""`jmmc.mmc`'s kernel with the published parts plugged in."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmmc import mmc
from jmmc._compile.xla.hints import together
from jmmc.paper._lorenz import START, X_STAR, Flow, one_step_jacobian

LOW, HIGH = 0.75 * X_STAR, 1.25 * X_STAR
FIRST_POINTS = 100  # the paper's N₀


@dataclass(frozen=True, eq=False)
class Projected(mmc.Proposal):
    """Clipped to the box and, as published, without a Hastings term."""

    inner: mmc.Proposal

    @property
    def uniforms(self) -> int:
        return self.inner.uniforms

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        x, note = self.inner.draw(noise, current, moments)
        return jnp.clip(x, LOW, HIGH), note

    def log_correction(self, current: Any, proposed: Any, moments: Any, note: Any) -> Array:
        return jnp.zeros(())


@dataclass(frozen=True, eq=False)
class AlongGradient(mmc.Proposal):
    """x ± ∇L, with the sign by a coin. If `is_bounded`, no longer than a standard normal number.

    That is the size of the paper's Gaussian step. Under chaos the bound nearly always applies, so
    a fixed one would put the chain on a lattice.
    """

    is_bounded: bool

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        step = jnp.nan_to_num(current.extras.gradient, posinf=1e150, neginf=-1e150)
        if self.is_bounded:
            step = step / jnp.maximum(1, jnp.linalg.norm(step) / jnp.abs(noise.normal[0]))
        return current.x + jnp.sign(noise.normal[0]) * step, None


class Terminal(NamedTuple):
    v: Array
    jacobian: Any
    gradient: Any = None  # of L, for the step's datum


def fixed_time(flow: Flow, horizon: float, z: Array, gradient: str | None) -> mmc.Kernel:
    """L = 1 / ‖v(T; x) − zₙ‖². A chain keeps v(T; x), so a new datum needs no new solve."""

    def score(end: Terminal, n: Array) -> tuple[Array, Terminal]:
        gap = end.v - z[jnp.maximum(n - 1, 0)]
        squared = (gap**2).sum()
        if gradient:
            end = end._replace(gradient=-2 * (gap[:, None] * end.jacobian).sum(0) / squared**2)
        return -jnp.log(squared), end

    def target(x: Array, n: Array) -> tuple[Array, Terminal]:
        if gradient in ("bounded", "raw"):
            return score(Terminal(*flow.state_and_jacobian(x, horizon)), n)
        v = flow.state(x, horizon)
        return score(Terminal(v, one_step_jacobian(x, v, horizon) if gradient else None), n)

    def refresh(point: mmc.Point, n: Array) -> mmc.Point:
        log_density, extras = score(point.extras, n)
        return point._replace(log_density=log_density, extras=extras)

    proposal = AlongGradient(gradient == "bounded") if gradient else mmc.Gaussian(1.0)
    return mmc.Kernel(target, Projected(proposal), mmc.barker, changing=True, refresh=refresh)


class Split(NamedTuple):
    """A chain's running moments, with its ζ."""

    mean: Array
    variance: Array
    weight: Array
    zeta: Array


def running_time(flow: Flow, horizon: float, z: Array, spread: Array | None) -> mmc.Kernel:
    """L = 1 / mean‖v(tᵢ; x) − zᵢ‖² over i ≤ n. `spread` is σ²_ν at each n, for the mask."""
    interval = horizon / len(z)

    def include(x: Any, i: Array, sums: Any) -> Any:
        v = together(flow.carry(x, sums[:3], interval))
        return *v, sums[3] + sum((v[k] - z[i, k]) ** 2 for k in range(3))

    def score(sums: Any, n: Array) -> Array:
        return -jnp.log(jnp.where(n > 0, sums[3] / jnp.maximum(n, 1), 1))

    def target(x: Array, n: Array) -> tuple[Array, Any]:
        start, abc = tuple(jnp.array([*START, 0.0])), tuple(x)  # split once, outside the loop
        sums = jax.lax.fori_loop(jnp.int32(0), n, lambda i, sums: include(abc, i, sums), start)
        return score(sums, n), sums

    def refresh(point: mmc.Point, n: Array) -> mmc.Point:
        sums = include(point.x, n - 1, point.extras)
        return point._replace(log_density=score(sums, n), extras=sums)

    def update(old: Split, x: Array) -> Split:
        assert spread is not None
        new = mmc.Moments(*old[:3]).add(x)
        n = (new.weight - FIRST_POINTS).astype(int)
        r = (spread[n - 1] - old.variance.max()) / new.variance.max()
        return Split(*new, jnp.where(r > 0, jnp.sqrt(jnp.clip(r, 0, 1)), old.zeta))

    proposal: mmc.Proposal = mmc.Gaussian(1.0)
    if spread is not None:
        proposal = mmc.MicroMacro(proposal, mmc.Macro(None), lambda moments: moments.zeta)
    changes = {"update": None if spread is None else update, "refresh": refresh}
    return mmc.Kernel(target, Projected(proposal), mmc.barker, changing=True, **changes)  # type: ignore[arg-type]


def coin_flip() -> mmc.Kernel:
    return mmc.Kernel(lambda x: 0.0, Projected(mmc.Gaussian(1.0)), mmc.barker)
