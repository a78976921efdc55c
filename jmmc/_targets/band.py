"""The predictive band that a result draws over its data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._data.inputs import Knots
from jmmc._ensemble.target import Setting
from jmmc._jax.compiler import Use, kept
from jmmc._jax.devices import ParallelMap, batch_size
from jmmc._jax.store import subcache
from jmmc._jax.tracing import as_function, trace_with_shapes
from jmmc._model.definition import Problem
from jmmc._model.likelihood import simulated
from jmmc._model.rows import Rows, lengths_of, some_of
from jmmc._ode.events import LAST
from jmmc._targets.likelihood import Data
from jmmc._targets.ode import OdeTarget

_TIMES = 160
_MOST_EXPERIMENTS = 12
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def predictive_band(
    target: OdeTarget, problem: Problem, setting: Setting, x: np.ndarray
) -> Callable[[], dict[str, np.ndarray]]:
    """Traced now, so that it is the band of this model as it is; compiled when it is wanted."""
    likelihood, data = target.likelihood, OdeTarget.arguments(target, setting)
    first, columns = (
        np.arange(len(data.rows.origin))[:_MOST_EXPERIMENTS],
        list(problem.table.values),
    )
    rows = some_of(data.rows, lengths_of(problem.table), first)
    # A count depends on the intervals, the filter on the data, and a law on the row's own inputs.
    keeps_times = data.diffusion is not None or likelihood.dynamics.accumulators
    if not (keeps_times or rows.row_inputs.keys() - rows.design.knots.keys()):
        rows = _on_grid(rows)
    control = data.control._replace(max_steps=data.control.max_steps + 2 * _TIMES)
    data = data._replace(rows=rows, control=control, old=None)
    shown = (slice(None), slice(None, None, max(1, rows.times.shape[1] // 1000)))

    def simulate(own: Any, data: Data) -> Any:
        u, seed = own
        p, _, scores = likelihood.scores(setting.kind, False, u, data)
        p, key, local = likelihood.space.complete(p), jax.random.key(seed), likelihood.space.local
        made = simulated(likelihood.dynamics, key, p, local, data.rows, scores.states)
        return jnp.stack([made[name][shown].astype(float) for name in columns], 1)

    batch = batch_size(target.bytes_per_chain + 8.0 * _TIMES * rows.origin.size * target.states)

    key = "band", setting.kind, batch, shown[1].step, *columns
    use: Use = "once" if setting.cost < 1e5 else "light"
    own = x[np.arange(1024) % len(x)], np.arange(1024)

    def build() -> ParallelMap:
        frozen = as_function(*trace_with_shapes(simulate, (x[0], np.int64(0)), data))
        return ParallelMap(frozen, batch, alone=True, use=use, cache=subcache(target.cache, *key))

    data = jax.tree.map(np.array, data)
    program = kept(target.programs, (*key, str(jax.tree.map(np.shape, data))), build)

    def band() -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            made, times = program(own, data), np.asarray(data.rows.clock)[shown]
        solved = np.isfinite(made).all((1, 2, 3))
        quantiles = np.quantile(made[solved] if solved.any() else made, _LEVELS, axis=0)
        return {"time": times, "quantiles": np.moveaxis(quantiles, 0, 2)}

    if target.is_thread_safe:
        return band
    made = band()  # a callback may do something else later
    return lambda: made


def _on_grid(rows: Rows) -> Rows:
    """The same experiments at evenly spaced times, with nothing observed."""
    times = np.linspace(0, rows.times[:, -1], _TIMES, axis=1)
    values = {name: np.repeat(v[:, :1], _TIMES, 1) for name, v in rows.values.items()}
    inputs = {}
    for name, knots in rows.design.knots.items():
        experiment = np.repeat(np.arange(len(times)), knots.time.shape[1])
        inputs[name] = Knots(experiment, *map(np.ravel, knots)).at(
            np.indices(times.shape)[0], times
        )
    rank = None if rows.design.rank is None else np.full(times.shape, LAST)
    return rows._replace(
        times=times,
        values=values,
        present=dict.fromkeys(values, times < 0),
        row_inputs=inputs,
        censored={},
        design=rows.design._replace(rank=rank, is_steady=None),
    )
