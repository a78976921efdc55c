"""Changes, outputs and their metrics, against closed forms draw by draw."""

import functools
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import LINEAR, linear, linear_data
from numpyro import distributions as dist

import jmmc

RTOL = 1e-3  # ten times the solver's own


def level(t, y, p):
    return {"level": y}


@functools.cache
def fitted():
    return jmmc.fit(LINEAR, linear_data(), progress=False)


def drug(doses, **priors):
    return jmmc.Model(
        lambda t, y, p: {"gut": -2 * y["gut"], "blood": 2 * y["gut"] - p["k"] * y["blood"]},
        {"gut": 0.0, "blood": 0.0},
        lambda t, y, p: {"c": dist.Normal(y["blood"] / p["V"], 0.1)},
        {"k": dist.Uniform(0.1, 0.5), "V": dist.LogNormal(0, 0.3)} | priors,
        doses=doses,
        outputs=lambda t, y, p: {"conc": y["blood"] / p["V"]},
    )


def test_a_change_at_a_time_from_a_stored_result(tmp_path):
    fitted().save(tmp_path / "a.nc")
    t = np.array([0.5, 1.3, 2.0, 6.0])
    usual = jmmc.predict(linear(outputs=level), tmp_path / "a.nc", t)
    halved = jmmc.predict(
        *(LINEAR, tmp_path / "a.nc", t),
        change=lambda t, p: {"u": jnp.where(t < 1.3, p["u"], p["u"] / 2)},
        outputs=lambda t, y, p: {"level": y, "inflow": p["u"]},
    )
    u = usual.parameters["u"][:, None]
    gap = u / 2 * (1 - np.exp(-np.maximum(t - 1.3, 0)))
    assert np.allclose(usual.outputs["level"] - halved.outputs["level"], gap, 0, RTOL)
    assert np.allclose(halved.outputs["inflow"], np.where(t < 1.3, u, u / 2))
    # They share their noise too.
    assert np.allclose(usual.draws["y"] - halved.draws["y"], gap, 0, RTOL)
    assert set(halved.summary().column) == {"y", "level", "inflow"}
    assert len(usual.plot(beside={"halved": halved}).axes) > 1
    assert np.array_equal(pickle.loads(pickle.dumps(usual)).outputs["level"], usual.states)


def test_plain_values_replace_draws():
    found = jmmc.predict(LINEAR, fitted(), [1.0], change={"u": 3.0})
    assert np.allclose(found.states[:, 0], 3 + (found.parameters["y0"] - 3) / np.e, RTOL)


def test_the_metrics_of_an_oral_dose():
    found = jmmc.predict(drug([jmmc.Dose(1.0, "gut", 10.0)]), None, [30.0], draws=200)
    k, volume = found.parameters["k"][:, None], found.parameters["V"][:, None]

    def conc(since):
        return 20 / volume / (2 - k) * (np.exp(-k * since) - np.exp(-2 * since))

    metrics, top = found.metrics("conc", 1.2, 25, above=2), np.log(2 / k) / (2 - k)
    area = sum(sign * (np.exp(-r * 0.2) - np.exp(-r * 24)) / r for sign, r in ((1, k), (-1, 2)))
    assert np.allclose(metrics.area, 20 / volume / (2 - k) * area, RTOL)
    assert np.allclose(metrics.peak, conc(top), RTOL)
    assert np.allclose(metrics.peak_time, 1 + top, RTOL)
    assert np.allclose(metrics.trough, np.minimum(conc(0.2), conc(24)), RTOL, 1e-5)
    grid = np.arange(0.2005, 24, 0.001)
    assert np.allclose(metrics.time_above[:, 0], 0.001 * (conc(grid) > 2).sum(1), RTOL, 0.002)


def test_a_ten_minute_infusion_in_a_weeks_design():
    model = drug(
        [jmmc.Dose(80.0, "blood", 10.0, duration=1 / 6)], k=jmmc.PerExperiment(dist.Uniform(0.1, 2))
    )
    design = pd.DataFrame({"id": [0, 0, 1], "t": [0.0, 168.0, 168.0]})
    found = jmmc.predict(model, None, design, by="id", draws=200)
    k, volume = found.parameters["k"], found.parameters["V"][:, None]
    metrics, peak = found.metrics("conc", 0, 168, above=1), 60 / k / volume * (1 - np.exp(-k / 6))
    assert np.allclose(metrics.peak, peak, RTOL)
    assert np.allclose(metrics.peak_time, 80 + 1 / 6)
    assert np.allclose(metrics.area, 10 / k / volume - peak / k * np.exp(-k * (88 - 1 / 6)), RTOL)
    rising = -np.log(1 - k * volume / 60) / k
    assert np.allclose(metrics.time_above, 1 / 6 - rising + np.log(peak) / k, RTOL)
    assert (metrics.trough == 0).all() or abs(metrics.trough).max() < 1e-5


def test_metrics_follow_events_and_a_change():
    model = jmmc.Model(
        lambda t, y, p: p["rate"] + 0 * y,
        0.0,
        lambda t, y, p: {"y": y},
        {"rate": dist.Uniform(1, 2), "top": 5.0},
        events=[jmmc.Event(lambda t, y, p: y - p["top"], lambda t, y, p: 0.0)],
        outputs=level,
    )
    found = jmmc.predict(model, None, [10.0], draws=50, change={"top": 2.0})
    rate, metrics = found.parameters["rate"], found.metrics("level", 0, 10)
    teeth, rest = np.divmod(10 * rate, 2)
    assert np.allclose(metrics.area[:, 0], (2 * teeth + rest**2 / 2) / rate, RTOL)
    assert np.allclose(metrics.peak, 2, RTOL)


def test_a_change_of_a_populations_parameter_reaches_new_subjects():
    own = jmmc.PerExperiment(lambda p: dist.LogNormal(p["mu"], 0.1))
    model = drug([], mu=dist.Normal(-1, 0.1), k=own)
    usual, slower = (
        jmmc.predict(
            model, None, {"id": [0, 1], "t": [1.0, 1.0]}, by="id", change=change
        ).parameters
        for change in (None, {"mu": -2.0})
    )
    assert np.allclose(np.log(usual["k"] / slower["k"]), usual["mu"][:, None] + 2)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"change": {"v": 1.0}}, "change has 'v', which is no parameter"),
        ({"change": {"u": [1.0, 2.0]}}, r"change\['u'\] is \[1.0, 2.0\]"),
        ({"change": {"u": np.nan}}, "give finite numbers"),
        ({"change": {"u": lambda t, p: 1}}, "Make change itself one"),
        ({"change": 3}, "change is 3"),
        ({"change": lambda t, p: 3}, "change returned a int"),
        ({"change": lambda t, p: {"v": 1.0}}, "change has 'v'"),
        ({"outputs": lambda t, y, p: y}, "return a dict"),
        ({"outputs": lambda t, y, p: {"a": jnp.ones(2)}}, "outputs has 'a'"),
        ({"outputs": 3}, "outputs is 3"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jmmc.InputError, match=message):
        jmmc.predict(LINEAR, None, [1.0], **options)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("height", 0, 1), "no output 'height'"),
        (("level", 2, 1), "start is 2 and end is 1"),
        (("level", -1, 1), "from t0"),
        (("level", 0, "soon"), "end is 'soon'"),
        (("level", 0, 1, np.nan), "above is nan"),
    ],
)
def test_refusals_of_metrics(arguments, message):
    with pytest.raises(jmmc.InputError, match=message):
        jmmc.predict(LINEAR, None, [1.0], outputs=level).metrics(*arguments)
