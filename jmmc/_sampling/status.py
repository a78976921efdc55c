"""What the progress line says of a run."""

import copy
import time

import numpy as np

from jmmc._progress import Progress
from jmmc._sampling.chains import AnyChains
from jmmc._sampling.state import State
from jmmc._sampling.stopping import Review

# For each phase, its name, and the part of the bar that it may fill.
_PHASES = {
    "find": ("find: climbing", 0.0, 0.15),
    "witness": ("witness: tempering from the prior", 0.15, 0.35),
    "compare": ("approximate", 0.35, 0.4),
    "approximate": ("approximate", 0.35, 0.4),
    "bridge": ("bridge: tempering from the modes", 0.4, 0.55),
    "settle": ("bridge: tuning at the posterior", 0.55, 0.7),
    "find more": ("bridge: looking for a better mode", 0.55, 0.55),
    "sample": ("sample", 0.7, 0.99),
}


def stage_of(state: State) -> str:
    return _PHASES[state.phase][0].partition(":")[0]


class Status:
    def __init__(self, chains: AnyChains, progress: Progress) -> None:
        self._chains, self._progress = chains, progress
        self._best = -np.inf
        self._sampling_since: tuple[float, int] | None = None  # the time, and the draws by then
        self._prefix, self._span = "", (0.0, 1.0)  # of the bar

    def of_side(self, i: int) -> "Status":
        """For one of the two runs into which a run has divided."""
        side, (low, high) = copy.copy(self), self._span
        edges = np.linspace(low + _PHASES["settle"][2] * (high - low), high, 3)
        name = self._prefix.removesuffix(": ") + "." if self._prefix else "mode "
        side._prefix, side._span = f"{name}{i + 1}: ", (edges[i], edges[i + 1])
        return side

    def show(self, state: State, review: Review | None) -> None:
        name, start, end = _PHASES[state.phase]
        detail, share = (
            self._sampling(state, review) if state.phase == "sample" else self._warm(state)
        )
        if state.phase == "settle" and state.draws.restarts:
            name = "sample: tuning again on the draws"
        if self._chains.target.shows_likelihood:
            levels = [state.search.climbs.log_likelihood]
            levels += [] if state.phase == "bridge" else [state.ensemble.terms.likelihood]
            self._best = np.nanmax(np.concatenate([[self._best], *levels]))
        best = f"best log likelihood {self._best:,.1f}" if np.isfinite(self._best) else ""
        text = ", ".join(filter(None, [name, detail, best]))
        self._say(text, start + share * (end - start))

    def show_judging(self) -> None:
        self._say("judge", 1.0)

    def _say(self, text: str, share: float) -> None:
        self._progress.say(self._prefix + text, float(np.interp(share, (0, 1), self._span)))

    def _warm(self, state: State) -> tuple[str, float]:
        self._sampling_since = None
        if state.phase == "find":
            share = min(state.search.work / self._chains.strategy.climbs, 1)
            return f"{len(state.search.climbs.x)} starts", share
        if state.phase in ("witness", "bridge"):
            return f"beta = {state.ensemble.beta:.2g}", state.ensemble.beta**0.2
        rounds = state.settling.rounds
        return f"round {rounds + 1}" if state.phase == "settle" else "", rounds / (rounds + 4)

    def _sampling(self, state: State, review: Review | None) -> tuple[str, float]:
        """The time left is known once a review has told how many draws are needed."""
        kept, strategy = state.draws.kept, self._chains.strategy
        began, first = self._sampling_since = self._sampling_since or (time.monotonic(), kept)
        text, wanted = f"{strategy.chains} chains x {kept} draws", strategy.draws
        if review:
            found = review.diagnostics
            text = f"about {found.ess.min() * kept / found.draws:,.0f} effective draws"
            wanted = wanted or state.draws.next_check
        if not wanted or kept == first:
            return text, 0.2 * kept / state.draws.next_check
        left = (time.monotonic() - began) * (wanted - kept) / (kept - first)
        return (
            f"{text}, {left:.0f} s to {'the end' if strategy.draws else 'the next check'}",
            kept / wanted,
        )
