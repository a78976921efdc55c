"""A model and a table as a target for the ensemble."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from jmmc._ensemble.target import Evaluate, Function, Setting, Terms
from jmmc._inference import accuracy
from jmmc._inference.accuracy import Ladder, Trial
from jmmc._inference.audit import POSTERIOR_ERROR, audit
from jmmc._inference.prior_target import BATCH, PriorTarget
from jmmc._jax.compiler import kept
from jmmc._jax.devices import Spread, batch_size
from jmmc._jax.store import is_keeping, shelf_for, slot_in
from jmmc._model import filter as filtering
from jmmc._model.dynamics import Dynamics
from jmmc._model.likelihood import Scores, each_experiment, trajectory_scorer
from jmmc._model.model import Model
from jmmc._model.outline import Outline
from jmmc._model.priors import Space, joined
from jmmc._model.rows import Rows
from jmmc._model.solving import Options
from jmmc._ode.solvers import Rodas4, Unrolled
from jmmc._ode.stepping import Control, Method
from jmmc._ode.system import System
from jmmc._results.verdict import Range

_SKETCH = 16  # times at which an inspection keeps the states


class Data(NamedTuple):
    """Arguments of the compiled programs, so new data of the same shape compile nothing."""

    rows: Rows
    control: Control
    diffusion: Any  # for the filter, else None
    old: Any  # for an update, the rows that its start has seen, else None


class Inspection(NamedTuple):
    terms: Terms
    steps: Any  # for each experiment
    sketch: Any  # (times, states) of the first experiment
    squared: Any  # for each column, the residuals' sum of squares
    lagged: Any  # and the sum of their products with their neighbours


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """The part of a target that is compiled. It holds no data."""

    dynamics: Dynamics
    options: Options
    space: Space

    def scores(self, kind: Any, differentiable: bool, u: Array, data: Data) -> Any:
        method = Method(kind, None if kind == "stiff" else self.options.solver)
        if data.diffusion is None:
            alone = len(data.rows.origin) == 1
            scorer = trajectory_scorer(self.dynamics, method, data.control, differentiable, alone)
        else:
            scorer = filtering.filter_scorer(self.dynamics, method, data.control, data.diffusion)
        p, log_prior = self.space.constrain(u)
        scores: Scores = each_experiment(scorer, p, self.space.local, data.rows)
        if data.old is None:
            return p, Terms(log_prior, scores.rows.sum()), scores
        old, new = (jnp.where(mask, scores.rows, 0).sum() for mask in (data.old, ~data.old))
        return p, Terms(log_prior + jnp.nan_to_num(old, neginf=-jnp.inf), new + 0 * old), scores

    def terms(self, kind: str, differentiable: bool, u: Array, data: Data) -> tuple[Terms, Array]:
        p, terms, _ = self.scores(kind, differentiable, u, data)
        return terms, joined(p)

    def inspect(self, kind: str, u: Array, data: Data) -> Inspection:
        _, terms, scores = self.scores(kind, False, u, data)
        n = data.rows.times.shape[1]
        picks = np.unique(np.linspace(0, n - 1, _SKETCH).round().astype(int))
        sketch = [y[0, picks].reshape(len(picks), -1) for y in jax.tree.leaves(scores.states)]
        z = jnp.stack([scores.residuals[name] for name in sorted(scores.residuals)])
        sums = (z**2).sum((1, 2)), (z[..., 1:] * z[..., :-1]).sum((1, 2))
        return Inspection(terms, scores.steps, jnp.concatenate(sketch, 1), *sums)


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
        costs, size, driving, events = kept(programs, "costs", lambda: _step_costs(model))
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


def _step_costs(model: Model) -> tuple[dict[str, float], int, int, int]:
    """A step's cost by kind; and how many states, driving parameters and events there are."""
    dynamics, found = model._dynamics, []

    def cost_of(method: Method, system: System) -> float:
        n, rhs, stepper = system.size, system.cost, method.stepper(system)
        if isinstance(stepper, diffrax.AbstractImplicitSolver):
            return 60_000 + 300 * n**2 + 100 * rhs
        if isinstance(stepper, Rodas4):
            return (7 + n / 2) * rhs + 7 * n**2 + 100 * n + 300
        cost = 6 * rhs + 42 * n if method.kind == "fixed" else 7 * rhs + 70 * n + 200
        return cost * (1 if system.is_split else 8) * (1 if isinstance(stepper, Unrolled) else 3)

    def look(p: Any) -> None:
        solver, events = model._options.solver, dynamics.events(dynamics.start(p), p, 0.0)
        methods = Method("fixed", solver), Method("adaptive", solver), Method("stiff")
        systems = [dynamics.system(p, method) for method in methods]
        costs = {
            str(m.kind): cost_of(m, system) for m, system in zip(methods, systems, strict=True)
        }
        driving = sum(p[name].size for name in dynamics.driving(p))
        stops = 2 * len(events.deliveries) + len(events.breakpoints)
        found.append((costs, systems[0].size, driving, stops))

    jax.eval_shape(look, {name: jnp.zeros(shape) for name, shape in model._shapes.items()})
    return found[0]
