"""The driver's loop, with a population's warm-up in it."""

import copy
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jmmc._sampling import answer
from jmmc._sampling.driver import Sampler
from jmmc._sampling.state import Settling, State
from jmmc._sampling.stopping import Decision, Review
from jmmc._sampling.subjects import evidence, laplace, search, warmup
from jmmc._sampling.subjects.chains import PopulationChains, geometry_of
from jmmc._sampling.subjects.fitting import shifted, visits_for
from jmmc._sampling.subjects.geometry import VISITS

_FEWEST_POINTS, _MOST_POINTS = 128, 1000  # of an answer without chains
_RETUNING_POINTS = 2048
_LEFT_OUT_POINTS, _INNER = 2048, (4, 32)  # draws of θ, and of the effects for each


class PopulationSampler(Sampler):
    chains: PopulationChains
    can_learn = False
    after_finding = "approximate"
    _start: State | None = None  # of a run in a cell

    def sides(self, state: State) -> Iterator["PopulationSampler"]:
        """For a run that has ended as "divided", one for each side of its wall, in turn."""
        chains, cell = self.chains, geometry_of(state).cell
        for i, own in enumerate((cell, cell.neighbour())):
            side = copy.copy(self)
            side._start, side._status = warmup.in_cell(chains, state, own), self._status.of_side(i)
            if self._checkpoint:
                side._checkpoint = self._checkpoint.within(f"side-{i}")
                blank = functools.partial(warmup.first_state, chains.target)
                side._checkpoint.open(chains.strategy, blank)
            yield side

    def rough_evidence(self, state: State) -> float:
        """Of the heaviest peak in the run's cell, by Laplace's method."""
        peaks = laplace.peaks_in(self.chains, state.search, geometry_of(state).cell)
        return float(peaks.log_mass.max())

    def best_so_far(self, state: State) -> tuple[State, answer.Answer]:
        if state.phase not in ("find", "approximate"):
            return super().best_so_far(state)
        if not len(state.search.climbs.x):
            state = search.advance(self.chains, state, answer.generator(self.chains))
        if geometry_of(state).cell.walls:
            state = warmup.advance(self.chains, state, answer.generator(self.chains))
            return super().best_so_far(state)
        return state, self._around_the_peaks(state, _FEWEST_POINTS)

    def approximated(self, state: State) -> answer.Answer:
        return self._around_the_peaks(state, _MOST_POINTS)

    def _around_the_peaks(self, state: State, most: int) -> answer.Answer:
        chains, setting = self.chains, state.search.setting
        affordable = chains.strategy.unit / laplace.SOLVES_EACH / (setting.cost + chains.algebra)
        n = int(np.clip(affordable, _FEWEST_POINTS, most))
        rng = answer.generator(chains)
        u, log_evidence = laplace.approximate(chains, state.search, n, rng)
        text = "Laplace's approximation (FOCE) around the best fit, with each subject near its mode"
        return answer.Answer(u, chains.terms(setting, u).at(1.0), setting, text, log_evidence)

    def evidence(self, state: State) -> tuple[float, float] | None:
        store = state.draws.store
        points = evidence.POINTS * (evidence.WEIGHING if geometry_of(state).cell.walls else 1)
        values = store[:points, _apart(store, points), :-1]
        if not self.review(store).suffices or values[..., 0].size < evidence.POINTS // 4:
            return None
        u = self.chains.target.positions(np.concatenate(values)).reshape(*values.shape[:2], -1)
        rng = np.random.default_rng([self.chains.strategy.seed, state.counters.turn])
        return evidence.evidence(self.chains, state, u, rng)

    def by_subject(self, draws: np.ndarray, runs: Sequence[State]) -> dict[str, np.ndarray]:
        """Each subject's log likelihood of some draws of θ, with its effects integrated out."""
        chains, some = self.chains, _apart(draws, _LEFT_OUT_POINTS)[::-1]
        u = chains.target.positions(np.concatenate(draws[:, some, :-1]))
        found = np.zeros((len(u), len(chains.target.columns)))
        for state in runs:
            geometry, setting = geometry_of(state), state.ensemble.setting
            if not (rows := np.flatnonzero(geometry.cell.holds(chains.target.parts(u)[0]))).size:
                continue
            theta, effects = chains.target.parts(u[rows])
            affordable = chains.strategy.unit / len(u) / (setting.cost + chains.algebra)
            held = chains.framed(geometry, theta, effects).standardised
            rng = np.random.default_rng([chains.strategy.seed, state.counters.turn])
            found[rows] = evidence.subject_likelihoods(
                chains, geometry, setting, theta, held, int(np.clip(affordable, *_INNER)), rng
            )
        return {
            "by experiment": found.reshape(len(draws), len(some), -1),
            "by experiment draws": some,
        }

    def _warm_up(self, state: State | None, rng: np.random.Generator) -> State:
        if state is None and self._start:
            return self._start
        return warmup.advance(self.chains, state, rng)

    def _before_more_draws(self, state: State, review: Review) -> State:
        """Subjects and entries of θ that have proved slow take more of the same steps."""
        geometry, target = geometry_of(state), self.chains.target
        found, owners = np.maximum(review.diagnostics.ess[:-1], 1), target.owners
        ess = np.full(len(geometry.own.visits), np.inf)
        np.minimum.at(ess, owners[owners >= 0], found[owners >= 0])
        own = geometry.own._replace(
            visits=visits_for(geometry.own.visits / VISITS * np.median(ess) / ess)
        )
        some = state.draws.store[:, _apart(state.draws.store, _RETUNING_POINTS), :-1]
        u = target.positions(np.concatenate(some)).reshape(*some.shape[:2], -1)
        times = warmup.autocorrelation_times(target.parts(u)[0])
        return state._replace(
            geometry=geometry._replace(own=own, axes=shifted(geometry.axes, times))
        )

    def _tune_again(self, state: State, decision: Decision, rng: np.random.Generator) -> State:
        ensemble = state.ensemble._replace(setting=decision.setting or state.ensemble.setting)
        return state._replace(ensemble=ensemble, settling=Settling(has_chosen_solver=True))


def _apart(store: np.ndarray, wanted: int) -> np.ndarray:
    """Draws of each chain that lie far apart, about `wanted` in all, from the last backwards."""
    chains, draws = store.shape[:2]
    each = min(draws, -(-wanted // chains))
    return np.linspace(draws - 1, -1, each, endpoint=False).round().astype(int)
