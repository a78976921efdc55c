"""Does a table suit a model? Refusals, and warnings where it may be misread."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jmmc._compile.scalars import as_scalars
from jmmc._compile.tracing import dependencies, trace
from jmmc._data.table import Table
from jmmc._errors import InputError, listed, warn
from jmmc._model.autocorrelated import Autocorrelated
from jmmc._model.definition import Definition, Problem
from jmmc._model.occasions import per_occasion
from jmmc._model.special_laws import Hazard
from jmmc._model.states import flat_indices
from jmmc._model.tails import log_tail
from jmmc._model.traced import Law

_UNEVEN = 1.5  # a gap between rows, over the usual one, at which a row may be absent
_MOST_OPERATIONS = 2000


class Needs(NamedTuple):
    """What one column's law depends on."""

    states: set[int]
    names: set[str]


def check_likelihood(problem: Problem) -> list[str]:
    """Raise at what has no likelihood. Warn of what may be misread, and return those warnings."""
    model, traced, table, _ = problem
    if lacking := per_occasion(model.space):  # with a column of occasions they would be vectors
        raise InputError(
            f"{listed(lacking)} is PerOccasion, and no column of occasions is named. Give one, as "
            'in occasion="OCC" (--occasion).'
        )
    for name, law in traced.laws.items():
        _check_values(table, name, law)
        if law.kind is Autocorrelated:
            _check_series(table, name)
    for name in table.censored:
        _check_tail(model, table, name, traced.laws[name])
    needs = needs_of(model) if table.row_inputs or model.dynamics.accumulators else {}
    for name, (_, names) in needs.items():
        for key in sorted(names & table.row_inputs.keys()):
            lacks = np.isnan(table.row_inputs[key]) & ~np.isnan(table.values[name])
            for row in np.flatnonzero(lacks)[:1]:
                raise table.error(row, key, f"the input is missing, and {name!r} needs it. Add it.")
    found = table.warnings + _window_warnings(problem, needs) + _hazard_warnings(problem, needs)
    warn(found)
    return found


def _check_values(table: Table, name: str, law: Law) -> None:
    if law.kind is None:
        raise InputError(
            f"observe gives a plain value for {name!r}, and a likelihood needs noise. "
            "Return a distribution, such as dist.Normal(value, sigma), or use jmmc.match."
        )
    values, side, noise = table.values[name], table.censored.get(name, 0), law.kind.__name__
    for row in np.flatnonzero(law.excludes(values) & (side == 0))[:1]:
        problem = (
            f"the value {values[row]:g} is impossible under {noise} noise. Correct it, give a "
            "limit of detection as in <0.05, empty the cell, or use another law."
        )
        raise table.error(row, name, problem)
    is_empty = (values == np.where(side > 0, law.low, law.high)) & (
        (abs(side) == 1) | (not law.is_discrete)
    )
    is_outside = (values < law.low) | (values > law.high) | is_empty
    for row in np.flatnonzero(is_outside & (side != 0))[:1]:
        problem = (
            f"the limit {values[row]:g} is not inside the range of {noise} noise. "
            "Give the limit of detection itself, or use another law."
        )
        raise table.error(row, name, problem)


def _check_series(table: Table, name: str) -> None:
    for row in np.flatnonzero(table.censored.get(name, 0))[:1]:
        problem = "Autocorrelated cannot take a censored value. Empty the cell, or use a plain law."
        raise table.error(row, name, problem)
    rows = np.flatnonzero(~np.isnan(table.values[name]) & np.isfinite(table.times))
    is_repeat = (np.diff(table.times[rows]) == 0) & (np.diff(table.experiment[rows]) == 0)
    for row in rows[1:][is_repeat][:1]:
        problem = (
            f"there is another value at the time {table.times[row]:g}, and under Autocorrelated "
            "both would have the same noise. Give each series of replicates its own label, by=."
        )
        raise table.error(row, name, problem)


def _tail_of(model: Definition, name: str) -> Any:
    def tail(t: Any, p: Any) -> Any:
        y = jax.tree.map(lambda leaf: leaf * t, model.dynamics.start(p))
        return log_tail(model.dynamics.observed(t, y, p)[name], t, jnp.ones(()))

    return tail


def _check_tail(model: Definition, table: Table, name: str, law: Law) -> None:
    try:
        trace(_tail_of(model, name), jnp.zeros(()), model.example())
    except NotImplementedError:
        problem = (
            f"the value is censored, and NumPyro's {getattr(law.kind, '__name__', '')} has no "
            "distribution function. Use a law that has one, such as Normal, Gamma or Poisson."
        )
        raise table.error(int(np.flatnonzero(table.censored[name])[0]), name, problem) from None


def tails_have_gradient(problem: Problem) -> bool:
    """JAX cannot differentiate some distribution functions by their shape."""
    try:
        for name in problem.table.censored:
            trace(
                jax.grad(_tail_of(problem.model, name), (0, 1)),
                jnp.zeros(()),
                problem.model.example(),
            )
    except (ValueError, NotImplementedError, TypeError):
        return False
    return True


def needs_of(model: Definition) -> dict[str, Needs]:
    p = model.example()
    y, laws = jax.eval_shape(model.dynamics.start, p), dict[str, int]()

    def arguments(y: Any, p: Any, t: Any) -> list[Any]:
        parts = {k: jax.tree.leaves(v) for k, v in model.dynamics.observed(t, y, p).items()}
        laws.update({name: sum(map(jnp.size, leaves)) for name, leaves in parts.items()})
        return [jnp.asarray(leaf, float) for leaves in parts.values() for leaf in leaves]

    program = trace(arguments, y, p, jnp.zeros(()))
    # Entry by entry if that can be done, else array by array.
    if scalar := as_scalars(program, _MOST_OPERATIONS):
        used: list[Any] = dependencies(scalar)
    else:
        owners = np.repeat(np.arange(len(program.in_avals)), [a.size for a in program.in_avals])
        pairs = zip(dependencies(program, into_calls=True), program.out_avals, strict=True)
        used = [set(np.flatnonzero(np.isin(owners, [*d]))) for d, a in pairs for _ in range(a.size)]
    states, found = sum(leaf.size for leaf in jax.tree.leaves(y)), {}
    names = [name for name in sorted(p) for _ in range(p[name].size)]
    for name, count in laws.items():
        entries, used = set[int]().union(*used[:count]), used[count:]
        own = {key for i, key in enumerate(names, states) if i in entries}
        found[name] = Needs({i for i in entries if i < states}, own)
    return found


def _window_warnings(problem: Problem, needs: dict[str, Needs]) -> list[str]:
    model, _, table, rows = problem
    y, found = jax.eval_shape(model.dynamics.start, model.example()) if needs else None, []
    for state, length in model.dynamics.accumulators.items():
        indices = set(flat_indices("accumulators", y, state))
        # The hazard between two rows is what it should count, however far apart they are.
        counts = [name for name in needs if problem.traced.laws[name].kind is not Hazard]
        for name in (name for name in counts if needs[name].states & indices):
            is_seen = ~np.isnan(table.values[name])
            elapsed = (table.times - rows.origin[table.experiment])[is_seen]
            if length and (elapsed < length * (1 - 1e-9)).any():
                found.append(
                    f"The window of {state!r}, {length:g} long, starts before t0 for the first "
                    f"{name!r}, which so counts only from t0. Set an earlier t0 in the Model."
                )
            elif not length and (doubt := _doubt(table, is_seen)):
                found.append(
                    f"{name!r} is taken to count since the row before, but {doubt}. If each value "
                    f"covers a fixed window, give its length: accumulators={{{state!r}: length}}."
                )
    return found


def accumulates(model: Definition, needs: dict[str, Needs], name: str) -> bool:
    """Whether a column's law sees a state that starts from 0 again at each row."""
    y = jax.eval_shape(model.dynamics.start, model.example())
    states = (flat_indices("accumulators", y, state) for state in model.dynamics.accumulators)
    return any(needs[name].states & set(indices) for indices in states)


def _hazard_warnings(problem: Problem, needs: dict[str, Needs]) -> list[str]:
    """Where a subject's cumulative hazard would be counted twice, or not at all."""
    model, traced, table, rows = problem
    found, is_later = [], table.times > rows.origin[table.experiment]
    for name in (name for name, law in traced.laws.items() if law.kind is Hazard):
        is_seen = ~np.isnan(table.values[name]) & is_later
        if accumulates(model, needs, name):
            ends = pd.Series(np.where(is_seen, table.times, -np.inf)).groupby(table.experiment)
            is_lost = ~is_seen & is_later & (table.times < ends.transform("max"))
            problem_rows = np.flatnonzero(is_lost)
            advice = (
                f"{name!r} is empty, so the hazard since the row before is not counted. Write 0 "
                "on every row at which the subject is followed and has no event."
            )
        else:
            is_again = is_seen & (pd.Series(is_seen).groupby(table.experiment).cumsum() > 1)
            by_row = {k for k, kind in model.inputs.items() if kind == "row"}
            is_person = len(table.labels) > 1 and not by_row
            problem_rows = np.flatnonzero(is_again & bool(model.space.local or is_person))
            advice = (
                f"this experiment has several values of {name!r}, and each was read as another "
                "person, at risk since t0. For one person, keep only the last row's; or for "
                "repeated events, name the cumulative hazard in accumulators=."
            )
        found += [str(table.error(row, name, advice)) for row in problem_rows[:1]]
    return found


def _doubt(table: Table, is_seen: np.ndarray) -> str:
    """Why the values of `is_seen` rows may not count from one row to the next."""
    gaps = pd.Series(table.times).groupby(table.experiment).diff()
    own = pd.Series(table.times[is_seen]).groupby(table.experiment[is_seen]).diff()
    usual, apart = gaps[gaps > 0].median(), own[own > 0].median()
    if apart > _UNEVEN * usual:
        return f"its values are {apart:g} apart, and the rows {usual:g}"
    counted = gaps[is_seen & (gaps > 0)]
    if counted.max() > _UNEVEN * counted.min():
        return f"those gaps differ in length ({listed(sorted(set(counted.round(9))), 4)})"
    return ""
