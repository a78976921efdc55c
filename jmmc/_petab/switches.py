"""The times at which formulas switch and events happen, where those are known before a solve."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import sympy as sp

from jmmc._petab.mathml import TIME, Past
from jmmc._petab.sbml import Event, Formulas, Network, expanded

A_HAIR = 4e-15  # of a time: more than the schedule's own allowance for rounding


class Action(NamedTuple):
    time: Any
    is_on: Any
    changes: Formulas
    is_event: bool = False  # and not a period of an experiment
    uses_trigger_values: bool = False


def breakpoints(network: Network, states: Iterable[Any], located: list[Event]) -> list[Any]:
    """Formulas for the times at which a slope, a rule or a trigger switches, without `states`."""
    formulas = [*network.slopes.values(), *network.rules.values(), *(x.trigger for x in located)]
    tests = {test for x in formulas for test in x.atoms(sp.core.relational.Relational)}
    roots = {_root(test, network.rules, {*states})[0] for test in tests}
    return sorted(roots - {None}, key=str)


def _root(test: Any, rules: Formulas, states: set[Any]) -> tuple[Any, Any]:
    """When the two sides are equal, and the rate at which their difference grows; or None."""
    gap = expanded(test.lhs - test.rhs, rules)
    if gap.free_symbols & states or gap.has(Past) or TIME not in gap.free_symbols:
        return None, None
    rate = gap.diff(TIME)
    is_linear = TIME not in rate.free_symbols and rate != 0 and not gap.has(sp.Piecewise)
    return (-gap.xreplace({TIME: sp.S.Zero}) / rate, rate) if is_linear else (None, None)


def floor_of(event: Event, network: Network) -> tuple[Any, Any] | None:
    """The state and the level, if the event puts a state that falls so low to 0, where it stays."""
    test = event.trigger
    if not isinstance(test, sp.Lt | sp.Le | sp.Gt | sp.Ge) or event.changes != {test.lts: 0}:
        return None
    slope = expanded(network.slopes.get(test.lts, sp.S.One), network.rules)
    is_absorbed = slope.xreplace({test.lts: sp.S.Zero}) == 0
    return (test.lts, test.gts) if is_absorbed and test.gts.is_Number and test.gts > 0 else None


def action_of(event: Event, network: Network, states: set[Any], start: Any) -> Action | None:
    """None unless the time's passing a value triggers it, with conditions that stay as they are."""
    trigger = expanded(event.trigger, network.rules)
    if trigger.free_symbols & states or trigger.has(Past):
        return None
    rising, others, is_plain = [], [], True
    for test in sp.And.make_args(event.trigger):
        if TIME not in expanded(test, network.rules).free_symbols:
            others.append(test)
            continue
        is_order = isinstance(test, sp.Lt | sp.Le | sp.Gt | sp.Ge | sp.Eq)
        root, rate = _root(test, network.rules, states) if is_order else (None, sp.nan)
        if root is None or not rate.is_Number:
            is_plain = False
        elif isinstance(test, sp.Eq) or isinstance(test, sp.Gt | sp.Ge) == bool(rate > 0):
            is_strict = isinstance(test, sp.Lt | sp.Gt)
            rising.append(root + is_strict * A_HAIR * (abs(root) + A_HAIR))
        else:
            others.append(test)
    if not is_plain or len(rising) > 1:
        return None
    time = rising[0] if rising else start
    is_on = sp.And(*others, event.is_armed or time > start)
    return Action(sp.Max(time, start), is_on, event.changes, True, event.uses_trigger_values)
