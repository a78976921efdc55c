"""Tables as studies record them, against closed forms."""

import warnings

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import population_cases
import pytest
from numpyro import distributions as dist
from scipy import integrate, special, stats

import jmmc
from jmmc import InputError
from jmmc._model.tails import log_tail

K = {"k": 0.5}


def decay(law=lambda y, p: dist.Normal(y, 0.1), priors=None, initial=1.0, **options):
    priors = {"k": dist.LogNormal(-1, 1)} | (priors or {})
    observe = options.pop("observe", lambda t, y, p: {"y": law(y, p)})
    return jmmc.Model(lambda t, y, p: -p["k"] * y, initial, observe, priors, **options)


PLAIN = decay()
OWN_SD = decay(lambda y, p: dist.Normal(y, p["sd"]), inputs={"sd": "row"})
LOGGED = decay(lambda y, p: dist.LogNormal(jnp.log(y), 0.3))


def tank(kind, **options):
    return jmmc.Model(
        lambda t, y, p: p["rain"] - p["k"] * y,
        options.pop("initial", 0.0),
        lambda t, y, p: {"y": dist.Normal(y, 0.3)},
        {"k": dist.LogNormal(-1, 1)},
        inputs={"rain": kind},
        **options,
    )


def test_each_row_has_its_own_sd_or_denominator():
    data = {"t": [1, 1], "y": [0.6, 0.7], "sd": [0.1, 0.2]}
    assert OWN_SD.log_likelihood(K, data) == pytest.approx(1.96281, abs=1e-5)
    model = decay(lambda y, p: dist.Binomial(p["n"], y), inputs={"n": "row"})
    data = {"t": [1, 2, 3], "y": [7, 9, None], "n": [10, 25, None]}
    assert model.log_likelihood(K, data) == pytest.approx(-3.31965, abs=1e-5)


def test_rain_in_steps():
    design = {"t": [0, 1, 2, 3], "rain": [0, 10, 0, None]}
    assert tank("step").solve({"k": 0.1}, design)[-1] == pytest.approx(8.61067, abs=1e-5)


def test_a_thousand_interpolated_knots_in_any_order():
    rng = np.random.default_rng(0)
    t, rain = np.sort(rng.uniform(1, 9, 1000)), rng.exponential(size=1000)
    grid = np.union1d(np.linspace(0, 10, 200_001), t)
    exact = integrate.trapezoid(np.interp(grid, t, rain) * np.exp(0.5 * (grid - 10)), grid)
    design = pd.DataFrame({"t": [10, *t], "rain": [None, *rain]})
    assert tank("linear").solve(K, design)[0] == pytest.approx(exact, rel=1e-6)


def test_limits_in_cells_and_in_a_column():
    for data, reading in [({"y": ["<0.5"]}, {}), ({"y": [0.5], "c": [1]}, {"censored": "c"})]:
        found = LOGGED.log_likelihood(K, {"t": [1]} | data, **reading)
        assert found == pytest.approx(-1.34767, abs=1e-5)
    above = LOGGED.log_likelihood(K, {"t": [1], "y": ["> 1e9"]})
    assert above == pytest.approx(stats.norm.logsf(np.log(1e9), -0.5, 0.3))


def log_sum(law, counts):
    return special.logsumexp(law.logpmf(counts))


TAILS = [
    (dist.StudentT(4.0, 1.0, 2.0), -1, 1e7, stats.t(4, 1, 2).logsf(1e7)),
    (dist.StudentT(4.0, 1.0, 2.0), 1, 0.0, stats.t(4, 1, 2).logcdf(0)),
    (dist.Gamma(3.0, 2.0), 1, 1e-120, 3 * np.log(2e-120) - np.log(6)),
    (dist.Gamma(3.0, 2.0), -1, 900.0, np.log(1 + 1800 + 1800**2 / 2) - 1800),
    (dist.Laplace(0.0, 1.0), -1, 2000.0, np.log(0.5) - 2000),
    (dist.Poisson(3.0), 1, 5.0, stats.poisson(3).logcdf(4)),
    (dist.Poisson(3.0), 2, 5.0, stats.poisson(3).logcdf(5)),
    (dist.Poisson(3.0), -1, 400.0, log_sum(stats.poisson(3), np.arange(401, 999))),
    (dist.Poisson(5000.0), 1, 3.0, log_sum(stats.poisson(5000), np.arange(3))),
]


@pytest.mark.parametrize("law, side, limit, expected", TAILS)
def test_far_tails(law, side, limit, expected, double):
    assert jax.jit(log_tail)(law, limit, side) == pytest.approx(expected, rel=1e-6, abs=1e-5)


def test_long_format_and_replicates(tmp_path):
    both = decay(observe=lambda t, y, p: {"a": dist.Normal(y, 0.1), "b": dist.Normal(2 * y, 0.2)})
    data = {"t": [1, 1, 2, 2], "what": ["a", "B", "c", "b"], "dv": [0.6, 1.1, "text", "<0.7"]}
    expected = stats.norm.logpdf([0.6, 1.1], np.exp(-0.5) * np.array([1, 2]), [0.1, 0.2]).sum()
    expected += stats.norm.logcdf(0.7, 2 / np.e, 0.2)
    assert both.log_likelihood(K, data, long=("what", "dv")) == pytest.approx(expected)
    (path := tmp_path / "plate.csv").write_text("t,y,y,y\n1,0.5,0.6,0.7\n2,,0.3,0.4\n")
    expected = stats.norm.logpdf([0.5, 0.6, 0.7, 0.3, 0.4], np.exp([-0.5] * 3 + [-1] * 2), 0.1)
    assert PLAIN.log_likelihood(K, path) == pytest.approx(expected.sum())
    assert list(PLAIN.simulate(K, path).notna().sum().items()) == [("t", 2), *[("y", 2)] * 3]


def outbreak(accumulators):
    return jmmc.Model(
        lambda t, y, p: {"ill": -p["k"] * y["ill"], "cases": y["ill"], "deaths": 0.1 * y["ill"]},
        {"ill": 1000.0, "cases": 0.0, "deaths": 0.0},
        lambda t, y, p: {name: dist.Poisson(y[name]) for name in ("cases", "deaths")},
        {"k": dist.LogNormal()},
        accumulators=accumulators,
    )


def test_windows():
    t = np.arange(1.0, 141)
    found = outbreak({"cases": 1, "deaths": 7}).solve(K, t)
    for name, share, length in (("cases", 1, 1), ("deaths", 0.1, 7)):
        exact = share * 2000 * (np.exp(-0.5 * np.maximum(t - length, 0)) - np.exp(-0.5 * t))
        np.testing.assert_allclose(found[name][:50], exact[:50], rtol=1e-5)
        assert (found[name] >= 0).all()


DAYS, WEEKS = np.arange(1.0, 29), np.array([7.0, 14, 35, 42, 49])
MISREAD = [
    (
        outbreak(["cases", "deaths"]),
        {"t": DAYS, "cases": 5, "deaths": np.where(DAYS % 7, np.nan, 3)},
        r"'deaths' is taken to count since the row before.*window",
    ),
    (outbreak(["cases"]), {"t": WEEKS, "cases": 5, "deaths": 1}, r"gaps differ.*window"),
    (outbreak({"deaths": 9}), {"t": WEEKS, "cases": 5, "deaths": 1}, "starts before t0"),
    (
        decay(inputs=["amt"], doses=lambda p: [jmmc.Dose(0, 0, p["amt"])]),
        {"t": [0, 1, 12, 13], "amt": [9, None, 9, None], "y": [None, 1, None, 1]},
        "DoseRows",
    ),
    (PLAIN, {"t": [0, 1], "y": [0, 1], "EVID": [1, 0]}, "'EVID'.*DoseRows"),
    (PLAIN, {"t": [0, 1], "y": [0, 1], "dvid": ["cp", "pca"]}, "'dvid'.*long="),
    (PLAIN, {"t": [0, 1], "y": [0, 1], "BLQ": [1, 0]}, "'BLQ'.*censored="),
]


@pytest.mark.parametrize("model, data, message", MISREAD)
def test_a_table_that_needs_a_feature_gets_a_warning_before_any_solve(model, data, message):
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=message):
        warnings.simplefilter("error", UserWarning)
        jmmc.fit(model, data, progress=False)


@pytest.mark.parametrize("fixed", [10, np.float32(10), dist.Delta(10.0)])
def test_a_fixed_parameter(fixed):
    model = decay(priors={"y0": fixed}, initial=lambda p: p["y0"])
    assert model.solve(K, [2.0])[0] == pytest.approx(10 / np.e)
    assert model.solve(K | {"y0": 1.0}, [2.0])[0] == pytest.approx(1 / np.e)


@pytest.mark.parametrize("k", [1e-7, 0.5, 1e5])
def test_steady_starts_and_rows_in_any_unit_of_time(k):
    design = {"t": [0, 1 / k, 2 / k, np.inf], "rain": [3 * k, None, 5 * k, None]}
    exact = [2, 3 - 1 / np.e, 3 - np.e**-2, 5]
    np.testing.assert_allclose(STEADY.solve({"k": k}, design), exact, rtol=1e-6)


STEADY = tank("step", initial=jmmc.SteadyState(0.0, before=lambda p: {"rain": 2 * p["k"]}))


def test_a_steady_state_keeps_totals_and_one_that_is_not_reached_fails():
    def rhs(t, y, p):
        flux = p["k"] * y[0] - y[1]
        return -flux + p["feed"], flux

    priors = dict.fromkeys(["k", "feed"], dist.Normal())
    model = jmmc.Model(rhs, jmmc.SteadyState((4.0, 0.0)), lambda t, y, p: {"y": y[0]}, priors)
    found = model.solve({"k": 3.0, "feed": np.array([0, 1e-3])}, [0.0])
    np.testing.assert_allclose(np.ravel(found), [1, np.nan, 3, np.nan], rtol=1e-6)


def test_a_breakpoint_at_a_parameter(double):
    model = jmmc.Model(
        lambda t, y, p: jnp.where((t > p["on"]) & (t < p["on"] + 1e-6), 1e6, 0.0) - y,
        0.0,
        lambda t, y, p: {"y": y},
        {"on": dist.Uniform(0, 1)},
        breakpoints=lambda p: [p["on"], p["on"] + 1e-6],
    )
    assert model.solve({"on": 0.3}, [2.0])[0] == pytest.approx(np.exp(-1.7), rel=1e-5)


DOSED = decay(initial=0.0, doses=jmmc.DoseRows({1: 0}))
ONE = {"t": [0, 1], "y": [0, 1.0]}
BAD = [
    (DOSED, ONE | {"amt": [-1, 0]}, {}, "row 1, column 'amt': the amount '-1' is negative"),
    (DOSED, ONE | {"amt": [1, 0], "CMT": [2, 2]}, {}, "row 1, column 'CMT'.*'2' is unknown"),
    (DOSED, ONE | {"amt": [1, 0], "evid": [7, 0]}, {}, "EVID '7' is not supported"),
    (DOSED, ONE | {"amt": [1, 0], "ss": [4, 0], "ii": 12}, {}, "SS '4' is not supported"),
    (DOSED, ONE | {"amt": [1, 0], "ss": [1, 0]}, {}, "SS '1' needs an interval"),
    (DOSED, ONE | {"amt": [1, 0], "cmt": [1, -2]}, {}, "row 2.*'-2' empties a compartment.*dict"),
    (tank("step"), ONE | {"rain": ["wet", "dry"]}, {}, "'wet' is not a number.*category a code"),
    (decay(observe=lambda t, y, p: {2: dist.Normal(y)}), ONE, {}, "key 2.*Write '2'"),
    (DOSED, ONE | {"amt": [1, 0], "rate": [-1, 0]}, {}, "RATE '-1'.*Give DoseRows a rate="),
    (DOSED, ONE | {"amt": [1, 0], "addl": [3, 0]}, {}, "column 'addl'.*II"),
    (DOSED, ONE | {"amt": [1, 0], "t": [-1, 1]}, {}, "row 1, column 't': this dose.*before t0"),
    (DOSED, ONE, {}, "no column 'AMT'"),
    (tank("step"), ONE | {"id": [1, 2], "rain": [1, None]}, {"by": "id"}, "row 2, column 'rain'"),
    (tank("row"), ONE | {"rain": 1}, {}, "only observe may use"),
    (OWN_SD, ONE | {"sd": [1, None]}, {}, "row 2, column 'sd'.*'y' needs it"),
    (LOGGED, ONE | {"y": ["1", "<0"]}, {}, "row 2, column 'y': the limit 0 is not inside"),
    (LOGGED, ONE | {"y": ["1", "BLQ"]}, {}, "row 2.*limit of detection"),
    (PLAIN, ONE | {"c": [0, 2]}, {"censored": "c"}, "row 2, column 'c': '2' is no code"),
    (PLAIN, ONE | {"y": ["1", "<1"]}, {"likelihood": "filter"}, "cannot take censored"),
    (PLAIN, {"t": [1], "q": ["Z"], "v": [1]}, {"long": ("q", "v")}, "names 'y'.*'Z'"),
    (decay(lambda y, p: dist.Binomial(9, y)), ONE | {"y": ["1", "<2"]}, {}, "no distribution f"),
    (decay(priors={"k": 1.0}), ONE, {}, "Every parameter is fixed"),
]


@pytest.mark.parametrize("model, data, options, message", BAD)
def test_bad_tables(model, data, options, message):
    with pytest.raises(InputError, match=message):
        jmmc.fit(model, data, progress=False, **options)


def test_a_prior_without_width_and_a_match_of_dose_rows_are_refused():
    with pytest.raises(InputError, match="write that number"):
        decay(priors={"y0": dist.Uniform(10, 10)})
    with pytest.raises(InputError, match=r"jmmc\.Dose, or use fit"):
        jmmc.match(DOSED, ONE | {"amt": [1, 0]})


@pytest.mark.filterwarnings("error::UserWarning")
def test_phenobarbital():
    model, path = population_cases.phenobarbital_model(), cases.folder("phenobarbital") / "data.csv"
    rng, table, exact = np.random.default_rng(0), pd.read_csv(path, sep=r"\s+"), 0.0
    p = {"CL": rng.lognormal(-5.3, 0.2, 59), "V": rng.lognormal(0, 0.2, 59)}
    for cl, v, (_, rows) in zip(p["CL"], p["V"], table.groupby("ID"), strict=True):
        weight, doses, seen = rows.WGT.iloc[0], rows[rows.AMT > 0], rows[rows.AMT == 0]
        volume = v * weight * (1 + 0.2 * (rows.APGR.iloc[0] < 5))
        since = seen.TIME.to_numpy()[:, None] - doses.TIME.to_numpy()
        given = seen.index.to_numpy()[:, None] > doses.index.to_numpy()
        c = (given * np.exp(-cl * weight / volume * since)) @ doses.AMT.to_numpy() / volume
        exact += stats.norm.logpdf(seen.DV, c, 0.12 * c).sum()
    found = model.log_likelihood(p | {"apgar": 0.2, "sigma": 0.12}, path, by="ID")
    assert found == pytest.approx(exact, abs=1e-6)


def test_warfarin():
    model, path = population_cases.warfarin_model(), cases.folder("warfarin") / "data.csv"
    rng, table = np.random.default_rng(0), pd.read_csv(path)
    p = {k: rng.lognormal(np.log(v), 0.2, 32) for k, v in {"ka": 1, "CL": 0.13, "V": 8}.items()}
    seen = table[(table.evid == 0) & (table.dvid == "cp")]
    who = np.searchsorted(np.unique(table.id), seen.id)
    ka, ke, v = p["ka"][who], (p["CL"] / p["V"])[who], p["V"][who]
    c = table.groupby("id").amt.sum().to_numpy()[who] * ka / (v * (ka - ke))
    c *= np.exp(-ke * seen.time) - np.exp(-ka * seen.time)
    exact = stats.norm.logpdf(seen.dv, c, np.hypot(0.7, 0.15 * c)).sum()
    found = model.log_likelihood(p | {"add": 0.7, "prop": 0.15}, path, by="id", long=("dvid", "dv"))
    assert found == pytest.approx(exact, abs=1e-6)
    with pytest.warns(UserWarning) as caught:
        decay(observe=lambda t, y, p: {"dv": dist.Normal(y)}).log_likelihood(K, path, by="id")
    assert all(name in str([w.message for w in caught]) for name in ("'evid'", "'dvid'"))
