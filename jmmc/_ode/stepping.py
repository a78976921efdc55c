"""Carry a state across one interval in which nothing jumps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import Array, lax

from jmmc._compile.reverse import reversible_while
from jmmc._compile.xla.hints import cut_derivatives, together, together_or_cut
from jmmc._ode import dense, foreign, scipy_steps, tolerance
from jmmc._ode.linear import Squaring
from jmmc._ode.linearised import linearised
from jmmc._ode.rosenbrock import Rodas4, written_out_size
from jmmc._ode.solvers import Field, Unrolled
from jmmc._ode.system import Parts, System

# Operations of an implicit step, and of the equations for an explicit one, that are written out.
_MOST_IMPLICIT, _MOST_EXPLICIT = 1700, 200
_FIRST_STEP = 1e-3  # of the whole solve
_UNSTABLE = 2.0  # a step times the fastest rate, beyond which stability and not accuracy limits it
_STIFF_IN_PROOF = 15  # such steps, before an explicit solve gives up
_MOST_IN_ONE_LOOP = 20  # states whose step, with its derivative, XLA still compiles well


@dataclass(frozen=True)
class Method:
    """What is compiled: the kind of stepping, and the user's diffrax solver if one is named."""

    kind: Literal["fixed", "adaptive", "stiff", "linear", "scipy"]  # the last is never compiled
    solver: Any = None
    is_reversed: bool = False  # whether derivatives are by reverse mode, and not by forward mode

    def stepper(self, system: System) -> Any:
        if self.kind == "linear":
            return Squaring(system.pattern)
        if self.solver is None and self.kind == "stiff":
            return Rodas4(system.pattern)
        solver = diffrax.Tsit5() if self.solver is None else self.solver
        return Unrolled(solver) if foreign.is_itself(solver, diffrax.AbstractERK) else solver

    def takes_tables(self, system: System) -> bool:
        """Whether the step would be too long to compile if it were written out."""
        if isinstance(stepper := self.stepper(system), Rodas4):
            size = written_out_size(system.pattern, system.operations)
            return not system.is_split or size > _MOST_IMPLICIT
        is_long = not system.is_split and system.operations > _MOST_EXPLICIT
        return is_long and isinstance(stepper, Unrolled)


class Control(NamedTuple):
    """What may change without compiling. Without an `atol`, each state has its own scale."""

    dt: Any = 0.0
    rtol: Any = 0.0
    atol: Any = 0.0
    max_steps: Any = 0.0
    fewest_steps: Any = 0.0  # no adaptive step is longer than the whole solve over this
    switches: Any = ()  # an array of the times at which rhs is known to switch, if it does
    stiff_steps: Any = None  # an explicit solve gives up where stability would need more than these
    first_step: Any = _FIRST_STEP


class Progress(NamedTuple):
    """What a solve carries from one interval to the next."""

    y: Parts
    h: Array
    steps: Array
    peak: Parts
    duration: Array
    memory: Any = None  # of events on the state, and of delays


class Attempt(NamedTuple):
    y: Parts
    squared: Any  # the mean square error, in units of the tolerance
    price: Any  # in steps, beyond its own
    inside: Any = ()  # the points that `dense` interpolates, if they were asked for


def begin(y: Parts, duration: Array, first_step: Any = _FIRST_STEP) -> Progress:
    whole, steps = lax.stop_gradient(duration), jnp.zeros((), y[0].dtype)
    return Progress(y, first_step * whole, steps, _each(jnp.zeros_like, y), whole)


def advance(
    method: Method, system: System, f: Field, start: Progress, span: Array, control: Control
) -> Progress:
    """Solve y′ = f(t, y) from t = 0 to `span`. A failure gives NaN."""
    if system.is_plain:
        longest = jnp.where(start.duration > 0, start.duration / control.fewest_steps, jnp.inf)
        y = scipy_steps.crossed(f, start.y, span, longest)
        return start._replace(y=y, peak=peaks(start.peak, y))
    solver = method.stepper(system)
    if method.kind == "linear":
        return start._replace(y=solver.attempt(f, jnp.zeros_like(span), span, start.y)[0])
    if not method.takes_tables(system):
        f = _by_stages(f) if len(start.y) > _MOST_IN_ONE_LOOP and not method.is_reversed else f
        return _advanced(method, solver, f, start, span, control)

    def joined(y: Parts) -> Parts:
        return (jnp.stack(y),) if system.is_split else y

    def apart(y: Parts) -> Parts:
        return tuple(y[0]) if system.is_split else y

    start = start._replace(y=joined(start.y), peak=joined(start.peak))
    tabled = linearised(lambda t, y: joined(f(t, apart(y))), start.y, isinstance(solver, Rodas4))
    end = _advanced(method, solver, tabled, start, span, control)
    return end._replace(y=apart(end.y), peak=apart(end.peak))


def _advanced(
    method: Method, solver: Any, f: Field, start: Progress, span: Array, control: Control
) -> Progress:
    if method.kind != "fixed":
        return _adaptive(solver, f, start, span, control, method.is_reversed)
    count = step_count(span, control.dt)
    steps = _fixed if isinstance(solver, Unrolled) else foreign.fixed_steps
    steps = _fixed_reversibly if method.is_reversed else steps
    return start._replace(y=steps(solver, f, start.y, span, count), steps=start.steps + count)


def _by_stages(f: Field) -> Field:
    return lambda t, y: cut_derivatives(f(t, cut_derivatives(y)))


def step_count(span: Array, dt: Any) -> Any:
    # Rounding must not turn a thousand steps into a thousand and one.
    slack = max(64 * float(jnp.finfo(span.dtype).eps), 1e-9)
    return lax.stop_gradient(jnp.ceil(span / dt * (1 - slack)))


def _fixed(solver: Any, f: Field, y: Parts, span: Array, count: Array) -> Parts:
    h = jnp.divide(span, jnp.maximum(count, 1))
    once = solver.stepping(f, h)
    stored = together_or_cut if len(y) > _MOST_IN_ONE_LOOP else together

    def step(i: Array, y: Parts) -> Parts:
        y = once(i.astype(h.dtype) * h, y)
        return stored(y) if len(y) > 1 else y

    return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), step, y)


def _fixed_reversibly(solver: Any, f: Field, y: Parts, span: Array, count: Array) -> Parts:
    h = jnp.divide(span, jnp.maximum(count, 1))
    once, first = solver.stepping(f, h), (jnp.zeros_like(h), y)
    return reversible_while(
        lambda x: x[0] < count, lambda x: (x[0] + 1, once(x[0] * h, x[1])), first
    )[1]


def _adaptive(
    solver: Any, f: Field, start: Progress, span: Array, control: Control, is_reversed: bool
) -> Progress:
    """diffrax's PIDController would join the scalars into a vector and call pow at every step."""
    longest = jnp.where(start.duration > 0, start.duration / control.fewest_steps, jnp.inf)

    def unfinished(carry: Any) -> Array:
        t, _, steps, _, _ = carry
        return (t < span) & (steps < control.max_steps)

    def step(carry: Any) -> Any:
        t, h, steps, y, peak = carry
        h, peak = jnp.minimum(h, longest), peaks(peak, y)
        last = h >= span - t
        dt = jnp.where(last, span - t, h)
        so_far = start._replace(peak=peak)
        tried = _attempt(solver, f, so_far, span, control, t, dt, y, not is_reversed)
        finite, least = ~jnp.isnan(tried.squared), shortest(t, span)
        good = finite & ((tried.squared <= 1) | (dt <= least))
        resized, price = _resized(solver, tried, dt, good & (dt == longest))
        h = jnp.maximum(jnp.where(last & good, jnp.maximum(h, resized), resized), least / 2)
        dead = ~finite & (dt <= least)
        t = jnp.where(dead | (good & last), span, jnp.where(good, t + dt, t))
        y = _each(lambda a, b: jnp.where(good, b, jnp.where(dead, jnp.nan, a)), y, tried.y)
        h, steps = lax.stop_gradient(h), steps + price
        if not (y[0].ndim or is_reversed):
            t, h, steps, *parts = together((t, h, steps, *y))
            y = tuple(parts)
        return t, h, steps, y, peak

    t = jnp.where(jnp.isfinite(tolerance.largest(start.y)), jnp.zeros_like(span), span)
    first = t, start.h, start.steps, start.y, start.peak
    t, h, steps, y, peak = (reversible_while if is_reversed else lax.while_loop)(
        unfinished, step, first
    )
    return ended(start._replace(y=y, h=h, steps=steps, peak=peak), t >= span, control)


def densely(
    method: Method,
    system: System,
    f: Field,
    so_far: Progress,
    span: Array,
    control: Control,
    t: Array,
    dt: Array,
    y: Parts,
) -> Attempt:
    """One attempt with its interpolant. `so_far` has the interval's first state, and the peaks."""
    solver, is_joined = method.stepper(system), system.is_split and method.takes_tables(system)

    def joined(y: Parts) -> Parts:
        return (jnp.stack(y),) if is_joined else y

    def apart(y: Parts) -> Parts:
        return tuple(y[0]) if is_joined else y

    if method.takes_tables(system):
        is_implicit = isinstance(solver, Rodas4)
        f = linearised(lambda t, y, f=f: joined(f(t, apart(y))), joined(y), is_implicit)  # type: ignore[misc]
    if method.kind == "fixed":
        new, _, inside = solver.densely(f, t, dt, joined(y))
        tried = Attempt(new, 0 * lax.stop_gradient(sum(x.sum() for x in new)), 0, inside)
    else:
        so_far = so_far._replace(y=joined(so_far.y), peak=joined(so_far.peak))
        tried = _attempt(solver, f, so_far, span, control, t, dt, joined(y), False, True)
    return tried._replace(y=apart(tried.y), inside=list(map(apart, tried.inside)))


def _attempt(
    solver: Any,
    f: Field,
    so_far: Progress,
    span: Array,
    control: Control,
    t: Array,
    dt: Array,
    y: Parts,
    is_fused: bool,
    is_dense: bool = False,
) -> Attempt:
    rtol, atol, peak, held = control.rtol, control.atol, so_far.peak, lax.stop_gradient(y)
    size, floor = sum(part.size for part in y), tolerance.floors(peak, rtol, atol)
    noise = _each(lambda x: dt * x, tolerance.rounding(f, t, held))
    if not isinstance(solver, Unrolled | Rodas4):
        slack = tolerance.excused(noise, peak, rtol, atol)
        allowed = _each(lambda low, more, a: low + more + rtol * abs(a), floor, slack, held)
        new, error = foreign.attempt(solver, f, t, dt, y, *lax.stop_gradient((rtol, allowed)))
        inside = dense.hermite(y, new, f(t, y), f(t + dt, new), dt) if is_dense else []
    elif is_dense:
        new, error, inside = solver.densely(f, t, dt, y)
    else:
        (new, error), inside = solver.attempt(f, t, dt, y), []
    if len(y) > 1 and is_fused:
        both = together((*new, *error))
        new, error = both[: len(y)], both[len(y) :]
    # A state that rises from 0 has no scale yet, so it takes the one that it is heading for.
    ahead = rtol * span / (t + dt)
    rising = _each(lambda first, b: jnp.where(first == 0, ahead * abs(b), 0), so_far.y, new)
    slack = tolerance.excused(_each(jnp.add, noise, rising), peaks(peak, new), rtol, atol)

    def squares(e: Array, a: Array, b: Array, low: Array, more: Array) -> Array:
        scaled = e / (low + more + rtol * jnp.maximum(abs(a), abs(b))) + 0 * b
        return (scaled**2).sum() if scaled.ndim else scaled**2

    total: Any = sum(_each(squares, error, y, new, floor, slack))
    tried = Attempt(new, lax.stop_gradient(total / size), 0, inside)
    if control.stiff_steps is None or not isinstance(solver, Unrolled):
        return tried
    # At the edge of stability the error lies along the fastest mode (Hairer and Wanner, IV.2).
    near = f(t, _each(jnp.add, held, lax.stop_gradient(error)))
    change = _each(lambda a, b: dt * (a - b), near, f(t, held))
    is_stiff = sum(_each(squares, change, y, new, floor, slack)) > _UNSTABLE**2 * total
    is_stiff &= (total > 1e-3) & (so_far.duration > dt * control.stiff_steps)
    return tried._replace(price=is_stiff * control.max_steps / _STIFF_IN_PROOF)


def shortest(t: Array, span: Array) -> Array:
    """A step at the resolution of t is taken as it is: that crosses an undeclared jump."""
    return 8 * jnp.finfo(span.dtype).eps * (t + 1e-7 * span)


def resized(method: Method, system: System, tried: Attempt, dt: Array, longest: Array) -> Any:
    """The next step's length, and what this one counts for."""
    is_bounded = (tried.squared <= 1) & (dt == longest) & (method.kind != "fixed")
    return _resized(method.stepper(system), tried, dt, is_bounded)


def _resized(solver: Any, tried: Attempt, dt: Array, is_bounded: Array) -> tuple[Array, Array]:
    is_own = isinstance(solver, Unrolled | Rodas4)
    order = solver.order(None) if is_own else max(2, foreign.order_of(solver))
    factor = 0.9 * _inverse_root(tried.squared.astype(jnp.float32), 2 * order)
    # The count is of the steps that the error asks for, not of those that the bound adds.
    price = jnp.where(is_bounded, jnp.minimum(1 / factor, 1), 1) + tried.price
    factor = jnp.where(jnp.isnan(tried.squared), 0.2, jnp.clip(factor, 0.2, 10))
    return dt * factor.astype(dt.dtype), price


def _inverse_root(x: Array, degree: float) -> Array:
    """The next step waits for this, and three square roots are the quicker way to an eighth."""
    return lax.rsqrt(jnp.sqrt(jnp.sqrt(x))) if degree == 8 else jnp.exp(jnp.log(x) * (-1 / degree))


def ended(last: Progress, is_done: Array, control: Control) -> Progress:
    peak = _each(lambda top, x: jnp.fmax(top, lax.stop_gradient(abs(x))), last.peak, last.y)
    y = tolerance.without_negative_noise(last.y, tolerance.floors(peak, control.rtol, control.atol))
    return last._replace(y=_each(lambda x: jnp.where(is_done, x, jnp.nan), y), peak=peak)


def _each(function: Callable[..., Array], *parts: Parts) -> Parts:
    return tuple(map(function, *parts))


def peaks(peak: Parts, y: Parts) -> Parts:
    return _each(lambda top, x: jnp.maximum(top, lax.stop_gradient(abs(x))), peak, y)
