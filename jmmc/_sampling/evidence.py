"""The evidence from a run of the kernel, by bridge sampling (Meng and Wong, 1996).

The macro proposals are an importance sample, whose largest weights are cut.
The chains show what share of the posterior's mass that cut loses.
"""

import numpy as np

from jmmc._sampling.block import SURPRISE, Tally

FEWEST_WEIGHTS = 300  # effective ones, whose estimate is far more precise than that of tempering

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


def better(direct: Estimate, weights: float, tempered: Estimate) -> Estimate:
    """The estimate from so many effective `weights`, or else that of tempering.

    In many dimensions tempering falls short in all groups alike, so its own error hides that.
    Even a poor importance sample seldom overshoots, so it can show the shortfall.
    One that chance may explain only adds to the error.
    """
    shortfall = max(direct[0] - tempered[0], 0)
    if weights >= FEWEST_WEIGHTS or shortfall > 3 * np.hypot(direct[1], tempered[1]):
        return direct
    return tempered[0], float(np.hypot(tempered[1], shortfall))
