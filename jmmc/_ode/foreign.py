"""diffrax's other solvers: implicit, split and wrapped ones, which have no unrolled form."""

import dataclasses
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jmmc._ode.solvers import Field
from jmmc._ode.system import Parts

_CONVERGED = 1e-3  # of the tolerance


def attempt(
    solver: Any, f: Field, t: Array, h: Array, y: Parts, rtol: Any, tolerance: Parts
) -> tuple[Parts, Parts]:
    """The state after one step, and its error; NaN where an implicit stage does not converge."""
    flat, unravel = ravel_pytree(y)
    solver = _prepared(solver, rtol, ravel_pytree(tolerance)[0])
    # With the step as the unit of time, an implicit stage has the units of its tolerance.
    terms = _terms(solver, lambda s, z: h * ravel_pytree(f(t + s * h, unravel(z)))[0])
    zero, one = jnp.zeros_like(h), jnp.ones_like(h)
    state = solver.init(terms, zero, one, flat, None)
    new, error, _, _, result = solver.step(terms, zero, one, flat, None, state, False)
    return unravel(new), unravel(jnp.where(result == diffrax.RESULTS.successful, error, jnp.nan))


def fixed_steps(solver: Any, f: Field, y: Parts, span: Array, count: Array) -> Parts:
    """Such a solver may carry more than the state from step to step."""
    flat, unravel = ravel_pytree(y)
    h, tight = span / jnp.maximum(count, 1), 1e3 * float(jnp.finfo(span.dtype).eps)
    solver = _prepared(solver, tight**0.75, tight)
    terms = _terms(solver, lambda t, z: ravel_pytree(f(t, unravel(z)))[0])

    def step(i: Array, carry: Any) -> Any:
        (z, state), t = carry, i.astype(h.dtype) * h
        z, _, _, state, result = solver.step(terms, t, t + h, z, None, state, False)
        return jnp.where(result == diffrax.RESULTS.successful, z, jnp.nan), state

    first = flat, solver.init(terms, jnp.zeros_like(h), h, flat, None)
    return unravel(jax.lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), step, first)[0])


def solves_plain_odes(solver: Any) -> bool:
    """A solver for a stochastic or a partitioned equation does not."""
    y, one = (jnp.ones(2),), jnp.ones(())
    try:
        jax.eval_shape(lambda: fixed_steps(solver, lambda t, y: y, y, one, one))
    except (ValueError, TypeError, AttributeError):
        return False
    return True


def is_itself(solver: Any, kind: type) -> bool:
    """To `isinstance`, a solver that wraps another is of that one's kind too."""
    return issubclass(type(solver), kind)


def order_of(solver: Any) -> int:
    return int(solver.order(_terms(solver, lambda t, y: y)) or 1)


def _terms(solver: Any, f: Any) -> Any:
    term = diffrax.ODETerm(lambda t, y, _: f(t, y))
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return _terms(solver.solver, f)
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        # A method with an explicit and an implicit half: all of rhs goes to the second.
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
    return term


def _prepared(solver: Any, rtol: Any, atol: Any) -> Any:
    """With tolerances for its root finder, and a loop over its stages that has a forward mode."""
    changes: dict[str, Any] = {}
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        changes["solver"] = _prepared(solver.solver, rtol, atol)
    if is_itself(solver, diffrax.AbstractRungeKutta):
        changes["scan_kind"] = "lax"
    if is_itself(solver, diffrax.AbstractImplicitSolver):
        finder = solver.root_finder
        if not isinstance(finder.rtol, float):  # diffrax's mark for "those of the controller"
            changes["root_finder"] = dataclasses.replace(finder, rtol=rtol, atol=atol, norm=_rms)
    return dataclasses.replace(solver, **changes) if changes else solver


def _rms(x: Any) -> Array:
    """A correction that is mere rounding counts as none. diffrax would take it for divergence."""
    size = jnp.sqrt(jnp.mean(jax.lax.stop_gradient(ravel_pytree(x)[0]) ** 2))
    return jnp.where(size < _CONVERGED, 0, size)
