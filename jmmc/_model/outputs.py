"""Named quantities along a solution: their values at rows, and their metrics over a window."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._compile.scalars import as_scalars
from jmmc._compile.tracing import dependencies, digest, trace
from jmmc._compile.xla.hints import map_rows
from jmmc._errors import InputError
from jmmc._model import on_table
from jmmc._model.definition import Definition, Problem
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.forcing import Forcing
from jmmc._model.likelihood import each_experiment
from jmmc._model.regrouping import at_times
from jmmc._model.rows import Rows
from jmmc._model.states import check_real, flat_indices
from jmmc._model.user import call
from jmmc._ode.solve import solve
from jmmc._ode.stepping import Control, Method
from jmmc._ode.watching import Metrics

_MOST_OPERATIONS = 2000
_LEVEL = "level/"  # no parameter has a slash in its name


class Outputs:
    """Making one checks the function. Without one, there are no names."""

    def __init__(self, model: Definition) -> None:
        self._model, self.names, self.used = model, list[str](), list[str]()
        self.identity: Any = None
        if model.dynamics.outputs is not None:
            program = self._traced(self._one)
            self.identity = digest(program) or object(), *self.names
            self.used = self._names_among(program, frozenset[int]().union(*dependencies(program)))

    def _names_among(self, program: Any, inputs: frozenset[int]) -> list[str]:
        names = sorted(self._model.shapes)
        return [k for i, k in enumerate(names, len(program.in_avals) - len(names)) if i in inputs]

    def _traced(self, function: Callable[..., Any]) -> Any:
        p = self._model.example()
        return trace(function, jnp.zeros(()), jax.eval_shape(self._model.dynamics.start, p), p)

    def _one(self, t: Array, y: Any, p: Params) -> dict[str, Array]:
        dynamics = self._model.dynamics
        if dynamics.outputs is None:
            return {}
        found = call("outputs", dynamics.outputs, t, *dynamics.seen(t, y, p))
        if not isinstance(found, Mapping):
            raise InputError(
                f'outputs returned a {type(found).__name__}; return a dict, as in {{"conc": ...}}.'
            )
        check_real("outputs", dict(found))
        for name, value in found.items():
            is_number = isinstance(value, int | float | np.generic | np.ndarray | Array)
            if not (isinstance(name, str) and is_number and jnp.shape(value) == ()):
                raise InputError(
                    f"outputs has {name!r}: {value!r}. Give each a text for a name, and one number "
                    "at the one time that is passed."
                )
        self.names = list(found)
        return {name: jnp.asarray(value, float) for name, value in found.items()}

    def _of(self, name: str) -> Callable[..., Array]:
        return lambda t, y, p: self._one(t, y, p)[name]

    def at_rows(self, p: Params, rows: Rows, states: Any) -> dict[str, Array]:
        """For one set of parameters, and states of the shape (experiments, rows, ...)."""

        def of_rows(p: Params, rows: Rows, states: Any) -> Any:
            each = rows.clock, states, rows.row_inputs
            return map_rows(lambda row: self._one(row[0], row[1], {**p, **row[2]}))(each)

        return each_experiment(of_rows, p, self._model.space.local, rows, states)

    def metrics(
        self, problem: Problem, sets: Params, name: str, window: np.ndarray, level: float
    ) -> Metrics:
        """By set and experiment. `window` has each experiment's start and end, since its origin."""
        self._check_follows_the_solve(name)
        dynamics = dataclasses.replace(self._model.dynamics, watched=self._of(name))

        def watch(method: Method, control: Control, p: Params, rows: Rows) -> Any:
            return _watched(dynamics, method, control, p, rows)

        # A pulse in the output is as easily missed as one in the equations.
        traced = dataclasses.replace(
            problem.traced, forcing=Forcing(dynamics.slope_program(self._model.example()))
        )
        problem = problem._replace(traced=traced, rows=at_times(problem.rows, window))
        levels = {_LEVEL: np.full(len(next(iter(sets.values()))), level)}
        found = on_table.run(problem, sets, ("metrics", name, self.identity), watch, levels).results
        return found._replace(peak_time=found.peak_time + problem.rows.origin)

    def _check_follows_the_solve(self, name: str) -> None:
        model, dynamics = self._model, self._model.dynamics
        y, program = jax.eval_shape(dynamics.start, model.example()), self._traced(self._of(name))
        counts = {1 + i for k in dynamics.accumulators for i in flat_indices("", y, k)}
        scalar = counts and as_scalars(program, _MOST_OPERATIONS)
        used = self._names_among(program, dependencies(program, into_calls=True)[0])
        by_row = [k for k in used if model.inputs.get(k) == "row"]
        if by_row or (scalar and dependencies(scalar)[0] & counts):
            cause = repr(by_row[0]) if by_row else "an accumulator"
            raise InputError(
                f"The output {name!r} uses {cause}, which has a value only at rows, so it has no "
                "metrics. Use prediction.outputs, or an output of the rate itself."
            )


def _watched(
    dynamics: Dynamics, method: Method, control: Control, p: Params, rows: Rows
) -> tuple[Metrics, Array]:
    level, p = p[_LEVEL], {name: x for name, x in p.items() if name != _LEVEL}
    system, y, events = dynamics.prepared(method, control, p, rows.origin, rows.design)
    events = events._replace(window=(rows.times[0], level))
    p = dynamics.seen(rows.origin, y, p)[1]
    found, _, metrics = solve(
        method, system, y, p, rows.times, rows.origin, events, control, dynamics.acting(p)
    )
    failure = 0 * sum(leaf[-1].sum() for leaf in jax.tree.leaves(found.states))
    return jax.tree.map(lambda x: x + failure, metrics), found.steps
