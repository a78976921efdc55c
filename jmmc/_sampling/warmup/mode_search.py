"""Look for modes that tempering lost.

A narrow mode can hold most of the posterior and yet almost none of any tempered version of it.
So fresh prior draws climb the posterior itself: many by random steps, if those are cheap, and some
by Gauss–Newton steps, if there are residuals. One that reaches more density than the mixture
accounts for has found something, which is surveyed. Macro moves then give it its proper weight,
and if that is all of it, the warm-up goes on there.
"""

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.proposal import columns
from jmmc._sampling.state import WORK_CAP, State, first_tuning
from jmmc._sampling.warmup import fitting, multistart, survey, tempering, tuning
from jmmc._sampling.warmup.gauss_newton import Peaks
from jmmc._sampling.warmup.mixing import has_shifted

_ROUNDS = 3, 12  # of climbing, as a hundredth of the cap allows
_CULLING = 3  # rounds between two
_SCREENING = 1.2e9  # the work spent on prior draws from which to pick the starts
_MOST_SCREENED = 160  # for each climber, at the usual effort
_HINTED = 4  # one climber in so many starts at a hint
_HINT_DECADES = 4  # over which their first steps are spread, as the width there is unknown
_HOME = 0.01  # a climber where the mixture is denser than at this share of chains has found nothing
_ABSORBING = 3, 10  # rounds, as long as the chains go on moving over
_NEGLIGIBLE = 12.0  # a log mass this far below the evidence


def search(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Climb from fresh starts, and extend the mixture to what they find."""
    affordable = chains.plan.work_cap / 100 / (tuning.ROUND * chains.step_cost(state))
    state, look = fitting.refit(chains, state, rng), multistart.looker(chains, state)
    found = [multistart.peaks(chains, state, look, rng)] if look else []
    if not look or affordable >= _ROUNDS[1]:
        found.append(_climbed(chains, state, int(np.clip(affordable, *_ROUNDS)), rng))
    x, height, volume = map(np.concatenate, zip(*found, strict=True))
    evidence = fitting.log_evidence_guess(state)
    with np.errstate(invalid="ignore"):
        surprise, mass = height - state.geometry.log_density(x) - evidence, height + volume
    matters = mass > max(evidence, mass.max()) - _NEGLIGIBLE
    if not len(finds := np.flatnonzero((surprise > fitting.SURPRISE) & matters)):
        return state
    best, setting = finds[mass[finds].argmax()], state.ensemble.setting
    if chains.evaluator(state.tuning)(setting, x[[best]]).at(1.0) < height[best] - _NEGLIGIBLE:
        state = tempering.with_setting(chains, state, chains.target.controlled(setting), rng)
    # Likelier first if heavier, but a find's volume is only roughly known.
    order = np.argsort(-mass[finds] / 3 - rng.gumbel(size=len(finds)))
    return _absorb(chains, survey.surveyed(chains, state, x[finds[order]], rng), rng)


def _climbed(chains: Chains, state: State, rounds: int, rng: np.random.Generator) -> Peaks:
    """By random steps. A peak's volume is that of its climber's steps."""
    n, d = state.ensemble.x.shape
    x = _starts(chains, state, rng)
    scale = np.full(n, 0.15 * first_tuning(d).scale)
    if len(hints := chains.target.hints):
        hinted = np.arange(0, n, _HINTED)
        best = hints[np.arange(len(hints)), chains.hint_heights(state).argmax(1)]
        x[hinted] = best[hinted // _HINTED % len(hints)]
        scale[hinted] *= 10 ** rng.uniform(-_HINT_DECADES, 0, len(hinted))
    climbers = survey.walkers(state, x, scale)
    home = np.quantile(state.geometry.log_density(state.ensemble.x), _HOME)
    for done in range(1, rounds + 1):
        climbers = survey.walk(chains, climbers)
        height = climbers.ensemble.log_density()
        known = state.geometry.log_density(climbers.ensemble.x)
        if done % _CULLING == 0 and done < rounds:
            # Those who have come home, and the lower half of the rest, join the better ones.
            order = np.argsort(np.where(known > home, np.inf, -height), kind="stable")
            climbers = _picked(climbers, order[np.arange(n) % (n // 2)])
    volume = d * np.log(3 * climbers.tuning.scale * d**0.5) + np.log(columns.robust_sd(x)).sum()
    return Peaks(climbers.ensemble.x, height, volume)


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


def _absorb(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Mostly by macro moves, until each mode has its weight."""
    state = fitting.refit(chains, state, rng)
    for done in range(1, _ABSORBING[1] + 1):
        before = state.ensemble.terms.likelihood
        state = tuning.adapt(chains, state.tuned(zeta=0.2), 2)[0]
        if done >= _ABSORBING[0] and not has_shifted(before, state.ensemble.terms.likelihood):
            break
    return state.tuned(regrow=True)
