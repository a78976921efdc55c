"""Choose the cheapest way to solve that leaves the distribution being sampled unchanged.

Error is judged where it matters: in the log density, against an error-controlled reference, at
the chains' current positions. The choice is made again at every stage of the warm-up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jmmc._compile.devices import is_native
from jmmc._model.solving import Options
from jmmc._ode.fallback import with_fallback
from jmmc._sampling.target import Evaluate, Setting, Terms

_COMPILING = 1e5  # what another program costs, shared among a typical run's evaluations
_WASTED = (
    1e7  # the work of explicit steps at one point, beyond which the implicit solver is cheaper
)
_LONGEST = 50  # times the usual budget of steps
# The share of points that is not worth a further solver.
_MAY_STICK = {"stiff": 0.002, "adaptive": 0.1, "longest": 0.5}
_HARD = 500  # steps, beyond two for each interval, that may mean stiffness
_STIFF = 0.65  # of its steps, that a stiff solve still takes at a far looser tolerance
_AIMED = 0.6  # of the allowed error, by a tolerance that is interpolated
_MARGIN = 0.3  # of the allowed error; only below it may a coarser step pass, as errors grow fast
# In the weights of a stage: the mean error allowed, any one chain's, and the least that matters.
_MEAN_GAP, _WORST_GAP, _RELEVANT = 0.03, 0.5, 0.1
# For a climb: the error allowed, as it is and as a share of the way that is left to the best point;
# and the share of points, the cheapest, that must be solved so well.
_CLIMBING_GAP, _OF_THE_WAY, _CLIMBERS = 0.1, 0.01, 0.85
_TOLERANCES = {"adaptive": 10.0 ** -np.arange(4, 11), "stiff": 10.0 ** -np.arange(3, 10)}


class Trial(NamedTuple):
    setting: Setting
    terms: Terms
    error: float  # at most 1 if it is accurate enough


class Reference(NamedTuple):
    terms: Terms
    steps: np.ndarray  # (points, experiments), of the explicit solver; inf where it ran out
    known: np.ndarray  # False where every solver ran out of steps
    values: np.ndarray  # the parameters on their own scales


Measure = Callable[[Terms], float]


@dataclass(frozen=True)
class Solvers:
    """`solve` evaluates an error-controlled setting: for the reference if its cost is 0."""

    options: Options
    spans: np.ndarray  # (experiments, intervals)
    step_costs: dict[str, float]
    row_cost: float
    solve: Callable[[Setting, np.ndarray], Any]  # with the terms, the steps and the values
    finest: float = 0.0  # the smallest tolerance that the precision allows
    fewest_steps: float = 0.0  # that are sure to meet the forcing
    pace: float = 1.0  # the quantile of the steps that a batch of solves pays for
    interpolates: bool = False  # whether a tolerance between two decades is worth another trial
    may_fix: bool = True  # fixed steps gain nothing where events and kinks cut them short

    @property
    def budget(self) -> float:
        return 4000.0 + 10 * self.spans.shape[1]

    @property
    def patience(self) -> float:
        """The steps that the user's solver may take, for each that the reference needs."""
        return 1.0 if self.options.solver is None else 25.0

    def priced(self, kind: str, rtol: float, steps: Any, fewest: float = 0.0) -> Setting:
        """`steps` are those of the slowest chain: one number, or one for each experiment."""
        taken = len(self.spans) * (float(np.mean(steps)) + fewest)
        most = min(3 * float(np.max(steps)) + 100, _LONGEST * self.budget * self.patience)
        return Setting(kind, 0.0, rtol, most, self.row_cost + taken * self.step_costs[kind], fewest)

    def fixed(self, dt: float) -> Setting:
        steps = np.ceil(self.spans / dt * (1 - 1e-9)).sum()
        return Setting("fixed", dt, cost=self.row_cost + float(steps) * self.step_costs["fixed"])

    def independent(self, kind: str, rtol: float, most_steps: float) -> Setting:
        return Setting(kind, 0.0, rtol, most_steps, 0.0, self.fewest_steps)

    def stable_steps(self, setting: Setting) -> float:
        """The most that an explicit reference spends for stability's sake, before it gives up."""
        if setting.max_steps > self.budget:  # the implicit solver has failed already
            return setting.max_steps
        affordable = _WASTED / len(self.spans) / self.step_costs["adaptive"]
        return min(max(affordable, 10 * setting.rtol**-0.25), setting.max_steps)

    def reference(
        self, x: np.ndarray, rtol: float, needed: Any = False, is_stiff: bool = False
    ) -> Reference:
        """Slower solvers take over where the first is stuck, if at many or at `needed` points."""
        stiff = self.independent("stiff", 30 * rtol, self.budget)
        explicit = [self.independent("adaptive", rtol, n * self.budget) for n in (1, 4, _LONGEST)]

        def solve(setting: Setting, x: np.ndarray) -> Any:
            found = self.solve(setting, x)
            ran_out = found.steps >= setting.max_steps
            steps = np.where(ran_out | (setting is stiff), np.inf, found.steps)
            return (found.terms, steps, found.values), ran_out.any(1)

        def is_worthwhile(setting: Setting, stuck: np.ndarray) -> Any:
            share = _MAY_STICK["longest" if setting is explicit[-1] else setting.kind]
            return stuck.mean() > share or (stuck & needed).any()

        attempts = [*explicit[: not is_stiff], stiff, *explicit[1:]]
        found, stuck = with_fallback(solve, x, attempts, is_worthwhile)
        return Reference(found[0], found[1], ~stuck, found[2])

    def cheapest(
        self,
        current: Trial | None,
        x: np.ndarray,
        reference: Reference,
        relevant: np.ndarray,
        measure: Measure,
        evaluate: Evaluate,
        tries: int,
        may_fix: bool = True,
        compiled: str = "",
    ) -> Trial:
        """Tries the first `tries` tolerances. If none is enough, the cheapest of the best.

        `compiled` is the kind of solver that chains have moved under, or are about to.
        Another kind must gain what its compilation costs.
        """
        compiled = compiled or (current.setting.kind if current else "")
        may_be_stiff = compiled == "stiff" and (not current or not is_native())

        def best(trials: list[Trial]) -> Trial:
            return _best(trials, compiled)

        def tried(setting: Setting) -> Trial:
            if current and current.setting == setting:
                return current
            terms = evaluate(setting, x)
            return Trial(setting, terms, measure(terms))

        if self.options.dt:
            return tried(self.fixed(self.options.dt))
        relevant = relevant if relevant.any() else ~relevant
        slowest = np.minimum(reference.steps[relevant].max(0), _LONGEST * self.budget)
        steps = float(slowest.max())
        paid = np.minimum(self._paid(reference.steps[relevant]), slowest)
        guess = self.priced("adaptive", 0.0, np.maximum(0.5 * paid, self.spans.shape[1])).cost
        # Fixed steps may cost more, to spare compiling another program.
        allowed = min(3 * guess, 1.5 * guess + _COMPILING)
        surcharge = _price(Setting("fixed"), compiled)
        if current and current.error <= 1 and current.setting.kind in _TOLERANCES:
            allowed = min(allowed, current.setting.cost - surcharge)
        may_fix = may_fix and self._may_fix
        trials: list[Trial] = []
        # Many steps may mean stiffness, and then an implicit solver sets the price to beat.
        is_hard = may_be_stiff or self._is_hard(steps)
        was_stiff = may_be_stiff or bool(current and current.setting.kind == "stiff")
        if is_hard:
            trials = self._controlled(x, steps, relevant, measure, tries, True, was_stiff)
            allowed = _price(best(trials).setting, compiled) - surcharge
            may_fix = may_fix and best(trials).setting.kind != "stiff"  # it would be unstable
        if may_fix and np.isfinite(reference.steps[relevant]).all():
            fixed = self._coarsest_fixed(current, allowed, tried)
            if fixed and fixed.error <= 1:
                return fixed
            trials += [fixed] if fixed else []
        if not is_hard:
            trials += self._controlled(x, steps, relevant, measure, tries, False)
        return best(trials)

    def likely_kind(self, reference: Reference) -> str:
        """A guess at the kind of solver that will be chosen for points like the reference's."""
        if self.options.dt:
            return "fixed"
        if self._is_hard(reference.steps.max()) and self.options.solver is None:
            return "stiff"
        return "fixed" if self._may_fix else "adaptive"

    @property
    def _may_fix(self) -> bool:
        return self.may_fix and self.options == Options()

    def _is_hard(self, steps: float) -> bool:
        return bool(steps > _HARD + 2 * self.spans.shape[1])

    def _paid(self, steps: np.ndarray) -> np.ndarray:
        return np.quantile(steps, self.pace, 0, method="higher")

    def _controlled(
        self,
        x: np.ndarray,
        steps: float,
        relevant: np.ndarray,
        measure: Measure,
        tries: int,
        is_hard: bool,
        was_stiff: bool = False,
    ) -> list[Trial]:
        def tried(kind: str, rtol: float, budget: float, fewest: float) -> tuple[Trial, float]:
            """Also returns the most steps that it took."""
            setting = self.priced(kind, rtol, 0, fewest)._replace(max_steps=budget)
            terms, taken = self.solve(setting, x)[:2]
            cost = self.priced(kind, rtol, self._paid(taken[relevant]), fewest).cost
            setting = self.priced(kind, rtol, taken[relevant].max(0), fewest)._replace(cost=cost)
            return Trial(setting, terms, measure(terms)), float(taken[relevant].max())

        def tighten(kind: str, budget: float, fewest: float = 0.0) -> list[Trial]:
            trials: list[Trial] = []
            tolerances = [max(float(rtol), self.finest) for rtol in _TOLERANCES[kind][:tries]]
            for rtol in [self.options.rtol] if self.options.rtol else tolerances:
                trial, most = tried(kind, rtol, budget, fewest)
                trials.append(trial)
                counts[kind] = counts.get(kind, most)
                if self.interpolates and len(trials) > 1 and 0 < trial.error < _AIMED:
                    trials.append(tried(kind, _between(*trials[-2:]), budget, fewest)[0])
                if trial.error <= 1 or most >= budget:
                    return trials
            # No tolerance helps a step that passes over the forcing.
            return trials + (
                tighten(kind, budget, self.fewest_steps) if fewest < self.fewest_steps else []
            )

        counts: dict[str, float] = {}
        ran_out = steps >= _LONGEST * self.budget
        may_switch = is_hard and self.options.solver is None
        trials = (
            []
            if ran_out and may_switch
            else tighten("adaptive", self.patience * (2 * steps + self.budget))
        )
        if may_switch and (ran_out or was_stiff or counts["adaptive"] > _STIFF * steps):
            trials += tighten("stiff", self.budget)
        return trials

    def _coarsest_fixed(
        self, current: Trial | None, most_cost: float, tried: Callable[[Setting], Trial]
    ) -> Trial | None:
        positive = self.spans[self.spans > 0]
        gap, widest = (np.median(positive), positive.max()) if len(positive) else (1.0, 1.0)
        # Whole numbers of steps in the usual interval, so that evenly spaced data waste none.
        counts = sorted({m * 2.0**j for j in range(-12, 14) for m in ((1, 3) if j >= 0 else (1,))})
        settings = [self.fixed(float(gap / m)) for m in counts if gap / m < 2 * widest]
        settings = [setting for setting in settings if setting.cost <= most_cost]
        if not settings:
            return None
        i = (
            settings.index(current.setting)
            if current and current.setting in settings
            else len(settings) - 1
        )
        trial = tried(settings[i])
        if trial.error > 1:
            while trial.error > 1 and i + 1 < len(settings):
                i += 1
                trial = tried(settings[i])
            return trial
        while i > 0 and trial.error < _MARGIN and (coarser := tried(settings[i - 1])).error <= 1:
            i, trial = i - 1, coarser
        return trial


def _between(loose: Trial, tight: Trial) -> float:
    """The tolerance that should give the error aimed for, if errors follow a power of it."""
    errors = np.log([tight.error, min(loose.error, 1e300)])
    tolerances = np.log([tight.setting.rtol, loose.setting.rtol])
    return float(np.exp(np.interp(np.log(_AIMED), errors, tolerances)))


def _price(setting: Setting, compiled: str) -> float:
    """The cost of an evaluation, with its share of the time that XLA takes over a new program."""
    return setting.cost + (0 if setting.kind == compiled or is_native() else _COMPILING)


def _best(trials: list[Trial], compiled: str) -> Trial:
    least = min(trial.error for trial in trials)
    allowed = 1 if least <= 1 else 2 * least
    accurate = (trial for trial in trials if trial.error <= allowed)
    return min(accurate, key=lambda trial: _price(trial.setting, compiled))


def climbing_measure(reference: Reference) -> tuple[Measure, np.ndarray]:
    """Compare log densities, less strictly far below the best. Also returns those that count."""
    exact, steps = reference.terms.at(1.0), reference.steps.max(1)
    if not (relevant := reference.known & np.isfinite(exact)).any():
        return lambda terms: 0.0, relevant
    relevant &= steps <= np.quantile(steps[relevant], _CLIMBERS, method="higher")
    relevant[exact.argmax()] = True
    allowed = _CLIMBING_GAP + _OF_THE_WAY * (exact.max() - exact[relevant])

    def measure(terms: Terms) -> float:
        errors = np.abs(terms.at(1.0)[relevant] - exact[relevant]) / allowed
        return float(min(np.quantile(errors, _CLIMBERS, method="lower"), 1e300))

    return measure, relevant


def tempering_measure(
    reference: Reference, before: np.ndarray, beta: float
) -> tuple[Measure, np.ndarray]:
    """Compare the weights of the next stage. Also returns the chains that have any to speak of.

    No single chain may be far off either: it could be the only one in the right mode.
    """
    usable = reference.known & np.isfinite(before)

    def log_weights(terms: Terms) -> np.ndarray:
        return np.where(usable, terms.at(beta) - np.where(usable, before, 0), -np.inf)

    top = np.nan_to_num(log_weights(reference.terms).max())
    exact = np.exp(log_weights(reference.terms) - top)
    mean = exact.mean() + 1e-300

    def measure(terms: Terms) -> float:
        gaps = np.abs(np.exp(np.minimum(log_weights(terms) - top, 50)) - exact)
        worst = (gaps / np.maximum(exact, mean)).max()
        return float(max(gaps.mean() / mean / _MEAN_GAP, worst / _WORST_GAP))

    return measure, exact > _RELEVANT * mean
