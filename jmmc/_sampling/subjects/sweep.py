"""One compiled block of sweeps of one chain.

A sweep is a few steps of the paper's kernel for θ, which carry the subjects along, and then a few
for every subject at once, each under its own moments and mask, and accepted on its own. Last,
θ walks with their effects held, which needs no solve (interweaving; Yu and Meng, 2011).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc import mmc
from jmmc._compile.keys import quick_key
from jmmc._compile.tiles import Tiles, map_tiles
from jmmc._sampling.block import RECORDS
from jmmc._sampling.subjects import own_move, shared_step
from jmmc._sampling.subjects.geometry import Frame, Geometry, Site
from jmmc._sampling.subjects.target import Subjects
from jmmc._sampling.target import Terms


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


class Record(NamedTuple):
    theta: Any
    effects: Any
    terms: Terms


def turns(shared_size: int) -> int:
    """Steps of θ in a sweep. With more entries it needs more to keep up with the subjects."""
    return int(np.clip(shared_size // 3, 1, 6))


def frame_of(model: Subjects, p: Any, delta: Array, site: Site, own: Any) -> Frame:
    return Frame.of(model.gaussian(p, own), site, delta)


def sweeps(
    model: Subjects, in_likelihood: np.ndarray, in_equations: np.ndarray
) -> Callable[[Chain, Shared], Any]:
    """The result holds the `Record`s, the counts of θ's steps and those of the subjects'."""

    def run(chain: Chain, shared: Shared) -> tuple[Record, shared_step.Counts, Counts]:
        geometry = shared.geometry
        key = jax.random.fold_in(quick_key(shared.seed), chain.number)

        def in_its_cell(theta: Array) -> tuple[Any, Array]:
            p, log_prior = model.shared(theta)
            return p, jnp.where(geometry.cell.holds(theta), log_prior, -jnp.inf)

        def density(frame: Frame, p: Any, own: Any, z: Array) -> tuple[Array, Any]:
            effects = frame.effects(z)
            terms = model.terms(p, effects, own, shared.arguments)
            value = terms.base + terms.likelihood + frame.log_volume()
            return _finite(value), (effects, terms)

        def with_subjects(before: mmc.Point, is_held: Array, theta: Array) -> tuple[Array, Any]:
            """They keep their standardised effects, or if `is_held` the effects themselves."""
            (p, log_prior), delta = in_its_cell(theta), theta[in_likelihood] - geometry.anchor

            def one(each: Any, own: Any) -> mmc.Point:
                site, z, effects = each
                frame = frame_of(model, p, delta, site, own)
                z = jnp.where(is_held, frame.standardised(effects), z)
                value, extras = density(frame, p, own, z)
                return mmc.Point(z, value, None, extras)

            points = map_tiles(one, shared.tiles, (geometry.sites, before.x, before.extras[0]))
            return log_prior + points.log_density.sum(), (log_prior, points)

        def shared_turn(key: Array, j: Array, carry: Any) -> Any:
            point, counts = carry
            target = functools.partial(with_subjects, point.extras[1])
            moves = shared_step.Moves(geometry, in_equations, shared.reach, shared.zeta)
            point, new = shared_step.step(jax.random.fold_in(key, j), target, moves, point, j == 0)
            return point, jax.tree.map(jnp.add, counts, new)

        def subjects_steps(key: Array, point: mmc.Point, counts: Counts) -> Any:
            (log_prior, points), p = point.extras, model.shared(point.x)[0]
            delta = point.x[in_likelihood] - geometry.anchor

            def one(each: Any, own: Any) -> Any:
                i, site, moments, *start = each
                frame = frame_of(model, p, delta, site, own)
                target, directions = functools.partial(density, frame, p, own), frame.directions()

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
            step = functools.partial(shared_turn, keys[0])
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
            shared_step.Counts(jnp.zeros(q + 1), jnp.zeros(q + 1), zero),
            Counts(*[zeros] * len(Counts._fields)),
        )
        return lax.fori_loop(jnp.int32(0), shared.records * shared.thin, sweep, start)[1:]

    return run


def _finite(log_density: Array) -> Array:
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


def _counts(info: mmc.Info, failed: Array) -> Counts:
    """A walk of one effect is not tuned, so it does not count."""
    (is_micro, (is_one_effect, *_), _), accepted = info.note, info.probability
    micro, macro = is_micro & ~is_one_effect, ~is_micro
    return Counts(micro, micro * accepted, macro, macro * accepted, failed)
