"""What `fit` and `sample` share: check the options, run the chains, and judge them."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jmmc._ensemble import driver, warmup
from jmmc._ensemble.chains import Chains
from jmmc._ensemble.checkpoint import Checkpoint
from jmmc._ensemble.driver import Review
from jmmc._ensemble.run import WORK_CAP, Plan, Run
from jmmc._ensemble.target import Target
from jmmc._ensemble.weights import GROUPS, log_mean_exp
from jmmc._errors import (
    InputError,
    fits_in_memory,
    one_of,
    positive_number,
    seed_number,
    whole_number,
)
from jmmc._inference.prior_target import PriorTarget
from jmmc._jax.blas import one_blas_thread
from jmmc._model.priors import split
from jmmc._progress import Progress
from jmmc._results import verdict
from jmmc._results.diagnostics import Diagnostics, diagnose
from jmmc._results.record import Record, scalar_names
from jmmc._results.result import library_versions

PROPOSALS = ("auto", "gaussian", "gradient", "micro-macro")


@dataclasses.dataclass
class Request:
    """The keyword arguments that `fit` and `sample` have in common, checked."""

    seed: int
    chains: int | None
    draws: int | None
    proposal: str
    checkpoint: Any
    effort: float

    def __post_init__(self) -> None:
        self.seed, self.effort = seed_number(self.seed), positive_number("effort", self.effort)
        self.chains = None if self.chains is None else whole_number("chains", self.chains, 1)
        self.draws = None if self.draws is None else whole_number("draws", self.draws, 1)
        one_of("proposal", self.proposal, PROPOSALS)
        self.check_memory(self.chains or 128, 1)

    def check_memory(self, chains: int, n_values: int) -> None:
        # The draws are copied when more are wanted, and warm-up holds a few blocks too.
        size = 8.0 * chains * (n_values + 2) * (2 * (self.draws or driver.most_draws(chains)) + 200)
        fits_in_memory(f"Keeping the draws of {chains:,} chains", size, "Lower chains or draws.")


class Outcome(NamedTuple):
    record: Record
    run: Run
    chains: Chains


def _plan(request: Request, target: Target, work_share: float) -> Plan:
    population = 1024 if target.cost < 1e5 else 512 if target.cost < 4e5 else 256
    population = 128 if target.cost >= 1e6 and target.size <= 4 else population
    population = max(population, 512) if target.size > 16 else population
    chains = request.chains or population
    request.check_memory(chains, target.n_values)
    population = max(min(population, max(256, 16 * target.size)), -(-chains // GROUPS) * GROUPS)
    work_cap = WORK_CAP * request.effort * work_share * max(1, population / 1024)
    return Plan(request.seed, chains, population, request.draws, request.proposal, work_cap)


def _review(found: Diagnostics, plan: Plan) -> Review:
    fixed = plan.draws is not None
    # The margins let a user who computes these from all draws find that they pass too.
    more = 1.15 * verdict.needed_ess(found.chains, fixed) / max(found.ess.min(), 1)
    excess = (np.nan_to_num(found.r_hat, nan=2).max() ** 2 - 1) / (1.009**2 - 1)
    passes = not verdict.chain_warnings(found, [""] * len(found.ess), fixed) and (
        fixed or more <= 1
    )
    return Review(passes, bool(found.drift.any()), 1.1 * more, excess * (1.15 if excess > 1 else 1))


def run_engine(
    target: Target,
    request: Request,
    progress: Progress,
    identity: dict[str, Any],
    labels: Any = (),
    work_share: float = 1.0,
) -> Outcome:
    if request.proposal == "gradient" and target.gradient_cost is None:
        raise InputError(
            'proposal="gradient" needs a likelihood that JAX can differentiate, which a '
            'black_box or a while loop is not. Use proposal="auto".'
        )
    plan = _plan(request, target, work_share)
    local = target.space.local if isinstance(target, PriorTarget) else []
    checkpoint = None
    if request.checkpoint is not None:
        identity = identity | {"parameters": list(target.shapes.items()), "seed": plan.seed}
        identity |= {"chains": request.chains, "proposal": plan.proposal, "effort": request.effort}
        identity |= {"stopping rule": "fixed draws" if plan.draws else "automatic"}
        checkpoint = Checkpoint(request.checkpoint, identity)
        plan = checkpoint.open(plan)
    reviewed: dict[int, tuple[np.ndarray, Diagnostics]] = {}

    def diagnostics(draws: np.ndarray) -> Diagnostics:
        if not reviewed or reviewed[0][0] is not draws:
            reviewed[0] = draws, diagnose(draws, GROUPS)
        return reviewed[0][1]

    chains = Chains(target, plan)
    # A black box runs alone, and may want those threads.
    with one_blas_thread() if target.is_thread_safe else contextlib.nullcontext():
        run = driver.run_chains(
            chains, lambda x: _review(diagnostics(x), plan), checkpoint, progress
        )
    progress.say("checking", 1.0)
    draws = driver.draws_of(run)
    found, names = diagnostics(draws), scalar_names(target.shapes, local, labels)
    warnings = verdict.chain_warnings(found, [*names, "the log density"], plan.draws is not None)
    record = Record(
        *(split(draws[..., :-1], target.shapes), warnings + _warmup_warnings(run), []),
        *driver.evidence(run),
        info=_info(run, plan),
        diagnostics={name: getattr(found, name)[:-1] for name in ("mcse", "ess", "r_hat")},
        stats={"lp": draws[..., -1]},
        labels=list(labels),
        per_experiment=list(local),
    )
    if isinstance(target, PriorTarget):
        prior = target.prior_draws(np.random.default_rng(0), 2048)[1]
        some = draws[:, :: max(1, draws[..., 0].size // 4096), :-1].reshape(-1, target.n_values)
        record.notes += verdict.prior_notes(some, prior, target.ranges(), names)
        record.extras["prior"] = prior
    return Outcome(record, run, chains)


def _warmup_warnings(run: Run) -> list[str]:
    warnings = []
    if run.fewest_families < warmup.FEWEST_FAMILIES:
        warnings.append(
            f"The warm-up collapsed onto about {max(1, run.fewest_families):.0f} ancestor(s), as "
            f"the chains could not keep up, so it may have lost a mode. {verdict.MORE_WORK}."
        )
    if warmup.evidence_error(run) > warmup.EVIDENCE_ERROR:
        warnings.append(
            "Independent groups of chains disagree on the evidence (their logs span "
            f"{np.ptp(run.group_evidence):.1f}), so some missed part of the posterior on the way "
            f"from the prior. {verdict.MORE_WORK}."
        )
    (direct, error), tempered = driver.evidence(run), log_mean_exp(run.group_evidence)
    if tempered - direct > 1.5 + 5 * np.hypot(error, warmup.evidence_error(run)):
        warnings.append(
            f"The warm-up met more evidence (log {tempered:.1f}) than the final draws account for "
            f"({direct:.1f}), so part of the posterior was lost on the way. {verdict.MORE_WORK}."
        )
    return warnings


def common_info(method: str, seed: int) -> dict[str, Any]:
    devices = {"devices": jax.device_count(), "processes": jax.process_count()}
    return {"method": method, "seed": seed, **devices, "versions": dict(library_versions())}


def _info(run: Run, plan: Plan) -> dict[str, Any]:
    tally = run.tally
    steps = tally.micro_tries + tally.macro_tries
    return common_info("sample", plan.seed) | {
        "micro": run.micro,
        "zeta": run.zeta,
        "acceptance": tally.accepted / steps,
        "thin": run.thin,
        "stages": run.stage,
        "solves": run.solves,
        "warmup_solves": run.warmup_solves,
        "failed_solves": int(tally.failed),
    }
