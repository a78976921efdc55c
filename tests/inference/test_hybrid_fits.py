"""Fits and predictions with events on the state and with delays."""

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import assert_moments
from numpyro import distributions as dist
from scipy import stats

import jmmc

TIMES, NOISE = np.linspace(0.5, 8, 16), 0.1


def harvest(rate, level, t):
    """Logistic growth to 10 from 1. What lies above 2 is taken whenever `level` is reached."""

    def wait(start):
        return np.log((10 / start - 1) / (10 / level - 1)) / rate

    since = np.where(t < wait(1), t, (t - wait(1)) % wait(2))
    return 10 / (1 + np.where(t < wait(1), 9, 4) * np.exp(-rate * since))


def top_up(rate, level, t):
    """Decay from 8. Whenever it falls to `level`, 1 is added."""
    first, period = np.log(8 / level) / rate, np.log(1 + 1 / level) / rate
    later = (level + 1) * np.exp(-rate * ((t - first) % period))
    return np.where(t < first, 8 * np.exp(-rate * t), later)


def observe(t, y, p):
    return {"y": dist.LogNormal(jnp.log(y), NOISE)}


def models(priors):
    taken = jmmc.Event(lambda t, y, p: y - p["level"], lambda t, y, p: 2.0)
    added = jmmc.Event(lambda t, y, p: p["level"] - y, lambda t, y, p: y + 1)
    return {
        harvest: jmmc.Model(
            lambda t, y, p: p["rate"] * y * (1 - y / 10), 1.0, observe, priors, events=[taken]
        ),
        top_up: jmmc.Model(lambda t, y, p: -p["rate"] * y, 8.0, observe, priors, events=[added]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("exact", [harvest, top_up])
def test_an_event_that_repeats_matches_quadrature(exact):
    y = np.random.default_rng(0).lognormal(np.log(exact(0.6, 4.5, TIMES)), NOISE)
    model = models({"rate": dist.Uniform(0.3, 0.9), "level": dist.Uniform(3, 6)})[exact]
    result = jmmc.fit(model, {"t": TIMES, "y": y}, progress=False)
    middles = (np.arange(1000) + 0.5) / 1000
    grid = dict(
        zip(("rate", "level"), np.meshgrid(0.3 + 0.6 * middles, 3 + 3 * middles), strict=True)
    )
    logs = sum(
        stats.lognorm.logpdf(value, NOISE, scale=exact(*grid.values(), t))
        for t, value in zip(TIMES, y, strict=True)
    )
    weights = np.exp(logs - logs.max())
    for name, x in grid.items():
        mean = np.average(x, weights=weights)
        assert_moments(result, name, mean, np.average((x - mean) ** 2, weights=weights) ** 0.5)
    evidence = logs.max() + np.log(weights.mean())
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error + 0.01


def test_new_subjects_have_their_own_events():
    priors = {"rate": jmmc.PerExperiment(dist.Uniform(0.3, 0.9)), "level": dist.Uniform(3, 6)}
    design = pd.DataFrame({"id": np.repeat([0, 1], len(TIMES)), "t": np.tile(TIMES, 2)})
    found = jmmc.predict(models(priors)[top_up], None, design, by="id", draws=50)
    rate, level = found.parameters["rate"][:, design.id], found.parameters["level"][:, None]
    assert np.allclose(found.states, top_up(rate, level, design.t.to_numpy()), 1e-3)


@pytest.mark.slow
def test_a_population_whose_delays_differ():
    """y′ = −y(t − lag) / 4 from a constant 1, for up to two lags."""

    def exact(lag, t):
        return 1 - t / 4 + np.maximum(t - lag, 0) ** 2 / 32

    model = jmmc.Model(
        lambda t, y, p: -p["past"] / 4,
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.005)},
        {"lag": jmmc.PerExperiment(dist.Uniform(1, 2))},
        delays={"past": "lag"},
    )
    lags, rng = np.linspace(1, 2, 2001)[:, None], np.random.default_rng(0)
    t, truths = np.array([1.0, 1.6, 2.0]), np.linspace(1.1, 1.9, 8)[:, None]
    y = rng.normal(exact(truths, t), 0.005)
    data = {"id": np.repeat(range(8), 3), "t": np.tile(t, 8), "y": y.ravel()}
    result = jmmc.fit(model, data, by="id", progress=False)
    for i in (0, 7):
        weights = stats.norm.pdf(y[i], exact(lags, t), 0.005).prod(1)
        mean = np.average(lags[:, 0], weights=weights)
        sd = np.average((lags[:, 0] - mean) ** 2, weights=weights) ** 0.5
        assert_moments(result, f"lag[{i}]", mean, sd)


def test_blowflies_are_solved_as_their_reference_is(double):
    point = {"P": 9.0, "N0": 320.0, "delta": 0.21, "tau": 15.6}
    found = cases.blowflies_model().solve(point, [16, 40, 120])
    assert np.allclose(found, [1948.379, 626.812, 481.200], 1e-4)
