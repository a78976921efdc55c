"""A model whose parameters are changed by a function of time."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jmmc._errors import InputError, listed, suggestion
from jmmc._model.definition import Problem
from jmmc._model.dynamics import Params
from jmmc._model.outputs import Outputs
from jmmc._model.states import check_real
from jmmc._model.user import call


def check_names(names: Any, known: Any) -> None:
    for name in (name for name in names if name not in known):
        raise InputError(
            f"change has {name!r}, which is no parameter; there are {listed(known)}."
            f"{suggestion(name, known)}"
        )


def changed(problem: Problem, change: Callable[..., Any]) -> Problem:
    """The model's functions see `change(t, p)` in `p`. Those that have no time see it at t0."""
    model, start = problem.model, float(problem.rows.origin.min())
    dynamics, names = model.dynamics, set[str]()

    def new(t: Any, p: Params) -> Params:
        found = call("change", change, t, p)
        if not isinstance(found, Mapping):
            raise InputError(
                f'change returned a {type(found).__name__}; return a dict, as in {{"k": 0.5}}.'
            )
        check_names(found, [name for name in p if name in model.shapes])
        check_real("change", dict(found))
        names.update(found)
        try:
            return {**p, **{k: jnp.full(jnp.shape(p[k]), x, float) for k, x in found.items()}}
        except (TypeError, ValueError):
            raise InputError(f"change returned {found!r}; give each parameter's shape.") from None

    def called(function: Callable[..., Any], time: int | None, *args: Any) -> Any:
        return function(*args[:-1], new(start if time is None else args[time], args[-1]))

    dynamics = dynamics.wrapped(lambda function, time: functools.partial(called, function, time))
    varied = dataclasses.replace(model, dynamics=dynamics, compiled={})
    traced = varied.trace()
    for name in sorted(names - seen_by_functions(problem)):
        raise InputError(
            f"change gives {name!r}, which the equations, observe and the outputs do not use, so "
            "nothing would change. If it is a population's, change the subjects' own parameter."
        )
    return problem._replace(model=varied, traced=traced)


def seen_by_functions(problem: Problem) -> set[str]:
    """The entries of p that bear on a prediction by more than a prior."""
    return {*problem.traced.used, *Outputs(problem.model).used}
