"""Two diffrax solvers whose steps are straight-line code, which vectorises over chains."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._ode.system import Parts

Field = Callable[[Array, Parts], Parts]


@functools.partial(jax.jit, static_argnums=0)
def _weighted(weights: tuple[float, ...], values: Sequence[Array]) -> Array:
    terms = [w * value for w, value in zip(weights, values, strict=False) if w]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(values[0])


@jax.jit
def _added(total: Array, weights: Sequence[Array], values: Sequence[Array]) -> Array:
    return sum(map(jnp.multiply, weights, values), total)


def _combine(weights: Any, stages: Sequence[Parts]) -> Parts:
    weights = tuple(map(float, weights))
    return tuple(_weighted(weights, values) for values in zip(*stages, strict=True))


def _plus(y: Parts, factor: Any, change: Parts) -> Parts:
    return tuple(a + factor * b for a, b in zip(y, change, strict=True))


class Stateless(diffrax.AbstractAdaptiveSolver):
    """Keeps nothing between steps, so a jump in the state or the equations needs no care."""

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, error = self.attempt(lambda t, y: terms.vf(t, y, args), t0, t1 - t0, y0)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def attempt(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts]:
        """The state after one step of size `h`, and an estimate of its error."""
        raise NotImplementedError

    def stepping(self, f: Field, h: Array) -> Field:
        """From the time and the state to the next state, for many steps of one size."""
        return lambda t, y: self.attempt(f, t, h, y)[0]


class Unrolled(Stateless):
    """One of diffrax's explicit Runge–Kutta methods, with the loop over its stages written out."""

    method: Any

    def order(self, terms: Any) -> int:
        return int(self.method.order(terms))

    def attempt(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts]:
        tableau = self.method.tableau
        if y[0].ndim:
            return _looped(tableau, f, t, h, y)
        stages = [f(t, y)]
        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            stages.append(f(t + float(c) * h, _plus(y, h, _combine(weights, stages))))
        error = tuple(h * e for e in _combine(tableau.b_error, stages))
        return _plus(y, h, _combine(tableau.b_sol, stages)), error

    def stepping(self, f: Field, h: Array) -> Field:
        """With `h` in the weights, a stage waits for just one operation after the last slope."""
        tableau = self.method.tableau
        rows = [*tableau.a_lower] + [tableau.b_sol] * (not tableau.ssal)
        table = np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])
        scaled = h * table.astype(h.dtype)

        def step(t: Array, y: Parts) -> Parts:
            if y[0].ndim:
                return _looped(tableau, f, t, h, y)[0]
            stages, z = [], y
            for i, c in enumerate([0, *tableau.c][: len(rows)]):
                stages.append(f(t + float(c) * h, z))
                used = np.flatnonzero(table[i]).tolist()
                weights = [
                    lax.squeeze(lax.slice(scaled, (i, j), (i + 1, j + 1)), (0, 1)) for j in used
                ]
                z = tuple(_added(x, weights, [stages[j][n] for j in used]) for n, x in enumerate(y))
            return z

        return step


def _looped(tableau: Any, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts]:
    """Written out, a vector's stages are computed again for each neighbour that reads them."""
    count = len(tableau.b_sol) - tableau.ssal  # such a last stage serves only the error estimate
    times = jnp.asarray([0, *tableau.c], h.dtype)
    # Each pass adds one stage to the running sums of all later stages, the result and the error.
    weights = np.zeros((count, count + 1))
    for i, row in enumerate(tableau.a_lower[: count - 1]):
        for j, weight in enumerate(row):
            weights[j, i - j] = weight
    for j in range(count):
        weights[j, count - 1 - j] = tableau.b_sol[j]
    weights[:, count] = tableau.b_error[:count]

    def add_stage(sums: Parts, row: Any) -> tuple[Parts, None]:
        c, w = row
        (slope,) = f(t + c * h, sums[:1])
        shifted = (*sums[1:-1], sums[-2], sums[-1])
        return tuple(total + h * w[i] * slope for i, total in enumerate(shifted)), None

    start = (*y * count, jnp.zeros_like(y[0]))
    sums, _ = lax.scan(add_stage, start, (times[:count], jnp.asarray(weights, h.dtype)))
    new, error = sums[:1], sums[-1:]
    if tableau.ssal:
        error = _plus(error, h * float(tableau.b_error[-1]), f(t + h, new))
    return new, error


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


class Rodas4(Stateless):
    """A linearly implicit, L-stable method of order 4, on a tuple of scalars.

    diffrax's own implicit solvers call LAPACK for each chain and iterate until the slowest
    converges. This one needs no iteration, and its sparse factorisation is written out.
    """

    pattern: tuple[frozenset[int], ...]

    def order(self, terms: Any) -> int:
        return 4

    def error_order(self, terms: Any) -> int:
        return 4

    def attempt(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts]:
        slope, by_time = jax.jvp(lambda t: f(t, y), (t,), (jnp.ones_like(t),))
        by_time = tuple(map(_finite, by_time))
        rate = 1 / h
        matrix = {(i, i): rate / _GAMMAS[0] for i in range(len(y))}
        for j, value in enumerate(y):
            _, column = jax.jvp(
                lambda v, j=j: f(t, (*y[:j], v, *y[j + 1 :])), (value,), (jnp.ones_like(value),)
            )
            for i, row in enumerate(self.pattern):
                if j in row:
                    matrix[i, j] = matrix.get((i, j), 0) - _finite(column[i])
        factors = _factorise(matrix, len(y))
        stages = [_substitute(factors, _plus(slope, h * _GAMMAS[0], by_time))]
        for a, c, time, gamma in zip(_A, _C, _TIMES, _GAMMAS[1:], strict=True):
            stage = _plus(y, 1, _combine(a, stages))
            right = _plus(f(t + time * h, stage), rate, _combine(c, stages))
            stages.append(_substitute(factors, _plus(right, h * gamma, by_time)))
        return _plus(stage, 1, stages[-1]), stages[-1]


def _finite(x: Array) -> Array:
    """A root's slope at zero is infinite; dropping it costs order there, not correctness."""
    return jnp.where(jnp.isfinite(x), x, 0)


def _factorise(matrix: dict[tuple[int, int], Any], n: int) -> dict[tuple[int, int], Any]:
    """Sparse LU, with reciprocals on the diagonal.

    No pivoting: a poor pivot spoils the error estimate, and the shorter step that follows makes
    the diagonal dominant.
    """
    lu = dict(matrix)
    for k in range(n):
        lu[k, k] = 1 / lu[k, k]
        for i in (i for i in range(k + 1, n) if (i, k) in lu):
            lu[i, k] = lu[i, k] * lu[k, k]
            for j in (j for j in range(k + 1, n) if (k, j) in lu):
                lu[i, j] = lu.get((i, j), 0) - lu[i, k] * lu[k, j]
    return lu


@jax.jit
def _substitute(lu: dict[tuple[int, int], Any], right: Parts) -> Parts:
    x, n = list(right), len(right)
    for i in range(n):
        x[i] = x[i] - sum(lu[i, j] * x[j] for j in range(i) if (i, j) in lu)
    for i in reversed(range(n)):
        x[i] = (x[i] - sum(lu[i, j] * x[j] for j in range(i + 1, n) if (i, j) in lu)) * lu[i, i]
    return tuple(x)
