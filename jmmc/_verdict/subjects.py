"""Whether every subject of a population has converged.

Thousands of quantities would fail the shared parameters' checks by chance alone. So these ask for
fewer effective draws, and for a surprise that grows with the number of quantities.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from jmmc._errors import listed
from jmmc._sampling.proposal.columns import quantiles
from jmmc._sampling.stopping import Review
from jmmc._verdict import convergence
from jmmc._verdict.facts import MORE_WORK, Facts, Failure

_ESS, _FIXED_ESS = 800, 100  # the second where the user set the number of draws
_STUCK = 3  # effective draws for each chain, below which chains hardly leave their own places
# Many chains may never leave one narrow mode, while those that change modes raise the ESS.
_CONFINED = 0.1  # of the sd, within which a quarter of the chains stay
_FEW = 0.25  # of the quantities; if more are slow, so is something that they share
_DRIFT, _FALSE_ALARMS = 0.1, 1e-3  # in sds, and the chance of one in a whole run
_AT_ONCE = 2**21  # numbers


def review(is_own: np.ndarray, fixed: bool, draws: np.ndarray) -> Review:
    """`is_own` marks the subjects' columns. The log density is the last, and not theirs."""
    is_own = np.append(is_own, False)
    shared = convergence.review(fixed, draws[..., ~is_own])
    columns = np.flatnonzero(is_own)
    lots = np.array_split(columns, min(len(columns), -(-draws.size // _AT_ONCE)))
    ess, r_hat, mcse, drift = np.concatenate(
        [of_many(draws[..., k], len(columns)) for k in lots], 1
    )
    found, own = shared.diagnostics, {"ess": ess, "r_hat": r_hat, "mcse": mcse, "drift": drift}
    for name, values in (own | {"nested_r_hat": np.nan, "rank_ess": ess}).items():
        merged = np.empty(len(is_own))
        merged[is_own], merged[~is_own] = values, getattr(found, name)
        found = found._replace(**{name: merged})
    coverage = np.ones(len(is_own))
    for k in columns[ess < _needed(fixed)]:
        coverage[k] = np.quantile(draws[..., k].std(1), 0.25) / (draws[..., k].std() + 1e-300)
    found = found._replace(coverage=coverage)
    more = _needed(fixed) / max(ess.min(), 1)
    have_mixed = more <= 1 and not drift.any()
    return Review(
        passes=shared.passes and have_mixed,
        suffices=shared.suffices and have_mixed,
        drifts=shared.drifts or bool(drift.any()),
        more=max(shared.more, 1.3 * more),
        more_to_suffice=max(shared.more_to_suffice, 1.3 * more),
        more_for_plain=0.0,
        diagnostics=found,
    )


def _needed(fixed: bool) -> int:
    return _FIXED_ESS if fixed else _ESS


def of_many(draws: np.ndarray, tests: int) -> np.ndarray:
    """Each column's ESS, R-hat, Monte Carlo error and drift, from the means of half chains."""
    x, (chains, n, _) = draws.T, draws.shape
    if n < 4:
        return np.repeat([[0.0], [np.nan], [np.nan], [0.0]], len(x), 1)
    flat = x.reshape(len(x), -1)
    low, middle, high = quantiles(flat[:, :: 1 + flat.shape[1] // 2000].T, [0.005, 0.5, 0.995])
    centred = (x.T.clip(low, high) - middle).T[:, n % 2 :].reshape(len(x), 2, n // 2, chains)
    views = []
    with np.errstate(all="ignore"):
        for view in centred, np.abs(centred):
            means, within = view.mean(2), view.var(2, ddof=1).mean((1, 2))
            between = means.reshape(len(x), -1).var(1, ddof=1)
            variance, change = within + between - within / (n // 2), means[:, 1] - means[:, 0]
            ess = np.minimum(2 * chains * variance / between, chains * n)
            if chains > 1:
                ess = np.minimum(ess, chains * variance / means.mean(1).var(1, ddof=1))
            allowed = -stdtrit(chains - 1, _FALSE_ALARMS / tests / 4) / chains**0.5
            shift = np.abs(change.mean(1))
            is_drift = shift > np.maximum(allowed * change.std(1), _DRIFT * variance**0.5)
            views.append((ess, (variance / within) ** 0.5, is_drift * shift / variance**0.5))
        is_constant = low == high
        ess = np.where(
            is_constant, chains * n, np.nan_to_num(np.fmin(views[0][0], 4 * views[1][0]))
        )
        r_hat, drift = np.fmax(views[0][1:], views[1][1:])
        mcse = flat.std(1) / np.sqrt(ess)
    return np.array([ess, np.where(is_constant, 1, r_hat), mcse, np.nan_to_num(drift)])


def check(facts: Facts) -> Iterator[Failure]:
    if facts.is_own is None or facts.diagnostics is None:
        return
    found, names = facts.diagnostics, np.array(facts.names)[facts.is_own]
    ess, drift = found.ess[:-1][facts.is_own], found.drift[:-1][facts.is_own]
    # A stuck subject holds up the shared parameters, and through them other subjects, whose ESS
    # may then be the lowest. The one at fault is that in which each chain covers the least.
    coverage = found.coverage[:-1][facts.is_own]
    order, fixed = np.argsort(coverage), facts.draws_were_fixed
    if slow := names[order[ess[order] < _needed(fixed)]].tolist():
        is_stuck = ess.min() < _STUCK * found.chains or coverage.min() < _CONFINED
        is_stuck = is_stuck and len(slow) < _FEW * len(ess) and not fixed
        remedy = (
            "The chains hold different answers for such a subject, and seldom pass between them. "
            "Look at its rows: add some that tell the answers apart, or leave the subject out."
            if is_stuck
            else convergence.remedy(fixed)
        )
        yield Failure(
            f"Subjects mix slowly or are stuck: {listed(slow, 6)}. The worst has {ess.min():,.0f} "
            f"effective draws, and {_needed(fixed)} are needed. {remedy}"
        )
    if drift.any():
        moving = listed(names[drift > 0].tolist(), 6)
        yield Failure(f"Subjects drift between the halves of the draws: {moving}. {MORE_WORK}")
