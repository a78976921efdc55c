"""How much the answer rests on the priors, by ArviZ's power scaling (Kallioinen and others)."""

from typing import Any

import numpy as np
import pandas as pd

from jmmc._errors import InputError, listed, positive_number
from jmmc._results.record import Record

TOTAL = "total log likelihood"  # in a record's extras, at the draws that `spaced` gives
SENSITIVE = 0.05  # ArviZ's threshold
UNRELIABLE = 0.7  # a Pareto k
_DRAWS = 16_384
_ALPHAS = 0.99, 1.01  # of the powers whose difference gives a sensitivity
FEWEST = 100  # draws
POWER = 0.8


def spaced(x: np.ndarray) -> np.ndarray:
    """Evenly spaced draws of each chain, chain after chain."""
    some = x[:, :: max(1, x.shape[0] * x.shape[1] // _DRAWS)]
    return some.reshape(-1, *x.shape[2:])


def table(record: Record, power: float, priors: Any) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    power = positive_number("power", power)
    if not record.log_prior or len(record.extras[TOTAL]) < FEWEST:
        raise InputError(
            f"Power scaling needs at least {FEWEST} draws, and their log priors, which only fit, "
            "approximate and sample with priors keep, from results of format 5 on. Fit again."
        )
    priors = [priors] if isinstance(priors, str) else priors
    priors = list(record.log_prior if priors is None else priors)
    for name in (name for name in priors or [None] if name not in record.log_prior):
        raise InputError(f"priors has {name!r}; use some of {listed(record.log_prior)}.")
    shared = np.flatnonzero(~record.is_own())
    names, columns = np.array(record.names())[shared].tolist(), record.columns()
    x = np.nan_to_num(np.array([spaced(columns[i]) for i in shared]))
    parts = {"prior": np.sum([spaced(record.log_prior[k]) for k in priors], 0, float)}
    parts["likelihood"] = record.extras[TOTAL]
    found: dict[str, Any] = {}
    for part, logs in parts.items():
        (lower, _), (upper, _) = (_weights(logs, alpha) for alpha in _ALPHAS)
        found[part] = [
            float(array_stats.power_scale_sense(each[None], lower[None], upper[None], *_ALPHAS))
            if np.ptp(logs) and np.ptp(each)
            else 0.0
            for each in x
        ]
    notes = [_diagnosis(*pair) for pair in zip(found["prior"], found["likelihood"], strict=True)]
    for part, logs in parts.items():
        weights, k = _weights(logs, power)
        mean, sd = x @ weights, x.std(1) + 1e-300
        found[f"{part}_shift"] = (mean - x.mean(1)) / sd
        found[f"{part}_sd_ratio"] = np.sqrt((x - mean[:, None]) ** 2 @ weights) / sd
        found[f"{part}_pareto_k"] = k
        if k > UNRELIABLE:
            doubt = (
                f"reweighting cannot be trusted for the {part}: take a power nearer 1, or fit again"
            )
            notes = [[*each, doubt] for each in notes]
    for each, name in zip(notes, names, strict=True):
        each += ["blind to the bounds of its flat prior"] * (name in record.info.get("flat", ()))
    found["note"] = ["; ".join(each) for each in notes]
    return pd.DataFrame(found, pd.Index(names, name="parameter"))


def _weights(logs: np.ndarray, power: float) -> tuple[np.ndarray, float]:
    """Pareto-smoothed, with the shape k of their tail."""
    from arviz_stats.base import array_stats

    log_weights, k = (power - 1) * (logs - logs.mean()), 0.0
    if np.ptp(log_weights) > 1e-9:  # ArviZ smooths the negatives of what it is given
        with np.errstate(all="ignore"):
            log_weights, k = array_stats.psislw(-log_weights)
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum(), float(k)


def _diagnosis(prior: float, likelihood: float) -> list[str]:
    if prior < SENSITIVE:
        return []
    return ["prior and data may conflict" if likelihood >= SENSITIVE else "the prior decides it"]
