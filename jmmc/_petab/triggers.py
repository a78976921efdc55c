"""SBML's triggers, which are conditions, as gaps: numbers that are above 0 where those hold."""

import functools
from typing import Any

import jax.numpy as jnp
import sympy as sp

from jmmc._petab.evaluation import Values
from jmmc._petab.mathml import TIME, refuse
from jmmc._petab.sbml import Event, Formulas, expanded
from jmmc._petab.switches import A_HAIR

_TINY = 1e-300  # by which a condition holds where its two sides are equal


def checked(event: Event, rules: Formulas, flowing: set[Any]) -> Any:
    """The trigger, without negations. `flowing` are the states that change continuously."""
    trigger = sp.logic.boolalg.to_nnf(event.trigger, simplify=False)
    for test in trigger.atoms(sp.Eq, sp.Ne):
        gap = expanded(test.lhs - test.rhs, rules)
        if test is trigger and isinstance(test, sp.Eq) and gap.diff(TIME) in (1, -1):
            return gap * gap.diff(TIME) >= 0
        is_stepwise = gap.has(sp.floor, sp.ceiling, sp.Piecewise)
        if isinstance(test, sp.Eq) and gap.free_symbols & {TIME, *flowing} and not is_stepwise:
            refuse(f"triggers that hold only for an instant, such as {event.name!r} at {test}")
    return trigger


def gap_of(trigger: Any, values: Values) -> Any:
    if trigger in (sp.true, sp.false):
        return 1.0 if trigger else -1.0
    if isinstance(trigger, sp.And | sp.Or):
        join = jnp.minimum if isinstance(trigger, sp.And) else jnp.maximum
        return functools.reduce(join, (gap_of(each, values) for each in trigger.args))
    if isinstance(trigger, sp.Eq | sp.Ne):
        return jnp.where(values(trigger), 1.0, -1.0)
    gap = values(trigger.gts) - values(trigger.lts)
    if isinstance(trigger, sp.Le | sp.Ge):
        return gap + _TINY
    # Rounding must not let a row at the very time see the event.
    return gap - A_HAIR * abs(values(TIME)) if TIME in trigger.args else gap
