"""`predict`'s scenarios that are plain values, which take the place of draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jmmc._errors import InputError, listed
from jmmc._model.definition import Definition, Problem
from jmmc._model.dynamics import Params
from jmmc._model.scenarios import check_names, seen_by_functions


def split(change: Any, model: Definition) -> tuple[dict[str, Any], Any]:
    """The values, and the function of time. A random walk is held at its value by the second."""
    if change is None or callable(change):
        return {}, change
    if not isinstance(change, Mapping):
        raise InputError(f'change is {change!r}; give a dict, as in {{"k": 0.5}}, or a function.')
    for name in change.keys() & model.inputs.keys():
        raise InputError(f"change has the input {name!r}. Change its column in the design instead.")
    check_names(change, [name for name in model.shapes if name not in model.inputs])
    for name in (name for name, value in change.items() if callable(value)):
        raise InputError(
            f"change[{name!r}] is a function. Make change itself one: "
            f"lambda t, p: {{{name!r}: ...}}."
        )
    walks = {name: change[name] for name in change if name in model.space.walks}
    values = {name: change[name] for name in change if name not in walks}
    return values, (lambda t, p: walks) if walks else None


def applied(
    problem: Problem, sets: Params, values: Params, draws: int, are_own: bool
) -> dict[str, np.ndarray]:
    """With the values of the experiments' own parameters, or else with those of the others."""
    model, found = problem.model, dict(sets)
    for name in (name for name in values if (name in model.space.local) == are_own):
        shape = (len(problem.table.labels),) * are_own + model.shapes[name]
        try:
            found[name] = np.broadcast_to(np.asarray(values[name], float), (draws, *shape)).copy()
            if not np.isfinite(found[name]).all():
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"change[{name!r}] is {str(values[name])[:80]}; give finite numbers of the shape "
                f"{shape}, or {(draws, *shape)} for a value in each draw."
            ) from None
    return found


def unheeded(problem: Problem, values: Params, is_new: np.ndarray) -> list[str]:
    """A warning, where a change reaches only the priors of parameters that are fitted."""
    space = problem.model.space
    idle = sorted(values.keys() - seen_by_functions(problem)) if values else []
    if not idle or (space.local and is_new.all()):
        return []
    return [
        f"change has {listed(idle)}, which the model's equations and noise do not use. That bears "
        "only on new subjects and on a walk's further steps; fitted values stay as they are."
    ]
