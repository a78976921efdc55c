"""What the verdict needs to know of the solves at a posterior."""

from typing import NamedTuple

import jax
import numpy as np

from jmmc._accuracy.audit import Audit
from jmmc._model.solving import Options
from jmmc._sampling.target import Evaluate, Setting
from jmmc._targets.ode import OdeTarget
from jmmc._targets.population import PopulationTarget

_PRIOR_DRAWS = 1024  # that a fixed step of the user's is tried on
_BLOW_UP = 1e6  # times the largest state of the draw beside it
_MISJUDGED = 2.0  # in log density, beyond how far a prior draw falls short of the posterior


class Examination(NamedTuple):
    options: Options
    single_precision: bool
    is_forced: bool
    error: float  # the most that the solver's error can move a mean, an sd or the evidence
    failed_nearby: float  # the share of draws beside which solves fail
    blown_up: float  # the part of that where the solution itself goes to infinity
    misjudged: float  # the share of the best prior draws that the user's step spoils
    sensitivity: np.ndarray
    prior_sensitivity: np.ndarray
    residuals: dict[str, tuple[int, float, float]]  # count, mean square and serial correlation


def examine(
    target: OdeTarget, setting: Setting, points: np.ndarray, draws: np.ndarray, evaluate: Evaluate
) -> Examination:
    """`points` are a few independent ones of the `draws`, in the chains' coordinates."""
    x, is_stiff = target.cases(points), setting.kind == "stiff"
    check = target.audit_of(setting, draws, evaluate)
    subjects = len(target.columns) if isinstance(target, PopulationTarget) else 0
    return Examination(
        options=target.solvers.options,
        single_precision=target.single_precision,
        is_forced=bool(target.solvers.fewest_steps),
        error=check.error(check.terms),
        failed_nearby=check.failed_nearby(),
        blown_up=0.0 if subjects else _blown_up(target, check, is_stiff),
        misjudged=_misjudged(target, setting, draws[..., -1], evaluate)
        if target.solvers.options.dt and not subjects
        else 0,
        sensitivity=target.sensitivity(x, is_stiff),
        prior_sensitivity=target.prior_sensitivity,
        residuals=_residuals(target, x, is_stiff, subjects or 1),
    )


def _blown_up(target: OdeTarget, check: Audit, stiff: bool) -> float:
    if target.use_filter or not len(rows := check.failures_nearby()):
        return 0.0
    own, near = (target.probe(check.x[at], stiff).peak for at in (rows, rows + check.draws))
    return float(check.shares[rows] @ (near > _BLOW_UP * own).any(1))


def _residuals(
    target: OdeTarget, x: np.ndarray, stiff: bool, cases: int
) -> dict[str, tuple[int, float, float]]:
    """So many `cases` in a row make one draw."""
    found, columns = target.probe(x, stiff), {}
    found = jax.tree.map(lambda y: y.reshape(len(x) // cases, cases, *y.shape[1:]).sum(1), found)
    solved = np.isfinite(found.terms.likelihood)
    for i, name in enumerate(sorted(target.data.rows.present)):
        if solved.any() and (count := int(np.median(found.counted[solved, i]))):
            squared, lagged = found.squared[solved, i], found.lagged[solved, i]
            # A low quantile, since a draw's own distance from the best fit adds to both.
            correlation = np.quantile(lagged / (squared + 1e-300), 0.25)
            columns[name] = count, np.median(squared) / count, correlation
    return columns


def _misjudged(
    target: OdeTarget, setting: Setting, levels: np.ndarray, evaluate: Evaluate
) -> float:
    prior = target.draw_prior(np.random.default_rng(0), _PRIOR_DRAWS)
    exact = target.solvers.reference(prior, 1e-6).terms.at(1.0)
    best = np.argsort(-exact)[: max(4, len(prior) // 50)]
    best = best[np.isfinite(exact[best])]
    shortfall = np.maximum(np.median(levels) - exact[best], 0)
    gaps = exact[best] - evaluate(setting, prior).at(1.0)[best]
    return float((gaps > _MISJUDGED + shortfall).sum() / max(len(best), 1))


def described(options: Options, setting: Setting) -> str:
    name = "Tsit5" if options.solver is None else type(options.solver).__name__
    if setting.kind == "linear":
        return "the matrix exponential"
    if setting.kind == "fixed":
        return f"{name}, fixed steps of at most {setting.dt:.4g}"
    steps = f", at least {setting.fewest_steps:.0f} steps" if setting.fewest_steps else ""
    return (
        f"{'implicit (stiff)' if setting.kind == 'stiff' else name}, rtol {setting.rtol:g}{steps}"
    )
