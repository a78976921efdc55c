"""Adaptation: fit the geometry to recent positions, and set the step, ζ and the kind of step."""

import numpy as np

from jmmc._ensemble.block import Path, Tally
from jmmc._ensemble.chains import Chains
from jmmc._ensemble.geometry import Geometry, columns, fit_coordinates, mixture
from jmmc._ensemble.geometry.box import Box
from jmmc._ensemble.geometry.coordinates import Sample, few
from jmmc._ensemble.geometry.flow import MOST_POINTS
from jmmc._ensemble.moves import MOVES
from jmmc._ensemble.state import History, State, first_tuning
from jmmc._ensemble.target import Terms
from jmmc._ensemble.warmup.mixing import correlation, snapshot
from jmmc._ensemble.weights import effective_size, normalised, resample

ROUND = 8  # records between two adaptations
ACCEPTANCE = {"gaussian": 0.35, "gradient": 0.62}  # the random short steps raise the usual aims
SURPRISE = 4.0  # a log density this far above what the mixture explains is not covered by it
THIN_COVER = 2.0  # and one this far above is covered thinly
_FLOWN, _FAINT = (
    0.1,
    15.0,
)  # outposts in a flow's sample: their share, and the most that they lie low
_POINTS_EACH = 8  # of outposts, for each dimension
_NO_MASS, _OUTPOSTS_SHARE = 1e-6, (0.05, 0.5)  # of the posterior, and of the macro moves
_UNCOVERED = 0.004  # the share of such chains that may be a minor mode
_LONGEST, _LONGEST_PULLED = 4.0, 1.2  # micro steps; a longer pulled one is only another macro move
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
    chains: Chains,
    state: State,
    rng: np.random.Generator,
    beta: float | None = None,
    fine: bool = False,
    flow: bool = False,
) -> State:
    """Fit the geometry to the history, for the temperature `beta` if that is about to change."""
    tuning, slots = state.tuning, chains.slots(state.tuning)
    most = max(tuning.capacity, slots // 2)
    points, heights, effective = _training_points(state, rng, beta, fine)
    if flow := flow or bool(state.geometry.flow.is_used):
        points, heights = _with_missed(state, points, heights, rng)
    some, polish, before = few(points), 5 if fine else 2, state.geometry
    moves = tuple(
        kind.idle(some.shape[1]) if flow else kind.fit(rng, some, min(effective, len(some)))
        for kind in MOVES
    )
    is_intricate = tuning.capacity > first_tuning(points.shape[1]).capacity
    is_final = fine and not any(move.share for move in moves)
    sample = Sample(
        points, effective, is_intricate, is_final, chains.target.layers, heights if flow else None
    )
    coordinates = fit_coordinates(sample)
    y = coordinates.forward(points)
    has_new_box = (coordinates.of(Box).after != before.coordinates.of(Box).after).any()
    if tuning.regrow or flow or has_new_box or len(state.outposts.x):
        fitted = mixture.grown(y, effective, most, polish)
        state = state.tuned(regrow=False, grown_rate=0.0)
    else:
        fitted = mixture.updated(before.mixture, y, effective, polish)
    state = state._replace(geometry=Geometry(coordinates, fitted, columns.robust_sd(few(y)), moves))
    if len(missed := _missed_outposts(state)) and len(fitted.df) > slots // 2:
        fitted = mixture.grown(y, effective, slots // 2, polish)
        state = state._replace(geometry=state.geometry._replace(mixture=fitted))
        missed = _missed_outposts(state)
    return _with_outposts(state, missed, slots - len(fitted.df)) if len(missed) else state


def _with_missed(
    state: State, points: np.ndarray, heights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A flow that has not seen the outposts would twist the places where they are."""
    x, height = state.outposts
    rows = np.flatnonzero(height > np.median(heights) - _FAINT)[: int(_FLOWN * len(points))]
    if not len(rows):
        return points, heights
    order = rng.permutation(len(points) + len(rows))
    return np.concatenate([points, x[rows]])[order], np.append(heights, height[rows])[order]


def _missed_outposts(state: State) -> np.ndarray:
    """The rows of those that the mixture covers thinly, if they are enough for a component."""
    x, height = state.outposts
    if not len(x):
        return np.zeros(0, int)
    ratios = height - state.geometry.log_density(x) - log_evidence_guess(state)
    rows = np.flatnonzero(ratios > THIN_COVER)
    return rows if len(rows) > _POINTS_EACH * x.shape[1] else rows[:0]


def _with_outposts(state: State, rows: np.ndarray, most: int) -> State:
    """Further components, which are proposed far more often than their mass asks."""
    geometry, (x, height) = state.geometry, (part[rows] for part in state.outposts)
    path = geometry.coordinates.path(np.asfortranarray(x))
    parts = mixture.grown(path[-1], len(x), most + 1).select(slice(1, None))
    height = height - geometry.coordinates.log_jacobian(path) - log_evidence_guess(state)
    mass = np.exp(np.minimum(mixture.log_masses(parts, path[-1], height), 0))
    if not (kept := mass > _NO_MASS).any():
        return state
    share = float(np.clip(np.sqrt(mass.sum()), *_OUTPOSTS_SHARE))
    weights = np.sqrt(mass[kept]) + np.sqrt(mass).mean()
    weights = (1 - share) * np.exp(geometry.mixture.log_weight), share * weights / weights.sum()
    both = mixture.joined([geometry.mixture, parts.select(kept)])
    return state._replace(
        geometry=geometry._replace(mixture=both.reweighted(np.concatenate(weights)))
    )


def _training_points(
    state: State, rng: np.random.Generator, beta: float | None, fine: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """The history, resampled for `beta`; its log densities; and its worth in independent points."""
    (points, terms, effective), now = state.history, state.ensemble.beta
    logs = ((now if beta is None else beta) - now) * terms.likelihood
    effective *= effective_size(normalised(logs)) / len(points)
    if state.tempering.stage and state.tuning.zeta < 1:
        # Favour points that the last mixture covered thinly. Fitted to the points as they are,
        # it would only ever propose where the chains have already been.
        ratios = terms.at(now) - state.geometry.log_density(points)
        logs = logs + 0.5 * np.clip(ratios - np.median(ratios), 0, SURPRISE)
    n = 150 * max(10, points.shape[1], state.tuning.capacity) * (3 if fine else 1)
    n = MOST_POINTS if state.geometry.flow.is_used else n
    picks = rng.permutation(resample(rng, normalised(logs), min(n, len(points))))
    # In Fortran order, as NumPy is slow along a short axis.
    return (
        np.asfortranarray(points[picks]),
        terms.at(now)[picks],
        1 / (1 / effective + 1 / len(picks)),
    )


def remember(state: State, path: Path, memory: float, adds_up: bool = False) -> State:
    """Keep a block's later positions. `memory` is its first and last positions' correlation.

    If it `adds_up`, the earlier positions that stay count as independent ones too.
    """
    first = 1 if memory < _INDEPENDENT or state.ensemble.beta == 1 else 3
    new = [x[:, first:].reshape(-1, *x.shape[2:]) for x in (path.x, *path.terms)]
    if state.phase == "settle":
        # A mixture fitted to the chains helps them leave a remote place more than return to it.
        # Round after round that would wear a ridge's ends away, so some of every round stays.
        n, old = len(new[0]), (state.history.x, *state.history.terms)
        step = 1 if state.geometry.flow.is_used else 4  # a flow learns from every point
        new = [np.concatenate([a[:-n], a[-n::step], b]) for a, b in zip(old, new, strict=True)]
    # The correlation belongs to the slowest direction, so most others are better off than this.
    each = float(np.clip(-np.log(max(memory, _INDEPENDENT)), 0.5, 3))
    effective = len(path.x) * each + (adds_up and state.phase == "settle") * state.history.effective
    return state._replace(history=History(new[0], Terms(*new[1:]), min(effective, len(new[0]))))


def adapt(chains: Chains, state: State, thin: int) -> tuple[State, Tally, float]:
    """Take one round of steps and retune. Also returns its tally, and the correlation across it."""
    start, tuning = snapshot(state), state.tuning
    state, path, tally = chains.move(state, ROUND, thin)
    tally, memory = tally.summed(), correlation(start, snapshot(state))
    surplus = tally.walk_accepted / max(tally.walk_tries, 1) - ACCEPTANCE[tuning.micro]
    micro = tally.micro_jump / max(tally.micro_tries, 1)
    macro = tally.macro_jump / max(tally.macro_tries, 1)
    least = _SPECIAL_ZETA if state.geometry.has_special_move else _ZETA[0]
    longest = _LONGEST_PULLED if tuning.micro == "gaussian" and tuning.zeta < 1 else _LONGEST
    grown_rate = tuning.grown_rate or tally.macro_rate
    has_declined = tally.macro_rate < max(_POOR, min(_GOOD, _DECLINE * grown_rate))
    adds_up = tally.macro_rate < _GOOD or chains.is_costly
    state = remember(state, path, memory, adds_up).tuned(
        scale=float(np.clip(tuning.scale * np.exp(2 * surplus), 1e-6, longest)),
        zeta=float(np.clip(micro**2 / (micro**2 + macro**2 + 1e-300), least, _ZETA[1])),
        grown_rate=grown_rate,
        regrow=has_declined or is_uncovered(state),
    )
    return state, tally, memory


def strengthen(chains: Chains, state: State, tally: Tally) -> State:
    """Where the macro move fails, try more components, or a gradient. Each costs a compilation."""
    d, rate, used = chains.target.size, tally.macro_rate, len(state.geometry.mixture.df)
    capacity, usual = state.tuning.capacity, first_tuning(d).capacity
    if (
        rate < _LOW
        and used == capacity == chains.slots(state.tuning)
        and capacity * d < _MOST_ENTRIES
    ):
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
