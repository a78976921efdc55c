"""What the data determine, what rests on the priors, and what to measure next."""

import functools

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import DESIGN, LINEAR, NOISE, linear, linear_data
from numpyro import distributions as dist

import jmmc
from jmmc._inference import information
from jmmc._results.combinations import Combinations

TIMES = np.linspace(0.5, 6, 12)


def fitted(rhs, initial, priors, truth, mean=lambda y, p: y, sd=0.03, **options):
    model = jmmc.Model(
        rhs,
        initial,
        lambda t, y, p: {"y": dist.LogNormal(jnp.log(mean(y, p)), sd)},
        priors,
        **options,
    )
    result = jmmc.fit(model, model.simulate(truth, TIMES), progress=False)
    assert result.ok, result.warnings
    return result


@functools.cache
def linear_fit():
    return jmmc.fit(LINEAR, linear_data(), progress=False)


def test_a_result_is_saved_though_its_info_has_numbers_of_numpy(tmp_path, monkeypatch):
    monkeypatch.setitem(linear_fit().info, "flow", np.True_)
    linear_fit().save(tmp_path / "a.nc")
    assert jmmc.load(tmp_path / "a.nc").info["flow"] is True


def test_a_decay_determines_a_product_of_powers(tmp_path):
    priors = {"a": dist.LogUniform(0.01, 10), "b": dist.LogNormal(0, 1)}
    found = fitted(lambda t, y, p: -p["a"] * p["b"] ** 2 * y, 1.0, priors, {"a": 0.5, "b": 1.0})
    found.save(tmp_path / "a.nc")
    result = jmmc.load(tmp_path / "a.nc")
    table = result.combinations()
    assert table[["a", "b"]].to_numpy().tolist() == [[1, 2]]
    assert table.shrinkage.iloc[0] > 0.99
    assert any("a · b^2 is known to" in note for note in result.notes)
    assert not any("do not inform" in note for note in result.notes)
    result.save_report(tmp_path / "a.html")
    assert "a · b^2 is known to" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_early_growth_determines_the_local_power_law_of_its_rate():
    def rhs(t, y, p):
        return (p["R0"] - 1) * p["gamma"] * y

    priors = {"R0": dist.LogNormal(np.log(3), 0.2), "gamma": dist.LogNormal(np.log(0.25), 0.5)}
    result = fitted(rhs, 1.0, priors, {"R0": 3.0, "gamma": 0.25})
    best, r0 = result.combinations().iloc[0], np.median(result.draws["R0"])
    assert abs(best.R0 / best.gamma - r0 / (r0 - 1)) < 0.1  # the step to which it may be rounded
    assert len(result.combinations()) == 1


@pytest.mark.slow
def test_only_bioavailability_over_volume_is_known():
    priors = {"F": dist.Uniform(0.05, 1), "V": dist.LogNormal(2, 1), "k": dist.LogNormal(-1, 1)}
    result = fitted(
        *(lambda t, y, p: -p["k"] * y, lambda p: 100 * p["F"], priors),
        *({"F": 0.5, "V": 10.0, "k": 0.3}, lambda y, p: y / p["V"]),
    )
    assert set(result.combinations().index) == {"k", "F / V"}
    assert any("F (upper, 1)" in note and "'V' too" in note for note in result.notes)


@pytest.mark.slow
def test_nothing_is_undetermined_on_lynx_and_hare():
    result = cases.lynx_hare(progress=False)
    assert len(result.combinations()) == len(result.draws)
    assert not any("is known" in note for note in result.notes)


@pytest.mark.parametrize("seed", range(5))
def test_planted_exponents_are_found_among_bystanders(seed):
    rng = np.random.default_rng(seed)
    exponents = np.array([1, *rng.choice([-2, -1, 1, 2], 2), 0, 0])
    prior, logs = rng.normal(size=(2, 4000, 5))
    logs -= 0.99 * np.outer(logs @ exponents, exponents) / (exponents @ exponents)
    table = Combinations(list("abcde"), np.exp(logs), np.exp(prior)).table()
    assert table[list("abcde")].to_numpy().tolist() == [exponents.tolist()]


def test_power_scaling_agrees_with_a_fit_under_the_changed_prior(tmp_path):
    def under(sd):
        priors = {"u": dist.Normal(1, sd), "y0": dist.Uniform(-5, 5)}
        return jmmc.fit(linear(priors=priors), linear_data(), progress=False)

    under(0.12).save(tmp_path / "a.nc")
    usual, weaker = jmmc.load(tmp_path / "a.nc"), under(0.12 / 0.8**0.5)
    assert set(usual.to_datatree()["log_prior"].data_vars) == {"u", "y0"}
    table, before, after = usual.prior_sensitivity(0.8), usual.summary(), weaker.summary()
    error = 5 * (1 / before.ess + 1 / after.ess) ** 0.5
    shift = (after["mean"] - before["mean"]) / before.sd
    assert (abs(table.prior_shift - shift) < error).all() and shift["u"] > 2 * error["u"]
    assert (abs(table.prior_sd_ratio - after.sd / before.sd) < error).all()
    assert "conflict" in table.note["u"] and "blind to the bounds" in table.note["y0"]
    assert "cannot be trusted" in usual.prior_sensitivity(0.01).note["u"]
    assert (linear_fit().prior_sensitivity().prior < 0.05).all()


def test_the_gain_of_a_linear_gaussian_design():
    designs = {"early": [0.0], "late": [5.0, 6.0], "many": np.linspace(0, 6, 60)}
    table = jmmc.compare_designs(LINEAR, linear_fit(), designs)
    before = DESIGN.T @ DESIGN / NOISE**2 + np.eye(2) / 4
    for name, t in designs.items():
        x = np.column_stack([1 - np.exp(-np.array(t)), np.exp(-np.array(t))])
        after = before + x.T @ x / NOISE**2
        row, gain = table.loc[name], np.log(np.linalg.det(after) / np.linalg.det(before)) / 2
        assert abs(row.gain - gain) < 4 * row.gain_error < gain / 2
        assert np.allclose(row[["u", "y0"]], np.diag(np.linalg.inv(after)) ** 0.5, 0.05)
    assert table.index[0] == "many"


@pytest.mark.slow
def test_a_decay_is_best_sampled_after_one_time_constant():
    model = jmmc.Model(
        lambda t, y, p: -p["k"] * y,
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.02)},
        {"k": dist.LogNormal(0, 1)},
        derived=lambda p: {"half_life": np.log(2) / p["k"]},
    )
    result = jmmc.fit(model, {"t": [0.3], "y": [np.exp(-0.15)]}, progress=False)
    table = jmmc.compare_designs(model, result, {t: [t] for t in (0.5, 1.0, 2.0, 4.0, 8.0)})
    assert table.index[0] == table.k.idxmin() == 2.0
    assert table.half_life[2.0] < table.half_life[8.0]


@pytest.mark.slow
def test_new_subjects_teach_about_their_population():
    """Each subject's constant level is its own, so all is Gaussian."""
    model = jmmc.Model(
        lambda t, y, p: 0 * y,
        lambda p: p["own"],
        lambda t, y, p: {"y": dist.Normal(y, 0.5)},
        {"mu": dist.Normal(0, 2), "own": jmmc.PerExperiment(lambda p: dist.Normal(p["mu"], 1))},
    )

    def subjects(ids):
        return pd.DataFrame({"id": ids, "t": 1.0})

    data = subjects(range(8)).assign(y=np.random.default_rng(0).normal(0, 1, 8))
    result = jmmc.fit(model, data, by="id", progress=False)
    row = jmmc.compare_designs(model, result, {"more": subjects(range(10, 30))}).iloc[0]
    before, after = 1 / 4 + 8 / 1.25, 1 / 4 + 28 / 1.25
    assert abs(row.gain - np.log(after / before) / 2) < 4 * row.gain_error
    assert abs(row.mu * after**0.5 - 1) < 0.05
    assert list(result.prior_sensitivity().index) == ["mu"] == list(result.combinations().index)


def test_the_error_of_a_gain_widens_where_the_draws_cannot_resolve_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    y = rng.normal(x[:300], 1e-4)
    found = information.nested(x, -(((y - x.T) / 1e-4) ** 2) / 2)
    assert abs(found.gain - np.log(1e4)) < 2 * found.error and found.gap > 0.5


@pytest.mark.parametrize(
    "designs, message", [([1.0], "give a dict"), ({"a": [-1.0]}, r"In designs\['a'\]")]
)
def test_refusals(designs, message):
    with pytest.raises(jmmc.InputError, match=message):
        jmmc.compare_designs(LINEAR, linear_fit(), designs)
