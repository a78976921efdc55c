"""The loop on the host: one unit of work at a time, with a checkpoint after each.

`warmup.stages` finds, approximates, bridges and tunes. `drawing` samples, and `stopping` judges.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jmmc._compile.blas import one_blas_thread
from jmmc._compile.fallbacks import fell_back
from jmmc._deadline import OutOfTime
from jmmc._errors import InputError
from jmmc._progress import Progress
from jmmc._sampling import answer, drawing, evidence, stopping
from jmmc._sampling.checkpoint import Checkpoint
from jmmc._sampling.state import State
from jmmc._sampling.status import Status
from jmmc._sampling.stopping import Decision, Review
from jmmc._sampling.warmup import settling, stages, tempering

_MOST_TRIES = 3


class Sampler:
    can_learn = True  # from draws that did not pass
    after_finding = "witness"  # the phase that follows stage 1

    def __init__(
        self,
        chains: Any,
        reviewer: Callable[[np.ndarray], Review],
        checkpoint: Checkpoint | None,
        progress: Progress,
    ) -> None:
        self.chains, self._reviewer, self._checkpoint = chains, reviewer, checkpoint
        self._status = Status(chains, progress)
        self._reviewed: tuple[np.ndarray, Review] | None = None

    @property
    def has_checkpoint(self) -> bool:
        return self._checkpoint is not None

    def prepare(self) -> None:
        """Let the chains' program compile while the climbs run. A resumed run is past those."""
        if not (self._checkpoint and self._checkpoint.has_state):
            self.chains.prepare()

    def run(self, until: str = "done") -> State:
        """From the prior, or from the checkpoint, to that phase or to the deadline."""
        chains = self.chains
        state = self._checkpoint.resume(chains) if self._checkpoint else None
        chains.target.take_cost()  # a resumed run must count as an unbroken one does
        # A black box runs alone, and may want those threads.
        with one_blas_thread() if chains.target.is_thread_safe else contextlib.nullcontext():
            state = state or self._stored_unit(None)
            chains.deadline.arm()
            with contextlib.suppress(OutOfTime):
                while state.phase not in (until, "done", "divided"):
                    self._status.show(state, self._reviewed and self._reviewed[1])
                    chains.deadline.check()
                    state = self._stored_unit(state)
        chains.deadline.disarm()
        chains.counters = state.counters
        if state.phase != "divided":  # a population that goes on in each of its modes
            self._status.show_judging()
        return drawing.with_store(chains, state, state.draws.kept)

    def review(self, draws: np.ndarray) -> Review:
        if not self._reviewed or self._reviewed[0] is not draws:
            self._reviewed = draws, self._reviewer(draws)
        return self._reviewed[1]

    def evidence(self, state: State) -> tuple[float, float] | None:
        """The log evidence and its standard error."""
        draws, record = state.draws, state.tempering
        tempered = tempering.log_evidence(record), tempering.evidence_error(record)
        size = evidence.effective_weights(draws.tally)
        direct = evidence.bridged(draws.tally, draws.log_evidence, draws.cut_off / draws.kept)
        if 0 < size < evidence.FEWEST_WEIGHTS and state.phase == "done":
            direct, size = drawing.evidence_from_a_low_cut(self.chains, state)
        if not size:
            return tempered
        return direct if tempering.is_doubtful(record) else evidence.better(direct, size, tempered)

    def best_so_far(self, state: State) -> tuple[State, answer.Answer]:
        """For a run that has kept no draws. The state gains the climbs that this may need."""
        return answer.best_so_far(self.chains, state)

    def approximated(self, state: State) -> answer.Answer:
        return answer.approximated(self.chains, state)

    def _stored_unit(self, state: State | None) -> State:
        chains = self.chains
        state = self._unit_or_retry(state)
        chains.spent()
        chains.count(turn=1)
        state = state._replace(counters=chains.counters)
        if self._checkpoint:
            self._checkpoint.save(state, chains.strategy)
        return state

    def _unit_or_retry(self, state: State | None) -> State:
        """A unit of work whose linear algebra fails is done again, with other random numbers."""
        chains = self.chains
        for _ in range(_MOST_TRIES):
            try:
                rng = np.random.default_rng([chains.strategy.seed, chains.counters.turn])
                return self._advance(state, rng)
            except np.linalg.LinAlgError as error:
                fell_back("A step of the warm-up", error)
                chains.count(turn=1)
        raise InputError(
            "The chains have run to values that are too large, or too close together, to learn "
            "their shape from. The posterior may be improper, or its likelihood may grow without "
            "bound, as where a noise level can go to 0. Give such parameters bounded priors."
        )

    def _advance(self, state: State | None, rng: np.random.Generator) -> State:
        if state is None or state.phase != "sample":
            return self._warm_up(state, rng)
        state = drawing.with_store(self.chains, state, state.draws.next_check)
        if state.draws.kept < state.draws.next_check:
            return drawing.draw_block(self.chains, state)
        review = self.review(state.draws.store)
        is_stalled = self.can_learn and stopping.has_stalled(
            self.chains, state, review, self._reviewer
        )
        decision = stopping.decide(self.chains, state, review, self.can_learn, is_stalled)
        if decision.action == "stop":
            return state._replace(phase="done")
        if decision.action == "draw":
            state = self._before_more_draws(state, review)
            return state._replace(draws=state.draws._replace(next_check=decision.draws))
        state, self._reviewed = self._tune_again(state, decision, rng), None
        restarts = state.draws.restarts + 1
        draws = state.draws._replace(restarts=restarts, kept=0, blocks=(), store=None)
        return state._replace(phase="settle", draws=draws)

    def _warm_up(self, state: State | None, rng: np.random.Generator) -> State:
        return stages.advance(self.chains, state, rng)

    def _before_more_draws(self, state: State, review: Review) -> State:
        return state

    def _tune_again(self, state: State, decision: Decision, rng: np.random.Generator) -> State:
        ess = float(np.median(self.review(state.draws.store).diagnostics.ess))
        state = settling.recall(self.chains, state, ess, rng)
        wants_flow = settling.needs_a_flow(state, decision.is_slow)
        state = state._replace(settling=settling.restarted(state.settling, wants_flow))
        if not decision.setting:
            return state
        # Kept draws have chosen this solver, and know better than the chains' positions.
        state = tempering.with_setting(self.chains, state, decision.setting, rng)
        history = state.history.of(state.ensemble, len(state.ensemble.x) / 2)
        return state._replace(history=history).settled(has_chosen_solver=True)
