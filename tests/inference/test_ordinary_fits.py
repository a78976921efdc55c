"""First-year models, on which a fast solver or a stale program could make `ok` wrong."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_moments
from numpyro import distributions as dist
from scipy import stats

import jmmc
from scripts.studies import generated, quadrature

pytestmark = pytest.mark.slow

T, RATE = np.arange(1.0, 9), {"k": dist.LogNormal(-1, 1)}


def fit(rhs, initial, observe, data, priors=RATE, model=(), **options):
    model = jmmc.Model(rhs, initial, lambda t, y, p: {"y": observe(y)}, priors, **dict(model))
    return jmmc.fit(model, data, progress=False, **options)


def assert_rate(result, log_likelihoods, median=1 / np.e):
    prior = {"k": stats.lognorm(1, scale=median)}
    truth = quadrature.moments(prior, lambda p: log_likelihoods(p["k"][..., None]).sum(-1))
    assert_moments(result, "k", *truth["k"][:2])


# At a large k, one long step shrinks each of these by the same factor as the true k does.
RELAXATIONS = {
    "decay": (lambda k, y: -k * y, [10.0], lambda k: 10 * np.exp(-k * T)),
    "cooling": (lambda k, y: k * (20 - y), [30.0], lambda k: 20 + 10 * np.exp(-k * T)),
    "exchange": (lambda k, y: k / 2 * (y[::-1] - y), [20.0, 0], lambda k: 10 + 10 * np.exp(-k * T)),
}


@pytest.mark.parametrize("name", RELAXATIONS)
def test_the_fast_solver_invents_no_mode(name):
    rhs, start, exact = RELAXATIONS[name]
    data = {"t": T, "y": exact(0.3)}
    result = fit(
        lambda t, y, p: rhs(p["k"], y), np.array(start), lambda y: dist.Normal(y[0], 0.2), data
    )
    assert_rate(result, lambda k: stats.norm.logpdf(data["y"], exact(k), 0.2))


@pytest.mark.parametrize("atol", [None, 1e-25])
def test_a_small_state_beside_a_large_one(atol):
    result = fit(
        lambda t, y, p: (0.01 * y[0], -p["k"] * y[1]),
        (1e9, 1e-9),
        lambda y: dist.LogNormal(jnp.log(y[1]), 0.05),
        {"t": T, "y": 1e-9 * np.exp(-1.5 * T)},
        model={"atol": atol},
    )
    assert_rate(result, lambda k: stats.norm.logpdf(-1.5 * T, -k * T, 0.05))


def test_tabulated_rain():
    days, rain, t = np.arange(121.0), np.zeros(121), np.array([30.0, 60, 90, 120])
    rain[[11, 83]] = 35, 45

    def level(k):
        wet = sum(rain[day] * np.exp(-k * abs(t - day)) * (t > day) for day in (11, 83))
        return 10 * np.exp(-k * t) + (np.sinh(k / 2) / (k / 2)) ** 2 * wet

    result = fit(
        lambda t, y, p: jnp.interp(t, days, rain) - p["k"] * y,
        10.0,
        lambda y: dist.Normal(y, 1.0),
        {"t": t, "y": level(0.02)},
        {"k": dist.LogNormal(-4, 1)},
    )
    assert_rate(result, lambda k: stats.norm.logpdf(level(0.02), level(k)), np.exp(-4))


def test_forcing_that_a_given_step_passes_over_is_not_ok():
    with pytest.warns(UserWarning, match="breakpoints="):
        fit(
            lambda t, y, p: 200 * jnp.exp(-(((t - 2.61) / 0.004) ** 2)) - p["k"] * y,
            1.0,
            lambda y: dist.Normal(y, 0.1),
            {"t": T, "y": np.exp(-0.3 * T)},
            model={"dt": 0.5},
            draws=25,
        )


def test_a_numpy_table_meets_two_precisions_and_a_result_stays_as_it_was():
    knots, values, dose = np.linspace(0, 9, 50), np.ones(50), [1.0]
    model = jmmc.Model(
        lambda t, y, p: -p["k"] * jnp.interp(t, knots, values) * y,
        lambda p: dose[0],
        lambda t, y, p: {"y": dist.Normal(y, 0.01)},
        RATE,
    )
    data = {"t": T, "y": np.exp(-0.5 * T)}
    model.solve({"k": 0.5}, T)
    result = jmmc.fit(model, data, precision="float32", progress=False)
    assert_rate(result, lambda k: stats.norm.logpdf(data["y"], np.exp(-k * T), 0.01))
    dose[0], values[:], data["y"][:] = 100.0, -1, 50
    assert result.plot_predictive().axes[0].get_ylim()[1] < 1.2


def test_priors_far_from_one_and_away_from_zero():
    shifted = dist.TransformedDistribution(
        dist.HalfNormal(1.0), dist.transforms.AffineTransform(2.0, 1.0)
    )
    priors = {"tiny": dist.LogUniform(1e-50, 1e-40), "shifted": shifted}
    result = jmmc.sample(lambda p: 0 * p["tiny"], priors, progress=False)
    assert_moments(result, "shifted", 2 + stats.halfnorm.mean(), stats.halfnorm.std())
    error = 10 / 12**0.5 / result.summary()["ess"].min() ** 0.5
    assert abs(np.log10(result.draws["tiny"]).mean() + 45) < 5 * error


@pytest.mark.falls_back
def test_a_factorisation_in_a_likelihood_does_not_deadlock():
    """In its own process, as nothing else could end a deadlock."""
    program = """
import jax.numpy as jnp, numpy as np, jmmc
from numpyro import distributions as dist
t = np.arange(20.0)
def log_likelihood(p):
    laws = [dist.MultivariateNormal(0 * t, jnp.exp(-k * abs(t[:, None] - t))) for k in p["k"]]
    return laws[0].log_prob(np.sin(t)) + laws[1].log_prob(np.cos(t))
assert jmmc.sample(log_likelihood, {"k": dist.LogNormal().expand([2])}, draws=25).ok
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


# One of each family.
@pytest.mark.parametrize("seed", range(0, 24, 4))
def test_generated_problems(seed):
    found = generated.outcome(seed)
    assert found["ok"] and found["miss"] <= 1, found


def test_the_quadrature_finds_a_narrow_peak_under_wide_priors():
    def log_likelihood(p):
        a, b = np.log(p["a"]), np.log(p["b"])
        return -(((a - 1) / 1e-3) ** 2 + ((b - a) / 1e-2) ** 2) / 2

    found = quadrature.moments(dict.fromkeys("ab", stats.loguniform(1e-3, 1e3)), log_likelihood)
    np.testing.assert_allclose(found["log a"], [1, 1e-3, 3], rtol=0.01)
    np.testing.assert_allclose(found["log b"], [1, np.hypot(1e-3, 1e-2), 3], rtol=0.01)
