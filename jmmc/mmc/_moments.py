"""The paper's moments κ, kept as a mean and a variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Moments(NamedTuple):
    """Mean and variance, by component, of the `weight` points seen so far."""

    mean: Array
    variance: Array
    weight: Any = 1.0

    @classmethod
    def of(cls, points: Any) -> "Moments":
        """The moments of points with shape (n, dimension)."""
        points = jnp.asarray(points, dtype=float)
        return cls(points.mean(0), points.var(0), jnp.asarray(len(points), dtype=float))

    def add(self, x: Array) -> "Moments":
        """The paper's ω: the moments with `x` added, in Welford's form, which does not cancel."""
        weight = self.weight + 1
        mean = self.mean + (x - self.mean) / weight
        variance = (self.weight * self.variance + (x - self.mean) * (x - mean)) / weight
        return Moments(mean, variance, weight)
