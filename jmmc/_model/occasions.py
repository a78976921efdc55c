"""A model with PerOccasion parameters, as one in which each is a vector for each experiment.

An input that steps from occasion to occasion picks the entry that the user's functions see.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from numpyro import distributions as dist

from jmmc._data.occasions import INDEX
from jmmc._model.dynamics import Dynamics
from jmmc._model.priors import PerExperiment, PerOccasion, Space
from jmmc._model.user import Parameters


def per_occasion(space: Space) -> list[str]:
    return [name for name in space.local if isinstance(space.priors[name], PerOccasion)]


def with_vectors(space: Space, count: int, inputs: dict[str, float]) -> Space:
    """`inputs` stand in for the constant ones."""

    def expanded(prior: Any) -> Any:
        if isinstance(prior, dist.Distribution):
            return prior.expand((count, *prior.batch_shape))
        return lambda p: expanded(prior(p))

    vectors = {k: PerExperiment(expanded(space.priors[k].prior)) for k in per_occasion(space)}
    return Space(space.priors | vectors | space.fixed, inputs=inputs)


def picking(dynamics: Dynamics, names: list[str]) -> Dynamics:
    return dynamics.wrapped(lambda function, _: functools.partial(_called, function, names))


def _called(function: Callable[..., Any], names: list[str], *args: Any) -> Any:
    p = Parameters(args[-1])
    index = p.pop(INDEX)
    for name in names:
        # A chain of choices, unlike an index, leaves linear equations plainly linear.
        p[name], *others = p[name]
        for k, value in enumerate(others):
            p[name] = jnp.where(index > k + 0.5, value, p[name])
    return function(*args[:-1], p)
