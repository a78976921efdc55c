"""An SBML model as equations. A species' symbol is its concentration, or else its amount."""

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import libsbml
import sympy as sp

from jmmc._petab.mathml import TIME, condition, constant, formula, refuse, symbol

Formulas = dict[Any, Any]  # by symbol
_HARMLESS = {"core", "l3v2extendedmath"}  # of the packages


class Event(NamedTuple):
    name: str
    trigger: Any
    is_armed: bool  # whether it acts at the start, if its trigger then holds
    changes: Formulas
    uses_trigger_values: bool  # and not those that other events at its time have left


class Network(NamedTuple):
    initial: Formulas
    rules: Formulas  # which hold at all times
    slopes: Formulas
    events: list[Event]
    species: set[Any]
    compartments: set[Any]
    sizes: Formulas  # for a concentration whose compartment may jump in size, that size


def check_supported(document: Any) -> None:
    model = document.getModel()
    # Editors declare packages that a model does not use, so only their elements count.
    used = {each.getPackageName() for each in document.getListOfAllElements()} - _HARMLESS
    for name in sorted(filter(document.getPackageRequired, used)):
        refuse(f"the SBML package {name!r}")
    events = list(model.getListOfEvents())
    unsupported = {
        "algebraic rules": [rule for rule in model.getListOfRules() if rule.isAlgebraic()],
        "fast reactions": [each for each in model.getListOfReactions() if each.getFast()],
        "constraints": list(model.getListOfConstraints()),
        "delays of events": [
            e for e in events if e.isSetDelay() and formula(model, e.getDelay()) != 0
        ],
        "priorities of events": [event for event in events if event.isSetPriority()],
    }
    for what, elements in unsupported.items():
        for element in elements:
            refuse(f"{what}, as on line {element.getLine()}")


def network_of(model: Any) -> Network:
    def of_rules(is_kind: Any) -> Formulas:
        rules = filter(is_kind, model.getListOfRules())
        return {symbol(rule.getVariable()): formula(model, rule) for rule in rules}

    rules, slopes = of_rules(libsbml.Rule.isAssignment), of_rules(libsbml.Rule.isRate)
    for reaction in model.getListOfReactions():
        if (law := reaction.getKineticLaw()) is None:
            refuse(f"reactions without a kinetic law, such as {reaction.getId()!r}")
        local = {each.getId(): constant(each.getValue()) for each in law.getListOfParameters()}
        rules[symbol(reaction.getId())] = formula(model, law, local)
    initial = _stated_values(model)
    for each in model.getListOfInitialAssignments():
        initial[symbol(each.getSymbol())] = formula(model, each)
    # An event without a trigger never happens.
    events = [_event(model, event) for event in model.getListOfEvents() if _has_trigger(event)]
    assigned = {x for event in events for x in event.changes}
    own, sizes = _species_slopes(model, rules, slopes, assigned)
    species, compartments = (
        {symbol(each.getId()) for each in listing}
        for listing in (model.getListOfSpecies(), model.getListOfCompartments())
    )
    initial = {k: v for k, v in initial.items() if k not in rules}
    return Network(initial, rules, slopes | own, events, species, compartments, sizes)


def expanded(x: Any, rules: Mapping[Any, Any]) -> Any:
    while not x.free_symbols.isdisjoint(rules):
        x = x.xreplace(rules)
    return x


def _size(model: Any, species: Any) -> Any:
    """The species' amount, over what its symbol stands for."""
    is_point = model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble() == 0
    is_amount = species.getHasOnlySubstanceUnits() or is_point
    return sp.S.One if is_amount else symbol(species.getCompartment())


def _stated_values(model: Any) -> Formulas:
    found = {
        p.getId(): constant(p.getValue()) for p in model.getListOfParameters() if p.isSetValue()
    }
    for each in model.getListOfCompartments():
        found[each.getId()] = constant(each.getSize() if each.isSetSize() else 1)
    for each in model.getListOfSpecies():
        if each.isSetInitialAmount():
            found[each.getId()] = constant(each.getInitialAmount()) / _size(model, each)
        elif each.isSetInitialConcentration():
            amount = constant(each.getInitialConcentration()) * symbol(each.getCompartment())
            found[each.getId()] = amount / _size(model, each)
    for _, _, each in _participants(model):
        if each.isSetId():
            found[each.getId()] = _stoichiometry(model, each)
    return {symbol(name): value for name, value in found.items()}


def _participants(model: Any) -> list[tuple[Any, int, Any]]:
    return [
        (reaction, sign, each)
        for reaction in model.getListOfReactions()
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()))
        for each in side
    ]


def _stoichiometry(model: Any, reference: Any) -> Any:
    if reference.isSetStoichiometryMath():
        return formula(model, reference.getStoichiometryMath())
    is_stated = reference.isSetStoichiometry() or model.getLevel() < 3
    return constant(reference.getStoichiometry() if is_stated else 1)


def _species_slopes(
    model: Any, rules: Formulas, rates: Formulas, assigned: set[Any]
) -> tuple[Formulas, Formulas]:
    """The slopes, and the sizes that may jump. The slopes leave out the dilution by those."""
    flows = collections.defaultdict(list)
    for reaction, sign, each in _participants(model):
        is_named = each.isSetId() and not each.isSetStoichiometryMath()
        count = symbol(each.getId()) if is_named else _stoichiometry(model, each)
        flows[each.getSpecies()].append(sign * count * rules[symbol(reaction.getId())])
    free = [s for s in model.getListOfSpecies() if symbol(s.getId()) not in rules | rates]
    found, sizes = {}, {}
    for species in free:
        x, size = symbol(species.getId()), _size(model, species)
        name = species.getConversionFactor() or model.getConversionFactor()
        own = [] if species.getBoundaryCondition() else flows[species.getId()]
        slope = sp.Add(*(flow * (symbol(name) if name else 1) / size for flow in own))
        whole = expanded(size, rules)
        if any(symbol(other.getId()) in whole.free_symbols for other in free):
            refuse(f"compartments whose size follows a species, such as {str(size)!r}")
        if _may_jump(whole, {TIME, *rates}, assigned):
            found[x], sizes[x] = slope, size
            continue
        growth = whole.diff(TIME) + sum(
            whole.diff(k) * rates[k] for k in whole.free_symbols & {*rates}
        )
        if (slope := slope - x * growth / size) != 0:
            found[x] = slope
    return found, sizes


def _may_jump(size: Any, moving: set[Any], assigned: set[Any]) -> bool:
    """Unless it is smooth, or is made of pieces that are seen to meet."""
    if size.free_symbols & assigned:
        return True
    if any(
        x.free_symbols & moving for x in size.atoms(sp.floor, sp.ceiling, sp.sign, sp.Min, sp.Max)
    ):
        return True
    for test in size.atoms(sp.core.relational.Relational):
        gap = test.lhs - test.rhs
        for x in sorted(gap.free_symbols & moving, key=str)[:1]:
            step = size.xreplace({test: sp.true}) - size.xreplace({test: sp.false})
            root = x - gap / gap.diff(x)
            if sp.simplify(root).has(x) or sp.simplify(step.subs(x, sp.simplify(root))) != 0:
                return True
    return False


def _has_trigger(event: Any) -> bool:
    return bool(event.isSetTrigger() and event.getTrigger().isSetMath())


def _event(model: Any, event: Any) -> Event:
    name = event.getId() or f"on line {event.getLine()}"
    changes = {
        each.getVariable(): formula(model, each) for each in event.getListOfEventAssignments()
    }
    trigger = event.getTrigger()
    return Event(
        *(name, condition(model, trigger), not trigger.getInitialValue()),
        {symbol(target): value for target, value in changes.items()},
        event.getUseValuesFromTriggerTime(),
    )
