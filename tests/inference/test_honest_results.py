"""One fit of a small study, and all that its result says of the data."""

import multiprocessing
import warnings

import arviz_stats as az
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import LINEAR, linear_data
from numpyro import distributions as dist
from scipy import special, stats

import jmmc
from jmmc._compile.forks import warn_if_forked
from jmmc._sampling.proposal import mixture
from jmmc._sampling.warmup import tempering

T = np.array([0.1, 0.5, 1, 2, 3, *range(12, 48)])


def level(k, t=T):
    return 1000 / k * -np.expm1(-0.1 * k) * np.exp(-k * (t - 0.1))


def study(kind="step", state=0):
    """A brief infusion. Its counts are 0 for most of the time."""
    return jmmc.Model(
        lambda t, y, p: -p["k"] * p["w"] * y,
        np.zeros(2),
        lambda t, y, p: {"n": dist.Poisson(y[0] + 1e-9), "c": dist.Normal(y[0], 3.0)},
        {"k": jmmc.PerExperiment(dist.Uniform(1, 3))},
        inputs={"w": kind},
        doses=jmmc.DoseRows(state),
    )


def table():
    rng = np.random.default_rng(0)
    rows = {"t": T, "amt": 0, "n": rng.poisson(level(2)), "c": rng.normal(level(2), 3)}
    rows = pd.concat([pd.DataFrame({"t": [0], "amt": 100, "rate": 1000}), pd.DataFrame(rows)])
    other = pd.DataFrame({"t": [0], "amt": 1, "id": "new"})
    return pd.concat([rows.assign(id="007"), other]).assign(w=1.0)


@pytest.fixture(scope="module")
def result():
    return jmmc.fit(study(), table(), by="id")


@pytest.mark.falls_back  # NumPyro's draws of counts
@pytest.mark.slow
def test_arviz_pairs_each_value_with_its_likelihood(result):
    tree, data = result.to_datatree(), table()[1:-1]
    assert tree["log_likelihood"]["values"].sizes["value_id"] == 2 * len(T)
    tree = tree.sel(value_id=["c[0]", "c[1]", "c[2]"])
    found = az.loo_pit(tree, var_names=["values"])["values"]
    k = np.linspace(1.5, 2.5, 2001)[:, None]
    own = stats.norm(level(k), 3)
    total = (own.logpdf(data.c) + stats.poisson.logpmf(data.n, level(k) + 1e-9)).sum(1)
    exact = (special.softmax(total[:, None] - own.logpdf(data.c), 0) * own.cdf(data.c)).sum(0)
    np.testing.assert_allclose(found, exact[:3], atol=0.05)  # four errors of 1,600 effective draws


@pytest.mark.falls_back
@pytest.mark.slow
def test_the_band_reaches_the_peak_of_a_brief_infusion(result):
    lines = result.plot_predictive("c", "007").axes[0].lines
    peak = max(np.nanmax(line.get_ydata()) for line in lines if line.get_label() == "median")
    assert peak == pytest.approx(level(2)[0], rel=0.02)


def test_zero_counts_get_no_note_and_the_summary_is_said_once(result):
    assert result.ok and not any("residuals" in note for note in result.notes)
    assert result.notes[0].startswith("Read the data") and "Read the data" not in str(result)


@pytest.mark.falls_back
def test_a_design_knows_its_subject_by_a_padded_label(result):
    design = {"id": ["007", "007"], "t": [0, 1], "amt": [100, 0], "w": 1}
    k = jmmc.predict(study(), result, design).parameters["k"]
    assert np.isin(k, result.draws["k"][..., 0]).all()
    with pytest.warns(UserWarning, match="'NEW' looks like the result's 'new'"):
        jmmc.predict(study(), result, design | {"id": "NEW"})


@pytest.mark.falls_back
def test_a_model_that_reads_the_table_otherwise_is_refused(result):
    with pytest.raises(jmmc.InputError, match=r"'w' is of the kind 'next'.*was 'step'"):
        jmmc.predict(study("next"), result, table())
    with pytest.raises(jmmc.InputError, match="to another state"):
        jmmc.predict(study(state=1), result, table())


def singular(*_):
    raise np.linalg.LinAlgError("Matrix is not positive definite")


@pytest.mark.falls_back
def test_failures_of_the_linear_algebra_are_survived_or_explained(monkeypatch):
    monkeypatch.setattr(mixture, "updated", singular)
    assert jmmc.fit(LINEAR, linear_data(), progress=False).ok
    monkeypatch.setattr(tempering, "temper", singular)
    with pytest.raises(jmmc.InputError, match="bounded priors"):
        jmmc.fit(LINEAR, linear_data(), progress=False)


def warns_of_a_fork():
    with pytest.warns(UserWarning, match="spawn"):
        warn_if_forked()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_a_forked_process_is_warned():
    jnp.ones(1)
    with warnings.catch_warnings(action="ignore"):
        (child := multiprocessing.get_context("fork").Process(target=warns_of_a_fork)).start()
    child.join(60)
    assert child.exitcode == 0
