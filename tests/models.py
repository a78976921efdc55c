"""Small models with known answers. Tests share `LINEAR`, and so its compiled programs."""

import numpy as np
from numpyro import distributions as dist
from scipy import stats

import jmmc

TIMES = np.arange(12) / 4
NOISE = 0.2


def linear(**options):
    """y′ = u − y, which is linear in u and y(0), so the posterior is Gaussian."""
    priors = options.pop("priors", {"u": dist.Normal(0, 2), "y0": dist.Normal(0, 2)})
    return jmmc.Model(
        lambda t, y, p: p["u"] - y,
        lambda p: p["y0"],
        lambda t, y, p: {"y": dist.Normal(y, NOISE)},
        priors,
        **options,
    )


LINEAR = linear()
DESIGN = np.column_stack([1 - np.exp(-TIMES), np.exp(-TIMES)])


def linear_data(seed=0):
    noise = NOISE * np.random.default_rng(seed).standard_normal(len(TIMES))
    return {"t": TIMES, "y": DESIGN @ [1.5, -1.0] + noise}


def assert_linear_posterior(result, data):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / NOISE**2 + np.eye(2) / 4)
    mean = covariance @ DESIGN.T @ data["y"] / NOISE**2
    for i, name in enumerate(["u", "y0"]):
        assert_moments(result, name, mean[i], covariance[i, i] ** 0.5)
    marginal = 4 * DESIGN @ DESIGN.T + NOISE**2 * np.eye(len(TIMES))
    exact = stats.multivariate_normal(cov=marginal).logpdf(data["y"])
    # The solver may add up to 0.01 to the log likelihood.
    assert abs(result.log_evidence - exact) < 5 * result.log_evidence_error + 0.01


def assert_moments(result, name, mean, sd):
    """Within five Monte Carlo errors, and the 0.01 sd that the solver is allowed."""
    row = result.summary().loc[name]
    assert result.ok, result.warnings
    assert abs(row["mean"] - mean) < (5 / row["ess"] ** 0.5 + 0.01) * sd
    assert abs(row["sd"] / sd - 1) < 5 / row["ess"] ** 0.5 + 0.01


def ode(rhs, initial, names=("k",), observe=lambda t, y, p: {"y": dist.Normal(y, 1.0)}, **options):
    return jmmc.Model(rhs, initial, observe, {name: dist.Normal() for name in names}, **options)


def same_draws(a, b):
    return a.draws.keys() == b.draws.keys() and all(
        np.array_equal(a.draws[k], b.draws[k]) for k in a.draws
    )
