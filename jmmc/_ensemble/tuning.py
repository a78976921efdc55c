"""Adaptation: fit the mixture, set the step and ζ, and move until the chains forget their start."""

from typing import Any

import numpy as np

from jmmc._ensemble import columns, mixture
from jmmc._ensemble.bend import enough_points, find_bend, with_flare
from jmmc._ensemble.block import Path, Tally
from jmmc._ensemble.chains import Chains, first_capacity
from jmmc._ensemble.run import Run
from jmmc._ensemble.stretch import find_funnel
from jmmc._ensemble.target import Terms
from jmmc._ensemble.weights import effective_size, normalised, resample

ROUND = 8  # records between two adaptations
FORGOTTEN = 0.3  # the correlation with their start below which chains count as independent
_ACCEPTANCE = {"gaussian": 0.35, "gradient": 0.62}  # the random short steps raise the usual aims


def first_scale(micro: str, dimension: int) -> float:
    return float(2.2 / dimension**0.5 if micro == "gaussian" else 1.2 / dimension ** (1 / 6))


def summed(tally: Tally) -> Tally:
    return Tally(*(float(count.sum()) for count in tally))


def refit(
    run: Run, rng: np.random.Generator, beta: float | None = None, fine: bool = False
) -> None:
    """Fit the mixture to the history, for the temperature `beta` if that is about to change."""
    beta = run.beta if beta is None else beta
    points, effective = run.history, run.effective
    logs = (beta - run.beta) * run.history_terms.likelihood
    effective *= effective_size(normalised(logs)) / len(points)
    if run.stage:
        # Favour points that the last mixture covered thinly. Fitted to the points as they are,
        # it would only ever propose where the chains have already been.
        excess = run.history_terms.at(run.beta) - run.log_mixture(points)
        logs = logs + 0.5 * np.clip(excess - np.median(excess), 0, 4)
    weights = normalised(logs)
    n = max(1500, 150 * points.shape[1], 150 * run.capacity) * (3 if fine else 1)
    picks = rng.permutation(resample(rng, weights, min(n, len(points))))
    points = np.asfortranarray(points[picks])  # NumPy is slow along a short axis
    effective = 1 / (1 / effective + 1 / len(points))
    n = min(enough_points(points.shape[1]), len(points))
    run.funnel = find_funnel(rng, points[:n], min(effective, n))
    is_intricate = run.capacity > first_capacity(points.shape[1])
    run.bend = find_bend(points, effective, is_intricate)
    if fine and not is_intricate and not run.funnel.share:
        run.bend = with_flare(run.bend, points, effective)
    points = run.bend.straightened(points)
    if run.regrow:
        run.mixture = mixture.grown(points, effective, run.capacity, 5 if fine else 2)
    else:
        run.mixture = mixture.updated(run.mixture, points, effective, 5 if fine else 2)
    run.regrow, run.grown_rate = False, 0.0 if run.regrow else run.grown_rate
    run.spread = columns.robust_sd(points[:n])


def remember(run: Run, path: Path, memory: float) -> None:
    """Keep a block's later positions. `memory` is its first and last positions' correlation."""
    first = 1 if memory < 0.05 or run.beta == 1 else 3
    new = [x[:, first:].reshape(-1, *x.shape[2:]) for x in (path.x, *path.terms)]
    if run.phase == "settle":
        # A mixture fitted to the chains helps them leave a remote place more than return to it.
        # Round after round that would wear a ridge's ends away, so some of every round stays.
        n, old = len(new[0]), (run.history, *run.history_terms)
        new = [np.concatenate([a[:-n], a[-n::4], b]) for a, b in zip(old, new, strict=True)]
    run.history, run.history_terms = new[0], Terms(*new[1:])
    # The correlation belongs to the slowest direction, so most others are better off than this.
    run.effective = len(run.x) * float(np.clip(-np.log(max(memory, 0.05)), 0.5, 3))


def correlation(start: np.ndarray, end: np.ndarray) -> float:
    """The largest rank correlation, over the columns, less what chance alone gives."""
    ranks = [columns.ranks(x) - (len(x) - 1) / 2 for x in (start, end)]
    varies = (start != start[0]).any(0)
    each = (ranks[0] * ranks[1]).sum(0) / (ranks[0] ** 2).sum(0)
    chance = np.sqrt(2 * np.log(start.shape[1]) / len(start))
    largest = each[varies].max() if varies.any() else 1.0
    return float(np.clip(largest - chance * (1 - largest), 0.01, 0.999))


def has_shifted(before: np.ndarray, after: np.ndarray) -> bool:
    """Chains can forget their start and still, all together, be on their way somewhere."""
    ranks = columns.ranks(np.concatenate([before, after])) / (2 * len(before))
    change = (ranks[len(before) :] - ranks[: len(before)]).reshape(len(before), -1)
    changed = (before != after).reshape(change.shape).any(0)
    allowed = (2.5 + 0.3 * np.log(change.shape[1])) * np.sqrt(1 / 4 / len(before))
    return bool((changed & (np.abs(change.mean(0)) > allowed)).any())


def snapshot(run: Run) -> np.ndarray:
    return np.column_stack([run.x, run.terms.likelihood])


def adapt(chains: Chains, run: Run, thin: int) -> tuple[Tally, float]:
    """One round of steps. Returns its tally, and the correlation across it."""
    start = snapshot(run)
    path, tally = chains.move(run, ROUND, thin)
    tally, memory = summed(tally), correlation(start, snapshot(run))
    remember(run, path, memory)
    rate = tally.walk_accepted / max(tally.walk_tries, 1)
    run.scale = float(np.clip(run.scale * np.exp(2 * (rate - _ACCEPTANCE[run.micro])), 1e-6, 4))
    micro = tally.micro_jump / max(tally.micro_tries, 1)
    macro = tally.macro_jump / max(tally.macro_tries, 1)
    least = 0.5 if run.funnel.share else 0.1  # only local moves reach a funnel's far end
    run.zeta = float(np.clip(micro**2 / (micro**2 + macro**2 + 1e-300), least, 0.9))
    run.grown_rate = run.grown_rate or macro_rate(tally)
    run.regrow = macro_rate(tally) < max(0.15, min(0.4, 0.8 * run.grown_rate)) or is_uncovered(run)
    return tally, memory


def level(run: Run) -> float:
    """The typical log ratio of the target to the mixture, which is near the log evidence."""
    return float(np.nan_to_num(np.median(run.terms.at(run.beta) - run.log_mixture(run.x))))


def is_uncovered(run: Run) -> bool:
    """Whether some chains, perhaps a whole minor mode, are where the mixture is far too thin."""
    excess = run.terms.at(run.beta) - run.log_mixture(run.x)
    return bool((excess > np.median(excess) + 4).mean() > 0.004)


def macro_rate(tally: Tally) -> float:
    return float(tally.macro_accepted / max(tally.macro_tries, 1))


def mix(chains: Chains, run: Run, rng: np.random.Generator, most_steps: float) -> bool:
    """Move until the chains have forgotten their start, and say whether they have."""
    start, taken = snapshot(run), 0
    aim = FORGOTTEN / run.care**0.5
    while True:
        thin = int(np.clip(run.thin, 1, max(1, (most_steps - taken) // ROUND)))
        before = run.terms.likelihood
        tally, memory = adapt(chains, run, thin)
        if taken == 0:  # aim for about two rounds a stage
            run.thin = int(np.clip(round(thin * np.log(aim) / np.log(memory) / 2), 1, 2 * thin))
        taken += ROUND * thin
        forgotten = correlation(start, snapshot(run)) < aim
        if (
            forgotten and not has_shifted(before, run.terms.likelihood)
        ) or taken + ROUND > most_steps:
            return forgotten
        strengthen(chains, run, tally)
        refit(run, rng)


def strengthen(chains: Chains, run: Run, tally: Tally) -> None:
    """Where the macro move fails, try more components, or a gradient. Each costs a compilation."""
    d = run.x.shape[1]
    if macro_rate(tally) < 0.2 and len(run.mixture.df) == run.capacity and run.capacity * d < 200:
        run.capacity *= 4
    if macro_rate(tally) > 0.4 and len(run.mixture.df) <= first_capacity(d) // 2:
        run.capacity = first_capacity(d)  # the intricate shape was that of an earlier stage
    may_try = chains.plan.proposal in ("auto", "gradient") and not run.tried_gradient
    # At best a gradient step is worth about d^(2/3) random ones.
    cost = chains.target.gradient_cost
    if not may_try or cost is None or macro_rate(tally) > 0.1 or run.thin < 2:
        return
    plain, run.micro = chains.step_cost(run), "gradient"
    price, run.micro = chains.step_cost(run) / plain, "gaussian"
    if price < d ** (2 / 3):
        _race(chains, run, (tally.micro_jump + tally.macro_jump) / _tries(tally), price)


def _tries(tally: Tally) -> Any:
    return tally.micro_tries + tally.macro_tries


def _race(chains: Chains, run: Run, to_beat: float, price: float) -> None:
    """Keep the gradient move if it travels further for the same counted work."""
    before = run.scale, run.zeta
    run.tried_gradient, run.micro = True, "gradient"
    run.scale, run.zeta = first_scale("gradient", run.x.shape[1]), 0.9
    for _ in range(4):
        tally, _ = adapt(chains, run, 1)
    if (tally.micro_jump + tally.macro_jump) / _tries(tally) < price * to_beat:
        run.micro, (run.scale, run.zeta) = "gaussian", before
