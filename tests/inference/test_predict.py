"""What follows a fit: predictions, derived quantities, and ArviZ."""

import functools
import pickle
from pathlib import Path

import arviz_stats as az
import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import LINEAR, assert_moments, linear_data
from numpyro import distributions as dist
from scipy import stats
from scipy.special import logsumexp

import jmmc
from jmmc._results.visual_check import visual_check

TIMES, NOISE = np.array([6.0, 7, 8, 9, 10, 11]), 0.2
VALUES = np.array([41.0, 21, 24, 13, 15, 10.6])
DAY = pd.Timestamp("2024-05-01 08:00")


def drug(power=1, noise=NOISE, **options):
    return jmmc.Model(
        lambda t, y, p: -p["k"] * y**power,
        0.0,
        lambda t, y, p: {"c": dist.LogNormal(jnp.log(y), noise)},
        {"k": dist.LogNormal(-1, 1)},
        **{"doses": jmmc.DoseRows(0), "t0": "first"} | options,
    )


DRUG = drug(derived=lambda p: {"half life": jnp.log(2) / p["k"]})


def dated(hours):
    return DAY + pd.to_timedelta(hours, "h")


@functools.cache
def fitted():
    data = {"date": dated([0, *TIMES]), "amt": [100, *0 * TIMES], "c": [np.nan, *VALUES]}
    return jmmc.fit(DRUG, data, time_unit="hours", progress=False)


K = np.linspace(0.1, 0.32, 4001)
POINTWISE = stats.lognorm.logpdf(VALUES, NOISE, scale=100 * np.exp(-np.outer(K, TIMES)))
LEVEL = POINTWISE.sum(1) + stats.lognorm.logpdf(K, 1, scale=np.exp(-1))
WEIGHTS = np.exp(LEVEL - logsumexp(LEVEL))


@pytest.mark.slow
def test_intervals_under_a_new_dose_agree_with_quadrature(tmp_path):
    fitted().save(tmp_path / "posterior.nc")
    # Out of order, and beginning after the data did.
    design = {"date": dated([40, 20, 30, 24]), "amt": [0, 50, 0, 0]}
    found = jmmc.predict(DRUG, tmp_path / "posterior.nc", design, draws=4000)
    table = found.summary()
    assert list(table["time"]) == list(dated([40, 30, 24])) and found.draws["c"].shape == (4000, 3)
    exact = 50 * np.exp(-np.outer(found.parameters["k"], [20, 10, 4]))
    np.testing.assert_allclose(found.states, exact, rtol=1e-6)
    for level, name in ((0.05, "5%"), (0.5, "50%"), (0.95, "95%")):
        medians = 50 * np.exp(-np.outer(K, [20, 10, 4]))
        below = WEIGHTS @ stats.lognorm.cdf(table[name].to_numpy(), NOISE, scale=medians)
        assert (abs(below - level) < 5 * np.sqrt(level * (1 - level) / 4000)).all()
    other = jmmc.predict(DRUG, fitted(), {"t": [20, 40], "amt": [100, 0]}, draws=4000)
    np.testing.assert_allclose(other.states[:, 0], 2 * found.states[:, 0], rtol=1e-6)


def test_a_derived_quantity_agrees_with_quadrature_and_is_stored(tmp_path):
    mean = WEIGHTS @ (np.log(2) / K)
    assert_moments(fitted(), "half life", mean, (WEIGHTS @ (np.log(2) / K - mean) ** 2) ** 0.5)
    fitted().save(tmp_path / "a.nc")
    for copy in (jmmc.load(tmp_path / "a.nc"), pickle.loads(pickle.dumps(fitted()))):
        pd.testing.assert_frame_equal(copy.summary(), fitted().summary())
        assert copy.to_datatree().equals(fitted().to_datatree())
    prior = fitted().to_datatree()["prior"]
    np.testing.assert_allclose(prior["half life"] * prior["k"], np.log(2))


def test_loo_agrees_with_quadrature():
    found = az.loo(fitted().to_datatree(), pointwise=True)
    weights = np.exp(-POINTWISE)
    exact = -np.log(WEIGHTS @ weights)
    draws = fitted().to_datatree()["log_likelihood"]["c"][..., 0].size
    errors = np.sqrt((WEIGHTS @ weights**2 * np.exp(2 * exact) - 1) / draws)
    assert (abs(found.elpd_i.to_numpy() - exact) < 5 * errors + 0.002).all()
    assert abs(np.log(WEIGHTS @ np.exp(POINTWISE)) - exact).max() > 10 * errors.max()


def test_arviz_draws_from_the_file(tmp_path):
    import arviz_plots
    import matplotlib.pyplot as plt
    import xarray as xr

    fitted().save(tmp_path / "a.nc")
    with xr.open_datatree(tmp_path / "a.nc") as tree:
        for plot in (arviz_plots.plot_ppc_dist, arviz_plots.plot_prior_posterior):
            assert plot(tree, backend="matplotlib").viz["figure"].item().axes[0].lines
    plt.close("all")


@pytest.mark.parametrize(
    "other", [drug(power=1.01), drug(noise=0.3), drug(doses=jmmc.DoseRows(0, 0.5)), LINEAR]
)
def test_another_model_is_refused(other):
    with pytest.raises(jmmc.InputError, match="Pass the model that gave this result"):
        jmmc.predict(other, fitted(), {"t": [0, 1], "amt": [1, 0]})


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ([1, 2], {}, 'needs a table: {"t": ..., "amt": ...}'),
        ({"t": [0], "amt": [1]}, {}, "only doses"),
        ({"t": [-5, 1], "amt": [1, 0]}, {}, "before t0"),
        ({"t": [0, 1], "amt": [1, 0]}, {"time_unit": "days"}, "was 'hours'"),
        ({"t": range(9000), "amt": np.eye(1, 9000)[0]}, {"draws": 10**5}, "Lower draws to 14,"),
    ],
)
def test_bad_designs(design, options, message):
    with pytest.raises(jmmc.InputError, match=message):
        jmmc.predict(DRUG, fitted(), design, **options)


@pytest.mark.parametrize(
    ("derived", "message"),
    [(lambda p: {"k": 1.0}, "Rename"), (lambda p: p["k"], "a dict"), (lambda p: p["q"], "'q'")],
)
def test_bad_derived_quantities_are_refused_before_sampling(derived, message):
    with pytest.raises(jmmc.InputError, match=message):
        jmmc.fit(drug(derived=derived), {"t": [0, 1], "amt": [1, 0], "c": [0, 1]}, progress=False)


def test_prior_draws_that_blow_up_are_counted_and_left_out():
    model = jmmc.Model(
        lambda t, y, p: p["k"] * y**2,
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.1)},
        {"k": dist.Normal(0, 0.5)},
    )
    found, share = jmmc.predict(model, None, [0.5, 1]), stats.norm.sf(2)
    assert abs(found.failed - 1000 * share) < 4 * np.sqrt(1000 * share)
    assert found.draws["y"].shape == (1000 - found.failed, 2) and "blew up" in str(found)
    np.testing.assert_allclose(found.states[:, 1], 1 / (1 - found.parameters["k"]), rtol=1e-5)


def test_a_stored_result_of_the_first_format_predicts():
    result = jmmc.load(Path(__file__).parents[1] / "stored/result-1.nc")
    with pytest.warns(UserWarning, match="older result"):
        found = jmmc.predict(LINEAR, result, [50.0])
    np.testing.assert_allclose(found.states[:, 0], found.parameters["u"], atol=1e-6)


@pytest.mark.slow
def test_new_subjects_are_covered_at_the_stated_rate_and_known_ones_keep_their_own():
    model = jmmc.Model(
        lambda t, y, p: -p["k"] * y,
        lambda p: p["dose"],
        lambda t, y, p: {"c": dist.LogNormal(jnp.log(y), 0.1)},
        {
            "mu": dist.Normal(-1, 1),
            "omega": dist.HalfNormal(0.5),
            "k": jmmc.PerExperiment(lambda p: dist.LogNormal(p["mu"], p["omega"])),
        },
        inputs=["dose"],
        derived=lambda p: {"auc": p["dose"] / p["k"], "typical": jnp.exp(p["mu"])},
    )
    rng, fitted_subjects, fresh = np.random.default_rng(0), 400, 4000
    k = rng.lognormal(-1.5, 0.4, fitted_subjects + fresh)
    c = rng.lognormal(np.log(10) - 6 * k, 0.1)
    data = {"id": range(fitted_subjects), "t": 6, "dose": 10, "c": c[:fitted_subjects]}
    result = jmmc.fit(model, data, by="id", progress=False)
    np.testing.assert_allclose(result.draws["auc"], 10 / result.draws["k"])
    assert result.ok and result.draws["typical"].shape == result.draws["mu"].shape

    found = jmmc.predict(model, result, {"id": ["new", "7"], "t": 6, "dose": 10}, draws=4000)
    low, high = found.summary().loc[0, ["5%", "95%"]]
    covered = ((low < c) & (c < high))[fitted_subjects:].mean()
    # The population is known from few subjects, and the interval from few draws.
    slope = 2 * stats.norm.pdf(1.645) * 1.645
    assert abs(covered - 0.9) < 4 * np.sqrt(slope**2 / 2 / fitted_subjects + 2 * 0.09 / fresh)
    own = result.draws["k"][..., 7]
    assert abs(np.log(found.states[:, 1] / 10).mean() / -6 - own.mean()) < 5 * own.std() / 4000**0.5
    alone = jmmc.predict(model, result, {"id": ["new"], "t": 6, "dose": 20}, draws=4000)
    np.testing.assert_allclose(alone.states[:, 0], 2 * found.states[:, 0], rtol=1e-6)
    record = result._whole()
    (column,), times = record.observed, record.constants["time"]
    seen, lower, _, upper = visual_check(record, column, times, times >= 0, False)[0, :, 1:].T
    assert (abs(seen - (lower + upper) / 2) < 1.5 * (upper - lower)).all()


@pytest.mark.slow
def test_a_forecast_goes_on_from_the_filtered_state():
    """y′ = u, so this is Kalman's filter of a random walk that the data have led far from 0."""
    model = jmmc.Model(
        lambda t, y, p: p["u"],
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.1)},
        {"u": dist.Normal(0, 0.2)},
    )
    t = np.arange(1.0, 21)
    y = 2 * np.sin(t / 3)
    result = jmmc.fit(model, {"t": t, "y": y}, likelihood="filter", progress=False)
    found = jmmc.predict(model, result, [25.0], draws=4000)
    u, q = found.parameters["u"], found.parameters["process_noise"] ** 2
    q, mean, variance = q * result._record.extras["diffusion"], 0, 0
    for value in y:
        mean, variance = mean + u, variance + q
        gain = variance / (variance + 0.01)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    z = (found.states[:, 0] - mean - 5 * u) / np.sqrt(variance + 5 * q)
    assert stats.kstest(z, "norm").pvalue > 0.001
    assert stats.kstest((found.states[:, 0] - 25 * u) / np.sqrt(25 * q), "norm").pvalue < 0.001


def test_the_printed_table_does_not_contradict_the_verdict():
    result = jmmc.fit(LINEAR, linear_data(), draws=12, progress=False)
    assert result.ok and result.summary()["r_hat"].max() > 1.01
    header, *rows = str(result).splitlines()[:3]
    assert header.split()[-2:] == ["ess", "nested_r_hat"]
    assert all(float(row.split()[-1]) < 1.01 for row in rows)


@pytest.mark.slow
@pytest.mark.falls_back
def test_r0_of_the_boarding_school():
    model = cases.boarding_school_model()
    result = jmmc.fit(model, cases.folder("boarding_school") / "data.csv", progress=False)
    for name, known in cases.reference("boarding_school")["parameters"].items():
        assert abs(result.draws[name].mean() - known["mean"]) < 0.06 * known["sd"]
        assert abs(result.draws[name].std() / known["sd"] - 1) < 0.06
    found = jmmc.predict(model, result, ["1978-02-10"], draws=10)
    np.testing.assert_allclose(found.states[1], model.solve(found.parameters, [20.0])[1], rtol=1e-5)
