"""`fit`: the posterior of an ODE model's parameters."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import jax

from jmmc._data.cells import Reading
from jmmc._errors import one_of
from jmmc._inference import updating
from jmmc._inference.request import Request
from jmmc._inference.running import Run
from jmmc._model.checks import check_likelihood
from jmmc._model.model import Model, definition_of
from jmmc._progress import Progress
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
    hints: Sequence[Mapping[str, Any]] = (),
    **reading: Unpack[Reading],
) -> Result:
    """The posterior, given that one parameter set produced all rows of `data`.

    No starting point or tuning is needed. Read `result.ok` before you use the numbers.

    model: the equations, the noise and the priors.
    data: a path (CSV, TSV, text or xlsx), a DataFrame or a dict of columns.
    seed: on one machine, the same seed gives the same draws.
    chains: unset, 128 to 1,024, by the cost of a solve; 64 or 128 for a population.
    draws: for each chain; unset, until the checks pass with 4,000 effective draws.
    progress: whether to show progress on standard error.
    proposal: "auto"; "micro-macro", which never tries a gradient; "gaussian" or "gradient" alone.
    checkpoint: a folder to store the run in. Repeat the call to resume it.
    time: the column of times, if its name does not tell.
    start: an earlier result, or its path, to update once rows have been added.
    by: the column that tells experiments or subjects apart.
    likelihood: "trajectory" solves once from t0; "filter" follows chaotic data row by row.
    precision: "float64", or "float32", whose error is checked against float64.
    effort: multiplies the cap on work, which is a few minutes on two cores.
    hints: dicts of parameter values that you know to be good. They join the search for modes, and
        do not change the posterior. One that is far better than all draws fails the verdict.
    reading: for an ambiguous file, `decimal` ("." or ","), `encoding`, `sheet`, `missing` (texts
        of empty cells), `date_format` (as "%d/%m/%Y") and `time_unit` (for dates; days if unset).
        `long` names the column of quantities and that of their values; `censored` names one
        with 1 where the true value is below the one given, and −1 where above.
    """
    own, request = definition_of(model), Request(seed, chains, draws, proposal, checkpoint, effort)
    one_of("likelihood", likelihood, ("trajectory", "filter"))
    one_of("precision", precision, ("float64", "float32"))
    earlier = updating.earlier_record(start, "fit")
    by = by or own.by
    options = {"likelihood": likelihood, "precision": precision}
    with jax.enable_x64(True), Progress(progress) as bar:
        problem = own.read(data, time, by, reading)
        bar.write(problem.table.report)
        run = Run(problem, request, earlier, by, options, hints, check_likelihood(problem), bar)
        return announce(run.result(), problem.table.report * progress)
