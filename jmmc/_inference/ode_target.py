"""A model and a table as a target for the ensemble."""

import functools

import jax
import numpy as np
from numpyro import distributions as dist

from jmmc._ensemble.target import Evaluate, Function, Setting, Terms
from jmmc._inference import accuracy
from jmmc._inference.accuracy import Ladder, Trial
from jmmc._inference.audit import POSTERIOR_ERROR, audit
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
from jmmc._ode.stepping import Control
from jmmc._results.verdict import Range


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
        if model._options.solver is None:  # a solver's own settings show in no trace
            self.shelf = shelf_for(outline.identity, outline.laws, identity, model._shapes)
        self.likelihood = Likelihood(model._dynamics, model._options, space)
        self.data = Data(rows, Control(), None, None)
        self.single_precision = single_precision
        self.earlier: np.ndarray | None = None
        costs, size, driving, events = kept(programs, "costs", lambda: step_costs(model))
        self.states = size
        row_cost = outline.row_cost * rows.times.size
        if use_filter:
            costs = {kind: 2 * size * cost for kind, cost in costs.items()}
            row_cost = 2 * size * (row_cost + 20 * size**2 * rows.times.size)
        spans = np.diff(rows.times, prepend=0)
        spans = np.concatenate([spans, np.full((experiments, events), spans.max() * 1e-6)], 1)
        finest = 1e-6 if single_precision else 0.0
        self.ladder = Ladder(model._options, spans, costs, row_cost, self._solve, finest)
        self.gradient_cost = 2.0 + 2.0 * (driving + use_filter * (space.size - driving))
        self.bytes_per_chain = 16.0 * rows.times.size * (size + len(rows.values) + 1)

    def function(self, kind: str, differentiable: bool) -> Function:
        return functools.partial(self.likelihood.terms, kind, differentiable)

    def arguments(self, setting: Setting) -> Data:
        # Only a priced setting is for sampling. The reference must not share the user's atol.
        atol = (self.likelihood.options.atol or 0.0) if setting.cost else 0.0
        return self.data._replace(
            control=Control(setting.dt, setting.rtol, atol, setting.max_steps)
        )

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

    def _inspector(self, kind: str) -> Spread:
        batch = batch_size(self.bytes_per_chain)
        piece = BATCH // 2 if self.ladder.row_cost > 1e5 else BATCH

        def build() -> Spread:
            function = jax.jit(functools.partial(self.likelihood.inspect, kind))
            slot = slot_in(self.shelf, "inspect", kind, batch)
            return Spread(function, batch, piece, use="light", lanes=True, slot=slot)

        return kept(self.programs, (kind, batch), build)

    def prepare_inspection(self) -> None:
        self._inspector("adaptive").prepare(np.zeros((BATCH, self.size)), self.arguments(Setting()))

    def inspect(self, setting: Setting, x: np.ndarray) -> Inspection:
        found: Inspection = self._inspector(setting.kind)(x, self.arguments(setting))
        self.solves += len(x)
        most = np.nan_to_num(found.steps).max(0)
        self.side_work += len(x) * self.ladder.priced(setting.kind, 0, most).cost
        return found

    def _solve(self, setting: Setting, x: np.ndarray) -> tuple[Terms, np.ndarray]:
        return self.inspect(setting, x)[:2]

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

    def refine(
        self, setting: Setting, x: np.ndarray, evaluate: Evaluate, only_finer: bool = False
    ) -> Setting | None:
        check = audit(self.ladder, setting, x, evaluate)

        def measure(terms: Terms) -> float:
            return check.error(terms) / POSTERIOR_ERROR

        current = Trial(setting, check.terms, measure(check.terms))
        if only_finer and current.error <= 2:
            return None
        best = self.ladder.cheapest(
            current, check.x, check.reference, check.relevant(), measure, evaluate, 4
        )
        return None if only_finer and best.error > current.error / 2 else best.setting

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
