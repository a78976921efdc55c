"""Times to events, and likelihoods of the user's own."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import assert_moments
from numpyro import distributions as dist
from scipy import stats
from scipy.special import gammaln

import jmmc
from jmmc._results import survival

SHAPE, RATE = 3.0, 4.0  # of the gamma prior


def constant_hazard(inputs=None, **options):
    """`x` doubles the hazard."""
    return jmmc.Model(
        lambda t, y, p: p["h"],
        0.0,
        lambda t, y, p: {"died": jmmc.Hazard(p["h"] * 2 ** p["x"], y * 2 ** p["x"])},
        {"h": dist.Gamma(SHAPE, RATE)},
        inputs=inputs or ["x"],
        **options,
    )


@functools.cache
def study():
    rng = np.random.default_rng(0)
    x = np.arange(80) % 2
    event, end = rng.exponential(1 / (0.5 * 2**x)), rng.uniform(0.5, 4, 80)
    return pd.DataFrame(
        {"id": range(80), "t": np.fmin(event, end), "died": 1 * (event < end), "x": x}
    )


def posterior():
    table = study()
    return SHAPE + table.died.sum(), RATE + (table.t * 2**table.x).sum()


@pytest.mark.falls_back  # XLA draws from a gamma prior
def test_a_hazard_gives_the_conjugate_posterior_its_evidence_and_its_survival(tmp_path):
    model, (shape, rate) = constant_hazard(), posterior()
    jmmc.fit(model, study(), by="id", progress=False).save(tmp_path / "a.nc")
    result = jmmc.load(tmp_path / "a.nc")
    assert_moments(result, "h", shape / rate, shape**0.5 / rate)
    evidence = gammaln(shape) - gammaln(SHAPE) + SHAPE * np.log(RATE) - shape * np.log(rate)
    evidence += np.log(2) * (study().died * study().x).sum()
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error + 0.01
    for x in (0, 1):
        rows = np.flatnonzero(study().x == x)
        times, (low, middle, high) = survival.survival_band(result._record, "died", rows, 2.0)
        exact = (1 + times * 2**x / rate) ** -shape
        # The median of 256 studies of 40, and the step of one subject.
        assert abs(middle - exact).max() < 4 * 1.25 * 0.09 / 16 + 1 / 40
        assert (low <= exact + 1e-9).all() and (exact <= high).all()
    assert [axis.get_title() for axis in result.plot_survival(by="x").axes] == ["x 0", "x 1"]
    result.save_report(tmp_path / "a.html")
    assert "Survival against the data" in (tmp_path / "a.html").read_text(encoding="utf-8")
    happened = jmmc.predict(model, result, {"t": [1.0], "x": 0}, draws=4000).draws["died"]
    assert abs(1 - happened.mean() - (1 + 1 / rate) ** -shape) < 4 * 0.5 / 4000**0.5
    by_subject = result.to_datatree(by_experiment=True)["log_likelihood"]["experiments"]
    h = result.draws["h"][by_subject.chain[0], by_subject.draw[0]] * 2 ** study().x
    np.testing.assert_allclose(by_subject[0, 0], study().died * np.log(h) - h * study().t, 1e-4)


def test_the_kaplan_meier_curve_is_scipys():
    times, died = study().t.round(1).to_numpy(), study().died.to_numpy() > 0
    at, shares = survival.kaplan_meier(times, died)
    known = stats.ecdf(stats.CensoredData.right_censored(times, ~died)).sf
    np.testing.assert_allclose(shares, known.evaluate(at))


def test_rows_may_be_people_of_one_experiment_or_repeated_events_of_one_person():
    table, h = study(), 0.7 * 2 ** study().x
    exact = (table.died * np.log(h) - h * table.t).sum()
    people = constant_hazard({"x": "row"})
    assert people.log_likelihood({"h": 0.7}, table.drop(columns="id")) == pytest.approx(exact)
    again = {"id": [1, 1, 1, 2], "t": [1.0, 2.5, 6.0, 2.0], "died": [1, 1, 0, 0], "x": 0}
    counting = constant_hazard(accumulators=[0])
    found = counting.log_likelihood({"h": 0.7}, again, by="id")
    assert found == pytest.approx(2 * np.log(0.7) - 0.7 * 8)
    with pytest.warns(UserWarning, match=r"several values of 'died'.*accumulators="):
        constant_hazard().log_likelihood({"h": 0.7}, again, by="id")
    with pytest.warns(UserWarning, match="'died' is empty"):
        counting.log_likelihood({"h": 0.7}, again | {"died": [1, None, 0, 0]}, by="id")
    with pytest.raises(jmmc.InputError, match="the value 2 is impossible under Hazard"):
        people.log_likelihood({"h": 0.7}, {"t": [1.0], "died": [2], "x": 0})
    with pytest.raises(jmmc.InputError, match=r"time to an event.*predict"):
        people.simulate({"h": 0.7, "x": 0}, [1.0])


def test_a_unit_is_the_rows_log_likelihood_and_may_read_the_rows_value(tmp_path):
    model = jmmc.Model(
        lambda t, y, p: p["a"],
        0.0,
        lambda t, y, p: {"z": dist.Unit(-jnp.square(p["z"] - y) / 2)},
        {"a": dist.Normal()},
        inputs={"z": "row"},
    )
    table = {"t": [1.0, 2.0, 3.0], "z": [1.5, None, 2.0]}
    result = jmmc.fit(model, table, progress=False)
    assert_moments(result, "a", 7.5 / 11, 11**-0.5)
    result.save_report(tmp_path / "a.html")
    found = jmmc.predict(model, result, table)
    assert not found.failed and np.isnan(found.draws["z"]).all() and np.isfinite(found.states).all()
    with pytest.raises(jmmc.InputError, match="only a log likelihood"):
        model.simulate({"a": 1.0}, table)
