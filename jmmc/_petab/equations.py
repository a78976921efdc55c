"""A network under a study's experiments, as the functions that a `Model` takes."""

import functools
import graphlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from jmmc._errors import InputError, listed
from jmmc._model.dynamics import Params
from jmmc._model.triggers import Triggers
from jmmc._petab import switches, triggers
from jmmc._petab.columns import Columns, entry, name_of
from jmmc._petab.evaluation import Values
from jmmc._petab.mathml import RATE_OF, TIME, Past, constant, refuse, symbol
from jmmc._petab.sbml import Event, Formulas, Network, expanded, formulas_of
from jmmc._petab.study import Experiment, Study
from jmmc._petab.switches import Action

IS_SETTLED = "is settled"  # a fixed parameter: 1, but 0 on the way to the steady state
_PLACEHOLDER = symbol("no state")  # a model needs one


class Equations:
    def __init__(self, study: Study, columns: Columns) -> None:
        network, experiments = study.network, study.experiments
        self._experiments = experiments
        self._chosen = functools.partial(_chosen, columns, experiments)
        self._start = self._chosen("start time", lambda e: constant(e.start))
        self._settles = self._chosen("starts settled", lambda e: constant(e.settled is not None))
        self.has_steady_start = self._settles != 0
        self._rules = {symbol("time"): TIME} | network.rules
        self._initial = self._first_values(study)
        self._rules = {k: v for k, v in self._rules.items() if k not in self._initial}
        pasts = {past for x in formulas_of(network) for past in x.atoms(Past)}
        self._rules |= _rates_at_rest_before(self._start, self._rules) if pasts else {}
        network = network._replace(rules=self._rules)
        floors = {event.name: switches.floor_of(event, network) for event in network.events}
        self._floors = dict(filter(None, floors.values()))
        events = [event for event in network.events if not floors[event.name]]

        # What changes during a solve is a state. A constant that changes only as the steady state
        # ends is not, so that it can be the time of a switch.
        settled = _targets(e.settled or {} for e in experiments.values())
        later = [changes for e in experiments.values() for _, changes in e.later]
        states = {*network.slopes, *_targets([*later, *(event.changes for event in events)])}
        # Before the start, an initial assignment holds at each time.
        states |= _following_time(self._initial, self._rules) if pasts else set()
        self._lags = _lags(pasts, self._rules, states)
        after = {x: self._after(f"{x} once settled", x, lambda e: e.settled or {}) for x in settled}
        while more := {
            x for x, value in after.items()
            if x not in states and expanded(value, self._rules).free_symbols & {*states, TIME}
        }:  # fmt: skip
            states |= more
        self._after_settling = {x: value for x, value in after.items() if x not in states}
        self._slopes = {x: network.slopes.get(x, sp.S.Zero) for x in sorted(states, key=str)}
        self._sizes = network.sizes
        self._actions = [
            Action(self._start, sp.true, {x: after[x] for x in settled if x in states})
        ]
        self._actions += map(self._period, range(max(len(e.later) for e in experiments.values())))
        self._located = self._adopt(events, network, states)
        self._actions = [action for action in self._actions if action.changes]
        flowing = {x for x, slope in self._slopes.items() if slope != 0}
        self._conditions = [triggers.checked(x, self._rules, flowing) for x in self._located]
        self._breakpoints = switches.breakpoints(network, states, self._located)
        # A state that only actions change can be the time of a switch too.
        stepwise = switches.breakpoints(network, network.slopes, [])
        self._moving_breakpoints = [x for x in stepwise if x not in self._breakpoints]
        if not states:
            self._slopes[_PLACEHOLDER] = self._initial[_PLACEHOLDER] = sp.S.Zero

    def _adopt(self, events: list[Event], network: Network, states: set[Any]) -> list[Event]:
        """Make actions of the events if all their times are known. Else the solver locates all."""
        actions = [switches.action_of(each, network, states, self._start) for each in events]
        changed = _targets([*(x.changes for x in self._actions), *(x.changes for x in events)])
        may_act_early = events and self.has_steady_start
        if all(actions) and not may_act_early and self._floors.keys().isdisjoint(changed):
            self._actions += filter(None, actions)
            return []
        self._floors = {}
        return network.events

    def _first_values(self, study: Study) -> Formulas:
        found = study.network.initial | {
            symbol(name): constant(float(prior)) if isinstance(prior, numbers.Real) else entry(name)
            for name, prior in study.priors.items()
        }
        for x in _targets(e.first for e in study.experiments.values()):
            found[x] = self._first(x, found.get(x, symbol(f"{x} in some conditions")))
        return found

    def _first(self, x: Any, default: Any) -> Any:
        return self._chosen(str(x), lambda e: e.first.get(x, default))

    def _after(self, name: str, x: Any, changes: Callable[[Experiment], Formulas]) -> Any:
        return self._chosen(name, lambda e: changes(e).get(x, x))

    def _period(self, i: int) -> Action:
        def period(e: Experiment) -> tuple[float, Formulas]:
            return e.later[i] if i < len(e.later) else (e.start, {})

        targets = _targets(period(e)[1] for e in self._experiments.values())
        changes = {
            x: self._after(f"{x} at change {i + 1}", x, lambda e: period(e)[1]) for x in targets
        }
        return Action(
            self._chosen(f"moment of change {i + 1}", lambda e: constant(period(e)[0])),
            sp.true,
            changes,
        )

    def check_defined(self, formulas: list[Any], may_be_unset: bool = False) -> None:
        """That these, and all that a solve needs, rest on values, and on none in a circle.

        With `may_be_unset`, one of these that nothing else needs is NaN if it has no value.
        """
        if may_be_unset:
            self.check_defined([])
            self._initial = (
                dict.fromkeys(set(formulas) - self._rules.keys(), sp.nan) | self._initial
            )
        defined, waiting = (
            self._initial | self._rules,
            [*formulas, *self._slopes, *self._slopes.values()],
        )
        waiting += [x for a in self._actions for x in (a.time, *a.changes.values())]
        waiting += [x for e in self._located for x in (e.trigger, *e.changes.values())]
        graph: dict[Any, set[Any]] = {TIME: set()}
        while waiting:
            for x in waiting.pop().free_symbols - graph.keys():
                if x != entry(name_of(x)) and (
                    x not in defined or (defined[x] is sp.nan and not may_be_unset)
                ):
                    raise InputError(f"{x} has no value. Give it one, in the model or in a table.")
                waiting.append(defined.get(x, TIME))
                graph[x] = waiting[-1].free_symbols
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            circle = listed(map(str, error.args[1][1:]))
            raise InputError(f"{circle} are defined by each other. Give one a value.") from None

    def _at_start(self, p: Params, time: Any = None) -> Values:
        """Or at a `time` before it."""
        # The way to a steady state begins at time 0, whenever the period after it does.
        first = sp.Piecewise((0, self._settles > 0), (self._start, True))
        defined = self._initial | self._rules | {TIME: first}

        def earlier(lag: Any) -> Values:
            return self._at_start(p, values(TIME) - values(lag))

        values = Values(
            {} if time is None else {TIME: time}, defined, lambda x: p[name_of(x)], earlier
        )
        return values

    def values(self, t: Any, y: Any, p: Params, more: Formulas | None = None) -> Values:
        """Of formulas during a solve, which may use `more` definitions."""
        first, given = self._at_start(p), {symbol(name): value for name, value in y.items()}

        def other(x: Any) -> Any:
            if x not in self._after_settling:
                return first(x)
            return jnp.where(p[IS_SETTLED] > 0, first(self._after_settling[x]), first(x))

        def earlier(lag: Any) -> Values:
            return self.values(t - other_values(lag), p[self._lags[lag]], p)

        other_values = Values({}, self._rules, other, earlier)
        sizes = Values(given | {TIME: t}, self._rules, other, earlier)
        given |= {x: y[self._key(x)] / sizes(size) for x, size in self._sizes.items() if y}
        for x in self._floors.keys() & given.keys():
            given[x] = jnp.where(given[x] < float(self._floors[x]), 0, given[x])
        return Values(given | {TIME: t}, self._rules | (more or {}), other, earlier)

    def _key(self, x: Any) -> str:
        """Where a size may jump the state is the amount, which does not."""
        return f"amount of {x.name}" if x in self._sizes else str(x.name)

    def _as_state(self, found: dict[Any, Any], values: Values) -> dict[str, Any]:
        return {
            self._key(x): value * values(self._sizes[x]) if x in self._sizes else value
            for x, value in found.items()
        }

    def initial(self, p: Params) -> dict[str, Any]:
        return self.history(None, p)

    def history(self, t: Any, p: Params) -> dict[str, Any]:
        values = self._at_start(p, t)
        found = {x: values(x) for x in self._slopes}
        for x, level in self._floors.items():  # such an event does not act on what starts below it
            found[x] = jnp.where((found[x] < float(level)) & (found[x] != 0), np.nan, found[x])
        return self._as_state(found, values)

    def rhs(self, t: Any, y: Any, p: Params) -> dict[str, Any]:
        values = self.values(t, y, p)
        return self._as_state({x: values(slope) for x, slope in self._slopes.items()}, values)

    @property
    def delays(self) -> dict[str, Callable[[Params], Any]]:
        return {name: lambda p, x=lag: self._at_start(p)(x) for lag, name in self._lags.items()}  # type: ignore[misc]

    @property
    def triggers(self) -> Triggers | None:
        sides = tuple(-1.0 if event.is_armed else 0.0 for event in self._located)
        return Triggers(self._gaps, self._fire, sides) if self._located else None

    def _gaps(self, t: Any, y: Any, p: Params) -> list[Any]:
        values = self.values(t, y, p)
        return [jnp.asarray(triggers.gap_of(x, values), float) for x in self._conditions]

    def _fire(self, which: Sequence[Any], t: Any, y: Any, p: Params) -> dict[str, Any]:
        before, new = self.values(t, y, p), dict(y)
        for event, trigger, happens in zip(self._located, self._conditions, which, strict=True):
            now = self.values(t, new, p)
            if not event.is_persistent:
                gap = triggers.gap_of(trigger, now)
                happens = happens & ((gap > 0) | (gap >= triggers.gap_of(trigger, before)))
            values = before if event.uses_trigger_values else now
            changes = self._as_state({x: values(v) for x, v in event.changes.items()}, now)
            new |= {key: jnp.where(happens, value, new[key]) for key, value in changes.items()}
        return new

    def _times(self, formulas: list[Any], p: Params, y: Any = None) -> list[Any]:
        values = self.values(np.nan, y or {}, p)
        return [jnp.where(jnp.isfinite(t), t, values(self._start)) for t in map(values, formulas)]

    def breakpoints(self, p: Params) -> list[Any]:
        """With those that the actions move: where they are at the start, and after each action."""
        found = self._times(self._breakpoints, p)
        if not self._moving_breakpoints:
            return found
        times = jnp.array(self.action_times(p), float)
        y = jax.tree.map(lambda x: jnp.asarray(x, float), self.initial(p))

        def after(y: Any, i: Any) -> Any:
            y = self.act(i + 1, times[i], y, p)
            return y, jnp.array(self._times(self._moving_breakpoints, p, y), float)

        later = jax.lax.scan(after, y, jnp.argsort(times, stable=True))[1]
        return [*found, *self._times(self._moving_breakpoints, p, y), *later.ravel()]

    def action_times(self, p: Params) -> list[Any]:
        return self._times([action.time for action in self._actions], p)

    def act(self, number: Any, t: Any, y: Any, p: Params) -> dict[str, Any]:
        """Events at one time all act at the stop of the first, in the model's order."""
        before, new = self.values(t, y, p), dict(y)
        for action, leader in zip(self._actions, self._leaders(p), strict=True):
            is_later = action.is_event and not action.uses_trigger_values
            values = self.values(t, new, p) if is_later else before
            happens = (number == leader) & before(action.is_on)
            changes = self._as_state({x: values(v) for x, v in action.changes.items()}, values)
            new |= {key: jnp.where(happens, value, new[key]) for key, value in changes.items()}
        return new

    def _leaders(self, p: Params) -> list[Any]:
        """For each action, the number of the one at whose stop it acts. Numbers start at 1."""
        events = [i for i, action in enumerate(self._actions) if action.is_event]
        numbers: list[Any] = list(range(1, len(self._actions) + 1))
        if len(events) > 1:
            times = jnp.array(self._times([self._actions[i].time for i in events], p), float)
            numbers[events[0] :] = 1 + events[0] + (times[:, None] == times).argmax(1)
        return numbers

    def settles(self, p: Params) -> Any:
        return jnp.asarray(self._at_start(p)(self._settles) > 0)


def _rates_at_rest_before(start: Any, rules: Formulas) -> Formulas:
    """Before the start nothing moves, so `rateOf` is 0 there."""
    rates = (x for x in rules if x.name.startswith(RATE_OF))
    return {x: sp.Piecewise((0, start > TIME), (rules[x], True)) for x in rates}


def _following_time(initial: Formulas, rules: Formulas) -> set[Any]:
    """The symbols whose initial values rest on the time."""
    found = {TIME}
    while more := {
        x for x, value in initial.items()
        if x not in found and expanded(value, rules).free_symbols & found
    }:  # fmt: skip
        found |= more
    return found - {TIME}


def _lags(pasts: set[Any], rules: Formulas, states: set[Any]) -> dict[Any, str]:
    """For each delay, the name of its past state in p."""
    for past in sorted(pasts, key=str):
        value, lag = (expanded(x, rules) for x in past.args)
        if lag.free_symbols & {TIME, *states} or lag.has(Past):
            refuse(f"delays that change in time, such as {past.args[1]}")
        if value.has(Past):
            refuse(f"delays within delays, such as that of {past.args[0]}")
    lags = sorted({past.args[1] for past in pasts}, key=str)
    return {lag: f"the past {i + 1}" for i, lag in enumerate(lags)}


def _chosen(
    columns: Columns, experiments: dict[str, Experiment], name: str, of: Callable[[Experiment], Any]
) -> Any:
    return columns.chosen(name, {label: of(each) for label, each in experiments.items()})


def _targets(changes: Any) -> list[Any]:
    return sorted({x for each in changes for x in each}, key=str)
