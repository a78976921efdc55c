"""Survey the posterior with the manifold move, so that a flow can learn all of it at once.

The kernel's steps have κ's shape, so they creep along a ridge only as fast as κ follows.
The manifold move owes nothing to κ, and crosses the ridge in a hundred steps or so.
A step takes some twenty solves, so only the first few chains take part.
"""

from typing import NamedTuple

import numpy as np

from jmmc._sampling import evidence, manifold
from jmmc._sampling.chains import Chains
from jmmc._sampling.modes import multistart, randomised
from jmmc._sampling.modes.surface import Surface, drawn, solver_for_slopes, surface_of
from jmmc._sampling.state import Ensemble, State
from jmmc._sampling.strategy import power_of_two
from jmmc._sampling.target import Terms
from jmmc._sampling.warmup.fitting import log_evidence_guess
from jmmc._sampling.warmup.tempering import with_setting
from jmmc._sampling.warmup.tuning import path_through, remember

_UNITS = 2.5  # of work in one walk
_FIRST_WALKS = 4  # at most
_WALKERS = 32, 256
_STEPS, _MOST_STEPS = 80, 120  # of each walker, in one walk
_SPREADING = 1.0  # the growth in the logarithm of the walkers' volume, that earns a further walk
# The reach, in prior sds: its first value, the factor by which it varies from step to step, and
# the acceptance that it is tuned for.
_REACH, _SPREAD, _ACCEPTANCE = 0.2, 2.0, 0.4
_SOLVED = 0.97  # of the walkers, at which the chains' solver must succeed
_INDEPENDENT = 3  # points that a walker's path is worth


class Survey(NamedTuple):
    """κ has not seen a walk, which is therefore a test of it."""

    missed: float  # the share of the posterior that κ misses, by the walk's later half
    walkers: Ensemble  # at its end


def surveyed(chains: Chains, state: State, rng: np.random.Generator) -> tuple[State, Survey]:
    visited = walk(chains, state, rng, is_first=not state.settling.rounds)
    return with_walk(chains, _with_a_solver_for(chains, state, visited[:, -1], rng), visited)


def walk(chains: Chains, state: State, rng: np.random.Generator, is_first: bool) -> np.ndarray:
    """The positions after every second step, of the shape (walkers, records, coordinates).

    The first walk has twice the walkers. They are scattered, and walk on while they spread.
    """
    setting = solver_for_slopes(chains, state)
    surface, solves = surface_of(chains, state, setting, rng), manifold.solves(chains.target.nudges)
    affordable = _UNITS * chains.strategy.unit / solves / (setting.cost + multistart.ALGEBRA)
    start = state.ensemble.x[: power_of_two((1 + is_first) * affordable / _STEPS, _WALKERS)]
    before = _log_volume(start)
    if is_first and not state.geometry.flow.is_used:
        start = _scattered(chains, surface, start, rng)
    walkers, reach, n = manifold.Walkers.at(surface, start), _REACH, len(start)
    positions, steps = [], min(affordable / n, _MOST_STEPS)
    for _ in range(_FIRST_WALKS if is_first else 1):
        for _ in range(max(1, round(steps / 2))):
            chains.deadline.check()
            for reaches in reach * _SPREAD ** rng.uniform(-1, 1, (2, n)):
                moved = manifold.step(surface, walkers, reaches, rng)
                reach = min(1, reach * np.exp((len(moved) / n - _ACCEPTANCE) / 2))
            positions.append(walkers.x.copy())
        if (after := _log_volume(walkers.x)) - before < _SPREADING:
            break
        before = after
    return np.stack(positions, 1)


def with_walk(chains: Chains, state: State, visited: np.ndarray) -> tuple[State, Survey]:
    """Add a walk to the history, and put the chains that took it at its end."""
    (n, records, d), (x, terms, setting, _) = visited.shape, state.ensemble
    points = visited.reshape(-1, d)
    found = np.reshape(chains.evaluator(state.tuning)(setting, points), (2, n, records))
    algebra = 2 * manifold.solves(chains.target.nudges) * multistart.ALGEBRA
    chains.count(work=len(points) * (algebra + setting.cost))
    # The walk had the climbs' solver. Where the chains' own fails, a chain is where it set out.
    is_solved = np.isfinite(found.sum(0))
    visited = np.where(is_solved[..., None], visited, x[:n, None])
    levels = Terms(*np.where(is_solved, found, np.array(terms)[:, :n, None]))
    path, guess = path_through(state, visited, levels), log_evidence_guess(state)
    missed = float(evidence.cut_off(path.log_weight[:, records // 2 :], guess).mean())
    state = remember(state, path, guess, _INDEPENDENT * n)
    walkers = state.ensemble._replace(x=visited[:, -1], terms=levels.take(np.s_[:, -1]))
    return with_walkers(state, walkers), Survey(missed, walkers)


def with_walkers(state: State, walkers: Ensemble) -> State:
    """Put the first chains where the walkers are."""
    rest = state.ensemble.take(slice(len(walkers.x), None))
    terms = Terms(*np.concatenate([walkers.terms, rest.terms], 1))
    return state._replace(
        ensemble=rest._replace(x=np.concatenate([walkers.x, rest.x]), terms=terms)
    )


def _with_a_solver_for(
    chains: Chains, state: State, x: np.ndarray, rng: np.random.Generator
) -> State:
    """The chains' solver suits where they have been, and may wall off what the walkers found."""
    setting, evaluate = state.ensemble.setting, chains.evaluator(state.tuning)
    if np.isfinite(evaluate(setting, x).at(1.0)).mean() > _SOLVED:
        return state
    both = rng.permutation(np.concatenate([x, state.ensemble.x[-len(x) :]]))
    return with_setting(chains, state, chains.target.refine(setting, both, evaluate), rng)


def _scattered(
    chains: Chains, surface: Surface, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    chains.count(work=len(x) * randomised.STEPS * chains.target.nudges * multistart.ALGEBRA)
    aims = drawn(chains, rng, len(x))
    return randomised.optimised(surface, x, aims, lambda x: chains.target.values(x)[1], rng)


def _log_volume(x: np.ndarray) -> float:
    return float(np.log(x.std(0) + 1e-300).sum())
