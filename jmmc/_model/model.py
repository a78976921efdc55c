"""`Model`: equations, noise and priors."""

import contextlib
import datetime
import functools
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jmmc._compile.xla.hints import is_traced, kept, map_rows, tuned_jit
from jmmc._data.cells import Reading
from jmmc._data.dates import Moment
from jmmc._data.inputs import KINDS
from jmmc._errors import InputError, listed, one_of, positive_number, seed_number, warn
from jmmc._model import failures, on_table
from jmmc._model.checks import check_likelihood
from jmmc._model.definition import Definition
from jmmc._model.doses import Dose, DoseRows
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.on_table import parameter_sets
from jmmc._model.priors import Space
from jmmc._model.rows import Design
from jmmc._model.solving import Options, run_job
from jmmc._model.traced import TracedModel
from jmmc._model.triggers import Event, checked_delays, present, triggers_of
from jmmc._ode.stepping import Control, Method

_TABLES = pd.DataFrame, Mapping, str, os.PathLike


class Model:
    """An ODE, how it is observed, and priors for its parameters.

    `rhs(t, y, p)` is the derivative of the state `y`, which may be any pytree; `p` is a dict.
    `initial` is the state at `t0`, a function of `p` that gives it, or a `SteadyState`.
    `observe(t, y, p)` maps each data column to a NumPyro distribution. `priors` maps each
    parameter to one, to a function of the other shared parameters that returns one, to a
    `RandomWalk`, or to a number that fixes it.

    t0: a number, a date, or "first" for each experiment's earliest time; 0 if unset.
    solver, rtol, atol, dt: a diffrax solver, its tolerances, or a fixed step. Best left unset.
    inputs: columns that appear in `p`. A list of constant ones, or a dict from each to its kind:
        "constant", "row" (for `observe` alone), "step" (carried forward), "next" (carried
        backward, as NONMEM does) or "linear". A tuple of texts makes a constant one of a text
        column, whose value in `p` is the text's place in the tuple.
    doses: a list of `Dose`, a function of `p` that returns one, or `DoseRows`.
    breakpoints: the times at which `rhs` jumps, or a function of `p` that returns them.
    accumulators: states that a row sees the gain of: a list for the gain since the row before,
        or a dict from each state to the length of its window.
    derived: a function of `p` that returns a dict of quantities, which join a result's draws.
    events: a list of `Event`, which change the state when a function of it rises through 0.
    delays: a dict from names to constant delays: numbers, parameters' names or functions of `p`.
        `p[name]` is then the whole state that long ago.
    history: `history(t, p)`, the state before `t0`; unset, the initial state.
    outputs: `outputs(t, y, p)`, a dict of named quantities along the solution, without noise.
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
        inputs: Sequence[str] | Mapping[str, str | Sequence[str]] = (),
        doses: Sequence[Dose] | Callable[..., Sequence[Dose]] | DoseRows = (),
        breakpoints: Sequence[float] | Callable[..., Any] = (),
        accumulators: Sequence[Any] | Mapping[Any, float] = (),
        derived: Callable[..., Mapping[str, Any]] | None = None,
        events: Sequence[Event] = (),
        delays: Mapping[str, Any] | None = None,
        history: Any = None,
        outputs: Callable[..., Mapping[str, Any]] | None = None,
    ) -> None:
        for name, function in (("rhs", rhs), ("observe", observe)):
            if not callable(function):
                raise InputError(f"{name} is {function!r}; give a function {name}(t, y, p).")
        if derived is not None and not callable(derived):
            raise InputError(f"derived is {derived!r}; give a function of p that returns a dict.")
        kinds, categories = _kinds_of(inputs)
        space = Space(priors, inputs={name: 1.0 for name in kinds if kinds[name] == "constant"})
        for name in kinds.keys() & priors.keys():
            raise InputError(f"inputs has {name!r}; name a data column that has no prior.")
        if not callable(breakpoints):
            breakpoints = tuple(_as_times("breakpoints", _as_tuple(breakpoints)).tolist())
        doses = () if doses is None else doses
        windows, walks = _windows_of(accumulators), tuple(space.walks.values())
        dynamics = Dynamics(
            rhs,
            initial,
            observe,
            doses,
            breakpoints,
            windows,
            None,
            walks,
            triggers_of(events),
            checked_delays(delays, history, [*priors, *kinds]),
            history,
            checked_outputs(outputs),
        )
        options = Options.checked(solver, rtol, atol, dt)
        if dynamics.triggers or dynamics.delays:
            options.check_interpolates()
        t0 = _checked_t0(t0)
        start = 0.0 if t0 is None else t0 if isinstance(t0, float) else None
        self._own = Definition(
            dynamics, space, options, t0, kinds, derived, None, categories, start
        )

    def __repr__(self) -> str:
        return f"<jmmc.Model with the parameters {listed(self._own.space.shapes)}>"

    def solve(
        self,
        params: Params,
        times: Any,
        *,
        time: str | None = None,
        by: str | None = None,
        **reading: Unpack[Reading],
    ) -> Any:
        """The state's pytree at `times`, in the caller's precision; NaN where a solve fails.

        A warning then says why. A leaf has the shape (len(times), ...), or (n, len(times), ...) if
        parameters have a leading axis of n sets. Parameters that only `observe` uses may be left
        out. `times` may be a table with inputs and doses, read as `fit` reads it; dose rows get no
        state.
        """
        dtype = jnp.result_type(float)
        with _precision():
            if self._is_table(times, time, by, reading):
                reading = reading | {"long": None}
                problem = self._for(params).read(times, time, by, reading, "solve")
                warn(problem.table.warnings)
                states, batched = on_table.states(problem, params)
            else:
                states, batched, failure = self._solve_at(params, times)
                warn(filter(None, [failure]))
        with np.errstate(over="ignore"):
            return jax.tree.map(
                lambda y: jax.device_put((y if batched else y[0]).astype(dtype)), present(states)
            )

    def simulate(
        self,
        params: Params,
        times: Any,
        *,
        seed: int = 0,
        time: str | None = None,
        by: str | None = None,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Noisy data, as a frame that `fit` accepts. Several sets get a column `experiment`.

        `times` may be a table, read as `fit` reads it. It comes back with its values filled in.
        """
        own = self._for(params)
        with jax.enable_x64(True):
            own.trace().check_can_simulate()
            key = jax.random.key(seed_number(seed))
            if self._is_table(times, time, by, reading):
                problem = own.read(times, time, by, reading, "simulate")
                warn(problem.table.warnings)
                return on_table.filled(problem, params, key, by, reading)
            own = self._for(params, times)
            traced = own.trace()
            sets, batched = parameter_sets(own, params, [*traced.used, *own.inputs])
            times = _as_times("times", times)
            states, _, failure = self._solve_at(sets, times)
            if failure:
                raise InputError(failure)
            noisy = functools.partial(_noisy, own.dynamics)
            noisy = kept(traced.programs, "simulate", lambda: tuned_jit(noisy, "plain"))
            values = noisy(key, sets, times, states)
        traced.check_simulated(values, times)
        n = len(next(iter(sets.values())))
        columns = {"experiment": np.repeat(np.arange(n), len(times))} if batched else {}
        columns["time" if "t" in {*values, *own.inputs} else "t"] = np.tile(times, n)
        columns |= {name: np.repeat(np.asarray(sets[name]), len(times)) for name in own.inputs}
        columns |= {k: np.array(x)[columns[k].astype(int)] for k, x in own.categories.items()}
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
        with _precision():
            problem = self._for(params).read(data, time, by, reading)
            check_likelihood(problem)
            return on_table.log_likelihood(problem, params)

    def _for(self, params: Params, times: Any = None) -> Definition:
        """With the knots of each RandomWalk that `params` give, and those that `times` need."""
        own = self._own
        if not (own.space.walks and isinstance(params, Mapping)):
            return own
        given = {k: np.shape(params[k])[-1] for k in own.space.walks if np.ndim(params.get(k, 0))}
        first = last = own.t0 if isinstance(own.t0, float) else 0.0
        if times is not None:
            times = _as_times("times", times)
            finite = times[np.isfinite(times)]
            first = float(finite.min()) if own.t0 == "first" and len(finite) else first
            last = float(finite.max(initial=first))
        return own.covering(first, last, given)

    def _is_table(self, times: Any, time: Any, by: Any, reading: Reading) -> bool:
        if isinstance(times, _TABLES):
            return True
        if isinstance(self._own.dynamics.doses, DoseRows):
            raise InputError(
                "This model's doses are rows of a table, and times is a list. Give a table, as in "
                '{"t": [0, 1, 2], "amt": [100, 0, 0]}.'
            )
        for name in [*reading, *["time"] * (time is not None), *["by"] * (by is not None)]:
            raise InputError(f"{name}= is for a table, and times is a list. Remove it.")
        return False

    def _solve_at(self, params: Params, times: Any) -> tuple[Any, bool, str | None]:
        """The states by set, whether the caller gave several sets, and why a solve failed."""
        own = self._for(params, times)
        traced = own.trace(observed=False)
        sets, batched = parameter_sets(own, params, traced.used)
        elapsed, origin, inverse, design = self._clock(times, traced)
        dynamics, fixed = own.dynamics, origin if own.t0 != "first" else None

        def job(method: Method, control: Control, p: Params, shared: Any) -> Any:
            elapsed, origin, inverse, design = shared
            origin = origin if fixed is None else fixed
            states, steps, _ = dynamics.trajectory(method, control, p, elapsed, origin, design)
            return jax.tree.map(lambda y: y if inverse is None else y[inverse], states), steps

        programs, shared = (
            kept(traced.programs, ("solve", fixed), dict),
            (elapsed, origin, inverse, design),
        )
        forced = traced.forcing.control(origin, origin + elapsed[-1], design.is_steady is not None)
        control = own.options.control(forced, len(elapsed))
        states, is_stuck = run_job(
            job, own.options, programs, sets, shared, control, traced.footprint
        )
        if is_traced() or not (found := failures.first_failure(states, 2)):
            return states, batched, None
        (i, at), count = found
        p = {name: values[i] for name, values in sets.items()}
        why = failures.reason(own, traced, p, origin, design, is_stuck[i])
        return states, batched, failures.sentence(np.ravel(times)[at], count, len(is_stuck), why)

    def _clock(self, times: Any, traced: TracedModel) -> tuple[Any, Any, Any, Design]:
        """Sorted times since the origin, the origin, the caller's order, and which are infinite."""
        is_tracer = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(times))
        xp: Any = jnp if is_tracer else np
        times = (
            jnp.atleast_1d(jnp.asarray(times, float)) if is_tracer else _as_times("times", times)
        )
        if not len(times):
            raise InputError("times is empty; ask for at least one time.")
        origin = self._own.t0 if isinstance(self._own.t0, float) else 0.0
        origin = xp.nan_to_num(times.min(), posinf=0.0) if self._own.t0 == "first" else origin
        order = xp.argsort(times, stable=True)
        elapsed = times[order] - origin  # in double precision, unless the caller traces the times
        if is_tracer:
            return jnp.where(elapsed[0] < 0, jnp.nan, elapsed), origin, jnp.argsort(order), Design()
        if elapsed[0] < 0:
            raise InputError(
                f"times has {times.min():g}, which is before t0 = {origin:g}. "
                'Set an earlier t0 in the Model, or t0="first".'
            )
        traced.check_doses(origin)
        is_steady = np.isinf(elapsed)
        if is_steady.any() and self._own.dynamics.accumulators:
            raise InputError("times has inf, and accumulators have no steady state. Remove it.")
        if is_steady.any() and self._own.dynamics.delays:
            raise InputError("times has inf, which delays cannot take. Ask for a late time.")
        elapsed = np.maximum.accumulate(np.where(is_steady, 0, elapsed))
        inverse = None if (np.diff(order) > 0).all() else np.argsort(order)
        return (
            elapsed,
            float(origin),
            inverse,
            Design(is_steady=is_steady if is_steady.any() else None),
        )


def definition_of(model: Any) -> Definition:
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; pass a jmmc.Model, then the data.")
    return model._own


def checked_outputs(outputs: Any) -> Any:
    if outputs is not None and not callable(outputs):
        raise InputError(f"outputs is {outputs!r}; give a function outputs(t, y, p) of a dict.")
    return outputs


def _noisy(
    dynamics: Dynamics, key: Array, sets: Params, times: Array, states: Any
) -> dict[str, Array]:
    keys = jax.random.split(key, jax.tree.leaves(states)[0].shape[:2])
    order = jnp.argsort(times, stable=True)

    def measure(one: Any) -> Any:
        own, states = jax.tree.map(lambda x: x[order], one[:2])
        found = dynamics.measure_rows(own, times[order], states, one[2], {}, order >= 0)
        return jax.tree.map(lambda x: x[jnp.argsort(order)], found)

    return map_rows(measure)((keys, states, sets))


def _precision() -> Any:
    """Double, but inside a transform the caller's: a backward pass outlives any context."""
    return jax.enable_x64(jnp.result_type(float) == np.float64 or not is_traced())


def _checked_t0(t0: Any) -> Any:
    if t0 is None or (isinstance(t0, str) and t0 == "first"):
        return t0
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(t0, datetime.date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(t0)):
            return Moment.of(pd.Timestamp(t0))
        if not isinstance(t0, str) and math.isfinite(t0):
            return float(t0)
    raise InputError(f't0 is {t0!r}; use a number, "first", or a date such as "2024-01-31".')


def _kinds_of(inputs: Any) -> tuple[dict[str, str], dict[str, tuple[Any, ...]]]:
    """Also returns the texts of the inputs that have them."""
    for name in _as_tuple(inputs):
        if not isinstance(name, str):
            raise InputError(f"inputs has {name!r}; name a data column that has no prior.")
    kinds = (
        dict(inputs)
        if isinstance(inputs, Mapping)
        else dict.fromkeys(_as_tuple(inputs), "constant")
    )
    categories = {name: tuple(x) for name, x in kinds.items() if isinstance(x, list | tuple)}
    for name, texts in categories.items():
        are_labels = all(isinstance(text, str | int) for text in texts)
        if not (texts and are_labels) or len({str(text).strip() for text in texts}) < len(texts):
            raise InputError(
                f'inputs[{name!r}] is {texts!r}; give different texts, as in ("female", "male").'
            )
    kinds |= dict.fromkeys(categories, "constant")
    for name, kind in kinds.items():
        one_of(f"inputs[{name!r}]", kind, KINDS)
    return kinds, categories


def _windows_of(accumulators: Any) -> dict[Any, float | None]:
    if not isinstance(accumulators, Mapping):
        return dict.fromkeys(_as_tuple(accumulators))
    return {k: positive_number(f"accumulators[{k!r}]", v) for k, v in accumulators.items()}


def _as_tuple(names: Any) -> tuple[Any, ...]:
    if names is None:
        return ()
    return tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)


def _as_times(place: str, times: Any) -> np.ndarray:
    with contextlib.suppress(ValueError, TypeError):
        values = np.atleast_1d(np.asarray(times, float))
        if (
            values.ndim == 1
            and (np.isfinite(values) | ((values == np.inf) & (place == "times"))).all()
        ):
            return values
    raise InputError(f"{place} is {str(times)[:80]}; give a flat list of finite numbers.")
