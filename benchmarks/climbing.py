"""The wait for a fit near the best known one: `approximate` against pyPESTO with Fides.

Each entrant is charged from the start of its process. jmmc pays for the whole of `approximate`.
Fides is stopped at the first point that is near enough. It uses one core, and is credited with two.

Fides gets its slopes from jmmc's batched solves, so only the optimisers differ.
pyPESTO's usual simulator, AMICI, is not tried. Its interface to libRoadRunner cannot stand in,
as at the nominal values it does not give the published likelihood of either problem.
"""

import contextlib
import logging
import time

import numpy as np

from benchmarks import SEED
from benchmarks.published import path_of

BEST_KNOWN = {"Brannmark": -141.82, "Raia": -345.31}  # log likelihoods, from Grein et al. (2026)
NEAR, CAP = 10.0, 240.0  # in log likelihood, and in seconds of one core
_NUDGE = 1e-5  # in the logarithm of a parameter


class _Stop(BaseException):
    """pyPESTO catches every `Exception`, and goes on to the next start."""


def by_jmmc(name):
    import jmmc

    problem = jmmc.read_petab(path_of(name))
    result = jmmc.approximate(problem.model, problem.data, seed=SEED, progress=False)
    return float(result.modes["log_likelihood"].max()), 0.0


def on_jmmcs_solves(name):
    """The misfit with its gradient and Gauss–Newton Hessian, from one batch; and the bounds."""
    import jax

    import jmmc
    from jmmc._model.model import definition_of
    from jmmc._sampling.target import Setting
    from jmmc._targets.ode import OdeTarget

    jax.config.update("jax_enable_x64", True)
    problem = jmmc.read_petab(path_of(name))
    own = definition_of(problem.model)
    target = OdeTarget(own.read(problem.data, None, own.by, {}), False, False)
    *bounds, is_log = np.array([each[:3] for each in target.ranges()]).T
    assert is_log.all(), "the peer's starts are uniform in the logarithm"
    low, high = np.log10(bounds)
    setting = Setting("stiff", rtol=1e-5, max_steps=2000.0, cost=1.0)

    def misfit(x):
        nudges = np.where(x < (low + high) / 2, _NUDGE, -_NUDGE)
        points = np.vstack([x, x + np.diag(nudges)]).clip(low + 1e-12, high - 1e-12)
        terms, residuals = target.look(setting, target.positions(10**points))
        if not np.isfinite(terms.likelihood).all():
            return np.inf, 0 * x, np.eye(len(x))
        jacobian = (residuals[1:] - residuals[0]) / nudges[:, None]
        gradient = (terms.likelihood[0] - terms.likelihood[1:]) / nudges
        return -terms.likelihood[0], gradient, jacobian @ jacobian.T

    misfit((low + high) / 2)
    return misfit, low, high


def by_fides(name):
    """The best log likelihood, and the seconds that a second core would have spared."""
    import pypesto.optimize

    logging.disable(logging.CRITICAL)
    np.random.seed(SEED)
    misfit, low, high = on_jmmcs_solves(name)
    began, best = time.time(), -np.inf

    def watched(x):
        nonlocal best
        found = misfit(x)
        best = max(best, -found[0])
        if best > BEST_KNOWN[name] - NEAR or time.time() > began + CAP:
            raise _Stop
        return found

    objective = pypesto.Objective(watched, grad=True, hess=True)
    optimiser = pypesto.optimize.FidesOptimizer(options={"maxiter": 1000, "fatol": 1e-4})
    with contextlib.suppress(_Stop):
        problem = pypesto.Problem(objective, low, high)
        pypesto.optimize.minimize(problem, optimiser, 10_000, progress_bar=False)
    return float(best), (time.time() - began) / 2


ENTRANTS = {"jmmc": by_jmmc, "Fides on jmmc's solves": by_fides}


def measure(name, entrant, launched):
    best, spared = ENTRANTS[entrant](name)
    gap = BEST_KNOWN[name] - best
    return {"seconds": time.time() - launched - spared, "gap": gap, "ok": gap < NEAR}
