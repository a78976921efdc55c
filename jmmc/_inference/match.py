"""`match`: the distribution of parameters whose outputs match the data's."""

import os
from typing import Any, Unpack

import jax
import numpy as np

from jmmc._data.cells import Reading
from jmmc._data.table import Table
from jmmc._errors import InputError, fits_in_memory, listed, seed_number, warn, whole_number
from jmmc._inference import recording, updating
from jmmc._inference.completing import result_of
from jmmc._match.matcher import Matcher
from jmmc._model.derived import Derived
from jmmc._model.doses import DoseRows
from jmmc._model.model import Model, definition_of
from jmmc._progress import Progress
from jmmc._results.result import Result, announce


def match(
    model: Model,
    data: Any,
    *,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    progress: bool = True,
    time: str | None = None,
    start: Result | str | os.PathLike[str] | None = None,
    **reading: Unpack[Reading],
) -> Result:
    """Draws whose outputs match `data`, given that each row came from its own parameter set.

    Where the data say nothing the draws stay at the prior. `chains` is the size of the ensemble
    (12,288 if unset), and `draws` the length of the one chain returned (16,384).
    """
    own = definition_of(model)
    seed, earlier = seed_number(seed), updating.earlier_record(start, "match")
    size = whole_number("chains", 12_288 if chains is None else chains, 64)
    draws = whole_number("draws", 16_384 if draws is None else draws, 1)
    need = (4.0 * size + draws) * (2000 + 100 * own.space.size)
    fits_in_memory("This match", need, "Lower chains or draws.")
    if unusable := [*own.inputs, *own.space.local, *own.dynamics.accumulators]:
        raise InputError(
            "match treats each row as its own experiment at one time, so it takes no inputs, "
            f"PerExperiment priors or accumulators. Remove {listed(unusable)}, or use fit."
        )
    for name in own.space.walks:
        raise InputError(f"match cannot take the RandomWalk {name!r}. Use fit.")
    if isinstance(own.dynamics.doses, DoseRows):
        raise InputError(
            "match treats each row as its own experiment, which no dose row can precede. "
            "Give the doses as a list of jmmc.Dose, or use fit."
        )
    with jax.enable_x64(True), Progress(progress) as bar:
        problem = own.read(data, time, None, reading)
        _check_table(problem.table)
        bar.write(problem.table.report)
        derived, matcher = Derived(problem), Matcher(problem, size, seed)
        matcher.train(updating.resume_match(matcher, earlier) if earlier else None, bar)
        record = recording.of_match(matcher, matcher.outcome(draws), seed)
        record = recording.with_table(record, problem, None, problem.table.warnings)
        return announce(
            result_of(record, problem, matcher.target, derived), problem.table.report * progress
        )


def _check_table(table: Table) -> None:
    for name, sides in table.censored.items():
        problem = (
            "match cannot take a censored value. Use fit, or have observe cut its outputs off."
        )
        raise table.error(int(np.flatnonzero(sides)[0]), name, problem)
    if table.occasions:
        raise InputError("match takes each row for a study of its own, so it has no occasion=.")
    for row in np.flatnonzero(np.isinf(table.times))[:1]:
        problem = "match needs finite times. Start from a jmmc.SteadyState, and observe it at t0."
        raise table.error(row, None, problem)
    warn(table.warnings)
