"""Look for modes that tempering lost.

A narrow mode can hold most of the posterior and yet almost none of any tempered version of it.
So fresh prior draws climb the posterior itself. One that reaches more density than the mixture
accounts for has found something, and the mixture is extended to cover it. Macro moves then
give it its proper weight.
"""

import numpy as np

from jmmc._ensemble.chains import Chains
from jmmc._ensemble.geometry import columns, mixture
from jmmc._ensemble.state import WORK_CAP, State, first_tuning, plain_geometry
from jmmc._ensemble.warmup import tuning
from jmmc._ensemble.weights import normalised, resample

_ROUNDS = 3, 12  # of climbing, as a hundredth of the cap allows
_CULLING = 3  # rounds between two
_SCREENING = 1.2e9  # the work spent on prior draws from which to pick the starts
_MOST_SCREENED = 160  # for each climber, at the usual effort
_HINTED = 4  # one climber in so many starts at a hint
_HINT_DECADES = 4  # over which their first steps are spread, as the width there is unknown
_HOME = 0.01  # a climber where the mixture is denser than at this share of chains has found nothing
_NEGLIGIBLE = 12.0  # a log mass this far below the evidence


def search(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Climb from fresh starts, and extend the mixture to what they find."""
    n, d = state.ensemble.x.shape
    affordable = chains.plan.work_cap / 100 / (tuning.ROUND * chains.step_cost(state))
    rounds, state = int(np.clip(affordable, *_ROUNDS)), tuning.refit(state, rng)
    x = _starts(chains, state, rng)
    scale = np.full(n, 0.15 * first_tuning(d, state.tuning.micro).scale)
    if len(hints := chains.target.hints):
        hinted = np.arange(0, n, _HINTED)
        best = hints[np.arange(len(hints)), chains.hint_heights(state).argmax(1)]
        x[hinted] = best[hinted // _HINTED % len(hints)]
        scale[hinted] *= 10 ** rng.uniform(-_HINT_DECADES, 0, len(hinted))
    climbers = state._replace(
        ensemble=state.ensemble._replace(x=x),
        geometry=plain_geometry(x)._replace(spread=state.geometry.spread),
    ).tuned(zeta=1.0, scale=scale)
    home = np.quantile(state.geometry.log_density(state.ensemble.x), _HOME)
    for done in range(1, rounds + 1):
        climbers = _climb(chains, climbers)
        height = climbers.ensemble.log_density()
        known = state.geometry.log_density(climbers.ensemble.x)
        if done % _CULLING == 0 and done < rounds:
            # Those who have come home, and the lower half of the rest, join the better ones.
            order = np.argsort(np.where(known > home, np.inf, -height), kind="stable")
            climbers = _picked(climbers, order[np.arange(n) % (n // 2)])
    evidence = tuning.log_evidence_guess(state)
    surprise = height - known - evidence
    # A find matters if its density, over the volume of its steps, is not negligible.
    volume = d * np.log(3 * climbers.tuning.scale * d**0.5) + np.log(columns.robust_sd(x)).sum()
    finds = np.flatnonzero(
        (surprise > tuning.SURPRISE) & (height + volume > evidence - _NEGLIGIBLE)
    )
    if not len(finds):
        return state
    picks = finds[resample(rng, normalised(np.minimum(surprise[finds], 30) / 10), n)]
    return _absorb(chains, state, _survey(chains, _picked(climbers, picks), rng), rng)


def _starts(chains: Chains, state: State, rng: np.random.Generator) -> np.ndarray:
    """Of many prior draws, those that stand highest among others that should stand as high.

    Half are compared with draws as far from what is known. Far out that says little, so half are
    compared with draws for which a smooth fit expects the same height.
    """
    affordable = min(_SCREENING / chains.step_cost(state), _MOST_SCREENED)
    affordable = affordable * chains.plan.work_cap / WORK_CAP
    n, many = len(state.ensemble.x), int(np.clip(affordable, 1, 1000))
    drawn = chains.target.draw_prior(rng, min(many, 4) * n)
    drawn = np.where(np.isfinite(drawn), drawn, state.ensemble.x[0])
    # Starts need not follow the prior exactly, so most come from its marginals, which is cheaper.
    places = rng.uniform(0, len(drawn) - 1, (drawn.shape[1], many * n - len(drawn)))
    ordered, below = np.sort(drawn.T), places.astype(int)
    low, high = (np.take_along_axis(ordered, below + i, 1) for i in (0, 1))
    x = np.concatenate([drawn, (low + (places - below) * (high - low)).T])
    if many == 1:
        return x
    height = chains.evaluator(state.tuning)(state.ensemble.setting, x).at(1.0)
    chains.count(work=many * chains.step_cost(state))
    known = np.argsort(state.geometry.log_density(x))
    levels = np.empty((x.shape[1] + 1, len(x)))
    levels[:-1] = np.hstack([columns.ranks(drawn).T, places]) / len(drawn)
    levels[-1, known] = np.linspace(0, 1, len(x))
    expected = np.argsort(_smoothed(height, levels, len(drawn)))
    peers = np.concatenate([known, expected]).reshape(n, 2 * many)
    return x[peers[np.arange(n), height[peers].argmax(1)]]


def _smoothed(height: np.ndarray, levels: np.ndarray, count: int) -> np.ndarray:
    """A sum of cubics in the rows of `levels`, fitted to the ranks of the first `count` heights."""
    few, ranks = levels[:, :count], np.argsort(np.argsort(height[:count]))
    design = np.vstack([few, few**2, few**2 * few, np.ones(count)])
    a, b, c = np.split(np.linalg.lstsq(design @ design.T, design @ ranks)[0][:-1], 3)
    squares = levels**2
    return a @ levels + b @ squares + c @ (squares * levels)


def _picked(climbers: State, picks: np.ndarray) -> State:
    ensemble = climbers.ensemble._replace(x=climbers.ensemble.x[picks])
    return climbers._replace(ensemble=ensemble).tuned(scale=climbers.tuning.scale[picks])


def _climb(chains: Chains, climbers: State) -> State:
    """A round of local steps, after which each climber resizes its own."""
    climbers, path, tally = chains.move(climbers, tuning.ROUND, 1)
    surplus = tally.walk_accepted / tuning.ROUND - tuning.ACCEPTANCE["gaussian"]
    scale = climbers.tuning.scale * np.exp(3 * surplus)
    return tuning.remember(climbers, path, 0.5).tuned(scale=scale)


def _survey(chains: Chains, climbers: State, rng: np.random.Generator) -> State:
    """Learn the shape of what was found."""
    for _ in range(4):
        climbers = _climb(chains, climbers)
    climbers = climbers.tuned(scale=first_tuning(chains.target.size, climbers.tuning.micro).scale)
    for _ in range(3):
        climbers = tuning.refit(climbers.tuned(regrow=True), rng)
        climbers = tuning.adapt(chains, climbers.tuned(zeta=1.0), 1)[0]
    return climbers


def _absorb(chains: Chains, state: State, climbers: State, rng: np.random.Generator) -> State:
    """Propose from both mixtures, mostly by macro moves, until each mode has its weight."""
    x, half = state.ensemble.x, state.tuning.capacity // 2
    samples = (rng.permutation(group.history.x)[:3000] for group in (state, climbers))
    both = mixture.joined([mixture.grown(points, len(x), half) for points in samples])
    geometry = plain_geometry(x)._replace(
        mixture=both.reweighted(np.exp(both.log_weight) / 2), spread=state.geometry.spread
    )
    state = state._replace(geometry=geometry)
    for _ in range(3):
        state = tuning.adapt(chains, state.tuned(zeta=0.2), 2)[0]
    return state.tuned(regrow=True)
