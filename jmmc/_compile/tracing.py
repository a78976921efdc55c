"""What a function's jaxpr tells: its cost, its identity, and which inputs matter."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jmmc._compile.constants import copied_constants
from jmmc._compile.garbage import uncollected
from jmmc._compile.walk import walk

# In additions' worth of time. Double-precision special functions do not vectorise on a CPU.
_COSTS = {"div": 4, "sqrt": 4, "rsqrt": 8, "exp": 30, "tanh": 30, "logistic": 40, "pow": 200}
_COSTS |= dict.fromkeys(["log", "log1p", "expm1", "sin", "cos", "tan", "erf", "erfc"], 80)
_COSTS |= {"lgamma": 300, "pure_callback": 1_000_000}
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"}
_UNKNOWN_TRIPS = 100
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")
# Primitives that only call a program, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan2", "ceil", "clamp", "convert_element_type", "copy"),
    *("cos", "div", "eq", "erf", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow"),
    *("is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg"),
    *("not", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sqrt", "square"),
    *("stop_gradient", "sub", "tan", "tanh", "xor"),
}


def trace(function: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    return trace_with_shapes(function, *args)[0]


def trace_with_shapes(function: Callable[..., Any], *args: Any) -> tuple[ClosedJaxpr, Any]:
    # JAX caches traces by function, which would hide a change in a global that it reads.
    with copied_constants(), uncollected():
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)


def with_closure(function: Callable[..., Any], *args: Any) -> tuple[ClosedJaxpr, list[Any]]:
    """A trace whose first inputs are the traced values that `function` closes over, and those."""
    program = trace(function, *args)
    is_traced = [isinstance(x, jax.core.Tracer) for x in program.consts]
    closure = [x for x, traced in zip(program.consts, is_traced, strict=True) if traced]

    def opened(closure: list[Any], *args: Any) -> Any:
        given = iter(closure)
        consts = [next(given) if t else x for x, t in zip(program.consts, is_traced, strict=True)]
        return jax.core.eval_jaxpr(program.jaxpr, consts, *jax.tree.leaves(args))

    return trace(opened, closure, *args), closure


def as_function(program: ClosedJaxpr, shapes: Any) -> Callable[..., Any]:
    """What was traced, as it was then. Its results have the structure of `shapes`."""

    def function(*args: Any) -> Any:
        results = jaxpr_as_fun(program)(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return function


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def interpret(
    program: ClosedJaxpr,
    inputs: Sequence[Any],
    evaluate: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
) -> list[Any]:
    """Run `program`, with `evaluate` in the place of `bind`."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(v: Any) -> Any:
        return v.val if isinstance(v, Literal) else values[v]

    for equation in program.eqns:
        results = evaluate(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are not scanned over, and how many of those are carried.

    Versions of JAX name these differently, so they are told from the shapes.
    """
    body, count = equation.params["jaxpr"], len(equation.invars)
    shapes = [getattr(v.aval, "shape", None) for v in (*equation.invars, *equation.outvars)]
    inner = *body.in_avals, *body.out_avals
    is_whole = [a == b.shape for a, b in zip(shapes, inner, strict=True)]
    return sum(is_whole[:count]), sum(is_whole[count:])


def _inner(equation: JaxprEqn) -> Iterator[ClosedJaxpr | Jaxpr]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield item


def primitives(program: ClosedJaxpr | Jaxpr) -> set[str]:
    names: set[str] = set()
    seen: set[int] = set()
    waiting = [program]
    while waiting:
        for equation in waiting.pop().eqns:
            names.add(equation.params.get("original", equation.primitive.name))
            inner = {id(p): p for p in _inner(equation) if id(p) not in seen}
            waiting += inner.values()
            seen |= inner.keys()
    return names


def equations(program: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """At any depth, as often as they are written."""
    for equation in program.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations(inner)


def has_tables(equation: JaxprEqn) -> bool:
    """Whether it is, or holds, a function from `tables`."""
    inner = (each for program in _inner(equation) for each in program.eqns)
    return equation.params.get("name") == "tabled" or any(map(has_tables, inner))


def calls_back(program: ClosedJaxpr | Jaxpr) -> bool:
    """Whether it runs Python code, which may have changed since, or may not suit threads."""
    return bool(primitives(program) & {"pure_callback", "io_callback"})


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


def dependencies(program: ClosedJaxpr, into_calls: bool = False) -> list[frozenset[int]]:
    """For each output, the inputs that it may depend on. A call's depend on all, unless asked."""
    nothing = frozenset[int]()

    def apply(equation: JaxprEqn, given: list[frozenset[int]]) -> list[frozenset[int]]:
        name = equation.primitive.name
        used: Sequence[Any] = [range(len(given))] * len(equation.outvars)
        if into_calls and name in CALLS:
            used = dependencies(equation.params[CALLS[name]], True)
        return [nothing.union(*(given[i] for i in operands)) for operands in used]

    inputs = [frozenset([i]) for i in range(len(program.jaxpr.invars))]
    return walk(program, inputs, lambda array, aval: nothing, apply)


def digest(program: ClosedJaxpr) -> str | None:
    """Equal only for equal programs. None if that cannot be told, as with a callback."""
    if calls_back(program):
        return None
    hasher = hashlib.sha256()
    for part in _parts(program):
        if isinstance(part, jax.core.Tracer):
            return None
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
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
            yield from _described(value)
        for inner in _inner(equation):
            yield from _parts(inner)
    yield from named(program.outvars)


def _described(value: Any) -> Iterator[Any]:
    """An equation's parameter. Its functions, such as a derivative's rule, are new each time."""
    if isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from _described(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield value
    elif not isinstance(value, ClosedJaxpr | Jaxpr):
        yield _ADDRESS.sub("", repr(value))
