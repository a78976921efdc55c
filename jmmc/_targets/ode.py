"""The target of a fit, which chooses how accurately it is solved, and audits that."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jmmc._accuracy.audit import AUDITED, POSTERIOR_ERROR, Audit, audit, subsample
from jmmc._accuracy.solvers import Reference, Trial, climbing_measure, tempering_measure
from jmmc._sampling.target import COSTLY, Evaluate, Setting, Terms
from jmmc._targets.solved import ROUGH, SolvedTarget, audited

_REFERENCE, _FINEST_REFERENCE = 1e-8, 1e-11  # its relative tolerances at the posterior
_CHECKED_SELDOM = 3e5  # a solve whose check would cost more than a stage's moves
_FOR_CLIMBING = 24  # points that choose the climbs' solver
_COOL = 1e-3  # a β below which little accuracy is needed
_TOLERATED = 2  # times the error that was aimed for; other draws measure it differently


class OdeTarget(SolvedTarget):
    _audited: tuple[Any, Setting, Audit] | None = None

    def first(self, x: np.ndarray, evaluate: Evaluate) -> tuple[Setting, Terms]:
        return Setting("reference", cost=self.cost), self.solvers.reference(x, ROUGH).terms

    def choose(
        self,
        setting: Setting,
        x: np.ndarray,
        terms: Terms,
        betas: tuple[float, float],
        evaluate: Evaluate,
    ) -> tuple[Setting, Terms]:
        # A costly solver is checked only when β passes a power of 8, or at first of 4,096.
        is_costly = setting.kind in ("adaptive", "stiff") or setting.cost > _CHECKED_SELDOM
        is_stiff = setting.kind == "stiff" and setting.cost > _CHECKED_SELDOM
        octaves = 12 if is_stiff and betas[1] < _COOL else 3
        if is_costly and betas[0] and len({int(np.log2(beta) / octaves) for beta in betas}) == 1:
            return setting, terms
        reference = self.solvers.reference(x, ROUGH, is_stiff=is_stiff)
        measure, relevant = tempering_measure(reference, terms.at(betas[0]), betas[1])
        current = Trial(setting, terms, measure(terms))
        compiled = self.likely_kind if setting.kind == "reference" else setting.kind
        against = x, reference, relevant, measure, evaluate
        return self.solvers.cheapest(current, *against, 2, True, compiled)[:2]

    def for_climbing(self, x: np.ndarray, before: Setting | None = None) -> Setting:
        return self._for_climbing(x[:: -(-len(x) // _FOR_CLIMBING)], before)

    def _for_climbing(self, x: np.ndarray, before: Setting | None = None) -> Setting:
        reference = self.solvers.reference(x, ROUGH)
        measure, relevant = climbing_measure(reference)

        def evaluate(setting: Setting, x: np.ndarray) -> Terms:
            return self.look(setting, x)[0]

        against = x, reference, relevant, measure, evaluate
        return self.solvers.cheapest(
            None, *against, 3, False, before.kind if before else ""
        ).setting

    def refine(
        self, setting: Setting, x: np.ndarray, evaluate: Evaluate, may_fix: bool = True
    ) -> Setting:
        rows, shares = subsample(x, self.surveyed(setting.cost))
        check = self._audit(setting, x[rows], shares, evaluate)
        found = self._cheapest(setting, check, evaluate, may_fix).setting
        if found.cost < COSTLY or found.kind == "fixed":
            return found
        # A batch waits for its slowest, which is a hopeless proposal. The audit sees what is cut.
        return found._replace(max_steps=found.max_steps / 2)

    def correction(
        self, setting: Setting, draws: np.ndarray, evaluate: Evaluate, is_retry: bool
    ) -> Setting | None:
        check = self.audit_of(setting, draws, evaluate)
        error = check.error(check.terms) / POSTERIOR_ERROR
        if error <= _TOLERATED:
            return None
        # A shorter fixed step may only move a false mode to where no draw has been yet.
        best = self._cheapest(setting, check, evaluate, not is_retry)
        return best.setting if best.error <= error / 2 else None

    def audit_of(self, setting: Setting, draws: np.ndarray, evaluate: Evaluate) -> Audit:
        """Of the kept draws, whose last column is the log density."""
        if not self._audited or self._audited[0] is not draws or self._audited[1] != setting:
            values = draws.reshape(-1, draws.shape[-1], order="F")
            rows, shares = subsample(values, audited(setting.cost))
            x = self.positions(values[rows, :-1])
            self._audited = draws, setting, self._audit(setting, x, shares, evaluate)
        return self._audited[2]

    def _audit(
        self, setting: Setting, x: np.ndarray, shares: np.ndarray, evaluate: Evaluate
    ) -> Audit:
        return audit(x, shares, functools.partial(evaluate, setting), self._exactly(setting))

    def _exactly(self, setting: Setting) -> Callable[[np.ndarray, np.ndarray], Reference]:
        rtol = float(np.clip(setting.rtol / 10 or _REFERENCE, _FINEST_REFERENCE, _REFERENCE))
        if setting.kind == "stiff" and audited(setting.cost) < AUDITED:
            rtol = max(rtol, setting.rtol / 3000)  # the implicit solver's is then a hundredth
        return lambda x, needed: self.solvers.reference(x, rtol, needed)

    def _cheapest(self, setting: Setting, check: Audit, evaluate: Evaluate, may_fix: bool) -> Trial:
        def best(check: Audit, tries: int) -> Trial:
            def measure(terms: Terms) -> float:
                return check.error(terms) / POSTERIOR_ERROR

            current = Trial(setting, check.terms, measure(check.terms))
            against = check.x, check.reference, check.relevant(), measure
            return self.solvers.cheapest(current, *against, evaluate, tries, may_fix)

        found = best(check, 4)
        if found.error <= 1 or self.likelihood.options.dt or self.single_precision:
            return found
        # Very precise data need more of the reference too, if it has the steps to spare.
        if check.has_unsolved_draws():
            return found
        reference = self.solvers.reference(check.x, _FINEST_REFERENCE, check.relevant())
        finer = check._replace(reference=reference)
        return found if finer.has_unsolved_draws() else best(finer, 7)
