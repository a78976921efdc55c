"""The peaks of a posterior that has residuals, from as many starts as its ruggedness asks for."""

import functools

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.state import State
from jmmc._sampling.warmup import gauss_newton
from jmmc._sampling.warmup.gauss_newton import Look, Peaks

_USUAL_WORK = 0.1  # of that of the warm-up so far
_MOST_WORK = 0.1  # of the cap, on a rugged posterior
_OVERHEAD = 1e5  # of a solve with error control, and the algebra on the host
_STARTS = 16, 256  # in one batch
_MOST_STARTS = 4096
_AT_TOP = 2.0  # in log density
_SMOOTH = 0.5  # the share of the first starts that reach the top, if no more are needed
_CONFIRMED = 6  # fresh starts that must reach it otherwise
_PARENTS, _DISTINCT = 16, 0.3  # of new starts: the highest peaks, so far apart in height
_REDRAWN = 0.1, 0.5  # the share of a parent's coordinates


def looker(chains: Chains, state: State) -> Look | None:
    look = chains.target.residuals
    return look and functools.partial(look, state.ensemble.setting)


def prior_sd(chains: Chains, rng: np.random.Generator) -> np.ndarray:
    low, high = np.nanquantile(_drawn(chains, rng, _STARTS[1]), [0.16, 0.84], 0)
    return np.maximum((high - low) / 2, 1e-300)


def peaks(chains: Chains, state: State, look: Look, rng: np.random.Generator) -> Peaks:
    """From the prior, the hints, and the best peaks with some coordinates drawn anew."""
    target, x, sd = chains.target, state.ensemble.x, prior_sd(chains, rng)
    price = gauss_newton.solves_of_a_climb(target.size) * (state.ensemble.setting.cost + _OVERHEAD)
    first, began = (
        int(np.clip(_USUAL_WORK * chains.counters.work / price, *_STARTS)),
        chains.spent(),
    )
    known = [x[[state.ensemble.log_density().argmax()]], *target.hints]
    found = gauss_newton.climb(look, np.concatenate([_drawn(chains, rng, first), *known]), sd)
    is_fresh, needed = np.arange(len(found.x)) < first, _SMOOTH * first
    while (found.height[is_fresh] > found.height.max() - _AT_TOP).sum() < needed:
        spent = chains.spent() - began
        affordable = (_MOST_WORK * chains.plan.work_cap - spent) / spent * len(is_fresh)
        if affordable < _STARTS[0] or len(is_fresh) >= _MOST_STARTS:
            break
        starts = _drawn(chains, rng, int(min(affordable, _STARTS[1], 2 * len(is_fresh))))
        is_new = np.arange(len(starts)) < 0.75 * len(starts)
        starts[~is_new] = _mutated(found, starts[~is_new], rng)
        found = _joined(found, gauss_newton.climb(look, starts, sd))
        is_fresh, needed = np.append(is_fresh, is_new), _CONFIRMED
    if len(is_fresh) == first + sum(map(len, known)):
        return found
    # On a rugged posterior a climb may be cut short in a curved valley, far below its peak.
    best = found.x[np.argsort(-found.height)[:_PARENTS]]
    return _joined(found, gauss_newton.climb(look, best, sd, is_thorough=True))


def _joined(first: Peaks, second: Peaks) -> Peaks:
    return Peaks(*map(np.concatenate, zip(first, second, strict=True)))


def _drawn(chains: Chains, rng: np.random.Generator, n: int) -> np.ndarray:
    return np.nan_to_num(chains.target.draw_prior(rng, n), posinf=0, neginf=0)


def _mutated(found: Peaks, fresh: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    levels = np.floor(np.nan_to_num(-found.height, posinf=1e300) / _DISTINCT)
    parents = np.unique(levels, return_index=True)[1][:_PARENTS]
    picks = parents[(rng.random(len(fresh)) ** 2 * len(parents)).astype(int)]
    is_redrawn = rng.random(fresh.shape) < rng.uniform(*_REDRAWN, (len(fresh), 1))
    return np.where(is_redrawn, fresh, found.x[picks])
