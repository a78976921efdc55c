"""Cross an interval by SciPy's LSODA, in a program that is evaluated and never compiled."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive

from jmmc._compile.eager import Evaluator
from jmmc._compile.tracing import with_closure
from jmmc._ode.solvers import Field
from jmmc._ode.system import Parts

_FAINT = 1e-4  # of a state's size at the start, below which its tolerance is absolute

_USUAL_OPERATIONS = 50  # of one call of the equations; longer ones count as several

_crossing = Primitive("scipy_crossing")
_crossing.multiple_results = True
_crossing.def_abstract_eval(lambda *operands, slope: slope.out_avals)


def crossed(f: Field, y: Parts, span: Array, longest: Array) -> Parts:
    """Where y′ = f(t, y) leads from t = 0 to `span`, in steps of at most `longest`."""
    slope, closure = with_closure(f, jnp.zeros_like(span), y)
    return tuple(_crossing.bind(span, longest, *closure, *y, slope=slope))


class _OutOfCalls(Exception):
    pass


class Evaluation:
    """Runs programs with such crossings."""

    def __init__(self, in_numpy: bool, rtol: float) -> None:
        self._evaluator, self._rtol = Evaluator(in_numpy, {_crossing.name: self._cross}), rtol
        self._calls = 0

    def __call__(self, program: ClosedJaxpr, inputs: Sequence[Any], calls: int) -> Sequence[Any]:
        """After so many `calls` of the equations, each further crossing gives NaN."""
        self._calls = calls
        with np.errstate(all="ignore"):
            return self._evaluator.function(program)(*inputs)

    def _cross(self, equation: JaxprEqn, span: Any, longest: Any, *operands: Any) -> Sequence[Any]:
        slope = equation.params["slope"]
        function, count = self._evaluator.function(slope), len(slope.out_avals)
        closure, parts, is_split = operands[:-count], operands[-count:], not slope.out_avals[0].ndim
        y = np.array(parts if is_split else parts[0], float)

        def f(y: np.ndarray, t: float) -> Any:
            if self._calls <= 0:
                raise _OutOfCalls
            before = self._evaluator.operations
            found = function(*closure, np.float64(t), *(y if is_split else [y]))
            self._calls -= max(1, (self._evaluator.operations - before) // _USUAL_OPERATIONS)
            return found if is_split else found[0]

        try:
            y = _solved(f, y, span, longest, self._rtol) if span > 0 else y
        except _OutOfCalls:
            y = np.nan * y
        return list(y) if is_split else [y]


def _solved(f: Any, y: np.ndarray, span: float, longest: float, rtol: float) -> np.ndarray:
    from scipy.integrate import odeint  # it is slow to import

    if not np.isfinite(y).all():
        return np.nan * y
    size = max(np.abs(y).max(), span * np.abs(f(y, 0.0)).max()) or 1.0
    atol = rtol * _FAINT * np.maximum(np.abs(y), _FAINT * size * (y == 0) + 1e-100)
    limits = {"hmax": min(longest, span), "tcrit": [span], "mxstep": 10**6}
    with warnings.catch_warnings(action="ignore"):
        path, report = odeint(f, y, [0, span], rtol=rtol, atol=atol, full_output=True, **limits)
    return path[1] if report["message"] == "Integration successful." else np.nan * y
