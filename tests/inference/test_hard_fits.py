import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_moments
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc.paper import TRUTH, lorenz_model
from scripts.studies import calibration

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The result is not")]
TIMES = np.arange(201) / 10
COSINE = {"t": TIMES, "x": np.cos(3 * TIMES)}


def oscillator(**options):
    return jmmc.Model(
        lambda t, y, p: (y[1], -(p["w"] ** 2) * y[0]),
        (1.0, 0.0),
        lambda t, y, p: {"x": dist.Normal(y[0], 0.1)},
        {"w": dist.Uniform(0.5, 10)},
        **options,
    )


def test_an_oscillator_from_the_prior_alone():
    sd = 0.1 / np.linalg.norm(TIMES * np.sin(3 * TIMES))
    assert_moments(jmmc.fit(oscillator(), COSINE, progress=False), "w", 3, sd)


def test_a_coarse_step_is_refined_or_reported():
    sparse = {"t": np.arange(1.0, 9), "x": np.cos(3 * np.arange(1.0, 9))}
    result = jmmc.fit(oscillator(dt=1.0), sparse, draws=25, progress=False)
    assert not result.ok and "smaller step than dt=1" in " ".join(result.warnings)


@pytest.mark.falls_back
def test_a_truncated_prior_on_the_initial_state():
    priors = {"y0": dist.TruncatedNormal(low=0.0), "idle": dist.Dirichlet(np.ones(3))}
    model = jmmc.Model(
        lambda t, y, p: -y, lambda p: p["y0"], lambda t, y, p: {"y": dist.Normal(y, 0.1)}, priors
    )
    result = jmmc.fit(model, {"t": [0, 1], "y": [2, 2 / np.e]}, progress=False)
    assert_moments(result, "y0", 1.9825, 0.0934)
    assert_moments(result, "idle[0]", 1 / 3, (1 / 18) ** 0.5)
    assert "do not inform 'idle[0]'" in " ".join(result.notes)


def test_a_blow_up_ends_the_posterior_and_is_no_failure():
    """y′ = k y² reaches infinity before t = 1 if k > 1, and the data do not see y."""
    model = jmmc.Model(
        lambda t, y, p: p["k"] * y**2,
        1.0,
        lambda t, y, p: {"y": dist.Normal(p["k"], 1.0)},
        {"k": dist.Uniform(-9, 9)},
    )
    result, exact = jmmc.fit(model, {"t": [1.0], "y": [1.0]}, progress=False), 2 / np.pi
    assert_moments(result, "k", 1 - exact**0.5, (1 - exact) ** 0.5)
    assert "blows up" in " ".join(result.notes)


def test_failures_are_counted_and_a_cut_posterior_is_reported():
    """No solve succeeds for k < 0, where the data would put half of the posterior."""
    priors = {"k": dist.Normal(0, 1)}
    model = jmmc.Model(
        lambda t, y, p: jnp.sqrt(p["k"]) ** 2,
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 1.0)},
        priors,
    )
    result = jmmc.fit(model, {"t": [1.0], "y": [0.0]}, draws=50, progress=False)
    assert result.info["failed_solves"] > 0 and result.draws["k"].min() >= 0
    assert "Solves fail right beside" in " ".join(result.warnings)


def test_a_gradient_that_is_not_finite_spoils_no_chain():
    model = jmmc.Model(
        lambda t, y, p: -p["k"] * jnp.sqrt(jnp.maximum(y, 0)),
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.05)},
        {"k": dist.Uniform(0.5, 1.5)},
    )
    result = jmmc.fit(
        model, {"t": [1.0, 3.0], "y": [0.25, 0.0]}, proposal="gradient", progress=False
    )
    k = np.linspace(0.5, 1.5, 2001)
    weights = stats.norm.pdf((1 - k / 2) ** 2, 0.25, 0.05) * stats.norm.pdf(
        np.maximum(1 - 1.5 * k, 0) ** 2, 0, 0.05
    )
    mean = np.average(k, weights=weights)
    assert_moments(result, "k", mean, np.average((k - mean) ** 2, weights=weights) ** 0.5)


def test_a_population_of_experiments():
    """Everything is linear and Gaussian, so the posterior has a closed form."""
    model = jmmc.Model(
        lambda t, y, p: p["slope"] * p["gain"],
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.5)},
        {
            "mean": dist.Normal(0, 1),
            "slope": jmmc.PerExperiment(lambda p: dist.Normal(p["mean"], 0.5)),
        },
        inputs=["gain"],
    )
    data = {
        "who": list("bbaccc"),
        "t": [1, 2, 1, 1, 2, 3],
        "gain": [1, 1, 2, 1, 1, 1],
        "y": [1, 2.2, 0.4, 2, 3, 5.5],
    }
    design = np.eye(4)[[2, 2, 1, 3, 3, 3]] * np.multiply(data["t"], data["gain"])[:, None]
    prior = np.ones((4, 4)) + np.diag([0, 0.25, 0.25, 0.25])
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.25)
    mean = covariance @ design.T @ data["y"] / 0.25
    result = jmmc.fit(model, data, by="who", progress=False)
    for i, name in enumerate(["mean", "slope[a]", "slope[b]", "slope[c]"]):
        assert_moments(result, name, mean[i], covariance[i, i] ** 0.5)
    assert result.to_datatree()["posterior"]["experiment"].values.tolist() == list("abc")


def test_chaotic_data_need_the_filter():
    model = lorenz_model()
    data = model.simulate(TRUTH, 0.1 * np.arange(1, 251))
    plain = jmmc.fit(model, data, chains=256, draws=25, effort=0.2, progress=False)
    assert not plain.ok and 'likelihood="filter"' in plain.warnings[0]
    result = jmmc.fit(model, data, likelihood="filter", draws=25, progress=False)
    assert result.ok and "process_noise" in result.draws
    for name, value in TRUTH.items():
        assert result.draws[name].mean() == pytest.approx(value, rel=0.02)


@pytest.mark.parametrize("part", [None, "hastings"])
def test_calibration(part):
    """With 60 data sets the missing term can just escape notice."""
    with calibration.broken(part):
        p = calibration.p_value(calibration.ranks("logistic", 120, effort=0.03))
    assert (p > calibration.LEVEL) == (part is None)
