"""The plain likelihood: solve once from t0, and score every row."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from jmmc._jax.compiler import map_rows
from jmmc._model.dynamics import Dynamics, Params, log_prob
from jmmc._model.rows import Rows
from jmmc._ode.stepping import Control, Method

_MOST_ROWS_AT_ONCE = 64


class Scores(NamedTuple):
    """Of one experiment. The compiler drops whatever a caller leaves unused."""

    rows: Array  # each row's log likelihood; NaN after a failed solve
    steps: Array
    residuals: dict[str, Array]  # in units of the noise; 0 where missing
    states: Any


Scorer = Callable[[Params, Rows], Scores]


def each_experiment(
    function: Callable[[Params, Any], Any], p: Params, local: Collection[str], rows: Any
) -> Any:
    """Results gain a leading axis. A loop, not a `vmap`, keeps the chains contiguous."""

    def one(own: Any) -> Any:
        values, rows = own
        return function({**p, **values, **rows.inputs}, rows)

    own = {name: p[name] for name in local}, rows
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
        states, steps = dynamics.trajectory(method, control, p, rows.times, rows.origin)

        def one_row(row: Any) -> Any:
            t, y, values, present = row
            laws, total, residuals = dynamics.observed(t, y, p), jnp.zeros(()), {}
            for name, value in values.items():
                law = laws[name]
                if differentiable:
                    law = dynamics.observed(t, *_shielded((y, dict(p)), present[name]))[name]
                total += jnp.where(present[name], log_prob(law, value), 0)
                residuals[name] = jnp.where(present[name], residual(law, value), 0)
            return total, residuals

        times = rows.origin + rows.times
        each = times, states, rows.values, rows.present
        # Elsewhere only a loop keeps the chains as the innermost axis.
        at_once = in_lanes and len(times) <= _MOST_ROWS_AT_ONCE
        total, residuals = map_rows(one_row)(each) if at_once else jax.lax.map(one_row, each)
        # A failure lasts to the end. Noise laws may turn its NaN into −inf, so restore it.
        failed = jnp.any(jnp.array([jnp.isnan(y[-1]).any() for y in jax.tree.leaves(states)]))
        return Scores(jnp.where(failed, jnp.nan, total), steps, residuals, states)

    return score


def _shielded(tree: Any, present: Array) -> Any:
    """At a missing value the law may be singular, and 0 × inf would spoil the gradient."""
    return jax.tree.map(lambda x: jnp.where(present, x, jax.lax.stop_gradient(x)), tree)


def residual(law: Any, value: Array) -> Array:
    if isinstance(law, dist.LogNormal):
        return (jnp.log(value) - law.loc) / law.scale
    try:
        return jnp.nan_to_num((value - law.mean) / jnp.sqrt(law.variance))
    except NotImplementedError:
        return jnp.zeros_like(value)
