"""The plain likelihood: solve once from t0, and score every row."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from jmmc._compile.xla.hints import map_rows
from jmmc._model.autocorrelated import Autocorrelated, Series
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.laws import log_prob
from jmmc._model.rows import Rows
from jmmc._model.tails import log_tail, shielded
from jmmc._ode.stepping import Control, Method

_MOST_ROWS_AT_ONCE = 64
_STARTLING = -12.0  # the log probability of a count that tells of a misfit, however small its mean


class Scores(NamedTuple):
    """Of one experiment. The compiler drops whatever a caller leaves unused."""

    rows: Array  # each row's log likelihood; NaN after a failed solve
    steps: Array
    residuals: dict[str, Array]  # in units of the noise; 0 where missing
    states: Any
    columns: Any = None  # each column's part of `rows`
    peak: Any = None  # as the solution has it
    is_telling: Any = None  # for each column of counts, the rows whose residual is near normal
    centres: Any = None  # each law's prediction; only of the columns that have residuals
    left_out: Any = None  # `columns`, with each value given all the others


Scorer = Callable[[Params, Rows], Scores]


def each_experiment(
    function: Callable[..., Any], p: Params, local: Collection[str], rows: Rows, *more: Any
) -> Any:
    """Results gain a leading axis. A loop, not a `vmap`, keeps the chains contiguous."""

    def one(own: Any) -> Any:
        values, rows, more = own
        return function({**p, **values, **rows.inputs}, rows, *more)

    own = {name: p[name] for name in local}, rows, more
    if len(rows.origin) > 1:
        return jax.lax.map(one, own)
    return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], own)))


def trajectory_scorer(
    dynamics: Dynamics,
    method: Method,
    control: Control,
    differentiable: bool,
    in_lanes: bool = False,
) -> Scorer:
    """`in_lanes` says that `vmap_last` will see the rows, as it does outside any loop."""

    def score(p: Params, rows: Rows) -> Scores:
        states, steps, peak = dynamics.trajectory(
            method, control, p, rows.times, rows.origin, rows.design
        )
        found = scored(dynamics, p, rows, states, differentiable, in_lanes)
        return found._replace(steps=steps, peak=peak)

    return score


def scored(
    dynamics: Dynamics, p: Params, rows: Rows, states: Any, differentiable: bool, in_lanes: bool
) -> Scores:
    """One experiment's rows at these states."""

    def one_row(row: Any) -> Any:
        t, y, values, present, inputs, censored = row
        own, total = {**p, **inputs}, jnp.zeros(())
        residuals, parts, is_telling, centres, time_scales = {}, {}, {}, {}, {}
        laws = dynamics.observed(t, y, own)
        for name, value in values.items():
            law, is_exact, parts[name] = laws[name], present[name], jnp.zeros(())
            if name in censored:
                is_exact &= censored[name] == 0
                is_limit = present[name] & ~is_exact
                tail = dynamics.observed(t, *shielded((y, own), is_limit))[name]
                parts[name] = jnp.where(is_limit, log_tail(tail, value, censored[name]), 0)
            if differentiable:
                law = dynamics.observed(t, *shielded((y, own), is_exact))[name]
            if isinstance(law, Autocorrelated):
                law, time_scales[name] = law.law, jnp.asarray(law.time_scale, float)
            parts[name] += jnp.where(is_exact, log_prob(law, value), 0)
            total += parts[name]
            residuals[name] = jnp.where(is_exact, residual(law, value), 0)
            if getattr(law, "is_discrete", False):
                is_telling[name] = (_variance(law) > 1) | (parts[name] < _STARTLING)
            if (middle := centre(law)) is not None:
                centres[name] = middle
        return total, residuals, parts, is_telling, centres, time_scales

    times = rows.clock
    each = times, states, rows.values, rows.present, rows.row_inputs, rows.censored
    # Elsewhere only a loop keeps the chains as the innermost axis.
    at_once = in_lanes and len(times) <= _MOST_ROWS_AT_ONCE
    found = map_rows(one_row)(each) if at_once else jax.lax.map(one_row, each)
    total, residuals, parts, is_telling, centres, time_scales = found
    left_out = dict(parts)
    for name, scales in time_scales.items():
        series = Series(times, residuals[name], scales, rows.present[name])
        left_out[name] += series.gains_from_all_others()
        residuals[name], gains = series.innovations()
        parts[name], total = parts[name] + gains, total + gains
    # A failure lasts to the end. Noise laws may turn its NaN into −inf, so restore it.
    failed = jnp.any(jnp.array([jnp.isnan(y[-1]).any() for y in jax.tree.leaves(states)]))
    total, steps = jnp.where(failed, jnp.nan, total), jnp.zeros(())
    return Scores(total, steps, residuals, states, parts, None, is_telling, centres, left_out)


def simulated(
    dynamics: Dynamics,
    keys: Array,
    p: Params,
    local: Collection[str],
    rows: Rows,
    states: Any,
    is_linked: Any = True,
) -> dict[str, Array]:
    """Noisy values of each column, for keys and states of the shape (experiments, rows, ...).

    Only the rows that `is_linked` share their noise, where that is autocorrelated.
    """

    def measure(p: Params, rows: Rows, keys: Array, states: Any, is_linked: Array) -> Any:
        return dynamics.measure_rows(keys, rows.clock, states, p, rows.row_inputs, is_linked)

    return each_experiment(measure, p, local, rows, keys, states, jnp.full(keys.shape, is_linked))


def _variance(law: Any) -> Any:
    try:
        return law.variance
    except NotImplementedError:
        return 0.0


def centre(law: Any) -> Array | None:
    """What a residual is measured from. None for a law that has none."""
    try:
        median_or_mean = jnp.exp(law.loc) if isinstance(law, dist.LogNormal) else law.mean
        return jnp.asarray(median_or_mean, float)
    except NotImplementedError:
        return None


def residual(law: Any, value: Array) -> Array:
    if isinstance(law, dist.LogNormal):
        return (jnp.log(value) - law.loc) / law.scale
    try:
        return jnp.nan_to_num((value - law.mean) / jnp.sqrt(law.variance))
    except NotImplementedError:
        return jnp.zeros_like(value)
