"""Reverse mode through a loop of unknown length, which JAX does not have."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jmmc._compile.tracing import with_closure

_TAPE = 128  # passes that are recorded at a time. A longer loop is run again for each stretch


def reversible_while(test: Callable[[Any], Array], body: Callable[[Any], Any], first: Any) -> Any:
    """`lax.while_loop` on floats, with reverse mode in the place of forward mode.

    A pass whose derivative is not finite counts as having changed nothing, as a rejected step has.
    """
    (tester, tested), (stepper, closure) = with_closure(test, first), with_closure(body, first)
    is_real = [jnp.issubdtype(x.dtype, jnp.floating) for x in closure]

    def step(real: list[Array], others: list[Array], carry: list[Array]) -> list[Array]:
        kinds = iter(others), iter(real)
        return list(jaxpr_as_fun(stepper)(*(next(kinds[kind]) for kind in is_real), *carry))

    def forward(tested: Any, real: Any, others: Any, carry: Any) -> Any:
        count, last = lax.while_loop(
            lambda x: jaxpr_as_fun(tester)(*tested, *x[1])[0],
            lambda x: (x[0] + 1, step(real, others, x[1])),
            (jnp.int32(0), carry),
        )
        return last, (real, others, carry, count)

    def backward(saved: Any, cotangents: Any) -> Any:
        real, others, carry, count = saved

        def stretch(state: Any) -> Any:
            end, back = state
            start = jnp.maximum(end - _TAPE, 0)

            def record(i: Array, both: Any) -> Any:
                return step(real, others, both[0]), _put(both[1], both[0], i - start)

            def undo(k: Array, back: Any) -> Any:
                before = [lax.dynamic_index_in_dim(x, end - start - 1 - k, 0, False) for x in tape]
                found = jax.vjp(lambda a, b: step(a, others, b), real, before)[1](back[1])
                is_finite = jnp.isfinite(sum(x.sum() for x in found[1]))
                new = list(map(jnp.add, back[0], found[0])), found[1]
                return jax.tree.map(lambda a, b: jnp.where(is_finite, a, b), new, back)

            blank = [lax.empty((_TAPE, *x.shape), x.dtype) for x in carry]
            last, tape = lax.fori_loop(jnp.int32(0), end - 1, record, (carry, blank))
            tape = _put(tape, last, end - 1 - start)
            return start, lax.fori_loop(jnp.int32(0), end - start, undo, back)

        back = list(map(jnp.zeros_like, real)), cotangents
        by_real, by_carry = lax.while_loop(lambda x: x[0] > 0, stretch, (count, back))[1]
        return None, by_real, None, by_carry

    run = jax.custom_vjp(lambda *arguments: forward(*arguments)[0])
    run.defvjp(forward, backward)
    others, real = ([x for x, k in zip(closure, is_real, strict=True) if k == r] for r in (0, 1))
    leaves, structure = jax.tree.flatten(first)
    return jax.tree.unflatten(structure, run(tested, real, others, leaves))


def _put(tape: list[Array], values: list[Array], i: Array) -> list[Array]:
    """Those before the tape's start go to its first place, and are overwritten."""
    return [
        lax.dynamic_update_index_in_dim(x, value, i, 0, allow_negative_indices=False)
        for x, value in zip(tape, values, strict=True)
    ]
