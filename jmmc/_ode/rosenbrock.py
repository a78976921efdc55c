"""The implicit solver."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._ode.dense import INSIDE
from jmmc._ode.linearised import Linearised, finite, linearised
from jmmc._ode.solvers import Field, Stateless, combined, plus
from jmmc._ode.sparse import Pattern, eliminations
from jmmc._ode.system import Parts

# RODAS, from Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.
_TIMES = (0.386, 0.21, 0.63, 1.0, 1.0)
_GAMMAS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651678606, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)  # fmt: skip


class Rodas4(Stateless):
    """A linearly implicit, L-stable method of order 4, with a sparse factorisation.

    diffrax's own implicit solvers call LAPACK for each chain and iterate until the slowest
    converges. This one needs no iteration. On a tuple of scalars, whose Jacobian has `pattern`,
    its step is written out. On a tuple of one vector it runs from tables.
    """

    pattern: Pattern = ()

    def order(self, terms: Any) -> int:
        return 4

    def error_order(self, terms: Any) -> int:
        return 4

    def attempt(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts]:
        new, stages = self._staged(f, t, h, y)
        return new, stages[-1]

    def densely(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts, list[Parts]]:
        """An attempt, with the points inside it that `dense` interpolates. They are of order 3."""
        new, stages = self._staged(f, t, h, y)
        whole, bend, twist = np.array([_A[-1], *_DENSE])
        rows = [np.append(s * (whole + (1 - s) * (bend + s * twist)), s) for s in INSIDE]
        return new, stages[-1], [plus(y, 1, combined(row, stages)) for row in rows]

    def _staged(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, list[Parts]]:
        if y[0].ndim:
            return _looped(f if isinstance(f, Linearised) else linearised(f, y), t, h, y[0])
        slope, by_time = jax.jvp(lambda t: f(t, y), (t,), (jnp.ones_like(t),))
        by_time, rate = tuple(map(finite, by_time)), 1 / h
        matrix = {(i, i): rate / _GAMMAS[0] for i in range(len(y))}
        for j, value in enumerate(y):
            _, column = jax.jvp(
                lambda v, j=j: f(t, (*y[:j], v, *y[j + 1 :])), (value,), (jnp.ones_like(value),)
            )
            for i, row in enumerate(self.pattern):
                if j in row:
                    matrix[i, j] = matrix.get((i, j), 0) - finite(column[i])
        factors = _factorise(self.pattern, matrix)
        stages = [_substitute(self.pattern, factors, plus(slope, h * _GAMMAS[0], by_time))]
        for a, c, time, gamma in zip(_A, _C, _TIMES, _GAMMAS[1:], strict=True):
            stage = plus(y, 1, combined(a, stages))
            right = plus(f(t + time * h, stage), rate, combined(c, stages))
            stages.append(_substitute(self.pattern, factors, plus(right, h * gamma, by_time)))
        return plus(stage, 1, stages[-1]), stages


def _looped(f: Linearised, t: Array, h: Array, y: Array) -> tuple[Parts, list[Parts]]:
    """The same stages, as a loop with one copy of the equations and of the substitution."""
    factors, by_time = f.factorised(t, y, 1 / (_GAMMAS[0] * h))
    count, rate = len(_GAMMAS), 1 / h
    a, c = (
        np.array([np.pad(row, (0, count - 1 - len(row))) for row in ((), *x)]) for x in (_A, _C)
    )
    rows = jax.tree.map(
        lambda x: x.astype(y.dtype), (a, c, np.array([0, *_TIMES]), np.array(_GAMMAS))
    )

    def add_stage(stages: Array, row: Any) -> tuple[Array, None]:
        i, (a, c, time, gamma) = row
        (slope,) = f(t + time * h, (y + sum(a[j] * stages[j] for j in range(count - 1)),))
        right = slope + rate * sum(c[j] * stages[j] for j in range(count - 1))
        new = f.solved(factors, right + h * gamma * by_time)
        return lax.dynamic_update_slice(stages, new[None], (i, np.int32(0))), None

    zeros = jnp.zeros((count, len(y)), y.dtype)
    stages = lax.scan(add_stage, zeros, (np.arange(count, dtype=np.int32), rows))[0]
    new = y + sum(w * stages[j] for j, w in enumerate((*_A[-1], 1.0)))
    return (new,), [(stages[j],) for j in range(count)]


def written_out_size(pattern: Pattern, slope: int) -> int:
    """About the operations of a step, given those of the equations."""
    steps = eliminations(pattern)
    factorising = sum(len(below) * (1 + 2 * len(right)) for _, below, right in steps)
    substituting = sum(1 + 2 * len(below) + 2 * len(right) for _, below, right in steps)
    return 8 * slope + factorising + 6 * substituting + 60 * len(pattern)


def _factorise(pattern: Pattern, matrix: dict[tuple[int, int], Any]) -> dict[tuple[int, int], Any]:
    """LU, with reciprocals on the diagonal."""
    lu = dict(matrix)
    for k, below, right in eliminations(pattern):
        lu[k, k] = 1 / lu[k, k]
        for i in below:
            lu[i, k] = lu[i, k] * lu[k, k]
            for j in right:
                lu[i, j] = lu.get((i, j), 0) - lu[i, k] * lu[k, j]
    return lu


@functools.partial(jax.jit, static_argnums=0)
def _substitute(pattern: Pattern, lu: dict[tuple[int, int], Any], right: Parts) -> Parts:
    x, steps = list(right), eliminations(pattern)
    for k, below, _ in steps:
        for i in below:
            x[i] = x[i] - lu[i, k] * x[k]
    for k, _, later in reversed(steps):
        x[k] = (x[k] - sum(lu[k, j] * x[j] for j in later)) * lu[k, k]
    return tuple(x)
