import warnings

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from jmmc._sampling.modes.gauss_newton import HINT, PEAK, PRIOR, Climbs
from jmmc._targets.priors import Range
from jmmc._verdict import convergence, importance, priors, residuals, warmup
from jmmc._verdict.diagnostics import diagnose
from jmmc._verdict.facts import Facts, Failure, Finding, Marginals
from jmmc._verdict.ranks import bulk_ess, ranked_r_hat


def noise(chains=64, draws=200):
    return np.random.default_rng(0).standard_normal((chains, draws, 1))


def with_log_density(found):
    return found._replace(**{k: np.tile(v, 2) for k, v in found._asdict().items() if np.ndim(v)})


def said(draws):
    return " ".join(convergence.failures(diagnose(draws, 8), ["x"]))


@pytest.mark.parametrize(
    "draws, reason",
    [
        (noise() + np.linspace(0, 3, 200)[:, None], "drift"),
        (0 * noise() + np.tile([-5, 5], 32)[:, None, None], "frozen"),
        (np.repeat(noise(1, 1000), 32, 0), "copies"),
        (noise() + (np.arange(64) % 8 == 0)[:, None, None], "groups of chains disagree"),
        (noise() * (1 + (np.arange(64) % 8 == 0))[:, None, None], "groups of chains disagree"),
        (0.1 * noise(1024) + noise(1024, 1), "mix slowly"),
    ],
)
def test_each_failure_has_its_reason(draws, reason):
    assert reason in said(draws)


@pytest.mark.parametrize("stuck, passes", [(2, True), (12, False)])
def test_a_slow_far_tail_is_a_note_until_it_rules_the_mean(stuck, passes):
    draws = np.exp(0.3 * noise(512))
    draws[:stuck] += 3
    found = diagnose(draws, 8)
    assert found.ess[0] < 4000 and (said(draws) == "") == passes
    facts = Facts(["x"], with_log_density(found), False)
    assert ("far tail of 'x'" in " ".join(convergence.check(facts))) == passes


@pytest.mark.parametrize(
    "draws, is_costly, text",
    [
        (25, False, "4,000 are needed"),
        (25, True, "Solves are costly"),
        (12, True, "1,000 are needed"),
    ],
)
def test_fewer_effective_draws_do_only_where_more_are_costly(draws, is_costly, text):
    facts = Facts(["x"], with_log_density(diagnose(noise(64, draws), 8)), False, is_costly)
    assert text in " ".join(convergence.check(facts))


@pytest.mark.parametrize("second, kinds", [(PRIOR, []), (PEAK, [Failure]), (HINT, [Finding])])
def test_a_mode_needs_independent_climbs_or_a_hint_which_earns_a_note(second, kinds):
    climbs = Climbs.at(np.zeros((4, 1)), [PRIOR, second, PRIOR, PRIOR])
    climbs = climbs._replace(log_density=np.array([0.0, 0, -50, -60]))
    assert list(map(type, warmup.unconfirmed(climbs, np.full(9, -2.0)))) == kinds


@pytest.mark.parametrize("width, text", [(1.2, None), (0.4, "too thin"), (200, "is rough")])
def test_an_importance_sample_needs_many_weights_and_no_long_tail(width, text):
    x = width * np.random.default_rng(0).standard_normal(400_000)
    *failures, _ = importance.check((x / width) ** 2 / 2 - x**2 / 2, 100 if width < 1 else 4000)
    assert text in failures[0] if text else not failures


def test_good_chains_pass_and_the_figures_are_arviz_s():
    draws = signal.lfilter([1], [1, -0.6], noise(512, 420), axis=1)[:, 20:]
    found, x = diagnose(draws, 8), draws[..., 0]
    assert said(draws) == ""
    assert found.ess[0] == pytest.approx(x.size * 0.4 / 1.6, rel=0.2)
    assert found.r_hat[0] == pytest.approx(array_stats.rhat(x), abs=2e-4)
    nested = array_stats.rhat_nested(x, np.arange(512) % 8)
    assert found.nested_r_hat[0] == pytest.approx(nested, abs=2e-5)


@pytest.mark.parametrize("chains, draws", [(1, 2001), (4, 1000), (40, 1000), (800, 50)])
@pytest.mark.parametrize("memory", [0.0, 0.6, 0.9])
def test_ranked_figures_are_arviz_s(chains, draws, memory):
    x = signal.lfilter([1], [1, -memory], noise(chains, draws)[..., 0], axis=1)
    x = np.exp(x).round(1)  # skewed, and with ties
    # The two end the sum of autocorrelations differently; arviz-stats omits a half's last 3 lags.
    assert bulk_ess(x) == pytest.approx(array_stats.ess(x), rel=max(0.03, 3 / (draws // 2)))
    if chains > 1:
        assert ranked_r_hat(x) == pytest.approx(array_stats.rhat(x), rel=1e-9)


def test_judging_in_threads_leaves_warnings_on(monkeypatch):
    """Changes of the filters that overlap are not undone, and would hide a bad verdict."""
    draws, changes = noise().repeat(3, 2), []
    diagnose(draws, 8)  # an import may add a filter
    monkeypatch.setattr(warnings, "simplefilter", lambda *args, **kwargs: changes.append(args))
    monkeypatch.setattr(warnings, "filterwarnings", warnings.simplefilter)
    diagnose(draws, 8)
    assert not changes
    array_stats.ess(draws[..., 0])
    assert changes


def test_the_error_includes_that_of_the_groups():
    offsets = 0.05 * np.random.default_rng(1).standard_normal(8)
    found = diagnose(noise(512) + np.tile(offsets, 64)[:, None, None], 8)
    assert found.mcse[0] == pytest.approx(offsets.std(ddof=1) / 8**0.5, rel=0.25)


def test_notes():
    rng = np.random.default_rng(0)
    draws = np.column_stack(
        [rng.random(4000), 1 - rng.exponential(0.03, 4000), rng.normal(0.1, 0.01, 4000)]
    )
    flat, pressed = priors.notes(
        Marginals(list("abc"), draws, rng.random((2000, 3)), [Range(0, 1)] * 3)
    )
    assert "do not inform 'a':" in flat and "for b (upper, 1)." in pressed
    assert not residuals.contradictions(50, 1.2, 0.2)
    assert "3 times as large" in residuals.contradictions(50, 9.0, 0.0)
    assert "correlated" in residuals.contradictions(50, 1.0, 0.8)


@pytest.mark.parametrize("filling", [False, True])
def test_a_tail_that_is_still_filling_is_a_drift(filling):
    x = np.random.default_rng(0).standard_normal((1024, 100))
    if filling:  # at first there is a wall at −2
        x[:, :50] = np.maximum(x[:, :50], -2.0)
    assert diagnose(x[..., None], 8).drift.any() == filling


@pytest.mark.parametrize("log_volume, passes", [(0.0, False), (-10.0, True)])
def test_climbs_to_lesser_peaks_do_not_confirm_a_top_that_holds_mass(log_volume, passes):
    climbs = Climbs.at(np.zeros((4, 1)))._replace(
        log_density=np.array([0.0, -5, -5, -5]), log_volume=np.array([log_volume, 0, 0, 0])
    )
    assert any(warmup.unconfirmed(climbs, np.full(9, -10.0))) != passes
