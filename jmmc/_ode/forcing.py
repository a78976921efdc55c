"""Find the times at which a right-hand side switches: its jumps, and the knots of its tables.

A switch shows as a change in something discrete that is computed from time alone: a comparison,
an index, the side of a `maximum`. Those are hashed together, and each change is closed in on.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jmmc._compile.tracing import CALLS, bind, interpret
from jmmc._compile.walk import walk

# Where forcing may be brief, a solve takes at least this many steps, so that what has no switch
# to find, such as a narrow bump or a pulse at a fitted time, meets one of them.
FEWEST_STEPS = 2048.0
# Where it may be over at once, the first step is this share of the solve. Each of the next is at
# most ten times as long, so some meet a pulse at the start, whatever its length.
FIRST_STEP = 1e-10
MOST_SWITCHES = 100_000
GRID = 4096
_DECADES, _MOST_LATE = 6, 256  # searched beyond the last finite row, and the switches in one
_PIECES = 16  # into which a stretch that holds a switch is cut
# What tells the sides of a kink or a jump, for operations whose results are not discrete.
_SIDES: dict[str, Callable[..., list[Any]]] = {
    **dict.fromkeys(["floor", "ceil", "round", "sign"], lambda result, *_: [result]),
    **dict.fromkeys(["max", "min"], lambda _, a, b: [a > b]),
    "abs": lambda _, x: [x != abs(x)],
    "clamp": lambda _, low, x, high: [x > low, x > high],
    "rem": lambda result, a, b: [jnp.round((a - result) / b)],
}


_FREE, _AFFINE, _EXPONENTIAL, _POWER, _ANY = range(5)  # how a value depends on time
_LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "copy", "neg", "reduce_sum", "reshape"),
    *("slice", "squeeze", "stack", "sub"),
}


def may_be_brief(rhs: ClosedJaxpr) -> bool:
    """Not if time enters only in forms that hide no later pulse.

    Those are sums and products of t and exp(a t), and sums of powers and logarithms of a t + b.
    """
    return _dependence(rhs) == _ANY


def may_start_suddenly(rhs: ClosedJaxpr) -> bool:
    """As t exp(−a t) does, which is nothing both at the start and after a usual first step."""
    return _dependence(rhs) >= _EXPONENTIAL


def _dependence(rhs: ClosedJaxpr) -> int:
    return max(_kinds(rhs, [_AFFINE, *[_FREE] * (len(rhs.in_avals) - 1)]), default=_FREE)


def _kinds(program: ClosedJaxpr, inputs: list[int]) -> list[int]:
    def apply(equation: JaxprEqn, given: list[int]) -> list[int]:
        if (name := equation.primitive.name) in CALLS:
            return _kinds(equation.params[CALLS[name]], given)
        return [_kind(equation, given)] * len(equation.outvars)

    return walk(program, inputs, lambda array, aval: _FREE, apply)


def _kind(equation: JaxprEqn, given: list[int]) -> int:
    name, top = equation.primitive.name, max(given, default=_FREE)
    is_cast = name == "convert_element_type" and np.dtype(equation.params["new_dtype"]).kind == "f"
    if top == _FREE or name in _LINEAR or is_cast:
        return top
    if name in ("mul", "dot_general"):
        if min(given) == _FREE:
            return top
        return _EXPONENTIAL if top <= _EXPONENTIAL else _ANY
    if name in ("pow", "sqrt", "log", "log1p") and given in ([_AFFINE], [_AFFINE, _FREE]):
        return _POWER
    if (name == "div" and given[1] == _FREE) or (name == "select_n" and given[0] == _FREE):
        return top
    return _EXPONENTIAL if name == "exp" and top == _AFFINE else _ANY


class _Timed(NamedTuple):
    """A value that depends on time alone. One that depends on anything else is None."""

    value: Any


def branch_of(rhs: ClosedJaxpr, t: Array) -> Array | None:
    """A number that changes wherever `rhs`, whose first input is time, switches. None if never."""
    marks: list[Array] = []

    def run(program: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        if any(isinstance(const, jax.core.Tracer) for const in program.consts):
            return [None] * len(program.out_avals)
        return interpret(program, inputs, evaluate)

    def evaluate(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in CALLS:
            return run(equation.params[CALLS[name]], operands)
        if equation.effects or "callback" in name or any(x is None for x in operands):
            return [None] * len(equation.outvars)
        values = [x.value if isinstance(x, _Timed) else x for x in operands]
        results = bind(equation, values)
        if not any(isinstance(x, _Timed) for x in operands):
            return results
        marks.extend(x for x in results if getattr(x.dtype, "kind", "f") in "biu")
        if name in _SIDES and results[0].dtype.kind == "f":
            marks.extend(_SIDES[name](results[0], *values))
        return list(map(_Timed, results))

    run(rhs, [_Timed(t), *[None] * (len(rhs.in_avals) - 1)])
    if not marks:
        return None
    flat = jnp.concatenate([jnp.ravel(mark).astype(int).astype(jnp.uint32) for mark in marks])
    weights = np.random.default_rng(0).integers(2**32, size=len(flat), dtype=np.uint32) | 1
    return (flat * weights).sum(dtype=jnp.uint32)


def switches_for_ever(
    branch: Callable[[np.ndarray], np.ndarray], start: Any, end: Any
) -> np.ndarray:
    """The switches up to `end`, and those in each tenfold longer time, until they seem endless."""
    found, length = [switches(branch, start, end)], end - start or 1.0
    edges = [end, *(start + length * 10.0 ** np.arange(1, _DECADES + 1))]
    for low, high in itertools.pairwise(edges):
        # The stretches overlap, as a search leaves out its own ends.
        later = switches(branch, low - 1e-3 * (low - start), high)
        if len(later) > _MOST_LATE:
            break
        found.append(later)
    return np.unique(np.concatenate(found))


def switches(branch: Callable[[np.ndarray], np.ndarray], start: Any, end: Any) -> np.ndarray:
    """The sorted times between `start` and `end` where `branch` changes; none if too many do."""
    dtype = jnp.result_type(float)
    resolution = 4 * np.finfo(dtype).eps * max(abs(start), abs(end))
    edges = np.linspace(start, end, GRID, dtype=dtype)[None]
    while True:
        values = branch(edges.ravel()).reshape(edges.shape)
        changes = values[:, 1:] != values[:, :-1]
        low, high = edges[:, :-1][changes], edges[:, 1:][changes]
        if not 0 < len(low) <= MOST_SWITCHES:
            return np.zeros(0)
        # Down to neighbouring numbers, so that a round time is found as it was written.
        if (high <= np.maximum(np.nextafter(low, high), low + 1e-6 * resolution)).all():
            inside = high[(high > start + resolution) & (high < end - resolution)]
            return inside[np.diff(inside, prepend=start) > resolution].astype(float)
        edges = np.linspace(low, high, _PIECES + 1, axis=1, dtype=dtype)
