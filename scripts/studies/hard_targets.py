"""Is `ok` ever wrong? Hard targets with known answers, each on several seeds.

    python scripts/studies/hard_targets.py [--seeds 5] [NAME ...]

Each target comes with exact draws, from a closed form or a fine grid. A run is right if every
listed quantity has its 5%, 25%, 50%, 75% and 95% points at the right probabilities.
"""

import argparse
import time
import warnings

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.scipy.stats import norm
from numpyro import distributions as dist
from scipy import stats

import jmmc

EXACT = 200_000
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
# Five standard errors of a probability at the 4,000 effective draws that `ok` promises.
ALLOWED = 5 * np.sqrt(LEVELS * (1 - LEVELS) * (1 / 4000 + 1 / EXACT))


def under_box(log_density, d, width):
    """A normalised density, as a likelihood under a flat prior that is far wider."""
    priors = {"x": dist.Uniform(-width, width).expand([d])}
    return lambda **kw: jmmc.sample(lambda p: log_density(p["x"]), priors, **kw)


def improper(log_density, d):
    return lambda **kw: jmmc.sample(lambda p: log_density(p["x"]), initial={"x": np.ones(d)}, **kw)


def funnel(rng):
    v = 3 * rng.standard_normal((EXACT, 1))
    exact = np.hstack([v, np.exp(v / 2) * rng.standard_normal((EXACT, 9))])

    def log_density(x):
        return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    return improper(log_density, 10), exact


def banana(rng):
    a = rng.standard_normal(EXACT)
    exact = np.column_stack([a, a**2 + 0.02 * rng.standard_normal(EXACT)])
    return under_box(lambda x: norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2, 0.02), 2, 40), exact


def turned_banana(rng):
    """No single parabola straightens this one, so the mixture has to follow it to its ends."""
    turn, a = np.array([[0.8, 0.6], [-0.6, 0.8]]), rng.standard_normal(EXACT)
    exact = np.column_stack([a, a**2 + 0.02 * rng.standard_normal(EXACT)]) @ turn.T

    def log_density(x):
        along, across = x @ turn
        return norm.logpdf(along) + norm.logpdf(across, along**2, 0.02)

    return under_box(log_density, 2, 40), exact


def rosenbrock(rng):
    columns = [1 + 0.5 * rng.standard_normal(EXACT)]
    for _ in range(2):
        columns.append(columns[-1] ** 2 + 0.1 * rng.standard_normal(EXACT))

    def log_density(x):
        return norm.logpdf(x[0], 1, 0.5) + norm.logpdf(x[1:], x[:-1] ** 2, 0.1).sum()

    return improper(log_density, 3), np.column_stack(columns)


def ring(rng):
    angle, radius = rng.uniform(0, 2 * np.pi, EXACT), np.sqrt(rng.normal(9, 0.1, EXACT))
    exact = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return under_box(lambda x: norm.logpdf((x**2).sum(), 9, 0.1), 2, 10), exact


def mixture(rng, weights, means, sds, width):
    weights, means, sds = (np.asarray(a, float) for a in (weights, means, sds))
    k = rng.choice(len(weights), EXACT, p=weights)
    exact = means[k] + sds[k, None] * rng.standard_normal((EXACT, means.shape[1]))

    def log_density(x):
        return logsumexp(np.log(weights) + norm.logpdf(x, means, sds[:, None]).sum(1))

    return under_box(log_density, means.shape[1], width), exact


def unequal_modes(rng):
    return mixture(rng, [0.9, 0.1], [[-5] * 5, [5] * 5], [0.3, 0.3], 15)


def narrow_mode(rng):
    return mixture(rng, [0.4, 0.6], [[-4, -4], [5, 5]], [1, 0.02], 12)


def narrow_mode_5d(rng):
    return mixture(rng, [0.5, 0.5], [[-3] * 5, [3] * 5], [1, 0.2], 10)


def many_modes(rng):
    means = [[a, b] for a in (-6, -2, 2, 6) for b in (-6, -2, 2, 6)]
    return mixture(rng, np.arange(1, 17) / 136, means, [0.1] * 16, 10)


def cauchy(rng):
    return improper(lambda x: -jnp.log1p(x**2).sum(), 3), rng.standard_cauchy((EXACT, 3))


def student(rng):
    exact = stats.multivariate_t(np.zeros(10), df=2, seed=rng).rvs(EXACT)
    return improper(lambda x: -6 * jnp.log1p((x**2).sum() / 2), 10), exact


def gaussian_50(rng):
    basis = np.linalg.qr(rng.standard_normal((50, 50)))[0]
    sds, centre = np.geomspace(0.02, 2, 50), rng.standard_normal(50)
    variances = 1 / (1 / sds**2 + 1 / 25)
    z = variances * centre / sds**2 + np.sqrt(variances) * rng.standard_normal((EXACT, 50))

    def log_likelihood(p):
        return norm.logpdf(p["x"] @ basis, centre, sds).sum()

    priors = {"x": dist.Normal(0, 5).expand([50])}
    return lambda **kw: jmmc.sample(log_likelihood, priors, **kw), z @ basis.T


def skewed_50(rng):
    counts = rng.poisson(2, 50)

    def log_likelihood(p):
        return (counts * jnp.log(p["x"]) - p["x"]).sum()

    priors = {"x": dist.Exponential(0.1).expand([50])}
    exact = rng.gamma(1 + counts, 1 / 1.1, (EXACT, 50))
    return lambda **kw: jmmc.sample(log_likelihood, priors, **kw), exact


def long_tail(rng):
    """One of 20 parameters has a tail that the others give no sign of."""
    exact = rng.standard_normal((EXACT, 20))
    exact[:, 0] += (rng.random(EXACT) < 0.02) * rng.exponential(10, EXACT)

    def log_density(x):
        tail = np.log(0.002) + 0.005 - x[0] / 10 + norm.logcdf(x[0] - 0.1)
        return jnp.logaddexp(np.log(0.98) + norm.logpdf(x[0]), tail) + norm.logpdf(x[1:]).sum()

    return improper(log_density, 20), exact


def sum_of_rates(rng):
    """Only the sum of six positive rates is known, which their logarithms curve."""
    grid = np.linspace(0.9, 1.1, 20_001)
    weights = stats.gamma.pdf(grid, 24, scale=1 / 20) * stats.norm.pdf(grid, 1, 0.01)
    total = rng.choice(grid, (EXACT, 1), p=weights / weights.sum())
    priors = {"x": dist.Gamma(4, 20).expand([6])}

    def run(**options):
        return jmmc.sample(lambda p: norm.logpdf(p["x"].sum(), 1, 0.01), priors, **options)

    return run, total * rng.dirichlet([4] * 6, EXACT)


def oscillator(rng):
    times = np.arange(201) / 10
    model = jmmc.Model(
        lambda t, y, p: (y[1], -(p["x"] ** 2) * y[0]),
        (1.0, 0.0),
        lambda t, y, p: {"y": dist.Normal(y[0], 0.1)},
        {"x": dist.Uniform(0.5, 30)},
    )
    data = {"t": times, "y": np.cos(17 * times) + 0.1 * rng.standard_normal(201)}
    grid = np.linspace(16.99, 17.01, 20_001)
    logs = stats.norm.logpdf(data["y"], np.cos(np.outer(grid, times)), 0.1).sum(1)
    weights = np.exp(logs - logs.max())
    exact = rng.choice(grid, (EXACT, 1), p=weights / weights.sum())
    return lambda **kw: jmmc.fit(model, data, **kw), exact


def product(rng):
    """Only the rate x₀ · x₁ is determined, and the priors are flat, so the ridge is curved."""
    times = np.linspace(0.2, 4, 20)
    model = jmmc.Model(
        lambda t, y, p: -p["x"][0] * p["x"][1] * y,
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.01)},
        {"x": dist.Uniform(0, 5).expand([2])},
    )
    data = {"t": times, "y": np.exp(-0.8 * times) + 0.01 * rng.standard_normal(20)}
    grid = np.linspace(0.7, 0.9, 20_001)
    logs = stats.norm.logpdf(data["y"], np.exp(-np.outer(grid, times)), 0.01).sum(1)
    weights = np.exp(logs - logs.max()) * np.log(25 / grid)
    rate = rng.choice(grid, EXACT, p=weights / weights.sum())
    first = np.exp(rng.uniform(np.log(rate / 5), np.log(5)))
    return lambda **kw: jmmc.fit(model, data, **kw), np.column_stack([first, rate / first])


TARGETS = [funnel, banana, turned_banana, rosenbrock, ring, unequal_modes, narrow_mode]
TARGETS += [narrow_mode_5d, many_modes, cauchy, student, gaussian_50, skewed_50, oscillator]
TARGETS += [product, long_tail, sum_of_rates]


def error(draws, exact):
    """The worst miss of a probability, as a share of what is allowed."""
    draws = draws.reshape(-1, exact.shape[1])
    draws = draws[:: max(1, len(draws) // 100_000)]
    below = (draws[:, None] <= np.quantile(exact, LEVELS, axis=0)).mean(0)
    return (np.abs(below - LEVELS[:, None]) / ALLOWED[:, None]).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The result is not")
    outcomes = []
    for target in (t for t in TARGETS if t.__name__ in args.names or not args.names):
        run, exact = target(np.random.default_rng(0))
        for seed in range(args.seeds):
            start = time.perf_counter()
            result = run(seed=seed, progress=False)
            miss = error(result.draws["x"], exact)
            outcomes.append((result.ok, bool(miss <= 1)))
            print(
                f"{target.__name__:15} seed {seed}  ok {result.ok!s:5}  error/allowed {miss:5.2f}  "
                f"{time.perf_counter() - start:4.0f} s  {[w[:50] for w in result.warnings]}",
                flush=True,
            )
    right, wrong = outcomes.count((True, True)), outcomes.count((True, False))
    print(f"{len(outcomes)} runs: {right} ok and right, {wrong} ok and wrong")
    return int(wrong > 0 or right < 0.8 * len(outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
