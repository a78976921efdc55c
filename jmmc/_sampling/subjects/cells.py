"""Separate modes of θ, each in a cell of its own.

A chain cannot jump between such modes, as every subject would have to land well at once.
So a wall is put between two of them, each side is sampled alone, and their evidences weigh them.
That is stratified sampling, which is exact wherever the wall stands.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

MOST_WALLS = 3
_APART = 4.0  # sds of the wider mode


class Cell(NamedTuple):
    """The θ for which `normals` @ θ ≤ `offsets`. A wall that is not in use has the normal 0."""

    normals: Any
    offsets: Any

    @classmethod
    def everywhere(cls, size: int) -> "Cell":
        return cls(np.zeros((MOST_WALLS, size)), np.ones(MOST_WALLS))

    @property
    def walls(self) -> int:
        return int(self.normals.any(1).sum())

    def holds(self, theta: Any) -> Any:
        return ~((theta[..., None, :] * self.normals).sum(-1) > self.offsets).any(-1)

    def with_wall(self, normal: np.ndarray, offset: float) -> "Cell":
        normals, offsets = self.normals.copy(), self.offsets.copy()
        normals[self.walls], offsets[self.walls] = normal, offset
        return Cell(normals, offsets)

    def neighbour(self) -> "Cell":
        """The cell beyond the latest wall."""
        signs = np.where(np.arange(MOST_WALLS) == self.walls - 1, -1, 1)
        return Cell(signs[:, None] * self.normals, signs * self.offsets)


def divided(cell: Cell, peaks: np.ndarray, theta: np.ndarray) -> Cell | None:
    """With a wall between two `peaks`, if the chains' records `theta` have never crossed it."""
    if cell.walls == MOST_WALLS:
        return None
    variance = theta.var(1).mean(0) + 1e-300
    for first, second in itertools.combinations(peaks, 2):
        normal = (second - first) / variance
        normal /= np.abs(normal).max()
        offset = normal @ (first + second) / 2
        distances = theta @ normal - offset
        near, far = distances[(distances < 0).all(1)], distances[(distances > 0).all(1)]
        is_parted = len(near) and len(far) and len(near) + len(far) == len(theta)
        if is_parted and far.mean() - near.mean() > _APART * max(near.std(), far.std()):
            return cell.with_wall(normal, offset)
    return None
