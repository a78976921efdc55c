"""A likelihood for chaotic data: a cubature Kalman filter follows the state from row to row.

The filter solves only from one row to the next, so a small change in a parameter never has the
time to grow. docs/methods.md gives the equations.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist

from jmmc._compile.forward import forward_differentiated
from jmmc._compile.scalars import as_scalars, callable_of
from jmmc._compile.tracing import trace
from jmmc._compile.xla.hints import together
from jmmc._errors import InputError
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.likelihood import Scorer, Scores
from jmmc._model.rows import Rows
from jmmc._model.traced import Law
from jmmc._ode.interval import Stop
from jmmc._ode.schedule import cross, schedule
from jmmc._ode.stepping import Control, Method, Progress, begin
from jmmc._ode.system import System

NOISE = "process_noise"
# Below the lower bound the filter trusts its Gaussian approximation more than it deserves.
NOISE_BOUNDS = (2e-3, 1.0)
_MOST_OPERATIONS = 4000


def check_filter(dynamics: Dynamics, laws: dict[str, Law], names: Any, rows: Rows) -> None:
    for name, law in laws.items():
        if law.kind not in (dist.Normal, dist.LogNormal):
            kind = law.kind.__name__ if law.kind else "no noise"
            raise InputError(
                f'likelihood="filter" needs Normal or LogNormal noise, but observe gives '
                f"{kind} for {name!r}. Use one of those, or the plain likelihood."
            )
    if dynamics.accumulators:
        raise InputError(
            f'likelihood="filter" cannot reset the accumulators {list(dynamics.accumulators)}. '
            "Observe the states themselves, or use the plain likelihood."
        )
    unsuited = {
        "censored values": rows.censored,
        "resets or doses at steady state": rows.design.restarts,
        "events that assign to states": dynamics.actions,
        "events": dynamics.triggers,
        "delays": dynamics.delays,
        "a RandomWalk": dynamics.walks,
        "rows at time inf": rows.design.is_steady is not None,
    }
    for feature in (name for name, is_used in unsuited.items() if is_used):
        raise InputError(f'likelihood="filter" cannot take {feature}. Use the plain likelihood.')
    if NOISE in names:
        raise InputError(f"The filter adds the parameter {NOISE!r} itself. Rename yours.")


def diffusion_of(states: np.ndarray, rows: Rows) -> np.ndarray:
    """Each state's variance gained per unit of time, at a process noise of 1.

    `states` are solves at prior draws, of shape (draws, times, states). At a process noise of 1
    a state wanders by its typical range between two rows.
    """
    states = states[np.isfinite(states).all((1, 2))]
    if not len(states):
        return np.ones(states.shape[-1])
    spread = np.median(states.std(1), 0)
    size = np.median(np.abs(states).mean(1), 0)
    gaps = np.diff(rows.times, prepend=0)
    gap = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1.0
    return np.maximum(spread, 0.01 * size) ** 2 / gap


def filter_scorer(
    dynamics: Dynamics, method: Method, control: Control, diffusion: Any, key: Any = None
) -> Scorer:
    """With a `key`, the states are no means but one random path.

    That is drawn from the filter at each observed row, and goes on from there with process noise.
    """

    def run(inputs: Any) -> Scores:
        p, rows, control, diffusion = inputs
        system, y0, events = dynamics.prepared(method, control, p, rows.origin, rows.design)
        events, args = events.with_breakpoints(control.switches, rows.origin), system.arguments(p)
        stops, kinds = schedule(rows.times, events)
        values, present, inputs, places = (
            rows.values,
            rows.present,
            rows.row_inputs,
            kinds.get("rows"),
        )
        if places is not None:  # a stop for an event has nothing observed
            blank = jnp.zeros_like(stops.span)
            values, inputs = jax.tree.map(
                lambda v: (blank + v[0]).at[places].set(v), (values, inputs)
            )
            present = {k: blank.at[places].set(v) for k, v in present.items()}
        assimilate = functools.partial(_assimilate, dynamics, system)
        assimilate = assimilate if system.is_plain else functools.partial(_unrolled, assimilate)

        def move(progress: Progress, stop: Stop, point: tuple[Array, ...]) -> Progress:
            start = progress._replace(y=_parts(system, point))
            return cross(method, system, args, rows.origin, events, control, start, stop)

        def to_next_row(carry: Any, row: Any) -> Any:
            (points, progress), stop = carry, row[0]
            moved = lax.map(functools.partial(move, progress, stop), points)
            entries = moved.y if system.is_split else tuple(moved.y[0].T)
            noise = p[NOISE] ** 2 * diffusion * stop.span
            t = rows.origin + stop.start + stop.span
            points, *scores = assimilate(entries, noise, t, row[1], row[2], p | row[3])
            peak = tuple(top.max(0) for top in moved.peak)
            progress = progress._replace(h=moved.h.min(), steps=moved.steps.max(), peak=peak)
            return (points, progress), scores

        def with_path(carry: Any, row: Any) -> Any:
            both, path, progress = carry
            (stop, *rest), is_seen, has_future, kicks = row
            held = stop._replace(span=has_future * stop.span)  # after the data, the filter rests
            both, (total, residuals, mean) = to_next_row(both, (held, *rest))
            progress = move(progress, stop, tuple(path))
            moved = jnp.stack(progress.y) if system.is_split else progress.y[0]
            moved += p[NOISE] * jnp.sqrt(diffusion * stop.span) * kicks
            root = jnp.stack(both[0])[:, : system.size] - jnp.stack(mean)[:, None]
            path = jnp.where(is_seen, jnp.stack(mean) + root @ kicks / system.size**0.5, moved)
            return (both, path, progress._replace(y=())), (total, residuals, tuple(path))

        start = begin(system.pack(y0), rows.times[-1], control.first_step)
        flat = start.y if system.is_split else start.y[0]
        first = tuple(jnp.full(2 * system.size, x) for x in flat), start._replace(y=())
        each = stops, values, present, inputs
        if key is None:
            (_, end), scores = lax.scan(to_next_row, first, each)
        else:
            is_seen = jnp.stack(list(present.values())).any(0)
            kicks = jax.random.normal(key, (len(is_seen), system.size))
            marks = is_seen, lax.cumsum(is_seen.astype(int), reverse=True) > 0, kicks
            carry = first, jnp.stack(list(flat)), first[1]
            (_, _, end), scores = lax.scan(with_path, carry, (each, *marks))
        total, residuals, means = jax.tree.map(lambda x: x if places is None else x[places], scores)
        return Scores(total, end.steps, residuals, system.unpack(_parts(system, means)))

    def score(p: Params, rows: Rows) -> Scores:
        inputs = dict(p), rows, control, diffusion
        solve = forward_differentiated(run) if key is None else run
        return solve(jax.tree.map(lambda x: jnp.asarray(x, float), inputs))

    return score


def _parts(system: System, entries: Any) -> tuple[Array, ...]:
    return tuple(entries) if system.is_split else (jnp.stack(list(entries), -1),)


def _unrolled(function: Callable[..., Any], *args: Any) -> Any:
    """Small matrices as scalars: under `vmap`, LAPACK would be called once for every chain."""
    scalar = as_scalars(trace(function, *args), _MOST_OPERATIONS)
    if scalar is None:
        return function(*args)
    entries = [x for leaf in jax.tree.leaves(args) for x in jnp.ravel(leaf)]
    results = iter(together(tuple(callable_of(scalar)(*entries))))

    def rebuilt(shape: Any) -> Array:
        return jnp.stack([next(results) for _ in range(shape.size)]).reshape(shape.shape)

    return jax.tree.map(rebuilt, jax.eval_shape(function, *args))


def _sigma_points(mean: Array, covariance: Array) -> Array:
    """The 2n cubature points, as columns. The covariance may be singular, as it is at t0."""
    n, columns, rest = len(mean), [], covariance
    for j in range(n):
        usable = rest[j, j] > 1e-14 * covariance[j, j]
        scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, rest[j, j], 1)), 0)
        columns.append(jnp.concatenate([jnp.zeros(j), rest[j:, j] * scale]))
        rest = rest - columns[-1][:, None] * columns[-1]
    root = n**0.5 * jnp.stack(columns, 1)
    return jnp.concatenate([mean[:, None] + root, mean[:, None] - root], 1)


def _moments(points: Array) -> tuple[Array, Array]:
    share = 1 / points.shape[1]
    mean = points.sum(1) * share
    centred = points - mean[:, None]
    return mean, (centred[:, None] * centred).sum(-1) * share


def _assimilate(
    dynamics: Dynamics,
    system: System,
    entries: tuple[Array, ...],
    noise: Array,
    t: Array,
    values: dict[str, Array],
    present: dict[str, Array],
    p: Params,
) -> Any:
    """Add the process noise to the moved points, and condition on one row, column by column."""
    n = system.size
    mean, covariance = _moments(jnp.stack(entries))
    points = _sigma_points(mean, covariance + jnp.where(np.eye(n, dtype=bool), noise, 0))
    logged = {}

    def predict(point: Array) -> tuple[Array, Array]:
        laws = dynamics.observed(t, system.unpack(_parts(system, point)), p)
        logged.update({name: isinstance(laws[name], dist.LogNormal) for name in values})
        return tuple(  # type: ignore[return-value]
            jnp.stack([jnp.asarray(getattr(laws[name], part), float) for name in values])
            for part in ("loc", "scale")
        )

    predictions, scales = jax.vmap(predict, 1, 1)(points)
    seen = jnp.stack([present[name] > 0 for name in values])[:, None]
    predictions, scales = jnp.where(seen, predictions, 0), jnp.where(seen, scales, 1)
    mean, covariance = _moments(jnp.concatenate([points, predictions]))
    total, residuals = jnp.zeros(()), {}
    for k, (name, value) in enumerate(values.items()):
        value = jnp.log(value) if logged[name] else value
        precision = 1 / (covariance[n + k, n + k] + (scales[k] ** 2).sum() / (2 * n))
        gap = value - mean[n + k]
        term = 0.5 * (jnp.log(precision / (2 * np.pi)) - gap**2 * precision)
        total += present[name] * (term - value if logged[name] else term)
        residuals[name] = present[name] * gap * jnp.sqrt(precision)
        gain = covariance[:, n + k] * (present[name] * precision)
        mean, covariance = mean + gain * gap, covariance - gain[:, None] * covariance[n + k]
    return tuple(_sigma_points(mean[:n], covariance[:n, :n])), total, residuals, tuple(mean[:n])
