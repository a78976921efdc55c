"""Linear algebra of tiny matrices, written out entry by entry so that it vectorises over many."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

Entries = dict[tuple[int, int], Any]  # of a lower triangle; an absent one is 0


def entries(matrix: Any) -> Entries:
    return {(i, j): matrix[i, j] for i in range(len(matrix)) for j in range(i + 1)}


def symmetric(matrix: Entries, n: int) -> Any:
    rows = [[matrix.get((max(i, j), min(i, j)), 0.0) for j in range(n)] for i in range(n)]
    return jnp.array(rows, float)


def cholesky(matrix: Entries, n: int) -> Entries:
    """The lower root of a full symmetric matrix."""
    root: Entries = {}
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(root[i, k] * root[j, k] for k in range(j))
            root[i, j] = jnp.sqrt(rest) if i == j else rest / root[j, j]
    return root


def forward(root: Entries, right: Sequence[Any]) -> list[Any]:
    """Solve L x = `right`."""
    x: list[Any] = []
    for i, value in enumerate(right):
        x.append((value - sum(root[i, j] * x[j] for j in range(i))) / root[i, i])
    return x


def backward(root: Entries, right: Sequence[Any]) -> list[Any]:
    """Solve Lᵀ x = `right`."""
    n, x = len(right), list(right)
    for i in reversed(range(n)):
        x[i] = (x[i] - sum(root[j, i] * x[j] for j in range(i + 1, n))) / root[i, i]
    return x


def inverse_square(root: Entries, n: int) -> Entries:
    """(L Lᵀ)⁻¹."""
    columns = [forward(root, [float(i == j) for i in range(n)]) for j in range(n)]
    return {
        (i, j): sum(columns[i][k] * columns[j][k] for k in range(i, n))
        for i in range(n)
        for j in range(i + 1)
    }


def symmetric_times(matrix: Entries, vector: Sequence[Any]) -> list[Any]:
    n = len(vector)
    keys = [[(max(i, j), min(i, j)) for j in range(n)] for i in range(n)]
    return [
        sum(matrix[key] * x for key, x in zip(row, vector, strict=True) if key in matrix)
        for row in keys
    ]
