"""The evidence from a run of the kernel, by bridge sampling (Meng and Wong, 1996).

The macro proposals are an importance sample, whose largest weights are cut.
The chains show what share of the posterior's mass that cut loses.
"""

import numpy as np

from jmmc._sampling.block import SURPRISE, Tally

_FEWEST_WEIGHTS = 300  # effective ones, whose estimate is far more precise than that of tempering

Estimate = tuple[float, float]  # of the log evidence, with its standard error


def cut_off(log_weights: np.ndarray, guess: float) -> np.ndarray:
    """At draws of the chains, the share of the density that lies above the cut."""
    return -np.expm1(np.fmin(guess + SURPRISE - log_weights, 0))


def effective_weights(tally: Tally) -> float:
    return tally.weight**2 / tally.weight_squared if tally.weight_squared else 0.0


def bridged(tally: Tally, guess: float, lost: np.ndarray) -> Estimate:
    """`lost` has each chain's mean of `cut_off`."""
    left = 1 - lost
    if not (size := effective_weights(tally)) or not left.any():
        return guess, np.inf
    log_evidence = guess + np.log(tally.weight / tally.macro_tries / left.mean())
    variance = max(1 / size - 1 / tally.macro_tries, 0) + (left / left.mean()).var() / len(left)
    return float(log_evidence), float(np.sqrt(variance))


def is_better(direct: Estimate, weights: float, tempered: Estimate) -> bool:
    """Whether the estimate from so many effective `weights` beats that of tempering.

    In many dimensions tempering falls short in all groups alike, so its own error hides that.
    Even a poor importance sample seldom overshoots, so it can show it.
    """
    fell_short = direct[0] - tempered[0] > 3 * np.hypot(direct[1], tempered[1])
    return bool(weights >= _FEWEST_WEIGHTS or fell_short)
