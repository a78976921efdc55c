"""The Gauss–Newton climb, and a posterior that only it finds."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc._model.model import definition_of
from jmmc._sampling import strategy
from jmmc._sampling.modes import gauss_newton, laplace, multistart, random_search
from jmmc._sampling.modes.gauss_newton import Climbs
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup import legs, stages
from jmmc._sampling.weights import log_mean_exp
from jmmc._targets.ode import OdeTarget


def look_at(residuals):
    def look(x):
        z = residuals(x)
        return Terms(-(x**2).sum(1) / 2, -(z**2).sum(1) / 2), z

    return look


def test_a_climb_finds_a_thin_gaussians_peak_its_mass_and_its_shape():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(3, 5)) * [[1e3], [30], [1]], rng.normal(size=3)
    look, covariance = (
        look_at(lambda x: x @ design.T - data),
        np.linalg.inv(design.T @ design + np.eye(5)),
    )
    peaks = gauss_newton.climb(look, Climbs.at(rng.normal(size=(8, 5))), np.ones(5), 50)
    exact = stats.multivariate_normal(cov=design @ design.T + np.eye(3)).logpdf(data)
    np.testing.assert_allclose(peaks.log_mass, exact + 4 * np.log(2 * np.pi), atol=0.1)
    (root,) = gauss_newton.laplace_roots(look, peaks.x[:1], np.ones(5))
    z = np.linalg.solve(np.linalg.cholesky(covariance), root)
    np.testing.assert_allclose(z @ z.T, np.eye(5), atol=1e-3)


@pytest.mark.parametrize("rounds", [4, 0])
def test_importance_sampling_corrects_a_false_curvature_and_weighs_two_peaks(rounds, monkeypatch):
    """The residuals make each peak seem four times as wide as it is."""

    def look(x):
        gaps = x - 3 * np.sign(x[:, :1])
        level = np.where(x[:, 0] > 0, np.log(0.8), np.log(0.2))
        return Terms(level, stats.norm.logpdf(gaps, 0, 0.01).sum(1)), gaps / 0.04

    monkeypatch.setattr(laplace, "_ROUNDS", rounds)
    peaks = gauss_newton.climb(
        look, Climbs.at(np.outer([2.9, 3.1, -3], np.ones(3))), np.ones(3), 50
    )
    found = laplace.approximate(look, peaks, np.ones(3), 4000, np.random.default_rng(0))
    assert len(found.mixture.df) == 2 and (found.effective_size > 1200) == (rounds > 0)
    error, weights = 5 / found.effective_size**0.5, np.exp(found.log_weights)
    assert abs(log_mean_exp(found.log_weights)) < error
    assert abs(np.average(found.x[:, 0] > 0, weights=weights) - 0.8) < 0.4 * error


def test_climbs_do_not_depend_on_how_many_cores_share_their_slopes(monkeypatch):
    starts, look = Climbs.at(np.random.default_rng(0).normal(size=(501, 5))), look_at(np.sin)

    def climbed(cores):
        monkeypatch.setattr(gauss_newton, "cores", lambda: cores)
        return gauss_newton.climb(look, starts, np.ones(5), 2).x

    np.testing.assert_array_equal(climbed(1), climbed(3))


def test_a_climb_follows_a_curved_valley_and_passes_over_failures():
    def valley(x):
        z = np.column_stack([100 * (x[:, 1] - x[:, 0] ** 2), 100 * (x[:, 0] - 1)])
        return np.where(x[:, :1] < -2, np.inf, z)

    starts = Climbs.at(np.array([[-1.5, 0], [-3, 0]]))
    peaks = gauss_newton.climb(look_at(valley), starts, np.ones(2), 50)
    np.testing.assert_allclose(peaks.x[0], 1, atol=0.005)
    assert peaks.log_density[1] == -np.inf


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


@pytest.mark.filterwarnings("ignore:The result is not")
@pytest.mark.parametrize("broken", [False, True])
def test_a_bridge_leads_to_a_mode_that_tempering_cannot_reach(broken, monkeypatch):
    monkeypatch.setattr(random_search, "is_cheap", lambda chains, state: False)
    if broken:
        monkeypatch.setattr(legs, "_MOST_BRIDGES", 0)
    result = jmmc.fit(MODEL, {"t": [1.0], "y": [0.0]}, draws=100, progress=False)
    r = np.geomspace(1e-8, 4, 20_001)
    y = misfit(r**2) * (1 - np.exp(-rate(r**2)))
    mass = 2 * np.pi**2 * r**4 * stats.norm.pdf(y) / 10**4
    gap = abs(result.log_evidence - np.log(np.trapezoid(mass, np.log(r))))
    radii = np.sqrt(sum((result.draws[k] - 1) ** 2 for k in NAMES))
    inside = (radii < np.interp(0.5, np.cumsum(mass) / mass.sum(), r)).mean()
    if broken:
        assert gap > 3 and inside < 0.01 and "A climb reached" in " ".join(result.warnings)
    else:
        assert result.ok and gap < 5 * result.log_evidence_error + 0.01
        assert abs(inside - 0.5) < 5 * 0.5 / result.summary()["ess"].min() ** 0.5


@pytest.mark.filterwarnings("ignore:The result is not")
@pytest.mark.parametrize("climbs_on", [True, False])
def test_a_mode_that_too_few_climbs_reached_earns_more_of_them(climbs_on, monkeypatch):
    """The usual budget pays for 16 starts here, and the verdict asks for 30 at the mode."""
    monkeypatch.setattr(random_search, "is_cheap", lambda chains, state: False)
    monkeypatch.setitem(strategy._BUDGETS, "climbs", 0.02)
    monkeypatch.setattr(multistart, "_INDEPENDENT", 30)
    if not climbs_on:
        monkeypatch.setattr(stages, "_is_unconfirmed", lambda chains, state: False)
    result = jmmc.fit(MODEL, {"t": [1.0], "y": [0.0]}, draws=100, progress=False)
    assert result.ok == climbs_on
    assert ("independent climbs" in " ".join(result.warnings)) != climbs_on


def test_parameters_that_share_no_value_are_nudged_together(double):
    """Two rates, and a scale and a noise level for each of six experiments."""
    priors = {"k": dist.LogNormal(), "u": dist.Normal()}
    priors |= dict.fromkeys(["scale", "noise"], jmmc.PerExperiment(dist.LogNormal()))
    model = jmmc.Model(
        lambda t, y, p: p["u"] - p["k"] * y,
        1.0,
        lambda t, y, p: {"y": dist.Normal(p["scale"] * y, p["noise"])},
        priors,
    )
    rng = np.random.default_rng(0)
    table = {"id": np.repeat(range(6), 3), "t": np.tile([1, 2, 3], 6), "y": rng.normal(size=18)}
    target = OdeTarget(definition_of(model).read(table, None, "id", {}), False, False)
    target.prepare(None)
    assert target.nudges == 5  # four colours, and the point itself
    x, setting, sizes = rng.normal(size=(3, 14)), Setting("adaptive", 0, 1e-8, 1e4), np.ones(14)
    look = functools.partial(target.look, setting)
    terms, residuals = look(x)
    singly = gauss_newton._nudged(look, terms.at(1.0), residuals, x, 0.1 * sizes)
    for found, expected in zip(target.nudger(setting)(x, 0.1 * sizes), singly, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
