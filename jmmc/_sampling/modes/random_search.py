"""Stage 1 without residuals: climb by random steps, from the most promising of many prior draws.

A narrow mode can hold most of the posterior and yet almost none of any tempered version of it.
So these climbers follow the posterior itself, and look for places that the chains do not know.
"""

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.modes.gauss_newton import PEAK, Climbs
from jmmc._sampling.proposal import columns
from jmmc._sampling.state import State, first_tuning, plain_geometry
from jmmc._sampling.warmup.tuning import ACCEPTANCE, ROUND

_ROUNDS, _WORK = (3, 12), 0.01  # of climbing, as that share of the cap allows
_USUAL_CLIMBERS = 1024
_CULLING = 3  # rounds between two
_SCREENING = 1.2e-3  # the share of the cap that is spent on prior draws to pick the starts from
_MOST_SCREENED = 160  # for each climber
_HOME = 0.01  # a climber where κ is denser than at this share of the chains has found nothing


def is_cheap(chains: Chains, state: State) -> bool:
    return _affordable_rounds(chains, state) >= _ROUNDS[1]


def climbed(chains: Chains, state: State, rng: np.random.Generator) -> Climbs:
    """The volume of a peak is taken from the length of its climber's steps."""
    n, d = state.ensemble.x.shape
    x, rounds = (
        _starts(chains, state, rng),
        int(np.clip(_affordable_rounds(chains, state), *_ROUNDS)),
    )
    climbers = state._replace(ensemble=state.ensemble._replace(x=x), geometry=plain_geometry(x))
    climbers = climbers.tuned(zeta=1.0, scale=np.full(n, 0.15 * first_tuning(d).scale), every=0)
    home = np.quantile(state.geometry.log_density(state.ensemble.x), _HOME)
    for done in range(1, rounds + 1):
        climbers, _, tally = chains.move(climbers, ROUND, 1)
        surplus = tally.walk_accepted / ROUND - ACCEPTANCE
        climbers = climbers.tuned(scale=climbers.tuning.scale * np.exp(3 * surplus))
        if done % _CULLING == 0 and done < rounds:
            # Those who have come home, and the lower half of the rest, join the better ones.
            is_home = state.geometry.log_density(climbers.ensemble.x) > home
            depth = np.where(is_home, np.inf, -climbers.ensemble.log_density())
            picks = np.argsort(depth, kind="stable")[np.arange(n) % (n // 2)]
            climbers = climbers._replace(ensemble=climbers.ensemble.take(picks))
            climbers = climbers.tuned(scale=climbers.tuning.scale[picks])
    widths = 3 * d**0.5 * climbers.tuning.scale[:, None] * columns.robust_sd(x)
    return (
        Climbs.at(climbers.ensemble.x, PEAK)
        .ended()
        ._replace(
            log_density=climbers.ensemble.log_density(),
            log_likelihood=climbers.ensemble.terms.likelihood,
            log_volume=np.log(widths).sum(1),
        )
    )


def _affordable_rounds(chains: Chains, state: State) -> float:
    step = chains.step_cost(state) / len(state.ensemble.x) * _USUAL_CLIMBERS
    return _WORK * chains.strategy.work_cap / (ROUND * step)


def _starts(chains: Chains, state: State, rng: np.random.Generator) -> np.ndarray:
    """Of many prior draws, those that stand highest among others that should stand as high.

    Half are compared with draws as far from what is known. Far out that says little, so half are
    compared with draws for which a smooth fit expects the same log density.
    """
    affordable = _SCREENING * chains.strategy.work_cap / chains.step_cost(state)
    n, many = len(state.ensemble.x), int(np.clip(affordable, 1, _MOST_SCREENED))
    drawn = chains.target.draw_prior(rng, min(many, 4) * n)
    drawn = np.where(np.isfinite(drawn), drawn, state.ensemble.x[0])
    # Starts need not follow the prior exactly, so most come from its marginals, which is cheaper.
    places = rng.uniform(0, len(drawn) - 1, (drawn.shape[1], many * n - len(drawn)))
    ordered, below = np.sort(drawn.T), places.astype(int)
    low, high = (np.take_along_axis(ordered, below + i, 1) for i in (0, 1))
    x = np.concatenate([drawn, (low + (places - below) * (high - low)).T])
    if many == 1:
        return x
    log_density = chains.evaluator(state.tuning)(state.ensemble.setting, x).at(1.0)
    chains.count(work=many * chains.step_cost(state))
    known = np.argsort(state.geometry.log_density(x))
    levels = np.empty((x.shape[1] + 1, len(x)))
    levels[:-1] = np.hstack([columns.ranks(drawn).T, places]) / len(drawn)
    levels[-1, known] = np.linspace(0, 1, len(x))
    expected = np.argsort(_smoothed(log_density, levels, len(drawn)))
    peers = np.concatenate([known, expected]).reshape(n, 2 * many)
    return x[peers[np.arange(n), log_density[peers].argmax(1)]]


def _smoothed(log_density: np.ndarray, levels: np.ndarray, count: int) -> np.ndarray:
    """A sum of cubics in the rows of `levels`, fitted to the ranks of the first `count` points."""
    few, ranks = levels[:, :count], np.argsort(np.argsort(log_density[:count]))
    design = np.vstack([few, few**2, few**2 * few, np.ones(count)])
    a, b, c = np.split(np.linalg.lstsq(design @ design.T, design @ ranks)[0][:-1], 3)
    total = np.zeros(levels.shape[1])
    for i, row in enumerate(levels):  # a row at a time, which stays in the cache
        total += row * (a[i] + row * (b[i] + row * c[i]))
    return total
