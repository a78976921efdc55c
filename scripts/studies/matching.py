"""`match` on the paper's data, judged on fresh data by the plain energy distance.

    python scripts/studies/matching.py [--figure FILE]

The figure sets the published method beside `match`, on the paper's own fixed-time data.
"""

import argparse
import resource
import time

import numpy as np
from matplotlib.figure import Figure
from numpyro import distributions as dist
from scipy.spatial.distance import cdist

import jmmc
from jmmc import paper

CASES = {"T = 0.3": (False, 0.3), "T = 1": (False, 1.0), "T = 25": (False, 25.0)}
CASES["running"] = (True, 25.0)
FRESH = 10_000
LOW, HIGH = [0, 0.5, 5], [30, 8, 70]  # the data's a goes down to 0, so the prior's must too


def slope(v, a, b, c):
    return a * (v[1] - v[0]), -a * v[0] - v[1] - v[0] * v[2], v[0] * v[1] - b * (v[2] + c + a)


def wide_model():
    return jmmc.Model(
        lambda t, v, p: slope(v, **p),
        (1.0, 1.0, 1.0),
        lambda t, v, p: {"v1": v[0], "v2": v[1], "v3": v[2]},
        {name: dist.Uniform(*ends) for name, *ends in zip("abc", LOW, HIGH, strict=True)},
    )


def energy(x, y):
    def mean_distance(a, b):
        return sum(cdist(part, b).sum() for part in np.array_split(a, 40)) / len(a) / len(b)

    within = sum(mean_distance(a, a) * len(a) / (len(a) - 1) for a in (x, y))
    return 2 * mean_distance(x, y) - within


def outputs(x, times):
    """By RK4 in NumPy, so that the judge shares nothing with jmmc's solver."""
    v, steps = np.ones((3, len(x))), int(np.ceil(times.max() / 0.005))

    def f(v):
        return np.array(slope(v, *x.T))

    h = times / steps
    for _ in range(steps):
        k1 = f(v)
        k2 = f(v + h / 2 * k1)
        k3 = f(v + h / 2 * k2)
        v = v + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(v + h * k3))
    return v.T


def true_draws(rng):
    return np.array(list(paper.TRUTH.values())) + [10, 1, 10] * rng.uniform(-1, 1, (FRESH, 3))


def compare(path, matched, rng):
    times, published = np.full(FRESH, 25.0), paper.run("fixed-gaussian").draws.reshape(-1, 3)
    sets = {"made the data": true_draws(rng), "published": rng.permutation(published)[:FRESH]}
    sets["match"] = matched
    figure, data = Figure((11, 5.5), layout="constrained"), outputs(true_draws(rng), times)
    axes = figure.subplots(2, 3).ravel()
    for name, x in sets.items():
        v = outputs(x, times)
        label = f"{name} (distance {energy(v, data):.3f})"
        for axis, values, title in zip(
            axes, [*x.T, *v.T], ["a", "b", "c", "v1", "v2", "v3"], strict=True
        ):
            style = (
                {"color": "0.75"} if name == "made the data" else {"histtype": "step", "lw": 1.5}
            )
            axis.hist(values, 36, density=True, label=label, **style)
            axis.set(xlabel=title, yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(
        "The paper's fixed-time data at T = 25: parameters, and outputs by a fresh solver"
    )
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure")
    args, rng = parser.parse_args(), np.random.default_rng(1)
    for name, (running, horizon) in CASES.items():
        data = paper.observations(running=running, horizon=horizon)
        start = time.perf_counter()
        result = jmmc.match(wide_model(), data, progress=False)
        seconds = time.perf_counter() - start
        x = np.column_stack([result.draws[k][0, :FRESH] for k in "abc"])
        times = horizon * (np.arange(1, FRESH + 1) / FRESH if running else np.ones(FRESH))
        fresh = outputs(true_draws(rng), times)
        prior = rng.uniform(LOW, HIGH, (FRESH, 3))
        scores = [energy(outputs(draws, times), fresh) for draws in (prior, x, true_draws(rng))]
        print(
            f"{name:8} ok {result.ok}  {seconds:3.0f} s  distance: prior {scores[0]:.3f}, "
            f"match {scores[1]:.4f}, truth {scores[2]:.4f}  {result.notes[1]}",
            flush=True,
        )
        if args.figure and name == "T = 25":
            compare(args.figure, x, rng)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
