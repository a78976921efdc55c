"""Stage 1 for a population: climb from several draws of θ, the better ones for longer.

At each halving the subjects also start afresh, as some may sit in a poor mode of their own.
"""

import numpy as np

from jmmc._errors import InputError
from jmmc._sampling.modes import multistart, surface
from jmmc._sampling.modes.gauss_newton import HINT
from jmmc._sampling.state import Search, State
from jmmc._sampling.subjects import effects as own
from jmmc._sampling.subjects import shared_climb
from jmmc._sampling.subjects.chains import PopulationChains
from jmmc._sampling.subjects.curvature import quadratic

_HALVINGS = 8, 16, 32, 80  # steps; after the last a batch ends
_STARTS, _FINALISTS = (4, 16), 4  # in a batch, and those that no halving ends
_FIRST_BATCH = 0.3  # of the budget
_SCREENED, _MOST_SCREENINGS = 4, 16  # draws of θ for each start, and tries if all are impossible
_RESTARTS = 2  # of each subject, at a halving
_AT_TOP = 5.0  # in log density, and a half for each entry of θ, as a typical draw lies so far below


def advance(chains: PopulationChains, state: State, rng: np.random.Generator) -> State:
    """One unit of work: a few steps of the current batch, or of a new one."""
    search, began, target = state.search, chains.spent(), chains.target
    if not search.climbs.is_active.any():
        search = _with_new_batch(chains, search._replace(setting=state.ensemble.setting), rng)
    climbs = search.climbs
    if search.steps in (0, *_HALVINGS[:2]) and climbs.is_active.any():
        search = search._replace(setting=target.for_climbing(climbs.x[climbs.is_active]))
    halving = next(steps for steps in _HALVINGS if steps > search.steps)
    price = max(climbs.is_active.sum(), 1) * _price_of_a_step(chains, search)
    steps = int(np.clip(chains.strategy.unit / price, 1, halving - search.steps))
    climbs = shared_climb.climb(chains, search.setting, climbs, search.prior_sd, steps)
    search = search._replace(climbs=climbs, steps=search.steps + steps)
    if search.steps == halving:
        search = _halved(chains, search, rng)
    return state._replace(search=search._replace(work=search.work + chains.spent() - began))


def is_over(chains: PopulationChains, search: Search) -> bool:
    if not len(search.climbs.x) or search.climbs.is_active.any():
        return False
    is_confirmed = multistart.is_confirmed(search.climbs, top_level(search))
    return is_confirmed or search.work > 2 * chains.strategy.climbs


def top_level(search: Search) -> float:
    """The log density above which a climb counts as having reached the highest peak."""
    return float(search.climbs.log_density.max() - _AT_TOP - len(search.prior_sd) / 2)


def _price_of_a_step(chains: PopulationChains, search: Search) -> float:
    target = chains.target
    models = 7 + len(target.in_likelihood) - len(target.in_equations)
    solves = models * (target.columns.shape[1] + 1) + 2 * len(target.in_likelihood)
    return solves * (search.setting.cost + chains.algebra)


def _halved(chains: PopulationChains, search: Search, rng: np.random.Generator) -> Search:
    climbs, target = search.climbs, chains.target
    if search.steps == _HALVINGS[-1] or search.work > 2 * chains.strategy.climbs:
        return search._replace(climbs=climbs.ended())
    order = np.argsort(-climbs.log_density)
    active = order[climbs.is_active[order]]
    climbs = climbs.ended(active[max(len(active) // 2, _FINALISTS) :])
    rows = np.flatnonzero(climbs.is_active)
    if len(rows):
        theta, effects = target.parts(climbs.x[rows])
        climbs.x[rows] = target.whole(theta, _restarted(chains, search, theta, effects, rng))
    return search._replace(climbs=climbs)


def _restarted(
    chains: PopulationChains,
    search: Search,
    theta: np.ndarray,
    effects: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each subject takes the heaviest of its own mode and those of a few fresh climbs."""
    again, setting = np.tile(theta, (_RESTARTS, 1)), search.setting
    fresh = own.climbed(chains, setting, again, own.started(chains, setting, again, rng))
    options = np.concatenate([effects, fresh])
    masses = quadratic(chains, setting, np.concatenate([theta, again]), options).log_masses()
    return own.picked(options.reshape(-1, *effects.shape), masses.reshape(-1, *effects.shape[:2]))


def _with_new_batch(chains: PopulationChains, search: Search, rng: np.random.Generator) -> Search:
    target, is_first = chains.target, not len(search.climbs.x)
    if is_first:
        search = search._replace(prior_sd=surface.prior_sd(chains, rng)[: target.shared_size])
    price = _HALVINGS[1] * _price_of_a_step(chains, search)
    n = int(np.clip(_FIRST_BATCH * chains.strategy.climbs / price, *_STARTS))
    search = multistart.with_starts(search, _screened(chains, search, n, rng))
    if is_first and target.hints.size:
        search = multistart.with_starts(search, target.hints[:, 0], HINT)
    return search


def _screened(
    chains: PopulationChains, search: Search, n: int, rng: np.random.Generator
) -> np.ndarray:
    """The best of a few draws. Among many subjects one is often impossible, and is drawn again."""
    target, setting = chains.target, search.setting
    theta, effects = target.parts(surface.drawn(chains, rng, _SCREENED * n))
    for _ in range(_MOST_SCREENINGS):
        options = np.stack([effects, own.started(chains, setting, theta, rng)])
        terms = chains.look(setting, theta, options)[0]
        effects, levels = own.picked(options, terms.at(1.0)), terms.at(1.0).max(0).sum(1)
        if np.isfinite(levels).sum() >= n:
            break
    if not (np.isfinite(levels).any() or len(search.climbs.x)):
        u = target.whole(theta, effects)
        raise InputError(target.why_impossible(chains.terms(setting, u)))
    return target.whole(theta, effects)[np.argsort(-levels, kind="stable")[:n]]
