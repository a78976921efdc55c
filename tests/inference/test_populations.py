"""Populations, against closed forms and published references."""

import functools
import re
import shutil
import warnings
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
from scipy.special import expit, logsumexp, softmax

import jmmc
from jmmc import mmc
from jmmc._compile.tiles import tiled
from jmmc._deadline import Deadline
from jmmc._inference.request import Request
from jmmc._model.model import definition_of
from jmmc._results import population
from jmmc._sampling import strategy
from jmmc._sampling.checkpoint import Checkpoint
from jmmc._sampling.subjects import cells, geometry, sweep
from jmmc._sampling.subjects.one_entry import OneEntry
from jmmc._targets.population import PopulationTarget
from jmmc._verdict import shares, subjects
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


def exact(rows=None):
    """Given the spread all is Gaussian. Returns each quantity's mean and sd, and the evidence."""
    labels, t, x, y = (table() if rows is None else rows).to_numpy().T
    who, n = np.unique(labels, return_inverse=True)[1], len(set(labels))
    design = np.column_stack([t, t * x, np.eye(n)[who] * t[:, None]])
    spreads, logs, means, squares, unit = (np.arange(400) + 0.5) / 200, [], [], [], np.eye(n + 2)
    views = np.array([unit[0], unit[1], unit[0] + unit[2], unit[0] + unit[-1]])
    for spread in spreads:
        variances = np.array([1, 1, *[spread**2] * n])
        covariance = np.linalg.inv(design.T @ design / NOISE**2 + np.diag(1 / variances))
        centre = covariance @ design.T @ y / NOISE**2
        level = (
            stats.norm.logpdf(y, design @ centre, NOISE).sum() - (centre**2 / variances).sum() / 2
        )
        level += (np.linalg.slogdet(covariance)[1] - np.log(variances).sum()) / 2
        logs.append(level + stats.halfnorm.logpdf(spread, scale=0.5) - np.log(200))
        means.append([*views @ centre, spread])
        squares.append(np.square(means[-1]) + np.append(np.diag(views @ covariance @ views.T), 0))
    weights = np.exp(logs - logsumexp(logs))
    mean, names = (
        weights @ means,
        ["mean", "drift", "slope[0]", f"slope[{labels.max():.0f}]", "spread"],
    )
    moments = zip(mean, np.sqrt(weights @ squares - mean**2), strict=True)
    return dict(zip(names, moments, strict=True)), logsumexp(logs)


@functools.cache
def fitted():
    return jmmc.fit(LINES, table(), by="who", progress=False)


def assert_exact(result):
    moments, evidence = exact()
    for name, (mean, sd) in moments.items():
        assert_moments(result, name, mean, sd)
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error < 0.5


@pytest.mark.slow
def test_a_linear_gaussian_population_and_its_evidence():
    assert_exact(result := fitted())
    assert result.draws["slope"].shape == (*result.draws["mean"].shape, 48)
    printed = str(result)
    assert "slope[" not in printed and printed.index("drift") < printed.index("48 subjects")


@pytest.mark.slow
def test_the_same_in_xlas_tiles(monkeypatch):
    monkeypatch.setenv("JMMC_COMPILER", "xla")
    assert_exact(result := jmmc.fit(lines(), table(), by="who", progress=False))
    assert result.info["compiler"] == "xla"


@pytest.mark.slow
def test_leaving_one_subject_out_gives_the_ratio_of_the_evidences(tmp_path):
    from arviz_stats import loo

    fitted().save(tmp_path / "a.nc")
    tree = jmmc.load(tmp_path / "a.nc").to_datatree(by_experiment=True)
    with warnings.catch_warnings(action="ignore"):
        found = loo(tree, pointwise=True)
    scores, evidence = tree["log_likelihood"]["experiments"].values, exact()[1]
    for who in (0, 7, 23):
        inverse = np.exp(-scores[..., who]).mean(1)  # whose mean is that ratio's inverse
        error = inverse.std() / inverse.mean() / len(inverse) ** 0.5
        known = evidence - exact(table()[table().who != who])[1]
        assert abs(found.elpd_i.sel(experiment=who) - known) < 5 * error < 1
    # Long records sway θ, so their inverses have no variance. Check their scores draw by draw.
    kept = tree["log_likelihood"].draw.values
    theta = np.column_stack(
        [fitted().draws[k][:, kept].ravel() for k in ("mean", "drift", "spread")]
    )
    for who in (46, 47):
        _, t, x, y = table()[table().who == who].to_numpy().T
        known = [
            stats.multivariate_normal.logpdf(
                y, t * (mean + drift * x), NOISE**2 * np.eye(len(t)) + spread**2 * np.outer(t, t)
            )
            for mean, drift, spread in theta
        ]
        ratios = np.exp(known - scores[..., who].ravel())
        assert abs(ratios.mean() - 1) < 5 * ratios.std() / len(ratios) ** 0.5 < 0.02


@pytest.mark.slow
def test_a_new_patient_has_the_posterior_that_a_fit_with_it_would_give():
    rows = pd.DataFrame({"who": 99, "t": [0.5, 0.8, 1.0, 1.0], "x": 1.0, "y": [1.4, 2.1, 2.4, 2.2]})
    found = jmmc.predict(LINES, fitted(), rows, given=rows, draws=2000).parameters
    known, before = exact(pd.concat([table(), rows]))[0], exact()[0]
    for name, x in {"slope[99]": found["slope"], "spread": found["spread"]}.items():
        assert abs(x.mean() - known[name][0]) < 5 * known[name][1] / 1000**0.5
    assert known["spread"][0] - before["spread"][0] > 6 * known["spread"][1] / 1000**0.5
    with pytest.warns(UserWarning, match=r"new subject.s. 99.*given="):
        jmmc.predict(LINES, fitted(), rows)
    with pytest.raises(jmmc.InputError, match="given has 7, whose rows the result has seen"):
        jmmc.predict(LINES, fitted(), rows, given=rows.assign(who=7))


@pytest.mark.slow
def test_what_the_report_says_of_the_subjects(tmp_path):
    result, (_, t, x, _) = fitted(), table().to_numpy().T
    means = {name: draws.mean((0, 1)) for name, draws in result.draws.items()}
    rows = result.residuals().sort_values(["experiment", "time"])
    order = np.lexsort([t, table().who])
    for name, slope in {"pred": means["mean"], "ipred": means["slope"][table().who]}.items():
        np.testing.assert_allclose(rows[name], (t * (slope + means["drift"] * x))[order], atol=0.15)
    assert stats.kstest(rows.npde, "norm").pvalue > 1e-3
    expected = 1 - (means["slope"] - means["mean"]).std(ddof=1) / means["spread"]
    assert result.shrinkage().shrinkage["slope"] == pytest.approx(expected, abs=0.03)
    assert len(result.plot_visual_check(by="x").axes) == 3
    with pytest.raises(jmmc.InputError, match="by is 'z'; use one of 'x'"):
        result.plot_visual_check(by="z")
    with pytest.raises(jmmc.InputError, match="knows of no dose"):
        result.plot_visual_check(after_dose=True)
    result.save_report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(
        title in page for title in ("Shrinkage", "against covariates", "Predictions against")
    )


def test_npde_is_normal_and_independent_only_under_the_right_model():
    rng, who = np.random.default_rng(0), np.repeat(np.arange(150), 4)

    def studies(n, spread):
        return np.exp(rng.normal(0, spread, (n, 150))[:, who] + rng.normal(0, 0.3, (n, 600)))

    data = studies(1, 1.0)[0]
    right, wrong = (population.npde(data, studies(500, spread), who) for spread in (1.0, 0.2))
    assert stats.kstest(right, "norm").pvalue > 1e-3 > stats.kstest(wrong, "norm").pvalue
    assert abs(np.corrcoef(right[::4], right[1::4])[0, 1]) < 4 / 150**0.5


@pytest.mark.filterwarnings("ignore:The result is not")
@pytest.mark.slow
def test_the_approximation_is_at_the_mode_of_the_exact_marginal():
    """Laplace's method is exact for these subjects."""
    result, (moments, evidence) = (
        jmmc.approximate(LINES, table(), by="who", progress=False),
        exact(),
    )
    for name in ("mean", "drift"):
        assert abs(result.draws[name].mean() - moments[name][0]) < 0.3 * moments[name][1]
    assert (
        not result.ok and "FOCE" in result.warnings[0] and abs(result.log_evidence - evidence) < 1
    )


@pytest.mark.parametrize(("version", "phase"), [(6, "temper"), (6, "sample"), (8, "sample")])
@pytest.mark.slow
def test_a_stored_checkpoint_goes_on(version, phase, tmp_path):
    stored = Path(__file__).parents[1] / f"stored/checkpoint-{version}-subjects-{phase}"
    shutil.copytree(stored, tmp_path / "run")
    kept = [np.load(path)["draws"][..., 0] for path in (tmp_path / "run").glob("draws-*")]
    result = jmmc.fit(
        LINES, table(), by="who", draws=150, checkpoint=tmp_path / "run", progress=False
    )
    assert_exact(result)
    assert len(kept) == (phase == "sample")
    assert all(np.array_equal(x, result.draws["mean"][:, : x.shape[1]]) for x in kept)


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
    monkeypatch.setattr(strategy, "_UNIT", 0.002)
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
def test_a_subject_with_two_narrow_modes_is_in_each_by_its_mass():
    """Subject 46, with x = 0, shows only the square of its slope's distance from 1."""
    model = lines(lambda p: jax.numpy.where(p["x"] == 0, 300 * (p["slope"] - 1) ** 2, p["slope"]))
    data = table().copy()
    data.loc[data["who"] == 46, ["x", "y"]] = np.outer(data["t"][data["who"] == 46], [0, 12])
    result = jmmc.fit(model, data, by="who", progress=False)
    mean, spread, slope = (
        result.draws["mean"],
        result.draws["spread"],
        result.draws["slope"][..., 46],
    )
    # Given θ, the modes at 0.8 and 1.2 have the odds that the population gives them.
    gaps = (slope > 1) - expit(0.4 * (mean - 1) / spread**2)
    assert result.ok and 0.1 < (slope > 1).mean() < 0.9
    assert abs(gaps.mean()) < 5 * gaps.mean(1).std() / len(gaps) ** 0.5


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
    arguments = target.arguments(target.for_climbing(None))
    counts = np.uint32(0), np.int32(0), np.int32(1), np.int32(1)
    shared = sweep.Shared(
        geometry.uninformed(48, 1, 3, 1), target.tiles, arguments, *counts, 1.0, 0.5
    )
    sweeps = sweep.sweeps(target.subjects("linear"), target.in_likelihood, target.in_equations)
    program = jax.vmap(sweeps, (0, None))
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


def mirrored(**options):
    """The data show only the square of the shared `side`, whose prior favours one sign."""
    priors = {"side": dist.Normal(0.3, 1), "own": jmmc.PerExperiment(dist.Normal(0, 0.2))}
    model = jmmc.Model(
        lambda t, y, p: p["side"] ** 2 + p["own"],
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 0.1)},
        priors,
    )
    y = np.random.default_rng(0).normal(1, 0.05**0.5, 45)
    side = np.linspace(-2, 2, 8001)
    levels = stats.norm.logpdf(y[:, None], side**2, 0.05**0.5).sum(0) + stats.norm.logpdf(side, 0.3)
    rows = {"who": range(45), "t": 1, "y": y}
    return jmmc.fit(model, rows, by="who", progress=False, **options), side, levels


@pytest.mark.slow
def test_separate_modes_of_the_shared_parameters_get_their_masses(tmp_path):
    result, side, levels = mirrored(checkpoint=tmp_path)
    weights, evidence = softmax(levels), logsumexp(levels) + np.log(side[1] - side[0])
    mean = weights @ side
    assert result.ok and (tmp_path / "side-1").is_dir() and len(result.modes) == 2
    assert_moments(result, "side", mean, (weights @ (side - mean) ** 2) ** 0.5)
    assert mean > 6 * result.summary().loc["side", "mcse"]  # so equal shares would fail
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error < 0.1
    assert np.isfinite(result.to_datatree(by_experiment=True)["log_likelihood"].experiments).all()
    assert same_draws(mirrored(checkpoint=tmp_path)[0], result)


@pytest.mark.filterwarnings("ignore:The result is not")
@pytest.mark.slow
def test_a_run_that_is_cut_short_between_its_modes_shows_both(monkeypatch, tmp_path):
    save, phases = Checkpoint.save, []
    monkeypatch.setattr(Checkpoint, "save", lambda *a: phases.append(a[1].phase) or save(*a))
    monkeypatch.setattr(Deadline, "has_passed", property(lambda _: "done" in phases))
    result = mirrored(checkpoint=tmp_path, seconds=9)[0]
    assert "cut short" in result.warnings[0] and 0.2 < (result.draws["side"] > 0).mean() < 0.9
    result.save_report(tmp_path / "a.html")


def test_a_wall_parts_only_what_no_chain_crosses():
    noise, whole = np.random.default_rng(0).normal(size=(8, 25, 2)), cells.Cell.everywhere(2)
    peaks = np.array([[0.0, 0], [12, 1]])
    theta = noise + peaks[np.arange(8) % 2, None]
    cell = cells.divided(whole, peaks, theta)
    assert (cell.holds(theta) == (theta[..., 0] < 6)).all()
    assert (cell.neighbour().holds(theta) != cell.holds(theta)).all() and whole.holds(theta).all()
    theta[0, -1] = peaks[1]
    assert cells.divided(whole, peaks, theta) is cells.divided(whole, peaks, noise) is None


def test_shares_must_be_known_as_from_a_thousand_draws():
    even, lopsided = np.array([0.5, 0.5]), np.array([0.999, 0.001])
    assert not list(shares.check(even, np.full(2, 0.04)))
    assert not list(shares.check(lopsided, np.full(2, 0.4)))
    assert "50%, 50%" in next(shares.check(even, np.full(2, 0.05)))


@pytest.mark.parametrize("is_broken", [False, True])
def test_a_walk_of_one_entry_keeps_its_target(is_broken, monkeypatch, double):
    if is_broken:
        monkeypatch.setattr(OneEntry, "log_correction", lambda *args: 0.0)
    directions = jax.numpy.array([[1, 0], [0.6, 0.8]])
    move = OneEntry(np.zeros(2), directions, directions)
    kernel = mmc.Kernel(lambda z: -((z - 1) ** 2).sum() / 8, move)
    start = 1 + 2 * np.random.default_rng(0).standard_normal((10_000, 2))
    path = kernel.run(jax.random.key(0), jax.vmap(kernel.init)(start), 30)[1]
    p = stats.kstest(((path[-1] - 1) ** 2).sum(1) / 4, "chi2", (2,)).pvalue
    assert (path[-1] != start).any(1).all() and (p < 1e-8 if is_broken else p > 1e-4)


@pytest.mark.filterwarnings("ignore:The result is not")
@pytest.mark.parametrize("part", [None, "held"])
@pytest.mark.slow
def test_a_step_that_holds_the_effects_needs_the_volume_of_the_frames(part):
    """`sd` is in the equations, so it takes such steps, and it widens the frames too."""
    model = jmmc.Model(
        lambda t, y, p: p["own"] + p["sd"],
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 1)},
        {"sd": dist.HalfNormal(), "own": jmmc.PerExperiment(lambda p: dist.Normal(0, p["sd"]))},
    )
    y, sd = np.random.default_rng(0).normal(0.8, 1.3, 45), np.linspace(0.001, 3, 3000)
    weights = softmax(stats.norm.logpdf(y[:, None], sd, np.hypot(1, sd)).sum(0) - sd**2 / 2)
    rows = {"who": range(45), "t": 1, "y": y}
    with calibration.broken(part):
        found = jmmc.fit(model, rows, by="who", draws=300, progress=False).summary().loc["sd"]
    assert (abs(found["mean"] - weights @ sd) > 5 * found["mcse"]) == bool(part)
