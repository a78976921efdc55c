"""The work of `Prediction.metrics`: solve again under its parameters, and watch one output."""

import numbers
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmmc._data.dates import Moment
from jmmc._data.times import SECONDS
from jmmc._errors import InputError
from jmmc._inference.belonging import epoch_of
from jmmc._model.definition import Problem
from jmmc._model.dynamics import Params
from jmmc._model.filter import NOISE
from jmmc._model.outputs import Outputs
from jmmc._results.record import Record


def metrics(
    problem: Problem, sets: Params, design: Record, name: str, start: Any, end: Any, above: Any
) -> dict[str, np.ndarray]:
    if NOISE in sets and NOISE not in problem.model.shapes:
        raise InputError("After the filter a path is random, so it has no metrics. Use outputs.")
    if above is not None and not (isinstance(above, numbers.Real) and np.isfinite(float(above))):
        raise InputError(f"above is {above!r}; give a finite number.")
    start, end = _time("start", start, design), _time("end", end, design)
    if not problem.rows.origin.max() <= start < end:
        raise InputError(
            f"start is {start:g} and end is {end:g}; give a start from t0 = "
            f"{problem.rows.origin.max():g} on, and a later end."
        )
    for walk in (walk for walk in problem.model.dynamics.walks if end > walk.times[-1]):
        raise InputError(
            f"end is {end:g}, and the RandomWalk {walk.name!r} was drawn up to {walk.times[-1]:g}. "
            "Give the design a row at the end."
        )
    window = np.array([start, end]) - problem.rows.origin[:, None]
    with jax.enable_x64(True):
        found = Outputs(problem.model).metrics(problem, sets, name, window, float(above or 0))
    return {
        k: np.asarray(x)
        for k, x in found._asdict().items()
        if k != "time_above" or above is not None
    }


def _time(place: str, given: Any, design: Record) -> float:
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return float(given)
    try:
        epoch = epoch_of(design)
        if epoch is None or isinstance(given, numbers.Real):
            raise ValueError
        seconds = Moment.of(pd.Timestamp(given)).seconds_since(epoch)
        return float(seconds / SECONDS[design.info["time_unit"]])
    except (TypeError, ValueError):
        raise InputError(
            f"{place} is {given!r}; give a finite time, or a date if the design has dates."
        ) from None
