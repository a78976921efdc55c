"""Proposals. Each is a pure map from standard noise to a candidate point.

The kernel draws all of a step's noise at once. That costs one call of the generator, however
the proposals are nested, and lets the two branches of a mask share their numbers.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jmmc._errors import InputError


class Point(NamedTuple):
    """A position, and what one evaluation of the target said of it."""

    x: Array
    log_density: Array
    gradient: Any = None
    extras: Any = None


class Noise(NamedTuple):
    """Independent standard normals, one for each dimension, and uniforms on (0, 1)."""

    normal: Array
    uniform: Array


class Proposal:
    """Base class. Give `draw`, and either `log_density` or `log_correction`."""

    @property
    def uniforms(self) -> int:
        """How many uniform numbers `draw` needs."""
        return 0

    @property
    def needs_gradient(self) -> bool:
        """Whether points must carry the gradient of the log density."""
        return False

    def draw(self, noise: Noise, current: Point, moments: Any) -> tuple[Array, Any]:
        """A candidate, and a note that is passed on to `log_correction` and to `Info`."""
        raise NotImplementedError

    def log_density(self, x: Array, current: Point, moments: Any) -> Array:
        """The paper's log τ(x | current, κ)."""
        raise NotImplementedError

    def log_correction(self, current: Point, proposed: Point, moments: Any, note: Any) -> Array:
        """The Hastings term, log τ(current | proposed) − log τ(proposed | current)."""
        back = self.log_density(current.x, proposed, moments)
        return back - self.log_density(proposed.x, current, moments)


def _at(value: Any, x: Array, moments: Any) -> Array:
    return jnp.asarray(value(x, moments) if callable(value) else value, dtype=x.dtype)


def _times(scale: Array, z: Array) -> Array:
    # A product and a sum fuse with their neighbours; a batched matrix product does not.
    return (scale * z).sum(-1) if scale.ndim == 2 else scale * z


def _log_normal(offset: Array, scale: Array) -> Array:
    if scale.ndim == 2:
        z, log_volume = jnp.linalg.solve(scale, offset), jnp.linalg.slogdet(scale)[1]
    else:
        z, log_volume = offset / scale, jnp.log(jnp.broadcast_to(scale, offset.shape)).sum()
    return -0.5 * (z**2).sum() - log_volume - 0.5 * offset.size * jnp.log(2 * jnp.pi)


@dataclass(frozen=True, eq=False)
class Gaussian(Proposal):
    """x + drift + scale · ξ.

    `scale` is a number, a vector or a matrix, and `drift` a number or a vector. Either may be a
    function of (x, moments). `hastings=False` leaves the correction out, as the paper does.
    """

    scale: Any = 1.0
    _: KW_ONLY
    drift: Any = None
    hastings: bool = True

    def _centre(self, x: Array, moments: Any) -> Array:
        return x if self.drift is None else x + _at(self.drift, x, moments)

    def draw(self, noise: Noise, current: Point, moments: Any) -> tuple[Array, Any]:
        step = _times(_at(self.scale, current.x, moments), noise.normal)
        return self._centre(current.x, moments) + step, None

    def log_density(self, x: Array, current: Point, moments: Any) -> Array:
        offset = x - self._centre(current.x, moments)
        return _log_normal(offset, _at(self.scale, current.x, moments))

    def log_correction(self, current: Point, proposed: Point, moments: Any, note: Any) -> Array:
        symmetric = self.drift is None and not callable(self.scale)
        if symmetric or not self.hastings:
            return jnp.zeros_like(current.log_density)
        return super().log_correction(current, proposed, moments, note)


@dataclass(frozen=True, eq=False)
class Gradient(Proposal):
    """A Langevin step whose drift is at most `bound` times the typical length of its noise.

    `scale` is a number, a vector or a matrix. A gradient that is not finite counts as zero.
    """

    scale: Any = 1.0
    _: KW_ONLY
    bound: float = 1.5
    hastings: bool = True

    @property
    def needs_gradient(self) -> bool:
        return True

    def _push(self, point: Point) -> Array:
        """The drift, in units of the noise."""
        push = 0.5 * _times(jnp.asarray(self.scale, point.x.dtype).T, point.gradient)
        length = jnp.sqrt((push**2).mean())
        return jnp.where(jnp.isfinite(length), push / jnp.maximum(1, length / self.bound), 0)

    def draw(self, noise: Noise, current: Point, moments: Any) -> tuple[Array, Any]:
        scale = jnp.asarray(self.scale, current.x.dtype)
        return current.x + _times(scale, self._push(current) + noise.normal), noise.normal

    def log_density(self, x: Array, current: Point, moments: Any) -> Array:
        scale = jnp.asarray(self.scale, x.dtype)
        return _log_normal(x - current.x - _times(scale, self._push(current)), scale)

    def log_correction(self, current: Point, proposed: Point, moments: Any, note: Any) -> Array:
        if not self.hastings:
            return jnp.zeros_like(current.log_density)
        if note is None:
            return super().log_correction(current, proposed, moments, note)
        # The noise of the way back follows from that of the way out, with no linear solve.
        back = note + self._push(current) + self._push(proposed)
        return 0.5 * (note**2 - back**2).sum()


@dataclass(frozen=True, eq=False)
class Macro(Proposal):
    """A draw that ignores the position: centred on the moments' mean, scaled by their sd.

    It is a Student t with `df` degrees of freedom, an even number, or a Gaussian for None.
    """

    df: int | None = 6
    _: KW_ONLY
    hastings: bool = True

    def __post_init__(self) -> None:
        if self.df is not None and (self.df < 2 or self.df % 2):
            raise InputError(f"Macro's df is {self.df!r}; use an even number from 2, or None.")

    @property
    def uniforms(self) -> int:
        return int(self.df or 0) // 2

    def draw(self, noise: Noise, current: Point, moments: Any) -> tuple[Array, Any]:
        if moments is None:
            raise InputError("Macro draws from the moments: pass moments=Moments(mean, variance).")
        # Minus the log of a uniform is half a chi-square with two degrees of freedom.
        stretch = jax.lax.rsqrt(-jnp.log(noise.uniform).mean()) if self.df else 1.0
        return moments.mean + stretch * jnp.sqrt(moments.variance) * noise.normal, None

    def log_density(self, x: Array, current: Point, moments: Any) -> Array:
        sd = jnp.broadcast_to(jnp.sqrt(moments.variance), x.shape)
        if self.df is None:
            return _log_normal(x - moments.mean, sd)
        power = (self.df + x.size) / 2
        constant = gammaln(power) - gammaln(self.df / 2) - x.size / 2 * jnp.log(self.df * jnp.pi)
        distance = (((x - moments.mean) / sd) ** 2).sum()
        return constant - jnp.log(sd).sum() - power * jnp.log1p(distance / self.df)

    def log_correction(self, current: Point, proposed: Point, moments: Any, note: Any) -> Array:
        if not self.hastings:
            return jnp.zeros_like(current.log_density)
        return super().log_correction(current, proposed, moments, note)


@dataclass(frozen=True, eq=False)
class MicroMacro(Proposal):
    """The mask: `micro` with probability `zeta`, else `macro`, and one evaluation either way.

    `zeta` is a number or a function of the moments. It cannot see the position, so each branch
    needs only its own Hastings term. The note is (whether micro, micro's note, macro's note).
    """

    micro: Proposal
    macro: Proposal
    zeta: Any = 0.5

    @property
    def uniforms(self) -> int:
        return 1 + max(self.micro.uniforms, self.macro.uniforms)

    @property
    def needs_gradient(self) -> bool:
        return self.micro.needs_gradient or self.macro.needs_gradient

    def draw(self, noise: Noise, current: Point, moments: Any) -> tuple[Array, Any]:
        is_micro = noise.uniform[0] < (self.zeta(moments) if callable(self.zeta) else self.zeta)
        (near, near_note), (far, far_note) = (
            part.draw(Noise(noise.normal, noise.uniform[1 : 1 + part.uniforms]), current, moments)
            for part in (self.micro, self.macro)
        )
        chosen = jax.tree.map(lambda a, b: jnp.where(is_micro, a, b), near, far)
        return chosen, (is_micro, near_note, far_note)

    def log_correction(self, current: Point, proposed: Point, moments: Any, note: Any) -> Array:
        is_micro, near_note, far_note = note
        return jnp.where(
            is_micro,
            self.micro.log_correction(current, proposed, moments, near_note),
            self.macro.log_correction(current, proposed, moments, far_note),
        )
