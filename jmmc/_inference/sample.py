"""`sample`: the same engine without an ODE."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jmmc._errors import InputError
from jmmc._inference import judging, recording
from jmmc._inference.completing import with_log_priors
from jmmc._inference.recording import names_of
from jmmc._inference.request import Request
from jmmc._model.priors import Space
from jmmc._progress import Progress
from jmmc._results.result import Result, announce
from jmmc._targets import black_box
from jmmc._targets.function import FromMode, FromPriors
from jmmc._targets.start_density import FreeSpace


def sample(
    log_likelihood: Callable[[dict[str, Any]], Any],
    priors: Mapping[str, Any] | None = None,
    *,
    initial: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    progress: bool = True,
    proposal: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    effort: float = 1.0,
    seconds: float | None = None,
) -> Result:
    """Sample prior × likelihood, where the likelihood is a function of a dict of parameters.

    For a target with no proper prior, pass its whole log density and a point `initial` in
    place of `priors`; `constraints` maps names to NumPyro constraints. There is no evidence then.
    The other arguments are those of `fit`.
    """
    request = Request(seed, chains, draws, proposal, checkpoint, effort, seconds)
    if not callable(log_likelihood):
        raise InputError(f"The first argument is {log_likelihood!r}; give a function of a dict.")
    if (priors is None) == (initial is None) or (priors is not None and constraints is not None):
        raise InputError(
            "Give sample either priors, or initial= (and constraints=) for a density without "
            "proper priors, but not both."
        )
    with black_box.deferring() as errors, jax.enable_x64(True), Progress(progress) as bar:
        target = (
            FromMode(log_likelihood, FreeSpace(initial, constraints), errors)
            if priors is None
            else FromPriors(log_likelihood, Space(priors), errors)
        )
        sampler = request.sampler(target, {"data": None}, bar)
        record = recording.of_run(
            sampler, judging.of_chains(sampler, sampler.run(), names_of(target))
        )
    if isinstance(target, FromPriors):
        return announce(Result(record, functools.partial(with_log_priors, target=target)))
    return announce(Result(record))
