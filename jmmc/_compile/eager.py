"""Evaluate a program one operation at a time, with no compiler.

JAX itself compiles each new operation for about 20 ms before it runs it eagerly. NumPy needs no
such wait, so it does the common operations, unless the caller asks for JAX's own throughout.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from scipy import special

from jmmc._compile.tracing import CALLS, bind, scan_layout

Function = Callable[..., Sequence[Any]]

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "floor", "ceil", "sign")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "add_any": operator.add},
    **{"max": np.maximum, "min": np.minimum, "pow": np.power, "is_finite": np.isfinite},
    **{"lgamma": special.gammaln, "erf": special.erf, "erfc": special.erfc},
    **{"logistic": special.expit, "rem": np.fmod},
    **dict.fromkeys(["copy", "stop_gradient"], lambda x: x),
    "select_n": lambda which, *cases: (
        np.choose(np.asarray(which, int), cases) if np.ndim(which) else cases[int(which)]
    ),
    **{"lt_to": operator.lt, "le_to": operator.le},
}
_REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum}
_REDUCTIONS |= {"and": np.logical_and, "or": np.logical_or}  # type: ignore[dict-item]


class Evaluator:
    """`own` gives functions for primitives of the caller's. Each gets its equation first."""

    def __init__(self, in_numpy: bool, own: dict[str, Callable[..., Sequence[Any]]]) -> None:
        self._in_numpy, self._own = in_numpy, own
        self.operations = 0  # that have been evaluated
        self._made: dict[int, tuple[ClosedJaxpr, Function]] = {}

    def function(self, program: ClosedJaxpr) -> Function:
        if id(program) not in self._made:
            self._made[id(program)] = program, self._function(program)
        return self._made[id(program)][1]

    def _function(self, program: ClosedJaxpr) -> Function:
        """All values have their places in one list, which the inputs head."""
        jaxpr = program.jaxpr
        places = {v: i for i, v in enumerate([*jaxpr.invars, *jaxpr.constvars])}
        blank: list[Any] = [None] * len(jaxpr.invars) + list(map(np.asarray, program.consts))

        def place(v: Any) -> int:
            if not isinstance(v, Literal) and v in places:
                return places[v]
            if not isinstance(v, Literal):
                places[v] = len(blank)
            dtype = getattr(v.aval, "dtype", None)
            blank.append(np.asarray(v.val, dtype)[()] if isinstance(v, Literal) else None)
            return len(blank) - 1

        steps = [
            (*self._operation(each), list(map(place, each.invars)), list(map(place, each.outvars)))
            for each in jaxpr.eqns
        ]
        results = list(map(place, jaxpr.outvars))

        def run(*inputs: Any) -> list[Any]:
            self.operations += len(steps)
            values = [*inputs, *blank[len(inputs) :]]
            for operation, has_several, operands, outputs in steps:
                found = operation(*[values[i] for i in operands])
                if not has_several:
                    values[outputs[0]] = found
                    continue
                for i, value in zip(outputs, found, strict=True):
                    values[i] = value
            return [values[i] for i in results]

        return run

    def _operation(self, equation: JaxprEqn) -> tuple[Callable[..., Any], bool]:
        """A function of the operands, and whether it returns a list of results."""
        name = equation.primitive.name
        if name in CALLS:
            return self.function(equation.params[CALLS[name]]), True
        control = {"while": self._while, "scan": self._scan, "cond": self._cond} | self._own
        if name in control:
            return functools.partial(control[name], equation), True
        if self._in_numpy and (found := _in_numpy(equation)):
            return found, False
        return functools.partial(_in_jax, equation), True

    def _cond(self, equation: JaxprEqn, index: Any, *operands: Any) -> Sequence[Any]:
        return self.function(equation.params["branches"][int(index)])(*operands)

    def _while(self, equation: JaxprEqn, *operands: Any) -> Sequence[Any]:
        params = equation.params
        test, body = self.function(params["cond_jaxpr"]), self.function(params["body_jaxpr"])
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carried: Sequence[Any] = operands[second:]
        # Under vmap the test has an entry for each member, and those that are done stay put.
        while np.any(goes_on := test(*operands[:first], *carried)[0]):
            pairs = zip(body(*operands[first:second], *carried), carried, strict=True)
            carried = [np.where(goes_on.T, new.T, old.T).T for new, old in pairs]
        return carried

    def _scan(self, equation: JaxprEqn, *operands: Any) -> Sequence[Any]:
        body, (whole, count) = self.function(equation.params["jaxpr"]), scan_layout(equation)
        carried = operands[whole - count : whole]
        shapes: list[Any] = [v.aval for v in equation.outvars[count:]]
        stacked = [np.empty(each.shape, each.dtype) for each in shapes]
        for i in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            found = body(*operands[: whole - count], *carried, *(x[i] for x in operands[whole:]))
            carried = tuple(found[:count])
            for array, value in zip(stacked, found[count:], strict=True):
                array[i] = value
        return [*carried, *stacked]


def _in_jax(equation: JaxprEqn, *operands: Any) -> list[Any]:
    results = bind(equation, operands)
    return [
        x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended) else np.asarray(x) for x in results
    ]


def _in_numpy(equation: JaxprEqn) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    if len(equation.outvars) != 1:
        return None
    out: Any = equation.outvars[0].aval
    if not all(isinstance(getattr(v.aval, "dtype", None), np.dtype) for v in equation.invars):
        return None
    if name == "div":
        return operator.truediv if out.dtype.kind == "f" else lambda x, y: (x - np.fmod(x, y)) // y
    if name == "cumsum" and not params["reverse"]:
        return lambda x: np.cumsum(x, params["axis"], out.dtype)
    if name == "integer_pow":
        return lambda x: x ** params["y"]
    if name == "convert_element_type":
        return lambda x: np.asarray(x).astype(out.dtype)[()]
    if name.removeprefix("reduce_") in _REDUCTIONS and "axes" in params:
        reduce = _REDUCTIONS[name.removeprefix("reduce_")].reduce
        return lambda x: reduce(x, tuple(params["axes"])).astype(out.dtype)
    return _ELEMENTWISE.get(name) or _move(name, params, out)


def _window(x: np.ndarray, starts: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """As in JAX, a window that would leave the array is moved back into it."""
    firsts = [min(max(int(i), 0), n - k) for i, n, k in zip(starts, x.shape, shape, strict=True)]
    return x[tuple(slice(i, i + k) for i, k in zip(firsts, shape, strict=True))]


def _move(name: str, params: Any, out: Any) -> Callable[..., Any] | None:
    """The operations that only rearrange entries."""
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lambda x: np.reshape(x, out.shape)[()]
    if name == "broadcast_in_dim":
        added = [i for i in range(out.ndim) if i not in params["broadcast_dimensions"]]
        return lambda x: np.broadcast_to(np.expand_dims(x, added), out.shape)
    if name == "slice":
        strides = params["strides"] or [1] * out.ndim
        return operator.itemgetter(
            tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        )
    moves: dict[str, Any] = {
        "dynamic_slice": lambda x, *starts: _window(x, starts, out.shape),
        "concatenate": lambda *x: np.concatenate(x, params["dimension"]),
        "stack": lambda *x: np.stack(x, params["axis"]),
        "transpose": lambda x: np.transpose(x, params["permutation"]),
        "iota": lambda: np.indices(out.shape, out.dtype)[params["dimension"]],
    }
    return moves.get(name)
