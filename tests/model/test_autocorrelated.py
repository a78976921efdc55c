"""Correlated noise, against the multivariate normal law that it stands for."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import assert_moments
from numpyro import distributions as dist
from scipy import stats

import jmmc

NOISE, SCALE = 0.2, 0.7


def relaxing(law=dist.Normal, scale=SCALE):
    """y′ = u − y from 0, which is linear in u."""
    return jmmc.Model(
        lambda t, y, p: p["u"] - y,
        0.0,
        lambda t, y, p: {"y": jmmc.Autocorrelated(law(y, NOISE), scale)},
        {"u": dist.Normal(0, 2)},
    )


MODEL = relaxing()


def covariance(table):
    t, run = table.t.to_numpy(), table.run.to_numpy()
    return NOISE**2 * np.exp(-abs(t[:, None] - t) / SCALE) * (run[:, None] == run)


def study():
    """Two experiments of unequal length, at uneven times, in no order, with missing values."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"run": rng.permutation([0] * 25 + [1] * 15), "t": rng.uniform(0, 5, 40)})
    table["y"] = rng.multivariate_normal(1.5 * (1 - np.exp(-table.t)), covariance(table))
    return table.assign(y=table.y.mask(rng.random(40) < 0.2))


def test_the_posterior_its_evidence_and_leaving_one_out_match_the_closed_forms():
    result = jmmc.fit(MODEL, study(), by="run", progress=False)
    seen = study().dropna().sort_values(["run", "t"])
    x, y, noise = 1 - np.exp(-seen.t.to_numpy()), seen.y.to_numpy(), covariance(seen)
    precision = np.linalg.inv(noise)
    variance = 1 / (x @ precision @ x + 1 / 4)
    assert_moments(result, "u", variance * x @ precision @ y, variance**0.5)
    evidence = stats.multivariate_normal(cov=noise + 4 * np.outer(x, x)).logpdf(y)
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error + 0.01
    assert not any("correlated" in note for note in result.notes)

    # Each row's log likelihood is that given all other rows (Bürkner, Gabry and Vehtari, 2021).
    stored = result.to_datatree()["log_likelihood"]["y"]
    u = result.to_datatree()["posterior"]["u"].sel(chain=stored.chain, draw=stored.draw)[0, 0]
    own = np.diag(precision)
    exact = stats.norm.logpdf(precision @ (y - float(u) * x) / own, 0, own**-0.5)
    assert np.allclose(stored[0, 0], exact, atol=1e-2)


@pytest.mark.parametrize("law, back", [(dist.Normal, np.asarray), (dist.LogNormal, np.log)])
def test_predictions_have_the_correlation(law, back):
    design = study()[["run", "t"]][:8]
    found = jmmc.predict(relaxing(law), None, design, by="run", draws=20_000)
    residuals = back(found.draws["y"]) - found.states
    assert abs(np.cov(residuals.T) - covariance(design)).max() < 5 * NOISE**2 * (2 / 20_000) ** 0.5


def test_a_simulated_series_has_the_correlation():
    y = MODEL.simulate({"u": 0.0}, np.arange(4000) * 0.2)["y"].to_numpy()
    rho = np.exp(-0.2 / SCALE)
    assert abs(np.corrcoef(y[1:], y[:-1])[0, 1] - rho) < 5 * ((1 - rho**2) / 4000) ** 0.5


def test_refusals():
    with pytest.raises(jmmc.InputError, match="given a Poisson"):
        jmmc.Autocorrelated(dist.Poisson(1.0), 1.0)
    with pytest.raises(jmmc.InputError, match="time_scale is 0"):
        jmmc.Autocorrelated(dist.Normal(), 0)
    with pytest.raises(jmmc.InputError, match="time_scale is"):
        jmmc.Autocorrelated(dist.Normal(), jnp.ones(2))
    with pytest.raises(jmmc.InputError, match="Autocorrelated"):
        jmmc.fit(MODEL, {"t": [1.0, 1.0, 2.0], "y": [0.1, 0.2, 0.3]}, progress=False)
