"""`Model`: equations, noise and priors."""

import contextlib
import datetime
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jmmc._data.cells import Reading
from jmmc._errors import InputError, listed, seed_number, suggestion
from jmmc._jax.compiler import is_traced, kept, map_rows, tuned_jit
from jmmc._model.definition import Definition
from jmmc._model.dynamics import Dynamics, Params, check_real
from jmmc._model.likelihood import each_experiment, trajectory_scorer
from jmmc._model.priors import Space
from jmmc._model.rows import Rows
from jmmc._model.solving import Options, run_job
from jmmc._model.traced import TracedModel
from jmmc._ode.stepping import Control, Method

if TYPE_CHECKING:
    from jmmc._model.doses import Dose


class Model:
    """An ODE, how it is observed, and priors for its parameters.

    `rhs(t, y, p)` is the derivative of the state `y`, which may be any pytree; `p` is a dict.
    `initial` is the state at `t0`, or a function of `p` that gives it. `observe(t, y, p)` maps
    each data column to a NumPyro distribution. `priors` maps each parameter to one.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        initial: Any,
        observe: Callable[..., Any],
        priors: Mapping[str, Any],
        *,
        t0: Any = None,
        solver: Any = None,
        rtol: float | None = None,
        atol: float | None = None,
        dt: float | None = None,
        inputs: Sequence[str] = (),
        doses: "Sequence[Dose] | Callable[..., Sequence[Dose]]" = (),
        breakpoints: Sequence[float] = (),
        accumulators: Sequence[Any] = (),
    ) -> None:
        for name, function in (("rhs", rhs), ("observe", observe)):
            if not callable(function):
                raise InputError(f"{name} is {function!r}; give a function {name}(t, y, p).")
        space, inputs = Space(priors), _as_tuple(inputs)
        for name in inputs:
            if not isinstance(name, str) or name in priors:
                raise InputError(f"inputs has {name!r}; name a data column that has no prior.")
        jumps = tuple(_as_times("breakpoints", _as_tuple(breakpoints)).tolist())
        doses = () if doses is None else doses
        dynamics = Dynamics(rhs, initial, observe, doses, jumps, _as_tuple(accumulators))
        options = Options.checked(solver, rtol, atol, dt)
        self._own = Definition(dynamics, space, options, _checked_t0(t0), inputs)

    def __repr__(self) -> str:
        return f"<jmmc.Model with the parameters {listed(self._own.space.shapes)}>"

    def solve(self, params: Params, times: Any) -> Any:
        """The state's pytree at `times`, in the caller's precision; NaN where a solve fails.

        A leaf has the shape (len(times), ...), or (n, len(times), ...) if parameters have a
        leading axis of n sets. Parameters that only `observe` uses may be left out.
        """
        dtype = jnp.result_type(float)
        with _precision():
            traced = self._own.trace(observed=False)
            sets, batched = self._sets(params, traced.used)
            elapsed, origin, inverse = self._clock(times, traced)
            dynamics, fixed = self._own.dynamics, origin if self._own.t0 != "first" else None

            def job(method: Method, control: Control, p: Params, shared: Any) -> Any:
                elapsed, origin, inverse = shared
                origin = origin if fixed is None else fixed
                states, steps = dynamics.trajectory(method, control, p, elapsed, origin)
                return jax.tree.map(lambda y: y if inverse is None else y[inverse], states), steps

            programs = kept(traced.programs, ("solve", fixed), dict)
            forced = traced.forcing.control(origin, origin + elapsed[-1])
            control, shared = (
                self._own.options.control(forced, len(elapsed)),
                (elapsed, origin, inverse),
            )
            states = run_job(job, self._own.options, programs, sets, shared, control, traced.states)
        with np.errstate(over="ignore"):
            return jax.tree.map(
                lambda y: jax.device_put((y if batched else y[0]).astype(dtype)), states
            )

    def simulate(self, params: Params, times: Any, *, seed: int = 0) -> pd.DataFrame:
        """Noisy data, as a frame that `fit` accepts. Several sets get a column `experiment`."""
        with jax.enable_x64(True):
            key = jax.random.key(seed_number(seed))
            traced = self._own.trace()
            sets, batched = self._sets(params, [*traced.used, *self._own.inputs])
            times = _as_times("times", times)
            states = self.solve(sets, times)
            for i in np.argwhere(np.isnan(jax.tree.leaves(states)[0]))[:1]:
                raise InputError(
                    f"The solve failed before t = {times[i[1]]:g} with the parameters "
                    f"{ {k: np.asarray(v)[i[0]].tolist() for k, v in sets.items()} }. Check them."
                )
            noisy = kept(traced.programs, "simulate", lambda: tuned_jit(self._noisy, "plain"))
            values = noisy(key, sets, times, states)
        traced.check_simulated(values, times)
        n = len(next(iter(sets.values())))
        columns = {"experiment": np.repeat(np.arange(n), len(times))} if batched else {}
        columns["time" if "t" in {*values, *self._own.inputs} else "t"] = np.tile(times, n)
        columns |= {
            name: np.repeat(np.asarray(sets[name]), len(times)) for name in self._own.inputs
        }
        return pd.DataFrame(columns | {name: np.ravel(values[name]) for name in traced.laws})

    def log_likelihood(
        self,
        params: Params,
        data: Any,
        *,
        time: str | None = None,
        by: str | None = None,
        **reading: Unpack[Reading],
    ) -> Any:
        """The log likelihood of `data` for one parameter set; −inf if its solve fails.

        A PerExperiment parameter has one value for each experiment, in the sorted labels' order.
        """
        in_transform = is_traced()
        with _precision():
            _, traced, table, rows = self._own.read(data, time, by, reading)
            traced.check_values(table)
            local, dynamics = self._own.space.local, self._own.dynamics
            shapes = {
                name: (len(table.labels),) * (name in local) + shape
                for name, shape in self._own.space.shapes.items()
            }
            sets, batched = self._sets(params, traced.used, shapes)

            def job(method: Method, control: Control, p: Params, rows: Rows) -> Any:
                score = trajectory_scorer(dynamics, method, control, in_transform)
                scores = each_experiment(score, p, local, rows)
                return scores.rows.sum(), scores.steps.max()

            programs = kept(traced.programs, "log_likelihood", dict)
            forced = traced.forcing.control(*rows.span)
            control = self._own.options.control(forced, rows.times.shape[1])
            values = run_job(job, self._own.options, programs, sets, rows, control, traced.states)
            if in_transform:
                return jnp.where(jnp.isnan(values), -jnp.inf, values)[slice(None) if batched else 0]
        values = np.where(np.isnan(values), -np.inf, values)
        return values if batched else float(values[0])

    def _noisy(self, key: Array, sets: Params, times: Array, states: Any) -> dict[str, Array]:
        keys = jax.random.split(key, jax.tree.leaves(states)[0].shape[:2])
        measure = self._own.dynamics.measure_rows
        return map_rows(lambda one: measure(one[0], times, *one[1:]))((keys, states, sets))

    def _sets(
        self, params: Params, needed: Sequence[str], shapes: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Any], bool]:
        """Every parameter with a leading axis of sets, and whether the caller gave that axis."""
        shapes = self._own.shapes if shapes is None else shapes
        if not isinstance(params, Mapping):
            raise InputError(f"params is {params!r}; give a dict with {listed(shapes)}.")
        for name in set(params) - set(self._own.shapes):
            raise InputError(
                f"params has {name!r}, which is neither a prior nor an input."
                f"{suggestion(name, shapes)} Use only {listed(shapes)}."
            )
        if absent := [name for name in needed if name in shapes and name not in params]:
            raise InputError(f"params has no value for {listed(absent)}. Add it.")
        check_real("params", dict(params))
        xp: Any = jnp if is_traced() else np
        values, counts = {}, set()
        for name, shape in shapes.items():
            try:
                values[name] = xp.asarray(params.get(name, np.ones(shape)), jnp.result_type(float))
            except (TypeError, ValueError):
                raise InputError(f"params[{name!r}] is {params[name]!r}; use numbers.") from None
            given = values[name].shape
            counts |= {given[0]} if given and given[1:] == shape else set()
            if shape not in (given, given[1:]) or len(counts) > 1 or 0 in counts:
                raise InputError(
                    f"params[{name!r}] has the shape {given}; use {shape} for one set, or put "
                    "the same number of sets before that for every parameter that varies."
                )
        n = max(counts, default=1)
        return {k: xp.broadcast_to(v, (n, *shapes[k])) for k, v in values.items()}, bool(counts)

    def _clock(self, times: Any, traced: TracedModel) -> tuple[Any, Any, Any]:
        """Sorted times since the origin, the origin, and how to restore the caller's order."""
        is_tracer = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(times))
        xp: Any = jnp if is_tracer else np
        times = (
            jnp.atleast_1d(jnp.asarray(times, float)) if is_tracer else _as_times("times", times)
        )
        if not len(times):
            raise InputError("times is empty; ask for at least one time.")
        origin = self._own.t0 if isinstance(self._own.t0, float) else 0.0
        origin = times.min() if self._own.t0 == "first" else origin
        order = xp.argsort(times, stable=True)
        elapsed = times[order] - origin  # in double precision, unless the caller traces the times
        if is_tracer:
            return jnp.where(elapsed[0] < 0, jnp.nan, elapsed), origin, jnp.argsort(order)
        if elapsed[0] < 0:
            raise InputError(
                f"times has {times.min():g}, which is before t0 = {origin:g}. "
                'Set an earlier t0 in the Model, or t0="first".'
            )
        traced.check_doses(origin)
        return elapsed, float(origin), None if (np.diff(order) > 0).all() else np.argsort(order)


def definition_of(model: Any) -> Definition:
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; pass a jmmc.Model, then the data.")
    return model._own


def _precision() -> Any:
    """Double, but inside a transform the caller's: a backward pass outlives any context."""
    return jax.enable_x64(jnp.result_type(float) == np.float64 or not is_traced())


def _checked_t0(t0: Any) -> Any:
    if t0 is None or (isinstance(t0, str) and t0 == "first"):
        return t0
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(t0, datetime.date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(t0)):
            return pd.to_datetime(t0, utc=True)
        if not isinstance(t0, str) and math.isfinite(t0):
            return float(t0)
    raise InputError(f't0 is {t0!r}; use a number, "first", or a date such as "2024-01-31".')


def _as_tuple(names: Any) -> tuple[Any, ...]:
    if names is None:
        return ()
    return tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)


def _as_times(place: str, times: Any) -> np.ndarray:
    with contextlib.suppress(ValueError, TypeError):
        values = np.atleast_1d(np.asarray(times, float))
        if values.ndim == 1 and np.isfinite(values).all():
            return values
    raise InputError(f"{place} is {str(times)[:80]}; give a flat list of finite numbers.")
