"""`predict(given=)` under a published population, against quadrature."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import jmmc

DRAWS = 4000
# The same curve follows from rates that have changed places, so a patient has two modes.
ORAL = jmmc.Model(
    lambda t, y, p: (-p["ka"] * y[0], p["ka"] * (y[0] * p["ke"]) - p["ke"] * y[1]),
    (0.0, 0.0),
    lambda t, y, p: {"c": dist.LogNormal(jnp.log(y[1]), 0.1)},
    {
        "ka": jmmc.PerExperiment(dist.LogNormal(0, 0.8)),
        "ke": jmmc.PerExperiment(lambda p: dist.LogNormal(-0.3 * p["wt"] / 70, 0.8)),
    },
    inputs=["wt"],
    doses=jmmc.DoseRows(0),
)
TIMES = np.array([0.5, 2.0, 6.0])


def curve(ka, ke, t):
    return 10 * ka * ke * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)


def patient(label="A", wt=70.0):
    levels = [np.nan, *curve(1.8, 0.4, TIMES)]
    return pd.DataFrame(
        {"id": label, "t": [0, *TIMES], "amt": [10, 0, 0, 0], "c": levels, "wt": wt}
    )


@pytest.mark.parametrize("wt", [70.0, 140.0])
def test_a_patient_with_two_modes_matches_quadrature(wt):
    a, e = np.meshgrid(np.linspace(-3, 3, 601), np.linspace(-3.005, 3.005, 602))
    predicted = np.log(curve(np.exp(a)[..., None], np.exp(e)[..., None], TIMES))
    logs = stats.norm.logpdf(np.log(patient().c[1:].to_numpy()), predicted, 0.1).sum(-1)
    weights = np.exp(
        logs + stats.norm.logpdf(a, 0, 0.8) + stats.norm.logpdf(e, -0.3 * wt / 70, 0.8)
    )
    design = pd.concat([patient("B"), patient("A", wt)]).drop(columns="c")
    found = jmmc.predict(ORAL, None, design, by="id", given=patient("A", wt), draws=DRAWS)
    ka, ke = (np.log(found.parameters[name]) for name in ("ka", "ke"))
    for drawn, grid in (
        (ka[:, 0], a),
        (ke[:, 0], e),
        (ka[:, 0] > ke[:, 0], a > e),
        (ka[:, 0] ** 2, a**2),
    ):
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert abs(drawn.mean() - mean) < 4.5 * sd / DRAWS**0.5
    assert stats.kstest(ka[:, 1], "norm", (0, 0.8)).pvalue > 1e-4  # B stays one of the population
    assert "1 new experiment(s) are conditioned" in str(found)


def test_rows_that_cannot_be_used_are_refused():
    with pytest.raises(jmmc.InputError, match="'A', and the design none"):
        jmmc.predict(ORAL, None, patient("B"), by="id", given=patient("A"))
    with pytest.raises(jmmc.InputError, match="'A' are impossible"):
        jmmc.predict(ORAL, None, patient(), by="id", given=patient().assign(amt=[np.nan] * 4)[1:])
    with pytest.raises(jmmc.InputError, match="given is a list"):
        jmmc.predict(ORAL, None, patient(), by="id", given=[1.0])
