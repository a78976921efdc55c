"""The one place where solves that ran out of steps go on to another solver."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmmc._compile.xla.hints import is_traced


def with_fallback(
    solve: Callable[[Any, Any], tuple[Any, Any]],
    own: Any,
    attempts: Sequence[Any],
    is_worthwhile: Callable[[Any, Any], Any] = lambda attempt, stuck: stuck.any(),
) -> tuple[Any, Any]:
    """Give each row of `own` to the `attempts` in turn, until one does not leave it stuck.

    `solve(attempt, rows)` returns results and whether each row is stuck, and so does this.
    Under a JAX transform, an attempt must be a `Method` and a `Control`.
    """
    found = solve(attempts[0], own)
    for attempt in attempts[1:]:
        wanted = is_worthwhile(attempt, found[1])
        if is_traced():
            found = _retried_in_trace(solve, attempt, own, found, wanted)
        elif wanted:
            rows, found = np.flatnonzero(found[1]), jax.tree.map(np.array, found)
            again = solve(attempt, jax.tree.map(itemgetter(rows), own))
            for old, new in zip(*map(jax.tree.leaves, (found, again)), strict=True):
                old[rows] = new
    return found


def _retried_in_trace(solve: Any, attempt: Any, own: Any, found: Any, wanted: Any) -> Any:
    def retried() -> Any:
        # Under the caller's vmap this runs whether wanted or not, so allow it no steps if not.
        method, control = attempt
        again = solve((method, control._replace(max_steps=wanted * control.max_steps)), own)
        return jax.tree.map(lambda new, old: jnp.where(found[1], new.T, old.T).T, again, found)

    return lax.cond(wanted, retried, lambda: found)
