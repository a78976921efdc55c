"""Which leg goes on, with which solver, and whether it has accounted for the peaks."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from jmmc._sampling.modes.gauss_newton import Climbs
from jmmc._sampling.modes.laplace import Approximation
from jmmc._sampling.proposal import mixture
from jmmc._sampling.state import Ensemble, Search, Tempering, first_state
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup import legs
from jmmc._verdict import peaks
from jmmc._verdict.facts import Facts

GAUSSIAN = mixture.of_roots(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))


def test_a_witness_in_doubt_goes_on_only_if_it_is_clearly_heavier():
    def witness(direct):
        return Tempering(np.linspace(-9, 0, 8), np.zeros(0), direct_evidence=direct)

    bridge = Tempering(np.zeros(8), np.zeros(0), reference=GAUSSIAN)
    assert legs._log_mass(witness(0.1)) < legs._log_mass(bridge) < legs._log_mass(witness(5))


@pytest.mark.parametrize(("reach", "kind"), [(np.inf, "fixed"), (1.0, "adaptive")])
def test_a_bridge_without_stages_takes_a_fixed_step_only_if_every_chain_can(
    reach, kind, monkeypatch
):
    """The fixed step is accurate at the peak, and unstable beyond its reach."""

    def evaluate(setting, x):
        is_unstable = (setting.kind == "fixed") & (np.abs(x[:, 0]) > reach)
        return Terms(GAUSSIAN.log_density(x), np.where(is_unstable, -1e7, 0))

    rng, peak, adaptive = np.random.default_rng(0), np.zeros((1, 1)), Setting("adaptive")
    x = GAUSSIAN.draw(rng, 256)
    found = Approximation(GAUSSIAN, x, evaluate(adaptive, x))
    monkeypatch.setattr(legs, "approximation", lambda *args, is_tight: found)
    climbs = Climbs.at(peak)._replace(log_density=GAUSSIAN.log_density(peak), log_volume=np.ones(1))
    state = first_state(Ensemble(x, found.terms, Setting("fixed")), None, 256)
    chains = SimpleNamespace(
        strategy=SimpleNamespace(bridge_chains=64, bridges=1.0),
        target=SimpleNamespace(has_residuals=False),
        evaluator=lambda tuning: evaluate,
    )
    new = legs.with_a_bridge(chains, state._replace(search=Search(climbs, setting=adaptive)), rng)
    assert new.ensemble.beta == 1 and new.ensemble.setting.kind == kind
    assert new.ensemble.log_density() == pytest.approx(GAUSSIAN.log_density(new.ensemble.x))


@pytest.mark.parametrize(("share", "is_missed"), [(0, True), (0.002, True), (0.05, False)])
def test_a_few_stray_draws_do_not_account_for_a_heavy_peak(share, is_missed):
    levels = -np.random.default_rng(0).chisquare(4, 10_000) / 2
    levels[: int(share * len(levels))] += 30
    climbs = Climbs.at(np.zeros((1, 4)))._replace(
        log_density=np.array([30.0]), log_volume=np.array([-30.0])
    )
    state = SimpleNamespace(search=Search(climbs))
    facts = Facts(list("abcd"), None, False, state=state, evidence=(0, 0), log_density=levels)
    assert any(peaks.check(facts)) == is_missed


@pytest.mark.parametrize("is_a_mode", [False, True])
def test_a_component_on_the_copies_of_one_chain_is_dropped_and_one_on_a_narrow_mode_is_kept(
    is_a_mode,
):
    rng, d, width = np.random.default_rng(0), 6, 1e-3
    cluster = 1 + width * rng.standard_normal((300, d))
    points = rng.permutation(np.concatenate([rng.standard_normal((1200, d)), cluster]))
    broad, narrow = (stats.norm.logpdf(points, *each).sum(1) for each in ((0, 1), (1, width)))
    log_density = np.logaddexp(np.log(0.8) + broad, np.log(0.2) + narrow) if is_a_mode else broad
    fitted = mixture.grown(points, len(points), 8)
    kept = mixture.without_spikes(fitted, points, log_density)
    assert (log_density - fitted.log_density(points)).min() < (0 if is_a_mode else -20)
    assert np.median(np.abs(log_density - kept.log_density(points))) < 0.5
    assert (log_density - kept.log_density(points)).min() > -4
    assert np.exp(kept.log_weight).sum() == pytest.approx(1)
