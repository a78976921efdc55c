"""The loop on the host: one unit of work at a time, with a checkpoint after each."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmmc._compile.blas import one_blas_thread
from jmmc._compile.fallbacks import fell_back
from jmmc._errors import InputError
from jmmc._progress import Progress
from jmmc._sampling.block import RECORDS, Tally
from jmmc._sampling.chains import Chains, most_excess
from jmmc._sampling.checkpoint import Checkpoint
from jmmc._sampling.state import Draws, Plan, State, first_tuning
from jmmc._sampling.target import Setting
from jmmc._sampling.warmup import exploring, fitting, mode_search, settling, tempering, tuning
from jmmc._sampling.weights import log_mean_exp

_MOST_RESTARTS, _MOST_TRIES = 3, 3
_MOST_CORRECTIONS = 2  # further restarts, for a better solver alone
_RETRY_WORK = 0.1  # of the cap; a doubtful warm-up that took less is done again
_GROWTH = 1.5, 4  # of the draws, from one failed review to the next
_MOST_BYTES, _FEWEST_BLOCKS = 2**29, 8  # of the draws, unless so many blocks take more
_CHEAP_WORK = 3e10  # a few seconds
_RETUNING = 1.5  # times the work so far
_PATIENCE = 0.35  # of the cap, that costly draws may take once they suffice
_SHORTFALL = 2.0  # in the log evidence
_FEWEST_WEIGHTS = 300  # effective ones, for an estimate of the evidence by importance sampling


class Review(NamedTuple):
    """What the stopping rule needs of the diagnostics."""

    passes: bool
    drifts: bool
    more: float  # the factor by which the draws should grow to pass
    more_for_plain: float  # and for plain R-hat to pass too; at most 1 once it does
    diagnostics: Any
    suffices: bool = False  # for the verdict, which asks less of a far tail than passing does


def most_draws(chains: int, n_values: int) -> int:
    """For each chain, before the run is tuned again, and thinned more."""
    fitting = max(_FEWEST_BLOCKS, _MOST_BYTES // (8 * RECORDS * chains * n_values))
    return RECORDS * min(max(40, 2000 // chains), fitting)


class Sampler:
    def __init__(
        self,
        chains: Chains,
        reviewer: Callable[[np.ndarray], Review],
        checkpoint: Checkpoint | None,
        progress: Progress,
    ) -> None:
        self.chains, self._reviewer = chains, reviewer
        self._checkpoint, self._progress = checkpoint, progress
        self._reviewed: tuple[np.ndarray, Review] | None = None

    def warm_up(self) -> State:
        """From the prior, or from the checkpoint, to a frozen kernel."""
        state = self._checkpoint.resume(self.chains) if self._checkpoint else None
        self.chains.target.take_cost()  # a resumed run must count as an unbroken one does
        return self._run(state, until=("sample", "done"))

    def sample(self, state: State) -> State:
        """Draw until the review passes or the work is spent, tuning again if that may help."""
        state = _with_store(self._run(state, until=("done",)), self.chains)
        self._progress.say("checking", 1.0)
        return state

    def review(self, draws: np.ndarray) -> Review:
        if not self._reviewed or self._reviewed[0] is not draws:
            self._reviewed = draws, self._reviewer(draws)
        return self._reviewed[1]

    def evidence(self, state: State) -> tuple[float, float] | None:
        """The log evidence and its standard error.

        The macro proposals of the frozen run are an unbiased importance sample. Where their weights
        are even enough, that is far more precise than tempering, which is the estimate otherwise.
        """
        tally, record = state.draws.tally, state.tempering
        tempered = log_mean_exp(record.group_evidence), tempering.evidence_error(record)
        if not tally.weight_squared:
            return tempered
        size = tally.weight**2 / tally.weight_squared
        # The chains show what share of the mass is left once the weights are cut.
        cut = state.draws.log_evidence + most_excess(state)
        left = np.exp(np.minimum(cut - fitting.excess(state), 0))
        direct = state.draws.log_evidence + np.log(tally.weight / tally.macro_tries / left.mean())
        variance = max(1 / size - 1 / tally.macro_tries, 0) + (left / left.mean()).var() / len(left)
        # Even a poor importance sample seldom overshoots, so it can show that tempering fell short.
        if size < _FEWEST_WEIGHTS and direct < tempered[0] + _SHORTFALL + 3 * tempered[1]:
            return tempered
        return float(direct), float(np.sqrt(variance))

    def _run(self, state: State | None, until: tuple[str, ...]) -> State:
        chains = self.chains
        # A black box runs alone, and may want those threads.
        with one_blas_thread() if chains.target.is_thread_safe else contextlib.nullcontext():
            while state is None or state.phase not in until:
                state = self._advance_or_retry(state)
                chains.spent()
                chains.count(turn=1)
                if state.phase == "sample" and not state.draws.kept:
                    draws = state.draws._replace(warmup_solves=chains.counters.solves)
                    state = state._replace(draws=draws)
                state = state._replace(counters=chains.counters)
                if self._checkpoint:
                    self._checkpoint.save(state, chains.plan)
                self._progress.say(*_status(state, chains.plan.chains))
        return state

    def _advance_or_retry(self, state: State | None) -> State:
        """A unit of work whose linear algebra fails is done again, with other random numbers."""
        chains = self.chains
        for _ in range(_MOST_TRIES):
            try:
                rng = np.random.default_rng([chains.plan.seed, chains.counters.turn])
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
            return self._warm(state, rng)
        state = _with_store(state, self.chains)
        if state.draws.kept < state.draws.next_check:
            return _draw_block(self.chains, state)
        draws = state.draws.store
        state, better = _decide(self.chains, state, self.review(draws))
        return self._tune_again(state, draws, better, rng) if state.phase == "settle" else state

    def _tune_again(
        self, state: State, draws: np.ndarray, better: Setting | None, rng: np.random.Generator
    ) -> State:
        if better:
            state = tempering.with_setting(self.chains, state, better, rng)
        else:
            ess = float(np.median(self.review(draws).diagnostics.ess))
            state = settling.learn_from(self.chains, state, draws, ess, rng)
        return tuning.adapt(self.chains, state, state.tuning.thin)[0]

    def _warm(self, state: State | None, rng: np.random.Generator) -> State:
        chains = self.chains
        if state is None:
            return tempering.begin(chains, first_tuning(chains.target.size), rng, is_retry=False)
        if state.phase == "temper":
            return tempering.temper(chains, state, rng)
        if state.phase == "search":
            affordable = chains.counters.work < _RETRY_WORK * chains.plan.work_cap
            if (
                tempering.is_doubtful(state.tempering)
                and affordable
                and not state.tempering.is_retry
            ):
                return tempering.begin(chains, state.tuning, rng, is_retry=True)
            return mode_search.search(chains, state, rng)._replace(phase="settle")
        if state.phase == "explore" and not exploring.is_over(chains, state.exploration):
            return exploring.explore(chains, state, rng)
        if (state := settling.settle(chains, state, rng)).phase == "explore":
            return state
        return ready_to_draw(state, chains.plan, fitting.log_evidence_guess(state))


def ready_to_draw(state: State, plan: Plan, log_evidence: float) -> State:
    draws = Draws(0, plan.draws or 2 * RECORDS, state.draws.restarts, log_evidence)
    return state._replace(phase="sample", draws=draws)


def _status(state: State, chains: int) -> tuple[str, float]:
    beta, (kept, wanted, *_) = state.ensemble.beta, state.draws
    if state.phase == "temper":
        return f"warm-up, stage {state.tempering.stage}, beta = {beta:.2g}", beta**0.2 / 2
    if state.phase == "explore":
        return f"warm-up, exploring, round {len(state.exploration.log_evidence) + 1}", 0.5
    if state.phase in ("search", "settle"):
        return "warm-up, tuning at the posterior", 0.5
    return f"sampling, {chains} chains x {kept} draws", 0.5 + kept / wanted / 2


def _with_store(state: State, chains: Chains) -> State:
    """Make room for the draws up to the next check, which holds those so far."""
    draws = state.draws
    if draws.store is not None and draws.store.shape[1] == draws.next_check:
        return state
    # Each quantity's draws lie together, in the order in which the blocks bring them.
    store = np.empty((chains.plan.chains, draws.next_check, chains.target.n_values + 1), order="F")
    blocks = draws.blocks and (np.concatenate(draws.blocks, 1, out=store[:, : draws.kept]),)
    return state._replace(draws=draws._replace(store=store, blocks=blocks))


def _draw_block(chains: Chains, state: State) -> State:
    draws, n = state.draws, chains.plan.chains
    kept = min(draws.kept + RECORDS, draws.next_check)
    new = kept - draws.kept
    state, path, tally = chains.move(state, new, state.tuning.thin)
    block = draws.store[:, draws.kept : kept]
    block[..., :-1], block[..., -1] = path.x[:n, -new:], np.add(*path.terms)[:n, -new:]
    tally = Tally(*map(sum, zip(draws.tally, tally.summed(), strict=True)))
    return state._replace(
        draws=draws._replace(kept=kept, tally=tally, blocks=(*draws.blocks, block))
    )


def _decide(chains: Chains, state: State, review: Review) -> tuple[State, Setting | None]:
    """Stop, draw more, or go back to tuning, perhaps with a better solver."""
    plan, draws, draw_cost = chains.plan, state.draws, state.tuning.thin * chains.step_cost(state)
    kept, affordable = draws.kept, (plan.work_cap - chains.counters.work) / draw_cost
    may_restart = draws.restarts < _MOST_RESTARTS and affordable > 4 * RECORDS
    limit = min(most_draws(plan.chains, chains.target.n_values), kept + affordable)
    if plan.draws or (review.drifts and may_restart):
        wanted = 0.0
    elif review.passes:  # plain R-hat is a courtesy, paid only where it is cheap
        wanted = kept * review.more_for_plain
        wanted = wanted if wanted <= min(limit, kept + _cheap_work(chains) / draw_cost) else 0.0
    elif may_restart and _is_worth_retuning(chains, state, (review.more - 1) * kept * draw_cost):
        wanted = 0.0
    else:
        wanted = min(kept * np.clip(review.more, *_GROWTH), limit)
        if review.suffices and chains.is_costly:
            left = (_PATIENCE * plan.work_cap - chains.counters.work) / draw_cost
            wanted, may_restart = min(wanted, kept + left), False
    draws_more, better = wanted > kept + (0 if review.passes else RECORDS / 2), None
    # Chains that are caught in a false mode fail the review, and more draws would not help.
    if not (draws_more and review.passes):
        setting, evaluate = state.ensemble.setting, chains.evaluator(state.tuning)
        better = chains.target.correction(setting, draws.store, evaluate, draws.restarts > 0)
    if not (
        better and draws.restarts < _MOST_RESTARTS + _MOST_CORRECTIONS and affordable > RECORDS
    ):
        better = None
        if draws_more:
            next_check = RECORDS * int(-(-wanted // RECORDS))
            return state._replace(draws=draws._replace(next_check=next_check)), None
        if not (may_restart and (review.drifts or not (review.passes or plan.draws))):
            return state._replace(phase="done"), None
    draws = draws._replace(restarts=draws.restarts + 1, kept=0, blocks=(), store=None)
    return state._replace(phase="settle", draws=draws), better


def _cheap_work(chains: Chains) -> float:
    return _CHEAP_WORK * chains.target.speed


def _is_worth_retuning(chains: Chains, state: State, work: float) -> bool:
    """Whether better proposals may be quicker than the `work` that more draws would take."""
    explored = state.exploration.work
    is_long = work > max(_cheap_work(chains), _RETUNING * (chains.counters.work + explored))
    return chains.learns_from_draws and is_long
