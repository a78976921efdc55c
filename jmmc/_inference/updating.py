"""`start=`: continue from an earlier result once rows have been added."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.labels import among
from jmmc._data.table import Table
from jmmc._errors import InputError
from jmmc._match.matcher import Matcher
from jmmc._model.rows import padded
from jmmc._results.record import Record
from jmmc._results.result import Result, load
from jmmc._targets.priors import AFRESH
from jmmc._targets.solved import Start

_CARRIED = 4096  # of an earlier fit's draws


def opened(place: str, given: Any) -> Result:
    result = load(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(result, Result):
        raise InputError(f"{place} is a {type(given).__name__}; give a Result, or its file's path.")
    return result


def earlier_record(start: Any, method: str) -> Record | None:
    if start is None:
        return None
    result = opened("start", start)
    if result.info["method"] != method:
        raise InputError(f"start is a result of {result.info['method']}, not of {method}. {AFRESH}")
    return result._record


def inherited_warnings(earlier: Record | None) -> list[str]:
    if earlier is None or not earlier.warnings:
        return []
    return [f"The result given as start was not ok, and this one rests on it. {AFRESH}"]


def afresh(earlier: Record | None, table: Table) -> list[str]:
    """A note for a population, whose few chains could not carry an earlier posterior."""
    if earlier is None:
        return []
    old_rows(earlier, table)
    return ["A population is fitted from its priors, so start was only checked against the rows."]


def check_same_problem(earlier: Record, shapes: dict[str, Any], likelihood: str | None) -> None:
    if earlier.info.get("likelihood") != likelihood:
        then = earlier.info.get("likelihood")
        raise InputError(f"start used likelihood={then!r}, and this is {likelihood!r}. {AFRESH}")
    before = earlier.parameter_shapes()
    if before != shapes:
        raise InputError(
            f"The parameters changed: start has {before}, the model {shapes}. {AFRESH}"
        )


def old_rows(earlier: Record, table: Table) -> np.ndarray:
    """Which of the table's rows the earlier result has seen. All of those must still be there."""
    now = table.constants(), table.values
    then = {k: v for k, v in earlier.constants.items() if k != "experiment"}, earlier.observed
    for constants, _ in (now, then):  # only a column that has censored values says so
        constants |= {
            f"censored {k}": np.zeros(len(constants["time"])) for k in table.values
        } | constants
    if [sorted(part) for part in now] != [sorted(part) for part in then]:
        raise InputError(
            f"The columns changed: start has {[*then[1]]}, and the model {[*now[1]]}. {AFRESH}"
        )

    def keyed(parts: Any, experiment: np.ndarray) -> pd.MultiIndex:
        # Rounded to eleven digits, which survive a trip through a spreadsheet.
        pairs = [
            np.frexp(np.nan_to_num(part[k].astype(float), nan=1e308, posinf=1e307))
            for part in parts
            for k in sorted(part)
        ]
        columns = [np.ldexp(np.round(m * 2**36), e - 36) for m, e in pairs]
        frame = pd.DataFrame(dict(enumerate([experiment.astype(int), *columns])))
        return pd.MultiIndex.from_frame(frame.assign(copy=frame.groupby(list(frame)).cumcount()))

    new = keyed(now, among(table.spellings, earlier.labels)[table.experiment])
    old = keyed(then, earlier.constants["experiment"])
    if (lost := np.flatnonzero(~old.isin(new))).size:
        values = {name: float(column[lost[0]]) for name, column in earlier.observed.items()}
        raise InputError(
            f"{table.cells.source}: {len(lost)} old row(s) changed or went missing since start, "
            f"such as {values} at time {earlier.constants['time'][lost[0]]:g}. "
            f"Only add rows. {AFRESH}"
        )
    return new.isin(old)


def start_of(
    earlier: Record | None, table: Table, shapes: dict[str, Any], likelihood: str
) -> Start | None:
    if earlier is None:
        return None
    check_same_problem(earlier, shapes, likelihood)
    return Start(
        values=np.concatenate([_spread(earlier.draws[name], _CARRIED) for name in shapes], 1),
        log_density=_spread(earlier.stats["lp"], _CARRIED)[:, 0],
        old_rows=padded(table.experiment, len(table.labels), old_rows(earlier, table), False),
        log_evidence=earlier.log_evidence or 0.0,
        solver_error=earlier.info["solver_error"] or 0.0,
        diffusion=earlier.extras.get("diffusion"),
    )


def resume_match(matcher: Matcher, earlier: Record) -> float:
    shapes = matcher.target.shapes
    check_same_problem(earlier, shapes, None)
    old_rows(earlier, matcher.table)
    values = np.concatenate([_spread(earlier.draws[name], matcher.size) for name in shapes], 1)
    return matcher.resume(values, earlier.stats["log_prior"][0, -1], earlier.extras)


def _spread(draws: np.ndarray, most: int) -> np.ndarray:
    """About `most` draws, as rows, taken evenly from the chains and from the last backwards."""
    chains, n = draws.shape[:2]
    picks = np.linspace(n - 1, 0, min(n, -(-most // chains))).astype(int)
    return np.swapaxes(draws[:, picks], 0, 1).reshape(chains * len(picks), -1)
