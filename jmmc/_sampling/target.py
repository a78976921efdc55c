"""What the ensemble needs to know of the distribution that it samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jmmc._compile.store import Source

COSTLY = 8e4  # an evaluation that takes several times as long as the most elaborate proposal
NATIVE_SPEED = 4.0  # of counted work in jmmc's own machine code, over that under XLA


class Terms(NamedTuple):
    """At inverse temperature β the log density is `base` + β · `likelihood`."""

    base: Any
    likelihood: Any  # NaN after a failed solve

    def at(self, beta: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            value = self.base + beta * self.likelihood
        return np.where(np.isfinite(value), value, -np.inf)

    def take(self, rows: Any) -> "Terms":
        return Terms(self.base[rows], self.likelihood[rows])


class Setting(NamedTuple):
    """How accurately the target is evaluated. Only `kind` needs its own compiled program."""

    kind: str = "exact"
    dt: float = 0.0
    rtol: float = 0.0
    max_steps: float = 0.0
    cost: float = 0.0  # of one evaluation, in the units of `jmmc._compile.tracing.cost`
    fewest_steps: float = 0.0


# An unconstrained vector and the data → the terms, and the parameters as one vector.
Function = Callable[[Array, Any], tuple[Terms, Array]]
Evaluate = Callable[[Setting, np.ndarray], Terms]
# Points, and a small step for each coordinate → what each step changes in the log density, of the
# shape (points, coordinates), and in the residuals, with a further axis.
Nudge = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Target:
    """A target that is evaluated exactly. One that solves an ODE overrides the accuracy too."""

    size: int
    shapes: dict[str, tuple[int, ...]]
    n_values: int  # may exceed `size`: a simplex has one more entry than it has freedom
    programs: dict[Any, Any]
    source: Source | None = None  # of the programs that evaluate it
    cost: float  # of one evaluation at its cheapest, known before anything runs
    likely_kind = "exact"  # of the first setting that chains will move under
    speed = 1.0  # at which its counted work is done, over the usual
    bytes_per_chain: float = 0
    gradient_cost: float | None = 4.0  # relative to an evaluation; None without a gradient
    single_precision = False
    is_thread_safe = True
    shows_likelihood = True  # whether `Terms.likelihood` is that of all the data
    is_update = False  # then β = 0 is an earlier posterior, not the prior
    log_base_evidence = 0.0
    # Of each coordinate between two bounds, as `geometry.box` counts them; else 0.
    layers: Any = 0.0
    hierarchies: Any = None  # a `Centring` with every product that the likelihood sees, if any
    has_residuals = False  # then it has `look` and `for_climbing`
    hints: np.ndarray = np.zeros((0, 1, 0))  # good points: (hints, variants of each, coordinates)

    def take_cost(self) -> tuple[int, float]:
        """The solves and the work that its own checks took since the last call."""
        return 0, 0.0

    def function(self, kind: str, differentiable: bool) -> Function:
        raise NotImplementedError

    def gradient_cost_at(self, setting: Setting) -> float:
        return self.gradient_cost or np.inf

    def arguments(self, setting: Setting) -> Any:
        return ()

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Points from the distribution at β = 0."""
        raise NotImplementedError

    def draw_prior(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.draw(rng, n)

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters on their own scales, and the part of the log density that is no data's."""
        raise NotImplementedError

    def positions(self, values: np.ndarray) -> np.ndarray:
        """The points at which the parameters have these values."""
        raise NotImplementedError

    def look(self, setting: Setting, x: np.ndarray) -> tuple[Terms, np.ndarray]:
        """The terms at each point, and the residuals in units of the noise."""
        raise NotImplementedError

    @property
    def nudges(self) -> int:
        """The solves that give the slopes at one point."""
        return self.size

    def nudger(self, setting: Setting) -> Nudge | None:
        """None unless it knows how to do with fewer solves than there are coordinates."""
        return None

    def for_climbing(self, x: np.ndarray, before: Setting | None = None) -> Setting:
        """A setting with error control that is accurate enough to climb from these points.

        The kind of solver that has served `before` is tried too, as it needs no compiling.
        """
        raise NotImplementedError

    def raise_pending(self) -> None:
        """Raise what went wrong on the host while a compiled block ran."""

    def first(self, x: np.ndarray, evaluate: Evaluate) -> tuple[Setting, Terms]:
        """Evaluate points of which nothing is known yet."""
        setting = Setting(cost=self.cost)
        return setting, evaluate(setting, x)

    def choose(
        self,
        setting: Setting,
        x: np.ndarray,
        terms: Terms,
        betas: tuple[float, float],
        evaluate: Evaluate,
    ) -> tuple[Setting, Terms]:
        """The cheapest setting that is accurate at `betas[1]`, for `x` drawn at `betas[0]`."""
        return setting, terms

    def refine(
        self, setting: Setting, x: np.ndarray, evaluate: Evaluate, may_fix: bool = True
    ) -> Setting:
        """The cheapest setting that is accurate for the posterior draws `x`."""
        return setting

    def correction(
        self, setting: Setting, draws: np.ndarray, evaluate: Evaluate, is_retry: bool
    ) -> Setting | None:
        """A better setting, if this one's error shows in the kept `draws`."""
        return None

    def why_impossible(self, terms: Terms) -> str:
        return (
            f"The log likelihood is NaN or infinite at all {len(terms.base):,} points drawn to "
            "start from. Check it at one point by hand, or move the priors to where it is finite."
        )
