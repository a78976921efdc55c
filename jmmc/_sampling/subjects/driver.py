"""The driver's loop, with a population's warm-up in it."""

import numpy as np

from jmmc._sampling import answer
from jmmc._sampling.driver import Sampler
from jmmc._sampling.state import Settling, State
from jmmc._sampling.stopping import Decision, Review
from jmmc._sampling.subjects import evidence, laplace, search, warmup
from jmmc._sampling.subjects.chains import PopulationChains, geometry_of
from jmmc._sampling.subjects.fitting import visits_for
from jmmc._sampling.subjects.geometry import VISITS

_FEWEST_POINTS, _MOST_POINTS = 128, 1000  # of an answer without chains
_LEFT_OUT_POINTS, _INNER = 2048, (4, 32)  # draws of θ, and of the effects for each


class PopulationSampler(Sampler):
    chains: PopulationChains
    can_learn = False
    after_finding = "approximate"

    def best_so_far(self, state: State) -> tuple[State, answer.Answer]:
        if state.phase not in ("find", "approximate"):
            return super().best_so_far(state)
        if not len(state.search.climbs.x):
            state = search.advance(self.chains, state, answer.generator(self.chains))
        return state, self._around_the_peaks(state, _FEWEST_POINTS)

    def approximated(self, state: State) -> answer.Answer:
        return self._around_the_peaks(state, _MOST_POINTS)

    def _around_the_peaks(self, state: State, most: int) -> answer.Answer:
        chains, setting = self.chains, state.search.setting
        affordable = chains.strategy.unit / laplace.SOLVES_EACH / (setting.cost + chains.algebra)
        n = int(np.clip(affordable, _FEWEST_POINTS, most))
        rng = answer.generator(chains)
        u, log_evidence = laplace.approximate(chains, state.search, n, rng, searches=False)
        text = "Laplace's approximation (FOCE) around the best fit, with each subject near its mode"
        return answer.Answer(u, chains.terms(setting, u).at(1.0), setting, text, log_evidence)

    def evidence(self, state: State) -> tuple[float, float] | None:
        store = state.draws.store
        values = np.concatenate(store[: evidence.POINTS, _apart(store, evidence.POINTS), :-1])
        if not self.review(store).suffices or len(values) < evidence.POINTS // 4:
            return None
        rng = np.random.default_rng([self.chains.strategy.seed, state.counters.turn])
        return evidence.evidence(self.chains, state, self.chains.target.positions(values), rng)

    def by_subject(self, state: State) -> dict[str, np.ndarray]:
        """Each subject's log likelihood of some draws of θ, with its effects integrated out."""
        chains, geometry, setting = self.chains, geometry_of(state), state.ensemble.setting
        draws = _apart(state.draws.store, _LEFT_OUT_POINTS)[::-1]
        values = state.draws.store[:, draws, :-1]
        theta, effects = chains.target.parts(chains.target.positions(np.concatenate(values)))
        affordable = chains.strategy.unit / len(theta) / (setting.cost + chains.algebra)
        held, inner = (
            chains.framed(geometry, theta, effects).standardised,
            np.clip(affordable, *_INNER),
        )
        rng = np.random.default_rng([chains.strategy.seed, state.counters.turn])
        found = evidence.subject_likelihoods(
            chains, geometry, setting, theta, held, int(inner), rng
        )
        return {"by experiment": found.reshape(*values.shape[:2], -1), "by experiment draws": draws}

    def _warm_up(self, state: State | None, rng: np.random.Generator) -> State:
        return warmup.advance(self.chains, state, rng)

    def _before_more_draws(self, state: State, review: Review) -> State:
        """Subjects that have proved slow take more of the same steps in each sweep."""
        geometry, owners = geometry_of(state), self.chains.target.owners
        ess = np.full(len(geometry.own.visits), np.inf)
        np.minimum.at(ess, owners[owners >= 0], review.diagnostics.ess[:-1][owners >= 0])
        needs = geometry.own.visits / VISITS * np.median(ess) / np.maximum(ess, 1)
        own = geometry.own._replace(visits=visits_for(needs))
        return state._replace(geometry=geometry._replace(own=own))

    def _tune_again(self, state: State, decision: Decision, rng: np.random.Generator) -> State:
        ensemble = state.ensemble._replace(setting=decision.setting or state.ensemble.setting)
        return state._replace(ensemble=ensemble, settling=Settling(has_chosen_solver=True))


def _apart(store: np.ndarray, wanted: int) -> np.ndarray:
    """Draws of each chain that lie far apart, about `wanted` in all, from the last backwards."""
    chains, draws = store.shape[:2]
    each = min(draws, -(-wanted // chains))
    return np.linspace(draws - 1, -1, each, endpoint=False).round().astype(int)
