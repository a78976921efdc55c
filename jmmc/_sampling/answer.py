"""The best answer of a run that has kept no draws: equally weighted points, and what they are."""

from typing import NamedTuple

import numpy as np

from jmmc._sampling.chains import AnyChains, Chains
from jmmc._sampling.modes import laplace, multistart
from jmmc._sampling.state import Ensemble, State
from jmmc._sampling.stopping import AIM, FEWEST
from jmmc._sampling.target import Setting
from jmmc._sampling.warmup import legs
from jmmc._sampling.weights import effective_size, log_mean_exp, next_beta, normalised, resample

_POINTS = 1000, 16_000
_SPREAD = 50  # effective draws, to which weights that are worth fewer are flattened
_MARGIN = 1.2  # of the draws that should give enough effective ones
_FOR_THE_SOLVER = 256  # points
_SAMPLING_UNITS = 4  # of work, that `approximate` may spend on its importance sample


class Answer(NamedTuple):
    x: np.ndarray
    log_density: np.ndarray
    setting: Setting
    description: str  # completes "The draws are ..."
    log_evidence: float | None = None
    log_weights: np.ndarray | None = None  # of the importance sample, if they come from one
    fewest_effective: int = AIM  # that such a sample must be worth


def best_so_far(chains: Chains, state: State) -> tuple[State, Answer]:
    """It takes about one unit of work."""
    if state.phase in ("settle", "find more", "sample"):
        return state, _at_the_posterior(state)
    text = f"the positions of chains at beta = {state.ensemble.beta:.2g}, on their way to 1"
    answers = [_of_chains(state.ensemble, text)]
    if legs.has_a_leg(state):
        answers.append(
            _of_chains(state.legs.ensemble, "the positions of chains that had just arrived")
        )
    has_bridged = state.legs.bridges > 0 and (state.phase != "bridge" or state.tempering.stage > 0)
    if chains.target.has_residuals and not has_bridged:
        rng = generator(chains)
        if not len(state.search.climbs.x):
            state = multistart.advance(chains, state, rng, chains.strategy.climbs)
        if found := _approximation(chains, state, rng):
            answers.append(_of_sample(found, state, rng))
            if found.effective_size >= _SPREAD:
                return state, answers[-1]
    return state, max(answers, key=lambda each: np.median(np.append(each.log_density, -np.inf)))


def approximated(chains: Chains, state: State) -> Answer:
    """Stage 2 in full: an accurate solver, and as many draws as are needed and affordable."""
    rng, search = generator(chains), state.search
    if not (found := _approximation(chains, state, rng)):
        return _of_chains(state.ensemble, "draws from the priors, as no climb reached a peak")
    if found.effective_size < _SPREAD:
        return _of_sample(found, state, rng)
    x = found.x[resample(rng, normalised(found.log_weights), _FOR_THE_SOLVER)]
    setting = chains.target.refine(
        search.setting, rng.permutation(x), lambda each, x: chains.look(state, each)(x)[0], False
    )
    each = len(found.x) / found.effective_size
    affordable = _SAMPLING_UNITS * chains.strategy.unit / setting.cost
    is_costly = AIM * each * setting.cost > chains.strategy.patience
    n = int(min(_MARGIN * AIM * each, affordable))
    found = laplace.sampled(chains.look(state, setting), found.mixture, max(n, len(found.x)), rng)
    answer = _of_sample(found, state, rng)
    return answer._replace(setting=setting, fewest_effective=FEWEST if is_costly else AIM)


def generator(chains: AnyChains) -> np.random.Generator:
    return np.random.default_rng([chains.strategy.seed, chains.counters.turn])


def _approximation(
    chains: Chains, state: State, rng: np.random.Generator
) -> laplace.Approximation | None:
    """Where the weights are hopeless, tight components at least keep the draws near the peaks."""
    climbs = state.search.climbs
    if not np.isfinite(climbs.log_mass).any():
        return None
    found = legs.approximation(chains, state, climbs, rng, is_tight=False)
    if found.effective_size < _SPREAD:
        found = legs.approximation(chains, state, climbs, rng, is_tight=True)
    return found if found.effective_size else None


def _at_the_posterior(state: State) -> Answer:
    """The latest positions, with the history's if it has more. A population's has none."""
    ensemble, recent = state.ensemble, state.history.take(slice(-_POINTS[0], None))
    if recent.x.ndim == 2 and len(recent.x) > len(ensemble.x):
        ensemble = ensemble._replace(x=recent.x, terms=recent.terms)
    answer = _of_chains(ensemble, "the positions of chains that had reached the posterior")
    found = state.settling.log_evidence
    return answer._replace(log_evidence=float(found[-1])) if len(found) else answer


def _of_chains(ensemble: Ensemble, description: str) -> Answer:
    levels = ensemble.terms.at(1.0)
    is_alive = np.isfinite(levels)
    return Answer(ensemble.x[is_alive], levels[is_alive], ensemble.setting, description)


def _of_sample(found: laplace.Approximation, state: State, rng: np.random.Generator) -> Answer:
    log_weights, size = found.log_weights, found.effective_size
    share = min(_SPREAD / np.isfinite(log_weights).sum(), 0.5)
    weights = normalised(next_beta(log_weights, 0.0, share) * log_weights)
    rows = rng.permutation(
        resample(rng, weights, int(np.clip(4 * effective_size(weights), *_POINTS)))
    )
    text = f"an approximation around the best fits, whose weights are worth {size:,.0f} draws"
    x, levels, setting = found.x[rows], found.terms.at(1.0)[rows], state.search.setting
    return Answer(x, levels, setting, text, log_mean_exp(log_weights), log_weights)
