"""The past of a delay equation: a ring of the latest steps' interpolants.

Times count from the origin. A step's rank is that of the first derivative which jumps at its start.
Each delay later the next derivative jumps, and a step ends there (Bellen and Zennaro, 2003).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._ode import dense
from jmmc._ode.dense import Polynomial
from jmmc._ode.events import Delays
from jmmc._ode.system import Parts

STEPS = 4096  # that the longest delay may span
NUMBERS = STEPS * len(dense.NODES)  # that are kept of each state
SMOOTH = 4.0  # a rank whose further kinks are too weak for a method of order 5 to feel
# Where a step looks at the past. None is at an end, where the past may jump.
_GAUSS = tuple((np.polynomial.legendre.leggauss(5)[0] + 1) / 2)
_START, _LENGTH, _RANK = range(3)


class Ring(NamedTuple):
    """The slot after the last step that was taken holds the latest try at the next."""

    places: Array  # (steps, 3): the start, the length and the rank
    coefficients: Parts  # (steps, 5, ...)

    def place(self, step: Array, column: int) -> Array:
        return _row(self.places, step)[column]

    def with_step(self, step: Array, place: Sequence[Array], polynomial: Polynomial) -> "Ring":
        def put(whole: Array, *row: Array) -> Array:
            index = step & (STEPS - 1)
            return lax.dynamic_update_index_in_dim(
                whole, jnp.stack(row), index, 0, allow_negative_indices=False
            )

        # The polynomial rests on all that was read. Else XLA copies the ring to write sooner.
        place, polynomial = lax.optimization_barrier((place, polynomial))
        return Ring(put(self.places, *place), tuple(map(put, self.coefficients, *polynomial)))


class Marks(NamedTuple):
    """Steps are numbered from the start of the solve."""

    taken: Array
    rank: Array  # of the next step
    needed: Parts  # for each delay, the first step that it will still look at
    passed: Parts  # for each delay, the first step whose kink it has not sent forward


def empty(y: Parts, delays: int) -> tuple[Ring, Marks]:
    dtype, zero = y[0].dtype, jnp.zeros((), jnp.int32)
    coefficients = tuple(lax.empty((STEPS, len(dense.NODES), *x.shape), dtype) for x in y)
    marks = Marks(zero, jnp.zeros((), dtype), (zero,) * delays, (zero,) * delays)
    return Ring(lax.empty((STEPS, 3), dtype), coefficients), marks


def is_full(marks: Marks) -> Array:
    return marks.taken - functools.reduce(jnp.minimum, marks.needed) >= STEPS - 1


def to_the_next_kink(
    ring: Ring, marks: Marks, delays: Delays, now: Array, hair: Array
) -> tuple[Marks, Array]:
    """The marks once the kinks up to `now` have arrived, and the time of the next."""
    rank, needed, passed, dues = marks.rank, [], [], []
    for length, first, kink in zip(delays.lengths, marks.needed, marks.passed, strict=True):
        kink, rank = _arrived(ring, marks.taken, kink, rank, lax.stop_gradient(now - length) + hair)
        dues.append(jnp.where(kink < marks.taken, ring.place(kink, _START) + length, jnp.inf))
        needed.append(_step_at(ring, first, marks.taken - 1, now - length))
        passed.append(kink)
    own = [jnp.where((rank < SMOOTH) & (x > hair), now + x, jnp.inf) for x in delays.lengths]
    marks = Marks(marks.taken, rank, tuple(needed), tuple(passed))
    return marks, functools.reduce(lambda a, b: jnp.where(b < a, b, a), dues + own)


def _arrived(ring: Ring, taken: Array, kink: Array, rank: Array, until: Array) -> Any:
    """Pass over the smooth steps, and the kinks that began by `until`."""

    def is_passed(carry: Any) -> Array:
        is_early = ring.place(carry[0], _START) <= until
        return (carry[0] < taken) & (is_early | (ring.place(carry[0], _RANK) >= SMOOTH))

    def passed(carry: Any) -> Any:
        return carry[0] + 1, jnp.minimum(carry[1], ring.place(carry[0], _RANK) + 1)

    return lax.while_loop(is_passed, passed, (kink, rank))


def during(
    ring: Ring, marks: Marks, delays: Delays, now: Array, dt: Array, y: Parts, has_tried: Array
) -> list[Polynomial]:
    """For each delay, the past state through a step, by the share of that step.

    A step that is longer than a delay looks at the last try at itself, or else extrapolates.
    """
    last = marks.taken - jnp.where(has_tried, 0, 1)

    def of_a_delay(length: Array, first: Array) -> Polynomial:
        def look(step: Array, share: Any) -> tuple[Array, Parts]:
            time = now + share * dt - length
            step = _step_at(ring, step, last, time)
            return step, _state(ring, delays, step, last, time, y)

        values = lax.scan(look, first, np.array(_GAUSS, dt.dtype))[1]
        return dense.through(list(zip(*values, strict=True)), _GAUSS)

    return list(map(of_a_delay, delays.lengths, marks.needed))


def before(
    ring: Ring, marks: Marks, delays: Delays, now: Array, y: Parts, hair: Array
) -> tuple[Parts, ...]:
    """For each delay, the past state at one time, after any jump there."""

    def of_a_delay(length: Array, first: Array) -> Parts:
        time = now - length
        time += lax.stop_gradient(jnp.where(abs(time) <= hair, -time, 0))
        step = _step_at(ring, first, marks.taken - 1, time + hair)
        return _state(ring, delays, step, marks.taken - 1, time, y)

    return tuple(map(of_a_delay, delays.lengths, marks.needed))


def _row(whole: Array, step: Array) -> Array:
    index = step & (STEPS - 1)
    return lax.dynamic_index_in_dim(whole, index, 0, False, allow_negative_indices=False)


def _step_at(ring: Ring, first: Array, last: Array, time: Array) -> Array:
    """The latest step from `first` to `last` that had begun by that time."""
    time = lax.stop_gradient(time)
    return lax.while_loop(
        lambda step: (step < last) & (ring.place(step + 1, _START) <= time), lambda i: i + 1, first
    )


def _state(ring: Ring, delays: Delays, step: Array, last: Array, time: Array, y: Parts) -> Parts:
    """`y` stands in while there is no step to look at."""
    share = (time - ring.place(step, _START)) / ring.place(step, _LENGTH)
    stored = dense.at(list(zip(*(_row(x, step) for x in ring.coefficients), strict=True)), share)
    given = delays.history(jnp.where(time < 0, time, 0))
    each = zip(given, stored, y, strict=True)
    return tuple(jnp.where(time < 0, a, jnp.where(last < 0, c, b)) for a, b, c in each)
