"""Whether a result belongs to a model, and the clock that its data were read by."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmmc._compile.xla.hints import kept
from jmmc._data import labels
from jmmc._data.dates import Moment
from jmmc._data.table import Table
from jmmc._errors import InputError, listed, warn
from jmmc._model.definition import Definition, Problem
from jmmc._model.doses import DoseRows
from jmmc._model.filter import NOISE
from jmmc._model.fingerprint import agree, fingerprint
from jmmc._model.hierarchy import laws_identity
from jmmc._model.states import flat_indices
from jmmc._results.record import Record

_REMEDY = "Pass the model that gave this result, or fit this one."


def check_belongs(model: Definition, record: Record) -> None:
    if record.info["method"] == "sample":
        raise InputError(
            "result comes from jmmc.sample, which has no model. Give one of fit or match."
        )
    if occasions := record.info.get("occasions"):
        model = model.for_occasions(len(occasions))
    model = with_knots_of(model, record)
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
    check_reading(model, record)
    if "model" not in record.extras:
        message = "This older result cannot tell whether the model's equations are its own."
        return warn([message])
    programs = kept(traced.programs, ("belongs", laws_identity(model)), dict)
    numbers = fingerprint(model, record.draws, record.constants["time"], programs)()
    if not agree(numbers, record.extras["model"]):
        raise InputError(
            "The model's equations, noise, priors, fixed values or t0 are not those that gave "
            f"the result. {_REMEDY}"
        )


def with_knots_of(model: Definition, record: Record) -> Definition:
    """The model, with each RandomWalk where the result has it."""
    if not (knots := record.info.get("knots")):
        return model
    first, counts = record.info["walk_start"], {name: len(x) for name, x in knots.items()}
    return dataclasses.replace(model.covering(first, first, counts), walk_start=first)


def reading_of(model: Definition) -> dict[str, Any]:
    """What a model makes of a table's columns, which no number of its fingerprint shows."""
    found: dict[str, Any] = {"inputs": dict(model.inputs)}
    if walks := model.dynamics.walks:
        found["knots"] = {walk.name: walk.times[1:].tolist() for walk in walks}
        found["walk_start"] = walks[0].first
    if model.categories:
        found["categories"] = {k: list(map(str, x)) for k, x in model.categories.items()}
    if isinstance(doses := model.dynamics.doses, DoseRows):
        states = doses.state if isinstance(doses.state, Mapping) else {"any": doses.state}
        y = jax.eval_shape(model.dynamics.start, model.example())
        found["dosed"] = {str(k): flat_indices("A dose", y, v)[0] for k, v in states.items()}
    return found


def check_reading(model: Definition, record: Record) -> None:
    """An input that was constant may be of any kind now, and doses may take further routes."""
    now = reading_of(model)
    for name, kind in record.info.get("inputs", {}).items():
        if kind not in ("constant", now["inputs"].get(name, kind)):
            raise InputError(
                f"The input {name!r} is of the kind {now['inputs'][name]!r} in the model, and was "
                f"{kind!r} in the fit. {_REMEDY}"
            )
    for name, texts in record.info.get("categories", {}).items():
        if now.get("categories", {}).get(name, texts)[: len(texts)] != texts:
            raise InputError(
                f"The input {name!r} had the texts {listed(texts)} in the fit, in that order. "
                f"{_REMEDY} Further texts may follow them."
            )
    for label, state in record.info.get("dosed", {}).items():
        if now.get("dosed", {}).get(label, state) != state:
            raise InputError(
                f"The model's DoseRows gives the doses of CMT {label} to another state than in "
                f"the fit. {_REMEDY} For another route, add a CMT of its own to the dict."
            )


def epoch_of(record: Record) -> Moment | None:
    """An older result does not say whether its dates had a zone, and counts as being in UTC."""
    first = record.info.get("first_date")
    return (
        None if first is None else Moment(pd.Timestamp(first), record.info.get("utc_offset", 0.0))
    )


def known_experiments(record: Record, table: Table, by: str | None) -> np.ndarray:
    """For each of the design's, its index in the result, or −1 if it is new."""
    if record.info["by"] is None or by is None:
        return np.full(len(table.labels), 0 if record.info["by"] is None and by is None else -1)
    return labels.among(table.spellings, record.labels)


def near_misses(record: Record, table: Table, known: np.ndarray) -> list[str]:
    """A warning, if an experiment that counts as new looks like one of the result's."""
    fitted = {labels.appearance(label): label for label in record.labels if record.info["by"]}
    new = [text for text, i in zip(table.spellings, known, strict=True) if i < 0]
    return [
        f"The label {text!r} looks like the result's {fitted[labels.appearance(text)]!r}, and was "
        "taken for a new experiment. If it is that one, spell it alike."
        for text in new
        if labels.appearance(text) in fitted
    ][:1]


def origins(
    model: Definition, record: Record, by: str | None, given: Problem | None
) -> Callable[[Table], Any]:
    """A forecast starts when the fitted or the given rows did, whatever its own first row is."""
    firsts = pd.Series(record.constants["time"]).groupby(record.constants["experiment"]).min()
    stored = record.extras.get("origin", firsts.to_numpy() if model.t0 == "first" else None)

    def of(table: Table) -> np.ndarray:
        if table.first_date is not None and epoch_of(record) is None:
            raise InputError(
                f"{table.cells.source} has dates, and the result does not know from when they "
                f"count. Give numbers, as it has them: {record.info['time_label']!r}."
            )
        if stored is None and isinstance(model.t0, Moment):
            raise InputError("This older result does not know its t0 as a number. Fit again.")
        if stored is None or model.t0 != "first":
            return np.full(len(table.labels), (model.t0 or 0.0) if stored is None else stored[0])
        known = known_experiments(record, table, by)
        is_common = np.ptp(stored) == 0 and None in (by, record.info["by"])
        found = np.where((known >= 0) | is_common, stored[known], table.first_times)
        if given is None:
            return found
        measured = labels.among(table.spellings, given.table.labels.tolist())
        measured = measured if by else np.zeros_like(measured)
        return np.where(measured >= 0, given.rows.origin[measured], found)

    return of
