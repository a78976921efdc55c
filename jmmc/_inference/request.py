"""The options that `fit` and `sample` share, and the sampler that they ask for."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

from jmmc._compile.store import hashed
from jmmc._errors import (
    InputError,
    fits_in_memory,
    one_of,
    positive_number,
    seed_number,
    whole_number,
)
from jmmc._model.definition import Problem
from jmmc._progress import Progress
from jmmc._sampling import driver
from jmmc._sampling.chains import Chains
from jmmc._sampling.checkpoint import Checkpoint, stored_identity
from jmmc._sampling.state import WORK_CAP, Plan
from jmmc._sampling.subjects.chains import PIECE, PopulationChains
from jmmc._sampling.subjects.driver import PopulationSampler
from jmmc._sampling.subjects.warmup import first_state
from jmmc._sampling.target import Target
from jmmc._sampling.weights import GROUPS
from jmmc._targets.population import PopulationTarget
from jmmc._verdict import subjects
from jmmc._verdict.convergence import review

# The cost of a solve below which so many chains are affordable.
_CHAINS = {1024: 1e5, 512: 4e5, 256: 1e6, 128: float("inf")}
_FEWEST_CHAINS = {16: 512, 4: 256, 0: 128}  # that learn the shape of over so many parameters
_VERY_COSTLY = 5e6  # a solve that makes do with fewer
# Parameters, beyond which some chains stay long in a ridge's arms. Only more chains make up for it.
_MANY_ARMS = 10
_NEEDS_THE_CAP = 2e4  # a cheaper solve gets steps enough within the usual one
PROPOSALS = ("auto", "gaussian", "gradient", "micro-macro")
_MASKED = "auto", "micro-macro"
# With fewer subjects, or effects in all, one move for everything is as quick, and seeks modes.
_FEWEST_SUBJECTS, _FEW_EFFECTS = 5, 10
_MOST_EFFECTS = 20  # of one subject; its linear algebra is written out
_SOME_SUBJECTS = 48


@dataclasses.dataclass
class Request:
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
        size = (
            8.0
            * chains
            * (n_values + 2)
            * (2 * (self.draws or driver.most_draws(chains, n_values)) + 200)
        )
        fits_in_memory(f"Keeping the draws of {chains:,} chains", size, "Lower chains or draws.")

    def sampler(
        self, target: Target, identity: dict[str, Any], progress: Progress, work_share: float = 1.0
    ) -> driver.Sampler:
        """`identity` is what else must be the same for a checkpoint to belong to this run."""
        if self.proposal == "gradient" and target.gradient_cost is None:
            raise InputError(
                'proposal="gradient" needs a likelihood that JAX can differentiate, which a '
                'black_box or a while loop is not. Use proposal="auto".'
            )
        fixed, checkpoint = self.draws is not None, self._checkpoint(target, identity)
        if isinstance(target, PopulationTarget):
            plan, blank = self._population_plan(target), functools.partial(first_state, target)
            chains = PopulationChains(target, checkpoint.open(plan, blank) if checkpoint else plan)
            reviewer = functools.partial(subjects.review, target.is_own, fixed)
            return PopulationSampler(chains, reviewer, checkpoint, progress)
        plan = self._plan(target, work_share)
        plan = checkpoint.open(plan) if checkpoint else plan
        reviewer = functools.partial(review, fixed)
        return driver.Sampler(Chains(target, plan), reviewer, checkpoint, progress)

    def _checkpoint(self, target: Target, identity: dict[str, Any]) -> Checkpoint | None:
        identity = identity | {"parameters": list(target.shapes.items()), "seed": self.seed}
        identity |= {"chains": self.chains, "proposal": self.proposal, "effort": self.effort}
        identity |= {"stopping rule": "fixed draws" if self.draws else "automatic"}
        identity |= {"moves": "by subject"} if isinstance(target, PopulationTarget) else {}
        identity |= {"hints": hashed(target.hints.tolist())} if len(target.hints) else {}
        return None if self.checkpoint is None else Checkpoint(self.checkpoint, identity)

    def moves_by_subject(self, problem: Problem) -> bool:
        """Whether the population's sampler suits. A stored run goes on as it began."""
        if not (space := problem.model.space).local:
            return False
        if (stored := stored_identity(self.checkpoint)) is not None:
            return "moves" in stored and self.proposal in _MASKED
        experiments = len(problem.table.labels)
        effects = sum(math.prod(space.free[name]) for name in space.local)
        is_many = experiments >= _FEWEST_SUBJECTS and experiments * effects > _FEW_EFFECTS
        return is_many and effects <= _MOST_EFFECTS and self.proposal in _MASKED

    def for_second_try(self, name: str) -> "Request":
        """The same, with its checkpoint under `name` inside this one's folder."""
        folder = None if self.checkpoint is None else Path(self.checkpoint) / name
        return dataclasses.replace(self, checkpoint=folder)

    def _population_plan(self, target: PopulationTarget) -> Plan:
        """Subjects fill the lanes, so few chains do; and every chain must be warmed up."""
        usual = 128 if len(target.columns) <= _SOME_SUBJECTS else 64
        chains = self.chains or usual
        self.check_memory(chains, target.n_values)
        work_cap = WORK_CAP * self.effort * max(2, len(target.columns) / 200, chains / 1024)
        population = max(usual, -(-chains // PIECE) * PIECE)
        return Plan(self.seed, chains, population, self.draws, self.proposal, work_cap)

    def _plan(self, target: Target, work_share: float) -> Plan:
        is_slow = target.cost > _VERY_COSTLY and target.speed == 1
        size_to_learn = target.size / (2 if is_slow else 1)
        usual = max(
            *(n for n, cost in _CHAINS.items() if target.cost <= cost),
            *(n for size, n in _FEWEST_CHAINS.items() if size_to_learn > size),
        )
        if target.size > _MANY_ARMS and target.speed > 1 and target.cost < _VERY_COSTLY:
            usual = max(_CHAINS)
        chains = self.chains or usual
        self.check_memory(chains, target.n_values)
        population = max(min(usual, max(256, 16 * target.size)), -(-chains // GROUPS) * GROUPS)
        work_cap = WORK_CAP * self.effort * work_share * max(1, population / 1024)
        work_cap *= min(max(target.cost / _NEEDS_THE_CAP, 1), target.speed)
        return Plan(self.seed, chains, population, self.draws, self.proposal, work_cap)
