"""A network under a study's experiments, as the functions that a `Model` takes."""

import functools
import graphlib
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from jmmc._errors import InputError, listed
from jmmc._model.dynamics import Params
from jmmc._petab import switches
from jmmc._petab.columns import Columns, entry, name_of
from jmmc._petab.evaluation import Values
from jmmc._petab.mathml import TIME, constant, refuse, symbol
from jmmc._petab.sbml import Formulas, expanded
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
        network = network._replace(rules=self._rules)
        floors = {event.name: switches.floor_of(event, network) for event in network.events}
        self._floors = dict(filter(None, floors.values()))
        events = [event for event in network.events if not floors[event.name]]

        # What changes during a solve is a state. A constant that changes only as the steady state
        # ends is not, so that it can be the time of a switch.
        settled = _targets(e.settled or {} for e in experiments.values())
        later = [changes for e in experiments.values() for _, changes in e.later]
        states = {*network.slopes, *_targets([*later, *(event.changes for event in events)])}
        after = {x: self._after(f"{x} once settled", x, lambda e: e.settled or {}) for x in settled}
        while more := {
            x for x, value in after.items()
            if x not in states and expanded(value, self._rules).free_symbols & {*states, TIME}
        }:  # fmt: skip
            states |= more
        self._after_settling = {x: value for x, value in after.items() if x not in states}
        self._slopes = {x: network.slopes.get(x, sp.S.Zero) for x in sorted(states, key=str)}
        self._sizes = network.sizes
        self._breakpoints = switches.breakpoints(network, states)
        # A state that only actions change can be the time of a switch too.
        stepwise = switches.breakpoints(network, network.slopes)
        self._moving_breakpoints = [x for x in stepwise if x not in self._breakpoints]
        self._actions = [
            Action(self._start, sp.true, {x: after[x] for x in settled if x in states})
        ]
        self._actions += map(self._period, range(max(len(e.later) for e in experiments.values())))
        self._actions += (switches.action_of(each, network, states, self._start) for each in events)
        self._actions = [action for action in self._actions if action.changes]
        for event in events if self.has_steady_start else ():
            refuse(f"events together with pre-equilibration, such as {event.name!r}")
        for x in self._floors.keys() & _targets(action.changes for action in self._actions):
            refuse(f"events that a state triggers, such as that of {str(x)!r}")
        if not states:
            self._slopes[_PLACEHOLDER] = self._initial[_PLACEHOLDER] = sp.S.Zero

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

    def check_defined(self, formulas: list[Any]) -> None:
        """That these, and all that a solve needs, rest on values, and on none in a circle."""
        defined, waiting = (
            self._initial | self._rules,
            [*formulas, *self._slopes, *self._slopes.values()],
        )
        waiting += [x for a in self._actions for x in (a.time, *a.changes.values())]
        graph: dict[Any, set[Any]] = {TIME: set()}
        while waiting:
            for x in waiting.pop().free_symbols - graph.keys():
                if x != entry(name_of(x)) and defined.get(x, sp.nan) is sp.nan:
                    raise InputError(f"{x} has no value. Give it one, in the model or in a table.")
                waiting.append(defined.get(x, TIME))
                graph[x] = waiting[-1].free_symbols
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            circle = listed(map(str, error.args[1][1:]))
            raise InputError(f"{circle} are defined by each other. Give one a value.") from None

    def _at_start(self, p: Params) -> Values:
        # The way to a steady state begins at time 0, whenever the period after it does.
        first = sp.Piecewise((0, self._settles > 0), (self._start, True))
        defined = self._initial | self._rules | {TIME: first}
        return Values({}, defined, lambda x: p[name_of(x)])

    def values(self, t: Any, y: Any, p: Params, more: Formulas | None = None) -> Values:
        """Of formulas during a solve, which may use `more` definitions."""
        first, given = self._at_start(p), {symbol(name): value for name, value in y.items()}

        def other(x: Any) -> Any:
            if x not in self._after_settling:
                return first(x)
            return jnp.where(p[IS_SETTLED] > 0, first(self._after_settling[x]), first(x))

        sizes = Values(given | {TIME: t}, self._rules, other)
        given |= {x: y[self._key(x)] / sizes(size) for x, size in self._sizes.items() if y}
        for x in self._floors.keys() & given.keys():
            given[x] = jnp.where(given[x] < float(self._floors[x]), 0, given[x])
        return Values(given | {TIME: t}, self._rules | (more or {}), other)

    def _key(self, x: Any) -> str:
        """Where a size may jump the state is the amount, which does not."""
        return f"amount of {x.name}" if x in self._sizes else str(x.name)

    def _as_state(self, found: dict[Any, Any], values: Values) -> dict[str, Any]:
        return {
            self._key(x): value * values(self._sizes[x]) if x in self._sizes else value
            for x, value in found.items()
        }

    def initial(self, p: Params) -> dict[str, Any]:
        values = self._at_start(p)
        found = {x: values(x) for x in self._slopes}
        for x, level in self._floors.items():  # such an event does not act on what starts below it
            found[x] = jnp.where((found[x] < float(level)) & (found[x] != 0), np.nan, found[x])
        return self._as_state(found, values)

    def rhs(self, t: Any, y: Any, p: Params) -> dict[str, Any]:
        values = self.values(t, y, p)
        return self._as_state({x: values(slope) for x, slope in self._slopes.items()}, values)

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


def _chosen(
    columns: Columns, experiments: dict[str, Experiment], name: str, of: Callable[[Experiment], Any]
) -> Any:
    return columns.chosen(name, {label: of(each) for label, each in experiments.items()})


def _targets(changes: Any) -> list[Any]:
    return sorted({x for each in changes for x in each}, key=str)
