"""Randomise-then-optimise, against the laws for which it is exact."""

import numpy as np
import pytest
from scipy import stats

from jmmc._sampling.modes import gauss_newton, randomised
from jmmc._sampling.modes.surface import Surface
from jmmc._sampling.target import Terms

N = 4000


def scattered(prior, log_noise, residuals, start):
    """All points but one begin at `start`. That one lies as low as the lowest chain would."""

    def log_prior(x):
        return prior.logpdf(x).sum(1)

    def look(x):
        return Terms(log_prior(x), log_noise(z := residuals(x)).sum(1)), z

    rng, sd = np.random.default_rng(0), np.full(len(start), prior.std())
    aims = prior.rvs((N, len(start)), random_state=rng)
    starts = np.tile(start, (N, 1)) + 0.05 * (np.arange(N) == 0)[:, None]
    return randomised.optimised(Surface(look, None, sd), starts, aims, log_prior, rng), aims


@pytest.mark.parametrize("without", [None, "of_coordinates", "of_residuals"])
def test_a_linear_gaussian_model_gets_exact_draws_and_needs_both_tilts(without, monkeypatch):
    def broken(*parts):
        return gauss_newton.Tilt(*parts)._replace(**{without: 0 * parts[without[3] == "r"]})

    if without:
        monkeypatch.setattr(randomised, "Tilt", broken)
    rng = np.random.default_rng(1)
    design, data = rng.normal(size=(3, 5)) * [[1e3], [30], [0.5]], rng.normal(size=3)
    precision = design.T @ design + np.eye(5) / 4
    mean = np.linalg.solve(precision, design.T @ data)
    x, _ = scattered(stats.norm(0, 2), stats.norm.logpdf, lambda x: x @ design.T - data, mean)
    z = (x - mean) @ np.linalg.cholesky(precision)
    p = min(stats.kstest(each, "norm").pvalue for each in z.T)
    assert p < 1e-8 if without else p > 1e-4


def test_a_parameter_that_the_data_do_not_see_goes_to_its_draw_from_the_prior():
    """A uniform prior is logistic in the chains' coordinates, so its slope is bounded."""
    x, aims = scattered(stats.logistic(), stats.norm.logpdf, lambda x: 100 * x[:, :1], np.zeros(2))
    assert np.median(np.abs(x[:, 1] - aims[:, 1])) < 0.05
    assert stats.kstest(100 * x[:, 0], "norm").pvalue > 1e-4


def test_long_tailed_noise_does_not_carry_a_point_away():
    x, _ = scattered(stats.norm(0, 10), stats.cauchy.logpdf, lambda x: 100 * x, np.zeros(4))
    assert np.abs(x).max() < 1 and x.any(1).mean() > 0.5
