"""PEtab's priors, as distributions of a parameter on the linear scale, cut to its bounds."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from jmmc._errors import InputError

_BISECTIONS = 72  # of an unconstrained range of 1,400, down to rounding
_LEAST_MASS = 1e-9  # between the bounds; less is lost in the rounding of a distribution function


def log_laplace(loc: Any, scale: Any) -> Any:
    return dist.TransformedDistribution(dist.Laplace(loc, scale), dist.transforms.ExpTransform())


_LAWS = {
    "normal": dist.Normal,
    "log-normal": dist.LogNormal,
    "laplace": dist.Laplace,
    "log-laplace": log_laplace,
    "cauchy": dist.Cauchy,
    "chisquare": lambda degrees: dist.Gamma(degrees / 2, 0.5),
    "exponential": lambda scale: dist.Exponential(1 / scale),
    "gamma": lambda shape, scale: dist.Gamma(shape, 1 / scale),
    "rayleigh": lambda scale: dist.Weibull(scale * math.sqrt(2), 2.0),
}


def prior_of(name: str, kind: str, numbers: Sequence[float], low: float, high: float) -> Any:
    """`kind` is as format 2 spells it."""
    if kind.endswith("uniform"):
        low, high = max([low, *numbers[:1]]), min([high, *numbers[1:]])
        if not (0 if kind == "log-uniform" else -np.inf) < low <= high < np.inf:
            raise InputError(
                f"The parameter {name!r} is {kind} from {low:g} to {high:g}, which is no "
                "distribution. Give it finite bounds, or another prior."
            )
        return (
            low
            if low == high
            else (dist.Uniform if kind == "uniform" else dist.LogUniform)(low, high)
        )
    law = _LAWS[kind](*numbers)
    least = getattr(law.support, "lower_bound", -np.inf)
    if low <= least and high == np.inf:
        return law
    below = float(law.cdf(np.float64(low))) if low > least else 0.0
    mass = (float(law.cdf(np.float64(high))) if high < np.inf else 1.0) - below
    if not mass > _LEAST_MASS:
        raise InputError(
            f"The {kind} prior of {name!r} has no mass between its bounds, {low:g} and {high:g}. "
            "Correct its parameters, or the bounds."
        )
    return Truncated(law, max(low, float(least)), high, below, mass)


class Truncated(dist.Distribution):
    """Any law with a distribution function. NumPyro truncates only symmetric ones."""

    pytree_data_fields = ("law",)
    pytree_aux_fields = ("low", "high", "below", "mass")

    def __init__(self, law: Any, low: float, high: float, below: float, mass: float) -> None:
        self.law, self.low, self.high, self.below, self.mass = law, low, high, below, mass
        super().__init__()

    @property
    def support(self) -> Any:
        if self.low == -np.inf:
            return dist.constraints.less_than(self.high)
        if self.high == np.inf:
            return dist.constraints.greater_than(self.low)
        return dist.constraints.interval(self.low, self.high)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        is_inside = (value >= self.low) & (value <= self.high)
        return jnp.where(is_inside, self.law.log_prob(value) - math.log(self.mass), -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        level = self.below + self.mass * jax.random.uniform(key, sample_shape)
        transform, sign = dist.biject_to(self.support), -1 if self.low == -np.inf else 1

        def halved(i: Any, u: Any) -> Any:
            return u + sign * jnp.where(self.law.cdf(transform(u)) < level, 350, -350) * 0.5**i

        return transform(jax.lax.fori_loop(0, _BISECTIONS, halved, jnp.zeros_like(level)))
