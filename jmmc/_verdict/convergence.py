"""Whether the chains have converged. The stopping rule asks the same questions."""

from collections.abc import Iterator, Sequence

import numpy as np

from jmmc._errors import listed
from jmmc._sampling.stopping import AIM, FEWEST, Review
from jmmc._sampling.weights import GROUPS
from jmmc._verdict.diagnostics import Diagnostics, diagnose
from jmmc._verdict.facts import MORE_WORK, Facts, Failure, Finding

_R_HAT = 1.01
_FIXED_ESS = 400  # enough where the user set the number of draws
_FOR_A_MEAN_EACH = 2  # for each chain, where only a far tail mixes slowly
_ESS_EACH = 3  # fewer for each chain could be the mere starting points, counted once each
_ODD = 0.02  # the share of chains that may be frozen, or copies
_FROZEN_DRAWS = 20  # among fewer, a chain may stand still by chance
_MARGIN = 1.15  # so that a user who computes these from all draws finds that they pass too


def check(facts: Facts) -> Iterator[Finding]:
    if (found := facts.diagnostics) is None:
        return
    names, fixed = np.array([*facts.names, "the log density"]), facts.draws_were_fixed
    if facts.is_own is not None:  # the subjects have their own check
        shared = np.append(~facts.is_own, True)
        found, names = Diagnostics(*(x[shared] if np.ndim(x) else x for x in found)), names[shared]  # type: ignore[arg-type,index]
    yield from (failed := list(failures(found, names.tolist(), fixed, facts.is_costly)))
    if failed or not (is_slow := found.ess < _needed_ess(found, fixed)).any():
        return
    if found.rank_ess.min() < _needed_ess(found, fixed):
        yield Finding(
            f"Solves are costly here, so the fit stopped at {found.ess.min():,.0f} effective draws "
            f"and not at {AIM:,}. A mean is then known to {found.ess.min() ** -0.5:.2f} sd. For "
            "more, raise effort= (--effort)."
        )
    else:
        yield Finding(
            f"A far tail of {listed(names[is_slow].tolist())} mixes slowly. The quantiles have "
            f"enough effective draws, but a mean has only {found.ess.min():,.0f}, and an sd fewer."
        )


def remedy(fixed: bool) -> str:
    return "Ask for more draws, or leave draws unset." if fixed else MORE_WORK


def review(fixed: bool, draws: np.ndarray) -> Review:
    found = diagnose(draws, GROUPS)
    names, ess = [""] * len(found.ess), max(found.ess.min(), 1)
    more = _MARGIN * _needed_ess(found, fixed) / ess
    ranks_short = _needed_ess(found, fixed, True) / max(found.rank_ess.min(), 1)
    excess = (np.nan_to_num(found.r_hat, nan=2).max() ** 2 - 1) / (1.009**2 - 1)
    return Review(
        passes=not any(failures(found, names, fixed)) and (fixed or more <= 1),
        suffices=not any(failures(found, names, fixed, True)),
        drifts=bool(found.drift.any()),
        more=1.1 * more,
        more_to_suffice=_MARGIN * max(ranks_short, _needed_for_a_mean(found, fixed) / ess),
        more_for_plain=excess * (_MARGIN if excess > 1 else 1),
        diagnostics=found,
    )


def _needed_ess(found: Diagnostics, fixed: bool, is_costly: bool = False) -> int:
    wanted = _FIXED_ESS if fixed else FEWEST if is_costly else AIM
    return max(wanted, _ESS_EACH * found.chains)


def _needed_for_a_mean(found: Diagnostics, fixed: bool) -> int:
    return _needed_ess(found, fixed) if fixed else max(FEWEST, _FOR_A_MEAN_EACH * found.chains)


def failures(
    found: Diagnostics, names: Sequence[str], fixed: bool = False, is_costly: bool = False
) -> Iterator[Failure]:
    if found.frozen > _ODD and found.draws >= _FROZEN_DRAWS:
        yield Failure(
            f"{found.frozen:.0%} of the chains are frozen: they never moved, so the proposals do "
            f"not fit the posterior where they are. {remedy(fixed)}"
        )
    if found.distinct < (1 - _ODD) * found.chains:
        yield Failure(
            f"The chains are copies of each other: only {found.distinct} of {found.chains} differ, "
            f"so their agreement proves nothing. {remedy(fixed)}"
        )
    if found.drift.any():
        worst = int(found.drift.argmax())
        yield Failure(
            f"The chains drift: {names[worst]} moves by {found.drift[worst]:.2f} sd between the "
            f"first and the second half of the draws, so they have not settled. {MORE_WORK}"
        )
    nested = np.where(np.isnan(found.nested_r_hat), np.inf, found.nested_r_hat)
    if nested.max() >= _R_HAT:
        worst = int(nested.argmax())
        yield Failure(
            f"Independent groups of chains disagree on {names[worst]} (nested R-hat "
            f"{nested[worst]:.3f}, not under {_R_HAT}): they may sit in different modes, or weigh "
            f"them differently. {remedy(fixed)}"
        )
    needed, for_a_mean = _needed_ess(found, fixed, is_costly), _needed_for_a_mean(found, fixed)
    if (is_short := (found.rank_ess < needed) | (found.ess < for_a_mean)).any():
        worst = int(np.where(is_short, found.ess, np.inf).argmin())
        yield Failure(
            f"The chains mix slowly: {names[worst]} has {found.ess[worst]:,.0f} effective draws, "
            f"and {needed:,} are needed. {remedy(fixed)}"
        )
