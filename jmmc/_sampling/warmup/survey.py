"""Learn the shape of places that the mixture misses, by chains that are sent there for a while.

Too few of the run's own chains are in a minor mode to fit a component to. The points that a survey
brings back are kept as outposts, and every later mixture covers them too.
"""

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.state import History, Outposts, State, first_tuning, plain_geometry
from jmmc._sampling.warmup import fitting, gauss_newton, multistart, tuning

_EACH = 16  # chains for each place
_WALKS, _ROUNDS = 4, 4  # of steps: with no shape to go by, and with a fitted one
_BROUGHT, _KEPT = 3000, 9000  # points, from one survey and from all


def walkers(state: State, x: np.ndarray, scale: np.ndarray) -> State:
    """Chains at `x` that take round local steps, each of its own length."""
    return state._replace(
        ensemble=state.ensemble._replace(x=x),
        geometry=plain_geometry(x)._replace(spread=state.geometry.spread),
        outposts=Outposts(),
        phase="search",
    ).tuned(zeta=1.0, scale=scale, every=0)


def walk(chains: Chains, state: State) -> State:
    """A round of local steps, after which each chain resizes its own."""
    state, path, tally = chains.move(state, tuning.ROUND, 1)
    surplus = tally.walk_accepted / tuning.ROUND - tuning.ACCEPTANCE
    return tuning.remember(state, path, 0.5).tuned(scale=state.tuning.scale * np.exp(3 * surplus))


def surveyed(chains: Chains, state: State, places: np.ndarray, rng: np.random.Generator) -> State:
    """`state`, with outposts around the `places`."""
    n, d = state.ensemble.x.shape
    places, home = places[:n], fitting.log_evidence_guess(state) + fitting.THIN_COVER
    if look := multistart.looker(chains, state):
        sd = multistart.prior_sd(chains, rng)
        x = gauss_newton.scatter(look, places[: n // _EACH], sd, n, rng)
        terms = chains.evaluator(state.tuning)(state.ensemble.setting, x)
        if not len(alive := np.flatnonzero(np.isfinite(terms.at(1.0)))):
            return state
        # The chains' solver may fail where the climb's did not.
        rows = alive[np.arange(n) % len(alive)]
        x, terms = x[rows], terms.take(rows)
        party = walkers(state, x, np.ones(n))._replace(history=History(x, terms, n))
    else:
        party = walkers(state, places[np.arange(n) % len(places)], np.full(n, 0.1 / d**0.5))
        spread = plain_geometry(np.concatenate([party.ensemble.x, state.ensemble.x]))
        party = party._replace(geometry=spread)
        for _ in range(_WALKS):
            party = walk(chains, party)
    party, brought = party.tuned(scale=first_tuning(d).scale, every=state.tuning.every), []
    for _ in range(_ROUNDS):
        party = fitting.refit(chains, party.tuned(regrow=True), rng)
        party = tuning.adapt(chains, party.tuned(zeta=1.0), 2)[0]
        x, height = party.history.x, party.history.terms.at(1.0)
        is_away = height - state.geometry.log_density(x) > home
        brought.append(Outposts(x[is_away], height[is_away]))
        if is_away.sum() < n / 2:
            break
        # Those who have come home set out again from where others have been.
        away = rng.permutation(np.flatnonzero(is_away))[np.arange(n) % is_away.sum()]
        is_home = party.ensemble.log_density() - state.geometry.log_density(party.ensemble.x) < home
        x = np.where(is_home[:, None], x[away], party.ensemble.x)
        party = party._replace(ensemble=party.ensemble._replace(x=x))
    new = _some(brought[-2:], _BROUGHT, rng)
    return state._replace(outposts=_some([state.outposts, new], _KEPT, rng)).tuned(regrow=True)


def covered(chains: Chains, state: State, recent: int, rng: np.random.Generator) -> State:
    """Survey where the mixture was far too thin, at `recent` positions that it has not seen."""
    x, terms = state.history.x[-recent:], state.history.terms.take(slice(-recent, None))
    ratios = terms.at(1.0) - state.geometry.log_density(x)
    surprise = ratios - np.median(ratios)
    if not len(rows := np.flatnonzero(surprise > fitting.SURPRISE)):
        return state
    order = np.argsort(-np.log(surprise[rows]) - rng.gumbel(size=len(rows)))
    return surveyed(chains, state, x[rows[order]], rng)


def _some(parts: list[Outposts], most: int, rng: np.random.Generator) -> Outposts:
    if not (parts := [part for part in parts if len(part.x)]):
        return Outposts()
    x, height = map(np.concatenate, zip(*parts, strict=True))
    rows = rng.permutation(len(x))[:most]
    return Outposts(x[rows], height[rows])
