"""Diagnostics and draws in, sentences out: each with a cause and a remedy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmmc._errors import listed
from jmmc._results.diagnostics import Diagnostics

R_HAT = 1.01
MORE_WORK = "Raise effort= (--effort), or narrow the priors"


def needed_ess(chains: int, draws_were_fixed: bool) -> int:
    # Fewer than three for each chain could be the mere starting points, counted once each.
    return max(400 if draws_were_fixed else 4000, 3 * chains)


def chain_warnings(
    found: Diagnostics, names: Sequence[str], draws_were_fixed: bool = False
) -> list[str]:
    remedy = "Ask for more draws, or leave draws unset." if draws_were_fixed else f"{MORE_WORK}."
    warnings = []
    if found.frozen > 0.02 and found.draws >= 20:
        warnings.append(
            f"{found.frozen:.0%} of the chains are frozen: they never moved, so the proposals do "
            f"not fit the posterior where they are. {remedy}"
        )
    if found.distinct < 0.98 * found.chains:
        warnings.append(
            f"The chains are copies of each other: only {found.distinct} of {found.chains} differ, "
            f"so their agreement proves nothing. {remedy}"
        )
    if found.drift.any():
        worst = int(found.drift.argmax())
        warnings.append(
            f"The chains drift: {names[worst]} moves by {found.drift[worst]:.2f} sd between the "
            f"first and the second half of the draws, so they have not settled. {MORE_WORK}."
        )
    nested = np.where(np.isnan(found.nested_r_hat), np.inf, found.nested_r_hat)
    if nested.max() >= R_HAT:
        worst = int(nested.argmax())
        warnings.append(
            f"Independent groups of chains disagree on {names[worst]} (nested R-hat "
            f"{nested[worst]:.3f}, not under {R_HAT}): they may sit in different modes, or weigh "
            f"them differently. {remedy}"
        )
    needed = needed_ess(found.chains, draws_were_fixed)
    if found.ess.min() < needed:
        worst = int(found.ess.argmin())
        warnings.append(
            f"The chains mix slowly: {names[worst]} has {found.ess[worst]:,.0f} effective draws, "
            f"and {needed:,} are needed. {remedy}"
        )
    return warnings


class Range(NamedTuple):
    """The bounds of one quantity's prior."""

    low: float = -np.inf
    high: float = np.inf
    logarithmic: bool = False


def uninformed(draws: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """For each column, whether its distribution is within sampling noise of the prior's."""
    levels = np.linspace(0.02, 0.98, 49)
    quantiles = np.quantile(draws, levels, axis=0)
    below = (prior[:, None] <= quantiles).mean(0)
    allowed = 0.03 + 1.5 * np.sqrt(1 / len(prior) + 1 / len(draws))
    return np.abs(below - levels[:, None]).max(0) < allowed


def prior_notes(
    draws: np.ndarray, prior: np.ndarray, ranges: Sequence[Range], names: Sequence[str]
) -> list[str]:
    notes, unmoved = [], uninformed(draws, prior)
    if unmoved.any():
        notes.append(
            f"The data do not inform {listed(np.array(names)[unmoved].tolist())}: the answer is "
            "the prior. Measure something that depends on it, or fix its value."
        )
    pressed = []
    for i in np.flatnonzero(~unmoved).tolist():
        for sign, bound in ((1, ranges[i].low), (-1, ranges[i].high)):
            if np.isfinite(bound) and _is_pressed(draws[:, i], prior[:, i], bound, sign, ranges[i]):
                pressed.append(f"{names[i]} ({'lower' if sign > 0 else 'upper'}, {bound:.6g})")
    if pressed:
        notes.append(
            f"The posterior is pressed against a prior's bound for {', '.join(pressed[:8])}"
            f"{' and others' * (len(pressed) > 8)}. If that is no law of nature, widen the prior."
        )
    return notes


def _is_pressed(draws: np.ndarray, prior: np.ndarray, bound: float, sign: int, span: Range) -> bool:
    """Whether the density is highest at the bound, and the data have pushed it there."""
    scale = np.log if span.logarithmic else np.asarray
    gaps, prior_gaps = (sign * (scale(x) - scale(bound)) for x in (draws, prior))
    near, middle = np.quantile(gaps, [0.05, 0.5])
    return bool(near < 0.14 * middle and middle < 0.6 * np.nanmedian(prior_gaps))


def residual_notes(name: str, count: int, squared: float, lagged: float) -> list[str]:
    """`squared` is the residuals' mean square, and `lagged` their correlation from row to row."""
    if count < 8:
        return []
    # The cube root of a mean square is close to normal (Wilson and Hilferty).
    surprise = (squared ** (1 / 3) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))
    problems = []
    if abs(surprise) > 4 and not 0.7 < squared < 1.4:
        problems.append(f"are {squared**0.5:.2g} times as large as it expects")
    if lagged > max(0.3, 3.5 / count**0.5):
        problems.append(f"are correlated from row to row ({lagged:.2f})")
    if not problems:
        return []
    return [
        f"The residuals of {name!r} contradict the noise model: they {' and '.join(problems)}. "
        "The intervals assume the model, so check the equations and the noise level."
    ]
