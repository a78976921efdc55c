"""The Gauss–Newton climb, and a posterior that only it finds."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc._sampling.warmup import gauss_newton, mode_search


def look_at(residuals):
    def look(x):
        z = residuals(x)
        return -((z**2).sum(1) + (x**2).sum(1)) / 2, z

    return look


def test_a_climb_finds_a_thin_gaussians_peak_its_mass_and_its_shape():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(3, 5)) * [[1e3], [30], [1]], rng.normal(size=3)
    look, covariance = (
        look_at(lambda x: x @ design.T - data),
        np.linalg.inv(design.T @ design + np.eye(5)),
    )
    peaks = gauss_newton.climb(look, rng.normal(size=(8, 5)), np.ones(5))
    exact = stats.multivariate_normal(cov=design @ design.T + np.eye(3)).logpdf(data)
    np.testing.assert_allclose(
        peaks.height + peaks.log_volume, exact + 4 * np.log(2 * np.pi), atol=0.1
    )
    x = gauss_newton.scatter(look, peaks.x[:1], np.ones(5), 4000, rng)
    z = np.linalg.solve(np.linalg.cholesky(covariance), (x - peaks.x[0]).T)
    np.testing.assert_allclose(np.cov(2 * z), np.eye(5), atol=5 * (2 / 4000) ** 0.5)


def test_a_climb_follows_a_curved_valley_and_passes_over_failures():
    def valley(x):
        z = np.column_stack([100 * (x[:, 1] - x[:, 0] ** 2), 100 * (x[:, 0] - 1)])
        return np.where(x[:, :1] < -2, np.inf, z)

    peaks = gauss_newton.climb(look_at(valley), np.array([[-1.5, 0], [-3, 0]]), np.ones(2))
    np.testing.assert_allclose(peaks.x[0], 1, atol=0.005)
    assert peaks.height[1] == -np.inf


WIDTH, NAMES = 1e-3, "abcd"


def misfit(squared, xp=np):
    """It falls so slowly at first that every tempered posterior is nearly the prior."""
    level = xp.log1p(squared / WIDTH**2)
    return xp.sqrt(60 * level / (1 + level) ** 0.75 + 1e-12)


def rate(squared, xp=np):
    """So fast at the mode that the fixed steps which serve elsewhere are unstable."""
    return 8 + 120 * xp.exp(-squared / 0.1**2)


def rhs(t, y, p):
    squared = sum((p[k] - 1) ** 2 for k in NAMES)
    return rate(squared, jnp) * (misfit(squared, jnp) - y)


MODEL = jmmc.Model(
    rhs, 0.0, lambda t, y, p: {"y": dist.Normal(y, 1.0)}, dict.fromkeys(NAMES, dist.Uniform(-5, 5))
)


@pytest.mark.parametrize("broken", [False, True])
def test_the_warm_up_starts_again_at_a_mode_that_tempering_cannot_reach(broken, monkeypatch):
    monkeypatch.setattr(mode_search, "_ROUNDS", (3, np.inf))  # no random climbers
    if broken:
        monkeypatch.setattr(mode_search, "search", lambda chains, state, rng: state)
    result = jmmc.fit(MODEL, {"t": [1.0], "y": [0.0]}, draws=100, progress=False)
    r = np.geomspace(1e-8, 4, 20_001)
    y = misfit(r**2) * (1 - np.exp(-rate(r**2)))
    mass = 2 * np.pi**2 * r**4 * stats.norm.pdf(y) / 10**4
    gap = abs(result.log_evidence - np.log(np.trapezoid(mass, np.log(r))))
    radii = np.sqrt(sum((result.draws[k] - 1) ** 2 for k in NAMES))
    inside = (radii < np.interp(0.5, np.cumsum(mass) / mass.sum(), r)).mean()
    if broken:
        assert gap > 3 and inside < 0.01
    else:
        assert result.ok and gap < 5 * result.log_evidence_error + 0.01
        assert abs(inside - 0.5) < 5 * 0.5 / result.summary()["ess"].min() ** 0.5
