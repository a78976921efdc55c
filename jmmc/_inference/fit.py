"""`fit`: the posterior of an ODE model's parameters."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import jax

from jmmc._data.cells import Reading
from jmmc._errors import one_of
from jmmc._inference import updating
from jmmc._inference.request import Request
from jmmc._inference.running import Fitting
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
    seconds: float | None = None,
    **reading: Unpack[Reading],
) -> Result:
    """The posterior, given that one parameter set produced all rows of `data`.

    No starting point or tuning is needed. Read `result.ok` before you use the numbers.

    model: the equations, the noise and the priors.
    data: a path (CSV, TSV, text or xlsx), a DataFrame or a dict of columns.
    seed: on one machine, the same seed gives the same draws.
    chains: unset, 64 to 1,024, by the cost of a solve; 64 for a population; more on a GPU.
    draws: for each chain; unset, until the checks pass with 4,000 effective draws, or with 1,000
        where more would take over about a minute.
    progress: whether to show progress on standard error.
    proposal: "auto"; "micro-macro", which never tries a gradient; "gaussian" or "gradient" alone.
    checkpoint: a folder to store the run in. Repeat the call to resume it.
    time: the column of times, if its name does not tell.
    start: an earlier result, or its path, to update once rows have been added.
    by: the column that tells experiments or subjects apart.
    likelihood: "trajectory" solves once from t0; "filter" follows chaotic data row by row.
    precision: "float64", or "float32", whose error is checked against float64.
    effort: multiplies every budget of work, and the cap, which is a few minutes on two cores.
    hints: dicts of parameter values that you know to be good. They join the search for modes, and
        do not change the posterior. One that is far better than all draws fails the verdict.
    seconds: return after about so long, with the best answer so far. It is not ok unless the
        checks have passed. Unset, the clock decides nothing.
    reading: for an ambiguous file, `decimal` ("." or ","), `encoding`, `sheet`, `missing` (texts
        of empty cells), `date_format` (as "%d/%m/%Y") and `time_unit` (for dates; days if unset).
        `long` names the column of quantities and that of their values; `censored` names one
        with 1 where the true value is below the one given, and −1 where above.
        `occasion` names the column of occasions; where one starts the clock again, the state
        starts again too.
    """
    request = Request(seed, chains, draws, proposal, checkpoint, effort, seconds)
    options = {"likelihood": likelihood, "precision": precision}
    return fitted(model, data, request, options, progress, time, start, by, hints, reading)


def fitted(
    model: Model,
    data: Any,
    request: Request,
    options: dict[str, Any],
    progress: bool,
    time: str | None,
    start: Any,
    by: str | None,
    hints: Any,
    reading: Reading,
) -> Result:
    """What `fit` and `approximate` share. `options` has the likelihood and the precision."""
    own = definition_of(model)
    one_of("likelihood", options["likelihood"], ("trajectory", "filter"))
    one_of("precision", options["precision"], ("float64", "float32"))
    earlier, by = updating.earlier_record(start, "fit"), by or own.by
    with jax.enable_x64(True), Progress(progress) as bar:
        problem = own.read(data, time, by, reading)
        bar.write(problem.table.report)
        run = Fitting(problem, request, earlier, by, options, hints, check_likelihood(problem), bar)
        return announce(run.result(), problem.table.report * progress)
