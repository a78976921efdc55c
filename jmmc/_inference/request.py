"""The options that `fit` and `sample` share, and the sampler that they ask for."""

import dataclasses
import functools
from typing import Any

from jmmc._ensemble import driver
from jmmc._ensemble.chains import Chains
from jmmc._ensemble.checkpoint import Checkpoint
from jmmc._ensemble.state import WORK_CAP, Plan
from jmmc._ensemble.target import Target
from jmmc._ensemble.weights import GROUPS
from jmmc._errors import (
    InputError,
    fits_in_memory,
    one_of,
    positive_number,
    seed_number,
    whole_number,
)
from jmmc._progress import Progress
from jmmc._verdict.convergence import review

# The cost of a solve below which so many chains are affordable.
_CHAINS = {1024: 1e5, 512: 4e5, 256: 1e6, 128: float("inf")}
_FEWEST_CHAINS = {16: 512, 4: 256, 0: 128}  # that learn the shape of over so many parameters
PROPOSALS = ("auto", "gaussian", "gradient", "micro-macro")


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
        size = 8.0 * chains * (n_values + 2) * (2 * (self.draws or driver.most_draws(chains)) + 200)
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
        plan, checkpoint = self._plan(target, work_share), None
        if self.checkpoint is not None:
            identity = identity | {"parameters": list(target.shapes.items()), "seed": self.seed}
            identity |= {"chains": self.chains, "proposal": self.proposal, "effort": self.effort}
            identity |= {"stopping rule": "fixed draws" if self.draws else "automatic"}
            checkpoint = Checkpoint(self.checkpoint, identity)
            plan = checkpoint.open(plan)
        reviewer = functools.partial(review, self.draws is not None)
        return driver.Sampler(Chains(target, plan), reviewer, checkpoint, progress)

    def _plan(self, target: Target, work_share: float) -> Plan:
        usual = max(
            *(n for n, cost in _CHAINS.items() if target.cost <= cost),
            *(n for size, n in _FEWEST_CHAINS.items() if target.size > size),
        )
        chains = self.chains or usual
        self.check_memory(chains, target.n_values)
        population = max(min(usual, max(256, 16 * target.size)), -(-chains // GROUPS) * GROUPS)
        work_cap = WORK_CAP * self.effort * work_share * max(1, population / 1024)
        return Plan(self.seed, chains, population, self.draws, self.proposal, work_cap)
