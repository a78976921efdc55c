"""`predict`: what a model, with a result's parameters, expects of a design."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jmmc._data.cells import Reading
from jmmc._data.labels import among
from jmmc._data.occasions import INDEX, RUNS_ON
from jmmc._data.reading import has_column
from jmmc._errors import InputError, listed, seed_number, warn, whole_number
from jmmc._inference import (
    belonging,
    changes,
    forecasting,
    individualising,
    measuring,
    recording,
    updating,
)
from jmmc._inference.forecasting import Known
from jmmc._model import scenarios
from jmmc._model.checks import check_likelihood
from jmmc._model.definition import Definition, Problem
from jmmc._model.doses import DoseRows
from jmmc._model.model import Model, checked_outputs, definition_of
from jmmc._model.on_table import sample_rows
from jmmc._results.prediction import Prediction
from jmmc._results.record import Record
from jmmc._results.result import Result

_LONG_WAIT = 1.5  # the time to a design's first count, over the usual gap between its rows


def predict(
    model: Model,
    result: Result | str | os.PathLike[str] | None,
    design: Any,
    *,
    draws: int = 1000,
    seed: int = 0,
    time: str | None = None,
    by: str | None = None,
    given: Any = None,
    change: Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None = None,
    outputs: Callable[..., Mapping[str, Any]] | None = None,
    **reading: Unpack[Reading],
) -> Prediction:
    """Simulate a design under draws of the parameters, with noise.

    model: the one that gave `result`. Only its list of doses, solver and outputs may differ.
    result: of `fit` or `match`, or its path; None draws from the priors.
    design: a list of times, or a table that `fit` could read, whose observed columns may be absent.
        It holds the whole history of doses and inputs, from t0.
    draws: how many parameter sets.
    seed: two designs with one seed get the same sets, and can be compared draw by draw.
    by: the column of experiments; unset, the result's, if the design has it. An experiment that
        the result knows keeps its own parameters, and a new one is drawn from the population.
    given: the doses and measurements of new subjects, as a table that `fit` could read. Those of
        the design with the same labels get parameters that are conditioned on these rows.
    change: a scenario. A dict of values, or a function `(t, p)` that returns one, whose entries
        replace fixed or fitted parameters. Scenarios with one seed share their draws.
    outputs: as in `Model`, in place of the model's own.

    `time` and the other arguments are those of `fit`.
    """
    own, draws, seed = definition_of(model), whole_number("draws", draws, 1), seed_number(seed)
    by = by or own.by
    if checked_outputs(outputs):
        own = own.with_outputs(outputs)
    values_changed, changing = changes.split(change, own)
    record = None if result is None else updating.opened("result", result)._whole()
    with jax.enable_x64(True):
        if record:
            belonging.check_belongs(own, record)
            own = belonging.with_knots_of(own, record)
        measured = None if given is None else _read_given(own, record, given, time, by, reading)
        problem, by = read_design(own, record, design, time, by, reading, measured and measured[0])
        known = np.full(len(problem.table.labels), -1)
        known = belonging.known_experiments(record, problem.table, by) if record else known
        forecasting.check_size(problem, draws)
        count = draws if measured is None else individualising.candidates(draws)
        sets = forecasting.fitted_sets(problem, record, count, seed)
        sources, doubts = list[Known](), list[str]()
        conditioned = np.full(len(known), -1)
        if measured is not None:
            conditioned = _matched(problem, by, *measured)
            picks, values, doubts = individualising.individualised(measured[0], sets, draws, seed)
            sets = {name: column[picks] for name, column in sets.items()}
            sources.append(Known(values, conditioned, measured[0].table.occasions))
            known = np.where(conditioned >= 0, -1, known)
        sources += [Known(sets, known, record.info.get("occasions", []))] if record else []
        # What a prior sees is changed before the walks go on, and new subjects are drawn.
        sets = changes.applied(problem, sets, values_changed, draws, are_own=False)
        sets = forecasting.walked_on(problem, sets, seed)
        sets = forecasting.parameter_sets(problem, sets, sources, draws, seed)
        sets = changes.applied(problem, sets, values_changed, draws, are_own=True)
        doubts += changes.unheeded(problem, values_changed, (known < 0) & (conditioned < 0))
        problem = scenarios.changed(problem, changing) if changing else problem
        found = forecasting.simulated(problem, record, known, sets, seed)
    notes = _notes(problem, record, known, conditioned)
    doubts += _unheeded(problem, record, (known < 0) & (conditioned < 0))
    doubts += _clocks_unlike_the_fit(problem, record)
    doubts += _doubts(problem, record, int(found.failed.sum()), draws)
    doubts += belonging.near_misses(record, problem.table, known) if record and by else []
    warn(doubts)
    # Under the priors, draws that blow up are expected. Otherwise they keep their places, as NaN.
    kept = ~found.failed if record is None and found.failed.any() else slice(None)
    values, states, sets, named = jax.tree.map(
        lambda x: x[kept], (found.values, found.states, sets, found.outputs)
    )
    values, named = {k: values[k] for k in found.values}, {k: named[k] for k in found.outputs}
    design = _record(problem, by, values, notes + doubts, record)
    metrics = functools.partial(measuring.metrics, problem, sets, design)
    return Prediction(design, states, sets, int(found.failed.sum()), named, metrics)


def read_design(
    own: Definition,
    record: Record | None,
    design: Any,
    time: Any,
    by: Any,
    reading: Reading,
    given: Problem | None = None,
    purpose: str | None = None,
) -> tuple[Problem, str | None]:
    """Columns of experiments and occasions are the result's, where the table has them."""
    if not isinstance(design, pd.DataFrame | Mapping | str | os.PathLike):
        design = _as_table(own, design)
    if record is None:
        return _with_values(own, design, time, by, reading, None, purpose), by
    usual = record.info.get("occasion")
    if usual and not reading.get("occasion") and has_column(design, usual, time, reading):
        reading = reading | {"occasion": usual}
    epoch, unit = belonging.epoch_of(record), record.info.get("time_unit")
    if epoch is not None and (reading := {"time_unit": unit} | reading)["time_unit"] != unit:
        raise InputError(f"time_unit is {reading['time_unit']!r}, and was {unit!r}. Remove it.")

    def read(by: str | None) -> tuple[Problem, str | None]:
        timed = dataclasses.replace(own, t0=belonging.origins(own, record, by, given))
        return _with_values(timed, design, time, by, reading, epoch, purpose), by

    usual = record.info["by"]
    return read(usual if by is None and usual and has_column(design, usual, time, reading) else by)


def _with_values(
    own: Definition,
    design: Any,
    time: Any,
    by: Any,
    reading: Reading,
    epoch: Any,
    purpose: str | None,
) -> Problem:
    """Any values that the design has are read too, for the figure."""
    if purpose:
        return own.read(design, time, by, reading, purpose, epoch)
    with contextlib.suppress(InputError):
        return own.read(design, time, by, reading, "fit", epoch)
    return own.read(design, time, by, reading, "simulate", epoch)


def _read_given(
    own: Definition, record: Record | None, given: Any, time: Any, by: Any, reading: Reading
) -> tuple[Problem, str | None]:
    if not own.space.local:
        raise InputError(
            "given is for new subjects, and the model has no PerExperiment parameter. To add rows "
            "to a fit, use fit(model, all_rows, start=result)."
        )
    if not isinstance(given, pd.DataFrame | Mapping | str | os.PathLike):
        raise InputError(f"given is a {type(given).__name__}; give a table, as for fit.")
    problem, by = read_design(own, record, given, time, by, reading, purpose="fit")
    check_likelihood(problem)
    is_known = np.zeros(len(problem.table.labels), bool)
    if record and by:
        is_known = belonging.known_experiments(record, problem.table, by) >= 0
    if again := problem.table.labels[is_known].tolist():
        raise InputError(
            f"given has {listed(again)}, whose rows the result has seen, so they would count "
            "twice. Give a new subject a new label. For more rows of a known one, fit again."
        )
    return problem, by


def _matched(problem: Problem, by: str | None, given: Problem, given_by: str | None) -> np.ndarray:
    """For each of the design's experiments, its index among the given ones, or −1."""
    labels = given.table.labels.tolist()
    if None in (by, given_by) and len(labels) == len(problem.table.labels) == 1:
        return np.zeros(1, int)
    found = among(problem.table.spellings, labels)
    if None in (by, given_by) or (found < 0).all():
        raise InputError(
            f"given has the subject(s) {listed(labels)}, and the design none of them. Label both "
            "tables alike, in the column that by= names."
        )
    return found


def _unheeded(problem: Problem, record: Record | None, is_new: np.ndarray) -> list[str]:
    """A warning, if a new subject's measurements might be thought to count."""
    table = problem.table
    has_value = np.any([~np.isnan(values) for values in table.values.values()], 0)
    labels = table.labels[np.unique(table.experiment[has_value & is_new[table.experiment]])]
    if not (record and problem.model.space.local and len(labels)):
        return []
    return [
        f"The design has measured values of the new subject(s) {listed(labels.tolist())}. They are "
        "only drawn in the figure. To individualise, pass their rows as given= (--given) too."
    ]


def _clocks_unlike_the_fit(problem: Problem, record: Record | None) -> list[str]:
    table = problem.table
    has_restarts = table.history is not None and len(table.history.restarts) > 0
    if not (record and table.occasions and "resets" in record.extras) or has_restarts:
        return []
    counts = pd.Series(table.row_inputs[INDEX]).groupby(table.experiment).nunique()
    text = f"In the fit, occasions started the state again. The design has a later one. {RUNS_ON}"
    return [text] if counts.max() > 1 else []


def _as_table(own: Definition, times: Any) -> dict[str, Any]:
    if own.inputs or isinstance(own.dynamics.doses, DoseRows):
        needs = [*own.inputs, *["amt"] * isinstance(own.dynamics.doses, DoseRows)]
        columns = ", ".join(f'"{name}": ...' for name in ["t", *needs])
        raise InputError(f"design is a list of times, and this model needs a table: {{{columns}}}.")
    times = np.atleast_1d(np.asarray(times))
    if times.ndim != 1 or not len(times):
        raise InputError(f"design has the shape {times.shape}; give a list of times, or a table.")
    return {"time" if "t" in own.trace().laws else "t": times}


def _notes(
    problem: Problem, record: Record | None, known: np.ndarray, conditioned: np.ndarray
) -> list[str]:
    count = int((conditioned >= 0).sum())
    given = [f"{count} new experiment(s) are conditioned on the given rows."] * bool(count)
    if record is None:
        return ["The parameters are drawn from the priors.", *given]
    if not problem.model.space.local:
        return []
    new = int((known < 0).sum())
    return [
        f"{len(known) - new} experiment(s) keep their own parameters, and {new} are new.",
        *given,
    ]


def _doubts(problem: Problem, record: Record | None, failed: int, draws: int) -> list[str]:
    model, _, table, rows = problem
    if failed == draws:
        raise InputError(
            f"All {draws:,} draws blow up, or give values that are not finite, on this design. "
            "Shorten it, or try model.solve at plausible values."
        )
    doubts = list(table.warnings)
    if record and record.warnings:
        doubts.append("The result is not to be trusted, and neither is this prediction from it.")
    if record and failed:
        doubts.append(f"{failed:,} of {draws:,} draws blow up on this design, and are NaN.")
    gaps = np.diff(rows.times)
    is_late = (gaps > 0).any() and rows.times[:, 0].max() > _LONG_WAIT * np.median(gaps[gaps > 0])
    if is_late and None in model.dynamics.accumulators.values():
        doubts.append(
            "The design's first row counts all that has accumulated since t0. Put a row one "
            "interval earlier in front of it, and pass over that one."
        )
    return doubts


def _record(
    problem: Problem, by: str | None, values: Any, notes: list[str], result: Record | None
) -> Record:
    """The design, in the form in which figures know a result's data."""
    table, order = problem.table, sample_rows(problem.table)
    constants = {"experiment": table.experiment} | table.constants()
    info = {"by": by, "is_prior": result is None}
    if table.occasions:  # the summary then names the rows as the design does
        info["occasion"] = table.occasion_name
        constants["occasion"] = np.array(table.occasions)[table.row_inputs[INDEX].astype(int)]
        constants["written time"] = table.written_times
    return Record(
        draws=values,
        warnings=result.warnings if result else [],
        notes=notes,
        log_evidence=None,
        log_evidence_error=None,
        info=recording.clock_of(table) | info,
        diagnostics={},
        observed={name: column[order] for name, column in table.values.items()},
        constants={name: column[order] for name, column in constants.items()},
        labels=table.labels.tolist(),
        extras=recording.doses_of(problem),
    )
