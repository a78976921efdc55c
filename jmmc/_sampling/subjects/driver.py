"""The driver's loop, with a population's warm-up in it."""

import numpy as np

from jmmc._sampling.driver import Sampler
from jmmc._sampling.state import Settling, State
from jmmc._sampling.stopping import Decision
from jmmc._sampling.subjects import evidence, warmup
from jmmc._sampling.subjects.chains import PopulationChains


class PopulationSampler(Sampler):
    chains: PopulationChains
    can_learn = False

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
