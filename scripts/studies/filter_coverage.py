"""How often the filter's 90% intervals cover the truth, over simulated chaotic data sets.

    python scripts/studies/filter_coverage.py [lorenz=40] [lorenz-v1=20] [rossler=20]

Each data set has 250 rows, solved by SciPy. An interval needs far fewer than the default 4,000
effective draws, so each fit uses 128 chains of 25 draws.
"""

import sys
import time
import warnings

import numpy as np
from numpyro import distributions as dist
from scipy.integrate import solve_ivp

import jmmc


def lorenz(t, v, p):
    a, b, c = p["a"], p["b"], p["c"]
    return a * (v[1] - v[0]), -a * v[0] - v[1] - v[0] * v[2], v[0] * v[1] - b * (v[2] + c + a)


def rossler(t, v, p):
    return -v[1] - v[2], v[0] + p["a"] * v[1], p["b"] + v[2] * (v[0] - p["c"])


LORENZ = {"a": (10, 2, 30), "b": (8 / 3, 0.5, 8), "c": (28, 5, 70)}  # truth, and prior bounds
ROSSLER = {"a": (0.2, 0.05, 0.35), "b": (0.2, 0.05, 1), "c": (5.7, 2, 12)}
SYSTEMS = {  # equations, parameters, states seen, time between rows, noise sd
    "lorenz": (lorenz, LORENZ, 3, 0.1, 1.0),
    "lorenz-v1": (lorenz, LORENZ, 1, 0.1, 1.0),
    "rossler": (rossler, ROSSLER, 3, 0.6, 0.5),
}


def study(name, sets):
    rhs, parameters, seen, gap, noise = SYSTEMS[name]
    truth = {key: value[0] for key, value in parameters.items()}
    model = jmmc.Model(
        rhs,
        (1.0, 1.0, 1.0),
        lambda t, v, p: {f"v{i}": dist.Normal(v[i], noise) for i in range(seen)},
        {key: dist.Uniform(*value[1:]) for key, value in parameters.items()},
    )
    times = gap * np.arange(1, 251)
    path = solve_ivp(
        rhs, (0, times[-1]), np.ones(3), "DOP853", times, args=(truth,), rtol=1e-11, atol=1e-11
    ).y
    rows = []
    for seed in range(sets):
        values = path + noise * np.random.default_rng(seed).standard_normal(path.shape)
        data, start = {"t": times} | {f"v{i}": values[i] for i in range(seen)}, time.perf_counter()
        result = jmmc.fit(
            model, data, likelihood="filter", seed=seed, chains=128, draws=25, progress=False
        )
        table, true = result.summary().loc[list(truth)], np.array(list(truth.values()))
        covered = (table["5%"] < true) & (true < table["95%"])
        rows.append([covered, abs(table["mean"] / true - 1), (table["mean"] - true) / table["sd"]])
        print(
            name,
            seed,
            result.ok,
            np.round(rows[-1][2].to_numpy(), 1),
            f"{time.perf_counter() - start:.0f} s",
            flush=True,
        )
    covered, error, z = np.array(rows, float).transpose(1, 0, 2)
    print(
        f"{name}: {sets} sets, coverage {covered.mean():.0%} {covered.mean(0).round(2)}, "
        f"worst error of a mean {error.max():.1%}, rms error/sd {np.sqrt((z**2).mean()):.2f}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The result is not")
    for argument in sys.argv[1:] or ["lorenz=40", "lorenz-v1=20", "rossler=20"]:
        study(argument.split("=")[0], int(argument.split("=")[1]))
