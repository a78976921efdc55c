"""Find the places where a program's index leaves its array, which JAX clamps without a word."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jmmc._compile.tracing import CALLS, bind, interpret

_GUARDED = "_interp", "searchsorted"  # JAX's own functions, which keep their indices in range


def indices_out_of_range(program: ClosedJaxpr, inputs: Sequence[Any]) -> list[Array]:
    """For each look-up outside a loop, whether its index is out of range."""
    found: list[Array] = []

    def evaluate(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS and params.get("name") not in _GUARDED:
            return interpret(params[CALLS[name]], operands, evaluate)
        if name in ("dynamic_slice", "gather"):
            last = np.subtract(jnp.shape(operands[0]), params["slice_sizes"])
        if name == "dynamic_slice" and len(last):
            found.append(_outside(jnp.stack(operands[1:]), last))
        if name == "gather" and params["mode"] != lax.GatherScatterMode.CLIP:
            axes = list(params["dimension_numbers"].start_index_map)
            found.append(_outside(operands[1], last[axes]))
        return bind(equation, operands)

    interpret(program, inputs, evaluate)
    return found


def _outside(indices: Any, last: np.ndarray) -> Array:
    return jnp.any((indices < 0) | (indices > last))
