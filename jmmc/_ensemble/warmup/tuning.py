"""Adaptation: fit the geometry to recent positions, and set the step, ζ and the kind of step."""

import numpy as np

from jmmc._ensemble.block import Path, Tally
from jmmc._ensemble.chains import Chains
from jmmc._ensemble.geometry import Geometry, columns, fit_coordinates, mixture
from jmmc._ensemble.geometry.coordinates import Sample, few
from jmmc._ensemble.moves import MOVES
from jmmc._ensemble.state import History, State, first_tuning
from jmmc._ensemble.target import Terms
from jmmc._ensemble.warmup.mixing import correlation, snapshot
from jmmc._ensemble.weights import effective_size, normalised, resample

ROUND = 8  # records between two adaptations
ACCEPTANCE = {"gaussian": 0.35, "gradient": 0.62}  # the random short steps raise the usual aims
SURPRISE = 4.0  # a log density this far above what the mixture explains is not covered by it
_UNCOVERED = 0.004  # the share of such chains that may be a minor mode
_INDEPENDENT = 0.05  # a correlation across a round that counts as none
_ZETA = 0.1, 0.9  # each branch must be tried, to learn what it is worth
_SPECIAL_ZETA = 0.5  # the least, while a special move does what the macro move cannot
# The macro move's acceptance: below the first a gradient is tried, below the second the mixture is
# grown afresh, below the third it gets more components, and above the last it is left alone.
_FAILING, _POOR, _LOW, _GOOD = 0.1, 0.15, 0.2, 0.4
_DECLINE = 0.8  # of the acceptance that a fresh mixture had
_MOST_ENTRIES = 200  # components times dimensions, beyond which more cost more than they gain


def excess(state: State) -> np.ndarray:
    """At each chain, the log ratio of the target to the mixture."""
    return state.ensemble.log_density() - state.geometry.log_density(state.ensemble.x)


def log_evidence_guess(state: State) -> float:
    return float(np.nan_to_num(np.median(excess(state))))


def is_uncovered(state: State) -> bool:
    """Whether some chains, perhaps a whole minor mode, are where the mixture is far too thin."""
    ratios = excess(state)
    return bool((ratios > np.median(ratios) + SURPRISE).mean() > _UNCOVERED)


def refit(
    state: State, rng: np.random.Generator, beta: float | None = None, fine: bool = False
) -> State:
    """Fit the geometry to the history, for the temperature `beta` if that is about to change."""
    points, effective = _training_points(state, rng, beta, fine)
    tuning, some, polish = state.tuning, few(points), 5 if fine else 2
    moves = tuple(kind.fit(rng, some, min(effective, len(some))) for kind in MOVES)
    is_intricate = tuning.capacity > first_tuning(points.shape[1]).capacity
    is_final = fine and not any(move.share for move in moves)
    coordinates = fit_coordinates(Sample(points, effective, is_intricate, is_final))
    points = coordinates.forward(points)
    if tuning.regrow:
        fitted = mixture.grown(points, effective, tuning.capacity, polish)
        state = state.tuned(regrow=False, grown_rate=0.0)
    else:
        fitted = mixture.updated(state.geometry.mixture, points, effective, polish)
    return state._replace(
        geometry=Geometry(coordinates, fitted, columns.robust_sd(few(points)), moves)
    )


def _training_points(
    state: State, rng: np.random.Generator, beta: float | None, fine: bool
) -> tuple[np.ndarray, float]:
    """The history, resampled for `beta`, and how many independent points that is worth."""
    (points, terms, effective), now = state.history, state.ensemble.beta
    logs = ((now if beta is None else beta) - now) * terms.likelihood
    effective *= effective_size(normalised(logs)) / len(points)
    if state.tempering.stage:
        # Favour points that the last mixture covered thinly. Fitted to the points as they are,
        # it would only ever propose where the chains have already been.
        ratios = terms.at(now) - state.geometry.log_density(points)
        logs = logs + 0.5 * np.clip(ratios - np.median(ratios), 0, SURPRISE)
    n = 150 * max(10, points.shape[1], state.tuning.capacity) * (3 if fine else 1)
    picks = rng.permutation(resample(rng, normalised(logs), min(n, len(points))))
    # In Fortran order, as NumPy is slow along a short axis.
    return np.asfortranarray(points[picks]), 1 / (1 / effective + 1 / len(picks))


def remember(state: State, path: Path, memory: float) -> State:
    """Keep a block's later positions. `memory` is its first and last positions' correlation."""
    first = 1 if memory < _INDEPENDENT or state.ensemble.beta == 1 else 3
    new = [x[:, first:].reshape(-1, *x.shape[2:]) for x in (path.x, *path.terms)]
    if state.phase == "settle":
        # A mixture fitted to the chains helps them leave a remote place more than return to it.
        # Round after round that would wear a ridge's ends away, so some of every round stays.
        n, old = len(new[0]), (state.history.x, *state.history.terms)
        new = [np.concatenate([a[:-n], a[-n::4], b]) for a, b in zip(old, new, strict=True)]
    # The correlation belongs to the slowest direction, so most others are better off than this.
    each = float(np.clip(-np.log(max(memory, _INDEPENDENT)), 0.5, 3))
    return state._replace(history=History(new[0], Terms(*new[1:]), len(path.x) * each))


def adapt(chains: Chains, state: State, thin: int) -> tuple[State, Tally, float]:
    """Take one round of steps and retune. Also returns its tally, and the correlation across it."""
    start, tuning = snapshot(state), state.tuning
    state, path, tally = chains.move(state, ROUND, thin)
    tally, memory = tally.summed(), correlation(start, snapshot(state))
    surplus = tally.walk_accepted / max(tally.walk_tries, 1) - ACCEPTANCE[tuning.micro]
    micro = tally.micro_jump / max(tally.micro_tries, 1)
    macro = tally.macro_jump / max(tally.macro_tries, 1)
    least = _SPECIAL_ZETA if state.geometry.has_special_move else _ZETA[0]
    grown_rate = tuning.grown_rate or tally.macro_rate
    has_declined = tally.macro_rate < max(_POOR, min(_GOOD, _DECLINE * grown_rate))
    state = remember(state, path, memory).tuned(
        scale=float(np.clip(tuning.scale * np.exp(2 * surplus), 1e-6, 4)),
        zeta=float(np.clip(micro**2 / (micro**2 + macro**2 + 1e-300), least, _ZETA[1])),
        grown_rate=grown_rate,
        regrow=has_declined or is_uncovered(state),
    )
    return state, tally, memory


def strengthen(chains: Chains, state: State, tally: Tally) -> State:
    """Where the macro move fails, try more components, or a gradient. Each costs a compilation."""
    d, rate, used = chains.target.size, tally.macro_rate, len(state.geometry.mixture.df)
    capacity, usual = state.tuning.capacity, first_tuning(d).capacity
    if rate < _LOW and used == capacity and capacity * d < _MOST_ENTRIES:
        state = state.tuned(capacity=4 * capacity)
    if rate > _GOOD and used <= usual // 2:
        state = state.tuned(capacity=usual)  # the intricate shape was that of an earlier stage
    may_try = chains.plan.proposal in ("auto", "gradient") and not state.tuning.tried_gradient
    if not (may_try and chains.target.gradient_cost) or rate > _FAILING or state.tuning.thin < 2:
        return state
    price = chains.step_cost(state.tuned(micro="gradient")) / chains.step_cost(state)
    # At best a gradient step is worth about d^(2/3) random ones.
    return _race(chains, state, price * _travel(tally)) if price < d ** (2 / 3) else state


def _travel(tally: Tally) -> float:
    return float((tally.micro_jump + tally.macro_jump) / tally.tries)


def _race(chains: Chains, state: State, to_beat: float) -> State:
    """Keep the gradient move if it travels further for the same counted work."""
    before, scale = state.tuning, first_tuning(chains.target.size, "gradient").scale
    state = state.tuned(tried_gradient=True, micro="gradient", scale=scale, zeta=_ZETA[1])
    for _ in range(4):
        state, tally, _ = adapt(chains, state, 1)
    if _travel(tally) < to_beat:
        return state.tuned(micro="gaussian", scale=before.scale, zeta=before.zeta)
    return state
