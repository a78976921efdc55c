"""Fits of one small model, with checkpoints, updates and storage. They share its compilation."""

import errno
import json
import os
import pickle
import shutil
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
from models import LINEAR, assert_linear_posterior, linear, linear_data, same_draws
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc import InputError
from jmmc._compile.llvm import machine
from jmmc._sampling import checkpoint

DATA, STORED = linear_data(), Path(__file__).parents[1] / "stored"


def fit(data=DATA, model=LINEAR, **options):
    return jmmc.fit(model, data, **{"progress": False, "draws": 60} | options)


@pytest.fixture(scope="module")
def result():
    return fit()


def test_defaults_give_the_exact_posterior_and_evidence():
    result = fit(draws=None)
    assert_linear_posterior(result, DATA)
    assert result.summary()["ess"].min() > 4000 and result.summary()["r_hat"].max() < 1.01
    assert result.draws["u"].dtype == np.float64 and "Verdict: ok" in str(result)


def test_xla_gives_it_too(monkeypatch):
    monkeypatch.setenv("JMMC_COMPILER", "xla")
    monkeypatch.setattr(machine, "flattened", lambda *args: pytest.fail("it is off"))
    assert_linear_posterior(fit(model=linear()), DATA)


def test_new_data_compile_nothing(result, caplog, monkeypatch):
    monkeypatch.setattr(machine, "flattened", lambda *args: pytest.fail("it compiles"))
    with jax.log_compiles():
        other = fit(linear_data(1))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
    assert_linear_posterior(other, linear_data(1))


def test_the_seed_alone_decides(result, capsys):
    assert same_draws(result, fit(progress=True)) and not same_draws(result, fit(seed=1))
    streams = capsys.readouterr()
    assert "12 rows" in streams.err and not streams.out


@pytest.mark.parametrize(
    "options", [{"proposal": "gaussian"}, {"proposal": "gradient"}, {"precision": "float32"}]
)
def test_other_ways_agree(options):
    result = fit(draws=150, **options)
    assert result.ok
    if "proposal" in options:
        assert (result.info["micro"], result.info["zeta"]) == (options["proposal"], 1)
    assert_linear_posterior(result, DATA)


def test_too_few_draws_raise_one_warning():
    with pytest.warns(UserWarning, match="not to be trusted") as caught:
        result = fit(draws=4, chains=16)
    assert len(caught) == 1 and not result.ok and "NOT OK" in str(result)


def test_misfit_is_noted():
    result = fit({"t": DATA["t"], "y": DATA["y"] + 2 * np.sin(3 * DATA["t"])})
    assert result.ok and "contradict the noise model" in " ".join(result.notes)


def test_storage_and_figures(result, tmp_path):
    result.save(tmp_path / "r.nc")
    for copy in (jmmc.load(tmp_path / "r.nc"), pickle.loads(pickle.dumps(result))):
        assert same_draws(result, copy) and str(copy) == str(result) and copy.info == result.info
        assert copy.to_datatree().identical(result.to_datatree())
    tree = result.to_datatree()
    assert tree["posterior"]["u"].dims == ("chain", "draw") and "lp" in tree["sample_stats"]
    np.testing.assert_array_equal(tree["observed_data"]["y"], DATA["y"])
    figures = (
        copy.plot_corner(),
        copy.plot_traces(),
        copy.plot_marginals(["u"]),
        copy.plot_predictive(),
    )
    assert [len(figure.axes) for figure in figures] == [3, 2, 1, 1]
    times, median = figures[3].axes[0].lines[0].get_data()
    exact = result.draws["u"].mean() + (result.draws["y0"] - result.draws["u"]).mean() * np.exp(
        -times
    )
    np.testing.assert_allclose(median, exact, atol=0.05)  # five errors of a median of 1,024
    with h5py.File(tmp_path / "r.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        jmmc.load(tmp_path / "r.nc")
    (tmp_path / "r.nc").write_bytes((tmp_path / "r.nc").read_bytes()[:999])
    with pytest.raises(InputError, match="damaged"):
        jmmc.load(tmp_path / "r.nc")


def test_an_update_gives_the_posterior_of_all_rows(tmp_path):
    partial = {"t": DATA["t"][:-1], "y": DATA["y"][:-1]}
    earlier = fit(partial)
    earlier.save(tmp_path / "earlier.nc")
    updated = fit(start=tmp_path / "earlier.nc")
    assert_linear_posterior(updated, DATA)
    assert updated.info["warmup_solves"] < earlier.info["warmup_solves"] / 3
    with pytest.raises(InputError, match="11 old row"):
        fit(linear_data(1), start=earlier)
    with pytest.raises(InputError, match="parameters changed"):
        fit(model=linear(priors=dict.fromkeys(["u", "y0", "z"], dist.Normal())), start=earlier)
    with pytest.raises(InputError, match="priors or equations changed"):
        fit(model=linear(priors=dict.fromkeys(["u", "y0"], dist.Normal())), start=earlier)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_run_interrupted_after_every_step_is_the_same_run(result, tmp_path, monkeypatch):
    def interrupt(self, run, plan):
        save(self, run, plan)
        phases.append(run.phase)
        raise KeyboardInterrupt

    phases, save = [], checkpoint.Checkpoint.save
    monkeypatch.setattr(checkpoint.Checkpoint, "save", interrupt)
    while "done" not in phases:
        with pytest.raises(KeyboardInterrupt):
            fit(checkpoint=tmp_path)
    assert set(phases) == {"find", "witness", "compare", "settle", "sample", "done"}
    monkeypatch.undo()
    resumed = fit(checkpoint=tmp_path)
    assert same_draws(result, resumed) and resumed.log_evidence == result.log_evidence


def test_a_full_disk_keeps_the_last_checkpoint(result, tmp_path, monkeypatch):
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left"):
        fit(checkpoint=tmp_path)
    assert list(contents(tmp_path)) == ["state.npz"]
    assert same_draws(result, fit(checkpoint=tmp_path))


def test_checkpoints_extend_and_refuse(result, tmp_path, monkeypatch):
    fit(checkpoint=tmp_path, draws=40)
    assert same_draws(result, fit(checkpoint=tmp_path))
    before, wider = contents(tmp_path), linear(priors=dict.fromkeys(["u", "y0"], dist.Normal(0, 3)))
    changes = [({"seed": 1}, "seed"), ({"data": linear_data(1)}, "data"), ({"draws": 50}, "draws")]
    for change, message in [*changes, ({"model": wider}, "priors that this model does not")]:
        with pytest.raises(InputError, match=message):
            fit(checkpoint=tmp_path, **change)
    with pytest.raises(InputError, match="Cannot write"):
        fit(checkpoint=tmp_path / "state.npz" / "below")
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 0)
        with pytest.raises(InputError, match=r"newer.*Upgrade"):
            fit(checkpoint=tmp_path)
    assert contents(tmp_path) == before
    next(tmp_path.glob("draws*")).write_bytes(b"PK")
    with pytest.raises(InputError, match="damaged"):
        fit(checkpoint=tmp_path)


def test_format_version_1_still_opens(tmp_path):
    stored, expected = (
        jmmc.load(STORED / "result-1.nc"),
        json.loads((STORED / "result-1.json").read_text()),
    )
    assert stored.summary()["mean"].to_dict() == pytest.approx(expected["mean"], rel=1e-12)
    assert (stored.ok, stored.log_evidence) == (True, expected["log_evidence"])
    assert stored.plot_predictive().axes
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "run")  # stopped after 25 of its draws
    resumed = fit(checkpoint=tmp_path / "run", chains=32, draws=75)
    np.testing.assert_array_equal(resumed.draws["u"][:, :25], stored.draws["u"][:, :25])
    assert_linear_posterior(resumed, DATA)


def test_a_result_of_format_2_opens_whole():
    stored = jmmc.load(STORED / "result-2.nc")
    assert_linear_posterior(stored, DATA)
    assert {"log_likelihood", "posterior_predictive", "prior"} <= set(stored.to_datatree().children)
    assert stored.plot_predictive().axes


def test_a_result_of_format_3_opens_whole():
    stored = jmmc.load(STORED / "result-3.nc")
    assert_linear_posterior(stored, DATA)
    (best,) = stored.modes.to_dict("records")
    assert best["log_likelihood"] == pytest.approx(
        LINEAR.log_likelihood(best_of(best), DATA), abs=0.02
    )


def test_a_result_of_format_5_has_its_log_priors_and_an_earlier_one_says_that_it_lacks_them():
    stored = jmmc.load(STORED / "result-5.nc")
    assert_linear_posterior(stored, DATA)
    exact = -(stored.draws["u"] ** 2) / 8 - np.log(8 * np.pi) / 2
    assert np.allclose(stored.to_datatree()["log_prior"]["u"], exact, atol=1e-5)
    assert (stored.prior_sensitivity().prior < 0.05).all() and len(stored.combinations()) == 2
    with pytest.raises(jmmc.InputError, match="from results of format 5 on"):
        jmmc.load(STORED / "result-3.nc").prior_sensitivity()


def best_of(row):
    return {name: row[name] for name in ("u", "y0")}


def test_an_earlier_result_has_modes_without_a_likelihood():
    (best,) = jmmc.load(STORED / "result-2.nc").modes.to_dict("records")
    assert best["share"] == 1 and np.isnan(best["log_likelihood"]) and np.isfinite(best["u"])


@pytest.mark.parametrize("phase", ["temper", "settle"])
def test_a_checkpoint_from_the_earlier_warm_up_goes_on(phase, tmp_path):
    shutil.copytree(STORED / f"checkpoint-6-{phase}", tmp_path / "run")
    assert_linear_posterior(fit(checkpoint=tmp_path / "run", chains=32, draws=75), DATA)


def test_format_2_had_its_columns_in_the_models_order(tmp_path):
    jmmc.load(STORED / "result-2-two-columns.nc").save(tmp_path / "again.nc")
    tree = jmmc.load(tmp_path / "again.nc").to_datatree()
    scores, seen = tree["log_likelihood"]["values"], tree["observed_data"]["values"]
    k = tree["posterior"]["k"].sel(chain=scores.chain, draw=scores.draw).values[..., None]
    left = np.exp(-k * np.linspace(0.5, 4, 5))
    means = np.concatenate([left, np.delete(1 - left, 1, -1)], -1)
    assert scores.value_id[[0, 6]].values.tolist() == ["parent[0]", "product[2]"]
    exact = stats.norm.logpdf(seen, means, [0.05] * 5 + [0.5] * 4)
    np.testing.assert_allclose(scores, exact, atol=0.02)


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6, 7, 8, 9])
def test_later_checkpoints_still_open(version, tmp_path):
    shutil.copytree(STORED / f"checkpoint-{version}", tmp_path / "run")
    with np.load(tmp_path / "run/draws-0-000000000.npz") as stored:
        first = stored["draws"][..., 0]
    resumed = fit(checkpoint=tmp_path / "run", chains=32, draws=75)
    np.testing.assert_array_equal(next(iter(resumed.draws.values()))[:, :25], first)
    assert_linear_posterior(resumed, DATA)
