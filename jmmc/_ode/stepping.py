"""Carry a state across one interval in which nothing jumps."""

import functools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._jax.compiler import cut_derivatives, together, together_or_cut
from jmmc._ode.solvers import Field, Rodas4, Unrolled
from jmmc._ode.system import Parts, System

_MOST_STIFF_STATES = 20  # for the written-out factorisation
_MOST_IN_ONE_LOOP = 20  # states whose step, with its derivative, XLA still compiles well
_NEGLIGIBLE = 1e-9  # a state this far below the largest is held to an absolute tolerance


@dataclass(frozen=True)
class Method:
    """What is compiled: the kind of stepping, and the user's diffrax solver if one is named."""

    kind: Literal["fixed", "adaptive", "stiff"]
    solver: Any = None

    def stepper(self, system: System) -> Any:
        if self.solver is None and self.kind == "stiff":
            small = system.is_split and system.size <= _MOST_STIFF_STATES
            return Rodas4(system.pattern) if small else diffrax.Kvaerno5()
        solver = diffrax.Tsit5() if self.solver is None else self.solver
        return Unrolled(solver) if isinstance(solver, diffrax.AbstractERK) else solver


class Control(NamedTuple):
    """What may change without compiling. Without an `atol`, errors are relative to the states."""

    dt: Any = 0.0
    rtol: Any = 0.0
    atol: Any = 0.0
    max_steps: Any = 0.0


class Progress(NamedTuple):
    """What a solve carries from one interval to the next."""

    y: Parts
    h: Array
    steps: Array
    peak: Array


def begin(y: Parts, duration: Array) -> Progress:
    zero = jnp.zeros((), y[0].dtype)
    return Progress(y, lax.stop_gradient(1e-3 * duration), zero, zero)


def advance(
    method: Method, system: System, f: Field, start: Progress, span: Array, control: Control
) -> Progress:
    """Solve y′ = f(t, y) from t = 0 to `span`. A failure gives NaN."""
    solver = method.stepper(system)
    if not isinstance(solver, Unrolled | Rodas4):
        return _with_diffeqsolve(solver, method.kind == "fixed", f, start, span, control)
    if len(start.y) > _MOST_IN_ONE_LOOP:
        f = _by_stages(f)
    if method.kind == "fixed":
        return _fixed(solver, f, start, span, control)
    return _adaptive(solver, f, start, span, control)


def _by_stages(f: Field) -> Field:
    return lambda t, y: cut_derivatives(f(t, cut_derivatives(y)))


def step_count(span: Array, dt: Any) -> Any:
    # Rounding must not turn a thousand steps into a thousand and one.
    slack = max(64 * float(jnp.finfo(span.dtype).eps), 1e-9)
    return lax.stop_gradient(jnp.ceil(span / dt * (1 - slack)))


def _largest(y: Parts) -> Any:
    return functools.reduce(jnp.maximum, [jnp.abs(x).max() if x.ndim else jnp.abs(x) for x in y])


def _fixed(solver: Any, f: Field, start: Progress, span: Array, control: Control) -> Progress:
    count = step_count(span, control.dt)
    h = jnp.divide(span, jnp.maximum(count, 1))
    once = solver.stepping(f, h)
    stored = together_or_cut if len(start.y) > _MOST_IN_ONE_LOOP else together

    def step(i: Array, y: Parts) -> Parts:
        y = once(i.astype(h.dtype) * h, y)
        return stored(y) if len(y) > 1 else y

    y = lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), step, start.y)
    return start._replace(y=y, steps=start.steps + count)


def _adaptive(solver: Any, f: Field, start: Progress, span: Array, control: Control) -> Progress:
    """diffrax's PIDController would join the scalars into a vector and call pow at every step."""
    eps, order = jnp.finfo(span.dtype).eps, solver.order(None)
    size = sum(part.size for part in start.y)
    peak = lax.stop_gradient(jnp.maximum(start.peak, _largest(start.y)))

    def unfinished(carry: Any) -> Array:
        t, _, steps, _ = carry
        return (t < span) & (steps < control.max_steps)

    def step(carry: Any) -> Any:
        t, h, steps, y = carry
        last = h >= span - t
        dt = jnp.where(last, span - t, h)
        new, error = solver.attempt(f, t, dt, y)
        if len(y) > 1:
            both = together((*new, *error))
            new, error = both[: len(y)], both[len(y) :]
        floor = control.rtol * _NEGLIGIBLE * jnp.maximum(peak, _largest(new)) + 1e-30
        floor = jnp.where(control.atol > 0, control.atol, floor)
        scaled = [
            e / (floor + control.rtol * jnp.maximum(jnp.abs(a), jnp.abs(b))) + 0 * b
            for e, a, b in zip(error, y, new, strict=True)
        ]
        squared: Any = lax.stop_gradient(
            sum((e**2).sum() if e.ndim else e**2 for e in scaled) / size
        )
        finite = ~jnp.isnan(squared)
        # A step at the resolution of t is taken as it is: that crosses an undeclared jump.
        shortest = 8 * eps * (t + 1e-7 * span)
        good = finite & ((squared <= 1) | (dt <= shortest))
        factor = 0.9 * jnp.exp(jnp.log(squared.astype(jnp.float32)) * (-0.5 / order))
        resized = dt * jnp.where(finite, jnp.clip(factor, 0.2, 10), 0.2).astype(dt.dtype)
        h = jnp.maximum(jnp.where(last & good, jnp.maximum(h, resized), resized), shortest / 2)
        dead = ~finite & (dt <= shortest)
        t = jnp.where(dead | (good & last), span, jnp.where(good, t + dt, t))
        y = tuple(
            jnp.where(good, b, jnp.where(dead, jnp.nan, a)) for a, b in zip(y, new, strict=True)
        )
        if y[0].ndim:
            return t, lax.stop_gradient(h), steps + 1, y
        t, h, *parts = together((t, lax.stop_gradient(h), *y))
        return t, h, steps + 1, tuple(parts)

    t = jnp.where(jnp.isfinite(_largest(start.y)), jnp.zeros_like(span), span)
    t, h, steps, y = lax.while_loop(unfinished, step, (t, start.h, start.steps, start.y))
    return Progress(tuple(jnp.where(t >= span, x, jnp.nan) for x in y), h, steps, peak)


def _with_diffeqsolve(
    solver: Any, fixed: bool, f: Field, start: Progress, span: Array, control: Control
) -> Progress:
    peak = lax.stop_gradient(jnp.maximum(start.peak, _largest(start.y)))
    alive = jnp.isfinite(peak) & (fixed | (start.steps < control.max_steps))
    floor = control.rtol * 1e-3 * jnp.where(alive & (peak > 0), peak, 1)
    atol = jnp.where(control.atol > 0, control.atol, floor)
    count = step_count(span, control.dt) if fixed else None
    if fixed and isinstance(solver, diffrax.AbstractImplicitSolver):
        # With no controller to borrow them from, the root finder needs tolerances of its own.
        tight = 1e3 * float(jnp.finfo(span.dtype).eps)
        solver = type(solver)(root_finder=diffrax.VeryChord(rtol=tight**0.75, atol=tight))

    def field(t: Any, y: Parts, args: None) -> Parts:
        return f(t, y)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        jnp.zeros_like(span),
        jnp.where(alive, span, 0),
        jnp.where(span > 0, start.h if count is None else span / jnp.maximum(count, 1), 1),
        jax.tree.map(lambda x: jnp.where(alive, x, 0), start.y),
        stepsize_controller=(
            diffrax.ConstantStepSize() if fixed else diffrax.PIDController(control.rtol, atol)
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=None if fixed else 4096,
        throw=False,
    )
    solved = alive & (solution.result == diffrax.RESULTS.successful)
    y = tuple(jnp.where(solved, x[0], jnp.nan) for x in solution.ys)
    return Progress(y, start.h, start.steps + solution.stats["num_steps"].astype(span.dtype), peak)
