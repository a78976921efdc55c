"""The loop on the host: one unit of work at a time, with a checkpoint after each."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmmc._ensemble import tuning, warmup
from jmmc._ensemble.block import RECORDS, Tally
from jmmc._ensemble.chains import Chains
from jmmc._ensemble.checkpoint import Checkpoint
from jmmc._ensemble.run import CHEAP_WORK, Run
from jmmc._ensemble.scouts import scout
from jmmc._ensemble.target import Terms
from jmmc._ensemble.weights import log_mean_exp
from jmmc._progress import Progress

MOST_RESTARTS = 3
MOST_CORRECTIONS = 2  # further restarts, for a better solver alone


class Review(NamedTuple):
    """What the stopping rule needs of the diagnostics."""

    passes: bool
    drifts: bool
    more: float  # the factor by which the draws should grow to pass
    more_for_plain: float  # and for plain R-hat to pass too; at most 1 once it does


def most_draws(chains: int) -> int:
    """For each chain, before the run is tuned again."""
    return RECORDS * max(40, 2000 // chains)


def run_chains(
    chains: Chains,
    review: Callable[[np.ndarray], Review],
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Run:
    target, plan = chains.target, chains.plan
    run = checkpoint.resume(chains) if checkpoint else None
    target.solves, target.side_work = run.solves if run else 0, 0.0
    while run is None or run.phase != "done":
        rng = np.random.default_rng([plan.seed, run.turn if run else 0])
        run = warmup.begin(chains, rng) if run is None else _advance(chains, run, rng, review)
        run.turn, run.solves = run.turn + 1, target.solves
        run.work, target.side_work = run.work + target.side_work, 0.0
        if checkpoint:
            checkpoint.save(run, plan)
        progress.say(*_status(run, plan.chains))
    return run


def _status(run: Run, chains: int) -> tuple[str, float]:
    if run.phase == "temper":
        return f"warm-up, stage {run.stage}, beta = {run.beta:.2g}", run.beta**0.2 / 2
    if run.phase in ("scout", "settle"):
        return "warm-up, tuning at the posterior", 0.5
    return f"sampling, {chains} chains x {run.kept} draws", 0.5 + run.kept / run.next_check / 2


def _advance(
    chains: Chains, run: Run, rng: np.random.Generator, review: Callable[[np.ndarray], Review]
) -> Run:
    chains.micro, chains.capacity = run.micro, run.capacity
    if run.phase == "temper":
        warmup.temper(chains, run, rng)
    elif run.phase == "scout":
        affordable = run.work < chains.plan.work_cap / 10
        if warmup.is_doubtful(run) and run.care == 1 and affordable:
            counters = {name: getattr(run, name) for name in ("turn", "step", "work")}
            return dataclasses.replace(warmup.begin(chains, rng), care=4, **counters)
        scout(chains, run, rng)
        run.phase = "settle"
    elif run.phase == "settle":
        warmup.settle(chains, run, rng)
        _start_sampling(chains, run)
    elif run.kept < run.next_check:
        _sample(chains, run)
    else:
        _decide(chains, run, review(draws_of(run)), rng)
    return run


def _start_sampling(chains: Chains, run: Run) -> None:
    run.phase, run.kept, run.blocks, run.store = "sample", 0, [], None
    run.level = tuning.level(run)
    run.warmup_solves = chains.target.solves
    run.next_check = chains.plan.draws or 2 * RECORDS
    run.tally = Tally(*[0.0] * len(Tally._fields))
    # Dropped, so that a checkpoint while sampling costs little more than its new draws.
    run.history, run.history_terms = run.x[:0], Terms(np.zeros(0), np.zeros(0))
    if not chains.plan.draws:
        run.thin *= 1 + run.restarts
        left = max(chains.plan.work_cap - run.work, chains.plan.work_cap / 10)
        run.thin = int(np.clip(left / (4 * RECORDS * chains.step_cost(run)), 1, run.thin))


def _sample(chains: Chains, run: Run) -> None:
    records, n = min(RECORDS, run.next_check - run.kept), chains.plan.chains
    path, tally = chains.move(run, records, run.thin, keeps_values=True)
    block = _store(run, n, chains.target.n_values + 1)[:, run.kept : run.kept + records]
    block[..., :-1], block[..., -1] = path.x[:n, 1:], np.add(*path.terms)[:n, 1:]
    run.blocks.append(block)
    run.kept += records
    run.tally = Tally(*map(sum, zip(run.tally, tuning.summed(tally), strict=True)))


def _store(run: Run, chains: int, quantities: int) -> np.ndarray:
    """Room for the draws up to the next check, which holds those so far."""
    if run.store is None or run.store.shape[1] != run.next_check:
        # Each quantity's draws lie together, in the order in which the blocks bring them.
        run.store = np.empty((chains, run.next_check, quantities), order="F")
        if run.blocks:
            run.blocks = [np.concatenate(run.blocks, 1, out=run.store[:, : run.kept])]
    return run.store


def draws_of(run: Run) -> np.ndarray:
    """At a check, of shape (chains, draws, parameters + 1); the last is the log density."""
    return _store(run, *run.blocks[0].shape[::2])


def _decide(chains: Chains, run: Run, review: Review, rng: np.random.Generator) -> None:
    """Stop, draw more, or tune again and start the draws afresh."""
    plan, draw_cost = chains.plan, run.thin * chains.step_cost(run)
    affordable = (plan.work_cap - run.work) / draw_cost
    may_restart = run.restarts < MOST_RESTARTS and affordable > 4 * RECORDS
    limit = min(most_draws(plan.chains), run.kept + affordable)
    if plan.draws or (review.drifts and may_restart):
        wanted = 0.0
    elif review.passes:  # plain R-hat is a courtesy, paid only where it is cheap
        wanted = run.kept * review.more_for_plain
        wanted = wanted if wanted <= min(limit, run.kept + CHEAP_WORK / draw_cost) else 0.0
    else:
        wanted = min(run.kept * np.clip(review.more, 1.5, 4), limit)
    draws_more = wanted > run.kept + (0 if review.passes else RECORDS / 2)
    better = None
    # Chains that are caught in a false mode fail the review, and more draws would not help.
    if not (draws_more and review.passes):
        better = chains.target.correction(
            run.setting, draws_of(run), chains.evaluate, run.restarts > 0
        )
    may_correct = run.restarts < MOST_RESTARTS + MOST_CORRECTIONS and affordable > RECORDS
    curable = review.drifts or not (review.passes or plan.draws)
    if better and may_correct:
        warmup.change_setting(chains, run, better, rng)
    elif draws_more:
        run.next_check = RECORDS * int(np.ceil(wanted / RECORDS))
        return
    elif not (may_restart and curable):
        run.phase = "done"
        return
    run.restarts, run.phase, run.kept, run.blocks = run.restarts + 1, "settle", 0, []
    tuning.adapt(chains, run, run.thin)


def evidence(run: Run) -> tuple[float, float]:
    """The log evidence and its standard error.

    The macro proposals of the frozen run are an unbiased importance sample. Where their weights
    are even enough, that is far more precise than tempering, which is the estimate otherwise.
    """
    tally = run.tally
    size = tally.weight**2 / tally.weight_squared if tally.weight_squared else 0.0
    if size < 300:
        return log_mean_exp(run.group_evidence), warmup.evidence_error(run)
    error = np.sqrt(max(1 / size - 1 / tally.macro_tries, 0))
    return float(run.level + np.log(tally.weight / tally.macro_tries)), float(error)
