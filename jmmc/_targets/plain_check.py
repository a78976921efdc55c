"""Check a fit's compiled log density against one that nothing of jmmc's has compiled.

The audit compares solvers, but all of them pass through the same rewriting and the same compiler.
Here the model's trace is evaluated one operation at a time, and SciPy crosses each interval. That
is slow, so it looks at three draws, each in one experiment, and at the rows that a budget reaches.

NumPy evaluates first. Only a mismatch that JAX's own eager operations confirm, and that no change
of either solver's tolerance explains, counts.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jmmc._compile.tracing import trace
from jmmc._compile.xla.hints import kept
from jmmc._model import filter as filtering
from jmmc._model.likelihood import trajectory_scorer
from jmmc._model.priors import joined
from jmmc._model.regrouping import by_row
from jmmc._model.rows import Rows
from jmmc._ode.scipy_evaluation import Evaluation
from jmmc._ode.stepping import Method
from jmmc._targets.likelihood import Likelihood
from jmmc._targets.ode import OdeTarget
from jmmc._targets.priors import BATCH

_LIKELIHOOD = "log likelihood"
_ROWS = 24  # of an experiment, at most
# Evaluations of rhs, for a glance and for a close look. A fit's time grows with their cost too.
_GLANCE, _CLOSE_LOOK = 500, 6000
_TIGHT, _LOOSE = 1e-8, 1e-6  # the tolerances of both solvers
_ALLOWED, _RELATIVE = 0.02, 1e-4  # a gap in the log likelihood: as it is, and as a share
_MARGIN = 5  # times what the tolerances explain


class Mismatch(NamedTuple):
    what: str
    compiled: float
    plain: float

    def __str__(self) -> str:
        return (
            f"At one draw the compiled {self.what} was {self.compiled:.6g}, where plain JAX and "
            f"SciPy give {self.plain:.6g}."
        )


class _Plain(NamedTuple):
    log_prior: Any
    values: Any
    rows: Any  # each one's log likelihood; NaN beyond the budget

    @property
    def is_known(self) -> Any:
        return np.isfinite(self.rows)


def at_the_prior(target: OdeTarget) -> Mismatch | None:
    """A wrong program may keep the warm-up from ever ending. It is enough to look once."""

    def look() -> Mismatch | None:
        x = target.draw_prior(np.random.default_rng(0), BATCH)
        return _Check(target, "adaptive", target.most_likely(x)[0], 0.5, _GLANCE).look()

    found: Mismatch | None = kept(target.programs, "checked", look)
    return found


def at_the_posterior(target: OdeTarget, x: np.ndarray, is_stiff: bool) -> Mismatch | None:
    kind = "stiff" if is_stiff else "adaptive"
    first = _Check(target, kind, x[0], 1.0, _CLOSE_LOOK)
    return first.look() or _Check(target, kind, x[-1], 0.0, _GLANCE).look()


class _Check:
    """At the point `u`, in the experiment that lies at `place` between the first and the last."""

    def __init__(
        self, target: OdeTarget, kind: str, u: np.ndarray, place: float, budget: int
    ) -> None:
        self._target, self._kind, self._u, self._budget = target, kind, u, budget
        rows = target.data.rows
        n, length = rows.times.shape
        self._experiment = round(place * (n - 1))
        self._picks = np.arange(length if target.is_by_subject else min(length, _ROWS))
        # A count and a filter depend on the rows before.
        if not (target.use_filter or target.likelihood.dynamics.accumulators):
            self._picks = np.linspace(0, length - 1, len(self._picks)).round().astype(int)
        some = by_row(lambda x: x[:, self._picks], rows)
        self._rows = jax.tree.map(lambda x: x[self._experiment], some)
        self._sees_all = n == 1 and self._picks[-1] == length - 1

    def look(self) -> Mismatch | None:
        screen = kept(self._target.programs, "screen", lambda: Evaluation(True, _TIGHT))
        return self._compared(self._plain(screen)) and self._confirmed()

    def _compared(self, plain: _Plain) -> Mismatch | None:
        values, log_prior = (found[0] for found in self._target.values(self._u[None]))
        if np.isfinite(plain.log_prior) and not np.isclose(log_prior, plain.log_prior, 1e-6, 1e-3):
            return Mismatch("log prior", log_prior, plain.log_prior)
        for i in np.flatnonzero(~np.isclose(values, plain.values, 1e-6, 1e-12, equal_nan=True))[:1]:
            return Mismatch("value of a parameter", values[i], plain.values[i])
        compiled, total = self._compiled(plain.is_known, _TIGHT), plain.rows[plain.is_known].sum()
        # A solve may fail where the plain one has not looked.
        if compiled is None or (
            np.isnan(compiled) and not (self._sees_all and all(plain.is_known))
        ):
            return None
        is_close = abs(compiled - total) <= _ALLOWED + _RELATIVE * abs(total)
        return None if is_close else Mismatch(_LIKELIHOOD, compiled, total)

    def _confirmed(self) -> Mismatch | None:
        found = self._compared(tight := self._plain(Evaluation(False, _TIGHT)))
        if not found or found.what != _LIKELIHOOD:
            return found
        loose, rough = self._plain(Evaluation(True, _LOOSE)), self._compiled(tight.is_known, _LOOSE)
        explained = abs((loose.rows - tight.rows)[tight.is_known].sum())
        if rough is None or np.isfinite(rough) != np.isfinite(found.compiled):
            return None
        explained += abs(rough - found.compiled) if np.isfinite(rough) else 0
        gap = np.nan_to_num(abs(found.compiled - found.plain), nan=np.inf)
        return found if gap > _MARGIN * explained else None

    def _compiled(self, is_known: np.ndarray, rtol: float) -> float | None:
        """The log likelihood of the known rows. None if there are none, or the steps run out."""
        if not is_known.any():
            return None
        solvers, rows = self._target.solvers, self._picks[is_known]
        rtol *= 30 if self._kind == "stiff" else 1  # as the audit's reference has it
        setting = solvers.independent(self._kind, rtol, 4 * solvers.budget)
        return self._target.likelihood_of_rows(setting, self._u, self._experiment, rows)

    def _plain(self, evaluation: Evaluation) -> _Plain:
        data = self._target.data
        arguments = self._u, self._experiment, self._rows, data.control, data.diffusion
        arguments = jax.tree.map(lambda x: np.asarray(x)[()], arguments)
        density = functools.partial(_density, self._target.likelihood)
        key = "plain_check", str(jax.tree.map(np.shape, arguments))
        program = kept(self._target.programs, key, lambda: trace(density, *arguments))
        return _Plain(*evaluation(program, jax.tree.leaves(arguments), self._budget))


def _density(
    likelihood: Likelihood, u: Any, experiment: Any, rows: Rows, control: Any, diffusion: Any
) -> _Plain:
    dynamics, space, method = likelihood.dynamics, likelihood.space, Method("scipy")
    p, log_prior = space.constrain(u)
    own = space.complete(p) | {name: p[name][experiment] for name in space.local} | rows.inputs
    if diffusion is None:
        scores = trajectory_scorer(dynamics, method, control, False)(own, rows)
    else:
        scores = filtering.filter_scorer(dynamics, method, control, diffusion)(own, rows)
    # A scorer makes every row NaN once the solve has ended early, but leaves the columns' parts.
    each = sum(scores.columns.values()) if scores.columns else scores.rows
    states = sum(y.reshape(len(y), -1).sum(1) for y in jax.tree.leaves(scores.states))
    return _Plain(log_prior, joined(p), each + 0 * states)
