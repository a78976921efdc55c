"""What the checks see, and what they say."""

from typing import NamedTuple

import numpy as np

from jmmc._sampling.state import State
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
    """A check passes over what is None or empty."""

    names: list[str]
    diagnostics: Diagnostics | None
    draws_were_fixed: bool
    is_costly: bool = False  # whether the effective draws that are aimed for would take long
    is_own: np.ndarray | None = None  # where subjects were moved apart, marks their quantities
    state: State | None = None  # at the end of the run
    evidence: tuple[float, float] | None = None  # its logarithm, and the error of that
    solves: Examination | None = None
    log_density: np.ndarray = np.zeros(0)  # of the draws
    hints: np.ndarray = np.zeros(0)  # the log density at each
