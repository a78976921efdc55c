"""What PEtab's tables say, in one form for both formats."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from petab.v1.math import sympify_petab
from petab.v1.measurements import split_parameter_replacement_list
from petab.v1.observables import get_formula_placeholders

from jmmc._petab.mathml import TIME, constant, symbol
from jmmc._petab.priors import prior_of
from jmmc._petab.sbml import Formulas, Network, expanded


class Observable(NamedTuple):
    formula: Any
    noise: Any
    law: str  # "normal" or "laplace"
    log_of_base: float | None  # where the noise is on a logarithm
    placeholders: list[Any]


class Measurement(NamedTuple):
    experiment: str
    time: float
    observable: str
    value: float
    overrides: list[Any]  # one for each placeholder


class Experiment(NamedTuple):
    start: float
    first: Formulas  # what holds from the beginning, which may be the way to a steady state
    settled: Formulas | None  # the changes at `start`, after a steady state; None without one
    later: list[tuple[float, Formulas]]


class Study(NamedTuple):
    network: Network
    priors: dict[str, Any]  # a number for a parameter that is not estimated
    nominal: dict[str, float]
    observables: dict[str, Observable]
    experiments: dict[str, Experiment]
    measurements: list[Measurement]


_LOG_OF_BASE = {"lin": None, "log": 1.0, "log10": math.log(10)}


def of_format_1(problem: Any, network: Network) -> Study:
    def cell(row: Any, column: str, default: Any = "") -> Any:
        return default if pd.isna(value := row.get(column)) or value == "" else value

    def listing(row: Any, column: str) -> list[Any]:
        return split_parameter_replacement_list(cell(row, column, None))

    def changes(name: str) -> Formulas:
        row = problem.condition_df.loc[name].drop("conditionName", errors="ignore").dropna()
        return {symbol(k): _value(v) for k, v in row.items() if str(v).lower() != "nan"}

    priors, nominal = {}, {}
    for name, row in problem.parameter_df.iterrows():
        priors[name] = nominal[name] = float(cell(row, "nominalValue", np.nan))
        if int(row["estimate"]):
            kind = cell(row, "objectivePriorType", "parameterScaleUniform")
            stated = _in_format_2(
                kind, listing(row, "objectivePriorParameters"), row["parameterScale"]
            )
            priors[name] = prior_of(
                name, *stated, float(row["lowerBound"]), float(row["upperBound"])
            )
    observables = {}
    for name, row in problem.observable_df.iterrows():
        texts = {kind: row[f"{kind}Formula"] for kind in ("observable", "noise")}
        held = [
            get_formula_placeholders(f"{texts['observable']} {texts['noise']}", name, k)
            for k in texts
        ]
        observables[name] = Observable(
            sympify_petab(texts["observable"]),
            sympify_petab(texts["noise"]),
            cell(row, "noiseDistribution", "normal"),
            _LOG_OF_BASE[cell(row, "observableTransformation", "lin")],
            [symbol(each) for names in held for each in names],
        )
    experiments, measurements = {}, []
    for row in problem.measurement_df.to_dict("records"):
        before, during = cell(row, "preequilibrationConditionId"), row["simulationConditionId"]
        label = f"{during} after {before}" if before else during
        if label not in experiments and before:
            first = changes(before)
            # What this condition leaves open returns to the model's value, unless it is a state.
            left = first.keys() - network.species - network.slopes.keys()
            settled = {k: network.initial[k] for k in left & network.initial.keys()}
            experiments[label] = Experiment(0.0, first, settled | changes(during), [])
        elif label not in experiments:
            experiments[label] = Experiment(0.0, changes(during), None, [])
        overrides = [*listing(row, "observableParameters"), *listing(row, "noiseParameters")]
        measurements.append(
            Measurement(
                *(label, float(row["time"]), row["observableId"], float(row["measurement"])),
                list(map(_value, overrides)),
            )
        )
    fixed = {*map(symbol, [*priors, *problem.condition_df.columns])}
    return Study(
        _following(network, fixed), priors, nominal, observables, experiments, measurements
    )


def _value(cell: Any) -> Any:
    try:
        return constant(float(cell))
    except ValueError:
        return symbol(cell.strip())


def _in_format_2(kind: str, numbers: list[float], scale: str) -> tuple[str, list[float]]:
    law, log_of_base = kind.removeprefix("parameterScale").lower(), _LOG_OF_BASE[scale]
    if law == kind.lower() or log_of_base is None:
        return law.replace("log", "log-"), numbers
    logs = [number * log_of_base for number in numbers]
    return f"log-{law}", list(map(math.exp, logs)) if law == "uniform" else logs


def _following(network: Network, fixed: set[Any]) -> Network:
    """In format 1, a constant that is computed from parameters follows their conditions."""
    moving = {
        TIME,
        *network.species,
        *network.slopes,
        *(k for e in network.events for k in e.changes),
    }
    free = {k: v for k, v in network.initial.items() if k not in fixed | moving}
    rules = {
        k: v
        for k, v in free.items()
        if v.free_symbols and moving.isdisjoint(expanded(v, free | network.rules).free_symbols)
    }
    initial = {k: v for k, v in network.initial.items() if k not in rules}
    return network._replace(initial=initial, rules=network.rules | rules)


def of_format_2(problem: Any, network: Network) -> Study:
    aliases = {
        m.petab_id: m.model_id for m in problem.mappings if m.model_id not in (None, "", m.petab_id)
    }
    priors, nominal = {}, {}
    for each in problem.parameters:
        value = np.nan if each.nominal_value is None else each.nominal_value
        priors[each.id] = nominal[each.id] = value
        if each.estimate:
            kind = str(each.prior_distribution or "uniform")
            priors[each.id] = prior_of(each.id, kind, each.prior_parameters, each.lb, each.ub)
    observables = {
        each.id: Observable(
            *(each.formula, each.noise_formula, each.noise_distribution.value.split("-")[-1]),
            _LOG_OF_BASE[each.noise_distribution.value.rpartition("-")[0] or "lin"],
            [*each.observable_placeholders, *each.noise_placeholders],
        )
        for each in problem.observables
    }
    conditions = {
        each.id: {
            symbol(aliases.get(c.target_id, c.target_id)): c.target_value for c in each.changes
        }
        for each in problem.conditions
    }
    known = {each.id: _experiment(each.periods, conditions) for each in problem.experiments}
    measurements = [
        Measurement(
            *(
                each.experiment_id or "no experiment",
                each.time,
                each.observable_id,
                each.measurement,
            ),
            [*each.observable_parameters, *each.noise_parameters],
        )
        for each in problem.measurements
    ]
    plain = Experiment(0.0, {}, None, [])
    experiments = {each.experiment: known.get(each.experiment, plain) for each in measurements}
    rules, initial = dict(network.rules), dict(network.initial)
    for (
        name,
        entity,
    ) in aliases.items():  # a parameter's value goes to the model; others come from it
        if name in priors:
            initial[symbol(entity)] = symbol(name)
        else:
            rules[symbol(name)] = symbol(entity)
    network = network._replace(rules=rules, initial=initial)
    return Study(network, priors, nominal, observables, experiments, measurements)


def _experiment(periods: list[Any], conditions: dict[str, Formulas]) -> Experiment:
    changes: dict[float, Formulas] = {}
    for period in sorted(periods, key=lambda period: period.time):
        found = changes.setdefault(period.time, {})
        for name in filter(None, period.condition_ids):
            found |= conditions[name]
    (time, first), *later = list(changes.items()) or [(0.0, {})]
    if time > -np.inf:
        return Experiment(time, first, None, later)
    (start, settled), *later = later or [(0.0, {})]
    return Experiment(start, first, settled, later)
