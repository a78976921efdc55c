"""Cross an interval with events or delays by SciPy, in a program that is never compiled.

It shares nothing with `hybrid`. SciPy finds the events, and delays take the method of steps.
"""

import bisect
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree

from jmmc._compile.tracing import with_closure
from jmmc._ode.interval import Interval
from jmmc._ode.stepping import Control, Progress, peaks

Function = Callable[..., np.ndarray]

_AHEAD = 1e-9  # of the interval: how far beyond an event its gap's side is judged

crossing = Primitive("scipy_hybrid_crossing")
crossing.multiple_results = True
crossing.def_abstract_eval(lambda y, sides, pasts, *_, **__: [y, sides, pasts])


def advance(interval: Interval, start: Progress, span: Array, control: Control) -> Progress:
    system, delays, memory = interval.system, interval.delays, start.memory
    y, unravel = ravel_pytree(start.y)
    lengths = jnp.array(delays.lengths if delays else [], float)
    pasts, sides = jnp.zeros((len(lengths), len(y))), jnp.array(memory.sides, float)

    def flat(function: Any, t: Array, y: Array, pasts: Array, which: Array) -> Array:
        found = function(tuple(which > 0), t, unravel(y), system.as_past(list(map(unravel, pasts))))
        return ravel_pytree(found)[0]

    functions = (
        lambda _, *args: interval(*args),
        lambda _, *args: interval.gaps(*args),
        lambda which, *args: interval.fired(which, *args) if which else (),
        lambda _, t, *args: delays.history(t) if delays else (),
    )
    traces = [with_closure(functools.partial(flat, f), span, y, pasts, sides) for f in functions]
    longest = jnp.where(start.duration > 0, start.duration / control.fewest_steps, jnp.inf)
    y, sides, pasts = crossing.bind(
        *(y, sides, pasts, lengths, interval.stop.start, span, longest),
        *jax.tree.leaves([closure for _, closure in traces]),
        programs=tuple(program for program, _ in traces),
    )
    memory = memory._replace(sides=tuple(sides), past=tuple(map(unravel, pasts)))
    return start._replace(y=unravel(y), peak=peaks(start.peak, unravel(y)), memory=memory)


class Crossings:
    """Those of one solve. `solve(f, y, begin, end, longest, events)` is SciPy's `solve_ivp`."""

    def __init__(self, solve: Callable[..., Any]) -> None:
        self._solve = solve
        self._starts: list[float] = []
        self._paths: list[Function] = []

    def crossed(
        self, functions: Sequence[Function], y: np.ndarray, sides: np.ndarray, *numbers: Any
    ) -> list[np.ndarray]:
        """Each function takes the time in the interval, the state, the pasts, and a mask."""
        lengths, start, span, longest = numbers
        none, t = np.zeros(len(sides)), 0.0
        blank = np.zeros((len(lengths), len(y)))

        def pasts(t: float, y: np.ndarray) -> np.ndarray:
            def at(time: float) -> np.ndarray:
                if time < 0:
                    return functions[3](time, y, blank, none)
                i = bisect.bisect_right(self._starts, time) - 1
                return self._paths[i](time) if i >= 0 else y

            return np.array([at(start + t - length) for length in lengths]).reshape(blank.shape)

        def seeing(function: Function) -> Function:
            return lambda t, y, which=none: function(t, y, pasts(t, y), which)

        slope, gaps, fired = map(seeing, functions[:3])
        is_above = np.where(sides == 0, gaps(t, y) > 0, sides > 0)
        while np.isfinite(y).all():
            ahead = _AHEAD * span
            was_above, is_above = is_above, gaps(t + ahead, y + ahead * slope(t, y)) > 0
            if (fires := is_above & ~was_above).any():
                y = fired(t, y, 1.0 * fires)
                continue
            if t >= span:
                break
            roots = [_root(gaps, i, above) for i, above in enumerate(is_above)]
            found = self._solve(slope, y, t, min([span, *(t + lengths)]), longest, roots)
            if len(lengths):
                self._starts.append(start + t)
                self._paths.append(lambda time, path=found.sol: path(time - start))
            t, y = found.t[-1], found.y[:, -1] if found.success else np.nan * y
        return [y, np.where(is_above, 1.0, -1.0), pasts(t, y)]


def _root(gaps: Function, i: int, is_above: bool) -> Any:
    def gap(t: float, y: np.ndarray) -> float:
        return float(gaps(t, y)[i]) or -1e-300

    gap.terminal, gap.direction = True, -1 if is_above else 1  # type: ignore[attr-defined]
    return gap
