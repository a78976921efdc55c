"""One compiled block of sweeps of one chain.

A sweep is a few steps of the paper's kernel for θ, which carry the subjects along, and then a few
for every subject at once, each under its own moments and mask, and accepted on its own. Last,
θ walks with their effects held, which needs no solve (interweaving; Yu and Meng, 2011).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc import mmc
from jmmc._compile.keys import quick_key
from jmmc._compile.tiles import Tiles, map_tiles
from jmmc._sampling.block import RECORDS
from jmmc._sampling.subjects import own_move
from jmmc._sampling.subjects.geometry import Frame, Geometry, Site
from jmmc._sampling.subjects.shared_move import AlongAxis, CrankNicolson
from jmmc._sampling.subjects.target import Subjects
from jmmc._sampling.target import Terms

_MISFIT = 0.1  # a stiffness that stands for the error of θ's own moments
_LENGTHS = 2.0  # the range of the logarithm of a step's random length
_LEAPS = 0.15  # the share of θ's steps that ignore the stiffness


class Chain(NamedTuple):
    theta: Any
    z: Any  # (subjects, effects), standardised
    number: Any


class Shared(NamedTuple):
    geometry: Geometry
    tiles: Tiles
    arguments: Any
    seed: Any
    first_step: Any
    records: Any
    thin: Any
    reach: Any  # of θ's moves, against the stiffness
    zeta: Any


class Counts(NamedTuple):
    """Sums over the steps of each subject."""

    micro_tries: Any
    micro_accepted: Any
    macro_tries: Any
    macro_accepted: Any
    failed: Any


class SharedCounts(NamedTuple):
    """Sums over the steps of θ."""

    tries: Any  # along each axis, and last of the macro move
    accepted: Any
    failed: Any


class Record(NamedTuple):
    theta: Any
    effects: Any
    terms: Terms


def turns(shared_size: int) -> int:
    """Steps of θ in a sweep. With more entries it needs more to keep up with the subjects."""
    return int(np.clip(shared_size // 3, 1, 6))


def frame_of(model: Subjects, p: Any, delta: Array, site: Site, own: Any) -> Frame:
    return Frame.of(model.gaussian(p, own), site, delta)


def sweeps(model: Subjects, in_likelihood: np.ndarray) -> Callable[[Chain, Shared], Any]:
    """The result holds the `Record`s, the `SharedCounts` and the subjects' `Counts`."""

    def run(chain: Chain, shared: Shared) -> tuple[Record, SharedCounts, Counts]:
        geometry = shared.geometry
        key = jax.random.fold_in(quick_key(shared.seed), chain.number)

        def in_its_cell(theta: Array) -> tuple[Any, Array]:
            p, log_prior = model.shared(theta)
            return p, jnp.where(geometry.cell.holds(theta), log_prior, -jnp.inf)

        def density(p: Any, theta: Array, site: Site, own: Any, z: Array) -> tuple[Array, Any]:
            frame = frame_of(model, p, theta[in_likelihood] - geometry.anchor, site, own)
            effects = frame.effects(z)
            terms = model.terms(p, effects, own, shared.arguments)
            value = terms.base + terms.likelihood + frame.log_volume()
            return _finite(value), (effects, terms)

        def carrying(z: Array, theta: Array) -> tuple[Array, Any]:
            p, log_prior = in_its_cell(theta)
            values, extras = map_tiles(
                lambda each, own: density(p, theta, each[0], own, each[1]),
                *(shared.tiles, (geometry.sites, z)),
            )
            return log_prior + values.sum(), (log_prior, mmc.Point(z, values, None, extras))

        def shared_step(key: Array, j: Array, carry: Any) -> Any:
            """Step 0 stays where it is: that evaluates a new target with no copy to compile."""
            point, counts = carry
            keys = jax.random.split(jax.random.fold_in(key, j))
            mask = _shared_mask(keys[0], shared)
            target = functools.partial(carrying, point.extras[1].x)
            state, info = mmc.Kernel(target, _Unless(j == 0, mask)).step(
                keys[1], mmc.State(point, None, j)
            )
            failed = jnp.isnan(info.proposed.extras[1].extras[1].likelihood).any()
            new = _shared_counts(info, failed)
            point = jax.tree.map(functools.partial(jnp.where, j == 0), info.proposed, state.point)
            return point, jax.tree.map(lambda a, b: a + (j > 0) * b, counts, new)

        def subjects_steps(key: Array, point: mmc.Point, counts: Counts) -> Any:
            (log_prior, points), p = point.extras, model.shared(point.x)[0]
            delta = point.x[in_likelihood] - geometry.anchor

            def one(each: Any, own: Any) -> Any:
                i, site, moments, *start = each
                target = functools.partial(density, p, point.x, site, own)
                directions = frame_of(model, p, delta, site, own).directions()

                def visit(j: Array, carry: Any) -> Any:
                    own_key = jax.random.fold_in(jax.random.fold_in(key, i), j)
                    after, info = own_move.step(own_key, target, moments, directions, carry[0])
                    failed = jnp.isnan(info.proposed.extras.kept[1].likelihood)
                    return after, jax.tree.map(jnp.add, carry[1], _counts(info, failed))

                return lax.fori_loop(0, moments.visits, visit, tuple(start))

            each = jnp.arange(len(points.x)), geometry.sites, geometry.own, points, counts
            points, counts = map_tiles(one, shared.tiles, each)
            total = log_prior + points.log_density.sum()
            point = mmc.Point(point.x, total, None, (log_prior, points))
            return point, counts

        def centred_steps(key: Array, point: mmc.Point) -> mmc.Point:
            effects, terms = point.extras[1].extras

            def held(theta: Array) -> Array:
                p, log_prior = in_its_cell(theta)
                each = map_tiles(functools.partial(model.prior, p), shared.tiles, effects)
                return log_prior + each.sum()

            kernel = mmc.Kernel(held, mmc.Gaussian(geometry.centred.root))
            start = mmc.Point(point.x, point.extras[0] + terms.base.sum())
            theta = lax.fori_loop(
                *(0, geometry.centred.steps),
                lambda j, state: kernel.step(jax.random.fold_in(key, j), state)[0],
                mmc.State(start, None, jnp.int32(0)),
            ).point.x
            (p, log_prior), delta = model.shared(theta), theta[in_likelihood] - geometry.anchor

            def placed(each: Any, own: Any) -> mmc.Point:
                (site, x, likelihood), base = each, model.prior(p, each[1], own)
                frame = frame_of(model, p, delta, site, own)
                value = _finite(base + likelihood + frame.log_volume())
                return mmc.Point(frame.standardised(x), value, None, (x, Terms(base, likelihood)))

            points = map_tiles(placed, shared.tiles, (geometry.sites, effects, terms.likelihood))
            return mmc.Point(theta, log_prior + points.log_density.sum(), None, (log_prior, points))

        def sweep(i: Array, carry: Any) -> Any:
            point, path, common, own = carry
            keys = jax.random.split(jax.random.fold_in(key, shared.first_step + i), 3)
            step = functools.partial(shared_step, keys[0])
            point, common = lax.fori_loop(
                jnp.minimum(i, 1), turns(len(point.x)) + 1, step, (point, common)
            )
            point, own = subjects_steps(keys[1], point, own)
            if len(in_likelihood) < len(point.x):
                point = centred_steps(keys[2], point)
            log_prior, (_, _, _, (effects, terms)) = point.extras
            totals = Terms(log_prior + terms.base.sum(), terms.likelihood.sum())
            path = jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, i // shared.thin, 0),
                *(path, Record(point.x, effects, totals)),
            )
            return point, path, common, own

        zero, zeros, q = jnp.zeros(()), jnp.zeros(len(chain.z)), len(chain.theta)
        points = mmc.Point(chain.z, zeros, None, (chain.z, Terms(zeros, zeros)))
        blank = Record(chain.theta, chain.z, Terms(zero, zero))
        start = (
            mmc.Point(chain.theta, zero, None, (zero, points)),
            jax.tree.map(lambda x: jnp.zeros((RECORDS, *x.shape)), blank),
            SharedCounts(jnp.zeros(q + 1), jnp.zeros(q + 1), zero),
            Counts(*[zeros] * len(Counts._fields)),
        )
        return lax.fori_loop(jnp.int32(0), shared.records * shared.thin, sweep, start)[1:]

    return run


def _finite(log_density: Array) -> Array:
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


def _length(key: Array) -> Array:
    return jnp.exp(_LENGTHS * (jax.random.uniform(key) - 0.5))


def _stretch(key: Array) -> Array:
    """Of θ's reach. The stiffness is that of a funnel's mouth, so its neck needs a few leaps."""
    is_leap = jax.random.uniform(jax.random.fold_in(key, 1)) < _LEAPS
    return jnp.where(is_leap, 1e6, _length(key) ** 2)


def _shared_mask(key: Array, shared: Shared) -> mmc.Proposal:
    common, axes, reach = shared.geometry.common, shared.geometry.axes, shared.reach * _stretch(key)
    share = reach / (reach + common.stiffness + _MISFIT)
    held = common.root / (1 + common.stiffness) @ common.root.T  # θ's covariance, given z
    lengths = axes.length / jnp.sqrt(jnp.diagonal(held)) * _length(key) ** 0.5
    micro = AlongAxis(held * lengths[:, None], axes.weight)
    macro = CrankNicolson(common.mean, common.root, common.inverse_root, share)
    return mmc.MicroMacro(micro, macro, shared.zeta)


def _shared_counts(info: mmc.Info, failed: Array) -> SharedCounts:
    (is_micro, axis, _), q = info.note, len(info.proposed.x)
    is_move = jnp.arange(q + 1) == jnp.where(is_micro, axis, q)
    return SharedCounts(is_move, is_move * info.probability, failed)


def _counts(info: mmc.Info, failed: Array) -> Counts:
    """A walk of one effect is not tuned, so it does not count."""
    (is_micro, (is_one_effect, *_), _), accepted = info.note, info.probability
    micro, macro = is_micro & ~is_one_effect, ~is_micro
    return Counts(micro, micro * accepted, macro, macro * accepted, failed)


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
