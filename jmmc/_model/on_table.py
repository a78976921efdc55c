"""A model at given parameters, on a table: its states, simulated values and log likelihood."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jmmc._compile.xla.hints import is_traced, kept, tuned_jit
from jmmc._data.design import with_values
from jmmc._data.table import Table
from jmmc._errors import InputError, listed, one_of, suggestion, warn
from jmmc._model import failures
from jmmc._model.checks import needs_of
from jmmc._model.definition import Definition, Problem
from jmmc._model.dynamics import Params
from jmmc._model.likelihood import each_experiment, simulated, trajectory_scorer
from jmmc._model.regrouping import places_of
from jmmc._model.rows import Rows
from jmmc._model.solving import run_job
from jmmc._model.states import check_real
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
    params = {k: _code(k, v, own.categories.get(k, ())) for k, v in params.items()}
    check_real("params", params)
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
        if name in own.space.walks and given[-1:] != shape:
            raise InputError(
                f"params[{name!r}] has the shape {given}, and these times need the RandomWalk's "
                f"values at {shape[0]} knots after t0. Give a vector of that length, or longer."
            )
        counts |= {given[0]} if given and given[1:] == shape else set()
        if shape not in (given, given[1:]) or len(counts) > 1 or 0 in counts:
            raise InputError(
                f"params[{name!r}] has the shape {given}; use {shape} for one set, or put "
                "the same number of sets before that for every parameter that varies."
            )
    n = max(counts, default=1)
    return {k: xp.broadcast_to(v, (n, *shapes[k])) for k, v in values.items()}, bool(counts)


def _code(name: str, value: Any, categories: tuple[Any, ...]) -> Any:
    if not (categories and isinstance(value, str)):
        return value
    one_of(f"params[{name!r}]", value, categories)
    return categories.index(value)


class Run(NamedTuple):
    results: Any  # by set and experiment
    sets: dict[str, Any]
    is_batched: bool  # whether the caller gave several sets
    is_stuck: Any  # for each set, whether the solver ran out of steps


def run(
    problem: Problem,
    params: Params,
    name: Hashable,
    each: Callable[..., Any],
    shared: Any = None,
    local: Any = None,
) -> Run:
    """`each(method, control, p, rows)` gives one experiment's result and its steps.

    `shared` and `local` are further entries of p, for each set or for each set and experiment.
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
        results, steps = each_experiment(function, p, [*model.space.local, *(local or ())], rows)
        return results, steps.max()

    control = model.options.control(traced.forcing.control(*rows.span), 2 * rows.moments.shape[1])
    programs = kept(traced.programs, name, dict)
    own = sets | (shared or {}) | (local or {})
    results, is_stuck = run_job(job, model.options, programs, own, rows, control, traced.footprint)
    return Run(results, sets, batched, is_stuck)


def log_likelihood(problem: Problem, params: Params) -> Any:
    dynamics, in_transform = problem.model.dynamics, is_traced()

    def score(method: Method, control: Control, p: Params, rows: Rows) -> Any:
        scores = trajectory_scorer(dynamics, method, control, in_transform)(p, rows)
        return scores.rows.sum(), scores.steps

    values, _, batched, is_stuck = run(problem, params, "log_likelihood", score)
    if not in_transform and is_stuck.any():
        text = "The solver ran out of steps, so the log likelihood is -inf."
        warn([" ".join([text, *failures.why_stuck(problem.model)])])
    xp: Any = jnp if in_transform else np
    values = xp.where(xp.isnan(values), -np.inf, values).sum(1)
    return values if batched else values[0] if in_transform else float(values[0])


def padded_states(problem: Problem, params: Params) -> Run:
    dynamics = problem.model.dynamics
    by_row = {name: 1.0 for name, kind in problem.model.inputs.items() if kind == "row"}

    def solve(method: Method, control: Control, p: Params, rows: Rows) -> Any:
        p = by_row | dict(p)
        return dynamics.trajectory(method, control, p, rows.times, rows.origin, rows.design)[:2]

    return run(problem, params, "solve a table", solve)


def sample_rows(table: Table) -> np.ndarray:
    """Those that stand for the source's rows, in its order, less the doses."""
    order = np.argsort(table.row, kind="stable")
    return order[(table.is_sample & (table.replicate == 0))[order]]


def measured(problem: Problem, sets: Params, states: Any, key: Any) -> dict[str, np.ndarray]:
    """Noisy values, as (sets, the table's rows). NaN where a row lacks an input of the law."""
    model, traced, table, rows = problem

    def noisy(key: Any, sets: Params, rows: Rows, states: Any) -> Any:
        def one(each: Any) -> Any:
            keys = jax.random.split(each[0], rows.times.shape)
            return simulated(model.dynamics, keys, each[1], model.space.local, rows, each[2])

        keys = jax.random.split(key, len(jax.tree.leaves(states)[0]))
        return jax.lax.map(one, (keys, sets, states))

    made = kept(traced.programs, "fill", lambda: tuned_jit(noisy, "plain"))(key, sets, rows, states)
    made = {name: np.asarray(made[name])[:, *places_of(table.experiment)] for name in traced.laws}
    for name, is_lacking in lacking(problem).items():
        made[name] = np.where(is_lacking, np.nan, made[name])
    return made


def lacking(problem: Problem) -> dict[str, np.ndarray]:
    """For each column whose law needs a row's own input, the rows that have none."""
    inputs = problem.table.row_inputs
    needs = (
        kept(problem.traced.programs, "needs", lambda: needs_of(problem.model)) if inputs else {}
    )
    used = {name: [inputs[k] for k in each.names & inputs.keys()] for name, each in needs.items()}
    return {name: np.isnan(columns).sum(0) > 0 for name, columns in used.items() if columns}


def states(problem: Problem, params: Params) -> tuple[Any, bool]:
    """Leaves have the shape (sets, rows, ...), for the design's rows that are not doses."""
    found, _, batched, _ = solved = padded_states(problem, params)
    if not is_traced() and (failure := _failure(problem, solved)):
        warn([failure])
    order = sample_rows(problem.table)
    experiment, within = (index[order] for index in places_of(problem.table.experiment))
    return jax.tree.map(lambda y: y[:, experiment, within], found), batched


def _failure(problem: Problem, solved: Run) -> str | None:
    """Where the first solve that failed did so, and why."""
    model, traced, table, rows = problem
    if not (found := failures.first_failure(solved.results, 3)):
        return None
    (i, e, within), count = found
    row = min(np.searchsorted(table.experiment, e) + within, len(table.times) - 1)
    p = {name: x[i, e] if name in model.space.local else x[i] for name, x in solved.sets.items()}
    own = jax.tree.map(lambda x: x[e], rows)
    p = dict.fromkeys(model.inputs, 1.0) | p | own.inputs
    why = failures.reason(model, traced, p, own.origin, own.design, solved.is_stuck[i])
    sentence = failures.sentence(table.times[row], count, len(solved.is_stuck), why)
    return f"{table.cells.place(table.row[row], table.cells.time)}. {sentence}"


def filled(
    problem: Problem, params: Params, key: Any, by: str | None, reading: Any
) -> pd.DataFrame:
    """The design, with simulated values in its observed columns."""
    _, traced, table, _ = problem
    found, sets, batched, _ = solved = padded_states(problem, params)
    if batched and by:
        raise InputError(f"params has several sets, and by={by!r}. Give one; see PerExperiment.")
    if failure := _failure(problem, solved):
        raise InputError(failure)

    made = measured(problem, sets, found, key)
    traced.check_simulated(made, table.times)
    frames = [
        with_values(table, {name: values[i] for name, values in made.items()}, reading)
        for i in range(len(jax.tree.leaves(found)[0]))
    ]
    if not batched:
        return frames[0]
    return pd.concat([f.assign(experiment=i) for i, f in enumerate(frames)], ignore_index=True)
