"""Fits that use a table's features, against quadrature."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import assert_moments, same_draws
from numpyro import distributions as dist
from scipy import stats

import jmmc
from scripts.studies import quadrature

pytestmark = pytest.mark.slow

T = np.arange(1.0, 13)
RAIN = np.array([0, 4, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0.0])
SD = np.linspace(0.3, 0.1, 12)
MODEL = jmmc.Model(
    lambda t, y, p: p["gain"] * p["rain"] - p["k"] * y,
    0.0,
    lambda t, y, p: {"y": dist.Normal(y, p["sd"])},
    {"k": dist.LogNormal(-1, 1), "gain": 2.0},
    inputs={"rain": "step", "sd": "row"},
    doses=jmmc.DoseRows(0, lag=0.25),
)


def level(k):
    """Each row's rain lasts one unit of time, and a dose of 3 comes at time 0.25."""
    since = T[:, None] - T - 1
    wet = (since >= 0) * np.exp(-k[..., None] * np.abs(since)) @ RAIN
    return 2 * wet * -np.expm1(-k) / k + 3 * np.exp(-k * (T - 0.25))


Y = level(np.array([0.6])) + SD * np.random.default_rng(0).standard_normal(12)
LOW = Y < 0.8
SAMPLES = pd.DataFrame({"t": T, "rain": RAIN, "sd": SD, "y": np.maximum(Y, 0.8), "cens": 1 * LOW})
DATA = pd.concat([pd.DataFrame({"t": [0.0], "amt": 3, "y": 0}), SAMPLES], ignore_index=True)


def assert_posterior(result):
    def log_likelihood(p):
        law = stats.norm(level(p["k"][..., None]), SD)
        return np.where(LOW, law.logcdf(0.8), law.logpdf(Y)).sum(-1)

    truth = quadrature.moments({"k": stats.lognorm(1, scale=1 / np.e)}, log_likelihood)
    assert_moments(result, "k", *truth["k"][:2])


def fit(data=DATA, **options):
    return jmmc.fit(MODEL, data, censored="cens", progress=False, **options)


def test_doses_forcing_limits_and_own_sds_with_a_checkpoint_and_an_update(tmp_path):
    result = fit(checkpoint=tmp_path / "run")
    assert_posterior(result)
    assert (
        list(result.draws) == ["k"] and f"{LOW.sum()} censored value(s); 1 dose" in result.notes[0]
    )
    assert same_draws(result, fit(checkpoint=tmp_path / "run"))
    with pytest.raises(jmmc.InputError, match="differs in its data"):
        fit(DATA.assign(amt=2 * DATA.amt), checkpoint=tmp_path / "run")
    result.save(tmp_path / "r.nc")
    assert (
        "below limit"
        in jmmc.load(tmp_path / "r.nc").plot_predictive().axes[0].get_legend_handles_labels()[1]
    )
    assert_posterior(fit(start=fit(DATA[:-2])))


def test_the_gradient_move_takes_them_too():
    assert_posterior(fit(proposal="gradient", draws=100))


@pytest.mark.falls_back
def test_a_population_prior_sees_the_inputs():
    """y is constant, and each subject's pair is Gaussian around a line in its weight."""
    covariance = np.array([[1, 0.6], [0.6, 1]])

    def population(p):
        return dist.MultivariateNormal(p["slope"] * p["wt"] * jnp.ones(2), covariance)

    model = jmmc.Model(
        lambda t, y, p: 0 * y,
        lambda p: p["pair"][0],
        lambda t, y, p: {"y": dist.Normal(y, 1.0)},
        {"slope": dist.Normal(), "pair": jmmc.PerExperiment(population)},
        inputs=["wt"],
    )
    wt, y = np.array([1.0, 3.0]), np.array([2.0, 4.0])
    result = jmmc.fit(model, {"id": [1, 2], "t": 1, "wt": wt, "y": y}, by="id", progress=False)
    variance = 1 / (1 + wt @ wt / 2)
    assert_moments(result, "slope", variance * (wt @ y) / 2, variance**0.5)
    assert result.draws["pair"].shape[2:] == (2, 2)
