"""The options that `fit` and `sample` share, and the sampler that they ask for."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import jax

from jmmc._compile.store import hashed
from jmmc._deadline import Deadline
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
from jmmc._sampling import strategy
from jmmc._sampling.chains import Chains
from jmmc._sampling.checkpoint import Checkpoint, stored_identity
from jmmc._sampling.drawing import most_draws
from jmmc._sampling.driver import Sampler
from jmmc._sampling.subjects.chains import PIECE, PopulationChains
from jmmc._sampling.subjects.driver import PopulationSampler
from jmmc._sampling.subjects.warmup import first_state
from jmmc._sampling.target import Target
from jmmc._targets.population import PopulationTarget
from jmmc._verdict import subjects
from jmmc._verdict.convergence import review

PROPOSALS = ("auto", "gaussian", "gradient", "micro-macro")
_MASKED = "auto", "micro-macro"
# With fewer subjects, or effects in all, one move for everything is as quick, and seeks modes.
_FEWEST_SUBJECTS, _FEW_EFFECTS = 5, 10
_MOST_EFFECTS = 20  # of one subject; its linear algebra is written out


@dataclasses.dataclass
class Request:
    seed: int
    chains: int | None
    draws: int | None
    proposal: str
    checkpoint: Any
    effort: float
    seconds: float | None = None
    is_approximate: bool = False

    def __post_init__(self) -> None:
        self.seed, self.effort = seed_number(self.seed), positive_number("effort", self.effort)
        self.chains = None if self.chains is None else whole_number("chains", self.chains, 1)
        self.draws = None if self.draws is None else whole_number("draws", self.draws, 1)
        one_of("proposal", self.proposal, PROPOSALS)
        self.check_memory(self.chains or 128, 1)
        self.deadline = Deadline(self.seconds)
        if self.seconds and jax.process_count() > 1:
            raise InputError(
                f"seconds is {self.seconds!r}, but {jax.process_count()} processes would each stop "
                "by a clock of their own. Leave it unset, and lower effort= instead."
            )

    def check_memory(self, chains: int, n_values: int) -> None:
        # The draws are copied when more are wanted, and warm-up holds a few blocks too.
        draws = self.draws or most_draws(chains, n_values)
        size = 8.0 * chains * (n_values + 2) * (2 * draws + 200)
        fits_in_memory(f"Keeping the draws of {chains:,} chains", size, "Lower chains or draws.")

    def sampler(
        self, target: Target, identity: dict[str, Any], progress: Progress, work_share: float = 1.0
    ) -> Sampler:
        """`identity` is what else must be the same for a checkpoint to belong to this run."""
        if self.proposal == "gradient" and target.gradient_cost is None:
            raise InputError(
                'proposal="gradient" needs a likelihood that JAX can differentiate, which a '
                'black_box or a while loop is not. Use proposal="auto".'
            )
        fixed, checkpoint = self.draws is not None, self._checkpoint(target, identity)
        options = strategy.Options(self.seed, self.chains, self.draws, self.proposal, self.effort)
        if isinstance(target, PopulationTarget):
            chosen = strategy.for_subjects(target, len(target.columns), PIECE, options)
            self.check_memory(chosen.chains, target.n_values)
            blank = functools.partial(first_state, target)
            chosen = checkpoint.open(chosen, blank) if checkpoint else chosen
            reviewer = functools.partial(subjects.review, target.is_own, fixed)
            chains = PopulationChains(target, chosen, self.deadline)
            return PopulationSampler(chains, reviewer, checkpoint, progress)
        chosen = strategy.for_one_vector(target, options, work_share)
        self.check_memory(chosen.chains, target.n_values)
        chosen = checkpoint.open(chosen) if checkpoint else chosen
        reviewer = functools.partial(review, fixed)
        return Sampler(Chains(target, chosen, self.deadline), reviewer, checkpoint, progress)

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
        again = dataclasses.replace(self, checkpoint=folder)
        again.deadline = self.deadline
        return again
