import jax
import numpy as np
import pytest
from models import same_draws
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc._match import tilt as tilts
from jmmc._match.distance import Slices, distance
from jmmc._verdict.matching import _FAR

PRIORS = {"k": dist.Uniform(0, 3), "idle": dist.Normal(0, 1)}
MODEL = jmmc.Model(
    lambda t, y, p: -p["k"] * y + 0 * p["idle"], 1.0, lambda t, y, p: {"y": y}, PRIORS
)


def rates(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(n) < 0.3, 0.5, 2.0) + 0.1 * rng.standard_normal(n)


def match(n, **options):
    data = {"t": np.ones(n), "y": np.exp(-rates(4000)[:n])}
    return jmmc.match(MODEL, data, chains=4096, progress=False, **options)


@pytest.mark.slow
def test_two_humps_are_recovered_and_the_rest_stays_at_the_prior(tmp_path):
    earlier = match(2000)
    earlier.save(tmp_path / "earlier.nc")
    for result, n in ((earlier, 2000), (match(4000, start=tmp_path / "earlier.nc"), 4000)):
        k, idle = result.draws["k"][0], result.draws["idle"][0]
        assert result.ok and result.log_evidence is None and len(np.unique(k)) > 0.9 * len(k)
        # Kolmogorov's distance at the 0.1% level, for n rows and an ensemble of 4,096.
        allowed = 1.95 * np.sqrt(1 / n + 1 / 4096)
        assert stats.ks_2samp(k, rates(10**5, 1)).statistic < allowed
        assert stats.kstest(idle, "norm").statistic < allowed
        assert result.info["undetermined"] == ["idle"]
    assert result.info["solves"] < earlier.info["solves"]
    loaded = jmmc.load(tmp_path / "earlier.nc")
    assert (
        same_draws(loaded, earlier)
        and loaded.plot_predictive().axes
        and loaded.plot_marginals().axes
    )


@pytest.mark.slow
def test_data_that_the_model_cannot_produce():
    data = {"t": np.ones(500), "y": np.random.default_rng(0).uniform(0.5, 2, 500)}
    with pytest.warns(UserWarning, match="cannot produce"):
        assert not jmmc.match(MODEL, data, chains=4096, progress=False).ok


def test_the_distance_is_the_energy_distance(double):
    rng = np.random.default_rng(0)
    data, other = rng.standard_normal((2, 5000, 1))
    slices = Slices(np.zeros(5000), data)
    found = distance(slices.reference, slices.cells(np.arange(5000), other + 0.5), np.ones(5000))
    exact = stats.energy_distance(data[:, 0], other[:, 0] + 0.5) ** 2 / data.std()
    assert found == pytest.approx(exact, rel=0.1)  # the error of a quadrature on 42 points


@pytest.mark.slow
def test_the_tilt_goes_on_improving_as_the_distance_weighs_more():
    rng, improve, found = np.random.default_rng(0), jax.jit(tilts.improve), []
    slices = Slices(np.ones(4000), rates(4000)[:, None])
    for u in rng.uniform(0, 3, (9, 4096, 1)):
        cells, layers = slices.cells(np.zeros(len(u), int), u), tilts.flat(rng, u[0], u[0])[2:]
        with jax.enable_x64(False):
            for strength in (30.0, 300.0, 3e3, 3e4, 3e4):
                layers = improve(layers, u - 1.5, 0 * u[:, 0], cells, slices.reference, strength)
            weights = jax.nn.softmax(tilts.Tilt(0, 1, *layers)(u - 1.5))
            found.append(distance(slices.reference, cells, weights))
    assert np.median(found) < _FAR * slices.noise  # as the verdict asks


def test_data_that_span_decades_count_in_each_of_them(double):
    """The slow half's sizes are a thousandth of the others', and doubling them must show."""
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.choice([0, 7], (2000, 1)) + 0.1 * rng.normal(size=(2000, 1)))
    slices = Slices(np.ones(2000), sizes)
    cells = slices.cells(np.arange(2000), np.where(sizes < 10, 2, 1) * sizes)
    assert distance(slices.reference, cells, np.ones(2000)) > 10 * _FAR * slices.noise
