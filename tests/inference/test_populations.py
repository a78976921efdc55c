"""Populations, against closed forms and published references."""

import functools
import re
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import population_cases
import pytest
from models import assert_moments, same_draws
from numpyro import distributions as dist
from scipy import stats
from scipy.special import logsumexp

import jmmc
from jmmc._compile.tiles import tiled
from jmmc._deadline import Deadline
from jmmc._inference.request import Request
from jmmc._model.model import definition_of
from jmmc._sampling import strategy
from jmmc._sampling.checkpoint import Checkpoint
from jmmc._sampling.subjects import geometry, sweep
from jmmc._targets.population import PopulationTarget
from jmmc._verdict import subjects
from scripts.studies import calibration

NOISE = 0.5


def lines(slope=lambda p: p["slope"], **options):
    priors = {
        "mean": dist.Normal(0, 1),
        "spread": dist.HalfNormal(0.5),
        "drift": dist.Normal(0, 1),
        "slope": jmmc.PerExperiment(lambda p: dist.Normal(p["mean"], p["spread"])),
    }
    return jmmc.Model(
        lambda t, y, p: slope(p) + p["drift"] * p["x"],
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, NOISE)},
        priors,
        inputs=["x"],
        **options,
    )


LINES = lines()


@functools.cache
def table():
    """Most subjects have one row that says little, so the spread's funnel is open to 0."""
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(48), [1] * 46 + [60, 50])
    x, t = rng.normal(0, 1, 48)[who], rng.uniform(0.2, 1, len(who))
    y = rng.normal(t * (rng.normal(1, 0.2, 48)[who] + 0.5 * x), NOISE)
    return pd.DataFrame({"who": who, "t": t, "x": x, "y": y})


def exact():
    """Given the spread all is Gaussian. Returns each quantity's mean and sd, and the evidence."""
    who, t, x, y = table().to_numpy().T
    design = np.column_stack([t, t * x, np.eye(48)[who.astype(int)] * t[:, None]])
    spreads, logs, means, squares = (np.arange(400) + 0.5) / 200, [], [], []
    views = np.array([np.eye(50)[0], np.eye(50)[1], np.eye(50)[[0, 2]].sum(0)])
    for spread in spreads:
        prior = np.diag([1, 1, *[spread**2] * 48])
        marginal = design @ prior @ design.T + NOISE**2 * np.eye(len(y))
        gain = np.linalg.solve(marginal, design @ prior).T
        level = -(y @ np.linalg.solve(marginal, y) + np.linalg.slogdet(2 * np.pi * marginal)[1]) / 2
        logs.append(level + stats.halfnorm.logpdf(spread, scale=0.5) - np.log(200))
        means.append([*views @ gain @ y, spread])
        variances = np.diag(views @ (prior - gain @ design @ prior) @ views.T)
        squares.append(np.square(means[-1]) + np.append(variances, 0))
    weights = np.exp(logs - logsumexp(logs))
    mean = weights @ means
    moments = zip(mean, np.sqrt(weights @ squares - mean**2), strict=True)
    return dict(zip(["mean", "drift", "slope[0]", "spread"], moments, strict=True)), logsumexp(logs)


def assert_exact(result):
    moments, evidence = exact()
    for name, (mean, sd) in moments.items():
        assert_moments(result, name, mean, sd)
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error < 0.5


@pytest.mark.slow
def test_a_linear_gaussian_population_and_its_evidence():
    result = jmmc.fit(LINES, table(), by="who", progress=False)
    assert_exact(result)
    assert result.draws["slope"].shape == (*result.draws["mean"].shape, 48)
    printed = str(result)
    assert "slope[" not in printed and printed.index("drift") < printed.index("48 subjects")


@pytest.mark.filterwarnings("ignore:The result is not")
@pytest.mark.parametrize("part", ["subjects", "shared"])
@pytest.mark.slow
def test_it_is_missed_without_a_hastings_term(part):
    with calibration.broken(part):
        result = jmmc.fit(lines(), table(), by="who", draws=100, progress=False)
    errors = [
        abs(result.summary().loc[name, "sd"] / sd - 1) * result.summary().loc[name, "ess"] ** 0.5
        for name, (_, sd) in exact()[0].items()
    ]
    assert max(errors) > 5


@pytest.mark.parametrize("saves", [3, 12])
@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_draws(saves, tmp_path):
    fit = functools.partial(jmmc.fit, LINES, table(), by="who", draws=150, progress=False)
    save, count = Checkpoint.save, iter(range(1, 1000))

    def interrupted(*args):
        save(*args)
        if next(count) == saves:
            raise KeyboardInterrupt

    with mock.patch.object(Checkpoint, "save", interrupted), pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path)
    resumed, whole = fit(checkpoint=tmp_path), fit()
    assert same_draws(resumed, whole) and resumed.log_evidence == whole.log_evidence


@pytest.mark.filterwarnings("ignore:The result is not")
@pytest.mark.slow
def test_short_units_each_leave_an_answer_and_resume_as_one_run(tmp_path, monkeypatch):
    fit = functools.partial(jmmc.fit, LINES, table(), by="who", draws=50, progress=False)
    monkeypatch.setattr(strategy, "_UNIT", 0.02)
    whole, save, states = fit(), Checkpoint.save, []
    monkeypatch.setattr(Checkpoint, "save", lambda *args: states.append(args[1]) or save(*args))
    for is_due in (lambda state: True, lambda state: len(state.history.x) > 0):  # within a round
        passed = property(lambda _, is_due=is_due: bool(states) and is_due(states[-1]))
        with mock.patch.object(Deadline, "has_passed", passed):
            result = fit(checkpoint=tmp_path, seconds=9)
        assert "cut short" in str(result) and "48 subjects" in str(result)
    result.save_report(tmp_path / "report.html")
    assert states[-1].phase == "settle" and same_draws(fit(checkpoint=tmp_path), whole)


def test_a_stored_run_that_moved_everything_at_once_goes_on_so(tmp_path):
    problem = definition_of(LINES).read(table(), None, "who", {})
    request = Request(0, None, None, "auto", tmp_path, 1.0)
    assert request.moves_by_subject(problem)
    stored = Request(0, None, None, "auto", Path(__file__).parents[1] / "stored/checkpoint-2", 1.0)
    assert not stored.moves_by_subject(problem)


@pytest.mark.slow
def test_one_stuck_subject_is_named_and_the_remedy_works():
    """Subject 46, with x = 0, shows only the square of its slope's distance from 1."""
    model = lines(lambda p: jax.numpy.where(p["x"] == 0, 300 * (p["slope"] - 1) ** 2, p["slope"]))
    data = table().copy()
    data.loc[data["who"] == 46, ["x", "y"]] = np.outer(data["t"][data["who"] == 46], [0, 12])
    with pytest.warns(UserWarning, match=r"stuck: 'slope\[46\]'.*leave the subject out"):
        result = jmmc.fit(model, data, by="who", effort=0.05, progress=False)
    assert result.log_evidence is None
    data.loc[data["who"] == 46, "y"] = [0.0] + [np.nan] * 59
    data.loc[data["who"] == 46, "t"] = 0.0  # as good as left out, in the same compiled shapes
    assert jmmc.fit(model, data, by="who", progress=False).ok


def test_thousands_of_subjects_raise_no_false_alarm_and_hide_no_stuck_one():
    draws = np.asfortranarray(np.random.default_rng(0).standard_normal((64, 100, 3002)))
    review = functools.partial(subjects.review, np.arange(3001) > 0, False)
    assert review(draws).passes
    draws[5, :, 1234] = 4 + 0.1 * draws[5, :, 1234]
    found = review(draws)
    assert not found.passes and found.diagnostics.ess.argmin() == 1234


def test_a_stuck_subject_is_named_before_one_that_it_holds_up():
    rng = np.random.default_rng(0)
    draws = np.asfortranarray(rng.standard_normal((64, 100, 22)))
    draws[..., 1] = rng.standard_normal((64, 1)) + 0.4 * draws[..., 1]
    draws[..., 2] = 0.001 * draws[..., 2] + (np.arange(100) < rng.integers(-50, 50, (64, 1)))
    draws[:40, :, 2] = 0.001 * rng.standard_normal((40, 100))
    is_own, names = np.arange(21) > 0, [f"k[{i}]" for i in range(21)]
    found = subjects.review(is_own, False, draws).diagnostics
    facts = mock.Mock(is_own=is_own, diagnostics=found, names=names, draws_were_fixed=False)
    assert found.ess[1] < found.ess[2] and "stuck: 'k[2]', 'k[1]'" in next(subjects.check(facts))


def test_short_subjects_do_not_pay_for_a_long_one():
    sizes = np.array([3] * 90 + [500] + [40] * 9)
    tiles = tiled(sizes, sizes, lambda members: sizes[members].max())
    work = sum(m.size * longest for m, longest in zip(tiles.members, tiles.data, strict=True))
    assert work < 1.5 * sizes.sum()
    assert (np.concatenate([m.ravel() for m in tiles.members])[tiles.places] == range(100)).all()


def test_the_sweep_lowers_for_cuda_without_a_callback(monkeypatch, double):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    target = PopulationTarget(definition_of(lines()).read(table(), None, "who", {}))
    chain = sweep.Chain(np.zeros((8, 3)), np.zeros((8, 48, 1)), np.arange(8, dtype=np.uint32))
    arguments = target.arguments(target.setting_for(None, None, (0, 0)))
    counts = np.uint32(0), np.int32(0), np.int32(1), np.int32(1)
    shared = sweep.Shared(
        geometry.uninformed(48, 1, 3, 1), target.tiles, arguments, *counts, 1.0, 1.0, 0.5
    )
    program = jax.vmap(sweep.sweeps(target.subjects("linear"), target.in_likelihood), (0, None))
    text = jax.export.export(jax.jit(program), platforms=["cuda"])(chain, shared).mlir_module()
    assert "stablehlo.while" in text and not re.search("custom_call @\\w*callback", text)


@pytest.mark.slow
def test_nonlinear_subjects_that_share_nothing():
    """Each has its own one-dimensional posterior, and a fifth of the prior blows up."""
    model = jmmc.Model(
        lambda t, y, p: p["k"] * y**2,
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.05)},
        {"k": jmmc.PerExperiment(dist.Normal(0, 1.2))},
    )
    y = np.linspace(0.5, 2, 45)
    result = jmmc.fit(model, {"who": range(45), "t": 1, "y": y}, by="who", progress=False)
    k = np.linspace(-4, 0.9, 20_000)
    weights = stats.norm.pdf(k, 0, 1.2) * stats.norm.pdf(y[:, None], 1 / (1 - k), 0.05)
    for i in (0, 20, 44):
        mean = np.average(k, weights=weights[i])
        sd = np.average((k - mean) ** 2, weights=weights[i]) ** 0.5
        assert_moments(result, f"k[{i}]", mean, sd)
    evidence = np.log(np.trapezoid(weights, k)).sum()
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error + 0.02


@pytest.mark.parametrize("name", population_cases.POPULATIONS)
@pytest.mark.slow
def test_real_populations(name):
    result = population_cases.fit_population(name, progress=False)
    assert result.ok, result.warnings
    means, sds, own = population_cases.population_errors(name, result)
    assert means < 0.1 and sds < 0.1 and own < 0.15
