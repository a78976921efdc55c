"""What the checks see, and what they say."""

from typing import NamedTuple

import numpy as np

from jmmc._sampling.state import Exploration, Tempering
from jmmc._targets.examination import Examination
from jmmc._targets.priors import Range
from jmmc._verdict.diagnostics import Diagnostics

MORE_WORK = "Raise effort= (--effort), or narrow the priors."


class Finding(str):
    """A sentence with a cause and a remedy."""


class Failure(Finding):
    """One that fails the verdict; any other is a note."""


class Marginals(NamedTuple):
    """A column for each parameter."""

    names: list[str]
    draws: np.ndarray
    prior: np.ndarray
    ranges: list[Range]


class Facts(NamedTuple):
    names: list[str]
    diagnostics: Diagnostics
    draws_were_fixed: bool
    tempering: Tempering
    evidence: tuple[float, float] | None  # its logarithm, and the error of that
    marginals: Marginals | None  # None without proper priors
    solves: Examination | None  # None without an ODE
    is_own: np.ndarray | None = None  # where subjects were moved apart, marks their quantities
    heights: tuple[np.ndarray, np.ndarray] | None = None  # the log density of hints, and of draws
    exploration: Exploration = Exploration()
