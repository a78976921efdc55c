"""A model's equations, checked, and handed to the solver."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._compile.forward import forward_differentiated
from jmmc._compile.tracing import dependencies, trace, trace_with_shapes
from jmmc._compile.xla.hints import map_rows
from jmmc._errors import InputError, listed
from jmmc._model.autocorrelated import Autocorrelated, Series, value_at
from jmmc._model.dose_rows import resets, row_events
from jmmc._model.doses import DoseRows, factors, listed_events
from jmmc._model.laws import has_noise
from jmmc._model.rows import Design
from jmmc._model.special_laws import as_column_law
from jmmc._model.states import SteadyState, check_real, flat_indices, shaped_like
from jmmc._model.triggers import Lagged, Triggers, delay_lengths
from jmmc._model.user import call
from jmmc._model.walks import Walk
from jmmc._ode import foreign
from jmmc._ode.events import Delays, Events
from jmmc._ode.interval import Interval, lasting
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
    triggers: Triggers | None = None
    delays: dict[str, Any] = field(default_factory=dict)
    history: Any = None
    outputs: Any = None
    watched: Any = None  # a function of (t, y, p), whose metrics a solve is to gather

    def wrapped(self, wrap: Callable[[Any, int | None], Any]) -> "Dynamics":
        """With `wrap(function, place)` for each function of p that the model has.

        `place` is that of the time among the function's arguments, if it takes one.
        """

        def within(owner: Any, **places: int | None) -> Any:
            own = {k: getattr(owner, k) for k in places}
            new = {k: wrap(x, places[k]) for k, x in own.items() if callable(x)}
            return owner._replace(**new) if hasattr(owner, "_replace") else replace(owner, **new)

        found = within(self, rhs=0, observe=0, outputs=0, history=0)
        found = within(found, initial=None, doses=None, breakpoints=None)
        parts: dict[str, Any] = {
            "delays": {k: wrap(x, None) for k, x in self.delays.items()},
            "triggers": self.triggers and within(self.triggers, gaps=0, fire=1),
            "actions": self.actions and within(self.actions, times=None, act=1, settles=None),
        }
        if isinstance(self.doses, DoseRows):
            parts["doses"] = within(self.doses, fraction=None, lag=None, rate=None, duration=None)
        if isinstance(self.initial, SteadyState):
            parts["initial"] = within(self.initial, guess=None, before=None)
        return replace(found, **parts)

    def at(self, t: Any, p: Params) -> dict[str, Any]:
        """`p` as the user's functions see it: with each walk's value at `t` for its knots."""
        return {**p, **{x.name: x.value_at(t, p) for x in self.walks if jnp.ndim(p[x.name])}}

    def seen(self, t: Any, y: Any, p: Params) -> tuple[Any, dict[str, Any]]:
        """`y` and `p` for the user's functions. A past that is not given is the present."""
        y, past = y if isinstance(y, Lagged) else (y, {})
        return y, dict.fromkeys(self.delays, y) | self.at(t, p) | past

    def past(self, t: Any, y0: Any, p: Params) -> Any:
        """The state at a time before the origin, at which it is `y0`."""
        if self.history is None:
            return y0
        found = call("history", self.history, t, p) if callable(self.history) else self.history
        return shaped_like("history", found, y0, "the whole state")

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
    ) -> tuple[Any, Any]:
        """Also returns the sides that the events on the state have had until then."""
        if not isinstance(self.initial, SteadyState):
            return self.start(p), events.sides
        args = system.arguments(self.seen(origin, self.start(p), {**p, **self.before(p)})[1])
        guess = system.pack(self.start(p))
        is_wanted = self.actions.settles(p) if self.actions else True
        # In an imported model, time runs from 0 on the way there.
        way = Interval(
            *(system, args, 0 * origin if self.actions else origin, lasting(origin)),
            holds_time=not self.actions,
            ignored=events.accumulators,
        )
        found, sides = equilibrium(way, guess, rtol, is_wanted, sides=events.sides)
        y = system.unpack(jax.tree.map(functools.partial(jnp.where, is_wanted), found, guess))
        return y, sides

    def slope(self, t: Array, y: Any, p: Params) -> Any:
        slope = call("rhs", self.rhs, t, *self.seen(t, y, p))
        return shaped_like("rhs", slope, y, "one derivative for each state")

    def gaps(self, t: Array, y: Any, p: Params) -> Any:
        """The `when` of each event."""
        return list(self.triggers.gaps(t, *self.seen(t, y, p))) if self.triggers else []

    def extras(self, t: Array, y: Any, p: Params) -> Any:
        """What the events and the delays say at one time and state. Empty without them."""
        gaps, found = self.gaps(t, y, p), [self.watched(t, y, p)] if self.watched else []
        if self.triggers:
            which = [jnp.ones((), bool)] * len(gaps)
            found += [gaps, self.triggers.fire(which, t, *self.seen(t, y, p))]
        if self.delays:
            p = self.at(t, p)
            found += [delay_lengths(self.delays, p), self.past(t, y, p)]
        return found

    def observed(self, t: Array, y: Any, p: Params) -> dict[str, Any]:
        laws = call("observe", self.observe, t, *self.seen(t, y, p))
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
        self, keys: Array, times: Array, states: Any, p: Params, inputs: Params, is_linked: Array
    ) -> dict[str, Array]:
        """At sorted times. `inputs` have a value for each row."""

        def one(row: Any) -> Any:
            key, t, y, own = row
            laws = self.observed(t, y, {**p, **own})
            serial = {
                name: (law, jax.random.normal(jax.random.fold_in(key, i)))
                for i, (name, law) in enumerate(laws.items())
                if isinstance(law, Autocorrelated)
            }
            return self.measure(key, t, y, {**p, **own}), serial

        values, serial = map_rows(one)((keys, times, states, inputs))
        for name, (laws, noise) in serial.items():
            # A row whose law lacks an input has no time scale either.
            is_seen = is_linked & (laws.time_scale > 0)
            values[name] = value_at(
                laws, Series(times, noise, laws.time_scale, is_seen).correlated()
            )
        return values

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
            sides=self.triggers and self.triggers.sides,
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
        acts = (
            (self.actions.act(t, t, *self.seen(t, y, p)), self.actions.settles(p))
            if self.actions
            else ()
        )
        events = self.events(y, p, 0.0), self.extras(t, y, p)
        return y, self.slope(t, y, p), events, self.before(p), doses, acts

    def prepared(
        self, method: Method, control: Control, p: Params, origin: Any, design: Design
    ) -> tuple[System, Any, Events]:
        """What a solve starts from: the equations, the initial state and the events."""
        driving, whole, p = self.driving(p), p, self.at(origin, p)
        system, events = self.system(p, method), self.events(self.start(p), p, origin, design)
        seen = self.seen(origin, self.start(p), p)[1]
        knots = {k: v for k, v in (design.knots or {}).items() if k in driving}
        walks = {x.name: x.knots(whole, origin) for x in self.walks if x.name in driving}
        events = events._replace(
            inputs=tuple((system.position(seen, k), v) for k, v in (knots | walks).items())
        )

        def initial(time: Any, inputs: Params) -> Any:
            now = jnp.asarray(origin + time, float)
            return self.initial_state(system, {**p, **inputs}, now, events, control.rtol)

        if restarts := events.restarts:
            own = {name: restarts.inputs[name] for name in knots}
            restarts = restarts._replace(inputs={system.position(seen, k): own[k] for k in own})
            if self._starts_by(own, p):
                state = jax.lax.map(lambda row: system.pack(initial(*row)[0]), (restarts.time, own))
                restarts = restarts._replace(state=state)
        y, sides = initial(0.0, {})
        events = events._replace(restarts=restarts, sides=sides)
        if not self.delays:
            return system, y, events
        lengths = tuple(delay_lengths(self.delays, p).values())
        delays = Delays(lengths, lambda time: system.pack(self.past(origin + time, y, p)))
        is_valid = jnp.array(lengths).min() >= 0
        y = jax.tree.map(lambda leaf: jnp.where(is_valid, leaf, jnp.nan), y)
        return system, y, events._replace(delays=delays)

    def _starts_by(self, names: Collection[str], p: Params) -> bool:
        """Whether the initial state may depend on one of these entries of p."""
        if not names or isinstance(self.initial, SteadyState):
            return bool(names)
        used = frozenset[int]().union(*dependencies(trace(self.start, dict(p))))
        return any(name in names for i, name in enumerate(sorted(p)) if i in used)

    def system(self, p: Params, method: Method) -> System:
        y, p = self.seen(-np.inf, self.start(p), p)
        has_interpolant = method.solver is None or foreign.is_itself(
            method.solver, diffrax.AbstractERK
        )
        return System(
            *(self.slope, y, p),
            is_fixed=method.kind == "fixed" and not (self.triggers or self.delays),
            is_plain=method.kind == "scipy",
            pasts=sorted(self.delays),
            triggers=self.triggers,
            watched=self.watched,
            # An imported model names the times of its switches.
            finds_switches=not self.actions and (has_interpolant or method.kind != "fixed"),
        )

    def slope_program(self, p: Params) -> Any:
        """The trace of rhs and the events' gaps, with time first. `p` may hold only shapes."""

        def both(t: Array, y: Any, p: Params) -> Any:
            return self.slope(t, y, p), self.gaps(t, y, p), self.watched and self.watched(t, y, p)

        p = {**p, **{x.name: jnp.zeros((), float) for x in self.walks}}
        return trace(both, jnp.zeros((), float), trace_with_shapes(self.start, p)[1], p)

    def driving(self, p: Params) -> list[str]:
        """The parameters that the trajectory depends on. A noise level, for one, is not."""
        program = trace(lambda p: self.motion(jnp.zeros(()), p), dict(p))
        used = frozenset[int]().union(*dependencies(program))
        return [name for i, name in enumerate(sorted(p)) if i in used]

    def acting(self, p: Params) -> Any:
        """An imported model's actions, as `solve` takes them."""
        actions = self.actions
        return actions and (lambda number, t, y: actions.act(number, t, y, p))

    def trajectory(
        self,
        method: Method,
        control: Control,
        p: Params,
        times: Array,
        origin: Any,
        design: Design = NO_DESIGN,
    ) -> Solution:
        """The states at sorted `times`, which count from `origin`; with delays, as `Lagged`."""
        driving = self.driving(p)
        idle = {name: np.zeros(jnp.shape(p[name])) for name in p if name not in driving}
        fixed_origin = origin if isinstance(origin, float) else None

        def run(inputs: Any) -> Solution:
            params, times, origin, control, design = inputs
            params, start = {**idle, **params}, origin if fixed_origin is None else fixed_origin
            system, y, events = self.prepared(method, control, params, start, design)
            params = self.seen(start, y, params)[1]
            act = self.acting(params)
            found, past, _ = solve(method, system, y, params, times, origin, events, control, act)
            return found._replace(states=Lagged(found.states, past)) if past else found

        inputs = {name: p[name] for name in driving}, times, origin, control, design
        inputs = jax.tree.map(lambda x: jnp.asarray(x, float), inputs)
        return (
            run(inputs)
            if method.is_reversed or method.kind == "scipy"
            else forward_differentiated(run)(inputs)
        )
