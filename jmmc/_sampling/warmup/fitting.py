"""Fit the geometry to recent positions and to the outposts, and see what it misses."""

from dataclasses import replace

import numpy as np

from jmmc._compile.fallbacks import fell_back
from jmmc._sampling.chains import Chains
from jmmc._sampling.moves import MOVES
from jmmc._sampling.proposal import Geometry, columns, fit_coordinates, mixture
from jmmc._sampling.proposal.box import Box
from jmmc._sampling.proposal.coordinates import Coordinates, Sample, few
from jmmc._sampling.proposal.flow import MOST_POINTS, trained
from jmmc._sampling.state import State, first_tuning
from jmmc._sampling.weights import effective_size, normalised, resample

SURPRISE = 4.0  # a log density this far above what the mixture explains is not covered by it
THIN_COVER = 2.0  # and one this far above is covered thinly
_UNCOVERED = 0.004  # the share of such chains that may be a minor mode
_FLOWN, _FAINT = 0.15, 15.0  # outposts in a flow's sample: their share, and how low they may lie
_FOR_A_MIXTURE = 8000  # of a flow's points
_FAVOUR = 0.5, 0.8  # for thinly covered points, without a flow and with one
_POINTS_EACH = 8  # of outposts, for each dimension
_NO_MASS, _OUTPOSTS_SHARE = 1e-6, (0.15, 0.5)  # of the posterior, and of the macro moves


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
    afresh: bool = False,
) -> State:
    """Fit the geometry to the history, for the temperature `beta` if that is about to change.

    Once it has a `flow` it keeps one, and trains that further unless `afresh`. Points too far
    apart or too close for the linear algebra leave the geometry as it was, which is still valid.
    """
    try:
        return _refitted(chains, state, rng, beta, fine, flow, afresh)
    except np.linalg.LinAlgError as error:
        fell_back("The fit of the proposals", error)
        return state


def _refitted(
    chains: Chains,
    state: State,
    rng: np.random.Generator,
    beta: float | None,
    fine: bool,
    flow: bool,
    afresh: bool,
) -> State:
    before, slots = state.geometry, chains.slots(state.tuning)
    flow = flow or bool(before.flow.is_used)
    points, heights, effective = _training_points(state, rng, beta, fine, flow)
    sample, d = Sample(points, effective, layers=chains.target.layers), points.shape[1]
    if flow:
        points, heights = _with_missed(state, points, heights, rng)
        sample = replace(sample, raw=points, heights=heights)
        moves = tuple(kind.idle(d) for kind in MOVES)
    else:
        some = few(points)
        moves = tuple(kind.fit(rng, some, min(effective, len(some))) for kind in MOVES)
        is_intricate = state.tuning.capacity > first_tuning(d).capacity
        is_final = fine and not any(move.share for move in moves)
        sample = replace(sample, is_intricate=is_intricate, is_final=is_final)
    if before.flow.is_used and not afresh:
        maps = before.coordinates.maps[:-1]
        coordinates = Coordinates((*maps, trained(replace(sample, before=maps), before.flow)))
    else:
        coordinates = fit_coordinates(sample)
    if flow:
        points, effective = points[:_FOR_A_MIXTURE], min(effective, _FOR_A_MIXTURE)
    y, polish = coordinates.forward(points), 5 if fine else 2

    def with_mixture(fitted: mixture.Mixture) -> State:
        geometry = Geometry(coordinates, fitted, columns.robust_sd(few(y)), moves)
        return state._replace(geometry=geometry)

    is_alike = not flow and np.array_equal(coordinates.of(Box), before.coordinates.of(Box))
    if is_alike and not state.tuning.regrow and not len(state.outposts.x):
        return with_mixture(mixture.updated(before.mixture, y, effective, polish))
    state, most = state.tuned(regrow=False, grown_rate=0.0), max(state.tuning.capacity, slots // 2)
    state = with_mixture(mixture.grown(y, effective, most, polish))
    if len(_missed_outposts(state)) and len(state.geometry.mixture.df) > slots // 2:
        state = with_mixture(mixture.grown(y, effective, slots // 2, polish))
    return _with_outposts(state, slots - len(state.geometry.mixture.df))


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


def _with_outposts(state: State, most: int) -> State:
    """Further components, which are proposed far more often than their mass asks."""
    if not len(rows := _missed_outposts(state)):
        return state
    geometry, (x, height) = state.geometry, (part[rows] for part in state.outposts)
    path = geometry.coordinates.path(np.asfortranarray(x))
    parts = mixture.grown(path[-1], len(x), most + 1).select(slice(1, None))
    height = height - geometry.coordinates.log_jacobian(path) - log_evidence_guess(state)
    mass = np.exp(np.minimum(mixture.log_masses(parts, path[-1], height), 0))
    if not (kept := mass > _NO_MASS).any():
        return state
    # What holds much mass is for a flow to learn.
    share = float(np.clip(0 if geometry.flow.is_used else mass.sum() / 2, *_OUTPOSTS_SHARE))
    weights = np.sqrt(mass[kept]) + np.sqrt(mass).mean()
    weights = (1 - share) * np.exp(geometry.mixture.log_weight), share * weights / weights.sum()
    both = mixture.joined([geometry.mixture, parts.select(kept)])
    return state._replace(
        geometry=geometry._replace(mixture=both.reweighted(np.concatenate(weights)))
    )


def _training_points(
    state: State, rng: np.random.Generator, beta: float | None, fine: bool, flow: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """The history, resampled for `beta`; its log densities; and its worth in independent points."""
    (points, terms, effective), now = state.history, state.ensemble.beta
    logs = ((now if beta is None else beta) - now) * terms.likelihood
    effective *= effective_size(normalised(logs)) / len(points)
    if state.tempering.stage and state.tuning.zeta < 1:
        # Favour points that the last mixture covered thinly. Fitted to the points as they are,
        # it would only ever propose where the chains have already been.
        ratios = terms.at(now) - state.geometry.log_density(points)
        logs = logs + _FAVOUR[flow] * np.clip(ratios - np.median(ratios), 0, SURPRISE)
    n = 150 * max(10, points.shape[1], state.tuning.capacity) * (3 if fine else 1)
    n = MOST_POINTS if flow else n
    picks = rng.permutation(resample(rng, normalised(logs), min(n, len(points))))
    effective = 1 / (1 / effective + 1 / len(picks))
    # In Fortran order, as NumPy is slow along a short axis.
    return np.asfortranarray(points[picks]), terms.at(now)[picks], effective
