"""The driver's loop, with a population's warm-up in it."""

import numpy as np

from jmmc._sampling import answer
from jmmc._sampling.driver import Sampler
from jmmc._sampling.state import Settling, State
from jmmc._sampling.stopping import Decision
from jmmc._sampling.subjects import evidence, laplace, search, warmup
from jmmc._sampling.subjects.chains import PopulationChains

_FEWEST_POINTS, _MOST_POINTS = 128, 1000  # of an answer without chains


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
        chains, draws = store.shape[:2]
        each = min(draws, -(-evidence.POINTS // chains))
        apart = np.linspace(draws - 1, 0, each, endpoint=False).astype(int)
        values = np.concatenate(store[: evidence.POINTS, apart, :-1])
        if not self.review(store).suffices or len(values) < evidence.POINTS // 4:
            return None
        rng = np.random.default_rng([self.chains.strategy.seed, state.counters.turn])
        return evidence.evidence(self.chains, state, self.chains.target.positions(values), rng)

    def _warm_up(self, state: State | None, rng: np.random.Generator) -> State:
        return warmup.advance(self.chains, state, rng)

    def _tune_again(self, state: State, decision: Decision, rng: np.random.Generator) -> State:
        ensemble = state.ensemble._replace(setting=decision.setting or state.ensemble.setting)
        return state._replace(ensemble=ensemble, settling=Settling(has_chosen_solver=True))
