"""A change of coordinates, as a chain of maps that share one interface."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

_Kind = TypeVar("_Kind")


class Map(Protocol):
    """A named tuple of arrays whose shapes depend on the dimension alone, so one program serves.

    Its methods take NumPy or JAX arrays, with coordinates on the last axis.
    """

    @classmethod
    def identity(cls, d: int) -> Self: ...

    @classmethod
    def candidates(cls, sample: "Sample") -> list[Self]:
        """At least one fit to `sample.points`; the identity where nothing beats chance."""

    def forward(self, x: Any) -> Any: ...

    def inverse(self, y: Any) -> Any: ...

    def log_jacobian(self, x: Any, y: Any) -> Any:
        """Of `forward`, which takes `x` to `y`."""


class Coordinates(NamedTuple):
    maps: tuple[Map, ...]

    def of(self, kind: type[_Kind]) -> _Kind:
        return next(each for each in self.maps if isinstance(each, kind))

    def path(self, x: Any) -> list[Any]:
        """`x`, and what each map makes of it in turn."""
        return list(itertools.accumulate(self.maps, lambda x, m: m.forward(x), initial=x))

    def forward(self, x: Any) -> Any:
        return self.path(x)[-1]

    def inverse(self, y: Any) -> Any:
        return functools.reduce(lambda y, m: m.inverse(y), reversed(self.maps), y)

    def log_jacobian(self, path: list[Any]) -> Any:
        return sum(m.log_jacobian(*path[i : i + 2]) for i, m in enumerate(self.maps))


@dataclass(frozen=True)
class Sample:
    """What a map is fitted to."""

    raw: np.ndarray
    effective: float  # how many independent points they are worth
    is_intricate: bool = False  # whether the mixture has needed extra components
    is_final: bool = False  # at the posterior, with no special move in use
    layers: Any = 0.0  # as `Target` has them
    heights: np.ndarray | None = None  # the log densities, if a flow is to learn them
    before: tuple[Map, ...] = ()

    @functools.cached_property
    def points(self) -> np.ndarray:
        """As the earlier maps leave them."""
        return Coordinates(self.before).forward(self.raw)

    @property
    def heights_here(self) -> np.ndarray:
        """As densities of `points`."""
        before = Coordinates(self.before)
        return self.heights - before.log_jacobian(before.path(self.raw))


def few(points: np.ndarray) -> np.ndarray:
    """Enough of the points to tell their shape, though not to fit it finely."""
    return points[: max(800, 60 * points.shape[1])]
