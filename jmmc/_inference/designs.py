"""`compare_designs`: what each further experiment is expected to teach."""

import math
import os
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jmmc._data.cells import Reading
from jmmc._errors import InputError, listed, seed_number, warn, whole_number
from jmmc._inference import belonging, forecasting, information, updating
from jmmc._inference.forecasting import Known
from jmmc._inference.information import Gain
from jmmc._inference.predict import read_design
from jmmc._model import on_table
from jmmc._model.autocorrelated import Autocorrelated
from jmmc._model.definition import Problem
from jmmc._model.dynamics import Params
from jmmc._model.likelihood import scored
from jmmc._model.model import Model, definition_of
from jmmc._model.regrouping import places_of
from jmmc._model.rows import Rows
from jmmc._ode.stepping import Control, Method
from jmmc._results.record import Record
from jmmc._results.result import Result

_STUDIES = 1000  # that are simulated, and scored under every draw
_MOST_SCORES = 1e9  # of single values; beyond these, fewer studies are simulated
_FEWEST_STUDIES = 100
_WIDE = 0.5  # a gap between the bounds of a gain, in nats


def compare_designs(
    model: Model,
    result: Result | str | os.PathLike[str],
    designs: Mapping[str, Any],
    *,
    draws: int = 10_000,
    seed: int = 0,
    time: str | None = None,
    by: str | None = None,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """A row for each design, the most informative first.

    `gain` is the expected gain in information about the parameters, in nats, and `gain_error` its
    Monte Carlo error. Each other column is the sd that a shared parameter or a derived quantity is
    expected to have afterwards.

    designs: a dict from names to designs, each as `predict` takes one. Every row that is no dose is
        taken to measure all columns.
    draws: how many of the result's are used. A design that teaches more needs more.

    For new subjects of a population the gain is about the shared parameters, and is a lower bound.
    """
    own, draws = definition_of(model), whole_number("draws", draws, _STUDIES)
    if not isinstance(designs, Mapping) or not designs:
        raise InputError(f'designs is {str(designs)[:80]}; give a dict, as in {{"late": [8, 9]}}.')
    record, seed, rows = updating.opened("result", result)._whole(), seed_number(seed), {}
    if record.info["method"] == "match" or record.info.get("likelihood") == "filter":
        raise InputError(
            "compare_designs needs a fit with the plain likelihood, not the filter's or a match."
        )
    draws = min(draws, math.prod(next(iter(record.draws.values())).shape[:2]))
    shared = np.flatnonzero(~record.is_own())
    picks, columns = forecasting.picked(record, draws, seed), record.columns()
    quantities = np.column_stack([columns[i][picks] for i in shared])
    is_parameter = np.isin(record.owners(), list(record.parameter_shapes()))[shared]
    with jax.enable_x64(True):
        belonging.check_belongs(own, record)
        own = belonging.with_knots_of(own, record)
        for name, design in designs.items():
            try:
                problem, column = read_design(own, record, design, time, by or own.by, reading)
                rows[name] = _gain(problem, record, column, quantities, is_parameter, seed)
            except InputError as error:
                raise InputError(f"In designs[{name!r}]: {error}") from None
    warn(_doubts(record, rows))
    names = [f"{k}_" if k.startswith("gain") else k for k in np.array(record.names())[shared]]
    table = pd.DataFrame(
        [[each.gain, each.error, *each.sds] for each in rows.values()],
        pd.Index(list(rows), name="design"),
        ["gain", "gain_error", *names],
    )
    return table.sort_values("gain", ascending=False, kind="stable")


def _gain(
    problem: Problem,
    record: Record,
    by: str | None,
    quantities: np.ndarray,
    is_parameter: np.ndarray,
    seed: int,
) -> Gain:
    for name in (name for name, law in problem.traced.laws.items() if not law.is_measurement):
        raise InputError(f"{name!r} is no measurement, so a further study cannot be simulated.")
    draws, known = len(quantities), belonging.known_experiments(record, problem.table, by)
    forecasting.check_size(problem, draws)
    sets = forecasting.walked_on(
        problem, forecasting.fitted_sets(problem, record, draws, seed), seed
    )
    sources = [Known(sets, known, record.info.get("occasions", []))]
    sets = forecasting.parameter_sets(problem, sets, sources, draws, seed)
    made = forecasting.simulated(problem, record, known, sets, seed)
    if made.failed.mean() > 0.5:
        raise InputError("most draws blow up on this design. Shorten it.")
    sets, values = jax.tree.map(lambda x: x[~made.failed], (sets, made.values))
    quantities = quantities[~made.failed]
    if problem.model.space.local and (known < 0).any():
        measured = np.hstack(list(values.values()))
        return information.by_regression(quantities, is_parameter, measured)
    return information.nested(quantities, _log_likelihoods(problem, sets, values))


def _log_likelihoods(problem: Problem, sets: Params, values: Params) -> np.ndarray:
    """Of the studies that the first draws have simulated, under each draw: (studies, draws)."""
    model, traced, table, rows = problem
    order, draws = on_table.sample_rows(table), len(next(iter(values.values())))
    places = tuple(index[order] for index in places_of(table.experiment))
    count = int(
        np.clip(_MOST_SCORES / (draws * len(order) * len(values)), _FEWEST_STUDIES, _STUDIES)
    )
    studies, present = {}, {}
    for name, column in values.items():
        whole = np.full((*rows.times.shape, min(count, draws)), np.nan)
        whole[places] = column[:count].T
        present[name], studies[name] = ~np.isnan(whole[..., 0]), np.nan_to_num(whole, nan=1.0)
        is_repeat = np.diff(rows.times) == 0
        if (
            traced.laws[name].kind is Autocorrelated
            and (is_repeat & present[name][:, 1:] & present[name][:, :-1]).any()
        ):
            raise InputError(f"{name!r} is Autocorrelated, so it takes only one row at a time.")

    def score(method: Method, control: Control, p: Params, rows: Rows) -> Any:
        states, steps, _ = model.dynamics.trajectory(
            method, control, p, rows.times, rows.origin, rows.design
        )

        def of_a_study(values: Params) -> Any:
            own = rows._replace(values=dict(values))
            return scored(model.dynamics, p, own, states, False, True).rows.sum().astype("float32")

        return jax.lax.map(of_a_study, jax.tree.map(lambda x: x.T, rows.values)), steps

    problem = problem._replace(rows=rows._replace(values=studies, present=present, censored={}))
    return on_table.run(problem, sets, "studies", score).results.sum(1).T


def _doubts(record: Record, gains: dict[str, Gain]) -> list[str]:
    doubts = ["The result is not to be trusted, and neither is this comparison."] * bool(
        record.warnings
    )
    if vague := [name for name, each in gains.items() if each.gap > _WIDE]:
        doubts.append(
            f"The design(s) {listed(vague)} would teach more than these draws can resolve, so the "
            "gain's error is wide, and the sds are too large. Raise draws=, here and in the fit."
        )
    return doubts
