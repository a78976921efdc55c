"""One step of θ. Most carry the subjects along, and a few leave their effects where they are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc import mmc
from jmmc._sampling.subjects.geometry import Common, Geometry
from jmmc._sampling.subjects.one_entry import OneEntry
from jmmc._sampling.subjects.shared_move import AlongAxis, CrankNicolson

_HELD = 0.12  # the share of the steps that walk one entry with the effects held
_ONE_ENTRY = 0.2  # the share of the other micro moves that walk one entry
_MISFIT = 0.1  # a stiffness that stands for the error of θ's own moments
_LENGTHS = 2.0  # the range of the logarithm of a step's random length
_LEAPS = 0.15  # the share of the macro moves that ignore the stiffness


class Counts(NamedTuple):
    """Sums over the steps that are tuned."""

    tries: Any  # along each axis, and last of the macro move
    accepted: Any
    failed: Any


class Moves(NamedTuple):
    geometry: Geometry
    in_equations: np.ndarray  # the entries that also walk with the effects held
    reach: Any  # of the macro move, against the stiffness
    zeta: Any


def step(
    key: Array,
    target: Callable[[Array, Array], tuple[Array, Any]],
    moves: Moves,
    before: mmc.Point,
    stays: Array,
) -> tuple[mmc.Point, Counts]:
    """`target` is told whether the effects are held. Its extras are θ's prior and each subject.

    A step that `stays` evaluates a new target where the chain is, with no copy to compile.
    """
    keys, (q,), seen = jax.random.split(key, 3), before.x.shape, moves.in_equations
    is_held = ~stays & (jax.random.uniform(keys[0]) < _HELD) & (len(seen) > 0)
    carrying = _carrying(keys[1], moves)
    held = _Held(*_entries(moves.geometry.common, seen)) if len(seen) else carrying
    move = _Unless(stays, mmc.MicroMacro(held, carrying, 1.0 * is_held))
    kernel = mmc.Kernel(lambda theta: target(is_held, theta), move)
    state, info = kernel.step(keys[2], mmc.State(before, None, jnp.int32(0)))
    is_micro, (is_one_entry, _, axis), _ = info.note[2]
    is_tuned = ~stays & ~is_held & ~(is_micro & is_one_entry)
    tries = is_tuned & (jnp.arange(q + 1) == jnp.where(is_micro, axis, q))
    failed = ~stays & jnp.isnan(info.proposed.extras[1].extras[1].likelihood).any()
    after = jax.tree.map(lambda a, b: jnp.where(stays, a, b), info.proposed, state.point)
    return after, Counts(tries, tries * info.probability, failed)


def _carrying(key: Array, moves: Moves) -> mmc.Proposal:
    common, axes, reach = moves.geometry.common, moves.geometry.axes, moves.reach * _stretch(key)
    share = reach / (reach + common.stiffness + _MISFIT)
    covariance = common.root / (1 + common.stiffness) @ common.root.T  # given the standardised
    lengths = axes.length / jnp.sqrt(jnp.diagonal(covariance)) * _length(key) ** 0.5
    along = AlongAxis(covariance * lengths[:, None], axes.weight)
    one = OneEntry(*_entries(common, np.arange(len(lengths)))) if len(lengths) else along
    macro = CrankNicolson(common.mean, common.root, common.inverse_root, share)
    return mmc.MicroMacro(mmc.MicroMacro(one, along, _ONE_ENTRY), macro, moves.zeta)


def _entries(common: Common, entries: np.ndarray) -> tuple[Array, Array, Array]:
    """The fields of a `OneEntry` that walks those."""
    precision = (common.inverse_root.T @ common.inverse_root)[entries]
    sds = 1 / jnp.sqrt(precision[np.arange(len(entries)), entries])[:, None]
    return common.mean, precision * sds, sds * np.eye(len(common.mean))[entries]


def _length(key: Array) -> Array:
    return jnp.exp(_LENGTHS * (jax.random.uniform(key) - 0.5))


def _stretch(key: Array) -> Array:
    """Of the reach. The stiffness is that of a funnel's mouth, so its neck needs a few leaps."""
    is_leap = jax.random.uniform(jax.random.fold_in(key, 1)) < _LEAPS
    return jnp.where(is_leap, 1e6, _length(key) ** 2)


class _Held(OneEntry):
    """With the effects held, the density is theirs, and not that of the standardised ones."""

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        def log_volume(point: mmc.Point) -> Array:
            log_prior, (_, _, _, (_, terms)) = point.extras
            return point.log_density - log_prior - terms.base.sum() - terms.likelihood.sum()

        correction = super().log_correction(current, proposed, moments, note)
        return correction + log_volume(current) - log_volume(proposed)


@dataclass(frozen=True, eq=False)
class _Unless(mmc.Proposal):
    """Proposes `inner`'s candidate, but the current point while `stays`."""

    stays: Array
    inner: mmc.Proposal

    @property
    def uniforms(self) -> int:
        return self.inner.uniforms

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Array, Any]:
        x, note = self.inner.draw(noise, current, moments)
        return jnp.where(self.stays, current.x, x), note

    def log_correction(
        self, current: mmc.Point, proposed: mmc.Point, moments: Any, note: Any
    ) -> Array:
        return self.inner.log_correction(current, proposed, moments, note)
