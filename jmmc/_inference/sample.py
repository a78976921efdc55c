"""`sample`: the same engine without an ODE."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._ensemble.target import Function, Target, Terms
from jmmc._errors import InputError
from jmmc._inference import black_box
from jmmc._inference.cloud import Cloud, FreeSpace, cloud_around_mode
from jmmc._inference.engine import Request, run_engine
from jmmc._inference.prior_target import PriorTarget
from jmmc._jax.tracing import calls_back, cost, trace
from jmmc._model.priors import Space, joined
from jmmc._model.user import call
from jmmc._progress import Progress
from jmmc._results.result import Result, announce


def sample(
    log_likelihood: Callable[[dict[str, Any]], Any],
    priors: Mapping[str, Any] | None = None,
    *,
    initial: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    progress: bool = True,
    proposal: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    effort: float = 1.0,
) -> Result:
    """Sample prior × likelihood, where the likelihood is a function of a dict of parameters.

    For a target with no proper prior, pass its whole log density and a point `initial` in
    place of `priors`; `constraints` maps names to NumPyro constraints. There is no evidence then.
    """
    request = Request(seed, chains, draws, proposal, checkpoint, effort)
    if not callable(log_likelihood):
        raise InputError(f"The first argument is {log_likelihood!r}; give a function of a dict.")
    if (priors is None) == (initial is None) or (priors is not None and constraints is not None):
        raise InputError(
            "Give sample either priors, or initial= (and constraints=) for a density without "
            "proper priors, but not both."
        )
    errors: list[BaseException] = []
    token = black_box.pending.set(errors)
    try:
        with jax.enable_x64(True), Progress(progress) as bar:
            if priors is not None:
                target: _Given = _FromPriors(log_likelihood, Space(priors), errors)
            else:
                target = _FromMode(log_likelihood, FreeSpace(initial, constraints), errors)
            record = run_engine(target, request, bar, {"data": None}).record
    finally:
        black_box.pending.reset(token)
    if priors is None:
        record.log_evidence = record.log_evidence_error = None
    return announce(Result(record), 2)


class _Given(Target):
    """A target that the user wrote as one function."""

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

    def raise_pending(self) -> None:
        if self._errors:
            raise self._errors[0]


def _largest(program: Any) -> int:
    return max((getattr(v.aval, "size", 1) for e in program.eqns for v in e.outvars), default=1)


def _density(role: str, function: Callable[..., Any], space: Any, u: Array) -> tuple[Terms, Array]:
    p, base = space.constrain(u)
    value = call(role, function, p)
    if not isinstance(value, int | float | np.number | np.ndarray | Array) or jnp.size(value) != 1:
        got = f"the shape {jnp.shape(value)}" if hasattr(value, "shape") else repr(value)
        raise InputError(f"{role} returned {got}; return one number, summed over the data.")
    return Terms(base, jnp.asarray(value, u.dtype).reshape(())), joined(p)


class _FromPriors(_Given, PriorTarget):
    def __init__(self, function: Callable[..., Any], space: Space, errors: Any) -> None:
        if space.local:
            raise InputError(
                f"The prior of {space.local[0]!r} is PerExperiment, which needs fit's by=. "
                "Here, use a vector prior such as prior.expand([n])."
            )
        PriorTarget.__init__(self, space, {})
        self._adopt("log_likelihood", function, space, errors)

    def function(self, kind: str, differentiable: bool) -> Function:
        return lambda u, _: self._density(u)


class _FromMode(_Given):
    """Tempers from a cloud q to the density π, by treating π / q as the likelihood."""

    def __init__(self, function: Callable[..., Any], space: FreeSpace, errors: Any) -> None:
        self.size, self.shapes, self.n_values = space.size, space.shapes, space.n_values
        self.programs = {}
        self._adopt("log_density", function, space, errors)
        smooth = self.gradient_cost is not None
        try:
            self._cloud: Cloud = cloud_around_mode(
                lambda u: sum(self._density(u)[0]), space, smooth
            )
        finally:
            self.raise_pending()

    def function(self, kind: str, differentiable: bool) -> Function:
        def terms(u: Array, _: Any) -> tuple[Terms, Array]:
            whole, values = self._density(u)
            base = self._cloud.log_density(u)
            return Terms(base, whole.base + whole.likelihood - base), values

        return terms

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self._cloud.draw(rng, n)
