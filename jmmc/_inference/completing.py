"""What a result gains from its model once the draws are there."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jmmc._errors import listed
from jmmc._model.definition import Problem
from jmmc._model.derived import Derived
from jmmc._model.fingerprint import fingerprint
from jmmc._model.priors import split
from jmmc._results.record import Arrays, Record, joined_values
from jmmc._results.result import Result
from jmmc._results.sensitivity import TOTAL, spaced
from jmmc._sampling.weights import GROUPS
from jmmc._targets.predictive import Predicted
from jmmc._targets.priors import PriorTarget, SpaceTarget
from jmmc._verdict.diagnostics import diagnose
from jmmc._verdict.subjects import of_many


def result_of(
    record: Record,
    problem: Problem,
    target: PriorTarget,
    derived: Derived,
    predict: Callable[[], Predicted] | None = None,
    more: Sequence[Callable[[], Arrays]] = (),
) -> Result:
    """What is costly waits until it is asked for. Each of `more` gives further extras."""
    numbers = fingerprint(problem.model, record.draws, problem.table.times, target.programs)

    def finish(record: Record) -> Record:
        with jax.enable_x64(True):
            extras = record.extras | {"model": numbers()}
            extras |= {name: array for each in more for name, array in each().items()}
            record = dataclasses.replace(record, extras=extras)
            record = with_log_priors(record, target)
            return _with_predictions(record, predict()) if predict else record

    record = _with_derived(record, derived)
    # A callback may do something else later.
    return Result(finish(record)) if problem.traced.calls_back else Result(record, finish)


def with_log_priors(record: Record, target: PriorTarget) -> Record:
    """What power scaling needs. The draws of a match follow no likelihood."""
    if "lp" not in record.stats:
        return record
    values = np.hstack([_rows(spaced(record.draws[name])) for name in target.shapes])
    with jax.enable_x64(True):
        base = SpaceTarget.values(target, target.positions(values))[1]
        log_prior = target.log_priors(record.draws)
    extras = record.extras | {TOTAL: spaced(record.stats["lp"]) - base}
    return dataclasses.replace(record, log_prior=log_prior, extras=extras)


def _rows(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), -1)


def _with_predictions(record: Record, found: Predicted) -> Record:
    extras = {"time": found.time, "quantiles": found.quantiles}
    if found.replicated:
        extras |= {"some chains": found.chains, "some draws": found.draws}
    extras |= found.extras
    return dataclasses.replace(
        record,
        replicated=found.replicated,
        log_likelihood=_pointwise(record, found.log_likelihood),
        extras=record.extras | extras,
    )


def _pointwise(record: Record, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One variable with an entry for each observed value, as ArviZ's `loo` wants it."""
    return joined_values(record.observed, columns) if columns else {}


def _with_derived(record: Record, derived: Derived) -> Record:
    if not (found := derived.at(record.draws)):
        return record
    extras, diagnostics = dict(record.extras), record.diagnostics
    if "prior" in extras:
        shapes = {name: value.shape[2:] for name, value in record.draws.items()}
        before = derived.at(split(extras["prior"][None], shapes))
        extras["prior"] = np.concatenate([extras["prior"], _columns(before)[0]], 1)
    if diagnostics and "r_hat" not in diagnostics:  # an importance sample
        sds, ess = _columns(found)[0].std(0), diagnostics["ess"][0]
        more = {"mcse": sds / ess**0.5, "ess": np.full(len(sds), ess)}
        diagnostics = {k: np.append(v, more[k]) for k, v in diagnostics.items()}
    elif diagnostics:
        each = [_diagnosed(_columns({k: x}), k in derived.local) for k, x in found.items()]
        diagnostics = {
            k: np.concatenate([v, *(m[k] for m in each)]) for k, v in diagnostics.items()
        }
        extras["nested_r_hat"] = np.append(
            extras["nested_r_hat"], [np.nan] * sum(len(m["ess"]) for m in each)
        )
    broken = [name for name, values in found.items() if not np.isfinite(values).all()]
    note = f"The derived {listed(broken)} is not finite at some draws. Guard it in derived."
    return dataclasses.replace(
        record,
        draws=record.draws | found,
        per_experiment=record.per_experiment + derived.local,
        diagnostics=diagnostics,
        notes=record.notes + [note] * bool(broken),
        info=record.info | {"derived": list(found)},
        extras=extras,
    )


def _columns(arrays: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays.values()], -1)


def _diagnosed(draws: np.ndarray, is_own: bool) -> dict[str, Any]:
    draws = np.asfortranarray(np.nan_to_num(draws, posinf=0, neginf=0))
    if is_own:
        return dict(zip(("ess", "r_hat", "mcse"), of_many(draws, 1), strict=False))
    return diagnose(draws, GROUPS)._asdict()
