"""One step across a whole interval, for equations that are linear with constant coefficients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._compile.tracing import dependencies, trace
from jmmc._compile.xla.hints import together
from jmmc._ode.solvers import Field, Stateless
from jmmc._ode.system import Parts, System

MOST_STATES = 6  # the work grows with their cube
SQUARINGS = 18  # stable while no rate times the interval is over 600,000
_MOST_PRODUCTS = 150  # written out in one pass of a loop

# The constant term is column n of a matrix whose row n is that of the identity, or 0.
Matrix = dict[tuple[int, int], Any]


def is_linear(system: System, args: Parts) -> bool:
    """Whether the Jacobian is the same at all states, and the slope at all times."""
    if not system.is_split or system.size > MOST_STATES:
        return False

    def both(t: Array, y: Parts, change: Parts, args: Parts) -> Any:
        return jax.jvp(lambda y: system.field(t, y, args), (y,), (change,))

    n, y = system.size, (jnp.zeros(()),) * system.size
    used = dependencies(trace(both, jnp.zeros(()), y, y, args), into_calls=True)
    return not any(0 in x for x in used) and all(min(x, default=n + 1) > n for x in used[n:])


class Squaring(Stateless):
    """The matrix exponential by scaling and squaring, on a tuple of scalars. It has no estimate."""

    pattern: tuple[frozenset[int], ...]

    def order(self, terms: Any) -> int:
        return 3

    def attempt(self, f: Field, t: Array, h: Array, y: Parts) -> tuple[Parts, Parts]:
        n, zero, tiny = len(y), tuple(map(jnp.zeros_like, y)), h / 2**SQUARINGS
        step: Matrix = {(i, n): tiny * b for i, b in enumerate(f(t, zero))}
        for j in range(n):
            unit = tuple(x + (i == j) for i, x in enumerate(zero))
            column = jax.jvp(lambda y: f(t, y), (zero,), (unit,))[1]
            step |= {(i, j): tiny * column[i] for i in range(n) if j in {i, *self.pattern[i]}}
        second = _product(step, step)
        change = _sum((1, step), (1 / 2, second), (1 / 6, _product(second, step)))
        for _ in range(n):  # every entry that a power can have
            change |= {key: zero[0] for key in _reached(change) if key not in change}
        # Beside the identity a slow rate would be rounded away, and without it a fast decay.
        change = _repeated(lambda m: _sum((2, m), (1, _product(m, m))), change)
        whole = change | {(i, i): 1 + change[i, i] for i in range(n)}
        whole = _repeated(lambda m: _product(m, m | {(n, n): 1.0}), whole)
        moved = _product(whole, {(j, 0): x for j, x in enumerate([*y, 1.0])})
        return tuple(moved[i, 0] for i in range(n)), zero


def _reached(matrix: Matrix) -> list[tuple[int, int]]:
    return [(i, j) for i, k in matrix for row, j in matrix if row == k]


def _product(a: Matrix, b: Matrix) -> Matrix:
    terms = [{(i, j): x * y} for (i, k), x in a.items() for (row, j), y in b.items() if row == k]
    return _sum(*((1, term) for term in terms))


def _sum(*terms: tuple[float, Matrix]) -> Matrix:
    total: Matrix = {}
    for weight, matrix in terms:
        for key, x in matrix.items():
            x = x if weight == 1 else weight * x
            total[key] = total[key] + x if key in total else x
    return total


def _repeated(square: Any, matrix: Matrix) -> Matrix:
    """Half of the squarings."""
    keys, count = sorted(matrix), SQUARINGS // 2
    at_once = max(k for k in (1, 3, count) if k == 1 or k * len(_reached(matrix)) <= _MOST_PRODUCTS)

    def several(_: Any, values: Parts) -> Parts:
        matrix = dict(zip(keys, values, strict=True))
        for _ in range(at_once):
            matrix = square(matrix)
        return together(tuple(matrix[key] for key in keys))

    values = tuple(matrix[key] for key in keys)
    passes = count // at_once
    values = several(0, values) if passes == 1 else lax.fori_loop(0, passes, several, values)
    return dict(zip(keys, values, strict=True))
