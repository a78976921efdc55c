"""Lift the comparisons of states out of a right-hand side, so that a step can hold their outcomes.

The equations are then smooth within each step, and a switch is found as an event is.
"""

from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jmmc._compile.tracing import bind, dependencies, interpret, primitives, trace

# For each comparison: the sign of its gap, and whether it holds where that is above 0.
_COMPARISONS = {"gt": (1, True), "lt": (-1, True), "ge": (-1, False), "le": (1, False)}
_MOST_SWITCHES = 64


def lifted(rhs: ClosedJaxpr, moving: Collection[int]) -> tuple[ClosedJaxpr, ClosedJaxpr] | None:
    """The equations and their gaps, each with a further input: the side of each gap.

    A side of 1 or −1 holds a gap above or below 0, and a side of 0 leaves it free.
    `moving` are the inputs that are states. None if no comparison depends on one.
    """
    if not primitives(rhs) & _COMPARISONS.keys():
        return None

    def run(*inputs: Any) -> tuple[list[Any], list[Array]]:
        gaps: list[Array] = []
        marks = [i in moving for i in range(len(rhs.in_avals))]
        return _held(rhs, inputs[: len(marks)], marks, inputs[len(marks) :], gaps), gaps

    count = len(trace(lambda *inputs: run(*inputs)[1], *rhs.in_avals).out_avals)
    if not 0 < count <= _MOST_SWITCHES:
        return None
    inputs = *rhs.in_avals, *[jnp.zeros((), float)] * count
    return trace(lambda *x: run(*x)[0], *inputs), trace(lambda *x: run(*x)[1], *inputs)


def _held(
    program: ClosedJaxpr,
    inputs: Sequence[Any],
    marks: Sequence[bool],
    sides: Sequence[Array],
    gaps: list[Array],
) -> list[Any]:
    """Evaluate it, and add its gaps to the list. `marks` tell which inputs move."""
    moving = {id(v) for v, mark in zip(program.jaxpr.invars, marks, strict=True) if mark}

    def evaluate(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, given = equation.primitive.name, [id(v) in moving for v in equation.invars]
        if name == "jit" and any(given):
            inner = equation.params["jaxpr"]
            sources = zip(equation.outvars, dependencies(inner, into_calls=True), strict=True)
            moving.update(id(v) for v, used in sources if any(given[i] for i in used))
            return _held(inner, operands, given, sides, gaps)
        moving.update(map(id, equation.outvars) if any(given) else ())
        results = bind(equation, operands)
        if not (any(given) and name in _COMPARISONS and jnp.result_type(*operands).kind == "f"):
            return results
        sign, holds_above = _COMPARISONS[name]
        first, gap = len(gaps), sign * jnp.subtract(*operands)
        gaps.extend(gap.astype(float).ravel())
        if not sides:
            return results
        side = jnp.stack(sides[first : len(gaps)]).reshape(gap.shape)
        return [jnp.where(side == 0, results[0], (side > 0) == holds_above)]

    return interpret(program, inputs, evaluate)
