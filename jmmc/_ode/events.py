"""What happens during a solve, besides the equations. Times count from its origin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

LAST = 1e30  # a rank that comes after any row's


class Deliveries(NamedTuple):
    """Amounts added to states. Each field is a vector, so their number compiles nothing."""

    time: Array
    key: Array  # with `rank`, its place among the stops: `time`, or a hair to either side
    rank: Array
    target: Array  # an index into `Events.targets`
    amount: Array
    duration: Array


class Restarts(NamedTuple):
    """Returns to the initial state; then, if `interval` is positive, to a dose's steady state.

    That is the state just before the dose is given once more.
    """

    time: Array
    rank: Array
    target: Array
    amount: Array
    duration: Array
    lag: Array
    interval: Array  # negative for padding, which restarts nothing
    is_reset: Array  # which turns every compartment on
    adds: Any  # if any does, whether the steady state is added to the state, which is then kept
    inputs: dict[Any, Array]  # those that change, as the restart's own row gives them
    state: Any = None  # the initial state under those inputs, if they bear on it


class Switches(NamedTuple):
    """A state that is turned off is held at 0, until a switch, a dose or a reset turns it on."""

    time: Any
    rank: Any
    target: Any
    is_on: Any


class Knots(NamedTuple):
    """A piecewise linear input. Before the first knot, its value holds."""

    time: Any
    value: Any
    slope: Any


class Delays(NamedTuple):
    """In the order of the system's pasts."""

    lengths: tuple[Array, ...]
    history: Callable[[Array], Any]  # the state before the origin, in the system's layout


class Events(NamedTuple):
    deliveries: Deliveries | None = None
    restarts: Restarts | None = None
    switches: Switches | None = None
    targets: tuple[int, ...] = ()  # flat indices of states, as are those below
    has_infusions: bool = False
    has_steady_doses: bool = False
    breakpoints: Any = ()  # a sequence or an array
    actions: Any = ()  # the times at which the state is assigned to, in the order that they act
    resets: tuple[int, ...] = ()  # states that return to zero after each time
    windows: tuple[tuple[int, float], ...] = ()  # states seen as their gain over so long
    inputs: tuple[tuple[int, Knots], ...] = ()  # with their positions among the arguments
    rank: Any = 0.0  # of each time that is asked for
    is_steady: Any = None  # for each of those, whether it stands for infinity
    delays: Delays | None = None
    window: Any = None  # for a watched function: the time from which, and the level above which
    sides: Any = None  # of the events on the state, before the origin; None if they take their own

    def with_breakpoints(self, times: Any, origin: Any) -> "Events":
        if not len(times):
            return self
        return self._replace(breakpoints=jnp.append(jnp.array(self.breakpoints), times - origin))

    @property
    def accumulators(self) -> list[int]:
        return [*self.resets, *(state for state, _ in self.windows)]


def nudged(time: Array, side: Any) -> Array:
    """A hair later or earlier, so that rounding does not decide the order at one time."""
    return jax.lax.stop_gradient(time + side * 4 * jnp.finfo(time.dtype).eps * jnp.abs(time))
