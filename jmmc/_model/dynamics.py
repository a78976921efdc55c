"""A model's equations, checked, and handed to the solver."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._compile.forward import forward_differentiated
from jmmc._compile.tracing import dependencies, trace, trace_with_shapes
from jmmc._compile.xla.hints import map_rows
from jmmc._errors import InputError, listed
from jmmc._model.dose_rows import resets, row_events
from jmmc._model.doses import DoseRows, factors, listed_events
from jmmc._model.laws import has_noise
from jmmc._model.rows import Design
from jmmc._model.special_laws import as_column_law
from jmmc._model.states import SteadyState, flat_indices
from jmmc._model.user import call
from jmmc._model.walks import Walk
from jmmc._ode.events import Events
from jmmc._ode.solve import Solution, solve
from jmmc._ode.steady import equilibrium
from jmmc._ode.stepping import Control, Method
from jmmc._ode.system import System

Params = Mapping[str, Any]
NO_DESIGN = Design()


class Actions(NamedTuple):
    """What an imported model needs beyond `Model`'s arguments."""

    times: Callable[[Params], Any]
    act: Callable[..., Any]  # as `solve` takes it, with p
    settles: Callable[[Params], Any]  # whether this experiment starts from the steady state


@dataclass(frozen=True, eq=False)
class Dynamics:
    rhs: Callable[..., Any]
    initial: Any
    observe: Callable[..., Any]
    doses: Any
    breakpoints: Any
    accumulators: dict[Any, float | None]  # each one's window; None from row to row
    actions: Actions | None = None
    walks: tuple[Walk, ...] = ()

    def at(self, t: Any, p: Params) -> dict[str, Any]:
        """`p` as the user's functions see it: with each walk's value at `t` for its knots."""
        return {**p, **{x.name: x.value_at(t, p) for x in self.walks if jnp.ndim(p[x.name])}}

    def start(self, p: Params) -> Any:
        """The initial state, or the guess at a steady one."""
        p = self.at(-np.inf, p)
        y = self.initial.guess if isinstance(self.initial, SteadyState) else self.initial
        y = call("initial", y, p) if callable(y) else y
        check_real("initial", y)
        try:
            y = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y)
        except (TypeError, ValueError):
            y = None
        if not sum(leaf.size for leaf in jax.tree.leaves(y)):
            raise InputError(
                f"initial ({self.initial!r}) gives no state. Return a dict of numbers, a tuple "
                "or an array."
            )
        return y

    def before(self, p: Params) -> dict[str, Array]:
        """The entries of p that differ on the way to a steady initial state."""
        p = self.at(-np.inf, p)
        given = self.initial.before if isinstance(self.initial, SteadyState) else None
        given = call("before", given, p) if callable(given) else {} if given is None else given
        try:
            return {k: jnp.full(jnp.shape(p[k]), v, float) for k, v in given.items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(
                f"before is {given!r}; give a dict with a value for some of {listed(p)}."
            ) from None

    def initial_state(
        self, system: System, p: Params, origin: Array, events: Events, rtol: Any
    ) -> Any:
        if not isinstance(self.initial, SteadyState):
            return self.start(p)
        args, guess = system.arguments({**p, **self.before(p)}), system.pack(self.start(p))
        is_wanted = self.actions.settles(p) if self.actions else True

        def field(t: Array, y: Any) -> Any:
            # In an imported model, time runs from 0 on the way there.
            return system.field(t if self.actions else origin, y, args)

        found = equilibrium(system, field, guess, rtol, events.accumulators, is_wanted)
        return system.unpack(jax.tree.map(functools.partial(jnp.where, is_wanted), found, guess))

    def slope(self, t: Array, y: Any, p: Params) -> Any:
        slope = _like(call("rhs", self.rhs, t, y, self.at(t, p)), y)
        check_real("rhs", slope)
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (slope, y)]
        structures: list[Any] = [jax.tree.structure(tree) for tree in (slope, y)]
        if structures[0] != structures[1] or shapes[0] != shapes[1]:
            raise InputError(
                f"rhs returned the shape {shapes[0]}, but the state from initial has the shape "
                f"{shapes[1]}. Return one derivative for each state, in the same structure."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), slope)

    def observed(self, t: Array, y: Any, p: Params) -> dict[str, Any]:
        laws = call("observe", self.observe, t, y, self.at(t, p))
        if not isinstance(laws, Mapping) or not laws:
            found = "an empty dict" if isinstance(laws, Mapping) else f"a {type(laws).__name__}"
            raise InputError(
                f"observe returned {found}; return a dict from data column names to NumPyro "
                "distributions."
            )
        laws = {name: as_column_law(law) for name, law in laws.items()}
        for name, law in laws.items():
            if not isinstance(name, str):
                raise InputError(
                    f"observe has the key {name!r}, and each key must be a text. Write "
                    f"{str(name)!r}, which also matches that number in a column that long= names."
                )
            shape = law.shape() if has_noise(law) else jnp.shape(law)
            if shape != ():
                raise InputError(
                    f"observe gave the shape {shape} for the column {name!r}. Describe one "
                    "number for each column, at the one time that is passed."
                )
        return laws

    def measure(self, key: Array, t: Array, y: Any, p: Params) -> dict[str, Array]:
        """One simulated row."""
        return {
            name: law.sample(jax.random.fold_in(key, i)) if has_noise(law) else jnp.asarray(law)
            for i, (name, law) in enumerate(self.observed(t, y, p).items())
        }

    def measure_rows(
        self, keys: Array, times: Array, states: Any, p: Params, inputs: Params
    ) -> Any:
        """`inputs` have a value for each row."""
        return map_rows(lambda row: self.measure(row[0], row[1], row[2], {**p, **row[3]}))(
            (keys, times, states, inputs)
        )

    def events(self, y: Any, p: Params, origin: Any, design: Design = NO_DESIGN) -> Events:
        p = self.at(origin, p)
        lengths = {
            state: length
            for name, length in self.accumulators.items()
            for state in flat_indices("accumulators", y, name)
        }
        if isinstance(self.doses, DoseRows):
            doses = row_events(self.doses, y, p, design)
        else:
            doses = listed_events(self.doses, y, p, origin)
            doses = doses._replace(restarts=design.restarts and resets(design.restarts))
        return doses._replace(
            breakpoints=tuple(time - origin for time in self._jump_times(p)),
            actions=tuple(time - origin for time in self.actions.times(p)) if self.actions else (),
            resets=tuple(state for state, length in lengths.items() if length is None),
            windows=tuple((state, length) for state, length in lengths.items() if length),
            rank=0.0 if design.rank is None else design.rank,
            is_steady=design.is_steady,
        )

    def _jump_times(self, p: Params) -> Any:
        if not callable(self.breakpoints):
            return self.breakpoints
        times = call("breakpoints", self.breakpoints, p)
        try:
            return jnp.ravel(jnp.asarray(times, float))
        except (TypeError, ValueError):
            raise InputError(f"breakpoints returned {times!r}; return a list of times.") from None

    def motion(self, t: Array, p: Params) -> Any:
        """All that the model's functions say of a trajectory. Only its trace is of use."""
        p = self.at(t, p)
        y = self.start(p)
        doses = factors(self.doses, p) if isinstance(self.doses, DoseRows) else ()
        acts = (self.actions.act(t, t, y, p), self.actions.settles(p)) if self.actions else ()
        return y, self.slope(t, y, p), self.events(y, p, 0.0), self.before(p), doses, acts

    def prepared(
        self, method: Method, control: Control, p: Params, origin: Any, design: Design
    ) -> tuple[System, Any, Events]:
        """What a solve starts from: the equations, the initial state and the events."""
        driving, whole, p = self.driving(p), p, self.at(origin, p)
        system, events = self.system(p, method), self.events(self.start(p), p, origin, design)
        knots = {k: v for k, v in (design.knots or {}).items() if k in driving}
        walks = {x.name: x.knots(whole, origin) for x in self.walks if x.name in driving}
        events = events._replace(
            inputs=tuple((system.position(p, k), v) for k, v in (knots | walks).items())
        )

        def initial(time: Any, inputs: Params) -> Any:
            now = jnp.asarray(origin + time, float)
            return self.initial_state(system, {**p, **inputs}, now, events, control.rtol)

        if restarts := events.restarts:
            own = {name: restarts.inputs[name] for name in knots}
            restarts = restarts._replace(inputs={system.position(dict(p), k): own[k] for k in own})
            if self._starts_by(own, p):
                state = jax.lax.map(lambda row: system.pack(initial(*row)), (restarts.time, own))
                restarts = restarts._replace(state=state)
        return system, initial(0.0, {}), events._replace(restarts=restarts)

    def _starts_by(self, names: Collection[str], p: Params) -> bool:
        """Whether the initial state may depend on one of these entries of p."""
        if not names or isinstance(self.initial, SteadyState):
            return bool(names)
        used = frozenset[int]().union(*dependencies(trace(self.start, dict(p))))
        return any(name in names for i, name in enumerate(sorted(p)) if i in used)

    def system(self, p: Params, method: Method) -> System:
        p = self.at(-np.inf, p)
        return System(self.slope, self.start(p), p, method.kind == "fixed", method.kind == "scipy")

    def slope_program(self, p: Params) -> Any:
        """The trace of rhs, whose first input is time. `p` may hold only shapes."""
        p = {**p, **{x.name: jnp.zeros((), float) for x in self.walks}}
        return trace(self.slope, jnp.zeros((), float), trace_with_shapes(self.start, p)[1], p)

    def driving(self, p: Params) -> list[str]:
        """The parameters that the trajectory depends on. A noise level, for one, is not."""
        program = trace(lambda p: self.motion(jnp.zeros(()), p), dict(p))
        used = frozenset[int]().union(*dependencies(program))
        return [name for i, name in enumerate(sorted(p)) if i in used]

    def trajectory(
        self,
        method: Method,
        control: Control,
        p: Params,
        times: Array,
        origin: Any,
        design: Design = NO_DESIGN,
    ) -> Solution:
        """The states at sorted `times`, which count from `origin`."""
        driving = self.driving(p)
        idle = {name: np.zeros(jnp.shape(p[name])) for name in p if name not in driving}
        fixed_origin = origin if isinstance(origin, float) else None

        def run(inputs: Any) -> Solution:
            params, times, origin, control, design = inputs
            params, start = {**idle, **params}, origin if fixed_origin is None else fixed_origin
            system, y, events = self.prepared(method, control, params, start, design)
            params = self.at(start, params)
            act = self.actions and functools.partial(self.actions.act, p=params)
            return solve(method, system, y, params, times, origin, events, control, act)

        inputs = {name: p[name] for name in driving}, times, origin, control, design
        inputs = jax.tree.map(lambda x: jnp.asarray(x, float), inputs)
        return (
            run(inputs)
            if method.is_reversed or method.kind == "scipy"
            else forward_differentiated(run)(inputs)
        )


def check_real(place: str, values: Any) -> None:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(values)):
        raise InputError(
            f"{place} gives a complex number, and jmmc solves in real ones. Make the real and "
            "the imaginary part two states, or two parameters."
        )


def _like(slope: Any, y: Any) -> Any:
    """Lists, tuples and vectors stand in for each other, as they do in SciPy."""
    if isinstance(slope, list | tuple) and not isinstance(y, list | tuple | dict):
        leaves = jax.tree.leaves(slope)
        same = len(leaves) == len(slope) and len(set(map(jnp.shape, leaves))) == 1
        return jnp.stack(leaves) if same else slope
    is_sequence = isinstance(slope, list | tuple) or getattr(slope, "ndim", 0) > 0
    if isinstance(y, list | tuple) and is_sequence and len(slope) == len(y):
        return type(y)(*slope) if hasattr(y, "_fields") else type(y)(slope)
    return slope
