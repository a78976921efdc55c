"""Send scouts to the places where κ ends, and keep what they find beyond it as landmarks.

Few of the run's own chains are there, and a flow makes their steps tiny beyond its edge.
So the scouts walk under a mixture of their own, which is fitted to them alone.
They serve a target without residuals. One that has them gets a `survey`, which goes further.
"""

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.modes import laplace, surface
from jmmc._sampling.state import Landmarks, Settling, State, first_tuning, plain_geometry
from jmmc._sampling.warmup.fitting import THIN_COVER, log_evidence_guess, refit
from jmmc._sampling.warmup.tuning import EMPHASIS, ROUND, adapt

_WALKS = 4
_LONGEST_WALK = 4  # steps for each record
_BROUGHT, _KEPT = 3000, 9000  # landmarks, from one expedition and from all


def scouted(
    chains: Chains, state: State, recent: int, work: float, rng: np.random.Generator
) -> State:
    """Start from the thinnest cover among the `recent` points of the history."""
    history, n = state.history.take(slice(-recent, None)), len(state.ensemble.x)
    surprise = history.emphasis / EMPHASIS
    if not len(rows := np.flatnonzero(surprise > THIN_COVER)):
        return state
    places = history.x[rows[np.argsort(-surprise[rows] - rng.gumbel(size=len(rows)))]]
    scouts, brought = _at(chains, state, places[: chains.slots(state.tuning)], rng), Landmarks()
    thin = int(np.clip(work / (_WALKS * ROUND * chains.step_cost(scouts)), 1, _LONGEST_WALK))
    home = log_evidence_guess(state) + THIN_COVER
    for done in range(_WALKS):
        scouts = refit(chains, scouts.tuned(regrow=True), rng) if done else scouts
        scouts = adapt(chains, scouts.tuned(zeta=1.0), thin)[0]
        x, levels = scouts.history.x, scouts.history.terms.at(1.0)
        is_away = levels - state.geometry.log_density(x) > home
        brought = _some(brought, _BROUGHT // 2, rng).joined(Landmarks(x[is_away], levels[is_away]))
        if is_away.sum() < n / 2:
            break
        # Those who have come home set out again from where others have been.
        starts = rng.permutation(np.flatnonzero(is_away))[np.arange(n) % is_away.sum()]
        own = np.arange(1, n + 1) * ROUND - 1
        rows = np.where(is_away[own], own, starts)
        ensemble = scouts.ensemble._replace(x=x[rows], terms=scouts.history.terms.take(rows))
        scouts = scouts._replace(ensemble=ensemble)
    landmarks = state.landmarks.joined(_some(brought, _BROUGHT, rng))
    return state._replace(landmarks=_some(landmarks, _KEPT, rng))


def _at(chains: Chains, state: State, places: np.ndarray, rng: np.random.Generator) -> State:
    """Scouts at these places, whose first steps have the shape that the density has at each."""
    (n, d), search = state.ensemble.x.shape, state.search
    sd = search.prior_sd if len(search.prior_sd) else surface.prior_sd(chains, rng)
    setting = search.setting if len(search.climbs.x) else state.ensemble.setting
    shapes = laplace.tight_at(chains.look(state, setting), places, sd, rng)
    x = places[np.arange(n) % len(places)]
    terms = chains.evaluator(state.tuning)(state.ensemble.setting, x)
    return state._replace(
        ensemble=state.ensemble._replace(x=x, terms=terms),
        geometry=plain_geometry(state.ensemble.x)._replace(mixture=shapes),
        landmarks=Landmarks(),
        settling=Settling(),
        phase="scout",
    ).tuned(scale=first_tuning(d).scale, every=0)


def _some(landmarks: Landmarks, most: int, rng: np.random.Generator) -> Landmarks:
    rows = rng.permutation(len(landmarks.x))[:most]
    return Landmarks(landmarks.x[rows], landmarks.log_density[rows])
