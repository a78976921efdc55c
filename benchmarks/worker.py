"""One measurement, in a process of its own. Prints one line of JSON."""

import json
import resource
import sys
import time
import warnings

import numpy as np


def summary(draws):
    from arviz_stats.base import array_stats

    columns = np.moveaxis(draws, -1, 0)
    # Ranking a million draws takes a second for each parameter, so rank a quarter of the chains.
    used = len(draws) if draws[..., 0].size < 300_000 else len(draws) // 4
    ess = min(array_stats.ess(np.ascontiguousarray(x[:used])) for x in columns) * len(draws) / used
    return {
        "ess": float(ess),
        "mean": columns.mean((1, 2)).tolist(),
        "sd": columns.std((1, 2)).tolist(),
    }


def inference(problem, sampler, launched):
    from benchmarks import problems, samplers

    problem = problems.PROBLEMS[problem]()
    run = samplers.PEERS.get(sampler, samplers.ours)(problem)
    ready = time.time() - float(launched)
    draws, seconds = run()
    found = summary(draws)
    rate = found["ess"] / seconds
    # A peer is tuned when it is ready, and then gathers its 4,000 at the rate just measured.
    return found | {
        "ess_per_second": rate,
        "to_4000": ready + 4000 / rate * (sampler in samplers.PEERS),
    }


def proposals(problem):
    from benchmarks import problems, samplers

    model, data = samplers.jmmc_model(problems.PROBLEMS[problem]())
    found = {}
    for name in samplers.PROPOSALS:
        # Each is compiled by a short first run, unless it shares an earlier one's program.
        if name in ("auto", "gradient"):
            samplers.timed_fit(model, data, draws=1, proposal=name)
        draws, seconds = samplers.timed_fit(model, data, draws=200, proposal=name)
        found[name] = summary(draws)
        found[name]["ess_per_second"] = found[name]["ess"] / seconds
    return found


def scaling(chains, rows, states):
    """A chain of decays, with two rates whatever its length. The second call is timed."""
    import jax.numpy as jnp
    from numpyro import distributions as dist

    import jmmc

    model = jmmc.Model(
        lambda t, y, p: p["a"] * (jnp.roll(y, 1) - y) - p["b"] * y,
        np.cos(np.arange(int(states))) + 2,
        lambda t, y, p: {"y": dist.Normal(y[0], 0.05)},
        {"a": dist.LogNormal(0, 0.5), "b": dist.LogNormal(-1, 0.5)},
    )
    data = model.simulate({"a": 1.0, "b": 0.3}, np.linspace(0, 4, int(rows)))
    jmmc.fit(model, data, chains=int(chains), draws=25, progress=False)
    start = time.perf_counter()
    result = jmmc.fit(model, data, chains=int(chains), draws=200, progress=False)
    return {"seconds": time.perf_counter() - start, "ok": result.ok}


def truth(problem):
    from benchmarks import problems, truth

    return truth.posterior(problems.PROBLEMS[problem]())


def solve(system, method):
    from benchmarks import solves

    return solves.measure(system, method)


def population(kind, subjects, sampler):
    from benchmarks import populations

    if sampler.startswith("jmmc"):
        return populations.by_jmmc(kind, int(subjects), 1 if sampler == "jmmc-once" else 2)
    return populations.by_nuts(kind, int(subjects), sampler == "centred")


def warfarin(entrant, launched):
    from benchmarks import warfarin

    return (warfarin.by_jmmc if entrant == "jmmc" else warfarin.by_nuts)(float(launched))


def epidemic(entrant, launched):
    from benchmarks import epidemic

    return epidemic.measure(entrant, float(launched))


def assimilation(entrant, launched):
    from benchmarks import assimilation

    return assimilation.measure(entrant, float(launched))


def table(kind, count):
    from benchmarks import tables

    return tables.measure(kind, int(count))


def network(name):
    from benchmarks import networks

    return networks.measure(name)


def hybrid(name):
    from benchmarks import hybrid

    return hybrid.measure(name)


def attainment():
    from benchmarks import attainment

    return attainment.measure()


def first_fit(problem, launched):
    from benchmarks import problems, samplers

    samplers.ours(problems.PROBLEMS[problem]())
    return {"to_4000": time.time() - float(launched)}


def posterior(name, entrant, launched, cap):
    from benchmarks import published

    return published.measure(name, entrant, float(launched), float(cap))


def climb(name, entrant, launched):
    from benchmarks import climbing

    return climbing.measure(name, entrant, float(launched))


JOBS = first_fit, posterior, inference, proposals, scaling, solve, truth, population, table, network
JOBS += warfarin, epidemic, assimilation, hybrid, attainment, climb

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The result is not")
    found = {f.__name__: f for f in JOBS}[sys.argv[1]](*sys.argv[2:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(found | {"peak_gb": peak / 2 ** (30 if sys.platform == "darwin" else 20)}))
