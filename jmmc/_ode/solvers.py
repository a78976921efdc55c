"""diffrax's explicit methods as straight-line code, which vectorises over chains."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._ode import dense
from jmmc._ode.system import Parts

Field = Callable[[Array, Parts], Parts]


@functools.partial(jax.jit, static_argnums=0)
def _weighted(weights: tuple[float, ...], values: Sequence[Array]) -> Array:
    terms = [w * value for w, value in zip(weights, values, strict=False) if w]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(values[0])


@jax.jit
def _added(total: Array, weights: Sequence[Array], values: Sequence[Array]) -> Array:
    return sum(map(jnp.multiply, weights, values), total)


def combined(weights: Any, stages: Sequence[Parts]) -> Parts:
    weights = tuple(map(float, weights))
    return tuple(_weighted(weights, values) for values in zip(*stages, strict=True))


def plus(y: Parts, factor: Any, change: Parts) -> Parts:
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
            stages.append(f(t + float(c) * h, plus(y, h, combined(weights, stages))))
        error = tuple(h * e for e in combined(tableau.b_error, stages))
        return plus(y, h, combined(tableau.b_sol, stages)), error

    def densely(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts, list[Parts]]:
        """An attempt, with the points inside it that `dense` interpolates."""
        tableau = self.method.tableau
        rows = [*tableau.a_lower] + [tableau.b_sol] * (not tableau.ssal)
        stages = [f(t, y)]
        for weights, c in zip(rows, [*tableau.c, 1.0], strict=False):
            stage = f(t + float(c) * h, plus(y, h, combined(weights, stages)))
            stages.append(lax.optimization_barrier(stage))  # or XLA repeats it for every point
        error = tuple(h * e for e in combined(tableau.b_error, stages))
        inside = [plus(y, h, combined(row, stages)) for row in dense.continuous_weights(rows)]
        return plus(y, h, combined(tableau.b_sol, stages)), error, inside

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
        error = plus(error, h * float(tableau.b_error[-1]), f(t + h, new))
    return new, error
