"""Doses, and the names by which they and accumulators refer to states."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jmmc._errors import InputError, listed


@dataclass(frozen=True)
class Dose:
    """Add `amount` to `state`, a key or an index of y, evenly over `duration` from `time`.

    A duration of 0 is a bolus, which an observation at the same time sees. A tuple such as
    ("gut", 0) reaches into a nested state.
    """

    time: Any
    state: Any
    amount: Any
    duration: Any = 0


def flat_indices(place: str, y: Any, state: Any) -> list[int]:
    """Where `y[state]` lies in the flattened state."""
    leaves, structure = jax.tree.flatten(y)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    part = jax.tree.unflatten(
        structure,
        [
            np.arange(end - np.size(leaf), end).reshape(np.shape(leaf))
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
