"""Evaluate a program whose intervals are crossed by SciPy's LSODA."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jmmc._compile.eager import Evaluator
from jmmc._ode import scipy_hybrid, scipy_steps

_FAINT = 1e-4  # of a state's size at the start, below which its tolerance is absolute
_USUAL_OPERATIONS = 50  # of one call of the equations; longer ones count as several


class _OutOfCalls(Exception):
    pass


class Evaluation:
    def __init__(self, in_numpy: bool, rtol: float) -> None:
        own: dict[str, Any] = {scipy_steps.crossing.name: self._cross}
        own[scipy_hybrid.crossing.name] = self._cross_hybrid
        self._evaluator, self._rtol, self._calls = Evaluator(in_numpy, own), rtol, 0

    def __call__(self, program: ClosedJaxpr, inputs: Sequence[Any], calls: int) -> Sequence[Any]:
        """After so many `calls` of the equations, each further crossing gives NaN."""
        self._calls, self._crossings = calls, scipy_hybrid.Crossings(self._solved_to_an_event)
        with np.errstate(all="ignore"):
            return self._evaluator.function(program)(*inputs)

    def _counted(self, program: ClosedJaxpr, *inputs: Any) -> Sequence[Any]:
        if self._calls <= 0:
            raise _OutOfCalls
        before = self._evaluator.operations
        found = self._evaluator.function(program)(*inputs)
        self._calls -= max(1, (self._evaluator.operations - before) // _USUAL_OPERATIONS)
        return found

    def _cross(self, equation: JaxprEqn, span: Any, longest: Any, *operands: Any) -> Sequence[Any]:
        slope = equation.params["slope"]
        count, is_split = len(slope.out_avals), not slope.out_avals[0].ndim
        closure, parts = operands[:-count], operands[-count:]
        y = np.array(parts if is_split else parts[0], float)

        def f(t: float, y: np.ndarray) -> Any:
            found = self._counted(slope, *closure, np.float64(t), *(y if is_split else [y]))
            return found if is_split else found[0]

        try:
            y = self._solved(f, y, span, longest) if span > 0 else y
        except _OutOfCalls:
            y = np.nan * y
        return list(y) if is_split else [y]

    def _cross_hybrid(self, equation: JaxprEqn, *operands: Any) -> Sequence[Any]:
        y, sides, pasts, *numbers = operands[:7]
        rest = iter(operands[7:])

        def call(program: ClosedJaxpr, closure: list[Any], t: float, *arrays: Any) -> Any:
            return self._counted(program, *closure, np.float64(t), *arrays)[0]

        functions = [
            functools.partial(call, each, [*itertools.islice(rest, len(each.in_avals) - 4)])
            for each in equation.params["programs"]
        ]
        try:
            return self._crossings.crossed(functions, y, sides, *numbers)
        except _OutOfCalls:
            return [np.nan * y, sides, pasts]

    def _tolerances(self, slope: Any, y: np.ndarray, span: float) -> dict[str, Any]:
        size = max(np.abs(y).max(), span * np.abs(slope).max()) or 1.0
        atol = self._rtol * _FAINT * np.maximum(np.abs(y), _FAINT * size * (y == 0) + 1e-100)
        return {"rtol": self._rtol, "atol": atol}

    def _solved(self, f: Callable[..., Any], y: np.ndarray, span: float, longest: float) -> Any:
        from scipy.integrate import odeint  # it is slow to import

        if not np.isfinite(y).all():
            return np.nan * y
        limits = {"hmax": min(longest, span), "tcrit": [span], "mxstep": 10**6}
        limits |= self._tolerances(f(0.0, y), y, span)
        with warnings.catch_warnings(action="ignore"):
            path, report = odeint(f, y, [0, span], tfirst=True, full_output=True, **limits)
        return path[1] if report["message"] == "Integration successful." else np.nan * y

    def _solved_to_an_event(
        self, f: Any, y: np.ndarray, begin: float, end: float, longest: float, events: list[Any]
    ) -> Any:
        from scipy.integrate import solve_ivp

        limits = self._tolerances(f(begin, y), y, end - begin) | {"max_step": longest}
        try:
            with warnings.catch_warnings(action="ignore"):
                return solve_ivp(f, (begin, end), y, "LSODA", None, True, events or None, **limits)
        except ValueError:  # its search for a root has failed, so nothing is known
            raise _OutOfCalls from None
