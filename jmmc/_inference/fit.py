"""`fit`: the posterior of an ODE model's parameters."""

import hashlib
import os
from typing import Any, Literal, Unpack

import jax
import numpy as np

from jmmc._data.cells import Reading
from jmmc._data.table import Table
from jmmc._ensemble.driver import draws_of
from jmmc._errors import InputError, one_of
from jmmc._inference import ode_checks, updating
from jmmc._inference.band import predictive_band
from jmmc._inference.engine import Outcome, Request, run_engine
from jmmc._inference.ode_target import OdeTarget
from jmmc._inference.prior_target import BATCH
from jmmc._model import filter as filtering
from jmmc._model.model import Model
from jmmc._progress import Progress
from jmmc._results.record import Record
from jmmc._results.result import Result, announce


def fit(
    model: Model,
    data: Any,
    *,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    progress: bool = True,
    proposal: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    time: str | None = None,
    start: Result | str | os.PathLike[str] | None = None,
    by: str | None = None,
    likelihood: Literal["trajectory", "filter"] = "trajectory",
    precision: Literal["float64", "float32"] = "float64",
    effort: float = 1.0,
    **reading: Unpack[Reading],
) -> Result:
    """The posterior, given that one parameter set produced all rows of `data`.

    `data` is a path, a DataFrame or a dict of columns. No starting point or tuning is needed.
    Read `result.ok` before you use the numbers. docs/reference.md describes every argument.
    """
    check_model(model)
    request = Request(seed, chains, draws, proposal, checkpoint, effort)
    one_of("likelihood", likelihood, ("trajectory", "filter"))
    one_of("precision", precision, ("float64", "float32"))
    use_filter, earlier = likelihood == "filter", updating.earlier_record(start, "fit")
    with jax.enable_x64(True), Progress(progress) as bar:
        outline = model._outline()
        table, rows = model._read(data, time, by, reading, outline)
        if use_filter:
            filtering.check_filter(model._dynamics, outline.laws, model._shapes)
        outline.check_values(table)
        bar.write(table.report)
        target = OdeTarget(model, outline, rows, use_filter, precision == "float32")
        request.check_memory(chains or 128, target.n_values)
        sensitivity = _prepare(target, table, use_filter, earlier)
        identity = {"data": _fingerprint(table), "likelihood": likelihood}
        identity |= {"precision": precision, "start": str(earlier and earlier.log_evidence)}
        identity |= {"solver": model._options.summary()}
        # Where much of the prior is chaotic, more work would seldom cure a failed check.
        share = 0.1 if (sensitivity > ode_checks.CHAOTIC).mean() > 0.25 else 1.0
        outcome = run_engine(target, request, bar, identity, table.labels.tolist(), share)
        _judge(outcome, target, sensitivity)
        band = predictive_band(target, outcome.run.setting, outcome.run.x, list(table.values))
    record = outcome.record
    attach_table(record, table, by)
    record.info |= {"method": "fit", "likelihood": likelihood, "precision": precision}
    record.warnings += updating.inherited_warnings(earlier)
    if use_filter:
        record.extras["diffusion"] = target.data.diffusion
    return announce(Result(record, band), 2)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; pass a jmmc.Model, then the data.")


def attach_table(record: Record, table: Table, by: str | None) -> None:
    record.notes.insert(0, table.report)
    # Copies, as a table's columns may be the user's own arrays.
    record.observed = {name: column.copy() for name, column in table.values.items()}
    record.labels = table.labels.tolist()
    record.constants = {"time": table.times.copy(), "experiment": table.experiment}
    record.constants |= {f"input {k}": v[table.experiment] for k, v in table.inputs.items()}
    dated = table.first_date is not None
    label = f"{table.time_unit} since {table.first_date:%Y-%m-%d}" if dated else table.time_name
    record.info |= {"time_label": label, "by": by}


def _prepare(
    target: OdeTarget, table: Table, use_filter: bool, earlier: Record | None
) -> np.ndarray:
    """Learn from prior draws what the run depends on. Returns their sensitivity."""
    if earlier is not None:
        updating.check_same_problem(
            earlier, target.shapes, "filter" if use_filter else "trajectory"
        )
    if not use_filter and earlier is None:  # then the data stay as they are
        target.prepare_inspection()
    # A seed of its own, so that the filter's likelihood is the same for every `seed`.
    x = target.draw_prior(np.random.default_rng(0), BATCH)
    if use_filter:
        diffusion = earlier.extras["diffusion"] if earlier else _diffusion(target, x)
        target.data = target.data._replace(diffusion=diffusion)
    if earlier is not None:
        updating.start_from(earlier, target, table)
    target.survey(target.draw(np.random.default_rng(0), BATCH))
    return np.zeros(1) if use_filter else ode_checks.amplification(target, x)


def _diffusion(target: OdeTarget, x: np.ndarray) -> np.ndarray:
    """With nothing observed the filter is a plain solve, so its compiled program serves."""
    data, rows = target.data, target.data.rows
    unseen = rows._replace(present={name: p & False for name, p in rows.present.items()})
    target.data = data._replace(rows=unseen, diffusion=np.zeros(target.states))
    states = target.inspect(ode_checks.probe(target), x).sketch
    target.data = data
    return filtering.diffusion_of(states, rows)


def _judge(outcome: Outcome, target: OdeTarget, prior_sensitivity: np.ndarray) -> None:
    record, run, chains = outcome
    some = run.x[:BATCH]
    misfit = ode_checks.misfit_notes(target, run.setting, some)
    check = target.audit_of(run.setting, draws_of(run), chains.evaluate)
    warnings, error = ode_checks.solver_warnings(target, check)
    if target.data.diffusion is None:
        sensitivity = ode_checks.amplification(target, some, run.setting.kind == "stiff")
        chaos = ode_checks.chaos_warnings(sensitivity, prior_sensitivity, bool(misfit))
        record.warnings[:0] = chaos
    record.warnings += warnings or ode_checks.hidden_mode_warnings(
        target, run.setting, run.x, chains.evaluate
    )
    record.notes += misfit
    record.info |= {"solver": ode_checks.described(target, run.setting), "solver_error": error}


def _fingerprint(table: Table) -> str:
    hasher = hashlib.sha256(repr([*table.values, *table.inputs, table.labels.tolist()]).encode())
    for column in (table.times, table.experiment, *table.values.values(), *table.inputs.values()):
        hasher.update(np.where(np.isnan(column), np.inf, column).astype("<f8").tobytes())
    return hasher.hexdigest()
