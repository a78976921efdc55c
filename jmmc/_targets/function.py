"""A target that the user wrote as one function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._compile.devices import is_native
from jmmc._compile.tracing import calls_back, cost, trace
from jmmc._errors import InputError
from jmmc._model.priors import Space, joined
from jmmc._model.user import call
from jmmc._sampling.target import NATIVE_SPEED, Function, Terms
from jmmc._targets.hierarchies import hierarchies
from jmmc._targets.priors import BATCH, PriorTarget, SpaceTarget
from jmmc._targets.start_density import FreeSpace, density_around_mode


class _Given(SpaceTarget):
    def _adopt(self, role: str, function: Callable[..., Any], space: Any, errors: Any) -> None:
        self._errors = errors
        self._density = functools.partial(_density, role, function, space)
        program = trace(self._density, jnp.zeros(space.size))
        self.cost = cost(program)
        self.bytes_per_chain = min(8 * self.cost, 32.0 * _largest(program))
        try:
            trace(jax.grad(lambda u: self._density(u)[0].likelihood), jnp.zeros(space.size))
        except (ValueError, NotImplementedError, TypeError):
            self.gradient_cost = None
        if calls_back(program):
            self.gradient_cost, self.is_thread_safe = None, False
        elif is_native():
            self.speed = NATIVE_SPEED

    def raise_pending(self) -> None:
        if self._errors:
            raise self._errors[0]


def _largest(program: Any) -> int:
    return max((getattr(v.aval, "size", 1) for e in program.eqns for v in e.outvars), default=1)


def _density(role: str, function: Callable[..., Any], space: Any, u: Array) -> tuple[Terms, Array]:
    p, base = space.constrain(u)
    value = call(role, function, space.complete(p) if isinstance(space, Space) else p)
    if not isinstance(value, int | float | np.number | np.ndarray | Array) or jnp.size(value) != 1:
        got = f"the shape {jnp.shape(value)}" if hasattr(value, "shape") else repr(value)
        raise InputError(f"{role} returned {got}; return one number, summed over the data.")
    return Terms(base, jnp.asarray(value, u.dtype).reshape(())), joined(p)


class FromPriors(_Given, PriorTarget):
    def __init__(self, function: Callable[..., Any], space: Space, errors: Any) -> None:
        if space.local:
            raise InputError(
                f"The prior of {space.local[0]!r} is PerExperiment, which needs fit's by=. "
                "Here, use a vector prior such as prior.expand([n])."
            )
        for name in space.walks:
            raise InputError(
                f"The prior of {name!r} is a RandomWalk, which needs a model's times. Here, use "
                "dist.GaussianRandomWalk, or the sums of standard normal steps."
            )
        PriorTarget.__init__(self, space, {})
        self._adopt("log_likelihood", function, space, errors)
        if space.dependent:  # for others the search is not worth a program of its own
            likelihood = self._program("likelihood", lambda u, _: self._density(u)[0].likelihood)
            x = self.draw_prior(np.random.default_rng(0), BATCH)
            self.hierarchies = hierarchies(space, lambda x: likelihood(x, ()), x)
            self.raise_pending()

    def function(self, kind: str, differentiable: bool) -> Function:
        return lambda u, _: self._density(u)


class FromMode(_Given):
    """Tempers from a density q to the density π, by treating π / q as the likelihood."""

    def __init__(self, function: Callable[..., Any], space: FreeSpace, errors: Any) -> None:
        self.size, self.shapes, self.n_values = space.size, space.shapes, space.n_values
        self.space, self.programs, self.shows_likelihood = space, {}, False
        self._adopt("log_density", function, space, errors)
        smooth = self.gradient_cost is not None
        try:
            self._start = density_around_mode(lambda u: sum(self._density(u)[0]), space, smooth)
        finally:
            self.raise_pending()

    def function(self, kind: str, differentiable: bool) -> Function:
        def terms(u: Array, _: Any) -> tuple[Terms, Array]:
            whole, values = self._density(u)
            base = self._start.log_density(u)
            return Terms(base, whole.base + whole.likelihood - base), values

        return terms

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self._start.draw(rng, n)
