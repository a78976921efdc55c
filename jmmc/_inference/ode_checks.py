"""The checks that only a fit of an ODE has: the solver, failed solves, chaos and residuals."""

import numpy as np

from jmmc._ensemble.target import Evaluate, Setting
from jmmc._inference.audit import POSTERIOR_ERROR, Audit
from jmmc._inference.ode_target import OdeTarget
from jmmc._results.verdict import residual_notes

CHAOTIC = 1e5  # the growth of a small relative change in the parameters
_NUDGE = 1e-7


def probe(target: OdeTarget, stiff: bool = False) -> Setting:
    kind, rtol = ("stiff", 1e-5) if stiff else ("adaptive", 1e-7)
    return target.ladder.independent(kind, rtol, target.ladder.budget)


def amplification(target: OdeTarget, x: np.ndarray, stiff: bool = False) -> np.ndarray:
    """How much a tiny change in the parameters grows, relative to each state's size."""
    signs = np.random.default_rng(0).choice([-1, 1], x.shape)
    nudged = x + _NUDGE * signs * np.minimum(np.abs(x), 1)
    first, second = (target.inspect(probe(target, stiff), u).sketch for u in (x, nudged))
    with np.errstate(all="ignore"):
        size = np.abs(first).max(1, keepdims=True)
        size = np.maximum(size, 1e-6 * size.max(2, keepdims=True))
        return np.nan_to_num(np.abs(second - first) / size).max((1, 2)) / _NUDGE


def misfit_notes(target: OdeTarget, setting: Setting, x: np.ndarray) -> list[str]:
    found = target.inspect(probe(target, setting.kind == "stiff"), x)
    solved = np.isfinite(found.terms.likelihood)
    notes = []
    for i, (name, present) in enumerate(sorted(target.data.rows.present.items())):
        if solved.any() and present.any():
            squared, lagged = found.squared[solved, i], found.lagged[solved, i]
            # A low quantile, since a draw's own distance from the best fit adds to both.
            correlation = np.quantile(lagged / (squared + 1e-300), 0.25)
            count = int(present.sum())
            notes += residual_notes(name, count, np.median(squared) / count, correlation)
    return notes


def chaos_warnings(posterior: np.ndarray, prior: np.ndarray, misfit: bool) -> list[str]:
    """Chaos may also show as a bad fit at tame parameters, where the sampler took refuge."""
    if (posterior > CHAOTIC).mean() > 0.1:
        sign = f"a small change in the fitted parameters grows over {CHAOTIC:,.0f}-fold"
    elif misfit and (prior > CHAOTIC / 100).mean() > 0.1:
        sign = "the residuals contradict the fit, and much of the prior is extremely sensitive"
    else:
        return []
    return [
        f"The system looks chaotic over the span of the data: {sign}. One solve from t0 cannot "
        'follow such data. Use likelihood="filter" (--likelihood filter).'
    ]


def solver_warnings(target: OdeTarget, check: Audit) -> tuple[list[str], float]:
    """Warnings, and the most that the solver's error can move a mean, an sd or the evidence."""
    error, options, warnings = check.error(check.terms), target.ladder.options, []
    if error > 4 * POSTERIOR_ERROR:
        if options.dt:
            remedy = f"Use a smaller step than dt={options.dt:g}, or leave dt unset."
        elif options.rtol or options.atol or options.solver:
            remedy = "Tighten rtol and atol, or leave them and the solver unset."
        elif target.single_precision:
            remedy = 'Use precision="float64".'
        else:
            remedy = "Check that rhs is smooth in the states."
        if target.ladder.fewest_steps:
            remedy += " List the times at which rhs jumps or changes quickly in breakpoints=."
        warnings.append(
            "The solver's error matters: at the draws or in their tails it can move a mean or an "
            f"sd by {min(error, 1):.2g} sds{' or more' * (error > 0.3)}. {remedy}"
        )
    failed = check.failed_nearby()
    if failed > 0.01:
        warnings.append(
            f"Solves fail right beside {failed:.0%} of the draws, so failures, not the data, cut "
            "the posterior off. Keep rhs and observe defined there (guard roots and logarithms), "
            "or exclude that region in the priors."
            + " If rhs jumps, list the times in breakpoints=."
            * bool(target.ladder.fewest_steps)
        )
    return warnings, error


def hidden_mode_warnings(
    target: OdeTarget, setting: Setting, x: np.ndarray, evaluate: Evaluate
) -> list[str]:
    """A step that the user fixed may be fine at the draws only because it hid a better mode."""
    dt = target.ladder.options.dt
    if dt is None:
        return []
    prior = target.draw_prior(np.random.default_rng(0), len(x))
    exact = target.ladder.reference(prior, 1e-6).terms.at(1.0)
    best = np.argsort(-exact)[: max(4, len(x) // 50)]
    best = best[np.isfinite(exact[best])]
    shortfall = np.maximum(np.median(evaluate(setting, x).at(1.0)) - exact[best], 0)
    misjudged = exact[best] - evaluate(setting, prior).at(1.0)[best] > 2 + shortfall
    if misjudged.sum() <= len(best) / 4:
        return []
    return [
        "The solver's error spoils the most promising draws from the priors, so it may have hidden "
        f"a mode. Use a smaller step than dt={dt:g}, or leave dt unset."
    ]


def described(target: OdeTarget, setting: Setting) -> str:
    solver = target.ladder.options.solver
    name = "Tsit5" if solver is None else type(solver).__name__
    if setting.kind == "fixed":
        return f"{name}, fixed steps of at most {setting.dt:.4g}"
    return f"{'implicit (stiff)' if setting.kind == 'stiff' else name}, rtol {setting.rtol:g}" + (
        f", at least {setting.fewest_steps:.0f} steps" if setting.fewest_steps else ""
    )
