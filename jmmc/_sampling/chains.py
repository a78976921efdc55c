"""The host's handle on the compiled block: evaluate points or move them, and count the work."""

import functools
import threading
from typing import Any

import jax
import numpy as np

from jmmc._compile.devices import ParallelMap, batch_size, piece_size
from jmmc._compile.store import source_of
from jmmc._compile.xla.hints import kept
from jmmc._deadline import Deadline
from jmmc._sampling.block import RECORDS, Chain, Path, Shared, Tally, block
from jmmc._sampling.modes.gauss_newton import Look
from jmmc._sampling.moves import MOVES
from jmmc._sampling.proposal import MAPS, mixture
from jmmc._sampling.state import Counters, State, Tuning, first_tuning, plain_geometry
from jmmc._sampling.strategy import Strategy, flow_cost, proposal_cost
from jmmc._sampling.target import Evaluate, Setting, Target, Terms

_SPARE_SLOTS = 3  # times the first capacity, where solves are costly
_AT_ONCE = 32  # times the chains, of points that are only evaluated


class AnyChains:
    """What the driver needs of chains, however they move."""

    def __init__(self, target: Target, strategy: Strategy, deadline: Deadline) -> None:
        self.target, self.strategy, self.deadline = target, strategy, deadline
        self.counters = Counters()
        self._counting = threading.Lock()  # κ may be fitted beside the solver's checks

    def count(self, **amounts: Any) -> None:
        with self._counting:
            sums = {name: getattr(self.counters, name) + each for name, each in amounts.items()}
            self.counters = self.counters._replace(**sums)

    def spent(self) -> float:
        """The work so far, with that of the target's own checks."""
        solves, work = self.target.take_cost()
        self.count(solves=solves, work=work)
        return self.counters.work

    def records_in_a_unit(self, state: State, thin: int) -> int:
        return int(np.clip(self.strategy.unit / (thin * self.step_cost(state)), 1, RECORDS))

    def hint_levels(self, state: State) -> np.ndarray:
        """The highest log density among the variants of each hint."""
        hints = self.target.hints
        terms = self.evaluator(state.tuning)(state.ensemble.setting, np.concatenate(hints))
        return terms.at(1.0).reshape(hints.shape[:2]).max(1)

    def prepare(self) -> None:
        """Start to compile what will probably move the chains first, and return at once."""

    def step_cost(self, state: State) -> float:
        """The average work of one step of all chains."""
        raise NotImplementedError

    def move(self, state: State, records: int, thin: int) -> tuple[State, Path, Tally]:
        """Take `records` × `thin` steps. While sampling, the path holds the parameters' values."""
        raise NotImplementedError

    def evaluator(self, tuning: Tuning) -> Evaluate:
        """Evaluates the target by the program that moves chains under `tuning`."""
        raise NotImplementedError


class Chains(AnyChains):
    """Chains that move all parameters at once, by the compiled block."""

    def __init__(self, target: Target, strategy: Strategy, deadline: Deadline) -> None:
        super().__init__(target, strategy, deadline)
        self._idle = plain_geometry(np.outer([-1.0, 1.0], np.ones(target.size)))
        self._no_reference = self._idle.mixture._replace(log_weight=np.full(1, -np.inf))

    def prepare(self) -> None:
        tuning, setting = first_tuning(self.target.size), Setting(self.target.likely_kind)
        x = np.zeros((self.strategy.population, self.target.size))
        with jax.enable_x64(not self.target.single_precision):
            arguments = self._arguments(tuning, setting, x, Shared(self._idle))
            self._program(tuning, setting.kind).prepare(*arguments)

    def slots(self, tuning: Tuning) -> int:
        """The components that the compiled block has room for."""
        spare = _SPARE_SLOTS * first_tuning(self.target.size).capacity
        return max(tuning.capacity, spare) if self.strategy.is_costly else tuning.capacity

    def step_cost(self, state: State) -> float:
        gradients = state.tuning.every and state.tuning.gradients / state.tuning.every
        return len(state.ensemble.x) * self._work(state, 1, gradients)

    def _work(self, state: State, solves: float, gradients: float) -> float:
        """The work of so many solves and gradients, and of the proposals that lead to them."""
        d, setting = self.target.size, state.ensemble.setting
        solves += gradients and gradients * self.target.gradient_cost_at(setting)
        flow = flow_cost(d) if state.geometry.flow.is_used else 0
        return solves * (setting.cost + proposal_cost(d, state.tuning.capacity) + flow)

    def look(self, state: State, setting: Setting) -> Look:
        """Evaluates points with their residuals, which are empty if the target has none."""
        if self.target.has_residuals:
            return functools.partial(self.target.look, setting)
        return lambda x: (self.evaluator(state.tuning)(setting, x), x[:, :0])

    def move(self, state: State, records: int, thin: int) -> tuple[State, Path, Tally]:
        self.deadline.check()
        ensemble, has_flow = state.ensemble, state.geometry.flow.is_used
        shared = Shared(
            geometry=state.geometry,
            seed=np.uint32(self.strategy.seed),
            first_step=np.int32(self.counters.step),
            records=np.int32(records),
            thin=np.int32(thin),
            beta=ensemble.beta,
            zeta=state.tuning.zeta,
            log_evidence=state.draws.log_evidence,
            usual_log_weight=state.draws.log_evidence + 1 if has_flow else np.inf,
            reference=state.tempering.reference if state.phase == "bridge" else None,
            leap=state.tuning.leap,
            usual_leaps=float(state.tuning.gradients),
            every=np.int32(state.tuning.every),
            keeps_values=state.phase == "sample",
        )
        path, x, tally = self._call(state.tuning, ensemble.setting, ensemble.x, shared)
        work = self._work(state, len(x) * (records * thin + 1), float(tally.gradients.sum()))
        self.count(step=records * thin, work=work)
        terms = Terms(*(term[:, -1] for term in path.terms))
        return state._replace(ensemble=ensemble._replace(x=x, terms=terms)), path, tally

    def evaluator(self, tuning: Tuning) -> Evaluate:
        return functools.partial(self._evaluate, tuning._replace(scale=1.0))

    def _evaluate(self, tuning: Tuning, setting: Setting, x: np.ndarray) -> Terms:
        # Each point has room for a whole path, and fresh memory is slow.
        pieces = np.split(x, range(n := _AT_ONCE * self.strategy.population, len(x), n))
        found = [self._call(tuning, setting, each, Shared(self._idle))[0].terms for each in pieces]
        return Terms(*np.concatenate(found, 1)[..., 0])

    def _program(self, tuning: Tuning, kind: str) -> ParallelMap:
        target, micro, d = self.target, tuning.micro, self.target.size
        own_bytes = 8 * d * (2 * d + 4 * RECORDS)
        passes = (micro == "gradient" and target.gradient_cost) or 1
        batch = batch_size(passes * target.bytes_per_chain + own_bytes)
        # A black box may have threads of its own, and so gets all chains at once.
        piece = piece_size(target.cost, self.strategy.population) if target.is_thread_safe else 0
        key = "block", kind, micro, batch, piece, *MOVES, *map(tuple, MAPS)

        def build() -> ParallelMap:
            smooth = target.function(kind, True) if micro == "gradient" else None
            steps = block(target.function(kind, False), smooth, target.n_values)
            # A gradient may follow rules of the user's that the source does not show.
            source = None if micro == "gradient" else source_of(target.source, *key)
            return ParallelMap(
                *(steps, batch, piece),
                threads=target.is_thread_safe,
                # Under XLA a cheap model's fit is mostly the wait for this program.
                use="heavy" if self.strategy.is_costly else "light",
                lanes=True,
                source=source,
                native=True,
            )

        return kept(target.programs, key, build)

    def _arguments(
        self, tuning: Tuning, setting: Setting, x: np.ndarray, shared: Shared
    ) -> tuple[Chain, Shared]:
        """In fixed shapes, which keep one compiled program."""
        own = Chain(x, np.full(len(x), tuning.scale), np.arange(len(x), dtype=np.uint32))
        has_bounds, hierarchies = bool(np.any(self.target.layers)), self.target.hierarchies
        geometry = shared.geometry.padded(
            self.slots(tuning), has_bounds, self.strategy.is_costly, hierarchies
        )
        modes = mixture.most_modes(self.target.size)
        reference = mixture.padded(shared.reference or self._no_reference, modes)
        data = self.target.arguments(setting)
        return own, shared._replace(geometry=geometry, reference=reference, data=data)

    def _call(self, tuning: Tuning, setting: Setting, x: np.ndarray, shared: Shared) -> Any:
        def filled(result: Any) -> Any:
            rows = result[0][:, : shared.records + 1]
            # A copy lets the next piece use the same memory, and fresh memory is slow.
            return rows if shared.records else rows.copy(), *result[1:]

        arguments = self._arguments(tuning, setting, x, shared)
        with jax.enable_x64(not self.target.single_precision):
            results = self._program(tuning, setting.kind)(
                *arguments, filled, self.strategy.population
            )
        self.target.raise_pending()
        rows, last, counts = (result.astype(float, copy=False) for result in results)
        gradients = int(Tally(*counts.T).gradients.sum())
        self.count(solves=len(x) * int(shared.records * shared.thin + 1) + gradients)
        width = self.target.n_values if shared.keeps_values else self.target.size
        path = Path(rows[..., :width], Terms(rows[..., -3], rows[..., -2]), rows[..., -1])
        # In C order, as a checkpoint gives it back: the order decides how sums are rounded.
        return path, np.ascontiguousarray(last), Tally(*counts.T)
