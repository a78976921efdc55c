"""Stage 1: climb from many starts, the better ones for longer (successive halving).

Batches of starts follow each other until several have reached the top.
If a share of the budget does not suffice for that, the best climbs hop on with the rest.
"""

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.modes import gauss_newton, hopping
from jmmc._sampling.modes.gauss_newton import HINT, PRIOR, Climbs
from jmmc._sampling.modes.surface import drawn, prior_sd, surface_of
from jmmc._sampling.state import Search, State

_INDEPENDENT = 2  # climbs from the prior that must reach the posterior, unless a witness has
LIGHT = 3.0  # in log mass below the heaviest; a spike may be high and yet hold nothing
_HALVINGS = 15, 30, 60, 150, 400  # steps; after the last a batch ends
_STARTS, _MOST_STARTS = (16, 256), 4096  # in one batch, and in all
_FIRST_BATCH, _FAIR_SEARCH = 0.15, 0.25  # of the budget
_SCREENED = 4  # prior draws for each start
_AT_TOP = 2.0  # in log density
_SMOOTH, _AGREED = 0.4, 6  # starts that must reach the top: a share of all, or else a number
_FRESH = 0.35  # the share of the budget for new starts
_CHALLENGE = 0.25  # of the work so far, for hops from a top on which the starts agree
_HURRY = 4  # times less work in a unit, if its only aim is to have an answer
ALGEBRA = 1e5  # the host's work for each solve


def advance(chains: Chains, state: State, rng: np.random.Generator, budget: float) -> State:
    """One unit of work: a few steps of the current batch or of a new one, or else hops.

    `budget` is the work that the whole search may take.
    """
    search, began, solves = state.search, chains.spent(), chains.counters.solves
    work = chains.strategy.unit / (_HURRY if chains.deadline.is_overdue else 1)
    if _awaits_hops(search, budget):
        work = min(work, _CHALLENGE * search.work)
    elif not search.climbs.is_active.any() and _may_start_more(search, budget):
        state = state._replace(search=_with_new_batch(chains, search, rng, budget))
    if state.search.climbs.is_active.any():
        search = _climbed(chains, state, work)
    else:
        search = _hopped(chains, state, work, rng)
    chains.spent()
    chains.count(work=ALGEBRA * (chains.counters.solves - solves))
    search = search._replace(work=search.work + chains.counters.work - began)
    return state._replace(search=_halved(search, budget) if search.steps in _HALVINGS else search)


def _climbed(chains: Chains, state: State, work: float) -> Search:
    """Advance the current batch, at most to its next halving."""
    search, climbs = state.search, state.search.climbs
    if search.steps in (0, *_HALVINGS):
        setting = chains.target.for_climbing(climbs.x[climbs.is_active], state.ensemble.setting)
        search = search._replace(setting=setting)
    halving = next(steps for steps in _HALVINGS if steps > search.steps)
    affordable = work / climbs.is_active.sum() / _price_of_a_step(chains, search)
    steps = int(np.clip(affordable, 1, halving - search.steps))
    look, nudge = chains.look(state, search.setting), chains.target.nudger(search.setting)
    climbs = gauss_newton.climb(look, climbs, search.prior_sd, steps, nudge)
    return search._replace(climbs=climbs, steps=search.steps + steps)


def _hopped(chains: Chains, state: State, work: float, rng: np.random.Generator) -> Search:
    search = state.search
    steps = work / _price_of_a_step(chains, search)
    surface = surface_of(chains, state, search.setting, rng)
    return search._replace(climbs=hopping.hopped(surface, search.climbs, steps, rng), steps=0)


def is_over(search: Search, budget: float) -> bool:
    climbs = search.climbs
    if not len(climbs.x) or climbs.is_active.any():
        return False
    has_stood = _has_a_likely_top(search, budget) and not _awaits_hops(search, budget)
    return is_spent(search, budget) or not is_rugged(climbs) or has_stood


def _has_a_likely_top(search: Search, budget: float) -> bool:
    """A rugged density may have a common false top, so hits count only after a fair search."""
    is_fair = len(search.climbs.x) > _STARTS[1] or search.work > _FAIR_SEARCH * budget
    return is_fair and is_agreed(search.climbs)


def _awaits_hops(search: Search, budget: float) -> bool:
    """Whether a batch has ended with a likely top, from which no climb has hopped since."""
    has_ended = search.steps > 0 and not search.climbs.is_active.any()
    return has_ended and _has_a_likely_top(search, budget)


def is_spent(search: Search, budget: float) -> bool:
    return search.work >= budget or len(search.climbs.x) >= _MOST_STARTS


def level_to_reach(climbs: Climbs, log_density: np.ndarray) -> float:
    """The log density at which a climb has confirmed draws that have these.

    Lesser peaks may stand above the draws too, so it must also be that of the highest heavy peak.
    """
    is_heavy = climbs.log_mass >= climbs.log_mass.max(initial=-np.inf) - LIGHT
    top = climbs.log_density[is_heavy].max(initial=-np.inf)
    return float(max(np.median(log_density), top - _AT_TOP))


def is_confirmed(climbs: Climbs, level: float) -> bool:
    """Whether enough independent climbs have reached a log density."""
    return reaching(climbs, level) >= _INDEPENDENT


def is_agreed(climbs: Climbs) -> bool:
    """Whether so many independent climbs have reached the top that a higher one is unlikely."""
    return _at_the_top(climbs) >= _AGREED


def is_rugged(climbs: Climbs) -> bool:
    """Whether most climbs from the prior end below the top."""
    return _at_the_top(climbs) < _SMOOTH * reaching(climbs, -np.inf)


def has_a_new_top(climbs: Climbs) -> bool:
    """Whether some peak stands above all those that a leg has covered."""
    covered = climbs.log_density[climbs.is_covered].max(initial=-np.inf)
    return bool(climbs.log_density.max() > covered + _AT_TOP)


def reaching(climbs: Climbs, level: float, origin: int = PRIOR) -> int:
    """How many climbs of that origin have reached a log density."""
    return int(((climbs.origin == origin) & (climbs.log_density >= level)).sum())


def with_starts(search: Search, x: np.ndarray, origin: int | np.ndarray = PRIOR) -> Search:
    return search._replace(climbs=search.climbs.joined(Climbs.at(x, origin)), steps=0)


def _at_the_top(climbs: Climbs) -> int:
    return reaching(climbs, climbs.log_density.max(initial=-np.inf) - _AT_TOP)


def _halved(search: Search, budget: float) -> Search:
    """End the lower half of the active climbs, or all but those at the top if none is needed."""
    climbs = search.climbs
    if search.steps == _HALVINGS[-1] or search.work > 2 * budget:
        return search._replace(climbs=climbs.ended())
    active = np.flatnonzero(climbs.is_active)
    order = active[np.argsort(climbs.log_density[active])]
    ending = order[: len(order) // 2]
    is_low = climbs.log_density[order] < climbs.log_density.max() - _AT_TOP
    if search.steps > _HALVINGS[0] and not is_rugged(climbs):
        ending = np.union1d(ending, order[is_low])
    return search._replace(climbs=climbs.ended(ending))


def _price_of_a_step(chains: Chains, search: Search) -> float:
    return gauss_newton.solves_of_a_step(chains.target.nudges) * (search.setting.cost + ALGEBRA)


def _affordable_starts(search: Search, budget: float) -> float:
    return (_FRESH * budget - search.work) / search.work * len(search.climbs.x)


def _may_start_more(search: Search, budget: float) -> bool:
    return not len(search.climbs.x) or _affordable_starts(search, budget) >= _STARTS[0]


def _with_new_batch(
    chains: Chains, search: Search, rng: np.random.Generator, budget: float
) -> Search:
    """The first has the hints too."""
    climbs, target = search.climbs, chains.target
    if not len(climbs.x):
        setting = target.for_climbing(drawn(chains, rng, 4 * _STARTS[0]))
        search = search._replace(prior_sd=prior_sd(chains, rng), setting=setting)
        price = _HALVINGS[1] * _price_of_a_step(chains, search)
        n = int(np.clip(_FIRST_BATCH * budget / price, *_STARTS))
        search = with_starts(search, _screened(chains, search, n, rng))
        return (
            with_starts(search, np.concatenate(target.hints), HINT) if target.hints.size else search
        )
    n = int(min(_affordable_starts(search, budget), _STARTS[1], len(climbs.x)))
    return with_starts(search, _screened(chains, search, n, rng))


def _screened(chains: Chains, search: Search, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each start is the best of a few prior draws."""
    x = drawn(chains, rng, _SCREENED * n)
    levels = chains.target.look(search.setting, x)[0].at(1.0)
    return x[np.argsort(-levels - 1e-9 * np.arange(len(x)))[:n]]
