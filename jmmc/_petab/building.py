"""A study as a `Model` and its table."""

import dataclasses
import numbers
from typing import Any

import pandas as pd

from jmmc._model.dynamics import Actions, Params
from jmmc._model.model import Model
from jmmc._model.states import SteadyState
from jmmc._petab import observing
from jmmc._petab.columns import Columns
from jmmc._petab.equations import IS_SETTLED, Equations
from jmmc._petab.mathml import symbol
from jmmc._petab.study import Study


def built(study: Study) -> tuple[Model, pd.DataFrame, dict[str, float]]:
    """With the nominal values of the parameters that are estimated."""
    priors = {k: prior for k, prior in study.priors.items() if not isinstance(prior, numbers.Real)}
    nominal = {name: study.nominal[name] for name in priors}
    columns = Columns({*priors, *study.observables, "time", observing.EXPERIMENT})
    equations, measured = Equations(study, columns), observing.by_row(study.measurements)
    observables = {k: observing.overridden(study, k, rows, columns) for k, rows in measured.items()}
    means = {symbol(name): each.formula for name, each in (study.observables | observables).items()}
    used = [x.xreplace(means) for each in observables.values() for x in (each.formula, each.noise)]
    equations.check_defined(used)

    def observe(t: Any, y: Any, p: Params) -> dict[str, Any]:
        values = equations.values(t, y, p, means)
        return {name: observing.law_of(each, values) for name, each in observables.items()}

    starts = {each.start for each in study.experiments.values()}
    t0 = starts.pop() if len(starts) == 1 else "first"
    model = model_of(equations, observe, priors, t0=t0, inputs=columns.kinds)
    by = observing.EXPERIMENT if len(study.experiments) > 1 else None
    model._own = dataclasses.replace(model._own, by=by)
    return model, observing.table_of(study, measured, columns), nominal


def model_of(equations: Equations, observe: Any, priors: Any, **options: Any) -> Model:
    initial: Any = equations.initial
    if equations.has_steady_start:
        initial, priors = SteadyState(initial, before={IS_SETTLED: 0}), priors | {IS_SETTLED: 1}
    if delays := equations.delays:
        # After a steady state, the past is that state.
        history = None if equations.has_steady_start else equations.history
        options |= {"delays": delays, "history": history}
    model = Model(
        equations.rhs, initial, observe, priors, breakpoints=equations.breakpoints, **options
    )
    if equations.triggers:
        model._own.options.check_interpolates()
    actions = Actions(equations.action_times, equations.act, equations.settles)
    dynamics = dataclasses.replace(
        model._own.dynamics, actions=actions, triggers=equations.triggers
    )
    model._own = dataclasses.replace(model._own, dynamics=dynamics)
    return model
