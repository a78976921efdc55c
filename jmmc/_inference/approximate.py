"""`approximate`: the first two stages of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from jmmc._data.cells import Reading
from jmmc._inference.fit import fitted
from jmmc._inference.request import Request
from jmmc._model.model import Model
from jmmc._results.result import Result


def approximate(
    model: Model,
    data: Any,
    *,
    seed: int = 0,
    progress: bool = True,
    time: str | None = None,
    by: str | None = None,
    likelihood: Literal["trajectory", "filter"] = "trajectory",
    precision: Literal["float64", "float32"] = "float64",
    effort: float = 1.0,
    hints: Sequence[Mapping[str, Any]] = (),
    seconds: float | None = None,
    **reading: Unpack[Reading],
) -> Result:
    """A quick posterior: the best fits, and a Student t at each, weighed by importance sampling.

    Use it while you build a model. `result.modes` has the best fits.
    It is ok only if the weights show it to be as good as a fit. The arguments are those of `fit`.
    """
    request = Request(seed, None, None, "auto", None, effort, seconds, is_approximate=True)
    options = {"likelihood": likelihood, "precision": precision}
    return fitted(model, data, request, options, progress, time, None, by, hints, reading)
