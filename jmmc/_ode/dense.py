"""A step's interpolant: the quartic through its two ends and three points between them."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jmmc._ode.system import Parts

INSIDE = 0.25, 0.5, 0.75  # as shares of the step
NODES = 0.0, *INSIDE, 1.0

Polynomial = Sequence[Parts]  # its coefficients, the constant first


def through(values: Sequence[Parts], nodes: Sequence[float] = NODES) -> Polynomial:
    """From differences to the first value, which keeps a constant exact."""
    weights = np.linalg.inv(np.vander(nodes, increasing=True))[:, 1:].tolist()
    changes = [tuple(b - a for a, b in zip(values[0], each, strict=True)) for each in values[1:]]
    found: Any = [
        tuple(
            sum(w * x for w, x in zip(row, part, strict=True))
            for part in zip(*changes, strict=True)
        )
        for row in weights
    ]
    return [tuple(a + b for a, b in zip(values[0], found[0], strict=True)), *found[1:]]


def at(polynomial: Polynomial, share: Any) -> Parts:
    def horner(*coefficients: Array) -> Array:
        return functools.reduce(lambda rest, c: c + share * rest, reversed(coefficients))

    return tuple(map(horner, *polynomial))


def hermite(y: Parts, new: Parts, first: Parts, last: Parts, h: Array) -> list[Parts]:
    """The points inside, from the slopes at both ends."""

    def point(s: float, a: Array, b: Array, rise: Array, fall: Array) -> Array:
        bend = (1 - 2 * s) * (b - a) + (s - 1) * h * rise + s * h * fall
        return a + s * (b - a) + s * (s - 1) * bend

    return [tuple(map(functools.partial(point, s), y, new, first, last)) for s in INSIDE]


def continuous_weights(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Of a Runge–Kutta method's stages, for each point inside. `rows` are those of its tableau.

    They meet the conditions of order 4 (Hairer and others, II.6), or else of the highest that can.
    """
    a = np.zeros((len(rows) + 1,) * 2)
    for i, row in enumerate(rows, 1):
        a[i, : len(row)] = row
    c, s = a.sum(1), np.array(INSIDE)[:, None]
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    wanted = s ** np.array([1, 2, 3, 3, 4, 4, 4, 4]) / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    for count in (8, 4, 2):
        weights = np.linalg.lstsq(trees[:count], wanted[:, :count].T, rcond=1e-10)[0]
        if np.allclose(trees[:count] @ weights, wanted[:, :count].T, rtol=0, atol=1e-10):
            break
    return weights.T
