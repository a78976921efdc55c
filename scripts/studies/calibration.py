"""Simulation-based calibration: is the truth's rank among the draws uniform?

    python scripts/studies/calibration.py [--sets 200] [--break hastings|jacobian] [MODEL ...]

Each data set comes from a draw of the prior, solved by SciPy. The exit status is 1 if the ranks
are not uniform, which is what --break must bring about.
"""

import argparse
import contextlib
import warnings
from unittest import mock

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import stats
from scipy.integrate import solve_ivp

import jmmc
from jmmc._ensemble.moves.independent import Independent
from jmmc._model.priors import Space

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


def ranks(name, sets, effort=1.0):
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
    if part == "jacobian":
        original = Space.constrain

        def without(space, u):  # every prior here is positive, so the log Jacobian is the sum of u
            p, log_prior = original(space, u)
            return p, log_prior - u.sum()

        return mock.patch.object(Space, "constrain", without)
    return contextlib.nullcontext()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--break", dest="part", choices=["hastings", "jacobian"])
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
