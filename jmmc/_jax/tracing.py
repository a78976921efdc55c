"""What a function's jaxpr tells: its cost, its identity, and which inputs matter."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# In additions' worth of time. Double-precision special functions do not vectorise on a CPU.
_COSTS = {"div": 4, "sqrt": 4, "rsqrt": 8, "exp": 30, "tanh": 30, "logistic": 40, "pow": 200}
_COSTS |= dict.fromkeys(["log", "log1p", "expm1", "sin", "cos", "tan", "erf", "erfc"], 80)
_COSTS |= {"lgamma": 300, "pure_callback": 1_000_000}
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"}
_UNKNOWN_TRIPS = 100
ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan2", "ceil", "clamp", "convert_element_type", "copy"),
    *("cos", "div", "eq", "erf", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow"),
    *("is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg"),
    *("not", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sqrt", "square"),
    *("stop_gradient", "sub", "tan", "tanh", "xor"),
}


def trace(function: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    # JAX caches traces by function, which would hide a change in a global that it reads.
    return jax.make_jaxpr(lambda *args: function(*args))(*args)


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _inner(equation: JaxprEqn) -> Iterator[ClosedJaxpr | Jaxpr]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield item


def primitives(program: ClosedJaxpr | Jaxpr) -> set[str]:
    names = {equation.primitive.name for equation in program.eqns}
    return names.union(*(primitives(p) for equation in program.eqns for p in _inner(equation)))


def unit_cost(primitive: str) -> float:
    return 0 if primitive in _FREE else _COSTS.get(primitive, 1)


def cost(program: ClosedJaxpr | Jaxpr) -> float:
    """A rough count of operations. Choices rest on this, never on the clock."""
    total = 0.0
    for equation in program.eqns:
        name = equation.primitive.name
        if inner := list(_inner(equation)):
            trips = _UNKNOWN_TRIPS if name == "while" else equation.params.get("length", 1)
            total += trips * sum(map(cost, inner))
        elif name not in _FREE:
            variables = [*equation.invars, *equation.outvars]
            if name in ("dynamic_slice", "gather"):
                variables = variables[1:]
            size = max((math.prod(getattr(v.aval, "shape", ())) for v in variables), default=0)
            total += _COSTS.get(name, 1) * (1 if name == "pure_callback" else size)
    return total


def dependencies(program: ClosedJaxpr) -> list[frozenset[int]]:
    """For each output, the inputs that it may depend on."""
    sources = {variable: frozenset([i]) for i, variable in enumerate(program.jaxpr.invars)}

    def of(variable: Any) -> frozenset[int]:
        return frozenset() if isinstance(variable, Literal) else sources.get(variable, frozenset())

    for equation in program.eqns:
        union = frozenset[int]().union(*map(of, equation.invars))
        sources.update(dict.fromkeys(equation.outvars, union))
    return [of(variable) for variable in program.jaxpr.outvars]


def digest(program: ClosedJaxpr) -> str | None:
    """Equal for equal programs within one process; None if it closes over a tracer."""
    hasher = hashlib.sha256()
    for part in _parts(program):
        if isinstance(part, jax.core.Tracer):
            return None
        hasher.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return hasher.hexdigest()


def _parts(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
        program = program.jaxpr
    numbers = {v: i for i, v in enumerate([*program.constvars, *program.invars])}

    def named(variables: Any) -> Iterator[Any]:
        for v in variables:
            dtype = getattr(v.aval, "dtype", None)  # printing a whole type is slow
            yield f"{v.aval.shape}{dtype.str}" if isinstance(dtype, np.dtype) else str(v.aval)
            yield v.val if isinstance(v, Literal) else str(numbers.setdefault(v, len(numbers)))

    for equation in program.eqns:
        yield equation.primitive.name
        yield from named([*equation.invars, *equation.outvars])
        for value in equation.params.values():
            items = value if isinstance(value, tuple) else (value,)
            yield repr([x for x in items if isinstance(x, int | float | str | tuple | np.dtype)])
        for inner in _inner(equation):
            yield from _parts(inner)
    yield from named(program.outvars)
