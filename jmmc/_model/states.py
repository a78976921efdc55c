"""The state that a solve starts from, and the names by which a model refers to its parts."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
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
