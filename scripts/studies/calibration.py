"""Simulation-based calibration: is the truth's rank among the draws uniform?

    python scripts/studies/calibration.py [--sets 200] [--break PART] [MODEL ...]

Each data set comes from a draw of the prior, solved by SciPy. The exit status is 1 if the ranks
are not uniform, which is what --break must bring about. The parts "subjects", "shared" and "held"
are Hastings terms of the population's moves. "correlation" fits correlated noise as independent.
"""

import argparse
import contextlib
import os
import warnings
from unittest import mock

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import stats
from scipy.integrate import solve_ivp

import jmmc
from jmmc._model.priors import Space
from jmmc._sampling.moves.independent import Independent
from jmmc._sampling.subjects import shared_step
from jmmc._sampling.subjects.one_entry import OneEntry
from jmmc._sampling.subjects.shared_move import CrankNicolson

LEVEL = 0.001  # for the smallest p-value, after Bonferroni's correction


def logistic(t, y, p):
    return (p["r"] * y[0] * (1 - y[0] / p["K"]),)


def sir(t, y, p):
    force = p["beta"] * y[0] * y[1] / 1000
    return -force, force - p["gamma"] * y[1], force


def predator_prey(t, y, p):
    return (p["alpha"] - p["beta"] * y[1]) * y[0], (p["delta"] * y[0] - p["gamma"]) * y[1]


RATES = {"alpha": (0.8, 0.3), "beta": (0.04, 0.3), "gamma": (0.8, 0.3), "delta": (0.03, 0.3)}
MODELS = {  # equations, start, times, and each log-normal prior's median and log sd
    "logistic": (
        logistic,
        (1.0,),
        np.arange(1.0, 6),
        {"r": (0.6, 0.5), "K": (20, 1), "sd": (0.2, 0.7)},
    ),
    "sir": (
        sir,
        (990.0, 10.0, 0.0),
        np.arange(3.0, 31, 3),
        {"beta": (0.5, 0.4), "gamma": (0.15, 0.4)},
    ),
    "predator-prey": (predator_prey, (30.0, 5.0), np.arange(1.0, 13), RATES | {"sd": (0.2, 0.4)}),
}


def observe(t, y, p):
    if "sd" not in p:
        return {"y2": dist.Poisson(y[2] + 0.1)}
    return {f"y{i}": dist.LogNormal(jnp.log(v), p["sd"]) for i, v in enumerate(y)}


def population_ranks(sets, subjects=16):
    """Decay with each subject's own rate and start, seen once or twice."""
    priors = {"mu": (0.3, 0.5), "omega_k": (0.3, 0.7), "omega_a": (0.3, 0.7), "sd": (0.15, 0.7)}
    own = {
        "k": jmmc.PerExperiment(lambda p: dist.LogNormal(jnp.log(p["mu"]), p["omega_k"])),
        "a": jmmc.PerExperiment(lambda p: dist.LogNormal(0, p["omega_a"])),
    }
    model = jmmc.Model(
        lambda t, y, p: -p["k"] * y,
        lambda p: p["a"],
        lambda t, y, p: {"y": dist.Normal(y, p["sd"])},
        {key: dist.LogNormal(np.log(median), sd) for key, (median, sd) in priors.items()} | own,
    )
    rng, found, who = np.random.default_rng(0), [], np.arange(subjects * 3 // 2) % subjects
    for seed in range(sets):
        truth = {key: rng.lognormal(np.log(median), sd) for key, (median, sd) in priors.items()}
        k = rng.lognormal(np.log(truth["mu"]), truth["omega_k"], subjects)
        a, t = rng.lognormal(0, truth["omega_a"], subjects), rng.uniform(0, 6, len(who))
        data = {"id": who, "t": t, "y": rng.normal(a[who] * np.exp(-k[who] * t), truth["sd"])}
        draws = jmmc.fit(model, data, by="id", seed=seed, draws=4, progress=False).draws
        draws = draws | {"k": draws["k"][..., 0], "a": draws["a"][..., -1]}
        found.append(_last_ranks(draws, truth | {"k": k[0], "a": a[-1]}, rng))
    return np.array(found)


def occasion_ranks(sets, subjects=12):
    """Decay whose rate differs between subjects and occasions. The clock starts again at each."""
    priors = {"mu": (0.3, 0.5), "omega": (0.3, 0.5), "pi": (0.2, 0.5), "sd": (0.05, 0.5)}
    own = {
        "k": jmmc.PerExperiment(lambda p: dist.LogNormal(jnp.log(p["mu"]), p["omega"])),
        "kappa": jmmc.PerOccasion(lambda p: dist.Normal(0, p["pi"])),
    }
    model = jmmc.Model(
        lambda t, y, p: -p["k"] * jnp.exp(p["kappa"]) * y,
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, p["sd"])},
        {key: dist.LogNormal(np.log(median), sd) for key, (median, sd) in priors.items()} | own,
    )
    who, occasion, sample = np.indices((subjects, 3, 2)).reshape(3, -1)[:, :-2]  # one has only two
    rng, found, t = np.random.default_rng(0), [], np.array([1.0, 4.0])[sample]
    for seed in range(sets):
        truth = {key: rng.lognormal(np.log(median), sd) for key, (median, sd) in priors.items()}
        k = rng.lognormal(np.log(truth["mu"]), truth["omega"], subjects)
        kappa = rng.normal(0, truth["pi"], (subjects, 3))
        y = rng.normal(np.exp(-k[who] * np.exp(kappa[who, occasion]) * t), truth["sd"])
        data, reading = (
            {"id": who, "occ": occasion, "t": t, "y": y},
            {"by": "id", "occasion": "occ"},
        )
        draws = jmmc.fit(model, data, seed=seed, draws=4, progress=False, **reading).draws
        draws = draws | {"k": draws["k"][..., 0], "kappa": draws["kappa"][..., 1, 2]}
        found.append(_last_ranks(draws, truth | {"k": k[0], "kappa": kappa[1, 2]}, rng))
    return np.array(found)


def correlated_ranks(sets, is_modelled=True):
    """Decay, seen at uneven times with noise whose correlation lasts for several rows."""
    priors = {"k": (0.3, 0.5), "sd": (0.1, 0.5), "memory": (1.0, 0.5)}

    def observe(t, y, p):
        law = dist.Normal(y, p["sd"])
        return {"y": jmmc.Autocorrelated(law, p["memory"]) if is_modelled else law}

    laws = {key: dist.LogNormal(np.log(median), sd) for key, (median, sd) in priors.items()}
    model = jmmc.Model(lambda t, y, p: -p["k"] * y, 1.0, observe, laws)
    rng, found = np.random.default_rng(0), []
    for seed in range(sets):
        truth = {key: rng.lognormal(np.log(median), sd) for key, (median, sd) in priors.items()}
        t = np.sort(rng.uniform(0, 8, 40))
        covariance = truth["sd"] ** 2 * np.exp(-abs(t[:, None] - t) / truth["memory"])
        y = rng.multivariate_normal(np.exp(-truth["k"] * t), covariance)
        draws = jmmc.fit(
            model, {"t": t, "y": y}, seed=seed, chains=256, draws=4, progress=False
        ).draws
        found.append(_last_ranks(draws, truth, rng))
    return np.array(found)


def _last_ranks(draws, truth, rng):
    """Among the chains' last draws, which are independent."""
    below = np.array([(draws[key][:, -1] < value).sum() for key, value in truth.items()])
    return (below + rng.random(len(below))) / (len(draws["k"]) + 1)


OTHERS = {
    "population": population_ranks,
    "occasions": occasion_ranks,
    "correlated": correlated_ranks,
}


def ranks(name, sets, effort=1.0):
    if name in OTHERS:
        return OTHERS[name](sets)
    rhs, start, times, priors = MODELS[name]
    laws = {key: dist.LogNormal(np.log(median), sd) for key, (median, sd) in priors.items()}
    model = jmmc.Model(rhs, start, observe, laws, accumulators=[2] if name == "sir" else [])
    rng, found = np.random.default_rng(0), []
    for seed in range(sets):
        truth = {key: rng.lognormal(np.log(median), sd) for key, (median, sd) in priors.items()}
        y = solve_ivp(
            rhs, (0, times[-1]), start, "DOP853", times, args=(truth,), rtol=1e-9, atol=1e-9
        ).y
        if name == "sir":
            data = {"y2": rng.poisson(np.diff(y[2], prepend=0) + 0.1)}
        else:
            data = {f"y{i}": rng.lognormal(np.log(v), truth["sd"]) for i, v in enumerate(y)}
        result = jmmc.fit(
            model,
            {"t": times} | data,
            seed=seed,
            chains=256,
            draws=4,
            effort=effort,
            progress=False,
        )
        below = [(result.draws[key][:, -1] < value).sum() for key, value in truth.items()]
        found.append((np.array(below) + rng.random(len(below))) / 257)
    return np.array(found)


def p_value(ranks):
    """A shift shows in the ranks; a wrong width, in their distance from the middle."""
    columns = [*ranks.T, *np.abs(2 * ranks - 1).T]
    return min(1, len(columns) * min(stats.kstest(column, "uniform").pvalue for column in columns))


def broken(part):
    if part == "hastings":
        return mock.patch.object(Independent, "log_correction", lambda *args: 0.0)
    if part in ("subjects", "shared"):
        kind = Independent if part == "subjects" else CrankNicolson
        return mock.patch.object(kind, "log_correction", lambda *args: 0.0)
    if part == "held":  # a step with the effects held, weighed as one that carries them
        return mock.patch.object(shared_step._Held, "log_correction", OneEntry.log_correction)
    if part == "correlation":
        return mock.patch.dict(OTHERS, correlated=lambda sets: correlated_ranks(sets, False))
    if part == "jacobian":
        original = Space.constrain

        def without(space, u):  # every prior here is positive, so the log Jacobian is the sum of u
            p, log_prior = original(space, u)
            return p, log_prior - u.sum()

        return mock.patch.object(Space, "constrain", without)
    return contextlib.nullcontext()


def main():
    os.environ["JMMC_CACHE"] = "off"  # a stored program would not notice what is patched here
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[*MODELS, *OTHERS])
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument(
        "--break",
        dest="part",
        choices=["hastings", "jacobian", "subjects", "shared", "held", "correlation"],
    )
    args, uniform = parser.parse_args(), True
    warnings.filterwarnings("ignore", "The result is not")
    for name in args.models:
        with broken(args.part):
            found = ranks(name, args.sets)
        covered = (np.abs(found - 0.5) < 0.45).mean()
        print(
            f"{name}: {args.sets} sets, p = {p_value(found):.2g}, 90% coverage {covered:.0%}",
            flush=True,
        )
        uniform &= p_value(found) > LEVEL
    return int(not uniform)


if __name__ == "__main__":
    raise SystemExit(main())
