"""A model and a table as a target for the ensemble."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist

from jmmc._ensemble.target import Evaluate, Function, Setting, Terms
from jmmc._inference import accuracy
from jmmc._inference.accuracy import Ladder, Trial
from jmmc._inference.audit import POSTERIOR_ERROR, Audit, audit, witnesses
from jmmc._inference.ode_likelihood import Data, Inspection, Likelihood
from jmmc._inference.prior_target import BATCH, PriorTarget
from jmmc._inference.step_costs import step_costs
from jmmc._jax.compiler import kept
from jmmc._jax.devices import Spread, batch_size
from jmmc._jax.store import is_keeping, shelf_for, slot_in
from jmmc._model import filter as filtering
from jmmc._model.model import Model
from jmmc._model.outline import Outline
from jmmc._model.priors import Space
from jmmc._model.rows import Rows
from jmmc._model.solving import Options
from jmmc._ode.stepping import Control
from jmmc._results.verdict import Range

_REFERENCE, _FINEST_REFERENCE = 1e-8, 1e-11  # its relative tolerances
_AT_BOUND = 36.0  # the logit of the last number below 1


class OdeTarget(PriorTarget):
    def __init__(
        self, model: Model, outline: Outline, rows: Rows, use_filter: bool, single_precision: bool
    ) -> None:
        experiments, priors = len(rows.origin), dict(model._space.priors)
        if use_filter:
            priors[filtering.NOISE] = dist.LogUniform(*filtering.NOISE_BOUNDS)
        space = kept(
            outline.programs, ("space", experiments, use_filter), lambda: Space(priors, experiments)
        )
        # A population's prior is a function, which may read a global that has changed.
        identity = (
            experiments,
            use_filter,
            space.identity() if space.local or is_keeping() else None,
        )
        programs = kept(outline.programs, ("fit", *identity), dict)
        super().__init__(space, programs)
        # A solver's own settings show in no trace.
        if model._options.solver is None and outline.identity:
            self.shelf = shelf_for(outline.identity, outline.laws, identity, model._shapes)
        self.likelihood = Likelihood(model._dynamics, model._options, space)
        forced = outline.forcing.control(*rows.span)
        self.data = Data(rows, forced, None, None)
        self.is_thread_safe = not outline.calls_back
        self._audited: tuple[Any, Setting, Audit] | None = None
        self.single_precision = single_precision
        self.earlier: np.ndarray | None = None
        costs, size, driving, events = kept(programs, "costs", lambda: step_costs(model))
        self.states = size
        row_cost = outline.row_cost * rows.times.size
        if use_filter:
            costs = {kind: 2 * size * cost for kind, cost in costs.items()}
            row_cost = 2 * size * (row_cost + 20 * size**2 * rows.times.size)
        switches = np.clip(
            np.asarray(forced.switches) - rows.origin[:, None], 0, rows.times[:, -1:]
        )
        spans = np.diff(np.sort(np.concatenate([rows.times, switches], 1)), prepend=0)
        spans = np.concatenate([spans, np.full((experiments, events), spans.max() * 1e-6)], 1)
        finest = 1e-6 if single_precision else 0.0
        self.ladder = Ladder(
            model._options, spans, costs, row_cost, self.inspect, finest, forced.fewest_steps
        )
        passes = 2.0 + 2.0 * (driving + use_filter * (space.size - driving))
        self.gradient_cost = passes if outline.has_gradient else None
        self.bytes_per_chain = 16.0 * spans.size * (size + len(rows.values) + 1)

    def function(self, kind: str, differentiable: bool) -> Function:
        return functools.partial(self.likelihood.terms, kind, differentiable)

    def arguments(self, setting: Setting) -> Data:
        # Only a priced setting is for sampling. The reference must not share the user's atol.
        atol = (self.likelihood.options.atol or 0.0) if setting.cost else 0.0
        control = setting.dt, setting.rtol, atol, setting.max_steps, setting.fewest_steps
        return self.data._replace(control=Control(*control, self.data.control.switches))

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        if self.earlier is None:
            return self.draw_prior(rng, n)
        return self.earlier[np.arange(n) % len(self.earlier)]

    def ranges(self) -> list[Range]:
        """The filter's process noise belongs at its lower bound when the equations are right."""
        ranges = super().ranges()
        if self.data.diffusion is not None:
            ranges[-1] = ranges[-1]._replace(low=-np.inf)
        return ranges

    def _inspector(self, setting: Setting) -> Spread:
        batch = batch_size(self.bytes_per_chain)
        piece = BATCH // 2 if self.ladder.row_cost > 1e5 else BATCH
        # Nor does the reference share the user's solver.
        options = self.likelihood.options if setting.cost else Options()
        key = "inspect", setting.kind, batch, options.solver is None

        def build() -> Spread:
            likelihood = dataclasses.replace(self.likelihood, options=options)
            function = jax.jit(functools.partial(likelihood.inspect, setting.kind))
            slot = slot_in(self.shelf, *key)
            return Spread(function, batch, piece, use="light", lanes=True, slot=slot)

        return kept(self.programs, key, build)

    def prepare_inspection(self) -> None:
        setting = Setting("adaptive")
        self._inspector(setting).prepare(np.zeros((BATCH, self.size)), self.arguments(setting))
        self.unconstrainer().prepare(np.zeros((BATCH, self.n_values)), ())

    def inspect(self, setting: Setting, x: np.ndarray) -> Inspection:
        found: Inspection = self._inspector(setting)(x, self.arguments(setting))
        self.solves += len(x)
        most = np.nan_to_num(found.steps).max(0)
        price = self.ladder.priced(setting.kind, 0, most, setting.fewest_steps)
        self.side_work += len(x) * price.cost
        return found

    def survey(self, x: np.ndarray) -> None:
        """Learn the typical cost of a solve, which sets the number of chains."""
        reference = self.ladder.reference(x, 1e-6)
        steps = np.median(reference.steps, 0)
        if self.likelihood.options.dt:
            self.cost = self.ladder.fixed(self.likelihood.options.dt).cost
        elif np.isinf(reference.steps).any(1).mean() > 0.25:
            self.cost = self.ladder.priced("stiff", 0, 120 + self.ladder.spans.shape[1]).cost
        else:
            self.cost = self.ladder.priced("fixed", 0, steps).cost

    def first(self, x: np.ndarray, evaluate: Evaluate) -> tuple[Setting, Terms]:
        return Setting("reference", cost=self.cost), self.ladder.reference(x, 1e-6).terms

    def choose(
        self,
        setting: Setting,
        x: np.ndarray,
        terms: Terms,
        betas: tuple[float, float],
        evaluate: Evaluate,
    ) -> tuple[Setting, Terms]:
        # Where a check costs more than a stage's moves, make one only when β passes a power of 8.
        is_costly = setting.kind in ("adaptive", "stiff") or setting.cost > 3e5
        if is_costly and betas[0] and len({int(np.log2(beta) / 3) for beta in betas}) == 1:
            return setting, terms
        reference = self.ladder.reference(x, 1e-6)
        measure, relevant = accuracy.tempering_measure(reference, terms.at(betas[0]), betas[1])
        current = Trial(setting, terms, measure(terms))
        return self.ladder.cheapest(current, x, reference, relevant, measure, evaluate, 2)[:2]

    def refine(self, setting: Setting, x: np.ndarray, evaluate: Evaluate) -> Setting:
        rows, shares = witnesses(x)
        check = self._audit(setting, x[rows], shares, evaluate)
        return self._cheapest(setting, check, evaluate, True).setting

    def correction(
        self, setting: Setting, draws: np.ndarray, evaluate: Evaluate, is_retry: bool
    ) -> Setting | None:
        check = self.audit_of(setting, draws, evaluate)
        error = check.error(check.terms) / POSTERIOR_ERROR
        if error <= 2:
            return None
        # A shorter fixed step may only move a false mode to where no draw has been yet.
        best = self._cheapest(setting, check, evaluate, not is_retry)
        return best.setting if best.error <= error / 2 else None

    def audit_of(self, setting: Setting, draws: np.ndarray, evaluate: Evaluate) -> Audit:
        """Of the kept draws, whose last column is the log density."""
        if not self._audited or self._audited[0] is not draws or self._audited[1] != setting:
            values = draws.reshape(-1, draws.shape[-1], order="F")
            rows, shares = witnesses(values)
            x = self.unconstrainer()(values[rows, :-1], ())
            # A value that was rounded onto its bound has lost its place.
            x = np.nan_to_num(x, posinf=_AT_BOUND, neginf=-_AT_BOUND)
            self._audited = draws, setting, self._audit(setting, x, shares, evaluate)
        return self._audited[2]

    def _audit(
        self, setting: Setting, x: np.ndarray, shares: np.ndarray, evaluate: Evaluate
    ) -> Audit:
        rtol = float(np.clip(setting.rtol / 10 or _REFERENCE, _FINEST_REFERENCE, _REFERENCE))
        fast = functools.partial(evaluate, setting)
        return audit(x, shares, fast, lambda u, needed: self.ladder.reference(u, rtol, needed))

    def _cheapest(self, setting: Setting, check: Audit, evaluate: Evaluate, may_fix: bool) -> Trial:
        def best(check: Audit, rungs: int) -> Trial:
            def measure(terms: Terms) -> float:
                return check.error(terms) / POSTERIOR_ERROR

            current = Trial(setting, check.terms, measure(check.terms))
            against = check.x, check.reference, check.relevant(), measure
            return self.ladder.cheapest(current, *against, evaluate, rungs, may_fix)

        found = best(check, 4)
        if found.error <= 1 or self.likelihood.options.dt or self.single_precision:
            return found
        # Very precise data need more of the reference too.
        reference = self.ladder.reference(check.x, _FINEST_REFERENCE, check.relevant())
        return best(check._replace(reference=reference), 7)

    def why_impossible(self, terms: Terms) -> str:
        n = len(terms.base)
        if np.isnan(terms.likelihood).mean() > 0.5:
            return (
                f"Every solve failed, or gave a likelihood of NaN, at all {n:,} draws from the "
                "priors. The solution blows up, or leaves the domain of rhs or observe. Try "
                "model.solve at plausible values, and move the priors to where it is finite."
            )
        return (
            f"The data are impossible under all {n:,} draws from the priors (as a positive "
            "value is, under log-normal noise around a state of 0). Check observe and the priors."
        )
