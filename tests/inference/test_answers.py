"""There is an answer after every stage: `seconds=`, `approximate` and the progress line."""

import itertools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from models import LINEAR, assert_linear_posterior, linear_data, same_draws
from numpyro import distributions as dist

import jmmc
from jmmc import _progress
from jmmc._deadline import Deadline
from jmmc._sampling import strategy
from jmmc._sampling.checkpoint import Checkpoint
from jmmc._sampling.modes import laplace
from jmmc._sampling.warmup import legs

DATA = linear_data()
pytestmark = pytest.mark.filterwarnings("ignore:The result is not")


def fit(**options):
    return jmmc.fit(LINEAR, DATA, **{"progress": False, "draws": 60} | options)


@pytest.fixture
def hurried_witness(monkeypatch):
    """As for a costly model: the leg from the prior ends early, and a bridge must do."""
    monkeypatch.setitem(strategy._BUDGETS, "witness", 1e-4)


@pytest.fixture
def poor_approximation(monkeypatch):
    roots = laplace.laplace_roots
    monkeypatch.setattr(laplace, "laplace_roots", lambda *args: roots(*args) * [[30], [0.3]])
    monkeypatch.setattr(laplace, "_ROUNDS", 0)


def test_a_good_approximation_needs_no_stage_of_a_bridge(hurried_witness):
    result = fit()
    assert (result.info["bridges"], result.info["stages"]) == (1, 1)
    assert result.info["witness_beta"] < 1
    assert_linear_posterior(result, DATA)


def test_a_bridge_mends_a_poor_one_and_knows_the_evidence(
    hurried_witness, poor_approximation, monkeypatch
):
    ended, records = legs.ended, []
    monkeypatch.setattr(legs, "ended", lambda *a: records.append(a[1].tempering) or ended(*a))
    result = fit()
    assert_linear_posterior(result, DATA)
    found = records[0].group_evidence
    assert records[0].stage > 1
    assert abs(found.mean() - result.log_evidence) < 5 * found.std(ddof=1) / len(found) ** 0.5


def test_a_run_cut_short_at_each_unit_has_an_answer_and_resumes_as_it_was(
    hurried_witness, poor_approximation, tmp_path, monkeypatch
):
    whole, save, phases, stages = fit(), Checkpoint.save, [], set()
    mean, sd = whole.summary().loc["u", ["mean", "sd"]]
    monkeypatch.setattr(Checkpoint, "save", lambda *a: phases.append(a[1].phase) or save(*a))
    for before in itertools.count():
        monkeypatch.setattr(Deadline, "has_passed", property(lambda _, n=before: len(phases) > n))
        result = fit(checkpoint=tmp_path, seconds=5)
        if phases[-1] == "done":
            break
        (stage,) = re.findall(
            r"cut short by the limit of 5 seconds, at the stage '(\w+)'", result.warnings[0]
        )
        assert not result.ok and "same checkpoint" in result.warnings[0] and "NOT OK" in str(result)
        assert abs(result.modes["u"][0] - mean) < 3 * sd
        stages.add(stage)
    assert stages == {"find", "witness", "approximate", "bridge", "sample"}
    assert result.ok and same_draws(result, whole) and result.log_evidence == whole.log_evidence


def test_with_no_time_at_all_there_is_a_result_that_is_stored_drawn_and_predicted_from(tmp_path):
    result = fit(seconds=1e-3)
    assert not result.ok and "Allow more seconds" in result.warnings[0]
    result.save(tmp_path / "r.nc")
    result.save_report(tmp_path / "r.html")
    assert jmmc.load(tmp_path / "r.nc").modes.equals(result.modes)
    with pytest.warns(UserWarning, match="not to be trusted"):
        assert np.isfinite(jmmc.predict(LINEAR, result, [1.0]).summary()["mean"]).all()


def test_sample_takes_a_limit_too():
    result = jmmc.sample(
        lambda p: -(p["x"] ** 2), {"x": dist.Normal()}, seconds=1e-3, progress=False
    )
    assert "at beta = 0" in result.warnings[0] and result.draws["x"].size > 100


def test_ample_time_changes_nothing():
    assert same_draws(fit(seconds=1e4), fit())
    with pytest.raises(jmmc.InputError, match="seconds is 0"):
        fit(seconds=0)


def test_an_approximation_of_a_gaussian_is_as_good_as_a_fit():
    result = jmmc.approximate(LINEAR, DATA, progress=False)
    assert result.ok and result.summary()["ess"].min() > 3000
    assert_linear_posterior(result, DATA)
    best = result.modes.iloc[0]
    found = LINEAR.log_likelihood({"u": best["u"], "y0": best["y0"]}, DATA)
    assert best["log_likelihood"] == pytest.approx(found, abs=0.02)


def test_an_approximation_has_both_mirror_modes():
    model = jmmc.Model(
        lambda t, y, p: p["a"] ** 2,
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.01)},
        {"a": dist.Normal(0.5, 1)},
    )
    result = jmmc.approximate(model, {"t": [1.0], "y": [1.0]}, progress=False)
    share, error = 1 / (1 + np.exp(-1)), 5 * 0.5 / result.summary()["ess"].min() ** 0.5
    assert result.ok and abs(result.modes["share"][0] - share) < error
    np.testing.assert_allclose(result.modes["a"], [1, -1], atol=0.002)


def test_an_approximation_of_a_thin_ring_is_not_ok():
    model = jmmc.Model(
        lambda t, y, p: jnp.hypot(p["a"], p["b"]),
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 1e-4)},
        dict.fromkeys("ab", dist.Normal()),
    )
    result = jmmc.approximate(model, {"t": [1.0], "y": [1.0]}, progress=False)
    assert not result.ok and "Use fit" in result.warnings[0]


def test_progress_names_the_stages_and_never_runs_backwards(hurried_witness, monkeypatch):
    said, say = [], _progress.Progress.say

    def recorded(self, text, share):
        say(self, text, share)
        said.append((text, self._share))

    monkeypatch.setattr(_progress.Progress, "say", recorded)
    result = fit()
    texts, shares = zip(*said, strict=True)
    assert list(shares) == sorted(shares) and shares[-1] == 1
    assert {re.match(r"\w+", text)[0] for text in texts} >= {"find", "bridge", "sample", "judge"}
    best = [float(x) for text in texts for x in re.findall(r"best log likelihood (\S+)", text)]
    assert best == sorted(best) and abs(best[-1] - result.modes["log_likelihood"][0]) < 0.2
    assert any("s to the end" in text for text in texts)
