"""Derivatives by forward mode that the caller may use in either mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.flatten_util import ravel_pytree

from jmmc._compile.tracing import calls_back, primitives
from jmmc._compile.xla.hints import map_rows


def forward_differentiated(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Give `function`, whose outputs are all floats, its Jacobian by one pass for each input.

    A loop of unknown length has no reverse mode, and for the few parameters of an ODE forward
    mode is faster anyway. The product with a Jacobian can be transposed, so `grad` works too.
    """

    wrapped = jax.custom_jvp(_batched_alike(function))

    def rule(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten(primals[0])
        directions = jax.tree.leaves(tangents[0])
        moving = [i for i, d in enumerate(directions) if not isinstance(d, SymbolicZero)]
        values = [leaves[i] for i in moving]
        flat, unravel = ravel_pytree(values)

        def of_moving(values: list[Any]) -> Any:
            changed = dict(zip(moving, values, strict=True))
            return function(
                jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
            )

        outputs, jacobian = jax.lax.map(
            lambda unit: jax.jvp(of_moving, (values,), (unravel(unit),)),
            jnp.eye(flat.size, dtype=flat.dtype),
        )
        direction = ravel_pytree([directions[i] for i in moving])[0]
        return (
            jax.tree.map(lambda y: y[0], outputs),
            jax.tree.map(lambda j: (jnp.moveaxis(j, 0, -1) * direction).sum(-1), jacobian),
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_forward_mode(program: ClosedJaxpr) -> Callable[..., Any]:
    """The program as a function. One that has no forward mode gets central differences."""
    function = jaxpr_as_fun(program)
    if not calls_back(program) and not any("custom_vjp" in name for name in primitives(program)):
        return function
    wrapped = jax.custom_jvp(_batched_alike(function))

    def rule(primals: Any, tangents: Any) -> Any:
        moving = [i for i, d in enumerate(tangents) if not isinstance(d, SymbolicZero)]
        flat, unravel = ravel_pytree([primals[i] for i in moving])
        steps = jnp.finfo(flat.dtype).eps ** (1 / 3) * jnp.where(flat == 0, 1, jnp.abs(flat))
        steps = jax.lax.stop_gradient(steps)

        def at(shift: Any) -> Any:
            changed = dict(zip(moving, unravel(flat + shift), strict=True))
            return wrapped(*(changed.get(i, x) for i, x in enumerate(primals)))

        above, below = (map_rows(at)(jnp.diag(side * steps)) for side in (1, -1))
        direction = ravel_pytree([tangents[i] for i in moving])[0] / (2 * steps)
        changes = [jnp.tensordot(direction, a - b, 1) for a, b in zip(above, below, strict=True)]
        return wrapped(*primals), changes

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _batched_alike(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap every tangent is batched if any input is, and JAX wants the outputs alike."""

    def alike(*inputs: Any) -> Any:
        # This condition is always true, so it compiles away, but it is batched as they are.
        always = jnp.any(jnp.array([jnp.any(x == 0) for x in jax.tree.leaves(inputs)])) | True
        return jax.tree.map(lambda y: jnp.where(always, y, 0), function(*inputs))

    return alike
