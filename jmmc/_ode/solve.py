"""A whole solve: one scan over the stops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._ode.schedule import Events, Stop, cross, reset, schedule
from jmmc._ode.stepping import Control, Method, Progress, begin
from jmmc._ode.system import Parts, System


class Solution(NamedTuple):
    states: Any  # the state's pytree with a leading axis of time; NaN from a failure on
    steps: Array


def solve(
    method: Method,
    system: System,
    y0: Any,
    params: Any,
    times: Array,
    origin: Array,
    events: Events,
    control: Control,
) -> Solution:
    """`times` are sorted and count from `origin`, so a large origin costs them no precision."""
    events = events.with_switches(control.switches, origin)
    stops, rows = schedule(times, events)
    args = system.arguments(params)

    def to_next_stop(progress: Progress, stop: Stop) -> tuple[Progress, Parts]:
        progress = cross(method, system, args, origin, events, control, progress, stop)
        return progress._replace(y=reset(system, progress.y, stop)), progress.y

    end, parts = lax.scan(to_next_stop, begin(system.pack(y0), times[-1], control), stops)
    parts = tuple(part if rows is None else part[rows] for part in parts)
    states = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, jnp.nan), system.unpack(parts))
    return Solution(states, end.steps)
