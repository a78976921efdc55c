"""Times of events in simulated studies, for the band over a Kaplan–Meier curve.

Every subject is followed to the study's end, and has its event where its cumulative hazard passes
an exponential draw. The program is traced now, and compiled when it is wanted.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._compile.devices import ParallelMap
from jmmc._compile.tracing import as_function, trace_with_shapes
from jmmc._model.checks import accumulates, needs_of
from jmmc._model.definition import Problem
from jmmc._model.regrouping import at_times
from jmmc._model.special_laws import Hazard
from jmmc._sampling.target import Setting
from jmmc._targets.ode import OdeTarget
from jmmc._targets.predictive import NEW, with_subjects

_STUDIES, _TIMES, _MOST_ROWS = 256, 96, 30_000
_LONGER = 8  # times the steps of the fit, as subjects who left early are now solved to the end


def event_times(
    target: OdeTarget, problem: Problem, setting: Setting, draws: Mapping[str, np.ndarray]
) -> Callable[[], dict[str, np.ndarray]]:
    """For each Hazard column, (studies, rows) of times since t0; infinite if after the end."""
    model, traced, table, rows = problem
    names = [name for name, law in traced.laws.items() if law.kind is Hazard]
    needs = needs_of(model) if names else {}
    names = [name for name in names if not accumulates(model, needs, name)]
    if not names or len(table.times) > _MOST_ROWS or target.use_filter:
        return dict
    space, dynamics = target.space, model.dynamics
    grid = rows.times.max() * np.linspace(0, 1, _TIMES) ** 2  # hazards often change fast at first
    data = OdeTarget.arguments(target, setting)
    control = data.control._replace(max_steps=_LONGER * (data.control.max_steps + _TIMES))
    on_grid = at_times(rows, np.tile(grid, (len(table.labels), 1)))
    by_row = {k: x for k, x in table.row_inputs.items() if k not in table.knots}
    data = data._replace(rows=on_grid, control=control, old=None)
    arguments = jax.tree.map(np.array, (data, table.experiment, by_row))

    def study(own: Any, arguments: Any) -> Any:
        (p, seed), (data, experiment, by_row) = own, arguments
        key, other = jax.random.split(jax.random.key(seed))
        p = space.complete(p)
        p = with_subjects(space, other, p, data.rows, NEW) if space.local else p
        states = target.likelihood.scores_at(setting.kind, False, p, data).states
        constant = {name: p[name] for name in space.local} | data.rows.inputs

        def of_a_row(row: Any) -> Any:
            e, inputs, waits = row
            own, *along = jax.tree.map(
                lambda x: x[e], (constant, data.rows.clock, states, data.rows.row_inputs)
            )

            def cumulative(at: Any) -> Any:
                laws = dynamics.observed(at[0], at[1], p | own | at[2] | inputs)
                return jnp.stack([laws[name].cumulative for name in names])

            return _crossing(grid, jax.lax.map(cumulative, tuple(along)), waits)

        waits = jax.random.exponential(key, (len(experiment), len(names)))
        return jax.lax.map(of_a_row, (experiment, by_row, waits))

    shape = next(iter(draws.values())).shape[:2]
    picks = np.unravel_index(
        np.random.default_rng(0).integers(np.prod(shape), size=_STUDIES), shape
    )
    own = {name: draws[name][picks] for name in space.shapes}, np.arange(_STUDIES)
    frozen = as_function(*trace_with_shapes(study, jax.tree.map(lambda x: x[0], own), arguments))

    def compute() -> dict[str, np.ndarray]:
        times = ParallelMap(frozen, 32, 32, alone=True, use="light", native=True)(own, arguments)
        places = [list(table.values).index(name) for name in names]
        return {f"event times {i}": times[..., k].astype("float32") for k, i in enumerate(places)}

    return compute


def _crossing(grid: np.ndarray, cumulative: Any, waits: Any) -> Any:
    """By linear interpolation, for each column of `cumulative`. NaN after a failed solve."""
    rises = jnp.maximum(jnp.diff(cumulative, axis=0), 1e-300)
    time = np.diff(grid) @ jnp.clip((waits - cumulative[:-1]) / rises, 0, 1)
    return jnp.where(cumulative[-1] < waits, jnp.inf, time)
