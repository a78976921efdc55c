"""The state that a solve starts from, and the names by which a model refers to its parts."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._errors import InputError, listed


@dataclass(frozen=True, eq=False)
class SteadyState:
    """As a model's `initial`: the steady state that `guess`, a state or a function of p, leads to.

    Time is held at t0 on the way. `before` is a dict, or a function of p that returns one, whose
    entries replace those of p until then.
    """

    guess: Any
    before: Any = None


def flat_indices(place: str, y: Any, state: Any) -> list[int]:
    """Where `y[state]` lies in the flattened state."""
    leaves, structure = jax.tree.flatten(y)
    ends = np.cumsum([math.prod(np.shape(leaf)) for leaf in leaves])
    part = jax.tree.unflatten(
        structure,
        [
            np.arange(end - math.prod(np.shape(leaf)), end).reshape(np.shape(leaf))
            for leaf, end in zip(leaves, ends, strict=True)
        ],
    )
    if ends[-1] == 1 and isinstance(part, np.ndarray) and state == 0:
        return [0]
    whole_key = isinstance(y, dict) and isinstance(state, tuple) and state in y
    try:
        for key in state if isinstance(state, tuple) and not whole_key else [state]:
            if not isinstance(key, str | numbers.Integral | tuple):
                raise TypeError
            named = isinstance(key, str) and key in getattr(part, "_fields", ())
            part = getattr(part, str(key)) if named else part[key]
    except (KeyError, IndexError, TypeError):
        known = listed(y) if isinstance(y, dict) else f"the indices 0 to {ends[-1] - 1}"
        raise InputError(f"{place} names the state {state!r}; use one of {known}.") from None
    return [int(i) for leaf in jax.tree.leaves(part) for i in np.ravel(leaf)]


def shaped_like(role: str, found: Any, y: Any, wanted: str) -> Any:
    """What a function has returned, checked to have the state's structure."""
    found = _like(found, y)
    check_real(role, found)
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (found, y)]
    structures: list[Any] = [jax.tree.structure(tree) for tree in (found, y)]
    if structures[0] != structures[1] or shapes[0] != shapes[1]:
        raise InputError(
            f"{role} returned the shape {shapes[0]}, but the state from initial has the shape "
            f"{shapes[1]}. Return {wanted}, in the same structure."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)


def check_real(place: str, values: Any) -> None:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(values)):
        raise InputError(
            f"{place} gives a complex number, and jmmc solves in real ones. Make the real and "
            "the imaginary part two states, or two parameters."
        )


def _like(slope: Any, y: Any) -> Any:
    """Lists, tuples and vectors stand in for each other, as they do in SciPy."""
    if isinstance(slope, list | tuple) and not isinstance(y, list | tuple | dict):
        leaves = jax.tree.leaves(slope)
        same = len(leaves) == len(slope) and len(set(map(jnp.shape, leaves))) == 1
        return jnp.stack(leaves) if same else slope
    is_sequence = isinstance(slope, list | tuple) or getattr(slope, "ndim", 0) > 0
    if isinstance(y, list | tuple) and is_sequence and len(slope) == len(y):
        return type(y)(*slope) if hasattr(y, "_fields") else type(y)(slope)
    return slope
