"""The driver's loop, with a population's warm-up in it."""

import numpy as np

from jmmc._sampling.driver import Sampler, ready_to_draw
from jmmc._sampling.state import State
from jmmc._sampling.subjects import evidence, warmup
from jmmc._sampling.subjects.chains import PopulationChains
from jmmc._sampling.target import Setting


class PopulationSampler(Sampler):
    chains: PopulationChains

    def evidence(self, state: State) -> tuple[float, float] | None:
        store = state.draws.store
        chains, draws = store.shape[:2]
        each = min(draws, -(-evidence.POINTS // chains))
        apart = np.linspace(draws - 1, 0, each, endpoint=False).astype(int)
        values = np.concatenate(store[: evidence.POINTS, apart, :-1])
        if not self.review(store).passes or len(values) < evidence.POINTS // 4:
            return None
        rng = np.random.default_rng([self.chains.plan.seed, state.counters.turn])
        return evidence.evidence(self.chains, state, self.chains.target.positions(values), rng)

    def _warm(self, state: State | None, rng: np.random.Generator) -> State:
        if state is None:
            return warmup.begin(self.chains, rng)
        if state.phase == "temper":
            return warmup.temper(self.chains, state, rng)
        return ready_to_draw(warmup.settle(self.chains, state, rng), self.chains.plan, 0.0)

    def _tune_again(
        self, state: State, draws: np.ndarray, better: Setting | None, rng: np.random.Generator
    ) -> State:
        setting = better or state.ensemble.setting
        return state._replace(ensemble=state.ensemble._replace(setting=setting))
