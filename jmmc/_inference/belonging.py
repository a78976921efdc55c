"""Whether a result belongs to a model, and the clock that its data were read by."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.table import Table
from jmmc._errors import InputError, listed
from jmmc._jax.compiler import kept
from jmmc._model.definition import Definition
from jmmc._model.filter import NOISE
from jmmc._model.fingerprint import agree, fingerprint
from jmmc._results.record import Record

_REMEDY = "Pass the model that gave this result, or fit this one."


def check_belongs(model: Definition, record: Record) -> None:
    if record.info["method"] == "sample":
        raise InputError(
            "result comes from jmmc.sample, which has no model. Give one of fit or match."
        )
    then = {k: v[k in record.per_experiment :] for k, v in record.parameter_shapes().items()}
    if record.info.get("likelihood") == "filter":
        del then[NOISE]
    own = {*record.per_experiment} & {*then}
    if then != model.space.shapes or own != {*model.space.local}:
        now = model.space.shapes
        raise InputError(
            f"The result has the parameters {listed(then)}, and the model {listed(now)}"
            f"{', in other shapes' * ({*then} == {*now})}. {_REMEDY}"
        )
    traced = model.trace()
    if {*traced.laws} != {*record.observed}:
        raise InputError(
            f"The result observed {listed(record.observed)}, and the model observes "
            f"{listed(traced.laws)}. {_REMEDY}"
        )
    if "model" not in record.extras:
        message = "This older result cannot tell whether the model's equations are its own."
        return warnings.warn(message, UserWarning, stacklevel=3)
    # A population's prior is a function, which may read a global that has changed.
    programs = {} if model.space.local else kept(traced.programs, "belongs", dict)
    numbers = fingerprint(model, record.draws, record.constants["time"], programs)()
    if not agree(numbers, record.extras["model"]):
        raise InputError(
            "The model's equations, noise, priors, fixed values or t0 are not those that gave "
            f"the result. {_REMEDY}"
        )


def epoch_of(record: Record) -> pd.Timestamp | None:
    first = record.info.get("first_date")
    return None if first is None else pd.Timestamp(first)


def known_experiments(record: Record, table: Table, by: str | None) -> np.ndarray:
    """For each of the design's, its index in the result, or −1 if it is new."""
    if record.info["by"] is None or by is None:
        return np.full(len(table.labels), 0 if record.info["by"] is None and by is None else -1)
    places = {str(label): i for i, label in enumerate(record.labels)}
    return np.array([places.get(str(label), -1) for label in table.labels.tolist()])


def origins(model: Definition, record: Record, by: str | None) -> Callable[[Table], Any]:
    """A forecast starts when the fitted data did, whatever its own first row is."""
    firsts = pd.Series(record.constants["time"]).groupby(record.constants["experiment"]).min()
    stored = record.extras.get("origin", firsts.to_numpy() if model.t0 == "first" else None)

    def of(table: Table) -> np.ndarray:
        if table.first_date is not None and epoch_of(record) is None:
            raise InputError(
                f"{table.cells.source} has dates, and the result does not know from when they "
                f"count. Give numbers, as it has them: {record.info['time_label']!r}."
            )
        if stored is None and isinstance(model.t0, pd.Timestamp):
            raise InputError("This older result does not know its t0 as a number. Fit again.")
        if stored is None or model.t0 != "first":
            return np.full(len(table.labels), (model.t0 or 0.0) if stored is None else stored[0])
        known = known_experiments(record, table, by)
        is_common = np.ptp(stored) == 0 and None in (by, record.info["by"])
        return np.where((known >= 0) | is_common, stored[known], table.first_times)

    return of
