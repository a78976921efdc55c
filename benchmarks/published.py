"""Published posteriors from the prior: jmmc against nautilus, pocoMC and pyPESTO.

Each entrant returns the logarithms of its points, their weights and their ESS, and is
charged from the start of its process. nautilus and pocoMC get jmmc's batched likelihood.
"""

import logging
import os
import time
from pathlib import Path

import numpy as np

from benchmarks import SEED

NAMES = "Boehm", "Bruno"
CAP = 600.0  # seconds
_TEMPERATURES, _STARTS = 5, 20  # pyPESTO's chains, and the optimisations before them


def names():
    return NAMES * ("JMMC_PETAB" in os.environ)


def path_of(name):
    return next(Path(os.environ["JMMC_PETAB"]).rglob(f"{name}*.yaml"))


def smallest_ess(chains):
    from arviz_stats.base import array_stats

    return min(array_stats.ess(np.ascontiguousarray(x)) for x in np.moveaxis(chains, -1, 0))


def by_jmmc(name, deadline):
    import jmmc

    problem = jmmc.read_petab(path_of(name))
    result = jmmc.fit(problem.model, problem.data, seed=SEED, progress=False)
    ended, x = time.time(), np.log10(np.stack([result.draws[k] for k in sorted(result.draws)], -1))
    found = {"ok": result.ok, "log_evidence": result.log_evidence, "ess": smallest_ess(x)}
    return ended, np.concatenate(x), None, found


def _likelihood(name):
    """Of the parameters' logarithms, in the order of their names; and the bounds of those."""
    import jax

    import jmmc
    from jmmc._model.model import definition_of
    from jmmc._sampling.target import Setting
    from jmmc._targets.ode import OdeTarget

    jax.config.update("jax_enable_x64", True)
    problem = jmmc.read_petab(path_of(name))
    own = definition_of(problem.model)
    target = OdeTarget(own.read(problem.data, None, own.by, {}), False, False)
    order, (low, high, is_log) = np.argsort(list(target.shapes)), np.array(target.ranges()).T
    assert is_log.all(), "the peers' priors are uniform in the logarithm"
    setting = Setting("stiff", rtol=1e-4, max_steps=1000.0, cost=1.0)

    def log_likelihood(x):
        positions = target.positions(10 ** x[:, np.argsort(order)])
        return np.nan_to_num(target.inspect(setting, positions).terms.likelihood, nan=-1e300)

    return log_likelihood, np.log10(low[order]), np.log10(high[order])


def by_nautilus(name, deadline):
    import nautilus

    function, low, high = _likelihood(name)
    # With its defaults, it is still training networks after seven minutes.
    options = {"n_live": 500, "n_networks": 1, "n_batch": 256, "vectorized": True, "seed": SEED}
    sampler = nautilus.Sampler(lambda u: low + u * (high - low), function, len(low), **options)
    sampler.run(timeout=deadline - time.time())
    ended, (x, log_weights, _) = time.time(), sampler.posterior()
    return ended, x, np.exp(log_weights), {"log_evidence": sampler.log_z, "ess": sampler.n_eff}


def by_pocomc(name, deadline):
    import pocomc
    from scipy import stats

    function, low, high = _likelihood(name)

    def until_the_deadline(x):
        if time.time() > deadline:
            raise TimeoutError
        return function(x)

    prior = pocomc.Prior([stats.uniform(a, b - a) for a, b in zip(low, high, strict=True)])
    sampler = pocomc.Sampler(prior, until_the_deadline, vectorize=True, random_state=0)
    try:
        sampler.run(progress=False)
    except TimeoutError:
        evidence = None
    else:
        evidence = sampler.evidence()[0]
    ended, (x, weights, *_) = time.time(), sampler.posterior()
    return ended, x, weights, {"log_evidence": evidence, "ess": 1 / (weights**2).sum()}


def by_pypesto(name, deadline):
    """Its usual way: optimise from the prior, then adaptive parallel tempering from the best."""
    import petab.v1 as petab
    import pypesto.optimize
    import pypesto.petab
    import pypesto.sample
    import roadrunner

    roadrunner.Logger.disableLogging()
    logging.disable(logging.ERROR)
    np.random.seed(SEED)
    tables = petab.Problem.from_yaml(path_of(name))
    problem = pypesto.petab.PetabImporter(tables, simulator_type="roadrunner").create_problem()
    objective = problem.objective

    def misfit(x):
        try:
            return objective(x)
        except RuntimeError:  # libRoadRunner's failed solves would end the run
            return np.inf

    names = [problem.x_names[i] for i in problem.x_free_indices]
    problem = pypesto.Problem(pypesto.Objective(misfit), problem.lb, problem.ub)
    optimiser, found = pypesto.optimize.ScipyOptimizer(), None
    until = time.time() + (deadline - time.time()) / 3
    for _ in range(_STARTS):
        if time.time() < until:
            found = pypesto.optimize.minimize(
                problem, optimiser, 1, result=found, progress_bar=False
            )
    sampler = pypesto.sample.AdaptiveParallelTemperingSampler(
        pypesto.sample.AdaptiveMetropolisSampler(), n_chains=_TEMPERATURES
    )
    sampler.options["show_progress"] = False
    best = problem.get_reduced_vector(found.optimize_result.list[0]["x"])
    sampler.initialize(problem, [best] * _TEMPERATURES)
    while time.time() < deadline:
        sampler.sample(500)
    ended, x = time.time(), sampler.get_samples().trace_x[0][:, np.argsort(names)]
    x = x[len(x) // 4 :]
    return ended, x, None, {"log_evidence": None, "ess": smallest_ess(x[None])}


ENTRANTS = {"jmmc": by_jmmc, "nautilus": by_nautilus, "pocoMC": by_pocomc, "pyPESTO": by_pypesto}


def entrants(name):
    """pyPESTO's interface to libRoadRunner takes no noise that differs from row to row."""
    import petab.v1 as petab

    rows = petab.Problem.from_yaml(path_of(name)).measurement_df
    by_row = petab.measurement_table_has_timepoint_specific_mappings(rows)
    return [entrant for entrant in ENTRANTS if not (by_row and entrant == "pyPESTO")]


def measure(name, entrant, launched, cap):
    ended, x, weights, found = ENTRANTS[entrant](name, launched + cap)
    weights = np.ones(len(x)) if weights is None else weights
    quantiles = np.quantile(x, [0.16, 0.5, 0.84], 0, weights=weights, method="inverted_cdf")
    found = {key: value if value is None else float(value) for key, value in found.items()}
    return found | {"seconds": ended - launched, "quantiles": quantiles.tolist()}
