"""What a reset, or a dose at steady state, makes of the state."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jmmc._ode import hybrid, steady
from jmmc._ode.events import Events
from jmmc._ode.interval import Stop
from jmmc._ode.schedule import emptied
from jmmc._ode.stepping import Progress
from jmmc._ode.system import Parts, System

# Solves from a state across an interval in which nothing jumps.
Crossing = Callable[[Progress, Stop], Progress]


def restarted(
    system: System,
    events: Events,
    cross: Crossing,
    first: Parts,
    rtol: Array,
    progress: Progress,
    stop: Stop,
) -> Progress:
    """The state after `stop`, which may be a restart. `first` is the state at the origin."""
    assert stop.restart
    happens, restart = stop.restart

    def run(progress: Progress, time: Array, span: Array, rates: dict[int, Array]) -> Progress:
        held = {i: (value, jnp.zeros_like(value)) for i, value in restart.inputs.items()}
        return cross(progress, Stop(stop.start + stop.span + time, span, rates, {}, {}, held))

    new = hybrid.after(stop, progress)._replace(y=first if restart.state is None else restart.state)
    trough = functools.partial(
        steady.trough, system, run, new, events.targets, events.accumulators, rtol
    )
    if events.has_steady_doses and restart.adds is None:
        new = trough(restart)
    elif events.has_steady_doses:
        # What the dose adds is its steady state less that of no dose, which holds any baseline.
        def at(share: Array) -> Progress:
            interval = jnp.where((share > 0) | (restart.adds > 0), restart.interval, 0)
            return trough(restart._replace(amount=share * restart.amount, interval=interval))

        both = lax.map(at, jnp.array([1.0, 0.0], stop.span.dtype))
        pairs = zip(both.y, progress.y, strict=True)
        new = new._replace(
            y=tuple(jnp.where(restart.adds > 0, now + x[0] - x[1], x[0]) for x, now in pairs),
            steps=both.steps.max(),
            peak=tuple(x[0] for x in both.peak),
        )
    y = tuple(jnp.where(happens, a, b) for a, b in zip(new.y, progress.y, strict=True))
    for state in events.accumulators:  # they count what happened, which no restart undoes
        y = system.change(y, state, lambda _, state=state: system.entry(progress.y, state))  # type: ignore[misc]
    return new._replace(y=emptied(system, y, stop))
