"""A parameter that changes in time as a Brownian path, which is linear between its knots."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from jmmc._errors import InputError, positive_number
from jmmc._model.non_centred import NonCentred
from jmmc._model.user import call
from jmmc._ode.events import Knots

_MOST_KNOTS = 2000
_ROUNDING = 1e-9  # of the distance between knots, by which a row may lie beyond the last


@dataclass(frozen=True)
class RandomWalk:
    """As a prior: `p[name]` is the value of a Brownian path at `t`.

    The path is `start` at t0, is linear between knots `every` apart, and gains a variance of `sd`²
    in each unit of time. `start` and `sd` are numbers or functions of `p`.
    The knots cover the data, and `predict` walks on.
    The draws, `derived` and `params` have the values at the knots after t0, as a vector.
    """

    start: Any
    sd: Any
    every: float

    def __post_init__(self) -> None:
        positive_number("RandomWalk's every", self.every)
        for role in ("start", "sd"):
            if isinstance(law := getattr(self, role), dist.Distribution):
                raise InputError(
                    f"RandomWalk's {role} is a {type(law).__name__}. To estimate it, give it a "
                    f'prior of its own, and write {role}=lambda p: p["name"].'
                )
        if not callable(self.sd):
            positive_number("RandomWalk's sd", self.sd)
        is_number = isinstance(self.start, numbers.Real | np.ndarray | Array)
        if not (callable(self.start) or (is_number and np.isfinite(self.start).all())):
            raise InputError(f"RandomWalk's start is {self.start!r}; give a number or a function.")


@dataclass(frozen=True)
class Walk:
    """A random walk from the time `first`, with `count` further knots."""

    name: str
    prior: RandomWalk
    first: float = 0.0
    count: int = 1

    @property
    def times(self) -> np.ndarray:
        return self.first + float(self.prior.every) * np.arange(self.count + 1)

    def covering(self, first: float, last: float, least: int = 1) -> "Walk":
        count = max(math.ceil((last - first) / self.prior.every - _ROUNDING), least)
        if count > _MOST_KNOTS:
            raise InputError(
                f"The RandomWalk {self.name!r} would have {count:,} knots from t = {first:g} to "
                f"{last:g}, and at most {_MOST_KNOTS:,} are taken. Raise its every, which is "
                f"{self.prior.every:g}."
            )
        return Walk(self.name, self.prior, first, count)

    def law(self, p: Mapping[str, Any]) -> NonCentred:
        step = self._number("sd", p) * math.sqrt(self.prior.every)
        return NonCentred(self._number("start", p), step, (self.count,), "walk")

    def value_at(self, t: Any, p: Mapping[str, Any]) -> Array:
        place = jnp.clip((t - self.first) / self.prior.every, 0, self.count)
        k = jnp.minimum(jnp.floor(place), self.count - 1).astype(jnp.int32)
        values = self._values(p)
        return values[k] + (place - k) * (values[k + 1] - values[k])

    def knots(self, p: Mapping[str, Any], origin: Any) -> Knots:
        values = self._values(p)
        return Knots(
            jnp.asarray(self.times - origin),
            values,
            jnp.append(jnp.diff(values), 0) / self.prior.every,
        )

    def _values(self, p: Mapping[str, Any]) -> Array:
        return jnp.append(self._number("start", p), p[self.name])

    def _number(self, role: str, p: Mapping[str, Any]) -> Array:
        given, place = getattr(self.prior, role), f"The {role} of the RandomWalk {self.name!r}"
        found = call(place, given, p) if callable(given) else given
        if (
            not isinstance(found, numbers.Real | np.ndarray | Array)
            or getattr(found, "shape", ()) != ()
        ):
            raise InputError(f"{place} is {found!r}; give one number.")
        return jnp.asarray(found, float)
