"""An SBML model as equations. A species' symbol is its concentration, or else its amount."""

import collections
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import libsbml
import sympy as sp

from jmmc._petab.mathml import RATE_OF, TIME, Past, condition, constant, formula, refuse, symbol

Formulas = dict[Any, Any]  # by symbol


class Event(NamedTuple):
    name: str
    trigger: Any
    is_armed: bool  # whether it acts at the start, if its trigger then holds
    changes: Formulas
    uses_trigger_values: bool  # and not those that other events at its time have left
    is_persistent: bool  # whether it acts though another at its time has undone its trigger


class Network(NamedTuple):
    initial: Formulas
    rules: Formulas  # which hold at all times
    slopes: Formulas
    events: list[Event]
    species: set[Any]
    compartments: set[Any]
    sizes: Formulas  # for a concentration whose compartment may jump in size, that size


def ids_of(model: Any) -> list[str]:
    """Of all that has a value."""
    listings = model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()
    references = [each for _, _, each in _participants(model)]
    found = [
        x.getId() for each in (*listings, model.getListOfReactions(), references) for x in each
    ]
    return list(filter(None, found))


def local_parameters(model: Any) -> list[str]:
    laws = {each.getId(): each.getKineticLaw() for each in model.getListOfReactions()}
    return [f"{k}.{x.getId()}" for k, law in laws.items() if law for x in law.getListOfParameters()]


def network_of(model: Any, free: Collection[str] = ()) -> Network:
    """Local parameters are numbers, unless they are `free`. An empty formula says nothing."""

    def of_rules(is_kind: Any) -> Formulas:
        rules = [rule for rule in model.getListOfRules() if is_kind(rule) and rule.isSetMath()]
        return {symbol(rule.getVariable()): formula(model, rule) for rule in rules}

    rules, slopes = of_rules(libsbml.Rule.isAssignment), of_rules(libsbml.Rule.isRate)
    for reaction in model.getListOfReactions():
        if (law := reaction.getKineticLaw()) is None:
            refuse(f"reactions without a kinetic law, such as {reaction.getId()!r}")
        local = {
            each.getId(): symbol(name) if name in free else constant(each.getValue())
            for each in law.getListOfParameters()
            for name in [f"{reaction.getId()}.{each.getId()}"]
        }
        rate = formula(model, law, local) if law.isSetMath() else sp.S.Zero
        rules[symbol(reaction.getId())] = rate
    initial = _stated_values(model)
    for each in filter(libsbml.InitialAssignment.isSetMath, model.getListOfInitialAssignments()):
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
    events = [_keeping_amounts(model, event, slopes) for event in events]
    return _with_rates(Network(initial, rules, slopes | own, events, species, compartments, sizes))


def formulas_of(network: Network) -> list[Any]:
    events = [x for event in network.events for x in (event.trigger, *event.changes.values())]
    return [*network.initial.values(), *network.rules.values(), *network.slopes.values(), *events]


def _with_rates(network: Network) -> Network:
    """With a rule for each `rateOf`."""
    used = {x for each in formulas_of(network) for x in each.free_symbols}
    rules = dict(network.rules)
    for rate in (x for x in used if x.name.startswith(RATE_OF)):
        x = symbol(rate.name.removeprefix(RATE_OF))
        if x in rules or network.sizes.get(x) in rules:
            refuse(f"rateOf of what follows an assignment rule, such as {x.name!r}")
        size = network.sizes.get(x, sp.S.One)
        rules[rate] = network.slopes.get(x, 0) - x * network.slopes.get(size, sp.S.Zero) / size
    return network._replace(rules=rules)


def _keeping_amounts(model: Any, event: Event, rates: Formulas) -> Event:
    """A concentration under a rate rule is its own state, so it changes with a compartment."""
    changes = dict(event.changes)
    for species in model.getListOfSpecies():
        x, size = symbol(species.getId()), _size(model, species)
        if x in rates and size in changes:
            changes[x] = changes.get(x, x) * size / changes[size]
    return event._replace(changes=changes)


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
    if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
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
    if size.free_symbols & assigned or size.has(Past) or RATE_OF in str(size):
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
    assignments = filter(libsbml.EventAssignment.isSetMath, event.getListOfEventAssignments())
    changes = {each.getVariable(): formula(model, each) for each in assignments}
    trigger = event.getTrigger()
    return Event(
        *(name, condition(model, trigger), not trigger.getInitialValue()),
        {symbol(target): value for target, value in changes.items()},
        event.getUseValuesFromTriggerTime(),
        trigger.getPersistent(),
    )
