"""Notes on parameters that the data do not inform, or press against a prior's bound."""

from collections.abc import Iterator, Sequence

import numpy as np

from jmmc._errors import listed
from jmmc._targets.priors import Range
from jmmc._verdict.facts import Finding, Marginals

_UNMOVED = 0.03  # the largest gap between two distribution functions, beyond sampling noise
_AT_BOUND = 0.14  # the 5% point's distance from the bound over the median's; a flat law has 0.1
_PUSHED = 0.6  # the median's distance from the bound, over the prior's


def uninformed(draws: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """For each column, whether its distribution is within sampling noise of the prior's."""
    levels = np.linspace(0.02, 0.98, 49)
    quantiles = np.quantile(draws, levels, axis=0)
    below = (prior[:, None] <= quantiles).mean(0)
    allowed = _UNMOVED + 1.5 * np.sqrt(1 / len(prior) + 1 / len(draws))
    return np.abs(below - levels[:, None]).max(0) < allowed


def notes(marginals: Marginals, ties: Sequence[Sequence[str]] = ()) -> Iterator[Finding]:
    """Each of `ties` names parameters of which the data determine only a combination."""
    names, draws, prior, ranges = marginals
    unmoved = uninformed(draws, prior) & ~np.isin(names, [name for tie in ties for name in tie])
    if unmoved.any():
        yield Finding(
            f"The data do not inform {listed(np.array(names)[unmoved].tolist())}: the answer is "
            "the prior. Measure something that depends on it, or fix its value."
        )
    pressed, reached = [], dict[str, list[str]]()
    for i in np.flatnonzero(~unmoved).tolist():
        for sign, bound in ((1, ranges[i].low), (-1, ranges[i].high)):
            if not np.isfinite(bound):
                continue
            place = f"{names[i]} ({'lower' if sign > 0 else 'upper'}, {bound:.6g})"
            is_reached, is_pushed = _at_bound(draws[:, i], prior[:, i], bound, sign, ranges[i])
            if is_reached and is_pushed:
                pressed.append(place)
            elif is_reached and ranges[i].is_flat:
                reached.setdefault(names[i], []).append(place)
    if reached:
        places = [place for each in reached.values() for place in each]
        tied = [k for tie in ties if reached.keys() & tie for k in tie if k not in reached]
        further = (
            f" Through a combination, that sets the interval of {listed(sorted({*tied}))} too."
        )
        yield Finding(
            f"An interval ends at its prior's bound, and not where the data end it, for "
            f"{', '.join(places[:8])}{' and others' * (len(places) > 8)}.{further * bool(tied)}"
        )
    if pressed:
        yield Finding(
            f"The posterior is pressed against a prior's bound for {', '.join(pressed[:8])}"
            f"{' and others' * (len(pressed) > 8)}. If that is no law of nature, widen the prior."
        )


def _at_bound(
    draws: np.ndarray, prior: np.ndarray, bound: float, sign: int, span: Range
) -> tuple[bool, bool]:
    """Whether the density is high at the bound, and whether the data have pushed it there."""
    scale = np.log if span.logarithmic else np.asarray
    gaps, prior_gaps = (sign * (scale(x) - scale(bound)) for x in (draws, prior))
    near, middle = np.quantile(gaps, [0.05, 0.5])
    return bool(near < _AT_BOUND * middle), bool(middle < _PUSHED * np.nanmedian(prior_gaps))
