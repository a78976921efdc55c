"""A model at given parameters, on a table: its states, simulated values and log likelihood."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jmmc._data.design import with_values
from jmmc._errors import InputError, listed, suggestion
from jmmc._jax.compiler import is_traced, kept, tuned_jit
from jmmc._model.checks import needs_of
from jmmc._model.definition import Definition, Problem
from jmmc._model.dynamics import Params, check_real
from jmmc._model.likelihood import each_experiment, simulated, trajectory_scorer
from jmmc._model.rows import Rows
from jmmc._model.solving import run_job
from jmmc._ode.stepping import Control, Method


def parameter_sets(
    own: Definition, params: Params, needed: Sequence[str], shapes: Mapping[str, Any] | None = None
) -> tuple[dict[str, Any], bool]:
    """Every parameter with a leading axis of sets, and whether the caller gave that axis."""
    shapes = own.shapes if shapes is None else shapes
    if not isinstance(params, Mapping):
        raise InputError(f"params is {params!r}; give a dict with {listed(shapes)}.")
    for name in set(params) - set(own.shapes):
        raise InputError(
            f"params has {name!r}, which is neither a prior nor an input."
            f"{suggestion(name, shapes)} Use only {listed(shapes)}."
        )
    if absent := [
        name
        for name in needed
        if name in shapes and name not in params and name not in own.space.fixed
    ]:
        raise InputError(f"params has no value for {listed(absent)}. Add it.")
    check_real("params", dict(params))
    xp: Any = jnp if is_traced() else np
    values, counts = {}, set()
    for name, shape in shapes.items():
        try:
            values[name] = xp.asarray(
                params.get(name, own.space.fixed.get(name, np.ones(shape))), jnp.result_type(float)
            )
        except (TypeError, ValueError):
            raise InputError(f"params[{name!r}] is {params[name]!r}; use numbers.") from None
        given = values[name].shape
        counts |= {given[0]} if given and given[1:] == shape else set()
        if shape not in (given, given[1:]) or len(counts) > 1 or 0 in counts:
            raise InputError(
                f"params[{name!r}] has the shape {given}; use {shape} for one set, or put "
                "the same number of sets before that for every parameter that varies."
            )
    n = max(counts, default=1)
    return {k: xp.broadcast_to(v, (n, *shapes[k])) for k, v in values.items()}, bool(counts)


def _run(problem: Problem, params: Params, name: str, each: Callable[..., Any]) -> Any:
    """`each(method, control, p, rows)` gives one experiment's result and its steps.

    Returns the results by set and experiment, the sets, and whether the caller gave several.
    """
    model, traced, table, rows = problem
    shapes = {
        key: (len(table.labels),) * (key in model.space.local) + shape
        for key, shape in model.shapes.items()
        if key not in model.inputs
    }
    sets, batched = parameter_sets(model, params, traced.used, shapes)

    def job(method: Method, control: Control, p: Params, rows: Rows) -> Any:
        function = functools.partial(each, method, control)
        results, steps = each_experiment(function, p, model.space.local, rows)
        return results, steps.max()

    control = model.options.control(traced.forcing.control(*rows.span), 2 * rows.moments.shape[1])
    programs = kept(traced.programs, name, dict)
    return run_job(job, model.options, programs, sets, rows, control, traced.states), sets, batched


def log_likelihood(problem: Problem, params: Params) -> Any:
    dynamics, in_transform = problem.model.dynamics, is_traced()

    def score(method: Method, control: Control, p: Params, rows: Rows) -> Any:
        scores = trajectory_scorer(dynamics, method, control, in_transform)(p, rows)
        return scores.rows.sum(), scores.steps

    values, _, batched = _run(problem, params, "log_likelihood", score)
    xp: Any = jnp if in_transform else np
    values = xp.where(xp.isnan(values), -np.inf, values).sum(1)
    return values if batched else values[0] if in_transform else float(values[0])


def _padded_states(problem: Problem, params: Params) -> Any:
    dynamics = problem.model.dynamics
    by_row = {name: 1.0 for name, kind in problem.model.inputs.items() if kind == "row"}

    def solve(method: Method, control: Control, p: Params, rows: Rows) -> Any:
        p = by_row | dict(p)
        return dynamics.trajectory(method, control, p, rows.times, rows.origin, rows.design)

    return _run(problem, params, "solve a table", solve)


def _places(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Where each row of the table lies in the padded arrays."""
    experiment = problem.table.experiment
    return experiment, np.arange(len(experiment)) - np.searchsorted(experiment, experiment)


def states(problem: Problem, params: Params) -> tuple[Any, bool]:
    """Leaves have the shape (sets, rows, ...), for the design's rows that are not doses."""
    found, _, batched = _padded_states(problem, params)
    order = np.argsort(problem.table.row)
    order = order[problem.table.is_sample[order]]
    experiment, within = (index[order] for index in _places(problem))
    return jax.tree.map(lambda y: y[:, experiment, within], found), batched


def filled(
    problem: Problem, params: Params, key: Any, by: str | None, reading: Any
) -> pd.DataFrame:
    """The design, with simulated values in its observed columns."""
    model, traced, table, rows = problem
    found, sets, batched = _padded_states(problem, params)
    if batched and by:
        raise InputError(f"params has several sets, and by={by!r}. Give one; see PerExperiment.")
    places, dynamics, local = _places(problem), model.dynamics, model.space.local
    for _, row, *_ in np.argwhere(np.isnan(jax.tree.leaves(found)[0][:, *places]))[:1]:
        raise table.error(row, None, "the solve failed before this row. Check the parameters.")

    def noisy(key: Any, sets: Params, rows: Rows, states: Any) -> Any:
        keys = jax.random.split(key, len(jax.tree.leaves(states)[0]))
        return jax.lax.map(
            lambda x: simulated(dynamics, x[0], x[1], local, rows, x[2]), (keys, sets, states)
        )

    made = kept(traced.programs, "fill", lambda: tuned_jit(noisy, "plain"))(key, sets, rows, found)
    made = {name: np.asarray(values)[:, *places] for name, values in made.items()}
    traced.check_simulated(made, table.times)
    needs = needs_of(model) if table.row_inputs else {}
    for name in needs:  # a row that lacks an input of its law stays empty
        for column in (table.row_inputs[k] for k in needs[name].names & table.row_inputs.keys()):
            made[name] = np.where(np.isnan(column), np.nan, made[name])
    frames = [
        with_values(table, {name: values[i] for name, values in made.items()}, reading)
        for i in range(len(jax.tree.leaves(found)[0]))
    ]
    if not batched:
        return frames[0]
    return pd.concat([f.assign(experiment=i) for i, f in enumerate(frames)], ignore_index=True)
