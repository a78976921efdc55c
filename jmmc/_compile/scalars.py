"""Rewrite a function of small arrays as arithmetic on scalars.

Under `vmap` each scalar becomes one contiguous vector over chains, which is what a CPU is fast
at. Rolls, slices and stacks then cost nothing, as they only rename values.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jmmc._compile.elementary import power
from jmmc._compile.fallbacks import fell_back, is_plain
from jmmc._compile.tracing import ELEMENTWISE, bind, interpret, primitives, trace
from jmmc._compile.walk import walk

_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}
# Primitives that only move values about, and which operands are the values (None: all).
_MOVES: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys(["broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice"]),
    **dict.fromkeys(["split", "squeeze", "stack", "tile", "transpose", "unstack"]),
    "dynamic_slice": (0,),
    "gather": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}

_ON_BITS = "bitcast_convert_type", "shift_left", "shift_right_logical", "shift_right_arithmetic"


class _Unsuitable(Exception):
    """The function is too large, or uses an operation that has no scalar form here."""


def as_scalars(program: ClosedJaxpr, most: int) -> ClosedJaxpr | None:
    """The same program from and to its arrays' entries in C order, if `most` operations do."""
    shapes = program.in_avals
    entries = [jax.ShapeDtypeStruct((), a.dtype) for a in shapes for _ in range(a.size)]
    if len(entries) > most or is_plain():
        return None

    def function(*scalars: Any) -> list[Any]:
        rest = iter(scalars)
        arrays = [_boxed(list(itertools.islice(rest, a.size)), a.shape) for a in shapes]
        outputs = _interpret(program, arrays, most)
        return [
            jnp.asarray(entry, aval.dtype)
            for output, aval in zip(outputs, program.out_avals, strict=True)
            for entry in output.flat
        ]

    try:
        scalar = trace(function, *entries)
    except _Unsuitable:
        return None
    except Exception as error:  # this form is only for speed, and the program has traced as it is
        fell_back("The rewriting into scalars", error)
        return None
    return scalar if len(scalar.eqns) <= most else None


def with_quick_powers(program: ClosedJaxpr, states: int) -> ClosedJaxpr:
    """The powers that change during a solve, in arithmetic that vectorises.

    The inputs are the time, so many states, and the parameters.
    A fixed power of time stays exact, as a model may compare it with a round number.
    """
    moving, timed = set(program.jaxpr.invars[1 : 1 + states]), {program.jaxpr.invars[0]}

    def evaluate(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        read = [v for v in equation.invars if not isinstance(v, Literal)]
        for dependent in moving, timed:
            if not dependent.isdisjoint(read):
                dependent.update(equation.outvars)
        has_a_constant = len(read) < len(equation.invars)
        if moving.isdisjoint(read) and (timed.isdisjoint(read) or has_a_constant):
            return bind(equation, operands)
        # XLA turns the commonest powers into products and roots.
        is_simple = isinstance(equation.invars[-1], Literal) and operands[-1] in (-1, 0.5, 1, 2, 3)
        if (
            equation.primitive.name != "pow"
            or is_simple
            or jnp.result_type(*operands) != np.float64
        ):
            return bind(equation, operands)
        return [power(*(jnp.asarray(x, np.float64) for x in operands))]

    if "pow" not in primitives(program):
        return program
    return trace(lambda *inputs: interpret(program, inputs, evaluate), *program.in_avals)


def callable_of(program: ClosedJaxpr) -> Callable[..., Any]:
    """Jitted, so that the stages of a solver trace it once between them."""
    return jax.jit(jaxpr_as_fun(program))


def _boxed(entries: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    box = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        box[i] = entry
    return box.reshape(shape)


def _interpret(program: ClosedJaxpr, arrays: list[np.ndarray], most: int) -> list[np.ndarray]:
    """Values are NumPy arrays: of numbers where they are known, else of traced scalars."""
    if any(isinstance(const, jax.core.Tracer) for const in program.consts):
        raise _Unsuitable

    def constant(array: Any, aval: Any) -> np.ndarray:
        return np.asarray(array, getattr(aval, "dtype", None))

    def apply(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        if any(getattr(v.aval, "size", 0) > most for v in equation.outvars):
            raise _Unsuitable
        return _apply(equation, operands, most)

    return walk(program, arrays, constant, apply)


def _fold(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Evaluate on known numbers. The commonest moves skip the compiler, which takes 20 ms."""
    name, params, out = equation.primitive.name, equation.params, equation.outvars[0].aval
    shape = getattr(out, "shape", ())
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [operands[0].reshape(shape)]
    if name == "slice":
        strides = params["strides"] or itertools.repeat(1)
        index = map(slice, params["start_indices"], params["limit_indices"], strides)
        return [np.asarray(operands[0][tuple(index)])]
    if name == "concatenate":
        return [np.concatenate(operands, params["dimension"])]
    if name == "broadcast_in_dim":
        added = [i for i in range(len(shape)) if i not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(operands[0], added), shape)]
    with jax.core.eval_context():
        return [np.asarray(result) for result in bind(equation, operands)]


def _apply(equation: JaxprEqn, operands: list[np.ndarray], most: int) -> list[np.ndarray]:
    name = equation.primitive.name
    if name == "jit":
        return _interpret(equation.params["jaxpr"], operands, most)
    # A scatter that has a function, as `.at[i].apply` makes, does more than move values.
    if equation.effects or (name == "scatter" and equation.params["update_jaxpr"] is not None):
        raise _Unsuitable
    if all(operand.dtype != object or not operand.size for operand in operands):
        kinds = [getattr(v.aval, "dtype", None) for v in equation.invars]
        return _fold(equation, list(map(np.asarray, operands, kinds)))
    if name in ELEMENTWISE or _is_scalar_rule(equation):
        spread = np.broadcast_arrays(*operands)
        entries = [bind(equation, [a[i] for a in spread])[0] for i in np.ndindex(spread[0].shape)]
        return [_boxed(entries, spread[0].shape)]
    if name in _MOVES:
        return _move(equation, operands)
    if name in _REDUCTIONS:
        axes = equation.params["axes"]
        kept = [i for i in range(operands[0].ndim) if i not in axes]
        shape = tuple(operands[0].shape[i] for i in kept)
        rows = operands[0].transpose(*kept, *axes).reshape(math.prod(shape), -1)
        return [_boxed([functools.reduce(_REDUCTIONS[name], row) for row in rows], shape)]
    if name == "dot_general":
        return [_dot(equation, operands, most)]
    if name == "scatter-add" and operands[1].dtype != object:
        return [_scatter_add(equation, operands)]
    raise _Unsuitable


def _is_scalar_rule(equation: JaxprEqn) -> bool:
    """A scalar function with a derivative of its own, such as relu, is kept whole."""
    return (
        equation.primitive.name == "custom_jvp_call"
        and len(equation.outvars) == 1
        and all(getattr(v.aval, "shape", None) == () for v in (*equation.invars, *equation.outvars))
        and primitives(equation.params["call_jaxpr"])
        <= {*ELEMENTWISE, *_ON_BITS, "jit", "custom_jvp_call"}
    )


def _move(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """Apply the primitive to the entries' serial numbers, to see where each one goes."""
    data = _MOVES[equation.primitive.name] or range(len(operands))
    entries: list[Any] = []
    numbered = []
    for i, operand in enumerate(operands):
        if i in data:
            numbers = np.arange(len(entries), len(entries) + operand.size, dtype=np.float32)
            entries += list(operand.flat)
            numbered.append(numbers.reshape(operand.shape))
        elif operand.dtype == object:
            raise _Unsuitable
        else:
            numbered.append(operand)
    places = _fold(equation, numbered)
    if equation.params.get("fill_value") is not None or any(np.isnan(p).any() for p in places):
        raise _Unsuitable
    return [_boxed([entries[int(i)] for i in place.flat], place.shape) for place in places]


def _dot(equation: JaxprEqn, operands: list[np.ndarray], most: int) -> np.ndarray:
    contracted, batched = equation.params["dimension_numbers"]
    out: Any = equation.outvars[0].aval
    blocks = []
    for operand, summed, batch in zip(operands, contracted, batched, strict=True):
        free = [i for i in range(operand.ndim) if i not in (*summed, *batch)]
        sizes = [math.prod(operand.shape[i] for i in axes) for axes in (batch, free, summed)]
        blocks.append(operand.transpose(*batch, *free, *summed).reshape(sizes))

    def is_zero(value: Any) -> bool:  # a stoichiometric matrix is mostly zeros
        return isinstance(value, int | float | np.number) and bool(value == 0)

    pairs = [
        [(a, b) for a, b in zip(row, column, strict=True) if not (is_zero(a) or is_zero(b))]
        for left, right in zip(*blocks, strict=True)
        for row, column in itertools.product(left, right)
    ]
    if sum(map(len, pairs)) > most:
        raise _Unsuitable
    sums = [sum((jnp.multiply(a, b) for a, b in terms), out.dtype.type(0)) for terms in pairs]
    return _boxed([jnp.asarray(total, out.dtype) for total in sums], out.shape)


def _scatter_add(equation: JaxprEqn, operands: list[np.ndarray]) -> np.ndarray:
    base, indices, updates = operands
    entries = list(base.flat)
    dtype = getattr(equation.outvars[0].aval, "dtype", None)
    for update, unit in zip(updates.flat, np.eye(updates.size, dtype=dtype), strict=True):
        (hit,) = _fold(
            equation, [np.zeros(base.shape, dtype), indices, unit.reshape(updates.shape)]
        )
        for i in np.flatnonzero(hit):
            entries[i] = jnp.add(entries[i], update)
    return _boxed(entries, base.shape)
