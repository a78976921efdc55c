"""A mode that holds nearly all of the posterior, and to which no slope leads."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import jmmc
from jmmc._sampling.warmup import legs

PLACE, WIDTH = {"a": 1.0, "b": -0.5, "c": 0.3}, 1e-3


def rhs(t, y, p):
    return 10.0 * jnp.exp(-sum((p[k] - x) ** 2 for k, x in PLACE.items()) / WIDTH**2 / 200)


MODEL = jmmc.Model(
    rhs, 0.0, lambda t, y, p: {"y": dist.Normal(y, 1.0)}, dict.fromkeys(PLACE, dist.Uniform(-9, 9))
)


def fit(**options):
    return jmmc.fit(MODEL, {"t": [1.0], "y": [10.0]}, progress=False, **options)


def test_a_hint_leads_to_the_posterior():
    result, r = fit(hints=[PLACE]), np.linspace(0, 0.06, 6001)
    mass = 4 * np.pi * r**2 * np.exp(-50 * np.expm1(-(r**2) / WIDTH**2 / 200) ** 2)
    evidence = np.log(np.trapezoid(mass, r) / 18**3 / np.sqrt(2 * np.pi))
    assert result.ok and abs(result.log_evidence - evidence) < 5 * result.log_evidence_error + 0.01
    assert "rests on your hint. Only 0 of" in " ".join(result.notes)
    row, sd = result.summary().loc["b"], np.sqrt(np.average(r**2, weights=mass) / 3)
    assert (
        abs(row["mean"] + 0.5) < 5 * row["mcse"] and abs(row["sd"] / sd - 1) < 5 / row["ess"] ** 0.5
    )


def test_a_hint_that_the_chains_missed_fails_the_verdict(monkeypatch):
    monkeypatch.setattr(legs, "_MOST_BRIDGES", 0)
    with pytest.warns(UserWarning, match=r"hints\[1\]"):
        assert not fit(hints=[dict.fromkeys(PLACE, 9.0), PLACE]).ok


@pytest.mark.parametrize(
    "hints, message",
    [
        ([{"a": 1.0}], r"hints\[0\], params has no value for 'b', 'c'"),
        ([PLACE, PLACE | {"b": 20}], r"hints\[1\] has 'b' outside"),
        (3, "a list of dicts"),
    ],
)
def test_a_bad_hint_is_named(hints, message):
    with pytest.raises(jmmc.InputError, match=message):
        fit(hints=hints)
